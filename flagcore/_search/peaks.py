"""Step 2: find the peak on a curtain, by correlating the dechirped frame with the dechirped sequence.

With the curtain's tone removed, a shift by m samples moves along the curtain, to doppler = tone + xi * m.
Only the region's delays are wanted, so the correlation runs in short blocks whose spectra are summed.
"""

import math
from typing import NamedTuple

import numpy as np

from .._echo.layout import Layout
from .._echo.ramps import shifted
from .._echo.region import Region
from .._echo.waveforms import Waveforms
from .._fft import fast_size
from .._fit.echoes import GUESS
from .._fit.fit import Fit
from .._fit.responses import block_templates
from .._kernel import helper, inner_kernel
from .._lanes import LANES, aligned, conj, every, fill_ramp, head, planes_of, put, take, turned
from .._plans import Plan, plan, transform
from .curtains import CURTAIN
from .slow_time import fold
from .spectra import vertex

_TONE = 512  # Samples of a tone that are tabulated.


class Path(NamedTuple):
    """The points on a curtain: delay = first + lag + phase / phases."""

    first: int
    lags: int
    phases: int
    rates: np.ndarray  # xi of each row
    length: int
    min_doppler: float
    max_doppler: float
    level: float  # The detection threshold in noise powers.
    channels: int
    turns_a_bin: float  # Cycles from one frame of a group to the next, or 0 without integration.
    work: float  # For one curtain.


class Work(NamedTuple):
    chirps: np.ndarray  # [row], as planes
    templates: np.ndarray  # [row, block, phase], as planes
    size: int
    hop: int
    forward: Plan
    inverse: Plan
    tone: np.ndarray
    folded: np.ndarray
    piece: np.ndarray
    spectrum: np.ndarray
    sums: np.ndarray  # [phase], as planes
    lines: np.ndarray  # [channel * phases + phase, lag]: along the last curtain
    powers: np.ndarray


@helper
def _correlate(planes: np.ndarray, row: int, rate: float, work: Work, lines: np.ndarray) -> None:
    """Remove a row's chirp, and a tone of `rate` radians a sample. Correlate what is left block by block."""
    piece, spectrum, chirp = work.piece, work.spectrum, work.chirps[row]
    fill_ramp(-rate, _TONE, work.tone)
    for block, templates in enumerate(work.templates[row]):
        start, count = block * work.hop, min(work.hop, work.size - block * work.hop)
        for done in range(0, count, _TONE):
            phase, at = turned(-rate * (start + done)), start + done
            for n in range(0, min(_TONE, count - done), LANES):
                plain = take(planes, at + n) * conj(take(chirp, at + n))
                put(piece, done + n, head(plain * (take(work.tone, n) * phase), count - done - n))
        for n in range(count + -count % LANES, len(piece), LANES):
            put(piece, n, every(0j))
        transform(work.forward, piece, spectrum)
        for index, template in enumerate(templates):
            sums = work.sums[index]
            for n in range(0, len(piece), LANES):
                put(sums, n, take(spectrum, n) * take(template, n) + (take(sums, n) if block else every(0j)))
    for index, sums in enumerate(work.sums):
        for n in range(0, len(piece), LANES):
            put(piece, n, take(sums, n))
        transform(work.inverse, piece, lines[index])


@helper
def _stands(lines: np.ndarray, first: int, lag: int, path: Path, noise: float) -> bool:
    """Whether a point is a peak, and not just the highest place on a curtain whose peak is elsewhere.

    The chirp gives the same correlation all along its curtain, and the peak sequence adds as much again at one
    point. That addition must be about as large as the curtain or, where several echoes share one, beyond doubt.
    """
    height = along = addition = variance = 0.0
    for channel in range(path.channels):
        line, curtain = lines[first + channel * path.phases, : path.lags], 0j
        for value in line:
            curtain += value
        curtain = (curtain - line[lag]) / (len(line) - 1)
        height, addition = height + abs(curtain) ** 2, addition + abs(line[lag] - curtain) ** 2
        for value in line:
            variance += ((value - curtain).real ** 2 + (value - curtain).imag ** 2) / len(line) / path.channels
        along += ((line[lag] - curtain) * np.conj(curtain)).real
    return along >= 0.7 * height - 1.3 * np.sqrt(noise * height) or addition > path.level * min(noise / 2, variance)


@helper
def _add_powers(line: np.ndarray, above_mean: bool, powers: np.ndarray) -> None:
    mean = np.complex64(0)
    for value in line[: len(line) * above_mean]:
        mean += value * np.float32(1 / len(line))
    for lag in range(len(line)):
        value = line[lag] - mean
        powers[lag] += value.real * value.real + value.imag * value.imag


@helper
def _pick(
    lines: np.ndarray, curtain: np.record, path: Path, noise: float, powers: np.ndarray, guess: np.record
) -> None:
    """The highest point on a curtain, as a guess. Its power stays 0 where there is no peak.

    A clear curtain may be the sum of several, in any phase. So there the point that differs most from it is taken.
    """
    powers[:], clear = 0, 0 < 2 * path.level * noise < curtain.power
    for row, line in enumerate(lines):
        _add_powers(line[: path.lags], clear, powers[row % path.phases :: path.phases])
    xi, best, highest = path.rates[curtain.row], -1, np.float32(0)
    for point in range(1, len(powers) - 1):
        if powers[point] > highest:
            doppler = curtain.tone + xi * (path.first + point / path.phases)
            if path.min_doppler <= doppler - path.length * np.rint(doppler / path.length) <= path.max_doppler:
                best, highest = point, powers[point]
    if best < 0 or not _stands(lines, best % path.phases, best // path.phases, path, noise):
        return
    # Steep curtains are too coarsely sampled to interpolate.
    smooth = abs(xi) <= path.phases / 2 and highest > max(powers[best - 1], powers[best + 1])
    shift = vertex(powers[best - 1], highest, powers[best + 1])[0] if smooth else 0.0
    guess.delay = path.first + (best + shift) / path.phases
    for channel in range(path.channels):
        guess.power += abs(lines[best % path.phases + channel * path.phases, best // path.phases]) ** 2
    doppler = curtain.tone + xi * guess.delay
    guess.doppler = doppler - path.length * np.rint(doppler / path.length)
    if path.turns_a_bin:  # The curtain gives the whole turns, and the group gives the fraction far more finely.
        missing = curtain.turn - guess.doppler * path.turns_a_bin
        guess.doppler += (missing - np.rint(missing)) / path.turns_a_bin


@inner_kernel
def _search(
    residuals: np.ndarray, curtains: np.ndarray, path: Path, work: Work, state: np.ndarray, guesses: np.ndarray
) -> None:
    for index, curtain in enumerate(curtains):
        for channel in range(path.channels):
            planes = residuals[curtain.frame, 0, channel]
            if path.turns_a_bin:
                planes = work.folded
                fold(residuals[curtain.frame, :, channel], curtain.turn, planes)
            _correlate(
                planes, curtain.row, 2 * np.pi * curtain.tone / path.length, work, work.lines[channel * path.phases :]
            )
        guess, now = guesses[index], state[curtain.frame]
        guess.frame, guess.row, now.work = curtain.frame, curtain.row, now.work + path.work
        _pick(work.lines, curtain, path, now.noise, work.powers, guess)


def _block_size(size: int, lags: int, phases: int) -> int:
    """The transform length with the least work."""
    options = [1 << bits for bits in range(8, 25) if 1 << bits > lags] + [fast_size(size + lags)]
    return min(options, key=lambda block: (-(-size // (block - lags + 1)) + phases) * block * math.log2(block))


def _templates(waveforms: Waveforms, first: int, last: int, phases: int, block: int) -> tuple[np.ndarray, np.ndarray]:
    """Each row's chirp, and the spectra that correlate a block with its dechirped sequence."""
    size, lags, margin = waveforms.frame_length, last - first + 1, max(-first, last)
    chirps = np.array([waveforms.chirp(row, margin) for row in range(waveforms.count)])
    starts, times = np.arange(0, size, block - lags + 1), np.arange(-last, size - first)
    templates = aligned((waveforms.count, len(starts), phases, 2, block))
    for row, phase in np.ndindex(waveforms.count, phases):
        wave = waveforms.stream(row, phase / phases).take(times, mode="wrap") * chirps[row, times + margin].conj()
        wave = shifted(wave, waveforms.curtains[row][0] * phase / phases / waveforms.length, -last)
        templates[row, :, phase] = block_templates(wave, starts, lags, block)
    return planes_of(chirps[:, margin : margin + size]), templates


class PeakSearch:
    """Searches at `phases` delays to a sample. `level` is the detection threshold, in noise powers."""

    def __init__(self, waveforms: Waveforms, region: Region, phases: int, layout: Layout, level: float = 0.0) -> None:
        self._senders, level = layout.senders, level / layout.senders
        length, size = waveforms.length, waveforms.frame_length
        first, last = math.floor(region.min_delay) - 1, math.ceil(region.max_delay)
        lags, rates = last - first + 1, np.array([xi for xi, _ in waveforms.curtains])
        block, turns = _block_size(size, lags, phases), (layout.frames > 1) * layout.spacing / length
        chirps, templates = waveforms.once(_templates, first, last, phases, block)
        work = (1.2 + 1.5 * (templates.shape[1] + phases) * block / size) / layout.frames + 0.3 * (layout.frames > 1)
        dopplers = float(region.min_doppler), float(region.max_doppler)
        self.path = Path(first, lags, phases, rates, length, *dopplers, float(level), layout.channels, turns, work)
        self._work = Work(
            chirps,
            templates,
            size,
            block - lags + 1,
            plan(block),
            plan(block, inverse=True),
            aligned((2, _TONE)),
            planes_of(np.zeros(size * (layout.frames > 1), np.complex64)),
            aligned(block, np.complex64),
            aligned(block, np.complex64),
            aligned((phases, 2, block)),
            aligned((layout.channels * phases, block), np.complex64),
            aligned(lags * phases),
        )

    def line(self, fit: Fit, frame: int, row: int, tone: float) -> np.ndarray:
        """The correlation along one curtain in the first channel, at each of the path's points."""
        self(fit, np.array([(frame, row, tone, 0, 0)], CURTAIN))
        return self._work.lines[: self.path.phases, : self.path.lags].T.flatten()

    def __call__(self, fit: Fit, curtains: np.ndarray) -> np.ndarray:
        """One guess for each curtain: its peak in the residual, with a power of 0 where it has none."""
        guesses = np.zeros(len(curtains), GUESS)
        _search(fit.residuals, curtains, self.path, self._work, fit.state, guesses)
        if self._senders > 1:  # A target found through any sender is fitted through all, as row 0.
            guesses["row"] = 0
        return guesses

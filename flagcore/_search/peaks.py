"""Step 2: find the peak on a curtain, by correlating the dechirped frame with the dechirped sequence.

With the curtain's tone removed, a shift by m samples moves along the curtain, to doppler = tone + xi * m.
Only the region's delays are wanted, so the correlation runs in short blocks whose spectra are summed.
A group's frames are first added up, with the curtain's turn undone.
"""

import math
from typing import NamedTuple

import numpy as np

from .._compute.fft import fast_size
from .._compute.kernel import helper, inner_kernel
from .._compute.lanes import LANES, aligned, conj, every, fill_ramp, head, planes_of, put, take, turned
from .._compute.plans import Plan, plan, transform
from .._echo.layout import Layout
from .._echo.ramps import shifted
from .._echo.region import Region
from .._echo.waveforms import Waveforms
from .._fit.echoes import GUESS, Batch
from .._fit.fit import Fit
from .._fit.responses import block_templates
from .curtains import CURTAIN
from .spectra import vertex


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
    lines: np.ndarray  # [channel * phases + phase, lag]: along the last curtain, and last of all its mean
    powers: np.ndarray


@helper
def _fold(frames: np.ndarray, turn: float, out: np.ndarray) -> None:
    """The planes of sum_k frames[k] exp(-j 2 pi turn k) / sqrt(K)"""
    for start in range(0, out.shape[1], 2048):
        phase, step = len(frames) ** -0.5 + 0j, turned(-2 * np.pi * turn)
        for k, planes in enumerate(frames):
            for n in range(start, min(start + 2048, out.shape[1]), LANES):
                put(out, n, take(planes, n) * phase + (take(out, n) if k else every(0j)))
            phase *= step


@helper
def _correlate(planes: np.ndarray, row: int, rate: float, work: Work, lines: np.ndarray) -> None:
    """Remove a row's chirp, and a tone of `rate` radians a sample. Correlate what is left block by block."""
    piece, spectrum, chirp = work.piece, work.spectrum, work.chirps[row]
    fill_ramp(-rate, work.hop, work.tone)
    for block, templates in enumerate(work.templates[row]):
        start = block * work.hop
        count, phase = min(work.hop, work.size - start), turned(-rate * start)
        for n in range(0, count, LANES):
            plain = take(planes, start + n) * conj(take(chirp, start + n))
            put(piece, n, head(plain * (take(work.tone, n) * phase), count - n))
        piece[count:] = 0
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
def _pick(curtain: np.record, path: Path, noise: float, work: Work, guess: np.record) -> None:
    """The highest point on a curtain, as a guess. Its power stays 0 where that is no peak.

    The chirp gives the same correlation all along its curtain, and the peak sequence adds as much again at one point.
    That addition must be about as large, as far as noise can tell, or beyond doubt: several echoes may share a curtain.
    """
    powers, clear, xi, best = work.powers, 0 < 2 * path.level * noise < curtain.power, path.rates[curtain.row], 0
    powers[:] = 0
    for row, line in enumerate(work.lines):
        mean = np.complex64(0)
        for value in line[: path.lags]:
            mean += value
        line[-1] = mean = mean * np.float32(1 / path.lags)
        for lag in range(path.lags):
            value = line[lag] - mean * np.float32(clear)
            powers[lag * path.phases + row % path.phases] += value.real * value.real + value.imag * value.imag
    for point in range(1, len(powers) - 1):
        if powers[point] > powers[best] * (best > 0):
            doppler = curtain.tone + xi * (path.first + point / path.phases)
            if path.min_doppler <= doppler - path.length * np.rint(doppler / path.length) <= path.max_doppler:
                best = point
    height = addition = 0.0
    for line in work.lines[best % path.phases :: path.phases]:
        top = line[best // path.phases]
        height, addition = height + abs(line[-1]) ** 2, addition + abs(top - line[-1]) ** 2
        guess.power += abs(top) ** 2
    guess.power *= best > 0 and addition > min(height / 4 - 2 * noise, path.level * noise / 2)
    # Steep curtains are too coarsely sampled to interpolate.
    smooth = abs(xi) <= path.phases / 2 and powers[best] > max(powers[best - 1], powers[best + 1])
    shift = vertex(powers[best - 1], powers[best], powers[best + 1])[0] if smooth else 0.0
    guess.delay = path.first + (best + shift) / path.phases
    doppler = curtain.tone + xi * guess.delay
    guess.doppler = doppler - path.length * np.rint(doppler / path.length)
    if path.turns_a_bin:  # The curtain gives the whole turns, and the group gives the fraction far more finely.
        missing = curtain.turn - guess.doppler * path.turns_a_bin
        guess.doppler += (missing - np.rint(missing)) / path.turns_a_bin


@inner_kernel
def _search(batch: Batch, curtains: np.ndarray, path: Path, work: Work, guesses: np.ndarray) -> None:
    for index, curtain in enumerate(curtains):
        looks, guess, now = batch.residuals[curtain.frame], guesses[index], batch.state[curtain.frame]
        for channel in range(path.channels):
            if path.turns_a_bin:
                _fold(looks[channel :: path.channels], curtain.turn, work.folded)
            planes, rate = work.folded if path.turns_a_bin else looks[channel], 2 * np.pi * curtain.tone / path.length
            _correlate(planes, curtain.row, rate, work, work.lines[channel * path.phases :])
        _pick(curtain, path, now.noise, work, guess)
        # A target found through any sender is fitted through all, as row 0.
        guess.frame, guess.row = curtain.frame, curtain.row * (batch.model.senders == 1)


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
        block_templates(wave, starts, lags, templates[row, :, phase])
    return planes_of(chirps[:, margin : margin + size]), templates


class PeakSearch:
    """Searches at `phases` delays to a sample. `level` is the detection threshold, in noise powers."""

    def __init__(self, waveforms: Waveforms, region: Region, phases: int, layout: Layout, level: float = 0.0) -> None:
        length, size, level = waveforms.length, waveforms.frame_length, level / layout.senders
        first, last = math.floor(region.min_delay) - 1, math.ceil(region.max_delay)
        lags, rates = last - first + 1, np.array([xi for xi, _ in waveforms.curtains])
        block, turns = _block_size(size, lags, phases), (layout.frames > 1) * layout.spacing / length
        chirps, templates = waveforms.once(_templates, first, last, phases, block)
        dopplers = float(region.min_doppler), float(region.max_doppler)
        self.path = Path(first, lags, phases, rates, length, *dopplers, float(level), layout.channels, turns)
        folded, (piece, spectrum) = planes_of(np.zeros(size * (layout.frames > 1), "c8")), aligned((2, block), "c8")
        blocks = size, block - lags + 1, plan(block), plan(block, inverse=True)
        results = aligned((phases, 2, block)), aligned((layout.channels * phases, block), "c8"), aligned(lags * phases)
        self._work = Work(chirps, templates, *blocks, aligned((2, 2 * block)), folded, piece, spectrum, *results)

    def line(self, fit: Fit, frame: int, row: int, tone: float) -> np.ndarray:
        """The correlation along one curtain in the first channel, at each of the path's points."""
        self(fit, np.array([(frame, row, tone, 0, 0)], CURTAIN))
        return self._work.lines[: self.path.phases, : self.path.lags].T.flatten()

    def __call__(self, fit: Fit, curtains: np.ndarray) -> np.ndarray:
        """One guess for each curtain: its peak in the residual, with a power of 0 where it has none."""
        guesses = np.zeros(len(curtains), GUESS)
        _search(fit.batch, curtains, self.path, self._work, guesses)
        return guesses

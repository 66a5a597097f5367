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
from .._fft import Transform, fast_size
from .._fit.echoes import GUESS
from .._fit.fit import Fit
from .._fit.responses import block_templates
from .._kernel import helper, inner_kernel, kernel
from .slow_time import fold
from .spectra import vertex

_WORKING_SET = 2**16  # Samples in flight, so that the buffers stay in the cache.
_TONE = 512  # Samples of a tone that are tabulated.
_IM = _TONE + 16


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


@helper
def _mix(frame: np.ndarray, dechirp: np.ndarray, start: int, tone: np.ndarray, phase: complex, out: np.ndarray) -> None:
    """Two short loops, with `tone`'s last two planes between them: one long loop does not vectorise."""
    real, imag, cos, sin = frame[0, start:], frame[1, start:], dechirp[0, start:], dechirp[1, start:]
    parts, single, plain = out.view(np.float32), np.complex64(phase), tone[2 * _IM :]
    for n in range(len(out)):
        value = complex(real[n], imag[n]) * complex(cos[n], sin[n]) * single
        plain[n], plain[n + _IM] = value.real, value.imag
    for n in range(len(out)):
        value = complex(tone[n + 2 * _IM], tone[n + 3 * _IM]) * complex(tone[n], tone[n + _IM])
        parts[2 * n], parts[2 * n + 1] = value.real, value.imag


@kernel
def _detune(
    planes: np.ndarray,
    firsts: np.ndarray,
    curtains: np.ndarray,
    dechirps: np.ndarray,
    path: Path,
    hop: int,
    out: np.ndarray,
) -> None:
    """Remove each curtain's chirp and tone from its planes, in blocks of `hop` samples. `out` keeps its zeros."""
    size, tone, block = dechirps.shape[2], np.empty(4 * _IM, np.float32), 0
    for index, curtain in enumerate(curtains):
        rate = -2 * np.pi * curtain.tone / path.length
        turn, filled = np.exp(1j * rate), 1
        tone[0], tone[_IM] = 1, 0
        while filled < _TONE:  # Doubling: the second half is the first, turned.
            half, single = tone[filled:], np.complex64(turn)
            for n in range(filled):
                value = complex(tone[n], tone[n + _IM]) * single
                half[n], half[n + _IM] = value.real, value.imag
            turn, filled = turn * turn, 2 * filled
        for plane in planes[firsts[index] : firsts[index] + path.channels]:
            for start in range(0, size, hop):
                phase, count = np.exp(1j * rate * start), min(hop, size - start)
                for done in range(0, count, _TONE):
                    piece = out[block, done : min(done + _TONE, count)]
                    _mix(plane, dechirps[curtain.row], start + done, tone, phase, piece)
                    phase *= turn
                block += 1


@inner_kernel
def _multiply(spectra: np.ndarray, curtains: np.ndarray, channels: int, templates: np.ndarray, out: np.ndarray) -> None:
    _, phases, blocks, size = templates.shape
    for index in range(len(curtains) * channels):
        curtain = curtains[index // channels]
        for phase in range(phases):
            total = out[index * phases + phase]
            total[:] = 0
            for block in range(blocks):
                spectrum, template = spectra[index * blocks + block], templates[curtain.row, phase, block]
                for n in range(size):
                    total[n] += spectrum[n] * template[n]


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


@kernel
def _pick(lines: np.ndarray, curtains: np.ndarray, path: Path, state: np.ndarray, guesses: np.ndarray) -> None:
    """The highest point on each curtain, as a guess. Its power is 0 where there is no peak.

    A clear curtain may be the sum of several, in any phase. So there the point that differs most from it is taken.
    """
    powers = np.empty(path.lags * path.phases, np.float32)
    for index, curtain in enumerate(curtains):
        powers[:], clear = 0, 0 < 2 * path.level * state[curtain.frame].noise < curtain.power
        for row in range(index * path.channels * path.phases, (index + 1) * path.channels * path.phases):
            _add_powers(lines[row, : path.lags], clear, powers[row % path.phases :: path.phases])
        guess, xi, now = guesses[index], path.rates[curtain.row], state[curtain.frame]
        guess.frame, guess.row, guess.power, best, highest = curtain.frame, curtain.row, 0, -1, np.float32(0)
        now.work += path.work
        for point in range(1, len(powers) - 1):
            if powers[point] > highest:
                doppler = curtain.tone + xi * (path.first + point / path.phases)
                if path.min_doppler <= doppler - path.length * np.rint(doppler / path.length) <= path.max_doppler:
                    best, highest = point, powers[point]
        if best < 0:
            continue
        first = index * path.channels * path.phases + best % path.phases
        if not _stands(lines, first, best // path.phases, path, now.noise):
            continue
        # Steep curtains are too coarsely sampled to interpolate.
        smooth = abs(xi) <= path.phases / 2 and highest > max(powers[best - 1], powers[best + 1])
        shift = vertex(powers[best - 1], highest, powers[best + 1])[0] if smooth else 0.0
        guess.delay = path.first + (best + shift) / path.phases
        for channel in range(path.channels):
            guess.power += abs(lines[first + channel * path.phases, best // path.phases]) ** 2
        doppler = curtain.tone + xi * guess.delay
        guess.doppler = doppler - path.length * np.rint(doppler / path.length)
        if path.turns_a_bin:  # The curtain gives the whole turns, and the group gives the fraction far more finely.
            missing = curtain.turn - guess.doppler * path.turns_a_bin
            guess.doppler += (missing - np.rint(missing)) / path.turns_a_bin


def _block_size(size: int, lags: int, phases: int) -> int:
    """The transform length with the least work."""
    options = [1 << bits for bits in range(8, 25) if 1 << bits > lags] + [fast_size(size + lags)]
    return min(options, key=lambda block: (-(-size // (block - lags + 1)) + phases) * block * math.log2(block))


class PeakSearch:
    """Searches at `phases` delays to a sample. `level` is the detection threshold, in noise powers."""

    def __init__(self, waveforms: Waveforms, region: Region, phases: int, layout: Layout, level: float = 0.0) -> None:
        self._senders, level = layout.senders, level / layout.senders
        length, size = waveforms.length, waveforms.frame_length
        first, last = math.floor(region.min_delay) - 1, math.ceil(region.max_delay)
        lags, margin = last - first + 1, max(-first, last)
        rates = np.array([xi for xi, _ in waveforms.curtains])
        block = _block_size(size, lags, phases)
        self._hop = block - lags + 1
        self._blocks = -(-size // self._hop)
        work = (1.2 + 1.5 * (self._blocks + phases) * block / size) / layout.frames + 0.3 * (layout.frames > 1)
        turns, costs = (layout.frames > 1) * layout.spacing / length, work
        low, high, self._frames = float(region.min_doppler), float(region.max_doppler), layout.frames
        self.path = Path(first, lags, phases, rates, length, low, high, float(level), layout.channels, turns, costs)

        self._dechirps = np.empty((waveforms.count, 2, size), np.float32)
        self._templates = np.empty((waveforms.count, phases, self._blocks, block), np.complex64)
        times = np.arange(-last, size - first)
        for row in range(waveforms.count):
            dechirp = waveforms.chirp(row, margin).conj()
            self._dechirps[row] = dechirp[margin : margin + size].real, dechirp[margin : margin + size].imag
            for phase in range(phases):
                wave = waveforms.stream(row, phase / phases).take(times, mode="wrap") * dechirp[times + margin]
                wave = shifted(wave, rates[row] * phase / phases / length, -last)
                self._templates[row, phase] = block_templates(wave, self._hop * np.arange(self._blocks), lags, block)

        self.group = max(1, _WORKING_SET // (layout.channels * self._blocks * block))
        self._forward = Transform(self.group * layout.channels * self._blocks, block)
        self._inverse = Transform(self.group * layout.channels * phases, block, inverse=True)
        self._folded = np.zeros((self.group * layout.channels * (layout.frames > 1), 2, size), np.float32)

    def standing(self, guesses: np.ndarray, curtains: np.ndarray) -> np.ndarray:
        """Those of one frame's guesses that lie on no curtain without a peak. A peak has twice its tone's power."""
        tones = guesses["doppler"] - self.path.rates[guesses["row"]] * guesses["delay"]
        on = (np.abs(tones[:, None] - curtains["tone"]) < 1.5) & (guesses["row"][:, None] == curtains["row"])
        peaked = (on & (guesses["power"][:, None] > 1.2 * curtains["power"])).any(axis=0)
        return guesses[~(on & ~peaked & (guesses["power"][:, None] < 1.2 * curtains["power"])).any(axis=1)]

    def lines(self, fit: Fit, curtains: np.ndarray) -> np.ndarray:
        """Along up to `group` curtains, indexed [(curtain * channels + channel) * phases + phase, lag]."""
        planes, firsts, count = fit.planes, curtains["frame"] * fit.looks, len(curtains) * self.path.channels
        if self._frames > 1:
            fold(fit.residuals, curtains, self._folded)
            planes, firsts = self._folded, np.arange(0, count, self.path.channels)
        _detune(planes, firsts, curtains, self._dechirps, self.path, self._hop, self._forward.source)
        self._forward(count * self._blocks)
        _multiply(self._forward.result, curtains, self.path.channels, self._templates, self._inverse.source)
        self._inverse(count * self.path.phases)
        return self._inverse.result

    def __call__(self, fit: Fit, curtains: np.ndarray) -> np.ndarray:
        """One guess for each curtain: its peak in the residual, with a power of 0 where it has none."""
        guesses = np.empty(len(curtains), GUESS)
        for start in range(0, len(curtains), self.group):
            some = curtains[start : start + self.group]
            _pick(self.lines(fit, some), some, self.path, fit.state, guesses[start:])
        if self._senders > 1:  # A target found through any sender is fitted through all, as row 0.
            guesses["row"] = 0
        return guesses

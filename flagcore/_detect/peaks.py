"""Step 2: find the peak on a curtain, by correlating the dechirped frame with the dechirped sequence.

With the curtain's tone removed, a shift by m samples moves along the curtain, to doppler = tone + xi * m.
Only the region's delays are wanted, so the correlation runs in short blocks whose spectra are summed.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.fft
from numpy.lib.stride_tricks import sliding_window_view

from .._fft import Transform, fast_size
from .._kernel import inner_kernel, kernel
from .._ramps import shifted
from .region import Region
from .waveforms import Waveforms

_WORKING_SET = 2**16  # Samples in flight, so that the buffers stay in the cache.


class Path(NamedTuple):
    """The points on a curtain: delay = first + lag + phase / phases."""

    first: int
    lags: int
    phases: int
    rates: np.ndarray  # xi of each row
    length: int
    min_doppler: float
    max_doppler: float


@kernel
def _detune(
    frames: np.ndarray, curtains: np.ndarray, dechirps: np.ndarray, length: int, hop: int, out: np.ndarray
) -> None:
    """Remove each curtain's chirp and tone, and cut the frame into blocks of `hop`, leaving `out`'s zeros."""
    size, tone = frames.shape[1], np.empty(hop, np.complex64)
    block = 0
    for curtain in curtains:
        rate = -2 * np.pi * curtain.tone / length
        turn, filled = np.exp(1j * rate), 1
        tone[0] = 1
        while filled < hop:
            half, single = tone[filled : 2 * filled], np.complex64(turn)
            for n in range(len(half)):
                half[n] = tone[n] * single
            turn, filled = turn * turn, 2 * filled
        for start in range(0, size, hop):
            samples, dechirp = frames[curtain.frame, start : start + hop], dechirps[curtain.row, start:]
            phase, target = np.complex64(np.exp(1j * rate * start)), out[block]
            for n in range(len(samples)):
                target[n] = samples[n] * dechirp[n] * (tone[n] * phase)
            block += 1


@inner_kernel
def _multiply(spectra: np.ndarray, curtains: np.ndarray, templates: np.ndarray, out: np.ndarray) -> None:
    _, phases, blocks, size = templates.shape
    for index, curtain in enumerate(curtains):
        for phase in range(phases):
            total = out[index * phases + phase]
            total[:] = 0
            for block in range(blocks):
                spectrum, template = spectra[index * blocks + block], templates[curtain.row, phase, block]
                for n in range(size):
                    total[n] += spectrum[n] * template[n]


@kernel
def _pick(lines: np.ndarray, curtains: np.ndarray, path: Path, guesses: np.ndarray) -> None:
    """Give each frame's guess the highest point on its curtains."""
    powers = np.empty(path.lags * path.phases, np.float32)
    for index, curtain in enumerate(curtains):
        for phase in range(path.phases):
            line = lines[index * path.phases + phase]
            for lag in range(path.lags):
                powers[lag * path.phases + phase] = line[lag].real * line[lag].real + line[lag].imag * line[lag].imag
        guess, xi = guesses[curtain.slot], path.rates[curtain.row]
        best, highest = -1, guess.power
        for point in range(1, len(powers) - 1):
            if powers[point] > highest:
                doppler = curtain.tone + xi * (path.first + point / path.phases)
                if path.min_doppler <= doppler - path.length * np.rint(doppler / path.length) <= path.max_doppler:
                    best, highest = point, powers[point]
        if best < 0:
            continue
        left, middle, right = np.sqrt(powers[best - 1]), np.sqrt(powers[best]), np.sqrt(powers[best + 1])
        smooth = abs(xi) <= path.phases / 2 and middle > max(left, right)  # Steep curtains are too coarsely sampled.
        shift = (right - left) / (2 * (2 * middle - left - right)) if smooth else 0.0
        guess.row, guess.delay, guess.power = curtain.row, path.first + (best + shift) / path.phases, highest
        doppler = curtain.tone + xi * guess.delay
        guess.doppler = doppler - path.length * np.rint(doppler / path.length)


def _block_size(size: int, lags: int, phases: int) -> int:
    """The transform length with the least work."""
    options = [1 << bits for bits in range(8, 25) if 1 << bits > lags] + [fast_size(size + lags)]
    return min(options, key=lambda block: (-(-size // (block - lags + 1)) + phases) * block * math.log2(block))


class PeakSearch:
    """With `along_curtain` off, the lines run at constant Doppler instead, as an exhaustive search needs."""

    def __init__(self, waveforms: Waveforms, region: Region, phases: int, along_curtain: bool = True) -> None:
        length, size = waveforms.length, waveforms.frame_length
        first, last = math.floor(region.min_delay) - 1, math.ceil(region.max_delay)
        lags, margin = last - first + 1, max(-first, last)
        rates = np.array([xi * along_curtain for xi, _ in waveforms.curtains])
        self.path = Path(first, lags, phases, rates, length, float(region.min_doppler), float(region.max_doppler))
        block = _block_size(size, lags, phases)
        self._hop = block - lags + 1
        self._blocks = -(-size // self._hop)

        self._dechirps = np.ones((waveforms.count, size), np.complex64)
        self._templates = np.empty((waveforms.count, phases, self._blocks, block), np.complex64)
        times = np.arange(-last, size - first)
        for row in range(waveforms.count):
            dechirp = waveforms.chirp(row, margin).conj() if along_curtain else np.ones(size + 2 * margin, "c8")
            self._dechirps[row] = dechirp[margin : margin + size]
            for phase in range(phases):
                wave = waveforms.stream(row, phase / phases).take(times, mode="wrap") * dechirp[times + margin]
                wave = shifted(wave, rates[row] * phase / phases / length, -last)
                wave = np.pad(wave, (0, self._blocks * self._hop - size))
                # Turned so that lag 0 of the circular correlation is the first delay.
                pieces = np.roll(sliding_window_view(wave, block)[:: self._hop], 1 - lags, axis=1)
                self._templates[row, phase] = scipy.fft.fft(pieces, norm="forward").conj()

        self.group = max(1, _WORKING_SET // (self._blocks * block))
        self._forward = Transform(self.group * self._blocks, block)
        self._inverse = Transform(self.group * phases, block, inverse=True)

    def lines(self, frames: np.ndarray, curtains: np.ndarray) -> np.ndarray:
        """The correlation along up to `group` curtains, indexed [curtain * phases + phase, lag]."""
        _detune(frames, curtains, self._dechirps, self.path.length, self._hop, self._forward.source)
        _multiply(self._forward(len(curtains) * self._blocks), curtains, self._templates, self._inverse.source)
        return self._inverse(len(curtains) * self.path.phases)

    def __call__(self, frames: np.ndarray, curtains: np.ndarray, guesses: np.ndarray) -> None:
        """Replace each curtain's `guesses[slot]` where the curtain has a higher peak."""
        for start in range(0, len(curtains), self.group):
            some = curtains[start : start + self.group]
            _pick(self.lines(frames, some), some, self.path, guesses)

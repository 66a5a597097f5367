"""Step 2: behind each peak of the chirp's filter lies a line of starts and frequencies. Search it with the whole Flag.

With the chirp divided out of both the samples and the Flag, that is one short correlation.
"""

import math

import numpy as np

from .._compute.fft import Transform, fast_size
from .._compute.kernel import inner_kernel
from .filters import CENTRE, FREQUENCY, NOISE, POWER, ROW, START
from .heads import Chirp, delayed
from .levels import STEP, levelled

_BATCH_SAMPLES = 2**14
_HALVES = (0, 0.5)  # Starts are tried on the samples, and half way between them.


@inner_kernel
def _dechirp(
    parts: np.ndarray,
    gains: np.ndarray,
    candidates: np.ndarray,
    reach: int,
    chirps: np.ndarray,
    work: np.ndarray,
    out: np.ndarray,
) -> None:
    """Each candidate's levelled samples, from `reach` before its start, times the conjugate of its chirp."""
    for index in range(len(candidates)):
        candidate = candidates[index]
        whole, half = divmod(int(2 * candidate[START]), 2)
        step, within = divmod(whole - reach, STEP)
        levelled(parts, gains, step, work)
        given = work[2 * within :]
        chirp = chirps[int(candidate[ROW]), int(candidate[CENTRE]), half]
        made = out[index]
        for n in range(len(chirp)):
            made[n] = np.complex64(complex(given[2 * n], given[2 * n + 1])) * chirp[n]


@inner_kernel
def _multiply(spectra: np.ndarray, candidates: np.ndarray, templates: np.ndarray, out: np.ndarray) -> None:
    for index in range(len(candidates)):
        given = spectra[index]
        for half in range(2):
            template = templates[int(candidates[index, ROW]), half]
            made = out[2 * index + half]
            for n in range(len(template)):
                made[n] = given[n] * template[n]


@inner_kernel
def _climb(lines: np.ndarray, reach: int, rates: np.ndarray, candidates: np.ndarray) -> None:
    """Move each candidate to the highest point of its line."""
    for index in range(len(candidates)):
        highest = np.float32(0)
        place = 0.0
        for half in range(2):
            line = lines[2 * index + half]
            for lag in range(2 * reach + 1):
                power = line[lag].real * line[lag].real + line[lag].imag * line[lag].imag
                if power > highest:
                    highest = power
                    place = lag + half / 2
        candidate = candidates[index]
        start = np.floor(candidate[START]) - reach + place
        candidate[FREQUENCY] += rates[int(candidate[ROW])] * (start - candidate[START])
        candidate[POWER] = highest / candidate[NOISE]
        candidate[START] = start


class Lines:
    """`covers` is the frequency on each side of one of the `centres`. That is `reach` samples along the line."""

    def __init__(self, heads: np.ndarray, chirps: list[Chirp], centres: np.ndarray, covers: float) -> None:
        rows, length = heads.shape
        self._rates = np.array([chirp.rate for chirp in chirps])
        self.reach = max(math.ceil(covers / abs(chirps[0].rate) - 1e-9), 1)
        self.size = size = fast_size(length + 2 * self.reach)
        times = np.arange(size) - np.array(_HALVES)[:, None]
        self._chirps = np.empty((rows, len(centres), 2, size), np.complex64)
        self._templates = np.empty((rows, 2, size), np.complex64)
        for row, chirp in enumerate(chirps):
            for index, centre in enumerate(centres):
                self._chirps[row, index] = np.conj(chirp(times - self.reach) * np.exp(2j * np.pi * centre * times))
            dechirped = np.array(list(delayed(heads[row], _HALVES, 0, length))) / chirp(times[:, :length])
            self._templates[row] = np.fft.fft(dechirped, size).conj() / size
        self._batch = max(_BATCH_SAMPLES // size, 2)
        self._forward = Transform(self._batch, size)
        self._inverse = Transform(2 * self._batch, size, inverse=True)
        self._work = np.zeros(2 * (size // STEP + 2) * STEP, np.float32)

    def climb(self, parts: np.ndarray, gains: np.ndarray, candidates: np.ndarray) -> None:
        """Move each candidate, in place, to the highest point of its line."""
        for first in range(0, len(candidates), self._batch):
            some = candidates[first : first + self._batch]
            _dechirp(parts, gains, some, self.reach, self._chirps, self._work, self._forward.source)
            _multiply(self._forward(len(some)), some, self._templates, self._inverse.source)
            _climb(self._inverse(2 * len(some)), self.reach, self._rates, some)

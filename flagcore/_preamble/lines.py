"""Step 2: behind each peak of the chirp's filter lies a line of starts and frequencies. Search it with the whole Flag.

With the chirp divided out of both the samples and the Flag, that is one short correlation.
"""

import math

import numpy as np

from .._compute.fft import Transform, fast_size
from .._compute.kernel import inner_kernel
from .filters import CENTRE, FREQUENCY, NOISE, POWER, ROW, START
from .heads import Chirp, delayed_heads
from .levels import STEP, levelled

_BATCH_SAMPLES = 2**14


@inner_kernel
def _dechirp(
    parts: np.ndarray,
    gains: np.ndarray,
    found: np.ndarray,
    reach: int,
    chirps: np.ndarray,
    work: np.ndarray,
    out: np.ndarray,
) -> None:
    for index in range(len(found)):
        own = found[index]
        whole, half = divmod(int(2 * own[START]), 2)
        step, within = divmod(whole - reach, STEP)
        levelled(parts, gains, step, work)
        given, chirp, made = work[2 * within :], chirps[int(own[ROW]), int(own[CENTRE]), half], out[index]
        for n in range(len(chirp)):
            made[n] = np.complex64(complex(given[2 * n], given[2 * n + 1])) * chirp[n]


@inner_kernel
def _multiply(spectra: np.ndarray, found: np.ndarray, templates: np.ndarray, out: np.ndarray) -> None:
    for index in range(len(found)):
        for half in range(2):
            given, template, made = spectra[index], templates[int(found[index, ROW]), half], out[2 * index + half]
            for n in range(len(template)):
                made[n] = given[n] * template[n]


@inner_kernel
def _climb(lines: np.ndarray, reach: int, rates: np.ndarray, found: np.ndarray) -> None:
    """Move each candidate to the highest point of its line."""
    for index in range(len(found)):
        own, top, place = found[index], np.float32(0), 0.0
        for half in range(2):
            line = lines[2 * index + half]
            for lag in range(2 * reach + 1):
                power = line[lag].real * line[lag].real + line[lag].imag * line[lag].imag
                if power > top:
                    top, place = power, lag + half / 2
        start = np.floor(own[START]) - reach + place
        own[FREQUENCY] += rates[int(own[ROW])] * (start - own[START])
        own[POWER], own[START] = top / own[NOISE], start


class Lines:
    """`covers` is the frequency on each side of one of the `centres`. That is `reach` samples along the line."""

    def __init__(self, heads: np.ndarray, chirps: list[Chirp], centres: np.ndarray, covers: float) -> None:
        length, self._rates = heads.shape[1], np.array([chirp.rate for chirp in chirps])
        self.reach = max(math.ceil(covers / abs(chirps[0].rate) - 1e-9), 1)
        self.size = size = fast_size(length + 2 * self.reach)
        times = np.arange(size) - np.array([[0], [0.5]])
        turns = np.exp(2j * np.pi * centres[:, None, None] * times)
        self._chirps = np.array([chirp(times - self.reach) * turns for chirp in chirps]).conj().astype(np.complex64)
        bare = delayed_heads(heads, np.array([0, 0.5]), 0, length) / [chirp(times[:, :length]) for chirp in chirps]
        self._templates = (np.fft.fft(bare, size).conj() / size).astype(np.complex64)
        self._batch = batch = max(_BATCH_SAMPLES // size, 2)
        self._forward, self._inverse = Transform(batch, size), Transform(2 * batch, size, inverse=True)
        self._work = np.zeros(2 * (size // STEP + 2) * STEP, np.float32)

    def __call__(self, parts: np.ndarray, gains: np.ndarray, found: np.ndarray) -> None:
        for first in range(0, len(found), self._batch):
            some = found[first : first + self._batch]
            _dechirp(parts, gains, some, self.reach, self._chirps, self._work, self._forward.source)
            _multiply(self._forward(len(some)), some, self._templates, self._inverse.source)
            _climb(self._inverse(2 * len(some)), self.reach, self._rates, some)

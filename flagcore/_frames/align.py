"""Resample frames so that the direct path lies at delay 0 with phase 0, and undo the clock's stretch."""

import math

import numpy as np
import scipy.fft

from .._compute.fft import Transform
from .._compute.kernel import brief_kernel
from .._echo.ramps import delay_spectrum

_TOLERANCE = 1e-4  # Relative error at which the series is cut: -80 dB.
_MOST_TERMS = 12
_WORKING_SET = 2**14  # Samples


@brief_kernel
def multiply(values: np.ndarray, gains: np.ndarray, out: np.ndarray) -> None:
    """out = values * gains, which is several times as fast as NumPy's complex product."""
    for n in range(len(gains)):
        out[n] = values[n] * gains[n]


@brief_kernel
def _differentiate(spectrum: np.ndarray, frequencies: np.ndarray) -> None:
    for n in range(len(frequencies)):
        spectrum[n] *= frequencies[n]


@brief_kernel
def _accumulate(total: np.ndarray, term: np.ndarray, weights: np.ndarray) -> None:
    for n in range(len(weights)):
        total[n] += term[n] * weights[n]


class Aligner:
    """z[n] = x(n + delay + stretch * (n - centre)): the delay exactly, the stretch by a Taylor series."""

    def __init__(self, size: int) -> None:
        rows = max(_WORKING_SET // size, 1)
        self._forward, self._inverse = Transform(rows, size), Transform(rows, size, inverse=True)
        self._frequencies = (2j * np.pi * scipy.fft.fftfreq(size)).astype(np.complex64)
        self._times = np.arange(size, dtype=np.float32) - (size - 1) / 2
        self._weights: list[np.ndarray] = []

    def set_stretch(self, stretch: float) -> None:
        widest = math.pi * abs(stretch) * len(self._times) / 2  # Radians, at the band's and the frame's edge.
        self._weights, weight = [], np.ones(1, np.float32)
        for order in range(1, _MOST_TERMS):
            if widest**order / math.factorial(order) / (2 * order + 1) < _TOLERANCE:
                break
            weight = weight * (self._times * np.float32(stretch / order))
            self._weights.append(weight.astype(np.complex64))

    def __call__(self, frames: np.ndarray, delays: list[float], phases: list[complex]) -> None:
        """Align the frames in place. `phases` are the direct path's, at unit modulus."""
        for first in range(0, len(frames), len(self._forward.source)):
            some = frames[first : first + len(self._forward.source)]
            count, size = some.shape
            self._forward.source[:count] = some
            spectra = self._inverse.source[:count]
            for row, spectrum in enumerate(self._forward(count)):
                delay_spectrum(spectrum, -delays[first + row], phases[first + row].conjugate() / size, spectra[row])
            some[:] = self._inverse(count)
            for weights in self._weights:
                for spectrum in spectra:
                    _differentiate(spectrum, self._frequencies)
                for total, term in zip(some, self._inverse(count), strict=True):
                    _accumulate(total, term, weights)

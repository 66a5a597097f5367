"""Resample frames so that the direct path lies at delay 0 with phase 0, and undo the clock's stretch."""

import math

import numpy as np

from .._fft import Transform
from .._kernel import kernel
from .._ramps import delay_spectrum

_TOLERANCE = 1e-4  # Relative error at which the series is cut: -80 dB.
_MOST_TERMS = 12


@kernel
def _differentiate(spectrum: np.ndarray, frequencies: np.ndarray) -> None:
    for n in range(len(spectrum)):
        value = spectrum[n]
        spectrum[n] = complex(-value.imag * frequencies[n], value.real * frequencies[n])


@kernel
def _accumulate(total: np.ndarray, values: np.ndarray, weights: np.ndarray) -> None:
    for n in range(len(total)):
        total[n] += complex(values[n].real * weights[n], values[n].imag * weights[n])


class Aligner:
    """z[n] = x(n + delay + stretch * (n - centre)): the delay exactly, the stretch by a Taylor series."""

    def __init__(self, size: int) -> None:
        self._forward, self._inverse = Transform(1, size), Transform(1, size, inverse=True)
        self._frequencies = (2 * np.pi * np.fft.fftfreq(size)).astype(np.float32)
        self._times = np.arange(size, dtype=np.float32) - (size - 1) / 2
        self._weights: list[np.ndarray] = []

    def set_stretch(self, stretch: float) -> None:
        widest = math.pi * abs(stretch) * len(self._times) / 2  # Radians, at the band's and the frame's edge.
        self._weights, weight = [], np.ones(1, np.float32)
        for order in range(1, _MOST_TERMS):
            if widest**order / math.factorial(order) / (2 * order + 1) < _TOLERANCE:
                break
            weight = weight * (self._times * np.float32(stretch / order))
            self._weights.append(weight)

    def __call__(self, frame: np.ndarray, delay: float, phase: complex) -> None:
        """Align one frame in place. `phase` is the direct path's, at unit modulus."""
        self._forward.source[0] = frame
        spectrum = self._inverse.source[0]
        delay_spectrum(self._forward(1)[0], -delay, phase.conjugate() / len(frame), spectrum)
        frame[:] = self._inverse(1)[0]
        for weights in self._weights:
            _differentiate(spectrum, self._frequencies)
            _accumulate(frame, self._inverse(1)[0], weights)

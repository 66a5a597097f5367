"""QPSK and 16-QAM at unit power, with Gray labels.

Bits are indexed [level, axis], where the axes are each symbol's real and imaginary parts in turn. Level 0 is the sign,
and 16-QAM's level 1 chooses the inner or the outer point. A log-likelihood ratio (LLR) is positive for a bit of 0.
"""

import math
from typing import Protocol

import numpy as np


class Constellation(Protocol):
    levels: int

    def symbols(self, bits: np.ndarray) -> np.ndarray:
        """complex64 [symbol]."""

    def llrs(self, symbols: np.ndarray, variances: np.ndarray) -> np.ndarray:
        """float32 [level, axis], for symbols in complex Gaussian noise of these variances."""

    def soft_symbols(self, llrs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each symbol's mean and variance."""


def _signs(bits: np.ndarray) -> np.ndarray:
    return 1 - 2 * bits.astype(np.float32)


def _moments(means: np.ndarray, powers: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
    """From each axis's mean and mean square to each symbol's mean and variance."""
    variances = powers - means**2
    return means.view(np.complex64), variances[::2] + variances[1::2]


class Qpsk:
    levels = 1
    _STEP = math.sqrt(1 / 2)

    def symbols(self, bits: np.ndarray) -> np.ndarray:
        return (self._STEP * _signs(bits[0])).view(np.complex64)

    def llrs(self, symbols: np.ndarray, variances: np.ndarray) -> np.ndarray:
        return (symbols * (4 * self._STEP / variances)).view(np.float32)[None]

    def soft_symbols(self, llrs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return _moments(self._STEP * np.tanh(llrs[0] / 2), self._STEP**2)


class Qam16:
    levels = 2
    _STEP = math.sqrt(1 / 10)  # The points of an axis lie at 1 and 3 times this.
    PEAK = 3 * math.sqrt(2) * _STEP

    def symbols(self, bits: np.ndarray) -> np.ndarray:
        sign, inner = _signs(bits)
        return (self._STEP * sign * (2 - inner)).view(np.complex64)

    def llrs(self, symbols: np.ndarray, variances: np.ndarray) -> np.ndarray:
        """From the nearest point of each label (max-log)."""
        axes = symbols.view(np.float32)
        boundary = 2 * self._STEP
        sign = 2 * axes - np.clip(axes, -boundary, boundary)
        inner = boundary - np.abs(axes)
        return np.array([sign, inner]) * np.repeat(4 * self._STEP / variances, 2)

    def soft_symbols(self, llrs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        sign, inner = np.tanh(llrs / 2)
        return _moments(self._STEP * sign * (2 - inner), self._STEP**2 * (5 - 4 * inner))


CONSTELLATIONS: dict[str, Constellation] = {"qpsk": Qpsk(), "16qam": Qam16()}

"""Phase ramps, built as the outer product of two short ones because a complex exp costs several FFTs."""

import math

import numpy as np


def ramp(cycles: float, count: int, first: float = 0.0) -> np.ndarray:
    """exp(j 2 pi cycles n) for `count` values of n from `first`."""
    width = math.isqrt(count) + 1
    steps = np.arange(width)
    coarse, fine = np.exp(2j * np.pi * cycles * (first + width * steps)), np.exp(2j * np.pi * cycles * steps)
    return np.outer(coarse.astype(np.complex64), fine.astype(np.complex64)).ravel()[:count]


def delay_ramp(delay: float, size: int) -> np.ndarray:
    """The spectrum, in FFT order, of a delay over the band [-fs/2, fs/2)."""
    return np.fft.ifftshift(ramp(-delay / size, size, -(size // 2)))

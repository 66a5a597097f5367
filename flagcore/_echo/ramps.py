"""Phase ramps, built as products of two short ones because a complex exp costs several FFTs."""

import numpy as np

from .._compute.kernel import brief_kernel


@brief_kernel
def turn(values: np.ndarray, cycles: float, first: float, gain: complex, out: np.ndarray) -> None:
    """out = gain * values * exp(j 2 pi cycles n), with n from `first`."""
    fine, step, value = np.empty(128, np.complex64), np.exp(2j * np.pi * cycles), 1 + 0j
    for n in range(len(fine)):
        fine[n], value = value, value * step
    coarse = gain * np.exp(2j * np.pi * cycles * first)
    for start in range(0, len(values), len(fine)):
        part, target, single = values[start : start + len(fine)], out[start:], np.complex64(coarse)
        for n in range(len(part)):
            target[n] = part[n] * (fine[n] * single)
        coarse *= value


@brief_kernel
def delay_spectrum(spectrum: np.ndarray, delay: float, gain: complex, out: np.ndarray) -> None:
    """Delay and scale a spectrum, in FFT order, over the band [-fs/2, fs/2)."""
    size = len(spectrum)
    edge = size - size // 2
    turn(spectrum[:edge], -delay / size, 0.0, gain, out)
    turn(spectrum[edge:], -delay / size, float(edge - size), gain, out[edge:])


def shifted(values: np.ndarray, cycles: float, first: float = 0.0) -> np.ndarray:
    """A copy of complex64 `values`, moved in frequency by `cycles` a sample."""
    out = np.empty_like(values)
    turn(values, float(cycles), float(first), 1 + 0j, out)
    return out


def delayed(spectrum: np.ndarray, delay: float) -> np.ndarray:
    out = np.empty_like(spectrum)
    delay_spectrum(spectrum, float(delay), 1 + 0j, out)
    return out


def lagrange(taps: int) -> np.ndarray:
    """[power, tap] coefficients of the polynomials through the `taps` whole numbers that lie around [0, 1]."""
    return np.linalg.inv(np.vander(np.arange(taps) - (taps // 2 - 1), increasing=True).astype(float))

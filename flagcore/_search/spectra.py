"""Small kernels that the searches share, most of them for reading peaks off a line of correlations."""

import numpy as np

from .._compute.kernel import helper
from .._compute.lanes import LANES, every, put, squared, take


@helper
def highest(powers: np.ndarray) -> np.float32:
    """The maximum of float32 values that are not negative."""
    bits, top = powers.view(np.int32), np.int32(0)  # Integers order alike, and their maximum vectorises.
    for n in range(len(powers)):
        top = max(top, bits[n])
    return np.int32(top).view(np.float32)


@helper
def mean_power(lines: np.ndarray, powers: np.ndarray) -> None:
    """Fill `powers` with the mean of |line|^2 over some spectra."""
    for n in range(0, len(powers), LANES):
        sums = every(0.0)
        for line in lines:
            sums += squared(take(line, n))
        put(powers, n, sums * (1 / len(lines)))


@helper
def vertex(before: float, middle: float, after: float) -> tuple[float, float]:
    """The top of a parabola through the amplitudes of three powers: its offset in cells, and its power."""
    left, top, right = np.sqrt(before), np.sqrt(middle), np.sqrt(after)
    shift = (right - left) / (2 * (2 * top - left - right) + 1e-30)
    return shift, (top + (right - left) * shift / 4) ** 2

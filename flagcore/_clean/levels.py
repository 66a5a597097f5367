"""What the two kinds of mask share: their record, and how they find the floor of the noise."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._compute.kernel import helper


class Mask(NamedTuple):
    cut: Callable[[], None]  # Applies it again, once its look has been made anew.
    share: float  # Of the look, which it takes.
    axis: int  # Along which it smears an echo: 0 for delay, and 1 for Doppler.
    sidelobe: float  # The highest of that smear, over the echo.


@helper
def quantile(values: np.ndarray, share: float) -> np.float32:
    """The value that `share` of a few float32 `values` lie under. Counting is quicker than sorting so few."""
    wanted, best = int(share * len(values)), np.float32(np.inf)
    for value in values:
        count = np.int32(0)
        for n in range(len(values)):
            count = np.int32(count + (values[n] <= value))
        best = min(best, value) if count > wanted else best
    return best


@helper
def plateau(values: np.ndarray, level: float) -> float:
    """From near `level`, move to the mean of the float32 `values` that are neither far above nor far below."""
    for _ in range(3):
        total, count, low, high = np.float32(0), np.float32(0), np.float32(level / 8), np.float32(2.5 * level)
        for n in range(len(values)):
            inside = np.float32((values[n] >= low) & (values[n] <= high))
            total, count = total + values[n] * inside, count + inside
        level = total / count if count else level
    return level

"""Small kernels that the cleaners share."""

import numpy as np

from .._kernel import inner_kernel


@inner_kernel
def quantile(values: np.ndarray, share: float) -> np.float32:
    """The value that `share` of a few float32 `values` lie under. Counting is quicker than sorting so few."""
    wanted, best = int(share * len(values)), np.float32(np.inf)
    for value in values:
        count = np.int32(0)
        for n in range(len(values)):
            count = np.int32(count + (values[n] <= value))
        best = min(best, value) if count > wanted else best
    return best


@inner_kernel
def plateau(values: np.ndarray, level: float) -> float:
    """From near `level`, move to the mean of the float32 `values` that are neither far above nor far below."""
    for _ in range(3):
        total, count, low, high = np.float32(0), np.float32(0), np.float32(level / 8), np.float32(2.5 * level)
        for n in range(len(values)):
            inside = np.float32((values[n] >= low) & (values[n] <= high))
            total, count = total + values[n] * inside, count + inside
        level = total / count if count else level
    return level

"""Estimates of a noise level that a few strong values do not move."""

import numpy as np

from .._compute.kernel import helper

_PLATEAU = (1 / 8, 2.5)  # The powers that count, over the level.
_TRIM = 4.0  # Noise passes this many times its mean power in 2 % of its cells,
_TRIMMED_MEAN = 0.925  # and the others have this share of the mean.
_ROUNDS = 3


@helper
def quantile(values: np.ndarray, share: float) -> np.float32:
    """The value that `share` of a few float32 `values` lie under. Counting is quicker than sorting so few."""
    wanted = int(share * len(values))
    best = np.float32(np.inf)
    for value in values:
        count = np.int32(0)
        for n in range(len(values)):
            count = np.int32(count + (values[n] <= value))
        if count > wanted:
            best = min(best, value)
    return best


@helper
def _mean_between(values: np.ndarray, low: float, high: float, otherwise: float) -> float:
    low, high = np.float32(low), np.float32(high)
    total = count = np.float32(0)
    for n in range(len(values)):
        inside = np.float32((values[n] >= low) & (values[n] <= high))  # With no branch, this loop is vectorised.
        total += values[n] * inside
        count += inside
    return float(total / count) if count else otherwise


@helper
def plateau(powers: np.ndarray, level: float) -> float:
    """From near `level`, move to the mean of the smoothed float32 `powers` that are neither far above nor far below."""
    for _ in range(_ROUNDS):
        level = _mean_between(powers, _PLATEAU[0] * level, _PLATEAU[1] * level, level)
    return level


@helper
def trimmed_mean(powers: np.ndarray) -> float:
    """The mean of float32 `powers` of complex noise, where some of them hold a signal as well."""
    level = _mean_between(powers, 0.0, np.inf, 0.0)
    for _ in range(_ROUNDS):
        level = _mean_between(powers, 0.0, _TRIM * level, 0.0) / _TRIMMED_MEAN
    return level

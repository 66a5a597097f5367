"""95 % confidence intervals, each as [low, high]."""

from collections.abc import Callable

import numpy as np
import scipy.stats

_TAILS = np.array([0.025, 0.975])
_RESAMPLES = 1000
_GROUPS = 10


def of_share(count: int, trials: int) -> list[float]:
    """Clopper and Pearson's, which holds for none and for all too."""
    return [float(end) for end in scipy.stats.binomtest(count, trials).proportion_ci()]


def of_rate(count: int, trials: int) -> list[float]:
    """For events that come at random, so many to a trial."""
    low = scipy.stats.gamma.ppf(_TAILS[0], count) if count else 0.0
    return [float(low / trials), float(scipy.stats.gamma.ppf(_TAILS[1], count + 1) / trials)]


def of_rms(errors: np.ndarray) -> list[float]:
    """By the bootstrap, since outliers make the errors far from normal."""
    random, squares = np.random.default_rng(0), errors**2
    means = [random.choice(squares, len(squares)).mean() for _ in range(_RESAMPLES)]
    return np.sqrt(np.quantile(means, _TAILS)).tolist()


def by_jackknife(statistic: Callable[[np.ndarray], float], trials: np.ndarray) -> list[float]:
    """From the statistic with each tenth of the trials, which lie along the first axis, left out in turn."""
    groups = np.arange(len(trials)) % _GROUPS
    without = [statistic(trials[groups != group]) for group in range(_GROUPS)]
    deviation = np.sqrt((_GROUPS - 1) * np.var(without))
    return (statistic(trials) + deviation * scipy.stats.t.ppf(_TAILS, _GROUPS - 1)).tolist()

"""The parameters of ITU-R P.1407, in samples and bins."""

import math

import numpy as np
import scipy.fft

from .paths import Paths

_SIGNIFICANT = 4.0  # Standard deviations of the noise's own estimate.
_TRUST = 1.03  # However long the stream, its noise is known no better.
_COHERENT = 0.5  # The correlation at which coherence ends.
_FAINTEST_ARRIVAL = 1e-3  # Of the strongest path's power.
_FEWEST_SNAPSHOTS = 8  # For a K-factor.
_AT_ONCE = 2**18  # Values


def threshold(looks: float) -> float:
    """The factor by which a mean power over so many independent looks must pass its noise, to stand out of it."""
    deviation = _SIGNIFICANT / math.sqrt(looks)
    return _TRUST + deviation + deviation**2 / 3


def without_noise(power: np.ndarray, noise: np.ndarray, looks: float) -> np.ndarray:
    """A mean power less its noise, and zero where it does not stand out of that."""
    return np.where(power > noise * threshold(looks), power - noise, 0.0)


def independent_looks(covariance: np.ndarray) -> float:
    """How many independent values a mean power rests on, if they have this covariance."""
    return float(np.trace(covariance).real ** 2 / np.sum(np.abs(covariance) ** 2))


def moments(axis: np.ndarray, power: np.ndarray) -> tuple[float, float]:
    """The mean and the variance. NaN where there is no power."""
    if not (total := power.sum()) > 0:
        return math.nan, math.nan
    mean = float(axis @ power / total)
    return mean, float((axis - mean) ** 2 @ power / total)


def first_arrival(paths: Paths) -> float:
    """The delay of the first path, or NaN if there is none.

    A radio's filters put sidelobes before each path. So a path counts only if it is within 30 dB of the strongest, and
    stands above the sidelobes of a rectangular band, 1 / (pi x)^2, at its distance x from each stronger path.
    """
    if not len(paths.delays):
        return math.nan
    apart = paths.delays[:, None] - paths.delays
    sidelobes = paths.powers / np.maximum(np.pi * np.abs(apart), np.pi) ** 2
    clear = paths.powers > np.maximum(sidelobes.max(axis=1), _FAINTEST_ARRIVAL * paths.powers.max())
    return float(paths.delays[clear].min())


def _coherence(correlation: np.ndarray, step: float) -> float:
    """Where a correlation, given at multiples of `step`, first falls to half. Infinity if it does not."""
    if not abs(correlation[0]) > 0:
        return math.nan
    levels = np.abs(correlation) / abs(correlation[0])
    if not (after := int(np.argmax(levels < _COHERENT))):
        return math.inf
    return step * (after - (_COHERENT - levels[after]) / (levels[after - 1] - levels[after]))


def coherence_bandwidth(paths: Paths) -> float:
    """In cycles a sample, from the transform of the paths' powers, as far as the band is wide."""
    if not len(paths.delays):
        return math.nan
    steps = max(16 * math.ceil(np.ptp(paths.delays)), 4096)
    per_sample = 256  # Each path is put on a grid this fine, if that is not too long.
    per_sample = max(min(per_sample, 2**21 // steps), 2)
    places = np.rint((paths.delays - paths.delays.min()) * per_sample).astype(int)
    correlation = scipy.fft.rfft(np.bincount(places, paths.powers), steps * per_sample)
    return _coherence(correlation[: steps + 1], 1 / steps)


def coherence_time(spectrum: np.ndarray, window: np.ndarray, step: float) -> float:
    """From a spectrum of snapshots `step` apart and its window's, as far as the window's correlation is a tenth."""
    size = 8 * len(spectrum)
    correlation, own = (scipy.fft.ifft(each, size)[: size // 2] for each in (spectrum, window))
    reach = int(np.argmax(np.abs(own) < 0.1 * abs(own[0])))
    return _coherence(correlation[:reach] / own[:reach], step / 8) if reach else math.nan


def k_factor_db(gains: np.ndarray, responses: np.ndarray, noise: np.ndarray) -> float:
    """By the method of moments, on the channel's gain at each frequency of each antenna pair.

    That is `gains[snapshot, antenna pair, part]` @ `responses[part, frequency]`, and the snapshots hold
    `noise[instant, frequency]` in turn. If a gain has the fixed power F and the mean power P, the variance of its
    power is P^2 - F^2.
    """
    if len(gains) < _FEWEST_SNAPSHOTS:
        return math.nan
    first = second = np.zeros(1)
    for some in np.array_split(gains, -(-gains[..., 0].size * responses.shape[1] // _AT_ONCE)):
        powers = np.abs(some @ responses) ** 2
        first = first + powers.sum(axis=0) / len(gains)
        second = second + np.sum(powers**2, axis=0) / len(gains)
    mean = first - noise.mean(axis=0)
    variance = second - 4 * noise.mean(axis=0) * mean - 2 * np.mean(noise**2, axis=0) - mean**2
    if not mean.mean() > 0:
        return math.nan
    fixed_share = math.sqrt(max(1 - variance.mean() / np.mean(mean**2), 0))
    if fixed_share >= 1:
        return math.inf
    return 10 * math.log10(fixed_share / (1 - fixed_share)) if fixed_share else -math.inf

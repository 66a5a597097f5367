"""The parameters of ITU-R P.1407, in samples and bins, with the noise taken out."""

import math

import numpy as np
import scipy.fft

_SIGNIFICANT = 4.0  # Standard deviations of the noise's own estimate.
_TRUST = 1.03  # However long the stream, its noise is known no better.
_COHERENT = 0.5  # The correlation at which coherence ends.


def without_noise(power: np.ndarray, noise: np.ndarray, looks: float) -> np.ndarray:
    """A mean over so many independent `looks`, less its noise, and zero where it does not stand out of that."""
    deviation = _SIGNIFICANT / math.sqrt(looks)
    return np.where(power > noise * (_TRUST + deviation + deviation**2 / 3), power - noise, 0.0)


def noise_share(taps: np.ndarray, noise: np.ndarray, looks: float) -> float:
    """How much of the expected `noise` the quietest of `taps[look, delay]` hold, on so many independent looks.

    What a frame leaves unexplained counts as noise, but a Flag keeps the paths just outside the zone out of its taps.
    Neighbours are summed, so that the tails of paths between samples cancel.
    """
    if len(noise) < 8 or not noise.all():
        return 1.0
    shares = np.mean(np.abs(taps[:, 1:] + taps[:, :-1]) ** 2, axis=0) / (noise[1:] + noise[:-1])
    share = float(np.quantile(shares, 0.25))
    return share if share < 0.9 - 2 / math.sqrt(looks) else 1.0


def moments(axis: np.ndarray, power: np.ndarray) -> tuple[float, float]:
    """The mean and the variance. NaN where there is no power."""
    if not (total := power.sum()) > 0:
        return math.nan, math.nan
    mean = float(axis @ power / total)
    return mean, float((axis - mean) ** 2 @ power / total)


def delay_moments(delays: np.ndarray, profile: np.ndarray, noise: np.ndarray, taps: np.ndarray) -> tuple[float, float]:
    """The mean and rms spread of the paths' delays, from the profile and some `taps[look, delay]`.

    A path between samples has tails that fall as 1 / delay, and would widen the spread without limit. Times the delay,
    the tails of all paths are one constant of alternating sign. It is read from the weaker taps, and taken out.
    """
    mean, variance = moments(delays, profile)
    if math.isnan(mean):
        return mean, variance
    held, signs = profile > 0, (-1.0) ** delays
    first, last = np.flatnonzero(held)[[0, -1]]
    start = max(min(first - 2, len(delays) - 5 - last + first), 0)  # With four of the empty taps, where there are any.
    span = slice(start, start + last - first + 5)
    scale = profile.sum() / max(np.mean(np.abs(taps) ** 2, axis=0) @ held - noise @ held, 1e-300)
    centre = mean
    for _ in range(3):
        apart, weights = delays - centre, np.zeros(len(delays))
        levels = (apart**2 * profile)[span]
        weights[span] = 1 / (levels + np.median(levels) + 1e-6 * levels.max() + 1e-300)
        weights *= apart * signs / weights.sum()
        tails, noises = taps @ weights, noise * weights * signs * held
        shared = np.mean(taps.conj() * tails[:, None], axis=0).real * signs * held - noises
        own = np.mean(np.abs(tails) ** 2) - noise @ weights**2
        shift = (apart @ profile - scale * shared.sum()) / profile.sum()
        variance = (apart**2 @ profile - scale * (2 * apart @ shared - held.sum() * own)) / profile.sum() - shift**2
        centre += shift
    return float(centre), math.sqrt(max(variance, 0))


def coherence(correlation: np.ndarray, step: float) -> float:
    """Where a correlation, given at multiples of `step`, first falls to half. Infinity if it does not."""
    if not abs(correlation[0]) > 0:
        return math.nan
    levels = np.abs(correlation) / abs(correlation[0])
    if not (after := int(np.argmax(levels < _COHERENT))):
        return math.inf
    return step * (after - (_COHERENT - levels[after]) / (levels[after - 1] - levels[after]))


def coherence_bandwidth(profile: np.ndarray) -> float:
    """In cycles a sample."""
    size = max(16 * len(profile), 4096)
    return coherence(scipy.fft.rfft(profile, size), 1 / size)


def coherence_time(spectrum: np.ndarray, window: np.ndarray, step: float) -> float:
    """From a spectrum of snapshots `step` apart and its window's, as far as the window's correlation is a tenth."""
    size = 8 * len(spectrum)
    correlation, own = (scipy.fft.ifft(each, size)[: size // 2] for each in (spectrum, window))
    reach = int(np.argmax(np.abs(own) < 0.1 * abs(own[0])))
    return coherence(correlation[:reach] / own[:reach], step / 8) if reach else math.nan


def k_factor_db(taps: np.ndarray, noise: float) -> float:
    """By the method of moments, on the gain at each frequency of `taps[snapshot, path, delay]`, which holds `noise`."""
    powers = np.abs(scipy.fft.fft(taps.astype(complex))) ** 2
    second, spread = powers.mean(axis=0), powers.var(axis=0)
    if len(taps) < 8 or not (total := second.mean() - noise) > 0:
        return math.nan
    fixed = total * math.sqrt(
        max(1 - (spread.mean() - 2 * noise * total - noise**2) / np.mean((second - noise) ** 2), 0)
    )
    return -math.inf if not fixed else math.inf if fixed >= total else 10 * math.log10(fixed / (total - fixed))

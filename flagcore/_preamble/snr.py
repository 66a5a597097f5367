"""The noise under a preamble, for its `snr_db`. The channel's other paths are no noise.

The residual of the strongest path gives the best estimate, if that is the only path. So a second one is made from
*probes*: unit vectors that are orthogonal to the head at every delay near its own. They see the noise and no path.
"""

import numpy as np
import scipy.linalg
import scipy.signal

from .._compute.kernel import helper
from .cfar import autocorrelations
from .heads import delayed
from .shapes import Shapes, correlate

_MOST_EARLY, _MOST_LATE = 32, 128  # Samples by which another path may lead or trail the strongest.
_MOST_SAMPLES = 448  # Under a probe. Making them takes the cube of this.
_LEAK = 1e-6  # Of the paths' power, the most that a probe may see.
_IN_BAND = 0.1  # Of white noise's density: what a probe must see of noise that has the head's own spectrum.
_GROUP = 8  # Probes that are read before it is asked whether to go on.
_MOST_PROBES = 96
_CLEARLY_LESS = 0.7  # With one path, all the probes together read lower than this about once in 500 times.


def _paths(head: np.ndarray, early: int, late: int, count: int) -> np.ndarray:
    """[vector, n]: what the channel may put on `count` samples, from `late` after the start. No payload is there."""
    halves = list(delayed(head[: late + count + early], (0, 0.25, 0.5, 0.75), 0, late + count + early))
    paths = np.array([each[late - lag :][:count] for lag in range(-early, late) for each in halves])
    # Other paths pull the estimate of the frequency a little, which tilts the strong ones' phase.
    nearest = paths[4 * max(early - 2, 0) : 4 * (early + 3)]
    tilted = 0.5 * nearest * np.linspace(-1, 1, count)
    # A fractional delay gives the payload, and the packet before, tails that alternate in sign.
    times = np.arange(count)
    distances = [end + gap for end in (times, times[::-1]) for gap in (early + 1, 4 * early + 4)]
    tails = (-1.0) ** times / np.array(distances)
    return np.concatenate([paths, tilted, tails])


def _probes(head: np.ndarray, early: int, late: int, count: int) -> np.ndarray:
    """[probe, n]. They keep to the head's band, since a receiver's filter may have emptied the rest."""
    paths = _paths(head, early, late, count)
    powers, vectors = scipy.linalg.eigh(paths.T @ paths.conj())
    blind = vectors[:, powers < _LEAK * 4 * count]
    taper = scipy.signal.get_window("parzen", 2 * count - 1, fftbins=False)[count - 1 :]
    in_band = scipy.linalg.toeplitz(autocorrelations(head[None])[0, :count] * taper)
    densities, mixes = np.linalg.eigh(blind.conj().T @ in_band @ blind)
    return (blind @ mixes[:, densities > _IN_BAND][:, ::-1]).T[:_MOST_PROBES]


def probes_of(heads: np.ndarray) -> tuple[np.ndarray, int]:
    """[row, probe, real or imaginary part, n], and the sample of the head at which they begin."""
    length = heads.shape[1]
    early = min(length // 16, _MOST_EARLY)
    late = min(length // 4, _MOST_LATE)
    count = min(length - early - late, _MOST_SAMPLES)
    each = [_probes(head, early, late, count) for head in heads]
    fewest = min(map(len, each))
    probes = np.array([own[: fewest if fewest >= _GROUP else 0] for own in each])
    return np.stack([probes.real, probes.imag], axis=2).astype(np.float32, order="C"), late


@helper
def _of_residual(shapes: Shapes, residual: np.ndarray) -> float:
    """From sums of neighbours, away from the head's ends: the tails of a payload alternate in sign, and cancel."""
    first = shapes.margin + shapes.length // 16
    count = shapes.length - shapes.length // 8 - 1
    total = np.float32(0)
    for part in range(2):
        own, following = residual[part, first:], residual[part, first + 1 :]
        for n in range(count):
            total += (own[n] + following[n]) * (own[n] + following[n])
    return float(total) / (2 * count)


@helper
def noise_power(shapes: Shapes, probes: np.ndarray, first: int, residual: np.ndarray) -> float:
    """For each sample. The probes are read only for as long as they show less than the residual does."""
    with_paths = _of_residual(shapes, residual)
    if not len(probes):
        return with_paths
    total = 0.0
    for index in range(len(probes)):
        seen = correlate(residual, probes[index], shapes.margin + first)
        total += seen.real**2 + seen.imag**2
        if index + 1 >= _GROUP and total > _CLEARLY_LESS * with_paths * (index + 1):
            return with_paths
    return total / len(probes)

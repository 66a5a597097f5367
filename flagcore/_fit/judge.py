"""Questions about a candidate, answered from what `correlate` has gathered for it and its neighbours."""

import numpy as np

from .._kernel import inner_kernel
from .newton import DRIFT, FACTOR, ORDER, SHAPE, SWELL, TILT
from .passes import Blocks, correlate
from .waves import Model, power

# Of an echo's energy. More than this is the beat of two echoes that are nearly a bin apart.
_MOST_SWELL, _MOST_TILT = 0.02, 0.1


@inner_kernel
def steadiness(sums: np.ndarray, segments: np.ndarray) -> float:
    """The share of a correlation that is left without the quarter of the time that gives most to it.

    `sums` is the correlation by path, frame and block. A steady echo keeps 3/4, or 0.55 at the threshold. A burst
    keeps none. `segments` is work space.
    """
    paths, frames, blocks = sums.shape
    segments[:], whole = 0, 1e-300
    for path in range(paths):
        total = 0j
        for frame in range(frames):
            for value in sums[path, frame]:
                total += value
        whole += power(total)
        for frame in range(frames):
            for block, value in enumerate(sums[path, frame]):
                segments[(frame * blocks + block) * len(segments) // (frames * blocks)] += (value * np.conj(total)).real
    left = whole
    for _ in range(max(min(len(segments), frames * blocks) // 4, 1)):
        highest = 0
        for index in range(len(segments)):
            highest = index if segments[index] > segments[highest] else highest
        left -= segments[highest]
        segments[highest] = -np.inf
    return left / whole


@inner_kernel
def motion(model: Model, echo: np.record, k: int, work: Blocks) -> float:
    """The energy that `echo`, the k-th of those correlated, would explain if it were allowed to be moving."""
    total = 0.0
    for term in range(DRIFT, TILT + 1):
        shape, order = SHAPE[term], ORDER[term]
        mean = 1 / 12 if order == 2 else 0.0  # Of t^order: that part is the amplitude's.
        pull = size = 0.0
        for path in range(model.senders * model.channels):
            amplitude, sums = echo.amplitudes[path] * FACTOR[term], work.pull[path, k, shape]
            moments = work.gram[path // model.channels, k, k, shape, shape]
            pull += (np.conj(amplitude) * (sums[order] - mean * sums[0])).real
            size += power(amplitude) * (moments[2 * order] - 2 * mean * moments[order] + mean * mean * moments[0]).real
        energy = pull * pull / (size + 1e-300)
        if energy > echo.energy * (_MOST_SWELL if term == SWELL else _MOST_TILT if term == TILT else 1):
            return 0.0
        total += energy
    return total


@inner_kernel
def is_smear(model: Model, residual: np.ndarray, guess: np.record, trials: np.ndarray, work: Blocks) -> bool:
    """Whether a guess is only what a strong echo has lost at the band's edge, to a filter or a resampler.

    An echo's correlation is zero a sample to each side. That of the band's edge is there as well, in opposite phase.
    """
    for index, trial in enumerate(trials[:3]):
        trial.row, trial.delay, trial.doppler, trial.drift, trial.bend = (
            guess.row,
            guess.delay + index - 1,
            guess.doppler,
            0,
            0,
        )
    correlate(model, residual, trials[:3], work)
    before = middle = after = 0.0
    for pull in work.pull:
        middle += power(pull[1, 0, 0])
        before, after = (
            before + (pull[0, 0, 0] * np.conj(pull[1, 0, 0])).real,
            after + (pull[2, 0, 0] * np.conj(pull[1, 0, 0])).real,
        )
    return max(before, after) < -0.2 * middle and before + after < -0.8 * middle


@inner_kernel
def local_noise(echo: np.record, noise: float, cells: int) -> float:
    """The power around an echo, averaged over `cells` cells, where that is clearly over the frame's `noise`."""
    return echo.around if echo.around > noise * (1 + 4.5 / np.sqrt(cells)) else noise

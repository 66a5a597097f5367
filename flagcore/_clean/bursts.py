"""Wideband interference, such as packets and clicks: blank the samples whose power stands well above the quiet ones."""

import functools

import numpy as np

from .._compute.kernel import inner_kernel, kernel
from .._compute.lanes import LANES, aligned, head, squared, take, total
from .._compute.plans import Plan, plan, transform
from .levels import plateau, quantile
from .mask import Mask

_STEP = LANES // 2  # Samples that are blanked together.
_HIGH = 3.0  # The mean power of three steps over the floor. Noise passes once in 100 000.
_MOST = 0.8  # Beyond this share of the time, what stands out is more likely the signal.
_SAMPLED = 96  # Steps from which the floor is estimated.
_SIDELOBE_BINS = 128  # Of Doppler, in which the highest sidelobe is sought.


@kernel
def _loud_steps(planes: np.ndarray, size: int, margin: int, quiet: float) -> np.ndarray:
    """The floor is measured `margin` samples from the ends, where a burst of our own is never silent."""
    count = size // _STEP
    powers = np.empty(count + 4, np.float32)  # With a zero before the first step, and after the last.
    for n in range(0, count * _STEP, LANES):
        lanes = squared(take(planes, n))
        first_half = head(lanes, _STEP)
        powers[n // _STEP + 1] = total(first_half)
        powers[n // _STEP + 2] = total(lanes - first_half)
    powers[0] = powers[count + 1] = 0
    smoothed = np.empty(count, np.float32)
    own, after = powers[1:], powers[2:]
    for n in range(count):
        smoothed[n] = (powers[n] + own[n] + after[n]) * np.float32(1 / 3)

    sample = np.empty(_SAMPLED, np.float32)
    skipped = margin // _STEP
    for index in range(_SAMPLED):
        sample[index] = smoothed[skipped + int((index + 0.5) / _SAMPLED * (count - 2 * skipped))]
    floor = plateau(sample, quantile(sample, quiet))

    steps = np.empty(count + 1, np.int64)
    found = 0
    high = np.float32(_HIGH * floor)
    for n in range(count):
        steps[found] = n
        found += smoothed[n] > high
    if floor > 0 and found < _MOST * count:
        return steps[:found]
    return steps[:0]


@inner_kernel
def _blank(planes: np.ndarray, steps: np.ndarray) -> None:
    for step in steps:
        for n in range(_STEP * step, _STEP * step + _STEP):
            planes[0, n] = planes[1, n] = 0


@inner_kernel
def _highest_sidelobe(steps: np.ndarray, size: int, forward: Plan, shares: np.ndarray, spectrum: np.ndarray) -> float:
    """Blanking multiplies an echo, so it spreads that along the Dopplers by its own spectrum."""
    shares[:] = 0
    for step in steps:
        shares[int(step * (len(shares) * _STEP / size))] += _STEP / size
    transform(forward, shares, spectrum)
    highest = 0.0
    for value in spectrum[1:]:
        highest = max(highest, value.real**2 + value.imag**2)
    return highest


class Bursts:
    """`padding` is the silence at each end of the set's frames."""

    def __init__(self, size: int, padding: int) -> None:
        self._size = size
        self._margin = min(2 * padding, size // 2 - 2 * _STEP)
        self._forward = plan(_SIDELOBE_BINS)
        self._work = aligned((2, _SIDELOBE_BINS), np.complex64)

    def __call__(self, planes: np.ndarray, quiet: float) -> Mask:
        """Blank one look. `quiet` is the share of the time that lies under the floor."""
        steps = _loud_steps(planes, self._size, self._margin, quiet)
        _blank(planes, steps)
        sidelobe = _highest_sidelobe(steps, self._size, self._forward, *self._work)
        share = len(steps) * _STEP / self._size
        return Mask(functools.partial(_blank, planes, steps), share, doppler_sidelobe=sidelobe)

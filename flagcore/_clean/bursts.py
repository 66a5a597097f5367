"""Wideband interference, such as packets and clicks: blank the samples whose power stands well above the quiet ones."""

import functools

import numpy as np

from .._compute.fft import fast_size
from .._compute.kernel import inner_kernel, kernel
from .._compute.lanes import LANES, aligned, head, squared, take, total
from .._compute.plans import Plan, plan, transform
from .._fit.geometry import Geometry
from .levels import plateau, quantile
from .mask import Mask

_STEP = LANES // 2  # Samples that are blanked together.
_HIGH = 3.0  # The mean power of three steps over the floor. Noise passes once in 100 000.
_MOST = 0.8  # Beyond this share of the time, what stands out is more likely the signal.
_SAMPLED = 96  # Steps from which the floor is estimated.
_PARTS = 128  # Of a look. The highest sidelobe is sought in as many Doppler bins.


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


@kernel
def _shares_in_time(steps: np.ndarray, size: int) -> np.ndarray:
    shares = np.zeros(_PARTS, np.float32)
    for step in steps:
        shares[int(step * (_PARTS * _STEP / size))] += _STEP / size
    return shares


@inner_kernel
def _highest_sidelobe(shares: np.ndarray, forward: Plan, spectrum: np.ndarray) -> float:
    """The mean over the channels."""
    total = 0.0
    for channel in range(len(shares)):
        transform(forward, shares[channel], spectrum)
        highest = 0.0
        for value in spectrum[1:]:
            highest = max(highest, value.real**2 + value.imag**2)
        total += highest
    return total / len(shares)


class Bursts:
    """`padding` is the silence at each end of the set's frames."""

    def __init__(self, size: int, padding: int) -> None:
        self._size = size
        self._margin = min(2 * padding, size // 2 - 2 * _STEP)

    def __call__(self, planes: np.ndarray, quiet: float) -> Mask:
        """Blank one look. `quiet` is the share of the time that lies under the floor."""
        steps = _loud_steps(planes, self._size, self._margin, quiet)
        _blank(planes, steps)
        share = len(steps) * _STEP / self._size
        return Mask(functools.partial(_blank, planes, steps), share, in_time=_shares_in_time(steps, self._size))


class DopplerSidelobe:
    """Blanking multiplies an echo, so it spreads that along the Dopplers by its own spectrum.

    That is the spectrum of the whole CPI's blanking. Random packets then count for little, and periodic ones in full.
    """

    def __init__(self, geometry: Geometry) -> None:
        self._geometry = geometry
        self._starts = [round(frame * _PARTS * geometry.spacing / geometry.size) for frame in range(geometry.frames)]
        parts = fast_size(self._starts[-1] + _PARTS)
        self._forward = plan(parts)
        self._shares = aligned((geometry.channels, parts), np.complex64)
        self._spectrum = aligned(parts, np.complex64)

    def __call__(self, masks: list[tuple[int, Mask]]) -> float:
        """The highest that the masks of some looks give an echo, over its power."""
        self._shares[:] = 0
        for look, mask in masks:
            if mask.in_time is not None:
                frame, channel = divmod(look, self._geometry.channels)
                start = self._starts[frame]
                self._shares[channel, start : start + _PARTS] += mask.in_time
        return _highest_sidelobe(self._shares, self._forward, self._spectrum) / self._geometry.frames**2

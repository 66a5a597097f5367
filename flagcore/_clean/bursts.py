"""Wideband interference, such as packets and clicks: blank the samples whose power stands well above the quiet ones."""

import functools

import numpy as np

from .._compute.kernel import inner_kernel, kernel
from .._compute.lanes import LANES, aligned, head, squared, take, total
from .._compute.plans import Plan, plan, transform
from .levels import Mask, plateau, quantile

_STEP = 4  # Samples that are blanked together.
_HIGH = 3.0  # The power of three steps over the floor. Noise passes once in 100 000.
_MOST = 0.8  # Beyond this share, what stands out is more likely the signal.
_SAMPLED = 96


@kernel
def _find(planes: np.ndarray, size: int, margin: int, quiet: float) -> np.ndarray:
    """The steps to blank. The floor is measured `margin` samples from the ends, where a burst is never silent."""
    count, sample = size // _STEP, np.empty(_SAMPLED, np.float32)
    powers, three, steps = np.empty(count + 4, np.float32), np.empty(count, np.float32), np.empty(count + 1, np.int64)
    for n in range(0, count * _STEP, LANES):
        power = squared(take(planes, n))
        powers[n // _STEP + 1] = total(head(power, _STEP))
        powers[n // _STEP + 2] = total(power - head(power, _STEP))
    powers[0] = powers[count + 1] = 0
    own, after = powers[1:], powers[2:]
    for n in range(count):
        three[n] = (powers[n] + own[n] + after[n]) * np.float32(1 / 3)
    for index in range(_SAMPLED):
        sample[index] = three[margin // _STEP + int((index + 0.5) / _SAMPLED * (count - 2 * (margin // _STEP)))]
    floor = plateau(sample, quantile(sample, quiet))
    found, high = 0, np.float32(_HIGH * floor)
    for n in range(count):
        steps[found], found = n, found + (three[n] > high)
    return steps[: found * (floor > 0 and found < _MOST * count)]


@inner_kernel
def _blank(planes: np.ndarray, steps: np.ndarray) -> None:
    for step in steps:
        for n in range(_STEP * step, _STEP * step + _STEP):
            planes[0, n] = planes[1, n] = 0


@inner_kernel
def _highest_line(steps: np.ndarray, size: int, forward: Plan, counts: np.ndarray, spectrum: np.ndarray) -> float:
    """The highest sidelobe that blanking these steps gives an echo, within 64 bins of Doppler."""
    counts[:], top = 0, 0.0
    for step in steps:
        counts[int(step * (len(counts) * _STEP / size))] += _STEP / size
    transform(forward, counts, spectrum)
    for value in spectrum[1:]:
        top = max(top, value.real**2 + value.imag**2)
    return top


class Bursts:
    """`padding` is the silence at each end of the set's frames."""

    def __init__(self, size: int, padding: int) -> None:
        self._size, self._margin = size, min(2 * padding, size // 2 - 2 * _STEP)
        self._lines = plan(128), *aligned((2, 128), np.complex64)

    def __call__(self, planes: np.ndarray, quiet: float) -> Mask:
        """Blank one look. `quiet` is the share of the time that lies under the floor."""
        _blank(planes, steps := _find(planes, self._size, self._margin, quiet))
        again, sidelobe = functools.partial(_blank, planes, steps), _highest_line(steps, self._size, *self._lines)
        return Mask(again, len(steps) * _STEP / self._size, 1, sidelobe)

"""DC and carriers: subtract them whole, which costs none of the band."""

import numpy as np

from .._compute.fft import fast_size
from .._compute.kernel import helper, inner_kernel
from .._compute.lanes import COUNTING, LANES, aligned, conj, every, fill_ramp, head, power, put, squared, take, total
from .._compute.plans import Plan, plan, transform
from .survey import COLOURED, SURVEY, survey

_MOST = 8  # In a frame.
_SHARE = 0.03  # Of the residual's energy. Subtracting less would gain under 0.13 dB.
_GLANCE = 4096  # Samples in which they are looked for. One with that share stands 21 dB over the noise there.


@helper
def _remove(planes: np.ndarray, size: int, rate: float, ramp: np.ndarray) -> complex:
    """The tone near `rate` radians a sample. Returns its mean.

    The slope of its phase gives a better rate, over ever more samples.
    """
    span, steps, counting = min(size, _GLANCE), 0, take(COUNTING, 0)
    while steps < 3:
        fill_ramp(rate, span, ramp)
        flat = sloped = every(0j)
        for n in range(0, span, LANES):
            product = head(take(planes, n) * conj(take(ramp, n)), span - n)
            flat, sloped = flat + product, sloped + product * (counting + (n - (span - 1) / 2))
        mean, slope = total(flat) * (1 / span), total(sloped) * (12 / span**3)
        rate += min(max((slope * mean.conjugate()).imag / (power(mean) + 1e-300), -np.pi / span), np.pi / span)
        span, steps = min(4 * span, size), steps + (span == size)
    flat = every(0j)
    for n in range(0, size, LANES):
        tone = head(take(ramp, n) * (mean + slope * (counting + (n - (size - 1) / 2))), size - n)
        put(planes, n, take(planes, n) - tone)
        flat += tone
    return total(flat) * (1 / size)


@inner_kernel
def _find(planes: np.ndarray, size: int, forward: Plan, work: tuple, rates: np.ndarray) -> int:
    """Take the highest line out of a copy, while that leaves it tonal. Returns how many `rates` that gives.

    They count only if the copy is about white without them. A station is no sum of a few, and is masked instead.
    """
    (copy, ramp, (piece, spectrum), look), count = work, 0
    for n in range(0, size + LANES, LANES):
        put(copy, n, head(take(planes, n), size - n))
    survey(copy, size, look)
    whole, left, likeness = look.energy, look.energy, look.likeness
    while look.tonal and count < len(rates):
        for n in range(0, size, LANES):
            put(piece, n, take(copy, n))
        transform(forward, piece, spectrum)
        cell, top, least = 0, 0.0, max(min(max(40 / size, _SHARE), 0.5) * left, likeness / 4)
        for first in range(0, len(spectrum), LANES):
            for n in range(first, first + LANES * (total(squared(take(spectrum, first))) > top)):
                cell, top = (n, power(complex(spectrum[n]))) if power(complex(spectrum[n])) > top else (cell, top)
        if top / size > 0.4 * least:  # Between two cells, a line has 0.4.
            rates[count] = 2 * np.pi * cell / len(spectrum)
            _remove(copy, size, rates[count], ramp)
            survey(copy, size, look)
        if left - look.energy < least:
            break
        count, left, likeness = count + 1, look.energy, look.likeness
    return count * (likeness < COLOURED * left + 0.07 * (whole - left))


@inner_kernel
def _cut(looks: np.ndarray, size: int, rates: np.ndarray, ramp: np.ndarray, dc: np.ndarray) -> None:
    for look, planes in enumerate(looks):
        dc[look] = 0
        for rate in rates:
            dc[look] += _remove(planes, size, rate, ramp)


class Carriers:
    def __init__(self, size: int) -> None:
        self._size, self._glance, self._ramp = size, min(size, _GLANCE), aligned((2, 1 << size.bit_length()))
        cells = fast_size(self._glance)
        work = aligned((2, cells + 2 * LANES)), self._ramp, tuple(aligned((2, cells), "c8")), np.zeros(1, SURVEY)[0]
        self._work = plan(cells), work

    def find(self, planes: np.ndarray) -> np.ndarray:
        """The rates of one look's carriers, in radians a sample."""
        rates = np.empty(_MOST)
        return rates[: _find(planes, self._glance, *self._work, rates)]

    def cut(self, looks: np.ndarray, rates: np.ndarray, dc: np.ndarray) -> None:
        _cut(looks, self._size, rates, self._ramp, dc)

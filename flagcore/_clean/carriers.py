"""DC and carriers: subtract them whole, which costs none of the band."""

from typing import NamedTuple

import numpy as np

from .._compute.fft import fast_size
from .._compute.kernel import helper, inner_kernel
from .._compute.lanes import COUNTING, LANES, aligned, conj, every, fill_ramp, head, power, put, squared, take, total
from .._compute.plans import Plan, plan, transform
from .survey import COLOURED, LOOK, is_tonal, survey_look

_MOST = 8  # In a frame.
_GLANCE = 4096  # Samples in which they are looked for.
# A carrier must have this share of the residual's energy, since subtracting less would gain under 0.13 dB,
_LEAST_SHARE = 0.03
_LEAST_SNR = 40.0  # and stand this far over the noise in the glance,
_LEAST_OF_LIKENESS = 0.25  # and account for this much of what makes the samples alike.
_BETWEEN_CELLS = 0.4  # Of its power, which a line shows half way between two cells of a transform.
_LEFT_BY_A_CARRIER = 0.07  # Of its energy, as likeness: a carrier that wanders leaves that much.
_NEWTON_STEPS = 3  # On the whole look.
_SPAN_GROWTH = 4


class _Work(NamedTuple):
    forward: Plan
    copy: np.ndarray  # Planes of the glance.
    ramp: np.ndarray
    piece: np.ndarray
    spectrum: np.ndarray
    look: np.record


@helper
def _remove(planes: np.ndarray, size: int, rate: float, ramp: np.ndarray) -> complex:
    """Subtract the tone near `rate` radians a sample, with the slope of its amplitude. Returns its mean.

    The slope of its phase gives a better rate, over ever more samples.
    """
    counting = take(COUNTING, 0)
    span = min(size, _GLANCE)
    steps = 0
    while steps < _NEWTON_STEPS:
        fill_ramp(rate, span, ramp)
        flat = sloped = every(0j)
        for n in range(0, span, LANES):
            product = head(take(planes, n) * conj(take(ramp, n)), span - n)
            flat += product
            sloped += product * (counting + (n - (span - 1) / 2))
        mean = total(flat) * (1 / span)
        slope = total(sloped) * (12 / span**3)
        correction = (slope * mean.conjugate()).imag / (power(mean) + 1e-300)
        rate += min(max(correction, -np.pi / span), np.pi / span)
        if span == size:
            steps += 1
        span = min(_SPAN_GROWTH * span, size)
    removed = every(0j)
    for n in range(0, size, LANES):
        tone = head(take(ramp, n) * (mean + slope * (counting + (n - (size - 1) / 2))), size - n)
        put(planes, n, take(planes, n) - tone)
        removed += tone
    return total(removed) * (1 / size)


@helper
def _highest_line(spectrum: np.ndarray) -> tuple[int, float]:
    cell, highest = 0, 0.0
    for first in range(0, len(spectrum), LANES):
        if total(squared(take(spectrum, first))) > highest:
            for n in range(first, first + LANES):
                if power(complex(spectrum[n])) > highest:
                    cell, highest = n, power(complex(spectrum[n]))
    return cell, highest


@inner_kernel
def _find(planes: np.ndarray, size: int, work: _Work, rates: np.ndarray) -> int:
    """Take the highest line out of a copy, while that leaves it tonal. Returns how many `rates` that gives.

    They count only if the copy is about white without them. A modulated signal is no sum of a few, and is blanked.
    """
    copy, look = work.copy, work.look
    for n in range(0, size + LANES, LANES):
        put(copy, n, head(take(planes, n), size - n))
    survey_look(copy, size, look)
    whole = left = look.energy
    likeness = look.likeness
    count = 0
    while is_tonal(look) and count < len(rates):
        for n in range(0, size, LANES):
            put(work.piece, n, take(copy, n))
        transform(work.forward, work.piece, work.spectrum)
        cell, highest = _highest_line(work.spectrum)
        least_share = min(max(_LEAST_SNR / size, _LEAST_SHARE), 0.5)
        least = max(least_share * left, _LEAST_OF_LIKENESS * likeness)
        if highest / size > _BETWEEN_CELLS * least:
            rates[count] = 2 * np.pi * cell / len(work.spectrum)
            _remove(copy, size, rates[count], work.ramp)
            survey_look(copy, size, look)
        if left - look.energy < least:
            break
        count += 1
        left, likeness = look.energy, look.likeness
    is_white = likeness < COLOURED * left + _LEFT_BY_A_CARRIER * (whole - left)
    return count if is_white else 0


@inner_kernel
def _subtract(looks: np.ndarray, size: int, rates: np.ndarray, ramp: np.ndarray, dc: np.ndarray) -> None:
    for look, planes in enumerate(looks):
        dc[look] = 0
        for rate in rates:
            dc[look] += _remove(planes, size, rate, ramp)


class Carriers:
    def __init__(self, size: int) -> None:
        self._size = size
        self._glance = min(size, _GLANCE)
        cells = fast_size(self._glance)
        piece, spectrum = aligned((2, cells), np.complex64)
        copy, ramp = aligned((2, cells + 2 * LANES)), aligned((2, 1 << size.bit_length()))
        self._work = _Work(plan(cells), copy, ramp, piece, spectrum, np.zeros(1, LOOK)[0])

    def find(self, planes: np.ndarray) -> np.ndarray:
        """The rates of one look's carriers, in radians a sample."""
        rates = np.empty(_MOST)
        return rates[: _find(planes, self._glance, self._work, rates)]

    def subtract(self, looks: np.ndarray, rates: np.ndarray, dc: np.ndarray) -> None:
        """From each of a frame's looks. `dc` gets the mean of what each has lost."""
        _subtract(looks, self._size, rates, self._work.ramp, dc)

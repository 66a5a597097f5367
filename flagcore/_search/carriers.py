"""Find DC and carriers, so that the fit subtracts them like echoes and they do not pass for noise."""

import numpy as np

from .._fft import Transform, fast_size
from .._fit.echoes import GUESS, Model
from .._fit.fit import Fit
from .._kernel import helper, inner_kernel, kernel
from .._lanes import LANES, put, take
from .spectra import highest, is_alone, mean_power
from .survey import COLOURED

_MOST = 8  # In a frame.
_AT_ONCE = 4
_SHARE = 0.03  # Of the residual's energy. Subtracting less would gain under 0.13 dB.
_WORK, _GLANCE = 2.0, 4096
_OFFSETS, _REACH = np.linspace(-0.75, 0.75, 13), 8  # Cells


@helper
def _top(spectrum: np.ndarray, cell: int, kernels: np.ndarray, heights: np.ndarray) -> tuple[float, float]:
    """The spectrum's highest point near a cell, as (cell, power), interpolated from the cells around it."""
    best = 1
    for index in range(len(_OFFSETS)):
        value = 0j
        for tap in range(2 * _REACH + 1):
            value += kernels[index, tap] * spectrum[(cell + tap - _REACH) % len(spectrum)]
        heights[index] = value.real**2 + value.imag**2
        if 1 < index < len(_OFFSETS) - 1 and heights[index] > heights[best]:
            best = index
    left, middle, right = heights[best - 1], heights[best], heights[best + 1]
    shift = min(max((right - left) / (2 * (2 * middle - left - right) + 1e-300), -1), 1)
    return cell + _OFFSETS[best] + shift * (_OFFSETS[1] - _OFFSETS[0]), middle


@helper
def _are_all(lines: np.ndarray, look: np.record) -> bool:
    """Whether the frame is about white without these lines. A station is no sum of a few, and is masked instead."""
    one, two, energy = look.lag1, look.lag2, 0.0
    for line in lines:
        turn = np.exp(2j * np.pi * line.doppler)
        one, two, energy = one - line.power * turn, two - line.power * turn * turn, energy + line.power
    return max(abs(one), abs(two)) < COLOURED * max(look.energy - energy, 0) + 0.07 * energy


@kernel
def _lines(spectra: np.ndarray, size: int, kernels: np.ndarray, look: np.record, guesses: np.ndarray) -> int:
    """Write the strongest lines, with `doppler` in cycles a sample, and return their count."""
    spectrum, least = spectra[0], max(40 / size, _SHARE) * look.energy
    powers, heights, count = np.empty(len(spectrum), np.float32), np.empty(len(_OFFSETS)), 0
    mean_power(spectra, powers)
    lowest = max(0.4 * least * size, 0.02 * highest(powers))  # Between two cells, a line has 0.4.
    for cell in range(len(powers)):
        if powers[cell] < lowest or powers[cell] < powers[cell - 1] or powers[cell] <= powers[cell + 1 - len(powers)]:
            continue
        if not is_alone(powers, cell, len(spectrum) / size):
            continue
        place, power = _top(spectrum, cell, kernels, heights)
        slot = min(count, len(guesses) - 1)
        if power > least * size and (slot == count or power / size > guesses[slot].power):
            count = max(count, slot + 1)
            while slot and guesses[slot - 1].power < power / size:
                guesses[slot] = guesses[slot - 1]
                slot -= 1
            guesses[slot].doppler, guesses[slot].power = place / len(spectrum), power / size
    return count * _are_all(guesses[:count], look)


@inner_kernel
def _join(planes: np.ndarray, start: int, count: int, out: np.ndarray) -> None:
    for n in range(0, count, LANES):
        put(out, n, take(planes, start + n))


class CarrierSearch:
    def __init__(self, model: Model) -> None:
        self._length, self._size, size, cells = model.length, model.size, model.size, fast_size(model.size)
        self._transform, self._glance = Transform(1, cells), Transform(1, min(_GLANCE, cells))
        apart = (_OFFSETS[:, None] - np.arange(-_REACH, _REACH + 1)) / cells  # Cycles a sample.
        self._kernels = size / cells * np.sinc(apart * size) * np.exp(-1j * np.pi * apart * (size - 1))

    def _may_hold_one(self, planes: np.ndarray) -> bool:
        """Coloured noise is tonal too. In a long frame, a short piece can tell it from a line."""
        if self._size > 2 * _GLANCE:
            _join(planes, self._size // 2, _GLANCE, self._glance.source[0])
            powers = np.abs(self._glance(1)[0]) ** 2
            return bool(powers.max() >= 0.2 * _SHARE * powers.sum())
        return True

    def __call__(self, fit: Fit, active: np.ndarray, survey: np.ndarray) -> np.ndarray:
        """Guesses for the lines that stand out of the spectrum of each `active` frame's first look."""
        suspects = active[survey["tonal"][active, 0] != 0].tolist()
        guesses, total = np.zeros(_AT_ONCE * len(suspects), GUESS), 0
        for frame in suspects:
            now = fit.state[frame]
            room = _MOST - fit.echoes["row"][frame, : now["count"]].tolist().count(fit.rows)
            if room > 0 and self._may_hold_one(fit.planes[frame * fit.looks]):
                now["work"] += _WORK / fit.looks
                _join(fit.planes[frame * fit.looks], 0, self._size, self._transform.source[0])
                free = guesses[total : total + min(room, _AT_ONCE)]
                free["frame"] = frame
                total += _lines(self._transform(1), self._size, self._kernels, survey[frame, 0], free)
        if total:
            guesses["row"], guesses["doppler"] = fit.rows, np.multiply(guesses["doppler"], self._length)
        return guesses[:total]

"""Which of a frame's fitted echoes are reported."""

from typing import NamedTuple

import numpy as np

from .._compute.kernel import helper, inner_kernel
from .._echo.region import Region
from .._fit.doubt import PILOT_NOISE
from .._fit.fit import Fit
from .._search.task import Task
from .paths import join_taps, shadow, share

_SHOULDER = 1.5  # Bins. An echo this close to a stronger one may be a part of the same peak.

FOUND = np.dtype(
    [
        ("frame", "i8"),  # Within the batch.
        ("row", "i8"),
        ("delay", "f8"),
        ("doppler", "f8"),
        ("echo", "i8"),  # Its index among the fit's echoes.
        ("energy", "f8"),  # In one frame, as the mean over the paths.
        ("noise", "f8"),
        ("delay_std", "f8"),
        ("doppler_std", "f8"),
    ]
)


class Result(NamedTuple):
    """Of one batch."""

    found: np.ndarray  # By frame, and strongest first within one.
    saturated: np.ndarray  # For each frame: whether it held more echoes than were reported.


class Rules(NamedTuple):
    region: Region  # With its delays in cells.
    row: int  # The one to report, or -1 for all.
    threshold: float  # In noise powers.
    max_targets: int
    dynamic_range: float
    noise_gain: float
    notch: float
    cells: float  # In a bin.
    frames: int
    looks: int  # Frames times paths.

    @classmethod
    def of(cls, task: Task) -> "Rules":
        looks = task.layout.frames * task.layout.paths
        limits = float(task.to_accept), task.max_targets, float(task.dynamic_range)
        (nearest, farthest, *dopplers), model = task.region, task.model
        region = Region(nearest / model.width, farthest / model.width, *dopplers)
        return cls(region, task.row, *limits, task.noise_gain, task.notch, model.cells, model.frames, looks)


@helper
def _within(value: float, std: float, low: float, high: float, cell: float) -> bool:
    """An echo on the region's edge is measured a little outside it half of the time."""
    margin = min(5 * std + 1e-3, cell / 2)
    return low - margin <= value <= high + margin


@helper
def _keep_best(found: np.ndarray, count: int) -> bool:
    """Move `count` of some sorted echoes to the front. Returns whether any but the lesser parts of bodies had to go.

    Those go first, so that one body cannot crowd out another.
    """
    total = len(found)
    for index in range(total - 1, 0, -1):
        echo, part = found[index], False
        for other in found[:index]:
            lesser = abs(other.doppler - echo.doppler) < _SHOULDER or other.energy > 10 * echo.energy
            part |= lesser and abs(other.delay - echo.delay) < _SHOULDER
        if part and total > count:
            total -= 1
            for later in range(index, total):
                found[later] = found[later + 1]
    return total > count


@inner_kernel
def _select(
    every: np.ndarray,
    amplitudes: np.ndarray,
    state: np.ndarray,
    rules: Rules,
    late: float,
    scratch: np.ndarray,
    out: np.ndarray,
    saturated: np.ndarray,
) -> int:
    total, region, delays, energies, shares = 0, rules.region, scratch[0], scratch[1], scratch[2]
    for frame in range(len(state)):
        now, first = state[frame], total
        echoes, kept = every[frame, : now.count], 1 - now.masked
        for index, echo in enumerate(echoes):
            delays[index] = echo.delay
            energies[index] = shares[index] = share(index, echoes, amplitudes[frame], rules.cells, rules.frames)
        smeared = join_taps(echoes, amplitudes[frame], now, rules.frames, delays, energies)
        # Noise that lies at the band's edges has more peaks along the delays.
        threshold = rules.threshold + np.log(max(now.colour[1] / now.colour[0], 1.0)) / 2
        for index in range(now.count):
            echo = echoes[index]
            # A mask has taken a share of the noise, and leaves that share of the echo to measure it by.
            noise = max(echo.around, now.noise * rules.noise_gain * (PILOT_NOISE if now.pilot else 1)) / kept**2
            least = max(threshold * noise / rules.noise_gain, shadow(echo, echoes, rules.cells, now))
            delay, doppler, energy = delays[index], echo.doppler, energies[index]
            delay_std, doppler_std = np.sqrt(noise * echo.delay_variance), np.sqrt(noise * echo.doppler_variance)
            # Its own taps are no rivals. Nor may two strong neighbours that the fit has kept silence each other.
            power = echo.energy if energy > shares[index] else max(echo.power, min(2 * echo.power, echo.energy / 4))
            if (
                energy
                and rules.row in (-1, echo.row)
                and power > least
                and echo.lacking < min(max(2.5 * np.sqrt(noise / echo.energy), 0.3), 0.5)
                and echo.energy * rules.dynamic_range >= now.strongest
                and _within(delay + late, delay_std, region.min_delay, region.max_delay, 1.0)
                and _within(doppler, doppler_std, region.min_doppler, region.max_doppler, max(1 / rules.cells, 1.0))
                and not (rules.notch and abs(doppler) < max(rules.notch, min(4 * doppler_std, 0.5)))
            ):
                place = total
                while place > first and out[place - 1].energy < energy / rules.looks:
                    out[place] = out[place - 1]
                    place -= 1
                new, total = out[place], total + 1
                new.frame, new.row, new.delay, new.doppler, new.echo = frame, echo.row, delay + late, doppler, index
                new.energy, new.noise = energy / rules.looks, now.noise * rules.noise_gain / kept
                new.delay_std, new.doppler_std = delay_std, doppler_std
        saturated[frame] = now.missed or smeared
        if total - first > rules.max_targets:
            saturated[frame] |= _keep_best(out[first:total], rules.max_targets)
            total = first + rules.max_targets
    return total


def select(fit: Fit, rules: Rules, late: float) -> Result:
    """The echoes of the wanted rows that pass the threshold and lie in the region: at most `max_targets` a frame.

    The frames were cut `late` samples after their true starts, so their echoes are that much later than they seem.
    """
    state = fit.state[: fit.count]
    found: np.ndarray = np.empty(state["count"].sum(), FOUND)
    echoes: np.ndarray = fit.echoes
    scratch, saturated, width = np.empty((3, echoes.shape[1])), np.empty(fit.count, bool), fit.model.width
    if width != 1 or np.any(state["colour"] != 1):  # The rules count delays in cells.
        echoes = echoes[: fit.count].copy()
        echoes["delay"] /= width
        echoes["delay_variance"] *= (state["colour"][:, 1:] / state["colour"][:, :1]) / width**2
    found = found[: _select(echoes, fit.amplitudes, state, rules, late / width, scratch, found, saturated)]
    if width != 1:
        found["delay"] *= width
        found["delay_std"] *= width
    return Result(found, saturated)

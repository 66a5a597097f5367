"""Which of a frame's fitted echoes are reported."""

from typing import NamedTuple

import numpy as np

from .._echo.region import Region
from .._fit.fit import Fit
from .._kernel import brief_kernel
from .._search.task import Task
from .paths import join_paths

_ONE_OBJECT = 3.0  # Bins. Echoes this close may be parts of one spread target.

FOUND = np.dtype(
    [
        ("frame", "i8"),  # Within the batch.
        ("row", "i8"),
        ("delay", "f8"),
        ("doppler", "f8"),
        ("echo", "i8"),  # Its index among the fit's echoes.
        ("amplitude", "c16"),  # Of the first path's unit-energy waveform, with its phase at the frame's middle.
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
    region: Region
    row: int  # The one to report, or -1 for all.
    rows: int
    threshold: float  # In noise powers.
    max_targets: int
    dynamic_range: float
    noise_gain: float
    notch: float
    frames: int
    looks: int  # Frames times paths.

    @classmethod
    def of(cls, task: Task) -> "Rules":
        rows, looks = task.waveforms.count, task.layout.frames * task.layout.paths
        limits = float(task.to_accept), task.max_targets, float(task.dynamic_range)
        return cls(task.region, task.row, rows, *limits, task.noise_gain, task.notch, task.layout.frames, looks)


@brief_kernel
def _within(value: float, std: float, low: float, high: float) -> bool:
    """An echo on the region's edge is measured a little outside it half of the time."""
    margin = min(5 * std + 1e-3, 0.5)
    return low - margin <= value <= high + margin


@brief_kernel
def _keep_best(found: np.ndarray, count: int) -> None:
    """Move the `count` strongest of some sorted echoes to the front.

    The strongest part of a spread target ranks with the energy of all its parts, so that the many parts of one
    target do not crowd out another.
    """
    ranks = np.zeros(len(found))
    for index, echo in enumerate(found):
        energy, leads = 0.0, True
        for place, other in enumerate(found):
            if max(abs(other.delay - echo.delay), abs(other.doppler - echo.doppler)) < _ONE_OBJECT:
                energy, leads = energy + other.energy, leads and place >= index
        ranks[index] = energy if leads else echo.energy
    total = 0
    for index, rank in enumerate(ranks):
        ahead = 0
        for other in ranks:
            ahead += other > rank
        if ahead < count:
            found[total] = found[index]
            total += 1


@brief_kernel
def _select(
    echoes: np.ndarray, state: np.ndarray, rules: Rules, late: float, out: np.ndarray, saturated: np.ndarray
) -> int:
    total, region, (delays, energies) = 0, rules.region, np.empty((2, echoes.shape[1]))
    for frame, now in enumerate(state):
        first = total
        join_paths(echoes[frame, : now.count], now, rules.frames, delays, energies)
        for index, echo in enumerate(echoes[frame, : now.count]):
            # Cleaning has taken a share of the noise, and leaves that share of the echo to measure it by.
            noise, delay = max(echo.around, now.noise * rules.noise_gain) / now.kept**2, delays[index] + late
            delay_std, doppler_std = np.sqrt(noise * echo.delay_variance), np.sqrt(noise * echo.doppler_variance)
            power = echo.energy if energies[index] > echo.energy else echo.power  # Its own taps are no rivals.
            if (
                energies[index]
                and echo.row < rules.rows
                and rules.row in (-1, echo.row)
                and power * rules.noise_gain > rules.threshold * noise
                and echo.energy * rules.dynamic_range >= now.strongest
                and _within(delay, delay_std, region.min_delay, region.max_delay)
                and _within(echo.doppler, doppler_std, region.min_doppler, region.max_doppler)
                and not (rules.notch and abs(echo.doppler) < max(rules.notch, min(4 * doppler_std, 0.5)))
            ):
                place, energy = total, energies[index] / rules.looks
                while place > first and out[place - 1].energy < energy:
                    out[place] = out[place - 1]
                    place -= 1
                new = out[place]
                new.frame, new.row, new.delay, new.doppler, new.echo = frame, echo.row, delay, echo.doppler, index
                new.amplitude, new.energy, new.noise = (
                    echo.amplitudes[0],
                    energy,
                    now.noise * rules.noise_gain / (1 - now.masked),
                )
                new.delay_std, new.doppler_std = delay_std, doppler_std
                total += 1
        saturated[frame] = total - first > rules.max_targets or now.stopped
        if total - first > rules.max_targets:
            _keep_best(out[first:total], rules.max_targets)
            total = first + rules.max_targets
    return total


def select(fit: Fit, rules: Rules, late: float) -> Result:
    """The echoes of the wanted rows that pass the threshold and lie in the region: at most `max_targets` a frame.

    The frames were cut `late` samples after their true starts, so their echoes are that much later than they seem.
    """
    state = fit.state[: fit.count]
    found, saturated = np.empty(state["count"].sum(), FOUND), np.empty(fit.count, bool)
    return Result(found[: _select(fit.echoes, state, rules, late, found, saturated)], saturated)

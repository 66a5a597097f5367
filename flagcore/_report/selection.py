"""Which of a frame's paths are reported.

A path of a wanted sequence is reported if it passes the test of `_fit/disturbance.py`, is a Flag's peak and no mere
curtain, and lies in the region that was asked for. Of those, a frame gives its `max_targets` strongest.
"""

from typing import NamedTuple

import numpy as np

from .._compute.kernel import helper, inner_kernel
from .._echo.region import Region
from .._fit.conditions import Conditions, conditions_in
from .._fit.disturbance import Background, disturbance, stands_out
from .._fit.echoes import Echoes, highest_energy
from .._fit.geometry import Geometry
from .._fit.solution import Solution
from .._search.task import Task
from .paths import PATH, find_paths

# The share of its amplitude that an echo's peak sequence may lack. A true echo lacks none, and a bare chirp all.
_MISSING_SPREADS = 2.5  # Of sqrt(disturbance / energy). That is 3.5 deviations, which one true echo in 5000 exceeds.
_ALWAYS_ALLOWED = 0.3  # An uneven front end weighs the two parts of a Flag differently.
# With the amplitudes c and p of its chirp and its peak sequence, it lacks (c - p) / (c + p). A Flag then explains
# (c + p)^2 / 2, and a bare chirp c^2, which is more from here on.
_NEVER_ALLOWED = 2**0.5 - 1
_EDGE_DEVIATIONS = 5.0  # An echo on the region's edge is measured a little outside it half of the time.
_EDGE_ROUNDING = 1e-3
_NOTCH_DEVIATIONS = 4.0  # From zero Doppler, within which an echo may be clutter,
_WIDEST_NOTCH = 0.5  # but no more bins than this.
_SHOULDER = 1.5  # Cells. An echo this close to a stronger one may be a part of the same target.
_MUCH_WEAKER = 0.1

FOUND = np.dtype(
    [
        ("frame", "i8"),  # Within the batch.
        ("slot", "i8"),  # Among the frame's echoes.
        ("row", "i8"),
        ("delay", "f8"),
        ("doppler", "f8"),
        ("energy", "f8"),  # In one frame, as the mean over the virtual elements.
        ("noise", "f8"),
        ("delay_std", "f8"),
        ("doppler_std", "f8"),
    ]
)


class Selection(NamedTuple):
    """Of one batch."""

    found: np.ndarray  # Of FOUND: frame by frame, and the strongest first in each.
    saturated: np.ndarray  # For each frame: whether it held more targets than were reported.


class Wanted(NamedTuple):
    """What the user has asked for."""

    region: Region
    row: int  # -1 for all.
    threshold: float
    max_targets: int
    dynamic_range: float
    notch: float  # Doppler bins around zero that are not reported.

    @classmethod
    def of(cls, task: Task) -> "Wanted":
        region = Region(*map(float, task.region))
        return cls(region, task.row, task.to_accept, task.max_targets, float(task.dynamic_range), float(task.notch))


@helper
def _has_peak(echo: np.record, variance: float) -> bool:
    """A chirp alone, such as a piece of another echo's curtain, correlates well with a Flag but is no echo."""
    by_noise = _MISSING_SPREADS * np.sqrt(variance / echo.energy)
    return echo.missing_peak < min(max(by_noise, _ALWAYS_ALLOWED), _NEVER_ALLOWED)


@helper
def _is_within(value: float, deviation: float, low: float, high: float, cell: float) -> bool:
    margin = min(_EDGE_DEVIATIONS * deviation + _EDGE_ROUNDING * cell, cell / 2)
    return low - margin <= value <= high + margin


@helper
def _is_in_region(geometry: Geometry, wanted: Wanted, found: np.record) -> bool:
    region = wanted.region
    if not _is_within(found.delay, found.delay_std, region.min_delay, region.max_delay, geometry.samples_per_cell):
        return False
    bins_per_cell = max(1 / geometry.cells_per_bin, 1.0)
    if not _is_within(found.doppler, found.doppler_std, region.min_doppler, region.max_doppler, bins_per_cell):
        return False
    if not wanted.notch:
        return True
    return abs(found.doppler) >= max(wanted.notch, min(_NOTCH_DEVIATIONS * found.doppler_std, _WIDEST_NOTCH))


@helper
def _sort_last(found: np.ndarray, spare: np.ndarray) -> None:
    """Move the last of some paths to its place among the others, which are in falling order of energy."""
    index = len(found) - 1
    spare[0] = found[index]
    while index and found[index - 1].energy < spare[0].energy:
        found[index] = found[index - 1]
        index -= 1
    found[index] = spare[0]


@helper
def _is_lesser_part(geometry: Geometry, found: np.record, stronger: np.ndarray) -> bool:
    for other in stronger:
        same_delay = abs(other.delay - found.delay) < _SHOULDER * geometry.samples_per_cell
        if same_delay and (
            abs(other.doppler - found.doppler) < _SHOULDER or found.energy < _MUCH_WEAKER * other.energy
        ):
            return True
    return False


@helper
def _drop_lesser_parts(geometry: Geometry, found: np.ndarray, most: int) -> int:
    """Of too many paths, these go first, so that one extended target cannot crowd out another. Returns the count."""
    count = len(found)
    for index in range(count - 1, 0, -1):
        if count > most and _is_lesser_part(geometry, found[index], found[:index]):
            count -= 1
            for later in range(index, count):
                found[later] = found[later + 1]
    return count


@helper
def _select_in_frame(
    wanted: Wanted, background: Background, paths: np.ndarray, frame: int, late: float, out: np.ndarray
) -> int:
    geometry, levels = background.geometry, background.conditions.levels
    faintest = highest_energy(background.echoes) / wanted.dynamic_range
    count = 0
    for slot, echo in enumerate(background.echoes):
        path = paths[slot]
        if path.joined or wanted.row not in (-1, echo.row) or echo.energy < faintest:
            continue
        variance = disturbance(echo, background)
        if not (stands_out(path.power, echo, background) and _has_peak(echo, variance)):
            continue
        found = out[count]
        found.frame, found.slot, found.row = frame, slot, echo.row
        found.delay, found.doppler = path.delay + late, echo.doppler
        found.energy = path.energy / (geometry.frames * geometry.senders * geometry.channels)
        found.noise = background.noise / (1 - background.conditions.blanking.share)
        # The table's error is a bound, which is seldom reached.
        variance -= background.table_error
        found.delay_std = np.sqrt(variance * echo.delay_variance * levels.slope_colour / levels.colour)
        found.doppler_std = np.sqrt(variance * echo.doppler_variance)
        if _is_in_region(geometry, wanted, found):
            count += 1
            _sort_last(out[:count], out[count:])
    return count


@inner_kernel
def _select(
    geometry: Geometry,
    wanted: Wanted,
    echoes: Echoes,
    conditions: Conditions,
    outcomes: np.ndarray,
    late: float,
    paths: np.ndarray,
    out: Selection,
) -> int:
    total = 0
    for frame in range(len(out.saturated)):
        outcome, own = outcomes[frame], conditions_in(conditions, frame)
        records = echoes.records[frame, : echoes.counts[frame]]
        smeared = find_paths(geometry, records, echoes.amplitudes[frame], outcome.noise, outcome, paths)
        # Noise that lies at the band's edges has more peaks along the delays.
        threshold = wanted.threshold + np.log(max(own.levels.slope_colour / own.levels.colour, 1.0)) / 2
        background = Background(geometry, threshold, outcome.noise, outcome.table_error, True, records, own)
        count = _select_in_frame(wanted, background, paths, frame, late, out.found[total:])
        count = _drop_lesser_parts(geometry, out.found[total : total + count], wanted.max_targets)
        out.saturated[frame] = outcome.missed or smeared or count > wanted.max_targets
        total += min(count, wanted.max_targets)
    return total


def select(solution: Solution, echoes: Echoes, wanted: Wanted, late: float) -> Selection:
    """Of `echoes`, which are the solution's or stand for them.

    The frames were cut `late` samples after their true starts, so their echoes are that much later than they seem.
    """
    out = Selection(np.empty(echoes.counts[: solution.frames].sum() + 1, FOUND), np.empty(solution.frames, bool))
    paths = np.empty(echoes.capacity, PATH)
    count = _select(solution.geometry, wanted, echoes, solution.conditions, solution.outcomes, late, paths, out)
    return Selection(out.found[:count], out.saturated)

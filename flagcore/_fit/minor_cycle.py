"""The minor cycle: which echoes a frame holds, decided on patches of the correlation without reading the samples.

Candidates are tried from the strongest down, a tier at a time. After each tier all of the echoes are refined and
pruned, and those that leave something around them try their other forms.
"""

from typing import NamedTuple

import numpy as np

from .._compute.kernel import helper, inlined, inner_kernel
from .._compute.pointers import pointer_to
from .conditions import Conditions, conditions_in
from .disturbance import blanking_sidelobe, disturbance_of_form, stands_out
from .echoes import CANDIDATE, SHAPES, Echoes
from .forms import SPREAD_CHARGE, choose_form
from .geometry import Geometry, are_within
from .gram import fill_overlaps, power_left
from .neighbours import (
    NEAR,
    are_unresolved,
    has_own_delay,
    is_blurred,
    is_in_extended_target,
    must_be_anchored,
    resolution,
)
from .newton import refine_alone
from .reference import Reference, Table
from .settling import settle, unsettle_neighbours
from .workspace import (
    SPARE_CANDIDATES,
    Limits,
    Problem,
    Workspace,
    background_of,
    copy_echo,
    even_disturbance,
    faintest,
    is_busy,
)

TIER = 0.1  # A candidate under this share of the best may be its sidelobe, at -13 dB. It waits until that is fitted.
OFF_GRID = 0.6  # The least share of its power that a candidate shows, by lying between the searched points.
_MANY_PLACES = 10  # From this many, echoes that hardly overlap are left out of each other's fit.
_CLEAR = 4.0  # Thresholds. A candidate of more that finds no room makes the frame count as saturated.
_CURTAIN_SHARE = 0.25  # Of an echo's power, which its curtain has.
# A pulse that fills less of its frame stays a point. A spread echo's shapes are derivatives about the frame's middle,
# and far from there they are too much alike for the table to tell apart.
_SHORT_PULSE = 0.4

# Sweeps over the clusters, and Newton steps on each: in the end, and while more candidates wait or the budget is spent.
_FINAL_EFFORT = (6, 8)
_HASTY_EFFORT = (1, 3)
_ANCHORING_STEPS = 4

# Work is counted in about the time of one transform of a frame.
_CYCLE_WORK = 22.0  # To search, subtract and clean once,
_MOST_PATCH_WORK = 12  # and one more for each patch, until they come from a map.
_LOOKUP_WORK = 0.05  # In a single frame of `_LOOKUP_FRAME` samples.
_LOOKUP_FRAME = 4096

_ERROR_MARGIN = 10.0  # The table's error must be this far under the noise, or it would show in delay and Doppler.
_SAME_FIT = 4.0  # Disturbances that noise alone lets a refit explain, for each echo and path.

# What the minor cycles have made of one frame.
OUTCOME = np.dtype(
    [
        ("changed", "?"),  # The last one changed the echoes enough to need a major cycle.
        ("converged", "?"),  # It left no error that another would remove.
        ("peak_only", "?"),  # It saw the peak sequence alone.
        ("explained", "f8"),  # The energy by which it changed the fit.
        ("stale", "?"),  # That change has not been subtracted.
        ("noise", "f8"),  # The noise that is left once it has been.
        ("table_error", "f8"),  # The variance that the table has added by that change.
        ("work", "f8"),  # Of all the cycles so far.
        ("exhausted", "?"),  # Work or room ran out while a peak was left in the residual,
        ("left_delay", "f8"),  # which lay here.
        ("left_doppler", "f8"),
        ("missed", "?"),  # Such a candidate was a clear target of its own.
    ],
    align=True,
)


class Correlations(NamedTuple):
    """A batch's evidence. Each frame's places are its echoes, and then its candidates from the strongest down."""

    table: Table
    error_share: float
    places: np.ndarray
    patches: np.ndarray


@helper
def _note_left_over(problem: Problem, work: Workspace, index: int, outcome: np.record) -> None:
    """The frame is too busy for this candidate, which `_try_candidate` has put in the spare slot."""
    progress, candidate = work.progress, problem.places[index]
    is_new_target = has_own_delay(problem.geometry, candidate, work.echoes[progress.first : progress.end])
    # Among many curtains, their crossings look like targets too.
    can_tell_more = is_new_target and problem.table.peak_only and not outcome.missed
    if outcome.exhausted and not can_tell_more:
        return
    power = power_left(problem, work, progress.end, False)
    background = background_of(problem, progress, work.echoes, 0.0)
    within_range = power > faintest(problem, background.echoes)
    if not (within_range and stands_out(power / OFF_GRID, work.echoes[progress.end], background)):
        return
    if not outcome.exhausted:
        outcome.exhausted = True
        outcome.left_delay = candidate.delay
        outcome.left_doppler = candidate.doppler
    outcome.missed = is_new_target and stands_out(power / _CLEAR, work.echoes[progress.end], background)


@inlined
def _try_candidate(problem: Problem, work: Workspace, index: int, known: np.ndarray, outcome: np.record) -> bool:
    """Admit the candidate `problem.places[index]` if it stands out. Returns whether it did."""
    geometry, progress, candidate = problem.geometry, work.progress, problem.places[index]
    slot = progress.end
    echoes = work.echoes[progress.first : slot]
    copy_echo(work.echoes, work.amplitudes, len(work.echoes) - 1, slot, 0)  # The last slot stays empty.
    new = work.echoes[slot]
    new.row, new.delay, new.doppler = candidate.row, candidate.delay, candidate.doppler
    new.patch = index

    closest = resolution(problem.conditions.blanking)
    for echo in echoes:
        if are_unresolved(geometry, closest, echo, new):
            return False
    if is_busy(progress):
        _note_left_over(problem, work, index, outcome)
        return False

    power = power_left(problem, work, slot, False)
    background = background_of(problem, progress, work.echoes, power)
    if not (power / OFF_GRID > faintest(problem, echoes) and stands_out(power / OFF_GRID, new, background)):
        return False

    for element in range(work.amplitudes.shape[2]):
        work.amplitudes[slot, 0, element] = work.correlations[0, element] / problem.table.share
    new.energy = new.power = new.change = power
    new.pending = True
    work.changes[index] = power / problem.table.share
    progress.end += 1
    progress.explained += power
    disturbance = even_disturbance(background)
    if must_be_anchored(geometry, candidate, echoes) or is_in_extended_target(geometry, candidate, known):
        before, after = refine_alone(problem, work, slot, disturbance, _ANCHORING_STEPS)  # It moves this once.
        progress.explained += after - before
        new.anchored = True
    unsettle_neighbours(problem, work, slot, power, disturbance)
    return True


@inlined
def _try_forms(problem: Problem, work: Workspace, waiting: np.ndarray, unfound: float) -> tuple[bool, bool]:
    """Try the other forms of each echo that leaves a *bulge*: residual energy that its derivatives would explain.

    The curtain of an echo that is not yet fitted leaves a bulge too. So a bulge must exceed the strongest of the
    `waiting` candidates or, with none, what an echo may have that is still `unfound`.
    Returns whether any form has changed, and whether a bulge was left for the next cycle.
    """
    progress = work.progress
    changed = postponed = False
    if problem.geometry.cells_per_bin < _SHORT_PULSE:
        return changed, postponed
    for slot in range(progress.end - 1, progress.first - 1, -1):
        echo = work.echoes[slot]
        if echo.forms_tried or echo.anchored or is_busy(progress):
            continue
        background = background_of(problem, progress, work.echoes, 0.0)
        disturbance = disturbance_of_form(echo, background)
        least = max(background.threshold * disturbance, faintest(problem, background.echoes))
        if echo.power <= least:
            continue
        bulge = echo.spread
        if not bulge:
            bulge = power_left(problem, work, slot, True) - SPREAD_CHARGE * work.amplitudes.shape[2] * disturbance
        if bulge <= least / 2:
            continue
        rival = unfound
        if len(waiting):
            rival = waiting[0].power
            if are_within(problem.geometry, echo, waiting[0], NEAR):  # It may be this very bulge.
                rival *= _CURTAIN_SHARE
        if bulge > rival:
            explained = progress.explained
            if choose_form(problem, work, slot, disturbance, least):
                changed = True
                echo.settled = False
                unsettle_neighbours(problem, work, slot, abs(progress.explained - explained), disturbance)
        elif not len(waiting):
            postponed = True
    return changed, postponed


@helper
def _largest_blanking_error(problem: Problem, echoes: np.ndarray, progress: np.record) -> float:
    """The variance that `disturbance.blanking_error` gives by the largest change, on that echo's axes."""
    change = 0.0
    for echo in echoes:
        change = max(change, min(echo.change, abs(progress.explained)))
    return change * blanking_sidelobe(problem.conditions.blanking, True, True, False) / problem.limits.threshold


@inlined
def _pursue(problem: Problem, work: Workspace, known: np.ndarray, whole_map: bool, outcome: np.record) -> bool:
    """Returns whether it has left nothing for another cycle."""
    progress, places = work.progress, problem.places
    next_index = progress.first
    unfound = 0.0
    postponed = False
    while True:
        is_hasty = (next_index < len(places) and progress.end < progress.room) or (
            progress.operations > progress.most_operations
        )
        sweeps, steps = _HASTY_EFFORT if is_hasty else _FINAL_EFFORT
        settle(problem, work, sweeps, steps)
        reshaped, postponed = _try_forms(problem, work, places[next_index:], unfound)
        if reshaped:
            continue
        if next_index == len(places):
            return not postponed
        least = TIER * places[next_index].power
        while next_index < len(places) and not places[next_index].power < least:
            # A line search proposes one echo on each curtain, and only the strongest curtains.
            if _try_candidate(problem, work, next_index, known, outcome) and not whole_map:
                unfound = places[next_index].power
            next_index += 1


@helper
def _load(problem: Problem, work: Workspace, echoes: np.ndarray, amplitudes: np.ndarray, known: np.ndarray) -> None:
    """Put a frame's echoes in the work space twice: negated, as they were subtracted, and to be fitted anew."""
    count = len(echoes)
    for slot in range(count):
        echo = echoes[slot]
        echo.patch = slot
        echo.settled = echo.forms_tried = False
        echo.change = 0.0
        if not echo.anchored:
            echo.anchored = is_in_extended_target(problem.geometry, problem.places[slot], known)
        work.echoes[slot] = echo
        work.echoes[count + slot] = echo
        for shape in range(SHAPES):
            for element in range(amplitudes.shape[2]):
                work.amplitudes[slot, shape, element] = -amplitudes[slot, shape, element]
                work.amplitudes[count + slot, shape, element] = amplitudes[slot, shape, element]
    work.changes[:] = 0
    fill_overlaps(problem, work)
    work.progress.first = count
    work.progress.end = 2 * count
    work.progress.room = count + len(amplitudes)
    work.progress.explained = 0.0


@helper
def _store(work: Workspace, echoes: np.ndarray, amplitudes: np.ndarray) -> int:
    first = work.progress.first
    count = work.progress.end - first
    for slot in range(count):
        echoes[slot] = work.echoes[first + slot]
        for shape in range(SHAPES):
            for element in range(amplitudes.shape[2]):
                amplitudes[slot, shape, element] = work.amplitudes[first + slot, shape, element]
    return count


@helper
def _conclude(problem: Problem, work: Workspace, complete: bool, outcome: np.record) -> None:
    progress, limits = work.progress, problem.limits
    count = progress.end - progress.first
    if count == 0:
        progress.explained = 0.0
    background = background_of(problem, progress, work.echoes, 0.0)
    outcome.peak_only = problem.table.peak_only
    outcome.explained = abs(progress.explained)
    outcome.stale = outcome.explained > 0 or count != progress.first
    outcome.noise = background.noise
    outcome.table_error = background.table_error

    # Errors count for nothing if they are under the noise, or under what the dynamic range lets us report.
    kept = 1 - problem.conditions.blanking.share
    harmless = max(background.noise / kept**2, faintest(problem, background.echoes) / limits.threshold)
    own_error = background.table_error
    if problem.sparse:  # Echoes that were left out of each other's fit disturb it as noise does, and bias nothing.
        own_error -= outcome.explained / problem.geometry.size
    blanking_error = _largest_blanking_error(problem, background.echoes, progress)
    is_exact = max(background.table_error + blanking_error, _ERROR_MARGIN * own_error) <= harmless
    out_of_budget = outcome.exhausted or outcome.work >= limits.budget
    outcome.converged = (complete and is_exact) or out_of_budget

    by_chance = (limits.threshold + _SAME_FIT * count * work.amplitudes.shape[2]) * harmless
    outcome.changed = count != progress.first or not outcome.converged or outcome.explained > by_chance


@inner_kernel
def _run(
    geometry: Geometry,
    limits: Limits,
    evidence: Correlations,
    whole_map: bool,
    conditions: Conditions,
    workspace: Workspace,
    echoes: Echoes,
    outcomes: np.ndarray,
) -> None:
    work = pointer_to(workspace)
    looks = geometry.frames * geometry.channels
    # Long frames get more lookups for their work, but not in proportion, since their budget is never the trouble.
    work_per_lookup = _LOOKUP_WORK * min(_LOOKUP_FRAME / (geometry.size * looks), 1.0) ** 0.5
    end = 0
    while end < len(evidence.places):
        start = end
        frame = evidence.places[start].frame
        while end < len(evidence.places) and evidence.places[end].frame == frame:
            end += 1
        places, count, outcome = evidence.places[start:end], echoes.counts[frame], outcomes[frame]
        sparse = len(places) > _MANY_PLACES or (evidence.table.peak_only and whole_map)
        error_share = evidence.error_share + (1 / geometry.size if sparse else 0.0)
        around, own_conditions = evidence.patches[start:end], conditions_in(conditions, frame)
        problem = pointer_to(
            Problem(geometry, limits, evidence.table, error_share, sparse, places, around, own_conditions)
        )

        outcome.work += _CYCLE_WORK + min(len(places), _MOST_PATCH_WORK)
        if outcome.work > 2 * limits.budget and not outcome.exhausted:  # Its cycles undo each other.
            outcome.exhausted = outcome.missed = True
        work.progress.operations = 0.0
        work.progress.most_operations = (limits.budget - outcome.work) / work_per_lookup

        # Candidates that may be no more than curtains, or than the sidelobes of blanking, show no extended target.
        are_echoes = evidence.table.peak_only and not is_blurred(own_conditions.blanking)
        known = places if are_echoes else places[:count]
        _load(problem, work, echoes.records[frame, :count], echoes.amplitudes[frame], known)
        complete = _pursue(problem, work, known, whole_map, outcome)
        outcome.work += work.progress.operations * work_per_lookup
        _conclude(problem, work, complete, outcome)
        echoes.counts[frame] = _store(work, echoes.records[frame], echoes.amplitudes[frame])


@helper
def _insert_by_power(candidate: np.record, best: np.ndarray, count: int) -> int:
    """Keep the strongest candidates in `best`, in order. Its last entry is spare. Returns their new count."""
    index = count
    while index and best[index - 1].power < candidate.power:
        best[index] = best[index - 1]
        index -= 1
    best[index] = candidate
    return min(count + 1, len(best) - 1)


@inner_kernel
def _list_places(
    echoes: Echoes, candidates: np.ndarray, frames: np.ndarray, gates: np.ndarray, refit: np.ndarray, out: np.ndarray
) -> int:
    most = echoes.records.shape[1] + SPARE_CANDIDATES
    total = next_candidate = 0
    for position, frame in enumerate(frames):
        count = echoes.counts[frame]
        for slot in range(count):
            place, echo = out[total + slot], echoes.records[frame, slot]
            place.frame, place.row, place.delay, place.doppler = frame, echo.row, echo.delay, echo.doppler
            place.power = echo.energy
        best = out[total + count : total + count + most + 1]
        taken = 0
        while next_candidate < len(candidates) and candidates[next_candidate].frame == frame:
            if candidates[next_candidate].power > gates[position]:
                taken = _insert_by_power(candidates[next_candidate], best, taken)
            next_candidate += 1
        if taken or refit[position]:
            total += count + taken
    return total


def places_to_fit(
    echoes: Echoes, candidates: np.ndarray, frames: np.ndarray, gates: np.ndarray, refit: np.ndarray
) -> np.ndarray:
    """For each of the frames that has a candidate over its gate, or is to be refitted: its echoes and best candidates.

    `gates` and `refit` run along `frames`. The candidates come frame by frame.
    """
    out = np.empty(len(candidates) + len(frames) * echoes.capacity + 2, CANDIDATE)
    return out[: _list_places(echoes, candidates, frames, gates, refit, out)]


class MinorCycle:
    """For frames with room for `capacity` echoes."""

    def __init__(self, geometry: Geometry, limits: Limits, capacity: int) -> None:
        self._geometry = geometry
        self._limits = limits
        self._work = Workspace.of(geometry, capacity)

    def __call__(
        self,
        reference: Reference,
        error_share: float,
        places: np.ndarray,
        patches: np.ndarray,
        whole_map: bool,
        conditions: Conditions,
        echoes: Echoes,
        outcomes: np.ndarray,
    ) -> None:
        """Renew the `echoes` and `outcomes` of each frame that has places. Its echoes must all have been subtracted.

        `whole_map` says that the candidates are all of a map's peaks.
        """
        evidence = Correlations(reference.table, error_share, places, patches)
        _run(self._geometry, self._limits, evidence, whole_map, conditions, self._work, echoes, outcomes)

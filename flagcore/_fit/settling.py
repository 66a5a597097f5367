"""Cyclic refinement: refine each cluster of overlapping echoes in turn, and prune those that no longer stand out."""

import numpy as np

from .._compute.kernel import helper, inlined
from .disturbance import Background, stands_out
from .echoes import SHAPES
from .geometry import are_within
from .neighbours import NEAR, are_unresolved, resolution
from .newton import refine, refine_alone, tolerance
from .overlap import overlap_tightly
from .reference import TIGHT_OVERLAP
from .workspace import ANY_CHANGE, Problem, Workspace, background_of, copy_echo, even_disturbance, faintest

# An echo stays while it has this share of the power that would admit it, so that none comes and goes by turns.
_HYSTERESIS = 0.5
_SPREAD_HYSTERESIS = 0.25
# An echo that has been subtracted before is not to be lost to the table's error, which the next major cycle removes.
_OLD_ECHO_TABLE_ERROR = 0.1


@helper
def unsettle_neighbours(problem: Problem, work: Workspace, slot: int, change: float, disturbance: float) -> None:
    """An echo has changed by so much energy. Mark those whose fit that disturbs."""
    little = tolerance(problem, disturbance)
    if change * TIGHT_OVERLAP < little:
        return
    overlaps = work.overlaps[work.echoes[slot].patch]
    for other in work.echoes[work.progress.first : work.progress.end]:
        if change * overlaps[other.patch] > little:
            other.settled = False


@helper
def _gather_cluster(problem: Problem, work: Workspace, seed: int) -> int:
    """Fill `work.cluster` with an echo and all that are tightly coupled to it, directly or not. Returns their count."""
    echoes, cluster = work.echoes, work.cluster
    cluster[0] = seed
    echoes[seed].in_cluster = True
    members, visited = 1, 0
    while visited < members:
        member = echoes[cluster[visited]]
        overlaps = work.overlaps[member.patch]
        visited += 1
        for slot in range(work.progress.first, work.progress.end):
            other = echoes[slot]
            is_near = overlaps[other.patch] > 0
            if not other.in_cluster and is_near and overlap_tightly(problem.table, problem.geometry, member, other):
                other.in_cluster = True
                cluster[members] = slot
                members += 1
    return members


@inlined
def _sweep(problem: Problem, work: Workspace, most_steps: int) -> bool:
    """Refine each cluster that has an unsettled echo, once. Returns whether there was any."""
    progress, echoes = work.progress, work.echoes
    any_refined = False
    for seed in range(progress.first, progress.end):
        if echoes[seed].settled:
            continue
        members = _gather_cluster(problem, work, seed)
        disturbance = even_disturbance(background_of(problem, progress, echoes, 0.0))
        before, after = refine(problem, work, members, disturbance, most_steps)
        progress.explained += after - before
        for slot in work.cluster[:members]:
            unsettle_neighbours(problem, work, slot, abs(after - before) / members, disturbance)
        for slot in work.cluster[:members]:
            echoes[slot].settled = True
        any_refined = True
    for echo in echoes[progress.first : progress.end]:
        echo.change = echo.energy
        if not echo.pending:
            echo.change = min(work.changes[echo.patch], abs(progress.explained), echo.energy)
    return any_refined


@inlined
def _among(echoes: np.ndarray, table_error: float, background: Background) -> Background:
    """The same background, but for these two."""
    geometry, threshold, noise, _, sees_curtains, _, conditions = background
    return Background(geometry, threshold, noise, table_error, sees_curtains, echoes, conditions)


@helper
def _is_needless(problem: Problem, echo: np.record, background: Background, least: float) -> bool:
    """Whether an echo fails the test, with hysteresis, or has merged with a stronger one.

    Of neighbours that fail, only the weakest goes, since the others explain more without it.
    """
    geometry = problem.geometry
    closest = resolution(problem.conditions.blanking)
    is_weakest_nearby = True
    for other in background.echoes:
        if other.energy > echo.energy and are_unresolved(geometry, closest, echo, other):
            return True
        if other.power < echo.power and are_within(geometry, echo, other, NEAR):
            is_weakest_nearby = False
    if not echo.pending:  # It was admitted in an earlier cycle. What others are changing now is no reason to drop it.
        background = _among(background.echoes[:0], background.table_error * _OLD_ECHO_TABLE_ERROR, background)
    power = echo.power / _HYSTERESIS
    passes = power > least and stands_out(power, echo, background)
    return is_weakest_nearby and not passes


@inlined
def _remove(problem: Problem, work: Workspace, slot: int, disturbance: float) -> None:
    progress, echoes = work.progress, work.echoes
    explained, _ = refine_alone(problem, work, slot, disturbance, 1)
    progress.explained -= explained
    work.changes[echoes[slot].patch] = ANY_CHANGE
    unsettle_neighbours(problem, work, slot, abs(explained), disturbance)
    for other in echoes[progress.first : progress.end]:
        if are_within(problem.geometry, echoes[slot], other, NEAR):
            other.settled = False
            other.power = np.inf  # It is not judged again until it has been refined.
    progress.end -= 1
    copy_echo(echoes, work.amplitudes, progress.end, slot, SHAPES)


@inlined
def _make_point(problem: Problem, work: Workspace, slot: int, disturbance: float) -> None:
    work.changes[work.echoes[slot].patch] = ANY_CHANGE
    as_spread, _ = refine_alone(problem, work, slot, disturbance, 1)
    copy_echo(work.echoes, work.amplitudes, slot, slot, 1)
    _, as_point = refine_alone(problem, work, slot, disturbance, 1)
    work.progress.explained += as_point - as_spread
    work.echoes[slot].settled = False


@inlined
def _prune(problem: Problem, work: Workspace) -> bool:
    """Take out the echoes and shapes that later additions have made needless. Returns whether there were any."""
    progress = work.progress
    background = background_of(problem, progress, work.echoes, 0.0)
    disturbance = even_disturbance(background)
    least = faintest(problem, background.echoes)
    any_pruned = False
    for slot in range(progress.end - 1, progress.first - 1, -1):
        echo = work.echoes[slot]
        if _is_needless(problem, echo, background, least):
            _remove(problem, work, slot, disturbance)
            # Until its neighbours have taken its place, what it explained must not count as noise for the others.
            background = _among(work.echoes[progress.first : progress.end], background.table_error, background)
            any_pruned = True
        elif 0 < echo.spread < _SPREAD_HYSTERESIS * max(background.threshold * disturbance, least):
            _make_point(problem, work, slot, disturbance)
            any_pruned = True
    return any_pruned


@helper
def settle(problem: Problem, work: Workspace, most_sweeps: int, most_steps: int) -> None:
    """Refine and prune until nothing changes, or for so many sweeps after the last pruning."""
    while True:
        sweeps = 0
        while sweeps < most_sweeps and _sweep(problem, work, most_steps):
            sweeps += 1
        if not sweeps or not _prune(problem, work):
            return

"""Whether an echo is a point, a spread echo or two points. All three are fitted, and each pays for its parameters."""

import numpy as np

from .._compute.kernel import helper
from .echoes import SHAPES
from .gram import power_left
from .neighbours import are_unresolved, is_blurred, resolution
from .newton import refine, refine_alone
from .workspace import ANY_CHANGE, Problem, Workspace, add_changes, copy_echo, move

# What a form explains of noise alone beyond a point, in disturbances on each path.
SPREAD_CHARGE = 3.0  # Four more amplitudes, less the place that a point is free to choose.
_PAIR_CHARGE = 1.0  # One more amplitude.
_PAIR_FAVOUR = 6.0  # Two points win a tie, since a path seldom changes that much within a frame.

_SECOND_POINT_CELLS = 0.7  # From the first, where its fit starts,
_DIRECTIONS = 8  # in the best of so many directions.
_STEPS = 3
_PAIR_STEPS = 10


@helper
def _start_second_point(problem: Problem, work: Workspace, first: int, second: int) -> None:
    """Put it, with no amplitude, where the first leaves most."""
    echo = work.echoes[second]
    place = problem.places[work.echoes[first].patch]
    best_angle, most = 0.0, -1.0
    for direction in range(_DIRECTIONS + 1):
        is_trial = direction < _DIRECTIONS
        angle = 2 * np.pi * direction / _DIRECTIONS if is_trial else best_angle
        copy_echo(work.echoes, work.amplitudes, first, second, 0)
        move(problem.geometry, place, echo, _SECOND_POINT_CELLS * np.cos(angle), _SECOND_POINT_CELLS * np.sin(angle))
        if is_trial:
            left = power_left(problem, work, second, False)
            if left > most:
                best_angle, most = angle, left


@helper
def choose_form(problem: Problem, work: Workspace, slot: int, disturbance: float, least: float) -> bool:
    """Give an echo its best form, while the others stay. Returns whether that is another than it had.

    A second point, or the four shapes that make an echo spread, must explain at least `least`.
    """
    echoes, amplitudes, progress = work.echoes, work.amplitudes, work.progress
    second, as_point, as_spread = progress.end, progress.end + 1, progress.end + 2  # Spare slots.
    echo = echoes[slot]
    was_spread = echo.spread > 0
    charge = amplitudes.shape[2] * disturbance
    echo.forms_tried = True
    earlier_change = work.changes[echo.patch]
    work.changes[echo.patch] = ANY_CHANGE

    if was_spread:
        by_old_form, by_spread = refine_alone(problem, work, slot, disturbance, _STEPS)
        copy_echo(echoes, amplitudes, slot, as_spread, SHAPES)
        copy_echo(echoes, amplitudes, slot, slot, 1)
        _, by_point = refine_alone(problem, work, slot, disturbance, _STEPS)
        copy_echo(echoes, amplitudes, slot, as_point, 1)
    else:
        by_old_form, by_point = refine_alone(problem, work, slot, disturbance, _STEPS)
        copy_echo(echoes, amplitudes, slot, as_point, 1)
        echo.spread = 1.0  # `refine` gives it its value.
        _, by_spread = refine_alone(problem, work, slot, disturbance, _STEPS)
        copy_echo(echoes, amplitudes, slot, as_spread, SHAPES)
    spread_merit = by_spread - SPREAD_CHARGE * charge

    if not is_blurred(problem.conditions.blanking):
        closest = resolution(problem.conditions.blanking)
        copy_echo(echoes, amplitudes, as_point, slot, 1)
        _start_second_point(problem, work, slot, second)
        work.cluster[0], work.cluster[1] = slot, second
        _, by_pair = refine(problem, work, 2, disturbance, _PAIR_STEPS)
        pair_merit = by_pair - _PAIR_CHARGE * charge + _PAIR_FAVOUR * disturbance
        both_count = min(echo.power, echoes[second].power) > least
        resolved = not are_unresolved(problem.geometry, closest, echo, echoes[second])
        if pair_merit > spread_merit and both_count and resolved:
            progress.end += 1
            progress.explained += by_pair - by_old_form
            return True

    is_spread = spread_merit > by_point + least
    copy_echo(echoes, amplitudes, as_spread if is_spread else as_point, slot, SHAPES)
    gained = (by_spread if is_spread else by_point) - by_old_form
    progress.explained += gained
    work.changes[echo.patch] = add_changes(earlier_change, gained)
    return is_spread != was_spread

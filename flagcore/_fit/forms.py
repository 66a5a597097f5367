"""What an echo is: a point, a spread echo, two points, or needless."""

import numpy as np

from .._compute.kernel import helper
from .._compute.lanes import power
from .desk import Desk, Evidence, correlations, move
from .echoes import SHAPES, Model
from .overlap import later_by
from .refine import refine

NEAR = 1.6  # Cells within which echoes can stand in for each other.
_BODY, _MEMBERS = 6.0, 5  # A large body has so many echoes within so many cells.
_BULGES = np.array([1, 3.3, 3.3, 8.1, 8.7])  # The energy of each shape, less its part along u.


@helper
def copy(desk: Desk, source: int, target: int, shapes: int, sign: float) -> None:
    """An echo, with the amplitudes of its first `shapes`."""
    desk.echoes[target] = desk.echoes[source]
    for shape in range(SHAPES):
        for path in range(desk.pull.shape[1]):
            desk.amplitudes[target, shape, path] = sign * desk.amplitudes[source, shape, path] if shape < shapes else 0j
    desk.echoes[target].spread *= shapes > 1


@helper
def apart(model: Model, one: np.record, other: np.record) -> float:
    later, faster = later_by(model, one, other) / model.width, (one.doppler - other.doppler) * model.cells
    return np.sqrt(later**2 + faster**2) if one.row == other.row else np.inf


@helper
def collide(model: Model, fit: np.record, one: np.record, other: np.record) -> bool:
    later = later_by(model, one, other) / model.width / fit.closest[0]
    faster = (one.doppler - other.doppler) * model.cells / fit.closest[1]
    return one.row == other.row and later**2 + faster**2 < 1


@helper
def is_packed(model: Model, place: np.record, known: np.ndarray) -> bool:
    """Whether a place lies by a large body: among many `known` ones of like strength, each with a close neighbour."""
    top, count = 0.0, 0
    for other in known:
        top = max(top, other.power * (apart(model, place, other) < _BODY))
    for one in known:
        close = 0
        for other in known[: len(known) * (one.power > top / 10 and apart(model, place, one) < _BODY)]:
            close += other.power > top / 10 and apart(model, one, other) < NEAR
        count += close > 1
    return count >= _MEMBERS


@helper
def left(seen: Evidence, desk: Desk, index: int, shapes: int, end: int, now: np.record) -> float:
    """What a new point in this echo's place would explain or, with all `shapes`, about what making it spread would."""
    correlations(seen, desk, index, shapes, end, now)
    total = 0.0
    for path in range(desk.pull.shape[1]):
        for shape in range(shapes > 1, shapes):
            total += power(desk.pull[shape, path]) / _BULGES[shape]
    return total * seen.model.frames / seen.table.share


@helper
def choose_form(seen: Evidence, desk: Desk, index: int, fit: np.record, now: np.record) -> bool:
    """Fit an echo as a point, as spread and as two points, while the others stay. Returns whether its form changed.

    Each form is charged what noise alone would give it, and two points win a tie: a path seldom changes that much.
    """
    last, point, spread, was_spread = fit.end - 1, fit.end + 1, fit.end + 2, desk.echoes[index].spread > 0
    one, other, charge = desk.echoes[last], desk.echoes[last + 1], desk.pull.shape[1] * fit.doubt
    desk.echoes[index].tried = 1
    copy(desk, index, point, 1, 1.0)
    copy(desk, last, index, SHAPES, 1.0)
    copy(desk, point, last, 1, 1.0)
    as_point = refine(seen, desk, last, 1, fit.doubt, 3, now)[1]
    copy(desk, last, point, 1, 1.0)
    one.spread = 1
    as_spread = refine(seen, desk, last, 1, fit.doubt, 3, now)[1] - 3 * charge
    copy(desk, last, spread, SHAPES, 1.0)
    if max(fit.closest[0], fit.closest[1]) < 1:
        copy(desk, point, last, 1, 1.0)
        best, most = 0.0, -1.0
        for turn in range(9):  # The second point starts where most is left, 0.7 cells from the first.
            angle = np.pi / 4 * turn if turn < 8 else best
            copy(desk, last, last + 1, 0, 1.0)
            move(seen, other, 0.7 * np.cos(angle), 0.7 * np.sin(angle))
            gain = left(seen, desk, last + 1, 1, last + 1, now)
            best, most = angle if gain > most else best, max(gain, most)
        as_two = refine(seen, desk, last, 2, fit.doubt, 10, now)[1] - charge + 6 * fit.doubt
        if as_two > as_spread and min(one.power, other.power) > fit.least and not collide(seen.model, fit, one, other):
            fit.end += 1
            return True
    copy(desk, spread if as_spread > as_point + fit.least else point, last, SHAPES, 1.0)
    return was_spread != (one.spread > 0)


@helper
def prune(seen: Evidence, desk: Desk, fit: np.record) -> bool:
    """Take out what later additions have made needless, but no two neighbours at once. Returns whether any was."""
    changed, model = False, seen.model
    for index in range(fit.end - 1, fit.first - 1, -1):
        echo, echoes, fallen = desk.echoes[index], desk.echoes[fit.first : fit.end], False
        # One that has been subtracted before is not to be lost to the table's errors, which the next round removes.
        needless = not echo.power > fit.least / 2 * (1 if echo.pending else max(1 - fit.unsure / fit.doubt, 0.1))
        for k, other in enumerate(echoes):
            needless &= not (apart(model, echo, other) < NEAR and other.power < echo.power)
            fallen |= k != index - fit.first and other.energy >= echo.energy and collide(model, fit, echo, other)
        if fallen or needless:
            for other in echoes:  # Its neighbours explain more without it.
                other.power = max(other.energy, fit.least) if apart(model, echo, other) < NEAR else other.power
            fit.end, changed = fit.end - 1, True
            copy(desk, fit.end, index, SHAPES, 1.0)
        elif 0 < echo.spread < fit.least / 4:
            copy(desk, index, index, 1, 1.0)
            changed = True
    return changed

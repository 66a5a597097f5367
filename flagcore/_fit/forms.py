"""What an echo is: a point, a spread echo, two points, or needless."""

import numpy as np

from .._kernel import helper
from .desk import Desk, Evidence, correlations, move, power
from .echoes import SHAPES, Model
from .overlap import later_by
from .refine import refine

_BODY, _MEMBERS, _FALLS = 6.0, 5, 2
NEAR = 1.6  # Cells within which echoes can stand in for each other.
# The cells of delay and of Doppler between two echoes, by how many are spread: those can mimic points this far away.
_ROOM = np.array([[0, 0], [0.45, 1.0], [0.9, 1.7]])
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
    room, least = _ROOM[(one.spread > 0) + (other.spread > 0)], 0.5 * one.packed
    later = later_by(model, one, other) / model.width / max(room[0], fit.closest[0], least)
    faster = (one.doppler - other.doppler) * model.cells / max(room[1], fit.closest[1], least)
    return one.row == other.row and later**2 + faster**2 < 1


@helper
def unexplained(model: Model, host: np.record, place: np.record) -> float:
    """What a spread echo's shapes may miss at a place: about as far below them as they are below the echo."""
    near = abs(host.delay - place.delay) < model.width / 2 and abs(host.doppler - place.doppler) * model.cells < 5
    return min(host.spread**2 / (host.energy + 1e-300), host.energy / 30) if near and host.row == place.row else 0.0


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
def _place_second(seen: Evidence, desk: Desk, last: int, now: np.record) -> None:
    """After the `last` echo, put a point where most is left, 0.7 cells from it."""
    best, most = 0, -1.0
    for turn in range(9):
        angle = np.pi / 4 * (turn if turn < 8 else best)
        copy(desk, last, last + 1, 0, 1.0)
        move(seen, desk.echoes[last + 1], 0.7 * np.cos(angle), 0.7 * np.sin(angle))
        gain = left(seen, desk, last + 1, 1, last + 1, now)
        best, most = turn if gain > most else best, max(gain, most)


@helper
def choose_form(seen: Evidence, desk: Desk, index: int, fit: np.record, now: np.record) -> bool:
    """Fit an echo as a point, as spread and as two points, while the others stay. Returns whether its form changed.

    Noise gives the spread echo more, for it has more unknowns. Two points of like strength can look just like it: a
    path does not change that much within a frame, so a tie goes to them.
    """
    last, point, spread, paths = fit.end - 1, fit.end + 1, fit.end + 2, desk.pull.shape[1]
    was_spread, model = desk.echoes[index].spread > 0, seen.model
    sharp = max(fit.closest[0], fit.closest[1]) < 1
    copy(desk, index, point, 1, 1.0)
    copy(desk, last, index, SHAPES, 1.0)
    explained = as_point = as_spread = 0.0
    for form in range(2 + sharp):
        copy(desk, point, last, 1, 1.0)
        desk.echoes[last].spread, desk.echoes[last].tried = form == 1, form < 2
        if form == 2:
            _place_second(seen, desk, last, now)
        explained = refine(seen, desk, last, 1 + form // 2, fit.doubt, 3 if form < 2 else 10, now)[1]
        if form < 2:
            copy(desk, last, spread if form else point, SHAPES, 1.0)
            as_point, as_spread = (as_point, explained - 3 * paths * fit.doubt) if form else (explained, as_spread)
    one, other = desk.echoes[last], desk.echoes[last + 1]
    two = sharp and min(one.power, other.power) > fit.least and not collide(model, fit, one, other)
    for k in range(fit.first, last):
        if apart(model, desk.echoes[k], desk.echoes[spread]) < _ROOM[1 + (desk.echoes[k].spread > 0), 1]:
            as_spread = -np.inf
        two &= not (collide(model, fit, desk.echoes[k], one) or collide(model, fit, desk.echoes[k], other))
    if two and explained + (-paths + (6 if 0.03 < one.energy / other.energy < 30 else -6)) * fit.doubt > as_spread:
        fit.end += 1
        return True
    copy(desk, spread if as_spread > as_point + fit.least else point, last, SHAPES, 1.0)
    return was_spread != (one.spread > 0)


@helper
def prune(seen: Evidence, desk: Desk, fit: np.record) -> bool:
    """Take out what later additions have made needless, but no two neighbours at once. Returns whether any was."""
    changed, model = False, seen.model
    for index in range(fit.end - 1, fit.first - 1, -1):
        echo, echoes, host = desk.echoes[index], desk.echoes[fit.first : fit.end], -1
        needless, crowd, falls = not echo.power > fit.least / 2, 0, 0
        for k, other in enumerate(echoes):
            if apart(model, echo, other) < 2 * NEAR:
                crowd, falls = crowd + 1 + (other.spread > 0), max(falls, other.falls)
            needless &= not (apart(model, echo, other) < NEAR and other.power < echo.power)
            if k != index - fit.first and other.energy >= echo.energy and collide(model, fit, echo, other):
                host = k
        if (host >= 0 or (needless and echo.energy > 10 * fit.least)) and crowd > 2 and not echo.packed:
            for other in echoes:  # The points of a body keep falling into each other.
                if apart(model, echo, other) < 2 * NEAR:
                    other.falls = falls + 1
                    if falls >= _FALLS:
                        other.delay, other.doppler, other.packed = other.last_delay, other.last_doppler, 1
            if falls >= _FALLS:
                return True
        if (
            host >= 0
            and 0 < 4 * echoes[host].spread < echo.energy
            and apart(model, echo, echoes[host]) > fit.closest[1]
        ):
            copy(desk, fit.first + host, fit.first + host, 1, 1.0)  # Two points will do.
            echoes[host].tried = 1
            return True
        if host >= 0 or needless:
            if host >= 0 and not echoes[host].packed:
                echoes[host].spread, echoes[host].tried = fit.least * (echo.row < seen.model.rows), 1
            for other in echoes:  # Its neighbours explain more without it.
                other.power = max(other.energy, fit.least) if apart(model, echo, other) < NEAR else other.power
            fit.end, changed = fit.end - 1, True
            copy(desk, fit.end, index, SHAPES, 1.0)
        elif 0 < echo.spread < fit.least / 4:
            copy(desk, index, index, 1, 1.0)
            changed = True
    return changed

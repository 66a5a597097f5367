"""A visit refits one echo and its neighbours against the residual of all the others."""

from typing import NamedTuple

import numpy as np

from .._kernel import inner_kernel
from .echoes import ECHO
from .neighbours import LARGEST_GROUP, coupling, group_around, is_member
from .newton import Equations, improve
from .passes import Blocks, correlate, subtract
from .waves import Model, power

# In about the time of one transform: for making an echo's shapes, for each pair of echoes, and for each frame and path.
_SHAPE_WORK, _PAIR_WORK, _PATH_WORK = 0.6, 0.5, 0.6
_MOST_HALVINGS = 3


class Scratch(NamedTuple):
    blocks: Blocks
    equations: Equations
    members: np.ndarray  # The indices of the group that is being visited.
    old: np.ndarray  # Its echoes before the step.
    group: np.ndarray  # Its echoes after the step.
    changes: np.ndarray  # Echoes to put back, with their amplitudes negated, and echoes to subtract.
    segments: np.ndarray

    @classmethod
    def of(cls, model: Model) -> "Scratch":
        most = LARGEST_GROUP
        members, group, changes = np.zeros(most, np.int64), np.zeros(most, ECHO), np.zeros(2 * most, ECHO)
        blocks, equations = Blocks.of(2 * most, model), Equations.of(most, model.senders)
        return cls(blocks, equations, members, group.copy(), group, changes, np.zeros(16))


class Step(NamedTuple):
    """What `plan` expects of the step that it leaves in `Scratch.group`."""

    count: int  # type: ignore[assignment]  # Of the group's echoes.
    by_amplitudes: float  # Energy explained.
    by_places: float
    moved: float  # Resolution cells.


@inner_kernel
def pass_work(model: Model, echoes: np.ndarray, pairs: bool) -> float:
    """The work of one pass. A group's frames share the echoes' shapes, unless a delay drifts."""
    sharing, count = model.frames, 0
    for echo in echoes:
        sharing, count = 1 if echo.drift else sharing, count + 1 + (echo.tilt != 0 and not pairs)
    shapes = (_SHAPE_WORK + _PAIR_WORK * pairs * (len(echoes) - 1) / 2) / (sharing * model.channels)
    return count * (shapes + _PATH_WORK)


@inner_kernel
def update_noise(model: Model, now: np.record) -> None:
    samples = model.frames * model.channels * model.size
    now.noise = max(now.energy / max(samples - (model.channels * model.senders + 1) * now.count, 1), now.floor)


@inner_kernel
def plan(model: Model, residual: np.ndarray, echoes: np.ndarray, first: int, now: np.record, work: Scratch) -> Step:
    """Work out a step for the group around `first`, which becomes the group's first member. Changes no echo."""
    count = group_around(model, echoes, first, work.members)
    for k in range(count):
        work.group[k] = echoes[work.members[k]]
    correlate(model, residual, work.group[:count], work.blocks)
    now.work += pass_work(model, work.group[:count], True)
    by_amplitudes, by_places, moved = improve(model, work.group[:count], work.blocks, work.equations)
    return Step(count, by_amplitudes, by_places, moved)


@inner_kernel
def exchange(model: Model, residual: np.ndarray, echoes: np.ndarray, count: int, now: np.record, work: Scratch) -> None:
    """Put the group's echoes back in the residual, and subtract `work.group` in their place."""
    total = 0
    for k in range(count):
        for echo, sign in ((echoes[work.members[k]], -1), (work.group[k], 1)):
            if echo.energy:
                work.changes[total] = echo
                for path in range(model.senders * model.channels):
                    work.changes[total].amplitudes[path] *= sign
                total += 1
        echoes[work.members[k]] = work.group[k]
    if total:
        now.energy = subtract(model, residual, work.changes[:total], work.blocks)
        now.work += pass_work(model, work.changes[:total], False)
    update_noise(model, now)


@inner_kernel
def disturb(model: Model, echoes: np.ndarray, source: np.record, energy: float, members: np.ndarray) -> None:
    """`source` has changed the residual by `energy`, which the echoes outside its group have not seen."""
    for index in range(len(echoes)):
        if not is_member(members, index):
            echoes[index].misfit += energy * coupling(model, source, echoes[index])


@inner_kernel
def _go_back(model: Model, echo: np.record, old: np.record, share: float) -> None:
    """Keep only `share` of the step from `old` to `echo`."""
    echo.delay = old.delay + share * (echo.delay - old.delay)
    echo.doppler = old.doppler + share * (echo.doppler - old.doppler)
    echo.drift, echo.fade = old.drift + share * (echo.drift - old.drift), old.fade + share * (echo.fade - old.fade)
    echo.swell, echo.bend = old.swell + share * (echo.swell - old.swell), old.bend + share * (echo.bend - old.bend)
    echo.tilt, echo.energy = old.tilt + share * (echo.tilt - old.tilt), 0
    for path in range(model.senders * model.channels):
        echo.amplitudes[path] = old.amplitudes[path] + share * (echo.amplitudes[path] - old.amplitudes[path])
        echo.energy += model.frames * power(echo.amplitudes[path])
    echo.power = min(echo.power, echo.energy)


@inner_kernel
def _difference(model: Model, echo: np.record, old: np.record) -> float:
    """About the energy of the difference between two nearly equal echoes."""
    apart = (
        (echo.delay - old.delay) ** 2
        + (echo.tilt - old.tilt) ** 2
        + ((echo.doppler - old.doppler) * model.span / model.length) ** 2
    )
    bent = ((echo.swell - old.swell) ** 2 + (echo.bend - old.bend) ** 2) / 180
    energy = old.energy * (3.3 * apart + 0.27 * (echo.drift - old.drift) ** 2 + (echo.fade - old.fade) ** 2 / 12 + bent)
    for path in range(model.senders * model.channels):
        energy += model.frames * power(echo.amplitudes[path] - old.amplitudes[path])
    return energy


@inner_kernel
def take_step(
    model: Model, residual: np.ndarray, echoes: np.ndarray, step: Step, now: np.record, work: Scratch
) -> None:
    """Move the group as planned. Where that overshoots, go back half way, and at last all the way."""
    members, old, before = work.members[: step.count], work.old, now.energy
    for k in range(step.count):
        old[k] = echoes[members[k]]
    for halvings in range(_MOST_HALVINGS + 1):
        exchange(model, residual, echoes, step.count, now, work)
        if now.energy <= before * (1 + 1e-6):
            break
        for k in range(step.count):
            _go_back(model, work.group[k], old[k], 0.5 if halvings < _MOST_HALVINGS - 1 else 0.0)
    gained, simple = max(before - now.energy, 0.0), step.count == 1 and not old[0].moving
    # Newton's method leaves an error of the order of the step's square, and more where echoes overlap.
    misfit = min(step.by_places, gained) * (3 * step.moved**2 + (1e-3 if simple else 0.05))
    misfit += min(abs(step.by_amplitudes + step.by_places - gained), gained) * (not simple)
    for k in range(step.count):
        echo = echoes[members[k]]
        change = min(_difference(model, echo, old[k]), gained)
        echo.misfit = misfit if k == 0 or step.count < LARGEST_GROUP else max(misfit, old[k].misfit / 4)
        echo.change += change
        disturb(model, echoes, echo, change, members)

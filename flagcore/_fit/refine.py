"""Add guesses to a frame's fit, and refine its echoes.

Each echo carries an estimate of its misfit, which grows when others change, and the worst is visited next. So the
work follows what needs it.
"""

from typing import NamedTuple

import numpy as np

from .._kernel import inner_kernel
from .judge import is_smear, local_noise, motion, steadiness
from .neighbours import JOINT, coupling
from .visit import Scratch, Step, disturb, exchange, pass_work, plan, take_step, update_noise
from .waves import Model

_ROUGH, _SETTLED = 8.0, 0.4  # The misfit, in noise powers, that is left between searches, and at the end.
_WORK_AN_ECHO = 60.0  # The most that one round's refining may spend for each echo that it adds.
_LEAST_STEADINESS = 0.2
_MASKED_RANGE = 6e-5  # A mask may hide a strong echo's own error, whose tails then look like weak echoes.
_SMEAR_REACH = 32.0  # Samples


class Limits(NamedTuple):
    threshold: float  # The energy that an echo must explain, in noise powers.
    dynamic_range: float  # A power ratio.
    ceiling: float  # Of a frame's work.


class Batch(NamedTuple):
    """Everything that refining reads and changes. The first index of each array is the frame."""

    model: Model
    residuals: np.ndarray
    echoes: np.ndarray
    state: np.ndarray
    limits: Limits
    work: Scratch


@inner_kernel
def _drop_needless(batch: Batch, frame: int) -> None:
    """Put back the echo that explains least, if that is too little: a later echo can make an earlier one needless."""
    model, echoes, now, work = batch.model, batch.echoes[frame], batch.state[frame], batch.work
    weakest = 0
    for index in range(now.count):
        weakest = index if echoes[index].power < echoes[weakest].power else weakest
    if echoes[weakest].power > batch.limits.threshold * now.noise / 2:
        return
    gone = work.changes[-1]
    work.changes[-1], work.group[0] = echoes[weakest], echoes[weakest]
    work.members[0], work.group[0].energy = weakest, 0
    exchange(model, batch.residuals[frame], echoes[: now.count], 1, now, work)
    now.count -= 1
    echoes[weakest] = echoes[now.count]
    disturb(model, echoes[: now.count], gone, gone.energy, work.members[:0])
    for echo in echoes[: now.count]:  # Its neighbours explain more without it. Their next visit says how much.
        if coupling(model, gone, echo) > JOINT:
            echo.power = echo.energy


@inner_kernel
def _visit(batch: Batch, frame: int, index: int) -> None:
    residual, now = batch.residuals[frame], batch.state[frame]
    echoes = batch.echoes[frame, : now.count]
    take_step(
        batch.model, residual, echoes, plan(batch.model, residual, echoes, index, now, batch.work), now, batch.work
    )
    _drop_needless(batch, frame)


@inner_kernel
def _settle(batch: Batch, frame: int, tolerance: float, work: float) -> None:
    """Visit the worst-fitted echo until none is `tolerance` noise powers off, or `work` has been spent."""
    echoes, now = batch.echoes[frame], batch.state[frame]
    until = min(now.work + work, batch.limits.ceiling)
    while now.count and now.work < until:
        worst = 0
        for index in range(now.count):
            worst = index if echoes[index].misfit > echoes[worst].misfit else worst
        if not echoes[worst].misfit > tolerance * now.noise:
            break
        _visit(batch, frame, worst)
    now.strongest = 0
    for echo in echoes[: now.count]:
        if echo.row < len(batch.model.tables):
            now.strongest = max(now.strongest, echo.energy)


@inner_kernel
def _moving_neighbour(batch: Batch, frame: int, step: Step) -> int:
    """The neighbour whose own motion explains the planned guess as well as a new echo would, or -1."""
    for k in range(1, step.count):
        index = batch.work.members[k]
        echo = batch.echoes[frame, index]
        if echo.row < len(batch.model.tables) and not echo.moving:
            energy = motion(batch.model, echo, k, batch.work.blocks)
            if 0.9 * (step.by_amplitudes + step.by_places) < energy < 0.4 * echo.energy:
                return index
    return -1


@inner_kernel
def _shadow(echoes: np.ndarray, now: np.record) -> float:
    """The energy of a ghost that the others' latest changes can leave in a masked frame, until it is cleaned again."""
    most = 0.0
    for echo in echoes:
        most = max(most, echo.change)
    return max(most * 1.2 * (now.masked / (1 - now.masked)) ** 2, now.strongest * _MASKED_RANGE * now.masked**2)


@inner_kernel
def _beside_stronger(echoes: np.ndarray, guess: np.record, energy: float) -> bool:
    found = False
    for echo in echoes:
        near = abs(echo.delay - guess.delay) < _SMEAR_REACH and abs(echo.doppler - guess.doppler) < 1.5
        found |= near and echo.row == guess.row and echo.energy > 10 * energy
    return found


@inner_kernel
def _try_guess(batch: Batch, guess: np.record) -> bool:
    """Fit a guess with its neighbours, and subtract it if it is there: strong enough, and all through the frame."""
    model, work, limits = batch.model, batch.work, batch.limits
    residual, now = batch.residuals[guess.frame], batch.state[guess.frame]
    echoes = batch.echoes[guess.frame, : now.count + 1]
    new = echoes[-1]
    new.row, new.delay, new.doppler, new.moving = guess.row, guess.delay, guess.doppler, 0
    new.drift = new.fade = new.swell = new.bend = new.tilt = new.energy = new.misfit = new.change = 0
    new.amplitudes[: model.senders * model.channels] = 0
    step = plan(model, residual, echoes, now.count, now, work)
    gain = step.by_amplitudes + step.by_places
    noise = max(now.noise * (1 - gain / now.energy), now.floor)
    # A guess that keeps little of its promise was the shadow of one that has been subtracted since.
    if not gain > max(0.75 * limits.threshold * noise, now.strongest / limits.dynamic_range, guess.power / 4):
        return False
    if gain < _shadow(echoes[:-1], now):
        return False
    # Part of a frame can look like an echo: a packet, or the place where a strong echo is missing.
    if guess.row < len(model.tables) and steadiness(work.blocks.sums, work.segments) < _LEAST_STEADINESS:
        return False
    neighbour = _moving_neighbour(batch, guess.frame, step)
    if neighbour >= 0:
        echoes[neighbour].moving = 1
        _visit(batch, guess.frame, neighbour)
        return True
    if _beside_stronger(echoes[:-1], guess, gain):
        now.work += pass_work(model, echoes[-1:], True) * 4
        if is_smear(model, residual, guess, work.changes, work.blocks):
            now.crowded = 0  # Its curtains are no echoes, so they may be masked.
            return False
    now.count += 1
    take_step(model, residual, echoes, step, now, work)
    _drop_needless(batch, guess.frame)
    return True


@inner_kernel
def add_guesses(batch: Batch, guesses: np.ndarray, gainers: np.ndarray) -> int:
    """One round for each frame that has guesses. Those that it helped go in `gainers`, whose count is returned."""
    total = end = 0
    while end < len(guesses):
        frame = guesses[end].frame
        now = batch.state[frame]
        before, now.gained = now.energy, 0
        while end < len(guesses) and guesses[end].frame == frame:
            if now.count == batch.echoes.shape[1] or now.work > batch.limits.ceiling:
                now.stopped = 1
            else:
                now.gained += _try_guess(batch, guesses[end])
            end += 1
        _settle(batch, frame, _ROUGH, _WORK_AN_ECHO * now.gained)
        if before - now.energy > batch.limits.threshold * now.noise and not now.stopped:
            gainers[total] = frame
            total += 1
    return total


@inner_kernel
def _cleaned_share(echo: np.record, now: np.record) -> float:
    """About what share of a change in an echo, by energy, comes back as an error of the fit once it is cleaned.

    A mask takes its own share of the amplitude. The pilot takes half of what overlaps its peak, and a little of any.
    """
    return 2 * now.masked**2 + 0.25 / (1 + 5 * (echo.delay - now.pilot) ** 2) + 2e-3 * (now.pilot < np.inf)


@inner_kernel
def unclean(batch: Batch, frames: np.ndarray) -> int:
    """Keep those of the `frames` in which cleaning would matter, and return their count."""
    total = 0
    for frame in frames:
        now, error = batch.state[frame], 0.0
        for echo in batch.echoes[frame, : now.count]:
            error = max(error, echo.change * max(_cleaned_share(echo, now), now.masked / 10))
        if error > _ROUGH / 4 * now.noise and now.work < batch.limits.ceiling:
            frames[total], total = frame, total + 1
    return total


@inner_kernel
def follow(batch: Batch, frames: np.ndarray, removed: np.ndarray) -> None:
    for index, frame in enumerate(frames):
        now = batch.state[frame]
        update_noise(batch.model, now)
        for echo in batch.echoes[frame, : now.count]:
            echo.misfit += removed[index] * 3 / batch.model.size + echo.change * _cleaned_share(echo, now)
            echo.change = 0
        _settle(batch, frame, _ROUGH, _WORK_AN_ECHO * now.count / 4)


@inner_kernel
def polish(batch: Batch, count: int) -> None:
    """The search is over: bring the echoes to their least-squares places, and measure the noise around each."""
    cells = batch.work.blocks.sums.size
    for frame, now in enumerate(batch.state[:count]):
        if not now.masked:  # There a visit would only fit what the mask has cut.
            _settle(batch, frame, _SETTLED, _WORK_AN_ECHO * now.count / 4)
        echoes = batch.echoes[frame, : now.count]
        for index, echo in enumerate(echoes):
            if now.noise < echo.power / batch.limits.threshold < local_noise(echo, now.noise, cells):
                # What was around it at its last visit may have been subtracted since.
                plan(batch.model, batch.residuals[frame], echoes[index : index + 1], 0, now, batch.work)
                echo.around = batch.work.group[0].around
            echo.around = local_noise(echo, now.noise, cells)

"""Which echoes a frame holds. Guesses are tried from the strongest down, and all are refined after each tier."""

import numpy as np

from .._compute.kernel import helper, inner_kernel
from .desk import Desk, Evidence
from .doubt import weigh
from .echoes import SHAPES, Batch, Model
from .forms import NEAR, apart, choose_form, collide, copy, is_packed, left, prune
from .refine import refine

TIER = 0.1  # A guess under this share of the best may be a sidelobe, at -13 dB. It waits until that has been fitted.
_CROWD = 10  # Places, from which only those that overlap are fitted against each other.
WORTH_FITTING = 0.6  # Of the threshold: the most that a guess loses by lying between searched points.


@helper
def _transfer(count: int, echoes: np.ndarray, amplitudes: np.ndarray, to: np.ndarray, theirs: np.ndarray) -> None:
    for k in range(count):
        to[k] = echoes[k]
        for n in range(SHAPES * amplitudes.shape[2]):
            theirs[k, n % SHAPES, n // SHAPES] = amplitudes[k, n % SHAPES, n // SHAPES]


@helper
def _is_busy(fit: np.record, now: np.record) -> bool:
    return fit.end == fit.room or now.work > fit.ceiling


@helper
def _smeared_to(model: Model, echo: np.record, place: np.record, now: np.record) -> float:
    """The most that masks smear an unsubtracted echo to a place. Such sidelobes would stay, if they were fitted."""
    along = now.ragged[0] * (abs(echo.doppler - place.doppler) * model.cells < 1)
    along += now.ragged[1] * (abs(echo.delay - place.delay) < model.width)
    return echo.pending * echo.energy * min(15 * along / (1 - now.masked) ** 2, 0.7)


@helper
def _admit(seen: Evidence, desk: Desk, at: int, known: np.ndarray, fit: np.record, now: np.record) -> bool:
    """Add the guess at a place, if it explains enough. If the fit is too busy for it, note that."""
    model, guess, new, packed = seen.model, seen.places[at], desk.echoes[fit.end], False
    alone = abs(now.leakage - guess.delay) > model.width * NEAR
    new.row, new.delay, new.doppler, new.patch, new.packed = guess.row, guess.delay, guess.doppler, at, 0
    copy(desk, fit.end, fit.end, 0, 1.0)
    for echo in desk.echoes[fit.first : fit.end]:
        if collide(model, fit, echo, new) or guess.power < _smeared_to(model, echo, new, now):
            return False
        alone &= abs(echo.delay - new.delay) > model.width * (4 if echo.energy > 30 * guess.power else NEAR)
        # What a spread echo's shapes miss is about as far below them as they are below it, and would fall into it.
        missed = echo.spread**2 / (echo.energy + 1e-300) * (abs(echo.delay - new.delay) < model.width / 2)
        packed |= guess.power < min(missed, echo.energy / 30) and apart(model, echo, new) < 5
        packed |= echo.packed and apart(model, echo, new) < NEAR
    if _is_busy(fit, now) and (now.missed or (now.stopped and not (alone and seen.table.share < 0.9))):
        return False
    gain = left(seen, desk, fit.end, 1, fit.end, now)
    least = fit.least * (max(1 - gain / now.energy, 0.0) if fit.end == fit.first else 1.0)  # It is not noise itself.
    if gain <= WORTH_FITTING * least:
        return False
    if _is_busy(fit, now):
        now.stopped, now.missed = 1, alone and gain > 4 * least
        return False
    for path in range(desk.pull.shape[1]):
        desk.amplitudes[fit.end, 0, path] = desk.pull[0, path] / seen.table.share
    new.energy, new.power, new.pending, new.tried, fit.end = gain, gain, 1, 0, fit.end + 1
    if packed or is_packed(model, guess, known):  # It moves this once, while the others stay.
        refine(seen, desk, fit.end - 1, 1, fit.doubt, 4, now)
        new.packed = 1
    return True


@helper
def _reshape(seen: Evidence, desk: Desk, rival: np.record, waiting: bool, fit: np.record, now: np.record) -> bool:
    """Try the forms of each echo that leaves a bulge around it. Returns whether any has changed.

    The curtain of an echo that is still to be fitted leaves one too. That is the `rival` guess, if one is `waiting`.
    """
    changed = False
    for index in range(fit.end - 1, fit.first - 1, -1):
        echo, most = desk.echoes[index], rival.power if waiting else fit.unfound
        if echo.power > fit.least and not (echo.tried or echo.packed or _is_busy(fit, now)):
            bulge = echo.spread or left(seen, desk, index, SHAPES, fit.end, now) - 3 * desk.pull.shape[1] * fit.doubt
            if bulge > max(fit.least / 2, most / (4 if waiting and apart(seen.model, echo, rival) < NEAR else 1)):
                changed |= choose_form(seen, desk, index, fit, now)
            else:
                now.rough |= bulge > fit.least / 2 and not waiting
    return changed


@helper
def _grow(seen: Evidence, desk: Desk, at: int, end: int, known: np.ndarray, fit: np.record, now: np.record) -> None:
    """Settle the desk's echoes, add a tier of the guesses from `at` to `end`, and so on."""
    base, unsettled, fit.unfound = np.nan if fit.first else 0.0, fit.first > 0, 0
    weigh(seen, desk, fit, now)
    while True:
        while unsettled and fit.end > fit.first:
            steps = 3 if (at < end and fit.end < fit.room) or now.work > fit.ceiling else 8
            before, explained = refine(seen, desk, fit.first, fit.end - fit.first, fit.doubt, steps, now)
            base = before if np.isnan(base) else base
            fit.gain = abs(explained - base) + 1e-300
            weigh(seen, desk, fit, now)
            unsettled = prune(seen, desk, fit)
        best = seen.places[min(at, end - 1)]
        unsettled = _reshape(seen, desk, best, at < end, fit, now)
        if not unsettled and at == end:
            return
        for guess in seen.places[at : at if unsettled else end]:
            if guess.power >= TIER * best.power:
                if _admit(seen, desk, at, known, fit, now):
                    unsettled, fit.unfound = True, guess.power * (now.hop == 0)
                at += 1


@inner_kernel
def grow(seen: Evidence, desk: Desk, batch: Batch, fit: np.record, changed: np.ndarray) -> int:
    """Fit each frame that has places: its echoes, and then its guesses.

    The frames whose residuals must be made again go in `changed`, whose count is returned.
    """
    places, model, total, end = seen.places, seen.model, 0, 0
    while end < len(places):
        at, frame = end, places[end].frame
        while end < len(places) and places[end].frame == frame:
            end += 1
        now, echoes, amplitudes = batch.state[frame], batch.echoes[frame], batch.amplitudes[frame]
        fit.first, fit.end, fit.room, fit.gain = now.count, 2 * now.count, now.count + len(echoes), 0
        # The guesses of a search that sees curtains may be no more than those.
        known = places[at : end if seen.table.share < 0.9 else at + now.count]
        now.crowd, now.rough, paths = end - at > _CROWD, 0, desk.pull.shape[1]
        _transfer(now.count, echoes, amplitudes, desk.echoes, desk.amplitudes)
        for k, echo in enumerate(desk.echoes[: now.count]):
            echo.patch, echo.tried, echo.packed = at + k, 0, echo.packed or is_packed(model, places[at + k], known)
            copy(desk, k, fit.first + k, SHAPES, 1.0)
            copy(desk, k, k, SHAPES, -1.0)
        _grow(seen, desk, at + now.count, end, known, fit, now)
        now.count, now.stale = fit.end - fit.first, fit.gain
        _transfer(now.count, desk.echoes[fit.first :], desk.amplitudes[fit.first :], echoes, amplitudes)
        fit.gain *= now.count > 0
        weigh(seen, desk, fit, now)
        noise = max(fit.doubt - fit.unsure, now.strongest / fit.range / 25)  # An error that matters.
        now.rough = (now.rough or max(fit.unsure, 10 * fit.gain * fit.error) > noise) and now.work < fit.ceiling
        now.rough &= not now.stopped
        now.energy = now.noise / now.colour[0] * model.size * model.frames * model.channels
        if now.count != fit.first or now.rough or fit.gain > (fit.threshold + 4 * now.count * paths) * noise:
            changed[total], total = frame, total + 1
    return total

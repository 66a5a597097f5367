"""Which echoes a frame holds. Guesses are tried from the strongest down, and all are refined after each tier."""

import numpy as np

from .._kernel import helper, inner_kernel
from .desk import Desk, Evidence
from .doubt import weigh
from .echoes import SHAPES, Limits
from .forms import NEAR, apart, choose_form, collide, copy, is_packed, left, prune, unexplained
from .refine import refine

_TIER = 0.1  # A guess under this share of the last refined ones may be a sidelobe of their errors, at -13 dB.
_CROWD = 10  # Places.


@helper
def _transfer(
    count: int, echoes: np.ndarray, amplitudes: np.ndarray, to: np.ndarray, amplitudes_to: np.ndarray
) -> None:
    for k in range(count):
        to[k] = echoes[k]
        for n in range(SHAPES * amplitudes.shape[2]):
            amplitudes_to[k, n % SHAPES, n // SHAPES] = amplitudes[k, n % SHAPES, n // SHAPES]


@helper
def _admit(seen: Evidence, desk: Desk, at: int, fit: np.record, now: np.record, busy: bool) -> bool:
    """Add the guess at a place, if it explains enough. If the fit is too `busy` for it, note that."""
    guess, new, alone, missed = seen.places[at], desk.echoes[fit.end], True, 0.0
    new.row, new.delay, new.doppler, new.patch, new.tried = guess.row, guess.delay, guess.doppler, at, 0
    copy(desk, fit.end, fit.end, 0, 1.0)
    for index in range(fit.first, fit.end):
        alone &= abs(desk.echoes[index].delay - new.delay) > seen.model.width * (
            4 if desk.echoes[index].energy > 30 * guess.power else NEAR
        )
        new.packed |= desk.echoes[index].packed and apart(seen.model, desk.echoes[index], new) < NEAR
        if collide(seen.model, fit, desk.echoes[index], new):
            return False
        missed = max(missed, unexplained(seen.model, desk.echoes[index], new))
    if busy and (now.missed or (now.stopped and not (alone and seen.table.share < 0.9))):
        return False
    gain = left(seen, desk, fit.end, 1, fit.end, now)
    least = fit.least * (max(1 - gain / now.energy, 0.0) if fit.end == fit.first else 1.0)
    # Between the searched points a guess loses up to 40 %. One that keeps little of its promise was a sidelobe.
    if gain <= max(0.6 * least, guess.power / 4):
        return False
    if busy:
        now.stopped, now.missed = 1, alone and gain > 4 * least
        return False
    for path in range(desk.pull.shape[1]):
        desk.amplitudes[fit.end, 0, path] = desk.pull[0, path] / seen.table.share
    new.energy, new.power, new.pending = gain, gain, 1
    new.packed |= gain < missed  # It keeps its place, or it would fall into its host.
    if new.packed:
        refine(seen, desk, fit.end, 1, fit.doubt, 4, now)
    fit.end += 1
    return True


@inner_kernel
def grow(
    seen: Evidence,
    desk: Desk,
    batch: tuple[np.ndarray, np.ndarray, np.ndarray],
    limits: Limits,
    fit: np.record,
    changed: np.ndarray,
) -> int:
    """Fit each frame that has places: its echoes, and then its guesses. `batch` is the echoes, amplitudes and states.

    The frames whose residuals must be made again go in `changed`, whose count is returned.
    """
    (echoes, amplitudes, state), places, model, total, at = batch, seen.places, seen.model, 0, 0
    while at < len(places):
        frame, paths = places[at].frame, desk.pull.shape[1]
        now = state[frame]
        fit.first, fit.end, fit.room, fit.gain = now.count, 2 * now.count, now.count + echoes.shape[1], 0
        end = at + 1
        while end < len(places) and places[end].frame == frame:
            end += 1
        # The guesses of a search that sees curtains may be no more than those.
        now.crowd, known = end - at > _CROWD, places[at : end if seen.table.share < 0.9 else at + now.count]
        _transfer(now.count, echoes[frame], amplitudes[frame], desk.echoes, desk.amplitudes)
        for k in range(now.count):
            desk.echoes[k].patch, desk.echoes[k].tried = at + k, 0
            desk.echoes[k].packed |= is_packed(model, places[at + k], known)
            copy(desk, k, fit.first + k, SHAPES, 1.0)
            copy(desk, k, k, SHAPES, -1.0)
        at, tier, promised, deferred, moved = at + now.count, np.inf, 0.0, False, False
        refined, base = now.count == 0 or now.work > limits.ceiling, np.nan if now.count else 0.0
        weigh(seen, desk, fit, now)
        while True:
            guess, waiting = places[min(at, end - 1)], at < end
            next_power, busy = guess.power if waiting else 0.0, fit.end == fit.room or now.work > limits.ceiling
            if not refined and next_power <= _TIER * tier:
                steps = 3 if waiting and not busy else 8
                before, explained, promised = refine(seen, desk, fit.first, fit.end - fit.first, fit.doubt, steps, now)
                base = before if np.isnan(base) else base
                fit.gain, moved = abs(explained - base), True
                weigh(seen, desk, fit, now)
                refined = not prune(seen, desk, fit) or fit.end == fit.first
                continue
            # Before a guess is believed, the echoes whose own spread may have caused it are tried.
            for index in range(fit.end - 1, fit.first - 1, -1):
                echo = desk.echoes[index]
                beside = waiting and apart(model, echo, guess) < NEAR
                due = beside or (refined and next_power < _TIER * tier)
                if due and not (echo.tried or echo.packed or echo.row == model.rows or busy) and echo.power > fit.least:
                    bulge = echo.spread or left(seen, desk, index, SHAPES, fit.end, now) - 3 * paths * fit.doubt
                    if bulge > max(fit.least / 2, next_power / (4 if beside else 1)):
                        if not (beside or fit.first or seen.table.share < 0.9):
                            deferred = True  # A neighbour that the next search will find may be the cause.
                            continue
                        refined &= not choose_form(seen, desk, index, fit, now)
                        busy = fit.end == fit.room or now.work > limits.ceiling
            if waiting:
                desk.echoes[fit.end].packed, desk.echoes[fit.end].falls = is_packed(model, guess, known), 0
                refined &= not _admit(seen, desk, at, fit, now, busy)
                tier, at = next_power if next_power < _TIER * tier else tier, at + 1
            elif refined:
                break

        now.count = fit.end - fit.first
        _transfer(now.count, desk.echoes[fit.first :], desk.amplitudes[fit.first :], echoes[frame], amplitudes[frame])
        fit.gain, weakest = fit.gain * (now.count > 0), np.inf
        for k in range(fit.first, fit.end):
            weakest = min(weakest, desk.echoes[k].power)
        weigh(seen, desk, fit, now)
        noise = max(fit.doubt - fit.unsure, now.strongest / fit.range / 25, weakest / 25 if now.stopped else 0.0)
        odds = (now.masked / (1 - now.masked)) ** 2 * (now.count > 1 and now.masked > 0.15)
        now.rough = (
            deferred or max(10 * fit.inexact, fit.unsure, 0.1 * fit.gain * odds, min(promised, fit.gain) / 10) > noise
        )
        now.rough &= now.work < limits.ceiling
        now.energy = now.noise / now.colour[0] * model.size * model.frames * model.channels
        now.stale = (fit.gain + 1e-300) * moved
        if now.count != fit.first or now.rough or fit.gain > (fit.threshold + 4 * now.count * paths) * noise:
            changed[total], total = frame, total + 1
    return total

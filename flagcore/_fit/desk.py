"""The fit's work space, and how it is filled: each shape's correlation with the frame, and with the other shapes."""

from typing import NamedTuple

import numpy as np

from .._compute.kernel import helper
from .._compute.lanes import LANES, TAPS, every, put, take, taps, total, turned
from .echoes import BY_DELAY, BY_DOPPLER, ECHO, SHAPES, Model
from .overlap import Lookup, fill_weights, inner, overlap, overlapping
from .patches import LAGS, first_lag
from .reference import Table

_BY_TIME = 1j**BY_DOPPLER
LEAST_KEPT = 0.55  # Correlations are scaled up for a mask, but never by two, from which rounds would diverge.
_LOOKUP_WORK = 0.05  # To read the table, or to eliminate 50 entries, in transforms of 4096 samples.


class Desk(NamedTuple):
    """Work space for one frame. `echoes` begins with those that its residual lacks, with their amplitudes negated."""

    echoes: np.ndarray
    amplitudes: np.ndarray  # [echo, shape, path]
    pull: np.ndarray  # [shape, path]: one echo's correlations
    moments: np.ndarray  # [order, half sample]: its patch, summed over time
    rows: np.ndarray  # Where each echo's shapes begin in `gram`.
    gram: np.ndarray  # [sender, shape, shape and then channel]: their inner products, and then their correlations
    normal: np.ndarray  # The normal equations of the delays and Dopplers, with their right side last.
    steps: np.ndarray  # [the last step, work space][unknown]
    lookup: Lookup

    @classmethod
    def of(cls, model: Model, capacity: int) -> "Desk":
        slots, shapes, paths = 2 * capacity + 4, SHAPES * (capacity + 1), model.senders * model.channels
        return cls(
            np.zeros(slots, ECHO),
            np.zeros((slots, SHAPES, paths), complex),
            np.zeros((SHAPES, paths), complex),
            np.zeros((3, LAGS), np.complex64),
            np.zeros(capacity + 2, np.int64),
            np.zeros((model.senders, shapes, shapes + model.channels), complex),
            np.zeros((2 * capacity + 2, 2 * capacity + 3)),
            np.zeros((2, 2 * capacity + 2)),
            Lookup(np.zeros((2, 5 * TAPS)), np.zeros(5, complex), np.zeros((3, 5), complex)),
        )


class Evidence(NamedTuple):
    """All that is known of a residual."""

    model: Model
    table: Table
    places: np.ndarray
    patches: np.ndarray


@helper
def shapes_of(echo: np.record) -> int:
    """That have amplitudes."""
    return SHAPES if echo.spread else 1


@helper
def move(seen: Evidence, echo: np.record, later: float, faster: float) -> None:
    """By so many cells, as far as its patch allows."""
    place, reach = seen.places[echo.patch], 1.5 / seen.model.cells
    lowest = (first_lag(place) + TAPS // 2 - 0.499) / 2
    echo.delay = min(max(echo.delay + later * seen.model.width, lowest), lowest + (LAGS - TAPS + 0.998) / 2)
    echo.doppler = min(max(echo.doppler + faster / seen.model.cells, place.doppler - reach), place.doppler + reach)


@helper
def _sum_segments(model: Model, patch: np.ndarray, cycles: float, out: np.ndarray) -> None:
    """A patch at a Doppler that is `cycles` cells from its place's, summed with the weights 1, t and t^2."""
    segments, rate = len(patch) // model.frames, 2 * np.pi / (model.cells * model.length)
    step, gap = -rate * model.size / segments, rate * (model.size - model.spacing)
    time = step / 2 + rate * model.span / 2
    phase, turn, leap = turned(time * cycles), turned(step * cycles), turned(gap * cycles) if gap else 1 + 0j
    a0 = a1 = a2 = b0 = b1 = b2 = every(0j)
    for frame in range(model.frames):
        for segment in range(frame * segments, (frame + 1) * segments):
            a, b = take(patch[segment], 0) * phase, take(patch[segment], LAGS - LANES) * phase
            a0, a1, a2 = a0 + a, a1 + a * time, a2 + a * (time * time)
            b0, b1, b2 = b0 + b, b1 + b * time, b2 + b * (time * time)
            phase, time = phase * turn, time + step
        phase, time = phase * leap, time + gap
    for order, (early, late) in enumerate(((a0, b0), (a1, b1), (a2, b2))):
        put(out[order], 0, early)
        put(out[order], LAGS - LANES, late)


@helper
def correlations(seen: Evidence, desk: Desk, index: int, shapes: int, others: int, now: np.record) -> None:
    """Fill `desk.pull` for the first `shapes` of an echo, with the residual less the first `others` echoes."""
    model, echo, pull, weights = seen.model, desk.echoes[index], desk.pull, desk.lookup.weights[0]
    place, scale = seen.places[echo.patch], 1 / model.frames / max(1 - now.masked, LEAST_KEPT)
    first = fill_weights(2 * echo.delay - first_lag(place), 2, weights)
    for path in range(pull.shape[1]):
        _sum_segments(model, seen.patches[echo.patch, path], (echo.doppler - place.doppler) * model.cells, desk.moments)
        for shape in range(shapes):
            value = total(taps(desk.moments[BY_DOPPLER[shape]], first) * taps(weights, BY_DELAY[shape] * TAPS))
            pull[shape, path] = value * _BY_TIME[shape] * (scale * 2 * model.width if BY_DELAY[shape] else scale)
    now.work += model.effort * _LOOKUP_WORK * (2 + others / 30)
    for j in range(others):
        other = desk.echoes[j]
        if now.crowd and not overlapping(seen.table, model, place, seen.places[other.patch]):
            continue
        now.work += model.effort * _LOOKUP_WORK
        delays, dopplers = 1 + (shapes > 1) + (other.spread > 0), 1 + shapes // 2 + 2 * (other.spread > 0)
        for sender in range(model.senders):
            if overlap(seen.table, model, echo.row + sender, echo, other, delays, dopplers, desk.lookup):
                for path in range(sender * model.channels, (sender + 1) * model.channels):
                    for own in range(shapes):
                        for its in range(shapes_of(other)):
                            pull[own, path] -= inner(desk.lookup, own, its) * desk.amplitudes[j, its, path]


@helper
def gather(seen: Evidence, desk: Desk, first: int, count: int, now: np.record) -> None:
    """Fill `desk.gram` for `count` echoes from `first`. A point has three shapes there: u, and its two derivatives."""
    model, rows, echoes = seen.model, desk.rows, desk.echoes[first : first + count]
    for k, echo in enumerate(echoes):
        rows[k + 1] = rows[k] + max(shapes_of(echo), 3)
    for k, echo in enumerate(echoes):
        shapes, place = rows[k + 1] - rows[k], seen.places[echo.patch]
        correlations(seen, desk, first + k, shapes, first, now)
        for sender, gram in enumerate(desk.gram):
            for own in range(shapes):
                for channel in range(model.channels):
                    gram[rows[k] + own, rows[count] + channel] = desk.pull[own, sender * model.channels + channel]
            for j, other in enumerate(echoes[: k + 1]):
                dopplers = 3 + (echo.spread > 0) + (other.spread > 0)
                near = not now.crowd or overlapping(seen.table, model, place, seen.places[other.patch])
                near = near and overlap(seen.table, model, echo.row + sender, echo, other, 3, dopplers, desk.lookup)
                now.work += model.effort * _LOOKUP_WORK * (0.3 + near * (1.5 + shapes * rows[count] / 50))
                for own in range(shapes):
                    for its in range(rows[j + 1] - rows[j]):
                        gram[rows[k] + own, rows[j] + its] = value = inner(desk.lookup, own, its) if near else 0j
                        gram[rows[j] + its, rows[k] + own] = value.conjugate()

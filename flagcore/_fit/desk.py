"""The fit's work space, and how it is filled: each shape's correlation with the frame, and with the other shapes."""

from typing import NamedTuple

import numpy as np

from .._kernel import helper
from .echoes import BY_DELAY, BY_DOPPLER, ECHO, SHAPES, Model
from .overlap import TAPS, Lookup, fill_weights, overlap, overlapping
from .patches import LAGS, first_lag, turned
from .reference import Table

LEAST_KEPT = 0.55  # Correlations are scaled up for a mask, but never by two, from which rounds would diverge.
_LOOKUP_WORK, _SWEEP_WORK = 0.05, 1e-3  # To read the table, and to eliminate one entry, in transforms of 4096 samples.


class Desk(NamedTuple):
    """Work space for one frame. `echoes` begins with those that its residual lacks, with their amplitudes negated."""

    echoes: np.ndarray
    amplitudes: np.ndarray  # [echo, shape, path]
    pull: np.ndarray  # [shape, path]: one echo's correlations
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
            np.zeros(capacity + 2, np.int64),
            np.zeros((model.senders, shapes, shapes + model.channels), complex),
            np.zeros((2 * capacity + 2, 2 * capacity + 3)),
            np.zeros((2, 2 * capacity + 2)),
            Lookup.of(),
        )


class Evidence(NamedTuple):
    """All that is known of a residual."""

    model: Model
    table: Table
    places: np.ndarray
    patches: np.ndarray


@helper
def power(value: complex) -> float:
    return value.real * value.real + value.imag * value.imag


@helper
def move(seen: Evidence, echo: np.record, later: float, faster: float) -> None:
    """By so many cells, as far as its patch allows."""
    place, reach = seen.places[echo.patch], 1.5 / seen.model.cells
    lowest = (first_lag(place) + TAPS // 2 - 0.499) / 2
    echo.delay = min(max(echo.delay + later * seen.model.width, lowest), lowest + (LAGS - TAPS + 0.998) / 2)
    echo.doppler = min(max(echo.doppler + faster / seen.model.cells, place.doppler - reach), place.doppler + reach)


@helper
def correlations(seen: Evidence, desk: Desk, index: int, shapes: int, others: int, now: np.record) -> None:
    """Fill `desk.pull` for the first `shapes` of an echo, with the residual less the first `others` echoes."""
    model, echo, pull, weights, found = (
        seen.model,
        desk.echoes[index],
        desk.pull,
        desk.lookup.weights[0],
        desk.lookup.found,
    )
    place, segments = seen.places[echo.patch], seen.patches.shape[3] // model.frames
    first = fill_weights(2 * echo.delay - first_lag(place), 2, weights)
    cycles, rate = (echo.doppler - place.doppler) * model.cells, 2 * np.pi / (model.cells * model.length)
    step, halves = -rate * model.size / segments, 2 * model.width
    turn = turned(step * cycles)
    for path in range(pull.shape[1]):
        patch, p0, p1, p2, p3, p4 = seen.patches[echo.patch, path, first:], 0j, 0j, 0j, 0j, 0j
        for frame in range(model.frames):
            time = step / 2 + rate * (model.span / 2 - frame * model.spacing)
            phase = turned(time * cycles) * (1 / model.frames / max(1 - now.masked, LEAST_KEPT))
            for segment in range(frame * segments, (frame + 1) * segments):
                x = y = u = v = 0.0
                for n in range(TAPS):
                    cell = patch[n, segment]
                    x, y = x + weights[n] * cell.real, y + weights[n] * cell.imag
                    u, v = u + weights[TAPS + n] * cell.real, v + weights[TAPS + n] * cell.imag
                value, slope = complex(x, y) * phase, complex(halves * u, halves * v) * phase
                by_doppler = complex(0, time)
                p0, p1, p2, p3 = p0 + value, p1 + slope, p2 + value * by_doppler, p3 + slope * by_doppler
                p4, phase, time = p4 + value * by_doppler * by_doppler, phase * turn, time + step
        pull[0, path], pull[1, path], pull[2, path], pull[3, path], pull[4, path] = p0, p1, p2, p3, p4
    now.work += model.effort * _LOOKUP_WORK * (2 + others / 30)
    for j in range(others):
        other = desk.echoes[j]
        if now.crowd and not overlapping(seen.table, model, place, seen.places[other.patch]):
            continue
        now.work += model.effort * _LOOKUP_WORK
        wide = other.spread > 0
        delays, dopplers = 1 + (shapes > 1) + wide, 1 + (shapes > 1) + (shapes > 3) + 2 * wide
        for sender in range(model.senders if echo.row < model.rows else 1):
            if overlap(seen.table, model, echo.row + sender, echo, other, delays, dopplers, desk.lookup):
                for own in range(shapes):
                    a, b = BY_DELAY[own], BY_DOPPLER[own]
                    for its in range(SHAPES if wide else 1):
                        value = found[a + BY_DELAY[its], b + BY_DOPPLER[its]]
                        value = -value if (a + b) & 1 else value
                        for path in range(sender * model.channels, (sender + 1) * model.channels):
                            pull[own, path] -= value * desk.amplitudes[j, its, path]


@helper
def gather(seen: Evidence, desk: Desk, first: int, count: int, now: np.record) -> None:
    """Fill `desk.gram` for `count` echoes from `first`. A point has three shapes there: u, and its two derivatives."""
    model, rows, found = seen.model, desk.rows, desk.lookup.found
    for k in range(count):
        rows[k + 1] = rows[k] + (SHAPES if desk.echoes[first + k].spread else 3)
    for k in range(count):
        echo, shapes = desk.echoes[first + k], rows[k + 1] - rows[k]
        correlations(seen, desk, first + k, shapes, first, now)
        for sender in range(model.senders):
            gram, row = desk.gram[sender], min(echo.row + sender, model.rows)
            for own in range(shapes):
                for channel in range(model.channels):
                    gram[rows[k] + own, rows[count] + channel] = desk.pull[own, sender * model.channels + channel]
            for j in range(k + 1):
                other = desk.echoes[first + j]
                dopplers = 3 + (echo.spread > 0) + (other.spread > 0)
                near = not now.crowd or overlapping(
                    seen.table, model, seen.places[echo.patch], seen.places[other.patch]
                )
                near = near and overlap(seen.table, model, row, echo, other, 3, dopplers, desk.lookup)
                now.work += model.effort * (
                    _LOOKUP_WORK * (0.3 + 1.5 * near) + _SWEEP_WORK * near * shapes * rows[count]
                )
                for own in range(shapes):
                    a, b = BY_DELAY[own], BY_DOPPLER[own]
                    for its in range(rows[j + 1] - rows[j]):
                        value = found[a + BY_DELAY[its], b + BY_DOPPLER[its]] if near else 0j
                        value = -value if (a + b) & 1 else value
                        gram[rows[k] + own, rows[j] + its], gram[rows[j] + its, rows[k] + own] = (
                            value,
                            value.conjugate(),
                        )

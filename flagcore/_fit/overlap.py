"""The inner products of two echoes' shapes, read from the table of the ambiguity function."""

import math
from typing import NamedTuple

import numpy as np

from .._compute.kernel import helper
from .._compute.lanes import TAPS, put, taps, total, turned
from .echoes import BY_DELAY, BY_DOPPLER, Model
from .reference import Table

_NODES, _ORDERS = 128, 7
_CHOOSE = np.array([[math.comb(n, k) for k in range(5)] for n in range(5)], float)


def _least_squares_weights() -> np.ndarray:
    """[node, order * TAPS + tap]: the weights that give each derivative, from half a step before the middle tap on.

    A value between half steps is then true to -77 dB.
    """
    rates = 2j * np.pi * np.linspace(-0.255, 0.255, 101)
    places = np.linspace(-0.5, 0.5, _NODES + 1)[:, None, None]
    wanted = np.exp(rates * places) * rates ** np.arange(_ORDERS)[:, None]
    known = np.exp(np.outer(np.arange(TAPS) - TAPS // 2, rates))
    solver = np.linalg.solve(np.einsum("af,bf->ab", known, known.conj()), known.conj())
    return np.einsum("nof,tf->not", wanted, solver).real.reshape(_NODES + 1, -1).copy()


_WEIGHTS = _least_squares_weights()


class Lookup(NamedTuple):
    """Work space, and the result."""

    weights: np.ndarray  # [axis, order * TAPS + tap]
    moments: np.ndarray
    found: np.ndarray  # [a, b]: the inner product's a-th derivative by delay and b-th by Doppler


@helper
def fill_weights(place: float, orders: int, out: np.ndarray) -> int:
    """The weights that give a function and its derivatives at `place` half steps. Returns the first tap's index."""
    middle = int(place + 0.5)
    node = int((place - middle + 0.5) * _NODES + 0.5)
    rest, weights = place - middle + 0.5 - node / _NODES, _WEIGHTS[node]
    for n in range(0, orders * TAPS, TAPS):
        put(out, n, taps(weights, n) + rest * (taps(weights, n + TAPS) + 0.5 * rest * taps(weights, n + 2 * TAPS)))
    return middle - TAPS // 2


@helper
def later_by(model: Model, one: np.record, other: np.record) -> float:
    """In samples. A zone may be the whole period, whose two ends meet."""
    later = other.delay - one.delay
    return later if 2 * abs(later) < model.period else later - model.period * np.rint(later / model.period)


@helper
def overlapping(table: Table, model: Model, one: np.record, other: np.record) -> bool:
    """For two places, and whatever has moved from them."""
    _, lags, steps = table.cells.shape
    lag = int(np.rint(2 * later_by(model, one, other))) + lags // 2
    step = int(np.rint(2 * (other.doppler - one.doppler) * model.size / model.length)) + steps // 2
    return one.row == other.row and 0 <= lag < lags and 0 <= step < steps and table.overlapping[one.row, lag, step]


@helper
def _interpolate(block: np.ndarray, first: int, scales: tuple, delays: int, dopplers: int, work: Lookup) -> None:
    """Fill `work.found` from the table's cells around a place. `scales` are its steps in a cell."""
    own, line, (halves, steps), scale = work.weights[0], taps(block[0], first), scales, 1.0
    value, slope, bend = line * own[0], line * own[TAPS], line * own[2 * TAPS]
    for n in range(1, TAPS):
        line = taps(block[n], first)
        value += line * own[n]
        if delays > 1:
            slope, bend = slope + line * own[TAPS + n], bend + line * own[2 * TAPS + n]
    for b in range(dopplers):
        across, scale = taps(work.weights[1], b * TAPS) * scale, scale * steps
        work.found[0, b] = total(value * across)
        if delays > 1:
            work.found[1, b], work.found[2, b] = total(slope * (across * halves)), total(bend * (across * halves**2))


@helper
def overlap(
    table: Table, model: Model, row: int, one: np.record, other: np.record, delays: int, dopplers: int, work: Lookup
) -> bool:
    """Fill `work.found[:delays, :dopplers]` for the sum of conj(u of one) (u of other), in one frame's energy.

    The derivatives are by the other's delay and Doppler, in cells. Returns False if the table does not hold the two.
    """
    (_, lags, steps), (weights, moments, found) = table.cells.shape, work
    later, faster = later_by(model, one, other), (other.doppler - one.doppler) * model.cells
    rate, halves = 2 * np.pi / (model.cells * model.length), 2 * model.width  # Radians a sample, and lags, in a cell.
    half, reach, middle = rate * model.size / 2, table.edges.shape[1] // 2, one.delay + later / 2
    lag, step = 2 * later, 2 * half / np.pi * faster
    if one.row != other.row or min(lags // 2 - abs(lag), steps // 2 - abs(step)) <= TAPS // 2:
        return False
    first_lag = fill_weights(lag + lags // 2, delays, weights[0])
    first_step = fill_weights(step + steps // 2, dopplers, weights[1])
    tile = min(max(int(np.rint(middle / table.tile)), -table.tiles), table.tiles)
    page = row * (2 * table.tiles + 1) + table.tiles + tile
    _interpolate(table.cells[page, first_lag:], first_step, (halves, 2 * half / np.pi), delays, dopplers, work)

    # Both echoes come `late` samples later than the table's, so that many pass from the frame's end to its start.
    node = min(max((middle - tile * table.tile) / table.stride, -reach), reach - 1e-9)
    late, whole = node * table.stride, int(node + reach)
    part, edges, centre = node + reach - whole, table.edges[page, whole:], -rate * late / 2
    edge = taps(edges[0], first_lag) * (1 - part) + taps(edges[1], first_lag) * part
    turns, scale = (turned((centre - half) * faster), turned((centre + half) * faster)), 1.0
    for a in range(delays):
        passed, scale = total(edge * (taps(weights[0], a * TAPS) * scale)), scale * halves
        start, end = passed * turns[0], passed * turns[1]
        for b in range(dopplers):
            found[a, b] += start - end
            start, end = start * complex(0, centre - half), end * complex(0, centre + half)

    # That lateness turns the product, and so does each frame's place in its group. Leibniz's rule takes both in.
    time, moments[:] = rate * (late - model.spacing * (model.frames - 1) / 2), 0
    phase, turn = turned(time * faster), turned(rate * model.spacing * faster) if model.frames > 1 else 1 + 0j
    for _ in range(model.frames):
        value = phase * (1 / model.frames)
        for b in range(dopplers):
            moments[b], value = moments[b] + value, value * complex(0, time)
        phase, time = phase * turn, time + rate * model.spacing
    for a in range(delays):
        for b in range(dopplers - 1, -1, -1):
            found[a, b] *= moments[0]
            for q in range(b):
                found[a, b] += found[a, q] * moments[b - q] * _CHOOSE[b, q]
    return True


@helper
def inner(work: Lookup, own: int, its: int) -> complex:
    """After `overlap`: the inner product of one's shape `own` with the other's shape `its`."""
    a, b = BY_DELAY[own], BY_DOPPLER[own]
    value = work.found[a + BY_DELAY[its], b + BY_DOPPLER[its]]
    return -value if (a + b) & 1 else value

"""The inner products of two echoes' shapes, read from the table of the ambiguity function."""

import math
from typing import NamedTuple

import numpy as np

from .._kernel import helper
from .._lanes import TAPS, put, taps, total, turned
from .echoes import Model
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

    @classmethod
    def of(cls) -> "Lookup":
        return cls(np.zeros((2, 5 * TAPS)), np.zeros(5, complex), np.zeros((3, 5), complex))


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
def overlap(
    table: Table, model: Model, row: int, one: np.record, other: np.record, delays: int, dopplers: int, work: Lookup
) -> bool:
    """Fill `work.found[:delays, :dopplers]` for the sum of conj(u of one) (u of other), in one frame's energy.

    The derivatives are by the other's delay and Doppler, in cells. Returns False if they lie too far
    apart for the table, or belong to different rows.
    """
    _, lags, steps = table.cells.shape
    later, faster = later_by(model, one, other), (other.doppler - one.doppler) * model.cells
    cycle, halves = model.cells * model.length, 2 * model.width  # Samples in a cycle of one cell, and lags in a cell.
    length = model.size / cycle
    lag, step = 2 * later + lags // 2, 2 * faster * length + steps // 2
    if one.row != other.row or not (
        TAPS // 2 < lag < lags - TAPS // 2 - 1 and TAPS // 2 < step < steps - TAPS // 2 - 1
    ):
        return False
    weights, moments, found = work
    first_lag, first_step = fill_weights(lag, delays, weights[0]), fill_weights(step, dopplers, weights[1])
    reach = table.edges.shape[1] // 2
    tile = min(max(int(np.rint((one.delay + later / 2) / table.tile)), -table.tiles), table.tiles)
    node = min(max((one.delay + later / 2 - tile * table.tile) / table.stride, -reach), reach - 1e-9)
    page = row * (2 * table.tiles + 1) + table.tiles + tile
    block, middle, scale = table.cells[page, first_lag:], node * table.stride, 1.0
    own, line = weights[0], taps(block[0], first_step)
    value, slope, bend = line * own[0], line * own[TAPS], line * own[2 * TAPS]
    for n in range(1, TAPS):
        line = taps(block[n], first_step)
        value += line * own[n]
        if delays > 1:
            slope, bend = slope + line * own[TAPS + n], bend + line * own[2 * TAPS + n]
    for b in range(dopplers):
        across, scale = taps(weights[1], b * TAPS) * scale, scale * 2 * length
        found[0, b] = total(value * across)
        if delays > 1:
            found[1, b], found[2, b] = total(slope * (across * halves)), total(bend * (across * halves**2))

    # Both echoes come `middle` samples later than the table's, and that many samples pass from the end to the start.
    rate, half = 2 * np.pi * middle / cycle, np.pi * length
    root = turned(rate * faster)
    for a in range(delays):
        for b in range(dopplers):
            found[a, b] *= root
        for lowest in range(1, dopplers):  # Leibniz's rule, as Pascal's triangle.
            for b in range(dopplers - 1, lowest - 1, -1):
                found[a, b] += complex(-found[a, b - 1].imag * rate, found[a, b - 1].real * rate)
    whole, turn, by_delay = int(node + reach), turned(half * faster), 1.0
    part, edges, centres = node + reach - whole, table.edges[page, whole:], table.centres[page, whole:]
    edge = taps(edges[0], first_lag) * (1 - part) + taps(edges[1], first_lag) * part
    rate = 2 * np.pi / cycle * (centres[0] + part * (centres[1] - centres[0]))
    root = turned(rate * faster)
    for a in range(delays):
        passed = total(edge * (taps(own, a * TAPS) * by_delay)) * root
        start, end = passed * turn.conjugate(), passed * turn
        by_delay *= halves
        for b in range(dopplers):
            found[a, b] += start - end
            start, end = start * complex(0, rate - half), end * complex(0, rate + half)

    if model.frames > 1:  # The mean over the group's frames.
        rate = 2 * np.pi * model.spacing / cycle
        turn, time = turned(rate * faster), -rate * (model.frames - 1) / 2
        phase = turned(time * faster) * (1 / model.frames)
        for b in range(dopplers):
            moments[b] = 0
        for frame in range(model.frames):
            value, phase = phase, phase * turn
            for b in range(dopplers):
                moments[b] += value
                value *= complex(0, time + rate * frame)
        for a in range(delays):
            for b in range(dopplers - 1, -1, -1):
                found[a, b] *= moments[0]
                for q in range(b):
                    found[a, b] += found[a, q] * moments[b - q] * _CHOOSE[b, q]
    return True

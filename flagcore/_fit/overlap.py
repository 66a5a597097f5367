"""The inner products of two echoes' shapes, read from the table of the ambiguity function."""

import math
from typing import NamedTuple

import numpy as np

from .._kernel import helper
from .echoes import Model
from .reference import Table

TAPS = 9  # Half steps from which a value between them is made, true to -70 dB.
_NODES, _ORDERS = 128, 7
_CHOOSE = np.array([[math.comb(n, k) for k in range(5)] for n in range(5)], float)


def _least_squares_weights() -> np.ndarray:
    """[node, order * TAPS + tap]: the weights that give each derivative, from half a step before the middle tap on."""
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
    column: np.ndarray
    moments: np.ndarray
    found: np.ndarray  # [a, b]: the inner product's a-th derivative by delay and b-th by Doppler

    @classmethod
    def of(cls) -> "Lookup":
        return cls(np.zeros((2, 5 * TAPS)), np.zeros(TAPS, complex), np.zeros(5, complex), np.zeros((3, 5), complex))


@helper
def fill_weights(place: float, orders: int, out: np.ndarray) -> int:
    """The weights that give a function and its derivatives at `place` half steps. Returns the first tap's index."""
    middle = int(place + 0.5)
    node = int((place - middle + 0.5) * _NODES + 0.5)
    rest, weights = place - middle + 0.5 - node / _NODES, _WEIGHTS[node]
    for n in range(orders * TAPS):
        out[n] = weights[n] + rest * (weights[n + TAPS] + 0.5 * rest * weights[n + 2 * TAPS])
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
    weights, column, moments, found = work
    first_lag, first_step = fill_weights(lag, delays, weights[0]), fill_weights(step, dopplers, weights[1])
    reach = table.edges.shape[1] // 2
    tile = min(max(int(np.rint((one.delay + later / 2) / table.tile)), -table.tiles), table.tiles)
    node = min(max((one.delay + later / 2 - tile * table.tile) / table.stride, -reach), reach - 1e-9)
    page = row * (2 * table.tiles + 1) + table.tiles + tile
    block, middle, by_delay = table.cells[page, first_lag:], node * table.stride, 1.0
    for a in range(delays):
        own, first = weights[0, a * TAPS :], np.uint64(first_step)
        for c in range(TAPS):
            real = imag = 0.0
            for n in range(TAPS):
                cell = block[n, first + np.uint64(c)]
                real, imag = real + own[n] * cell.real, imag + own[n] * cell.imag
            column[c] = complex(real, imag)
        scale, by_delay = by_delay, by_delay * halves
        for b in range(dopplers):
            real = imag = 0.0
            for c in range(TAPS):
                real, imag = (
                    real + weights[1, b * TAPS + c] * column[c].real,
                    imag + weights[1, b * TAPS + c] * column[c].imag,
                )
            found[a, b], scale = complex(real * scale, imag * scale), scale * 2 * length

    # Both echoes come `middle` samples later than the table's, and that many samples pass from the end to the start.
    rate, half = 2 * np.pi * middle / cycle, np.pi * length
    root = complex(np.cos(rate * faster), np.sin(rate * faster))
    for a in range(delays):
        for b in range(dopplers):
            found[a, b] *= root
        for lowest in range(1, dopplers):  # Leibniz's rule, as Pascal's triangle.
            for b in range(dopplers - 1, lowest - 1, -1):
                found[a, b] += complex(-found[a, b - 1].imag * rate, found[a, b - 1].real * rate)
    whole, turn, by_delay = int(node + reach), complex(np.cos(half * faster), np.sin(half * faster)), 1.0
    part, edges = node + reach - whole, table.edges[page, whole : whole + 2, first_lag : first_lag + TAPS]
    centres = table.centres[page, whole:]
    rate = 2 * np.pi / cycle * (centres[0] + part * (centres[1] - centres[0]))
    root = complex(np.cos(rate * faster), np.sin(rate * faster))
    for a in range(delays):
        real = imag = 0.0
        for n in range(TAPS):
            weight, low, high = weights[0, a * TAPS + n] * by_delay, edges[0, n], edges[1, n]
            real += weight * (low.real + part * (high.real - low.real))
            imag += weight * (low.imag + part * (high.imag - low.imag))
        start, end = complex(real, imag) * root * turn.conjugate(), complex(real, imag) * root * turn
        by_delay *= halves
        for b in range(dopplers):
            found[a, b] += start - end
            start, end = start * complex(0, rate - half), end * complex(0, rate + half)

    if model.frames > 1:  # The mean over the group's frames.
        rate = 2 * np.pi * model.spacing / cycle
        turn, time = complex(np.cos(rate * faster), np.sin(rate * faster)), -rate * (model.frames - 1) / 2
        phase = complex(np.cos(time * faster) / model.frames, np.sin(time * faster) / model.frames)
        for b in range(dopplers):
            moments[b] = 0
        for frame in range(model.frames):
            value, phase = phase, phase * turn
            for b in range(dopplers):
                moments[b] += value
                value *= complex(0, time + rate * frame)
        for a in range(delays):
            for b in range(dopplers - 1, -1, -1):
                total = 0j
                for q in range(b + 1):
                    total += found[a, q] * moments[b - q] * _CHOOSE[b, q]
                found[a, b] = total
    return True

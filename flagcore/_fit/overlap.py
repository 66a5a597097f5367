"""The inner products of two echoes' shapes, read from the table of the ambiguity function."""

import math
from typing import NamedTuple

import numpy as np

from .._compute.kernel import helper
from .._compute.lanes import TAPS, put, taps, total, turned
from .echoes import BY_DELAY, BY_DOPPLER
from .geometry import Geometry, samples_later
from .reference import Table

DELAY_ORDERS = 3  # Two shapes have up to two derivatives by delay between them,
DOPPLER_ORDERS = 5  # and four by Doppler.
_NODES = 128  # Places in a half step for which interpolation weights are kept. A Taylor series goes between them.
_TAYLOR_TERMS = 2
_CHOOSE = np.array([[math.comb(n, k) for k in range(DOPPLER_ORDERS)] for n in range(DOPPLER_ORDERS)], float)


def _least_squares_weights() -> np.ndarray:
    """[node, order * TAPS + tap]: the weights that give each derivative, from half a step before the middle tap on.

    Half steps sample the ambiguity function twice over, so it holds only the middle half of their band. A value between
    them is then true to -77 dB.
    """
    rates = 2j * np.pi * np.linspace(-0.255, 0.255, 101)
    places = np.linspace(-0.5, 0.5, _NODES + 1)[:, None, None]
    wanted = np.exp(rates * places) * rates ** np.arange(DOPPLER_ORDERS + _TAYLOR_TERMS)[:, None]
    known = np.exp(np.outer(np.arange(TAPS) - TAPS // 2, rates))
    solver = np.linalg.solve(np.einsum("af,bf->ab", known, known.conj()), known.conj())
    return np.einsum("nof,tf->not", wanted, solver).real.reshape(_NODES + 1, -1).copy()


_WEIGHTS = _least_squares_weights()


class Lookup(NamedTuple):
    """The result of `look_up`, and its work space."""

    found: np.ndarray  # [a, b]: the inner product's a-th derivative by delay and b-th by Doppler
    delay_weights: np.ndarray  # [order * TAPS + tap]
    doppler_weights: np.ndarray
    moments: np.ndarray

    @classmethod
    def empty(cls) -> "Lookup":
        found = np.zeros((DELAY_ORDERS, DOPPLER_ORDERS), complex)
        delay_weights, doppler_weights = np.zeros((2, DOPPLER_ORDERS * TAPS))
        return cls(found, delay_weights, doppler_weights, np.zeros(DOPPLER_ORDERS, complex))


@helper
def fill_weights(place: float, orders: int, out: np.ndarray) -> int:
    """The weights that give a function and its derivatives at `place` half steps. Returns the first tap's index."""
    middle = int(place + 0.5)
    node = int((place - middle + 0.5) * _NODES + 0.5)
    rest = place - middle + 0.5 - node / _NODES
    weights = _WEIGHTS[node]
    for n in range(0, orders * TAPS, TAPS):
        put(out, n, taps(weights, n) + rest * (taps(weights, n + TAPS) + 0.5 * rest * taps(weights, n + 2 * TAPS)))
    return middle - TAPS // 2


@helper
def _entry(values: np.ndarray, per_cell: int, geometry: Geometry, one: np.record, other: np.record) -> float:
    """For two places, from a table with so many entries to a sample and to a cycle. 0 if it does not hold them."""
    _, lags, steps = values.shape
    cycles = (other.doppler - one.doppler) * (geometry.size / geometry.length)
    lag = int(np.rint(per_cell * samples_later(geometry, one, other))) + lags // 2
    step = int(np.rint(per_cell * cycles)) + steps // 2
    if one.row != other.row or not (0 <= lag < lags and 0 <= step < steps):
        return 0.0
    return values[one.row, lag, step]


@helper
def highest_overlap(table: Table, geometry: Geometry, one: np.record, other: np.record) -> float:
    """That two echoes can have, near these places."""
    return _entry(table.overlaps, 1, geometry, one, other)


@helper
def overlap_tightly(table: Table, geometry: Geometry, one: np.record, other: np.record) -> bool:
    return _entry(table.tight, 2, geometry, one, other) > 0


@helper
def _interpolate(
    lines: np.ndarray, first: int, lags_per_cell: float, steps_per_cell: float, delays: int, dopplers: int, out: Lookup
) -> None:
    """Fill `out.found` from the table's nine by nine cells around a place."""
    found, weights, doppler_weights = out.found, out.delay_weights, out.doppler_weights
    line = taps(lines[0], first)
    value = line * weights[0]
    slope = line * weights[TAPS]
    bend = line * weights[2 * TAPS]
    for n in range(1, TAPS):
        line = taps(lines[n], first)
        value += line * weights[n]
        if delays > 1:
            slope += line * weights[TAPS + n]
        if delays > 2:
            bend += line * weights[2 * TAPS + n]
    scale = 1.0
    for order in range(dopplers):
        across = taps(doppler_weights, order * TAPS) * scale
        found[0, order] = total(value * across)
        if delays > 1:
            found[1, order] = scaled(total(slope * across), lags_per_cell)
        if delays > 2:
            found[2, order] = scaled(total(bend * across), lags_per_cell**2)
        scale *= steps_per_cell


@helper
def scaled(value: complex, factor: float) -> complex:
    """Numba would make the factor complex first."""
    return complex(value.real * factor, value.imag * factor)


@helper
def _times_imaginary(value: complex, factor: float) -> complex:
    """value * j * factor"""
    return complex(-value.imag * factor, value.real * factor)


@helper
def _fill_moments(geometry: Geometry, rate: float, late: float, faster: float, orders: int, out: np.ndarray) -> None:
    """The mean over a CPI's frames of exp(j time faster), and its derivatives by `faster`.

    `time` is a frame's from the CPI's middle, plus `late` samples, at `rate` radians a sample.
    """
    time = rate * (late - geometry.spacing * (geometry.frames - 1) / 2)
    phase = scaled(turned(time * faster), 1 / geometry.frames)
    turn = turned(rate * geometry.spacing * faster)
    out[:] = 0
    for _ in range(geometry.frames):
        term = phase
        for order in range(orders):
            out[order] += term
            term = _times_imaginary(term, time)
        phase *= turn
        time += rate * geometry.spacing


@helper
def look_up(
    table: Table,
    geometry: Geometry,
    row: int,
    one: np.record,
    other: np.record,
    delays: int,
    dopplers: int,
    out: Lookup,
) -> bool:
    """Fill `out.found[:delays, :dopplers]` for the sum of conj(u of one) (u of other), in one frame's energy.

    The derivatives are by the other's delay and Doppler, in cells. Returns False if the table does not hold the two.
    """
    found, delay_weights, moments = out.found, out.delay_weights, out.moments
    _, lags, steps = table.cells.shape
    later = samples_later(geometry, one, other)
    faster = (other.doppler - one.doppler) * geometry.cells_per_bin
    rate = 2 * np.pi / (geometry.cells_per_bin * geometry.length)  # Radians a sample, for one cell of Doppler.
    half_frame = rate * geometry.size / 2
    lags_per_cell = 2 * geometry.samples_per_cell
    steps_per_cell = 2 * half_frame / np.pi
    lag = 2 * later
    step = steps_per_cell * faster
    if one.row != other.row or min(lags // 2 - abs(lag), steps // 2 - abs(step)) <= TAPS // 2:
        return False

    # Both echoes come `late` samples later than the table's, so that many pass from the frame's end to its start.
    middle = one.delay + later / 2
    tile = min(max(int(np.rint(middle / table.tile)), -table.tiles), table.tiles) if table.tiles else 0
    page = row * (2 * table.tiles + 1) + table.tiles + tile
    nodes = table.edges.shape[1] // 2
    node = min(max((middle - tile * table.tile) / table.stride, -nodes), nodes - 1e-9)
    late = node * table.stride
    below = int(node + nodes)
    fraction = node + nodes - below
    half_turn = turned(rate * late / 2 * faster)
    frame_turn = turned(half_frame * faster)

    first_lag = fill_weights(lag + lags // 2, delays, delay_weights)
    first_step = fill_weights(step + steps // 2, dopplers, out.doppler_weights)
    _interpolate(table.cells[page, first_lag:], first_step, lags_per_cell, steps_per_cell, delays, dopplers, out)

    edges = table.edges[page, below:]
    edge = taps(edges[0], first_lag) * (1 - fraction) + taps(edges[1], first_lag) * fraction
    start_time = -rate * late / 2 - half_frame
    end_time = -rate * late / 2 + half_frame
    start_turn = (half_turn * frame_turn).conjugate()
    end_turn = half_turn.conjugate() * frame_turn
    scale = 1.0
    for a in range(delays):
        passed = total(edge * taps(delay_weights, a * TAPS) * scale)
        at_start = passed * start_turn
        at_end = passed * end_turn
        for b in range(dopplers):
            found[a, b] += at_start - at_end
            at_start = _times_imaginary(at_start, start_time)
            at_end = _times_imaginary(at_end, end_time)
        scale *= lags_per_cell

    # That lateness turns the product, and so does each frame's place in its CPI. Leibniz's rule takes both in.
    if geometry.frames > 1:
        _fill_moments(geometry, rate, late, faster, dopplers, moments)
    else:
        term = half_turn * half_turn
        for b in range(dopplers):
            moments[b] = term
            term = _times_imaginary(term, rate * late)
    for a in range(delays):
        for b in range(dopplers - 1, -1, -1):
            product = found[a, b] * moments[0]
            for lower in range(b):
                product += found[a, lower] * scaled(moments[b - lower], _CHOOSE[b, lower])
            found[a, b] = product
    return True


@helper
def inner_product(found: np.ndarray, own: int, its: int) -> complex:
    """From `Lookup.found`: that of the one's shape `own` with the other's shape `its`.

    A derivative by the one's place is minus that by the other's.
    """
    value = found[BY_DELAY[own] + BY_DELAY[its], BY_DOPPLER[own] + BY_DOPPLER[its]]
    return -value if (BY_DELAY[own] + BY_DOPPLER[own]) % 2 else value

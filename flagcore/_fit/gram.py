"""The two sides of the least-squares problem: each shape's correlation with the residual, and with the other shapes."""

import numpy as np

from .._compute.kernel import helper
from .._compute.lanes import LANES, TAPS, every, power, put, take, taps, total, turned
from .echoes import BY_DELAY, BY_DOPPLER, SHAPES, shape_count
from .fixed_taps import taken_by_taps
from .geometry import Geometry
from .overlap import fill_weights, highest_overlap, inner_product, look_up
from .patches import LAGS, first_lag
from .workspace import LEAST_KEPT, Problem, Workspace

FREE_POINT_SHAPES = 3  # A point that may move needs u and its two first derivatives.
_BY_TIME = 1j**BY_DOPPLER
# The energy of each shape less its part along u, for a waveform that fills the band and the frame.
_SHAPE_ENERGIES = np.array([1, 3.3, 3.3, 8.1, 8.7])

_CHANCE_OVERLAP = 12.0  # Over the frame's length: an overlap that unrelated echoes can have.
_NEGLIGIBLE = 0.005  # Of the residual's noise: what one echo may leave in another's fit.

# What other steps cost, in lookups of the table.
_PATCH_OPERATIONS = 2.0
_COUPLING_OPERATIONS = 1 / 30
_ENTRY_OPERATIONS = 1 / 50  # To eliminate one entry of the Gram matrix.


@helper
def _delay_order(shapes: int) -> int:
    """The most derivatives by delay among an echo's first `shapes`."""
    return 1 if shapes > 1 else 0


@helper
def _doppler_order(shapes: int) -> int:
    return shapes // 2


@helper
def fill_overlaps(problem: Problem, work: Workspace) -> None:
    """Fill `work.overlaps`. In a sparse problem, an overlap that may be mere chance counts as none."""
    least = _CHANCE_OVERLAP / problem.geometry.size if problem.sparse else 0.0
    for index, place in enumerate(problem.places):
        for earlier in range(index + 1):
            overlap = highest_overlap(problem.table, problem.geometry, place, problem.places[earlier])
            work.overlaps[index, earlier] = work.overlaps[earlier, index] = overlap if overlap > least else 0.0


@helper
def _sum_segments(geometry: Geometry, patch: np.ndarray, cells: float, out: np.ndarray) -> None:
    """A patch at a Doppler that is so many `cells` from its place's, summed with the weights 1, t and t^2.

    t runs backwards, in radians for one cell. Two overlapping runs of lanes cover the lags.
    """
    segments = len(patch) // geometry.frames
    rate = 2 * np.pi / (geometry.cells_per_bin * geometry.length)
    step = -rate * geometry.size / segments
    gap = rate * (geometry.size - geometry.spacing)
    time = step / 2 + rate * geometry.span / 2
    phase = turned(time * cells)
    turn = turned(step * cells)
    leap = turned(gap * cells) if gap else 1 + 0j
    early_0 = early_1 = early_2 = late_0 = late_1 = late_2 = every(0j)
    for frame in range(geometry.frames):
        for segment in range(frame * segments, (frame + 1) * segments):
            early = take(patch[segment], 0) * phase
            early_0 += early
            early_1 += early * time
            early_2 += early * (time * time)
            late = take(patch[segment], LAGS - LANES) * phase
            late_0 += late
            late_1 += late * time
            late_2 += late * (time * time)
            phase *= turn
            time += step
        phase *= leap
        time += gap
    for order, (early, late) in enumerate(((early_0, late_0), (early_1, late_1), (early_2, late_2))):
        put(out[order], 0, early)
        put(out[order], LAGS - LANES, late)


@helper
def _give_back_to_correlations(problem: Problem, work: Workspace, slot: int, shapes: int, index: int) -> None:
    """The part of the echo in the slot `index` that fixed taps have taken was not in the residual to be subtracted."""
    echo, other = work.echoes[slot], work.echoes[index]
    for own in range(shapes):
        for its in range(shape_count(other)):
            taken = taken_by_taps(problem.table, problem.geometry, echo, other, own, its, work.lookup)
            for element in range(work.correlations.shape[1]):
                work.correlations[own, element] += taken * work.amplitudes[index, its, element]


@helper
def correlate_shapes(problem: Problem, work: Workspace, slot: int, shapes: int) -> None:
    """Fill `work.correlations` for an echo's first `shapes`, with what the echoes outside the cluster leave."""
    geometry, table, out, lookup = problem.geometry, problem.table, work.correlations, work.lookup
    echo = work.echoes[slot]
    place = problem.places[echo.patch]
    scale = 1 / geometry.frames / max(1 - problem.conditions.blanking.share, LEAST_KEPT)
    weights = lookup.delay_weights
    first = fill_weights(2 * echo.delay - first_lag(place), 2, weights)
    faster = (echo.doppler - place.doppler) * geometry.cells_per_bin
    for element in range(out.shape[1]):
        _sum_segments(geometry, problem.patches[echo.patch, element], faster, work.moments)
        for shape in range(shapes):
            value = total(taps(work.moments[BY_DOPPLER[shape]], first) * taps(weights, BY_DELAY[shape] * TAPS))
            per_cell = 2 * geometry.samples_per_cell if BY_DELAY[shape] else 1.0
            out[shape, element] = value * _BY_TIME[shape] * (scale * per_cell)

    operations = _PATCH_OPERATIONS + _COUPLING_OPERATIONS * work.progress.end
    overlaps, changes = work.overlaps[echo.patch], work.changes
    negligible = _NEGLIGIBLE * problem.conditions.levels.noise
    for index, other in enumerate(work.echoes[: work.progress.end]):
        if changes[other.patch] * overlaps[other.patch] <= negligible or other.in_cluster:
            continue
        operations += 1
        its_shapes = shape_count(other)
        delays = 1 + _delay_order(shapes) + _delay_order(its_shapes)
        dopplers = 1 + _doppler_order(shapes) + _doppler_order(its_shapes)
        for sender in range(geometry.senders):
            if look_up(table, geometry, echo.row + sender, echo, other, delays, dopplers, lookup):
                for element in range(sender * geometry.channels, (sender + 1) * geometry.channels):
                    for own in range(shapes):
                        for its in range(its_shapes):
                            out[own, element] -= (
                                inner_product(lookup.found, own, its) * work.amplitudes[index, its, element]
                            )
                if table.tap_share:
                    _give_back_to_correlations(problem, work, slot, shapes, index)
    work.progress.operations += operations


@helper
def power_left(problem: Problem, work: Workspace, slot: int, by_spreading: bool) -> float:
    """What a new point in this slot would explain or, `by_spreading`, about what the other four shapes would."""
    shapes = range(1, SHAPES) if by_spreading else range(0, 1)
    correlate_shapes(problem, work, slot, shapes.stop)
    left = 0.0
    for element in range(work.correlations.shape[1]):
        for shape in shapes:
            left += power(work.correlations[shape, element]) / _SHAPE_ENERGIES[shape]
    return left * problem.geometry.frames / problem.table.share


@helper
def _rows_of(echo: np.record) -> int:
    if echo.spread:
        return SHAPES
    return 1 if echo.anchored else FREE_POINT_SHAPES


@helper
def _take_from_gram(problem: Problem, work: Workspace, k: int, j: int) -> None:
    """What fixed taps take from the inner products of the cluster's members k and j. They serve one sender."""
    rows, gram = work.first_rows, work.gram[0]
    echo, other = work.echoes[work.cluster[k]], work.echoes[work.cluster[j]]
    for own in range(rows[k + 1] - rows[k]):
        for its in range(rows[j + 1] - rows[j]):
            taken = taken_by_taps(problem.table, problem.geometry, echo, other, own, its, work.lookup)
            gram[rows[k] + own, rows[j] + its] -= taken
            if j != k:
                gram[rows[j] + its, rows[k] + own] -= taken.conjugate()


@helper
def fill_gram(problem: Problem, work: Workspace, members: int) -> None:
    """Fill `work.gram` and `work.first_rows` for the first `members` of `work.cluster`."""
    geometry, table, rows, lookup = problem.geometry, problem.table, work.first_rows, work.lookup
    for k in range(members):
        rows[k + 1] = rows[k] + _rows_of(work.echoes[work.cluster[k]])
    size = rows[members]
    for k in range(members):
        echo = work.echoes[work.cluster[k]]
        shapes = rows[k + 1] - rows[k]
        correlate_shapes(problem, work, work.cluster[k], shapes)
        work.progress.operations += _ENTRY_OPERATIONS * shape_count(echo) * size * size / 3
        for sender, gram in enumerate(work.gram):
            for own in range(shapes):
                for channel in range(geometry.channels):
                    gram[rows[k] + own, size + channel] = work.correlations[own, sender * geometry.channels + channel]
            for j in range(k + 1):
                other = work.echoes[work.cluster[j]]
                its_shapes = rows[j + 1] - rows[j]
                overlapping = work.overlaps[echo.patch, other.patch] > 0
                if overlapping:
                    delays = 1 + _delay_order(shapes) + _delay_order(its_shapes)
                    dopplers = 1 + _doppler_order(shapes) + _doppler_order(its_shapes)
                    overlapping = look_up(table, geometry, echo.row + sender, echo, other, delays, dopplers, lookup)
                    work.progress.operations += 1 + _ENTRY_OPERATIONS * shapes * its_shapes * 3
                for own in range(shapes):
                    for its in range(its_shapes):
                        value = inner_product(lookup.found, own, its) if overlapping else 0j
                        gram[rows[k] + own, rows[j] + its] = value
                        gram[rows[j] + its, rows[k] + own] = value.conjugate()
                if overlapping and table.tap_share:
                    _take_from_gram(problem, work, k, j)

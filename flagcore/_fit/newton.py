"""The Newton step of the pursuit: move a cluster of echoes to where they explain most, beside others that stay.

This is Gauss-Newton with variable projection. The amplitudes are linear, so each element's are solved for and
eliminated. What is left is each point's delay and Doppler, which all elements share: those are the *unknowns*, two for
each member of the cluster. A spread echo moves to its own centre, and an anchored one stays.
"""

import numpy as np

from .._compute.kernel import helper, inlined
from .._compute.lanes import power
from .._echo.waveforms import SLOPE
from .echoes import BY_DELAY, BY_DOPPLER, SHAPES, shape_count
from .geometry import Geometry
from .gram import fill_gram
from .overlap import DELAY_ORDERS, DOPPLER_ORDERS, inner_product, look_up
from .workspace import ANY_CHANGE, Problem, Workspace, add_changes, move

_LONGEST_STEP = 0.3  # Cells. The main lobe is not quadratic beyond this.
# A shape or an unknown that differs from the others by less than this share is lost in the table's error.
_LEAST_SHAPE = 0.02
_LEAST_UNKNOWN = 1e-3
_FROZEN_VARIANCE = 30.0  # Given to such a one, over that of one which just counts.
# What a further step must promise for each echo, over the disturbance. A fit to the peak sequence is seldom the last.
_FINE = 0.02
_COARSE = 0.5
_LEAST_DELIVERED = 0.05  # Of a step's promise. A fit that gains less has stalled.
_TINY = 1e-200


@helper
def tolerance(problem: Problem, disturbance: float) -> float:
    """The energy that is not worth another step."""
    return disturbance * (_COARSE if problem.table.peak_only else _FINE)


@helper
def _eliminate(matrix: np.ndarray, pivot: int, rows: int, columns: int, least: float) -> None:
    """One step of Gauss-Jordan in place. The pivots' block becomes its inverse, and the rest its Schur complement.

    An unknown whose pivot is under `least` is frozen: it keeps its value, and gets a large variance.
    """
    line = matrix[pivot]
    if not line[pivot].real > least:
        for column in range(columns):
            line[column] = 0
        for row in range(rows):
            matrix[row, pivot] = 0
        line[pivot] = _FROZEN_VARIANCE / least
        return
    scale = 1 / line[pivot].real
    line[pivot] = 1
    for column in range(columns):
        line[column] *= scale
    for row in range(rows):
        other = matrix[row]
        multiple = other[pivot]
        if row != pivot and multiple != 0:
            other[pivot] = 0
            for column in range(columns):
                other[column] -= multiple * line[column]


@helper
def _solve_amplitudes(geometry: Geometry, share: float, work: Workspace, members: int) -> tuple[float, float]:
    """Returns the energy in one frame that the cluster explained with its old amplitudes, and with its new ones."""
    rows, channels = work.first_rows, geometry.channels
    size = rows[members]
    before = gained = 0.0
    for sender, gram in enumerate(work.gram):
        amplitudes = work.amplitudes[:, :, sender * channels :]
        correlations = gram[:, size:]

        # The correlations become those of what the old amplitudes leave.
        for k in range(members):
            slot = work.cluster[k]
            for shape in range(shape_count(work.echoes[slot])):
                row = rows[k] + shape
                for channel in range(channels):
                    old = amplitudes[slot, shape, channel]
                    before += 2 * (old.conjugate() * correlations[row, channel]).real - power(old) * gram[row, row].real
                    for other in range(size):
                        correlations[other, channel] -= gram[row, other].conjugate() * old

        # Elimination turns them into the amplitudes' corrections.
        for k in range(members):
            for shape in range(shape_count(work.echoes[work.cluster[k]])):
                row = rows[k] + shape
                least = _LEAST_SHAPE * share * SLOPE ** (BY_DELAY[shape] + BY_DOPPLER[shape])
                if gram[row, row].real > least:
                    for channel in range(channels):
                        gained += power(correlations[row, channel]) / gram[row, row].real
                _eliminate(gram, row, size, size + channels, least)

        for k in range(members):
            slot = work.cluster[k]
            for shape in range(shape_count(work.echoes[slot])):
                for channel in range(channels):
                    amplitudes[slot, shape, channel] += correlations[rows[k] + shape, channel]
    return before, before + gained


@helper
def _is_free(echo: np.record) -> bool:
    return not (echo.spread or echo.anchored)


@helper
def _plan_step(geometry: Geometry, share: float, work: Workspace, members: int) -> float:
    """Solve the normal equations. Returns the energy in one frame that their step promises."""
    rows, normal, gradient = work.first_rows, work.normal, work.scratch
    unknowns = 2 * members
    elements = work.amplitudes.shape[2]
    for unknown in range(unknowns):
        k, axis = divmod(unknown, 2)
        echo, own = work.echoes[work.cluster[k]], work.amplitudes[work.cluster[k]]
        row = rows[k] + 1 + axis  # That of the derivative by this unknown.
        line = normal[unknown]
        line[: unknowns + 1] = 0
        for element in range(elements):
            sender, channel = divmod(element, geometry.channels)
            gram = work.gram[sender]
            amplitude = own[0, element].conjugate()
            if echo.anchored:
                line[unknown] += SLOPE * share * power(amplitude)
            elif echo.spread:  # A derivative's amplitude, over that of u, is the way to its centre.
                slope = own[1 + axis, element]
                line[unknown] += (power(amplitude) + SLOPE * power(slope)) / gram[row, row].real
                line[unknowns] += (amplitude * slope).real / gram[row, row].real
            else:
                line[unknowns] += (amplitude * gram[row, rows[members] + channel]).real
                for j in range(members):
                    if _is_free(work.echoes[work.cluster[j]]):
                        both = amplitude * work.amplitudes[work.cluster[j], 0, element]
                        line[2 * j] += (both * gram[row, rows[j] + 1]).real
                        line[2 * j + 1] += (both * gram[row, rows[j] + 2]).real
        gradient[unknown] = line[unknowns]
    for unknown in range(unknowns):
        least = _TINY
        for amplitude in work.amplitudes[work.cluster[unknown // 2], 0]:
            least += _LEAST_UNKNOWN * share * power(amplitude)
        _eliminate(normal, unknown, unknowns, unknowns + 1, least)
    promised = 0.0
    for unknown in range(unknowns):
        promised += gradient[unknown] * normal[unknown, unknowns]
    return promised


@helper
def _assess_point(geometry: Geometry, work: Workspace, members: int, k: int) -> tuple[float, float]:
    """A member's energy in one frame, and that times its amplitude's variance in unit noise.

    The amplitude is uncertain by the noise, and by its neighbours' places.
    """
    rows, by_unknown = work.first_rows, work.scratch[: 2 * members]
    row = rows[k]
    energy = uncertainty = 0.0
    by_unknown[:] = 0
    for element, amplitude in enumerate(work.amplitudes[work.cluster[k], 0]):
        inverse = work.gram[element // geometry.channels]
        energy += power(amplitude)
        uncertainty += power(amplitude) * inverse[row, row].real
        for j in range(members):
            if j != k and _is_free(work.echoes[work.cluster[j]]):
                both = amplitude.conjugate() * work.amplitudes[work.cluster[j], 0, element]
                by_unknown[2 * j] += (both * inverse[row, rows[j] + 1]).real
                by_unknown[2 * j + 1] += (both * inverse[row, rows[j] + 2]).real
    for one in range(2 * members):
        if by_unknown[one]:
            for other in range(2 * members):
                uncertainty += by_unknown[one] * work.normal[one, other] * by_unknown[other]
    return energy, uncertainty


@helper
def _assess_spread(problem: Problem, work: Workspace, k: int) -> tuple[float, float]:
    """The same for a spread echo, whose `spread` is renewed too."""
    geometry, share = problem.geometry, problem.table.share
    echo, own, row = work.echoes[work.cluster[k]], work.amplitudes[work.cluster[k]], work.first_rows[k]
    energy = uncertainty = 0.0
    spread = _TINY  # It stays spread.
    for element in range(own.shape[1]):
        sender = element // geometry.channels
        inverse = work.gram[sender, row:, row:]
        look_up(problem.table, geometry, echo.row + sender, echo, echo, DELAY_ORDERS, DOPPLER_ORDERS, work.lookup)
        on_element = 0.0
        for a in range(SHAPES):
            if a:
                spread += power(own[a, element]) / inverse[a, a].real
            for b in range(SHAPES):
                on_element += (
                    own[a, element].conjugate() * inner_product(work.lookup.found, a, b) * own[b, element]
                ).real
        on_element = abs(on_element) / share
        energy += on_element
        # Its own second derivative more than doubles the variance of u's amplitude, but not that of their sum.
        uncertainty += on_element * max(inverse[0, 0].real / 4, 1 / share)
    echo.spread = geometry.frames * spread
    return energy, uncertainty


@helper
def _assess(problem: Problem, work: Workspace, members: int) -> None:
    """Set each member's energy, power and variances."""
    geometry = problem.geometry
    for k in range(members):
        echo = work.echoes[work.cluster[k]]
        if echo.spread:
            energy, uncertainty = _assess_spread(problem, work, k)
        else:
            energy, uncertainty = _assess_point(geometry, work, members, k)
        echo.energy = geometry.frames * energy
        echo.power = geometry.frames * min(energy * energy / (uncertainty + _TINY), energy)
        echo.delay_variance = work.normal[2 * k, 2 * k] * geometry.samples_per_cell**2 / (2 * geometry.frames)
        echo.doppler_variance = work.normal[2 * k + 1, 2 * k + 1] / geometry.cells_per_bin**2 / (2 * geometry.frames)


@helper
def refine(problem: Problem, work: Workspace, members: int, disturbance: float, most_steps: int) -> tuple[float, float]:
    """Fit the first `members` of `work.cluster`, until a step would explain next to nothing of the `disturbance`.

    Returns the energy that they explained at first, and what they explain now.
    """
    geometry, share = problem.geometry, problem.table.share
    planned, last = work.normal[:, 2 * members], work.last_steps
    little = members * tolerance(problem, disturbance)
    for k in range(members):
        echo = work.echoes[work.cluster[k]]
        echo.in_cluster = True
        echo.earlier_change = work.changes[echo.patch]
        work.changes[echo.patch] = ANY_CHANGE  # What was subtracted here must be added back, to fit it anew.
    at_first = explained = 0.0
    best = -np.inf
    for attempt in range(most_steps):
        fill_gram(problem, work, members)
        before, after = _solve_amplitudes(geometry, share, work, members)
        if attempt == 0:
            at_first = geometry.frames * before
        explained = geometry.frames * after
        promised = geometry.frames * _plan_step(geometry, share, work, members)

        overshot = explained < best - disturbance
        stalled = explained < best + little and little < _LEAST_DELIVERED * promised
        converged = not overshot and (promised < little or stalled)
        if converged or attempt == most_steps - 1:
            break
        if not overshot:
            best = explained
        for k in range(members):
            longest = max(abs(planned[2 * k]), abs(planned[2 * k + 1]), _LONGEST_STEP)
            for unknown in (2 * k, 2 * k + 1):
                last[unknown] = last[unknown] / 2 if overshot else planned[unknown] * _LONGEST_STEP / longest
            direction = -1.0 if overshot else 1.0  # After a step too far, go half of it back.
            echo = work.echoes[work.cluster[k]]
            move(geometry, problem.places[echo.patch], echo, direction * last[2 * k], direction * last[2 * k + 1])
    _assess(problem, work, members)
    for k in range(members - 1, -1, -1):
        echo = work.echoes[work.cluster[k]]
        echo.in_cluster = False
        work.changes[echo.patch] = add_changes(echo.earlier_change, explained - at_first)
    return at_first, explained


@inlined
def refine_alone(problem: Problem, work: Workspace, slot: int, disturbance: float, most_steps: int) -> tuple:
    work.cluster[0] = slot
    return refine(problem, work, 1, disturbance, most_steps)

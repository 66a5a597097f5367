"""One Gauss-Newton step for a group of echoes, from the inner products that `correlate` has gathered.

The amplitudes are linear, so each path's are solved for and eliminated (variable projection). What is left are the
real unknowns that all paths share: every echo's delay and Doppler, and the five more of one that is moving.
"""

from typing import NamedTuple

import numpy as np

from .._kernel import inner_kernel
from .passes import Blocks
from .waves import Model, power

MAX_MOVE = 0.35  # Resolution cells in one step: the main lobe is not quadratic beyond this.

# The derivative by each unknown is amplitude * FACTOR * t^ORDER * (the shape numbered SHAPE). Doppler is counted in
# cycles over the group. A step of 1 / REACH changes the echo about as much as one of a resolution cell.
DELAY, DOPPLER, DRIFT, FADE, SWELL, BEND, TILT = range(7)
SHAPE = np.array([1, 0, 1, 0, 0, 0, 1])
ORDER = np.array([0, 1, 1, 1, 2, 2, 0])
FACTOR = np.array([1, 2j * np.pi, 1, 1, 1, 1j, 1j])
_REACH = np.array([1, 1, 0.3, 0.16, 0.05, 0.05, 1])


class Equations(NamedTuple):
    """Work space for up to E echoes with U unknowns."""

    owners: np.ndarray  # (U,): the echo that each unknown belongs to
    terms: np.ndarray  # (U,): which of its unknowns it is
    inverses: np.ndarray  # (senders, E, E): of the waveforms' Gram matrix
    overlaps: np.ndarray  # (senders, E, U): how much of each waveform each derivative holds
    normal: np.ndarray  # (U, U): the normal matrix, and then its inverse
    pull: np.ndarray  # (U,)
    step: np.ndarray  # (U,)
    changes: np.ndarray  # (E,)

    @classmethod
    def of(cls, echoes: int, senders: int) -> "Equations":
        size = len(SHAPE) * echoes
        indices = np.zeros(size, np.int64), np.zeros(size, np.int64)
        matrices = np.zeros((senders, echoes, echoes), complex), np.zeros((senders, echoes, size), complex)
        return cls(
            *indices, *matrices, np.zeros((size, size)), np.zeros(size), np.zeros(size), np.zeros(echoes, complex)
        )


@inner_kernel
def invert(matrix: np.ndarray, size: int, least: float) -> None:
    """Invert a Hermitian matrix in place, by Gauss-Jordan. No pivot is under `least`, so it always stays finite."""
    for i in range(size):
        matrix[i, i] = matrix[i, i].real * (1 + 1e-5) + least
    for i in range(size):
        scale = 1 / max(matrix[i, i].real, least)
        matrix[i, i] = 1
        for j in range(size):
            matrix[i, j] *= scale
        for other in range(size):
            if other != i:
                share = matrix[other, i]
                matrix[other, i] = 0
                for j in range(size):
                    matrix[other, j] -= share * matrix[i, j]


@inner_kernel
def _inner(gram: np.ndarray, k: int, left: int, j: int, right: int, order: int) -> complex:
    return gram[k, j, left, right, order] if j <= k else np.conj(gram[j, k, right, left, order])


@inner_kernel
def _with_derivative(gram: np.ndarray, k: int, unknown: int, equations: Equations) -> complex:
    """The inner product of echo k's waveform with the derivative by an unknown, at unit amplitude."""
    term = equations.terms[unknown]
    return FACTOR[term] * _inner(gram, k, 0, equations.owners[unknown], SHAPE[term], ORDER[term])


@inner_kernel
def _solve_amplitudes(echoes: np.ndarray, unknowns: int, path: int, sender: int, work: Blocks, eq: Equations) -> float:
    """Correct one path's amplitudes, and add what they leave to `eq.pull`. Returns the energy explained."""
    explained, pull = 0.0, work.pull[path]
    for k, echo in enumerate(echoes):
        eq.changes[k] = 0
        for j in range(len(echoes)):
            eq.changes[k] += eq.inverses[sender, k, j] * pull[j, 0, 0]
        echo.amplitudes[path] += eq.changes[k]
        explained += (np.conj(pull[k, 0, 0]) * eq.changes[k]).real
    for i in range(unknowns):
        owner, term = eq.owners[i], eq.terms[i]
        left = np.conj(FACTOR[term]) * pull[owner, SHAPE[term], ORDER[term]]
        for k in range(len(echoes)):
            left -= np.conj(eq.overlaps[sender, k, i]) * pull[k, 0, 0]
        eq.pull[i] += (np.conj(echoes[owner].amplitudes[path]) * left).real
    return explained


@inner_kernel
def _add_sender(model: Model, echoes: np.ndarray, unknowns: int, sender: int, work: Blocks, eq: Equations) -> float:
    """Add one sender's paths to the normal equations. Returns the energy that their amplitudes explain."""
    count, gram, inverse, overlaps = len(echoes), work.gram[sender], eq.inverses[sender], eq.overlaps[sender]
    for k in range(count):
        for j in range(count):
            inverse[k, j] = _inner(gram, k, 0, j, 0, 0)
    invert(inverse, count, 1e-9)
    for k in range(count):
        for i in range(unknowns):
            overlaps[k, i] = 0
            for j in range(count):
                overlaps[k, i] += inverse[k, j] * _with_derivative(gram, j, i, eq)
    explained, paths = 0.0, range(sender * model.channels, (sender + 1) * model.channels)
    for path in paths:
        explained += _solve_amplitudes(echoes, unknowns, path, sender, work, eq)
    for i in range(unknowns):
        for m in range(i + 1):
            one, other, a, b = eq.owners[i], eq.owners[m], eq.terms[i], eq.terms[m]
            value = np.conj(FACTOR[a]) * FACTOR[b] * _inner(gram, one, SHAPE[a], other, SHAPE[b], ORDER[a] + ORDER[b])
            for k in range(count):
                value -= np.conj(_with_derivative(gram, k, i, eq)) * overlaps[k, m]
            for path in paths:
                eq.normal[i, m] += (np.conj(echoes[one].amplitudes[path]) * value * echoes[other].amplitudes[path]).real
            eq.normal[m, i] = eq.normal[i, m]
    return explained


@inner_kernel
def _assess(model: Model, echoes: np.ndarray, k: int, unknowns: int, work: Blocks, eq: Equations) -> None:
    """Echo k's `power` and `around`. Its amplitude is uncertain by the noise, and by its neighbours' places."""
    echo, paths = echoes[k], model.senders * model.channels
    size = doubt = explained = 0.0
    eq.pull[:unknowns] = 0
    for path in range(paths):
        amplitude, sender = echo.amplitudes[path], path // model.channels
        size, doubt = size + power(amplitude), doubt + power(amplitude) * eq.inverses[sender, k, k].real
        for order in range(2):
            explained += power(work.pull[path, k, 0, order]) / (work.gram[sender, k, k, 0, 0, 2 * order].real + 1e-20)
        for i in range(unknowns):
            if eq.owners[i] != k:
                moved = eq.overlaps[sender, k, i] * echoes[eq.owners[i]].amplitudes[path]
                eq.pull[i] += (np.conj(amplitude) * moved).real
    for i in range(unknowns):
        for m in range(unknowns):
            doubt += eq.pull[i] * eq.normal[i, m] * eq.pull[m]
    echo.power = size * size / (doubt + 1e-300)
    echo.around = max(work.spread[k] - explained, 0) / max(work.sums.size - 2 * paths, 1)


@inner_kernel
def _move(model: Model, echoes: np.ndarray, unknowns: int, work: Blocks, eq: Equations) -> None:
    """Apply `eq.step` to the echoes, with the change of amplitudes that goes with it."""
    drop = 0.0  # A lone echo's amplitude was measured on the flank of its main lobe, and is higher at the top.
    for i in range(unknowns):
        echo, term, step, cycles = echoes[eq.owners[i]], eq.terms[i], eq.step[i], model.span / model.length
        if term == DELAY:
            echo.delay, echo.delay_variance = echo.delay + step, eq.normal[i, i] / 2
        elif term == DOPPLER:
            echo.doppler, echo.doppler_variance = echo.doppler + step / cycles, eq.normal[i, i] / 2 / cycles**2
        else:
            echo.drift, echo.fade = echo.drift + step * (term == DRIFT), echo.fade + step * (term == FADE)
            echo.swell, echo.bend = echo.swell + step * (term == SWELL), echo.bend + step * (term == BEND)
            echo.tilt += step * (term == TILT)
        if unknowns == 2:
            slope = work.gram[0, 0, 0, SHAPE[term], SHAPE[term], 2 * ORDER[term]].real * power(FACTOR[term])
            drop += step * step * slope / model.frames / 2
    for echo in echoes:
        echo.energy = 0
    for path in range(model.senders * model.channels):
        for k in range(len(echoes)):
            eq.changes[k] = 0
            for i in range(unknowns):
                moved = eq.overlaps[path // model.channels, k, i] * echoes[eq.owners[i]].amplitudes[path]
                eq.changes[k] -= moved * eq.step[i]
        for k, echo in enumerate(echoes):
            echo.amplitudes[path] = (echo.amplitudes[path] + eq.changes[k]) * (1 + drop)
            echo.energy += model.frames * power(echo.amplitudes[path])


@inner_kernel
def improve(model: Model, echoes: np.ndarray, work: Blocks, eq: Equations) -> tuple[float, float, float]:
    """Solve for the amplitudes, and then step in every unknown. `work` must hold the residual's correlations.

    Returns the energy that the amplitudes should explain, the energy that the step should, and the step in cells.
    """
    unknowns = 0
    for k, echo in enumerate(echoes):
        for term in range(len(SHAPE) if echo.moving else 2):
            eq.owners[unknowns], eq.terms[unknowns], unknowns = k, term, unknowns + 1
    eq.normal[:unknowns, :unknowns], eq.pull[:unknowns] = 0, 0
    by_amplitudes = by_step = longest = highest = 0.0
    for sender in range(model.senders):
        by_amplitudes += _add_sender(model, echoes, unknowns, sender, work, eq)
    for i in range(unknowns):
        highest = max(highest, eq.normal[i, i])
    invert(eq.normal, unknowns, 1e-14 * highest + 1e-200)
    for i in range(unknowns):
        eq.step[i] = 0
        for m in range(unknowns):
            eq.step[i] += eq.normal[i, m] * eq.pull[m]
        by_step, longest = by_step + eq.step[i] * eq.pull[i], max(longest, abs(eq.step[i]) * _REACH[eq.terms[i]])
    share = MAX_MOVE / max(longest, MAX_MOVE)
    for i in range(unknowns):
        eq.step[i] *= share
    _move(model, echoes, unknowns, work, eq)
    for k in range(len(echoes)):
        _assess(model, echoes, k, unknowns, work, eq)
    return by_amplitudes, by_step * share * (2 - share), share * longest

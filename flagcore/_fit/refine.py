"""Gauss-Newton on patches and the table: move some echoes to where they explain most, beside others that stay.

The amplitudes are linear, so each path's are solved for and eliminated (variable projection). What is left is each
point's delay and Doppler, which all paths share. A spread echo moves to its own centre.
"""

import numpy as np

from .._compute.kernel import helper
from .._compute.lanes import power
from .._echo.waveforms import SLOPE
from .desk import Desk, Evidence, gather, move, shapes_of
from .echoes import BY_DELAY, BY_DOPPLER, SHAPES, Model
from .overlap import inner, overlap

_LONGEST_STEP = 0.3  # Cells: the main lobe is not quadratic beyond this.
_LEAST_PIVOT = 0.02  # Of a shape's energy.


@helper
def _eliminate(matrix: np.ndarray, pivot: int, rows: int, columns: int, least: float) -> None:
    """One step of Gauss-Jordan in place. The pivots' block becomes its inverse, and the rest its Schur complement.

    An unknown whose pivot is under `least` differs from the others by little more than the table's error, and stays.
    """
    line = matrix[pivot]
    if not line[pivot].real > least:
        for n in range(columns):
            line[n] = matrix[min(n, rows - 1), pivot] = 0
        line[pivot] = 30 / least
        return
    scale, line[pivot] = 1 / line[pivot].real, 1
    for n in range(columns):
        line[n] *= scale
    for row in range(rows):
        other = matrix[row]
        if row != pivot and other[pivot] != 0:
            share, other[pivot] = other[pivot], 0
            for n in range(columns):
                other[n] -= share * line[n]


@helper
def _solve_amplitudes(model: Model, share: float, desk: Desk, first: int, count: int) -> tuple[float, float]:
    """Returns the energy in one frame that the echoes explained with their old amplitudes, and with their new ones."""
    rows, size, echoes, before, gained = desk.rows, desk.rows[count], desk.echoes[first : first + count], 0.0, 0.0
    for sender, gram in enumerate(desk.gram):
        amplitudes, seen = desk.amplitudes[first:, :, sender * model.channels :], gram[:, size:]
        for k, echo in enumerate(echoes):  # The correlations become those of what the old amplitudes leave.
            for shape, row in enumerate(range(rows[k], rows[k] + shapes_of(echo))):
                for channel, old in enumerate(amplitudes[k, shape, : model.channels]):
                    before += 2 * (old.conjugate() * seen[row, channel]).real - power(old) * gram[row, row].real
                    for n in range(size):
                        seen[n, channel] -= gram[row, n].conjugate() * old
        for k, echo in enumerate(echoes):
            for shape, row in enumerate(range(rows[k], rows[k] + shapes_of(echo))):
                least = _LEAST_PIVOT * share * SLOPE ** (BY_DELAY[shape] + BY_DOPPLER[shape])
                for value in seen[row, : model.channels * (gram[row, row].real > least)]:
                    gained += power(value) / gram[row, row].real
                _eliminate(gram, row, size, size + model.channels, least)
        for k, echo in enumerate(echoes):
            for shape in range(shapes_of(echo)):
                for channel in range(model.channels):
                    amplitudes[k, shape, channel] += seen[rows[k] + shape, channel]
    return before, before + gained


@helper
def _coupling(desk: Desk, first: int, row: int, unknown: int, path: int, channels: int) -> complex:
    """A row's entry for the shape that a step in an `unknown` adds. Only free points take such steps."""
    k, gram = unknown // 2, desk.gram[path // channels]
    free = not (desk.echoes[first + k].spread or desk.echoes[first + k].packed)
    return gram[row, desk.rows[k] + 1 + unknown % 2] * desk.amplitudes[first + k, 0, path] if free else 0j


@helper
def _plan_step(model: Model, share: float, desk: Desk, first: int, count: int) -> float:
    """Solve the normal equations. Returns the energy in one frame that their step promises."""
    rows, normal, unknowns, pulls, promised = desk.rows, desk.normal, 2 * count, desk.steps[1], 0.0
    for i in range(unknowns):
        echo, own, row = desk.echoes[first + i // 2], desk.amplitudes[first + i // 2], rows[i // 2] + 1 + i % 2
        normal[i, : unknowns + 1] = 0
        for path in range(own.shape[1]):
            gram, amplitude, slope = desk.gram[path // model.channels], own[0, path].conjugate(), own[1 + i % 2, path]
            if echo.packed:
                normal[i, i] += SLOPE * share * power(amplitude)
            elif echo.spread:
                normal[i, i] += (power(amplitude) + SLOPE * power(slope)) / gram[row, row].real
                normal[i, unknowns] += (amplitude * slope).real / gram[row, row].real
            else:
                normal[i, unknowns] += (amplitude * gram[row, rows[count] + path % model.channels]).real
                for m in range(unknowns):
                    normal[i, m] += (amplitude * _coupling(desk, first, row, m, path, model.channels)).real
        pulls[i] = normal[i, unknowns]
    for i in range(unknowns):
        least = 1e-200
        for amplitude in desk.amplitudes[first + i // 2, 0]:
            least += 1e-3 * share * power(amplitude)
        _eliminate(normal, i, unknowns, unknowns + 1, least)
    for i in range(unknowns):
        promised += pulls[i] * normal[i, unknowns]
    return promised


@helper
def _assess(seen: Evidence, desk: Desk, first: int, count: int) -> None:
    """Each echo's energy and errors. Its amplitude is uncertain by the noise, and by its neighbours' places."""
    model, share, normal, leans = seen.model, seen.table.share, desk.normal, desk.steps[1, : 2 * count]
    for k, echo in enumerate(desk.echoes[first : first + count]):
        own, row, energy, doubt, spread, leans[:] = desk.amplitudes[first + k], desk.rows[k], 0.0, 0.0, 1e-300, 0
        for path in range(own.shape[1]):
            inverse, part = desk.gram[path // model.channels, row:, row:], 0.0
            if echo.spread:
                overlap(seen.table, model, echo.row + path // model.channels, echo, echo, 3, 5, desk.lookup)
                for a in range(SHAPES):
                    spread += (a > 0) * power(own[a, path]) / inverse[a, a].real
                    for b in range(SHAPES):
                        part += (own[a, path].conjugate() * inner(desk.lookup, a, b) * own[b, path]).real / share
                energy, doubt = energy + abs(part), doubt + abs(part) * max(inverse[0, 0].real / 4, 1 / share)
            else:
                energy, doubt = energy + power(own[0, path]), doubt + power(own[0, path]) * inverse[0, 0].real
                for i in range(2 * count):
                    lean = own[0, path].conjugate() * _coupling(desk, first, row, i, path, model.channels)
                    leans[i] += lean.real * (i // 2 != k)
        for i, lean in enumerate(leans):
            for m in range(2 * count * (lean != 0)):
                doubt += lean * normal[i, m] * leans[m]
        echo.energy, echo.power = model.frames * energy, model.frames * min(energy * energy / (doubt + 1e-300), energy)
        echo.spread = model.frames * spread * (echo.spread > 0)
        echo.delay_variance = normal[2 * k, 2 * k] * model.width**2 / (2 * model.frames)
        echo.doppler_variance = normal[2 * k + 1, 2 * k + 1] / (2 * model.frames * model.cells**2)


@helper
def refine(seen: Evidence, desk: Desk, first: int, count: int, noise: float, most: int, now: np.record) -> tuple:
    """Fit `count` echoes from `first`, until a step would explain next to nothing of `noise`, or `most` times.

    Returns the energy that they explained at first, and what they explain now.
    """
    model, share, last, steps = seen.model, seen.table.share, desk.steps[0], desk.normal[: 2 * count, 2 * count]
    little = count * noise * (0.02 if share > 0.9 else 0.5)  # A fit on part of the waveform is seldom the last.
    at_first, explained, best = 0.0, 0.0, -np.inf
    for attempt in range(most):
        gather(seen, desk, first, count, now)
        before, explained = _solve_amplitudes(model, share, desk, first, count)
        promised = model.frames * _plan_step(model, share, desk, first, count)
        at_first, explained = at_first if attempt else model.frames * before, model.frames * explained
        overshot, stalled = explained < best - noise, explained < best + little < best + promised / 20
        if attempt == most - 1 or ((promised < little or stalled) and not overshot):
            break
        best = best if overshot else explained
        for k, echo in enumerate(desk.echoes[first : first + count]):
            scale = _LONGEST_STEP / max(abs(steps[2 * k]), abs(steps[2 * k + 1]), _LONGEST_STEP)
            for i in (2 * k, 2 * k + 1):  # After a step too far, go half of it back.
                last[i] = last[i] / 2 if overshot else steps[i] * scale
            move(seen, echo, last[2 * k] * (-1 if overshot else 1), last[2 * k + 1] * (-1 if overshot else 1))
    _assess(seen, desk, first, count)
    return at_first, explained

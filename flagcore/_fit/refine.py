"""Gauss-Newton on patches and the table: move some echoes to where they explain most, beside others that stay.

The amplitudes are linear, so each path's are solved for and eliminated (variable projection). What is left is each
point's delay and Doppler, which all paths share. A spread echo moves to its own centre.
"""

import numpy as np

from .._echo.waveforms import SLOPE
from .._kernel import helper
from .desk import Desk, Evidence, gather, move, power
from .echoes import BY_DELAY, BY_DOPPLER, SHAPES, Model
from .overlap import overlap

_LONGEST_STEP = 0.3  # Cells: the main lobe is not quadratic beyond this.
_SURE_STEP = 0.06  # Cells: a step this short needs no check.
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
    rows, size, before, gained = desk.rows, desk.rows[count], 0.0, 0.0
    for sender in range(model.senders):
        gram, amplitudes = desk.gram[sender], desk.amplitudes[first:, :, sender * model.channels :]
        for stage in range(4):  # Each goes through all the shapes that have amplitudes.
            for k in range(count):
                for shape in range(SHAPES if desk.echoes[first + k].spread else 1):
                    row = rows[k] + shape
                    if stage == 2:
                        least = _LEAST_PIVOT * share * SLOPE ** (BY_DELAY[shape] + BY_DOPPLER[shape])
                        if gram[row, row].real > least:
                            gained += _sum_of_powers(gram[row, size : size + model.channels]) / gram[row, row].real
                        _eliminate(gram, row, size, size + model.channels, least)
                        continue
                    for channel in range(model.channels):
                        amplitude, column = amplitudes[k, shape, channel], gram[:, size + channel]
                        if stage == 3:
                            amplitudes[k, shape, channel] += column[row]
                            continue
                        before += (amplitude.conjugate() * column[row]).real * (2 - stage * 2)
                        if stage == 0:  # From here on, the correlations are those of what the echo leaves.
                            before -= power(amplitude) * gram[row, row].real
                            for n in range(size):
                                column[n] -= gram[row, n].conjugate() * amplitude
    return before, before + gained


@helper
def _sum_of_powers(values: np.ndarray) -> float:
    total = 0.0
    for value in values:
        total += power(value)
    return total


@helper
def _plan_step(model: Model, share: float, desk: Desk, first: int, count: int) -> float:
    """Solve the normal equations. Returns the energy in one frame that their step promises."""
    rows, normal, size, unknowns, pulls = desk.rows, desk.normal, desk.rows[count], 2 * count, desk.steps[1]
    for i in range(unknowns):
        echo, own, row = desk.echoes[first + i // 2], desk.amplitudes[first + i // 2], rows[i // 2] + 1 + i % 2
        for m in range(unknowns + 1):
            normal[i, m] = 0
        for path in range(model.senders * model.channels):
            gram, amplitude = desk.gram[path // model.channels], own[0, path].conjugate()
            if echo.spread and not echo.packed:
                weight, slope = 1 / gram[row, row].real, own[1 + i % 2, path]
                normal[i, i] += weight * (power(amplitude) + SLOPE * power(slope))
                normal[i, unknowns] += weight * (amplitude * slope).real
                continue
            if echo.packed and (count > 1 or echo.spread):
                normal[i, i] += SLOPE * share * power(amplitude)
                continue
            normal[i, unknowns] += (amplitude * gram[row, size + path % model.channels]).real
            for m in range(unknowns):
                if not (desk.echoes[first + m // 2].spread or (desk.echoes[first + m // 2].packed and count > 1)):
                    value = amplitude * gram[row, rows[m // 2] + 1 + m % 2] * desk.amplitudes[first + m // 2, 0, path]
                    normal[i, m] += value.real
        if echo.row == model.rows and not i % 2:  # A carrier has no delay.
            normal[i, i] += 1e12 * _sum_of_powers(own[0])
        pulls[i] = normal[i, unknowns]
    for i in range(unknowns):
        least = 1e-3 * share * _sum_of_powers(desk.amplitudes[first + i // 2, 0]) + 1e-200
        _eliminate(normal, i, unknowns, unknowns + 1, least)
    promised = 0.0
    for i in range(unknowns):
        promised += pulls[i] * normal[i, unknowns]
    return promised


@helper
def _spread_energy(seen: Evidence, desk: Desk, index: int, path: int) -> float:
    echo, own, total = desk.echoes[index], desk.amplitudes[index], 0.0
    if not seen.model.plain:  # A Flag fills its band and its frame evenly. This leaves out what only its chirp adds.
        mean, slopes = own[0, path] - SLOPE * own[4, path], power(own[1, path]) + power(own[2, path])
        return power(mean) + SLOPE * (slopes + SLOPE * (power(own[3, path]) + 0.8 * power(own[4, path])))
    overlap(seen.table, seen.model, echo.row + path // seen.model.channels, echo, echo, 3, 5, desk.lookup)
    for one in range(SHAPES):
        a, b = BY_DELAY[one], BY_DOPPLER[one]
        for other in range(SHAPES):
            inner = desk.lookup.found[a + BY_DELAY[other], b + BY_DOPPLER[other]] * own[other, path]
            total += (own[one, path].conjugate() * inner).real * (-1 if (a + b) & 1 else 1)
    return abs(total) / seen.table.share


@helper
def _assess(seen: Evidence, desk: Desk, first: int, count: int) -> None:
    """Each echo's energy and errors. Its amplitude is uncertain by the noise, and by its neighbours' places."""
    model, share = seen.model, seen.table.share
    rows, normal, unknowns, leans = desk.rows, desk.normal, 2 * count, desk.steps[1]
    for k in range(count):
        echo, own, row = desk.echoes[first + k], desk.amplitudes[first + k], rows[k]
        energy = doubt = spread = 0.0
        for i in range(unknowns):
            leans[i] = 0
        for path in range(model.senders * model.channels):
            gram = desk.gram[path // model.channels]
            if echo.spread:
                whole = _spread_energy(seen, desk, first + k, path)
                energy, doubt = energy + whole, doubt + whole * max(gram[row, row].real / 4, 1 / share)
                for shape in range(1, SHAPES):
                    spread += power(own[shape, path]) / gram[row + shape, row + shape].real
                continue
            energy, doubt = energy + power(own[0, path]), doubt + power(own[0, path]) * gram[row, row].real
            for i in range(unknowns):
                if not (desk.echoes[first + i // 2].spread or desk.echoes[first + i // 2].packed):
                    moved = gram[row, rows[i // 2] + 1 + i % 2] * desk.amplitudes[first + i // 2, 0, path]
                    leans[i] += (own[0, path].conjugate() * moved).real
        a, b, along, across = 2 * k, 2 * k + 1, 0.0, 0.0
        for i in range(unknowns):
            total = 0.0
            for m in range(unknowns * (leans[i] != 0 or i // 2 == k)):
                total += normal[i, m] * leans[m]
            doubt, along, across = doubt + leans[i] * total, total if i == a else along, total if i == b else across
        held = along * along * normal[b, b] - 2 * along * across * normal[a, b] + across * across * normal[a, a]
        doubt -= held / (normal[a, a] * normal[b, b] - normal[a, b] ** 2 + 1e-300)  # Its own place counts as known.
        echo.energy, echo.power = model.frames * energy, model.frames * min(energy * energy / (doubt + 1e-300), energy)
        echo.spread = (model.frames * spread + 1e-300) * (echo.spread > 0)
        echo.delay_variance = normal[a, a] * model.width**2 / (2 * model.frames)
        echo.doppler_variance = normal[b, b] / (2 * model.frames * model.cells**2)


@helper
def _take_last_step(seen: Evidence, desk: Desk, first: int, count: int) -> None:
    """Move the points, and let the amplitudes follow."""
    rows, channels = desk.rows, seen.model.channels
    for j in range(count):
        later, faster = desk.normal[2 * j, 2 * count], desk.normal[2 * j + 1, 2 * count]
        if not desk.echoes[first + j].spread:
            move(seen, desk.echoes[first + j], later, faster)
            for path in range(desk.pull.shape[1]):
                gram, amplitude = desk.gram[path // channels, :, rows[j] + 1 :], desk.amplitudes[first + j, 0, path]
                desk.amplitudes[first + j, 0, path] *= 1 + SLOPE / 2 * (later**2 + faster**2)
                for k in range(count):
                    for shape in range(SHAPES if desk.echoes[first + k].spread else 1):
                        row = rows[k] + shape
                        desk.amplitudes[first + k, shape, path] -= amplitude * (
                            gram[row, 0] * later + gram[row, 1] * faster
                        )


@helper
def refine(
    seen: Evidence, desk: Desk, first: int, count: int, noise: float, most: int, now: np.record
) -> tuple[float, float, float]:
    """Fit `count` echoes from `first`, until a step would explain next to nothing of `noise`, or `most` times.

    Returns the energy that they explained at first, what they explain now, and what one more step promises.
    """
    model, share, steps = seen.model, seen.table.share, desk.steps[0]
    little = count * noise * (0.02 if share > 0.9 else 0.5)  # A fit on part of the waveform is seldom the last.
    for echo in desk.echoes[first : first + count]:
        echo.last_delay, echo.last_doppler = echo.delay, echo.doppler
    at_first = explained = best = promised = 0.0
    for attempt in range(most):
        gather(seen, desk, first, count, now)
        before, explained = _solve_amplitudes(model, share, desk, first, count)
        promised = model.frames * _plan_step(model, share, desk, first, count)
        at_first, explained = at_first if attempt else model.frames * before, model.frames * explained
        overshot = attempt > 0 and explained < best - noise
        settled = promised < little or (attempt > 0 and explained < best + little < best + promised / 20)
        longest = 0.0
        for i in range(2 * count):
            longest = max(longest, abs(desk.normal[i, 2 * count]) * (30 if desk.echoes[first + i // 2].spread else 1))
        if longest < _SURE_STEP and promised < 200 * little and not overshot:
            _take_last_step(seen, desk, first, count)
            explained, promised = explained + promised, 0.0
            break
        if attempt == most - 1 or (settled and not overshot):
            break
        best = best if overshot else explained
        for k in range(count):
            later, faster = desk.normal[2 * k, 2 * count], desk.normal[2 * k + 1, 2 * count]
            scale = _LONGEST_STEP / max(abs(later), abs(faster), _LONGEST_STEP)
            later, faster = (-steps[2 * k] / 2, -steps[2 * k + 1] / 2) if overshot else (later * scale, faster * scale)
            steps[2 * k], steps[2 * k + 1] = (-later, -faster) if overshot else (later, faster)
            move(seen, desk.echoes[first + k], later, faster)
    _assess(seen, desk, first, count)
    return at_first, explained, promised

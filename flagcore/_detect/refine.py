"""Step 3's inner loops: fit all of a frame's echoes jointly by Gauss-Newton, and subtract them.

The frame is modelled as the sum of amplitude * s(n - delay) * exp(j 2 pi doppler (n - centre) / N).
Each echo has three basis vectors: its waveform u, du/d(delay) and du/d(doppler).
"""

from typing import NamedTuple

import numpy as np
import pyfftw

from .._kernel import inner_kernel

# A block's real and imaginary parts lie in planes of their own, at fixed offsets, which vectorises best.
LONGEST_BLOCK = 512
IM = LONGEST_BLOCK + 16
SLOPE = 2 * IM

SEGMENTS = 16
MAX_STEPS = 24
MAX_MOVE = 0.35  # Bins in one step: the main lobe is not quadratic beyond this.
MOST_BURSTINESS = 0.8
SETTLED = 0.5  # Stop when a step would explain less than this many noise powers.

ECHO = np.dtype(
    [
        ("row", "i8"),
        ("delay", "f8"),
        ("doppler", "f8"),
        ("amplitude", "c16"),
        ("power", "f8"),  # The energy that this echo explains and the others cannot.
        ("delay_variance", "f8"),  # Both variances are for unit noise.
        ("doppler_variance", "f8"),
        ("local_noise", "f8"),  # The noise that this echo's own waveform sees, from its segments.
    ],
    align=True,
)


class Model(NamedTuple):
    tables: np.ndarray  # (rows, real and imaginary, nodes, samples)
    lagrange: np.ndarray
    period: int
    length: int


class Scratch(NamedTuple):
    """Work space for up to K echoes and blocks of B samples."""

    block: int  # B
    waves: np.ndarray  # (K, 4 planes): u and du/d(delay) over one block
    ramps: np.ndarray  # (K, 2 planes): the Doppler ramp over one block
    rest: np.ndarray  # (2 planes): the residual over one block
    weights: np.ndarray  # (K, 2, nodes)
    phases: np.ndarray  # (K, 2): the Doppler phase at this block's start, and its step to the next
    segments: np.ndarray  # (K, SEGMENTS)
    burstiness: np.ndarray  # (1,): of the last echo, before it was fitted
    gram: np.ndarray  # (3K, 3K): inner products of the basis vectors
    pull: np.ndarray  # (3K,): their inner products with the residual
    normal: np.ndarray  # (4K, 4K)
    step: np.ndarray  # (4K,)
    factors: np.ndarray  # (4K,)
    before: np.ndarray  # (2, K) echoes: before the last step, and before the last guess was added

    @classmethod
    def of(cls, echoes: int, block: int, nodes: int) -> "Scratch":
        return cls(
            block,
            pyfftw.zeros_aligned((echoes, 2 * SLOPE), np.float32, n=64),
            pyfftw.zeros_aligned((echoes, 2 * IM), np.float32, n=64),
            pyfftw.zeros_aligned(2 * IM, np.float32, n=64),
            np.zeros((echoes, 2, nodes), np.float32),
            np.zeros((echoes, 2), complex),
            np.zeros((echoes, SEGMENTS), complex),
            np.zeros(1),
            np.zeros((3 * echoes, 3 * echoes), complex),
            np.zeros(3 * echoes, complex),
            np.zeros((4 * echoes, 4 * echoes)),
            np.zeros(4 * echoes),
            np.zeros(4 * echoes, complex),
            np.zeros((2, echoes), ECHO),
        )


@inner_kernel
def _power(value: complex) -> float:
    return value.real * value.real + value.imag * value.imag


@inner_kernel
def _copy(source: np.ndarray, target: np.ndarray, count: int) -> None:
    for n in range(count):
        target[n] = source[n]


@inner_kernel
def _prepare(model: Model, echoes: np.ndarray, size: int, work: Scratch) -> None:
    """Each echo's interpolation weights and Doppler ramp."""
    nodes = len(model.lagrange)
    for k in range(len(echoes)):
        fraction = echoes[k].delay - np.rint(echoes[k].delay)
        for node in range(nodes):
            value, slope = 0.0, 0.0
            for power in range(nodes - 1, -1, -1):
                slope = slope * fraction + value
                value = value * fraction + model.lagrange[power, node]
            work.weights[k, 0, node], work.weights[k, 1, node] = value, slope
        rate = 2 * np.pi * echoes[k].doppler / model.length
        turn, filled, ramp = np.exp(1j * rate), 1, work.ramps[k]
        ramp[0], ramp[IM] = 1, 0
        while filled < work.block:  # Doubling: the second half is the first, turned.
            half, cos, sin = ramp[filled:], np.float32(turn.real), np.float32(turn.imag)
            for n in range(filled):
                half[n], half[n + IM] = ramp[n] * cos - ramp[n + IM] * sin, ramp[n] * sin + ramp[n + IM] * cos
            turn, filled = turn * turn, 2 * filled
        work.phases[k, 0], work.phases[k, 1] = np.exp(-0.5j * rate * (size - 1)), turn


@inner_kernel
def _split(samples: np.ndarray, planes: np.ndarray) -> None:
    for n in range(len(samples)):
        planes[n], planes[n + IM] = samples[n].real, samples[n].imag


@inner_kernel
def _join(planes: np.ndarray, samples: np.ndarray) -> None:
    parts = samples.view(np.float32)
    for n in range(len(samples)):
        parts[2 * n], parts[2 * n + 1] = planes[n], planes[n + IM]


@inner_kernel
def _interpolate(table: np.ndarray, first: int, weights: np.ndarray, out: np.ndarray, count: int) -> None:
    """One part of the waveform and of its slope at a fractional delay: weighted sums of the tabulated delays."""
    t0, t1, t2, t3 = table[0, first:], table[1, first:], table[2, first:], table[3, first:]
    t4, t5, t6, t7 = table[4, first:], table[5, first:], table[6, first:], table[7, first:]
    a0, a1, a2, a3, a4, a5, a6, a7 = weights[0]
    b0, b1, b2, b3, b4, b5, b6, b7 = weights[1]
    for n in range(count):
        x0, x1, x2, x3, x4, x5, x6, x7 = t0[n], t1[n], t2[n], t3[n], t4[n], t5[n], t6[n], t7[n]
        out[n] = a0 * x0 + a1 * x1 + a2 * x2 + a3 * x3 + a4 * x4 + a5 * x5 + a6 * x6 + a7 * x7
        out[n + SLOPE] = b0 * x0 + b1 * x1 + b2 * x2 + b3 * x3 + b4 * x4 + b5 * x5 + b6 * x6 + b7 * x7


@inner_kernel
def _get(planes: np.ndarray, n: int) -> np.complex64:
    return complex(planes[n], planes[n + IM])  # type: ignore[return-value]  # Numba keeps single precision.


@inner_kernel
def _put(planes: np.ndarray, n: int, value: np.complex64) -> None:
    planes[n], planes[n + IM] = value.real, value.imag


@inner_kernel
def _shift_and_subtract(waves: np.ndarray, ramp: np.ndarray, amplitude: complex, rest: np.ndarray, count: int) -> None:
    for n in range(count):
        turn = _get(ramp, n)
        wave, slope, left = _get(waves, n) * turn, _get(waves, n + SLOPE) * turn, _get(rest, n)
        _put(waves, n, wave)
        _put(waves, n + SLOPE, slope)
        _put(rest, n, left - amplitude * wave)


@inner_kernel
def _products(left: np.ndarray, right: np.ndarray, count: int) -> tuple[np.complex64, ...]:
    """The four inner products of one echo's waveform and slope with another's."""
    uu = uv = vu = vv = np.complex64(0)
    for n in range(count):
        u, v = np.conj(_get(left, n)), np.conj(_get(left, n + SLOPE))
        wave, slope = _get(right, n), _get(right, n + SLOPE)
        uu, uv, vu, vv = uu + u * wave, uv + u * slope, vu + v * wave, vv + v * slope
    return uu, uv, vu, vv


@inner_kernel
def _own_products(waves: np.ndarray, count: int) -> tuple[np.complex64, ...]:
    """The same for an echo with itself, at half the work."""
    uu, vv, uv = np.float32(0), np.float32(0), np.complex64(0)
    for n in range(count):
        wave, slope = _get(waves, n), _get(waves, n + SLOPE)
        uu, vv, uv = uu + _power(wave), vv + _power(slope), uv + np.conj(wave) * slope
    return np.complex64(uu), uv, np.conj(uv), np.complex64(vv)


@inner_kernel
def _project(waves: np.ndarray, rest: np.ndarray, count: int) -> tuple[np.complex64, np.complex64, np.float32]:
    on_wave = on_slope = np.complex64(0)
    energy = np.float32(0)
    for n in range(count):
        value = _get(rest, n)
        on_wave += np.conj(_get(waves, n)) * value
        on_slope += np.conj(_get(waves, n + SLOPE)) * value
        energy += _power(value)
    return on_wave, on_slope, energy


@inner_kernel
def subtract(model: Model, frame: np.ndarray, echoes: np.ndarray, residual: np.ndarray, work: Scratch) -> float:
    """One pass over the frame: write the residual, return its energy, and gather the normal equations.

    du/d(doppler) is u times the time. Taking each block's middle for its time costs under 0.02 dB.
    """
    size, block, count = len(frame), work.block, len(echoes)
    gram, pull, waves, phases, rest = work.gram, work.pull, work.waves, work.phases, work.rest
    _prepare(model, echoes, size, work)
    gram[: 3 * count, : 3 * count] = 0
    pull[: 3 * count] = 0
    work.segments[:count] = 0
    energy = 0.0
    for start in range(0, size, block):
        width = min(block, size - start)
        _split(frame[start : start + width], rest)
        for k in range(count):
            first = (start - int(np.rint(echoes[k].delay))) % model.period
            for part in range(2):
                _interpolate(model.tables[echoes[k].row, part], first, work.weights[k], waves[k, part * IM :], width)
            _shift_and_subtract(waves[k], work.ramps[k], np.complex64(echoes[k].amplitude * phases[k, 0]), rest, width)
        _join(rest, residual[start : start + width])
        time = 2j * np.pi * (start + (width - size) / 2) / model.length
        for k in range(count):
            back = np.conj(phases[k, 0])
            on_wave, on_slope, part = _project(waves[k], rest, width)
            energy += part / count
            pull[3 * k] += back * on_wave
            pull[3 * k + 1] += back * on_slope
            pull[3 * k + 2] -= time * back * on_wave
            work.segments[k, start * SEGMENTS // size] += back * on_wave
            for j in range(k + 1):
                uu, uv, vu, vv = _products(waves[k], waves[j], width) if j < k else _own_products(waves[k], width)
                turn = back * phases[j, 0]
                for i, (with_wave, with_slope) in enumerate(
                    ((turn * uu, turn * uv), (turn * vu, turn * vv), (-time * turn * uu, -time * turn * uv))
                ):
                    gram[3 * k + i, 3 * j] += with_wave
                    gram[3 * k + i, 3 * j + 1] += with_slope
                    gram[3 * k + i, 3 * j + 2] += time * with_wave
        for k in range(count):
            phases[k, 0] *= phases[k, 1]
    for i in range(3 * count):
        for j in range(i):
            gram[j, i] = np.conj(gram[i, j])
    return energy


@inner_kernel
def _basis(unknown: int, count: int) -> int:
    """The unknowns are every amplitude's two parts, then every (delay, doppler). This is one's basis vector."""
    return 3 * (unknown // 2) if unknown < 2 * count else 3 * (unknown // 2 - count) + 1 + unknown % 2


@inner_kernel
def _solve(echoes: np.ndarray, unknowns: int, work: Scratch) -> float:
    """Least squares for the first `unknowns`, by Cholesky, into work.step. Returns the energy explained."""
    count, normal, step, factors = len(echoes), work.normal, work.step, work.factors
    for i in range(unknowns):
        factors[i] = (1j if i % 2 else 1 + 0j) if i < 2 * count else echoes[i // 2 - count].amplitude
    explained = 0.0
    for i in range(unknowns):
        row, left = _basis(i, count), np.conj(factors[i])
        for j in range(i + 1):
            whole = (left * work.gram[row, _basis(j, count)] * factors[j]).real
            value = whole
            for m in range(j):
                value -= normal[i, m] * normal[j, m]
            # The floor keeps coinciding echoes, and a carrier's meaningless delay, from blowing up.
            floor = 1e-6 * max(whole, _power(left)) + 1e-200
            normal[i, j] = value / normal[j, j] if j < i else np.sqrt(max(value, floor))
        value = (left * work.pull[row]).real
        for m in range(i):
            value -= normal[i, m] * step[m]
        step[i] = value / normal[i, i]
        explained += step[i] ** 2
    for i in range(unknowns - 1, -1, -1):
        for m in range(i + 1, unknowns):
            step[i] -= normal[m, i] * step[m]
        step[i] /= normal[i, i]
    return explained


@inner_kernel
def _improve(echoes: np.ndarray, work: Scratch) -> float:
    """Solve for the amplitudes, then take a Gauss-Newton step in everything. Returns the expected gain."""
    count, step = len(echoes), work.step
    gain = _solve(echoes, 2 * count, work)
    for k in range(count):
        change = complex(step[2 * k], step[2 * k + 1])
        echoes[k].amplitude += change
        for i in range(3 * count):
            work.pull[i] -= work.gram[i, 3 * k] * change
    further = _solve(echoes, 4 * count, work)
    longest = MAX_MOVE
    for i in range(2 * count, 4 * count):
        longest = max(longest, abs(step[i]))
    share = MAX_MOVE / longest
    for k in range(count):
        echoes[k].amplitude += share * complex(step[2 * k], step[2 * k + 1])
        echoes[k].delay += share * step[2 * (count + k)]
        echoes[k].doppler += share * step[2 * (count + k) + 1]
    return gain + further * share * (2 - share)


@inner_kernel
def _inverse_diagonal(index: int, unknowns: int, work: Scratch) -> float:
    """One diagonal entry of the inverse of the normal matrix's leading block, from its Cholesky factor."""
    total = 0.0
    for i in range(index, unknowns):
        value = 1.0 if i == index else 0.0
        for m in range(index, i):
            value -= work.normal[i, m] * work.step[m]
        work.step[i] = value / work.normal[i, i]
        total += work.step[i] ** 2
    return total


@inner_kernel
def _assess(echoes: np.ndarray, work: Scratch) -> None:
    count = len(echoes)
    for k in range(count):
        echo = echoes[k]
        echo.power = _power(echo.amplitude) / _inverse_diagonal(2 * k, 2 * count, work)
        echo.delay_variance = _inverse_diagonal(2 * (count + k), 4 * count, work) / 2
        echo.doppler_variance = _inverse_diagonal(2 * (count + k) + 1, 4 * count, work) / 2
        echo.local_noise = 0.0
        for value in work.segments[k]:
            echo.local_noise += _power(value)


@inner_kernel
def _noise(energy: float, size: int, count: int, floor: float) -> float:
    return max(energy / max(size - 2 * count, 1), floor)


@inner_kernel
def _burstiness(segments: np.ndarray) -> float:
    """The share of a correlation's energy in its two strongest segments. A steady echo gives 2 / SEGMENTS."""
    total = first = second = 0.0
    for value in segments:
        power = _power(value)
        total, first, second = total + power, max(first, power), max(second, min(first, power))
    return (first + second) / (total + 1e-300)


@inner_kernel
def refine(
    model: Model, frame: np.ndarray, echoes: np.ndarray, residual: np.ndarray, floor: float, work: Scratch
) -> float:
    """Move the echoes to the least-squares fit, in at most MAX_STEPS passes. Returns the residual's energy."""
    count, before, lowest = len(echoes), work.before[0], np.inf
    for attempt in range(MAX_STEPS):
        energy = subtract(model, frame, echoes, residual, work)
        if not attempt:
            work.burstiness[0] = _burstiness(work.segments[count - 1])
        if energy > lowest * (1 + 1e-6) and attempt < MAX_STEPS - 1:  # The step overshot: go back half way.
            for k in range(count):
                echoes[k].amplitude = (echoes[k].amplitude + before[k].amplitude) / 2
                echoes[k].delay = (echoes[k].delay + before[k].delay) / 2
                echoes[k].doppler = (echoes[k].doppler + before[k].doppler) / 2
            if attempt == MAX_STEPS - 2:  # The last pass takes no step, so it measures the best fit.
                _copy(before, echoes, count)
            continue
        lowest = energy
        _copy(echoes, before, count)
        gain = _improve(echoes, work)
        if gain < SETTLED * _noise(energy - gain, len(frame), count, floor):
            lowest = max(energy - gain, 0.0)
            break
        if attempt >= MAX_STEPS - 2:
            _copy(before, echoes, count)
    _assess(echoes, work)
    return lowest


@inner_kernel
def measure(
    model: Model,
    frames: np.ndarray,
    guesses: np.ndarray,
    echoes: np.ndarray,
    state: np.ndarray,
    spare: np.ndarray,
    work: Scratch,
) -> None:
    """Fit one well-predicted echo to each frame. No residual is wanted, so one pass mostly does."""
    for guess in guesses:
        found, now = echoes[guess.frame, :1], state[guess.frame]
        echo = found[0]
        echo.row, echo.delay, echo.doppler, echo.amplitude = guess.row, guess.delay, guess.doppler, 0
        for _ in range(MAX_STEPS):
            delay, doppler = echo.delay, echo.doppler
            energy = subtract(model, frames[guess.frame], found, spare, work)
            now.count, now.energy = 1, max(energy - _improve(found, work), now.floor * len(spare))
            if max(abs(echo.delay - delay), abs(echo.doppler - doppler)) < 0.02:
                break


@inner_kernel
def try_guesses(
    model: Model,
    frames: np.ndarray,
    guesses: np.ndarray,
    threshold: float,
    dynamic_range: float,
    echoes: np.ndarray,
    state: np.ndarray,
    residuals: np.ndarray,
    work: Scratch,
    searching: np.ndarray,
) -> int:
    """Add each frame's guess to its fit, and keep it if the residual drops by `threshold` noise powers.

    The frames that kept theirs and have room for more go in `searching`. Returns their count.
    """
    size, carrier = frames.shape[1], len(model.tables) - 1
    total = 0
    for guess in guesses:
        frame, found, now = frames[guess.frame], echoes[guess.frame], state[guess.frame]
        residual, count, strongest = residuals[guess.frame], now.count, 0.0
        for k in range(count):
            if found[k].row != carrier:
                strongest = max(strongest, _power(found[k].amplitude))
        if count == len(found) or guess.power <= strongest / dynamic_range / 2:
            continue
        _copy(found, work.before[1], count)
        new = found[count]
        new.row, new.delay, new.doppler, new.amplitude = guess.row, guess.delay, guess.doppler, 0
        energy = refine(model, frame, found[: count + 1], residual, now.floor, work)
        noise = _noise(energy, size, count + 1, now.floor)
        # An echo that is missing from part of the frame leaves a burst, which more echoes would only mimic.
        mimic = strongest > 0 and guess.row != carrier and work.burstiness[0] > MOST_BURSTINESS
        if mimic or not now.energy - energy > max(threshold * noise, strongest / dynamic_range):
            _copy(work.before[1], found, count)
            subtract(model, frame, found[:count], residual, work)
            continue
        count += 1
        while count > 1:  # A new echo can make an earlier, misplaced one needless.
            weakest = 0
            for k in range(count):
                weakest = k if found[k].power < found[weakest].power else weakest
            if found[weakest].power > threshold * noise / 2:
                break
            count -= 1
            found[weakest] = found[count]
            energy = refine(model, frame, found[:count], residual, now.floor, work)
        now.count, now.energy, now.noise = count, energy, _noise(energy, size, count, now.floor)
        if count < len(found):
            searching[total] = guess.frame
            total += 1
    return total

"""Take a frame's echoes out of its samples, all of them in one pass.

A frame is a float32 array indexed [frame of the group, channel, real or imaginary part, sample]: such planes
vectorise best.
"""

import numpy as np

from .._echo.ramps import lagrange
from .._echo.waveforms import BLOCK, PHASES
from .._kernel import helper, inner_kernel
from .._lanes import COUNTING, LANES, every, fill_ramp, put, take, turned
from .desk import power
from .echoes import Model

# Between the tabulated delays, polynomials through 2, 4 and 6 of them are true to -45, -74 and -106 dB.
_LAGRANGE = np.array([np.pad(lagrange(taps), ((0, 6 - taps), (3 - taps // 2,) * 2)) for taps in (2, 4, 6)])
_ENERGIES, _SLOPES = (
    (4e4, 2e7),
    (4e2, 4e5),
)  # In noise powers: up to which the first two will do for an echo, and its slope.

# How one echo is made: from the tabulated delays `steps` / PHASES and up, of which `spare` at each end have no weight.
RECIPE = np.dtype(
    [
        ("steps", "i8"),
        ("spare", "i8"),
        ("wave", "f4", 6),
        ("slope", "f4", 6),
        ("ramp", "f4", (2, LANES)),
        ("turn", "c8"),
    ]
)


@inner_kernel
def split(frames: np.ndarray, chosen: np.ndarray, planes: np.ndarray) -> None:
    """Copy the `chosen` of some frames, [frame, look, real and imaginary parts in turn], to their planes."""
    _, looks, size = frames.shape
    for frame in chosen:
        for look in range(looks):
            parts, real, imag = frames[frame, look], planes[frame * looks + look, 0], planes[frame * looks + look, 1]
            for n in range(size // 2):
                real[n], imag[n] = parts[2 * n], parts[2 * n + 1]


@helper
def _prepare(model: Model, echo: np.record, amplitudes: np.ndarray, noise: float, out: np.record) -> None:
    fraction, steep, grade = echo.delay * PHASES - np.floor(echo.delay * PHASES), 0.0, 0
    for own in amplitudes.T:
        steep += model.frames * (power(own[1]) * 3.3 + power(own[3]) * 10.8) / noise
    while grade < 2 and (echo.energy > _ENERGIES[grade] * noise or steep > _SLOPES[grade]):
        grade += 1
    gain = 1 + (grade == 0) * fraction * (1 - fraction) * (np.pi / PHASES) ** 2 / 6  # A chord lies inside its arc.
    sloped = steep > 2 * amplitudes.shape[1]  # A slope that is mere noise stays.
    for tap in range(6):
        value, slope = 0.0, 0.0
        for order in range(5, -1, -1):
            value, slope = value * fraction + _LAGRANGE[grade, order, tap], slope * fraction + value
        out.wave[tap], out.slope[tap] = gain * value, slope * PHASES * model.width * sloped
    rate = 2 * np.pi * echo.doppler / model.length
    out.steps, out.spare, out.turn = int(np.floor(echo.delay * PHASES)) - 2, 2 - grade, turned(rate * LANES)
    fill_ramp(rate, LANES, out.ramp)


@helper
def _take_out(table: np.ndarray, here: int, recipe: np.record, gains: tuple, count: int, out: np.ndarray) -> None:
    """Subtract a block of ramp (wave (g0 + g1 n + g2 n^2) + slope (g3 + g4 n)), two tabulated delays at a time."""
    (g0, g1, g2, g3, g4), turn = gains, recipe.turn
    for tap in range(recipe.spare, 6 - recipe.spare, 2):
        step, ramp, at = recipe.steps + tap, take(recipe.ramp, 0), take(COUNTING, 0)
        x, y = table[step % PHASES], table[(step + 1) % PHASES]
        x_at, y_at = here - step // PHASES, here - (step + 1) // PHASES
        a, b, c, d = recipe.wave[tap], recipe.wave[tap + 1], recipe.slope[tap], recipe.slope[tap + 1]
        if g1 == 0 and g2 == 0 and g3 == 0:
            ramp *= g0
            for n in range(0, count, LANES):
                put(out, n, take(out, n) - (a * take(x, x_at + n) + b * take(y, y_at + n)) * ramp)
                ramp *= turn
            continue
        for n in range(0, count, LANES):
            one, two = take(x, x_at + n), take(y, y_at + n)
            echo = (a * one + b * two) * (g0 + at * (g1 + at * g2)) + (c * one + d * two) * (g3 + at * g4)
            put(out, n, take(out, n) - echo * ramp)
            ramp, at = ramp * turn, at + LANES
    if count % LANES:
        put(out, count, every(0j))  # Zeros must stay after the frame's end.


@helper
def _gains(model: Model, doppler: float, own: np.ndarray, start: int, frames: range) -> tuple:
    """The amplitudes of the five shapes as polynomials in a block's samples, summed over some frames of a group."""
    growth, flat, linear, square = complex(0, 2 * np.pi / (model.cells * model.length)), 0j, 0j, 0j
    for frame in frames:
        sample = frame * model.spacing + start - (model.span - 1) / 2
        phase, x = turned(2 * np.pi * doppler / model.length * sample), growth * sample
        flat, linear, square = flat + phase, linear + phase * x, square + phase * x * x
    wave = own[0] * flat + own[2] * linear + own[4] * square, growth * (own[2] * flat + 2 * own[4] * linear)
    return wave[0], wave[1], growth * growth * own[4] * flat, own[1] * flat + own[3] * linear, growth * own[3] * flat


@inner_kernel
def subtract(
    model: Model,
    tables: np.ndarray,
    residuals: np.ndarray,
    chosen: np.ndarray,
    batch: tuple[np.ndarray, np.ndarray, np.ndarray],
    kept: int,
    recipes: np.ndarray,
) -> None:
    """Subtract the echoes of the `chosen` frames. `batch` is the echoes, amplitudes and states.

    If fewer than a group's frames are `kept` apart, the k-th loses what the frames k, k + `kept` and so on should.
    """
    echoes, amplitudes, state = batch
    for index in chosen:
        for k in range(state[index].count):
            _prepare(model, echoes[index, k], amplitudes[index, k], state[index].noise, recipes[index, k])
    for start in range(0, model.size, BLOCK):  # Each block of the tables is fetched once.
        count = min(BLOCK, model.size - start)
        for index in chosen:
            for frame in range(kept):
                for k, echo in enumerate(echoes[index, : state[index].count]):
                    recipe, frames = recipes[index, k], range(frame, model.frames, kept)
                    latest = (recipe.steps + 5) // PHASES
                    here = (start - latest) % model.period * (echo.row < model.rows) + latest
                    for sender in range(model.senders if echo.row < model.rows else 1):
                        for channel in range(model.channels):
                            own = amplitudes[index, k, :, sender * model.channels + channel]
                            gains, out = (
                                _gains(model, echo.doppler, own, start, frames),
                                residuals[index, frame, channel],
                            )
                            _take_out(tables[echo.row + sender], here, recipe, gains, count, out[:, start:])

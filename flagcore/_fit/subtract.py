"""Take a frame's echoes out of its samples, all of them in one pass."""

import numpy as np

from .._compute.kernel import helper, inner_kernel
from .._compute.lanes import COUNTING, LANES, every, fill_ramp, power, put, take, turned
from .._echo.ramps import lagrange
from .._echo.waveforms import BLOCK, PHASES
from .echoes import Batch, Model

# Between the tabulated delays, polynomials through 2, 4 and 6 of them are true to -45, -74 and -106 dB.
_LAGRANGE = np.array([np.pad(lagrange(taps), ((0, 6 - taps), (3 - taps // 2,) * 2)) for taps in (2, 4, 6)])
# In noise powers: up to which the first two will do for an echo, and for its slope.
_ENERGIES, _SLOPES = (4e4, 2e7), (4e2, 4e5)

# An echo is made from the tabulated delays `steps` / PHASES and up, of which `spare` at each end have no weight.
# `weights` give its wave and its slope. `ramp` is the start of its Doppler's, which has `turn` after two steps.
RECIPE = np.dtype(
    [("steps", "i8"), ("spare", "i8"), ("weights", "f4", (2, 6)), ("ramp", "f4", (2, 16)), ("turn", "c8")]
)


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
        out.weights[0, tap], out.weights[1, tap] = gain * value, slope * PHASES * model.width * sloped
    rate = 2 * np.pi * echo.doppler / model.length
    out.steps, out.spare, out.turn = int(np.floor(echo.delay * PHASES)) - 2, 2 - grade, turned(rate * 2 * LANES)
    fill_ramp(rate, 2 * LANES, out.ramp)


@helper
def _add(wave: tuple, recipe: np.record, part: int, gain: complex, keep: bool, out: np.ndarray) -> None:
    """A block of an echo's wave or slope, from two tabulated delays at a time. `out` may `keep` what it holds."""
    table, here, count = wave
    for tap in range(recipe.spare, 6 - recipe.spare, 2):
        step, (a, b), turn = recipe.steps + tap, recipe.weights[part, tap : tap + 2], recipe.turn
        ramp, ahead = take(recipe.ramp, 0) * gain, take(recipe.ramp, LANES) * gain
        x, y, keep = table[step % PHASES], table[(step + 1) % PHASES], keep or tap > recipe.spare
        x_at, y_at = here - step // PHASES, here - (step + 1) // PHASES
        for n in range(0, count, LANES):
            value = (a * take(x, x_at + n) + b * take(y, y_at + n)) * ramp
            put(out, n, value + take(out, n) if keep else value)
            ramp, ahead = ahead, ramp * turn  # Two ramps take turns, so that neither waits for its own product.


@helper
def _take_out(made: np.ndarray, gains: tuple, count: int, out: np.ndarray) -> None:
    """Subtract a block of wave (g0 + g1 n + g2 n^2) + slope (g3 + g4 n). A point has g0 alone."""
    wave, slope, (g0, g1, g2, g3, g4), at = made[0], made[1], gains, take(COUNTING, 0)
    if g1 == 0 and g2 == 0 and g3 == 0:
        for n in range(0, count, LANES):
            put(out, n, take(out, n) - take(wave, n) * g0)
    else:
        for n in range(0, count, LANES):
            put(out, n, take(out, n) - take(wave, n) * (g0 + at * (g1 + at * g2)) - take(slope, n) * (g3 + at * g4))
            at += LANES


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
    batch: Batch, tables: np.ndarray, chosen: np.ndarray, kept: int, recipes: np.ndarray, made: np.ndarray
) -> None:
    """Subtract the echoes of the `chosen` frames. `made` is work space.

    If fewer than a group's frames are `kept` apart, the k-th loses what the frames k, k + `kept` and so on should.
    """
    model, _, echoes, amplitudes, state, residuals = batch
    for index in chosen:
        for k in range(state[index].count):
            _prepare(model, echoes[index, k], amplitudes[index, k], state[index].noise, recipes[index, k])
    for start in range(0, model.size, BLOCK):  # Each block of the tables is fetched once.
        count = min(BLOCK, model.size - start)
        for index in chosen:
            for k, echo in enumerate(echoes[index, : state[index].count]):
                recipe, latest = recipes[index, k], (recipes[index, k].steps + 5) // PHASES
                here = (start - latest) % model.period + latest
                for sender in range(model.senders):
                    wave, direct = (
                        (tables[echo.row + sender], here, count),
                        kept * model.channels == 1 and not echo.spread,
                    )
                    for part in range(0 if direct else 1 + (echo.spread > 0)):
                        _add(wave, recipe, part, 1 + 0j, False, made[part])
                    for look in range(kept * model.channels):
                        own = amplitudes[index, k, :, sender * model.channels + look % model.channels]
                        gains = _gains(
                            model, echo.doppler, own, start, range(look // model.channels, model.frames, kept)
                        )
                        out = residuals[index, look, :, start:]
                        if direct:
                            _add(wave, recipe, 0, -gains[0], True, out)
                        else:
                            _take_out(made, gains, count, out)
                        put(residuals[index, look], model.size, every(0j))  # Zeros must stay after the frame's end.

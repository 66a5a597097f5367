"""Make echoes sample by sample from the tabulated waveform, to subtract them or to look at one alone."""

from typing import NamedTuple

import numpy as np

from .._compute.kernel import helper, inner_kernel
from .._compute.lanes import COUNTING, LANES, aligned, every, fill_ramp, power, put, take, turned
from .._echo.ramps import lagrange
from .._echo.waveforms import BLOCK, PHASES, SLOPE, Waveforms
from .echoes import Echoes
from .geometry import Geometry
from .walking import add_walking_echo

# A delay between the tabulated ones is interpolated from 2, 4 or 6 of them, which is true to -45, -74 or -106 dB.
_TAPS = 6
_LAGRANGE = np.array([np.pad(lagrange(taps), ((0, _TAPS - taps), ((_TAPS - taps) // 2,) * 2)) for taps in (2, 4, 6)])
# The energies, in noise powers, up to which 2 and 4 taps leave an error of about one noise power.
_MOST_ENERGY = (4e4, 2e7)
_MOST_SLOPE_ENERGY = (4e2, 4e5)

# How to make one echo.
RECIPE = np.dtype(
    [
        ("first_step", "i8"),  # The first of the tabulated delays, in steps of 1 / PHASES sample.
        ("unused", "i8"),  # Taps at each end that have no weight.
        ("weights", "f4", (2, _TAPS)),  # For the waveform, and for its derivative by delay.
        ("ramp", "f4", (2, 2 * LANES)),  # The start of exp(j 2 pi doppler n / N), as planes,
        ("turn", "c8"),  # and its turn over that many samples.
    ]
)


class Gains(NamedTuple):
    """Within a block, an echo is wave (constant + linear n + square n^2) + slope (slope_constant + slope_linear n)."""

    constant: complex
    linear: complex
    square: complex
    slope_constant: complex
    slope_linear: complex


@helper
def _write_recipe(geometry: Geometry, echo: np.record, amplitudes: np.ndarray, noise: float, out: np.record) -> None:
    elements = amplitudes.shape[1]
    slope_energy = 0.0
    for element in range(elements):
        slope_energy += (
            geometry.frames * SLOPE * (power(amplitudes[1, element]) + SLOPE * power(amplitudes[3, element]))
        )
    grade = 0
    while grade < 2 and (echo.energy > _MOST_ENERGY[grade] * noise or slope_energy > _MOST_SLOPE_ENERGY[grade] * noise):
        grade += 1

    step = np.floor(echo.delay * PHASES)
    fraction = echo.delay * PHASES - step
    gain = 1.0
    if grade == 0:  # A chord lies inside its arc.
        gain += fraction * (1 - fraction) * (np.pi / PHASES) ** 2 / 6
    slope_gain = PHASES * geometry.samples_per_cell
    if slope_energy < 2 * elements * noise:  # A slope that is mere noise stays in the residual.
        slope_gain = 0.0
    for tap in range(_TAPS):
        value = slope = 0.0
        for order in range(_TAPS - 1, -1, -1):  # Horner's rule
            slope = slope * fraction + value
            value = value * fraction + _LAGRANGE[grade, order, tap]
        out.weights[0, tap] = gain * value
        out.weights[1, tap] = slope_gain * slope

    rate = 2 * np.pi * echo.doppler / geometry.length
    out.first_step = int(step) - (_TAPS // 2 - 1)
    out.unused = 2 - grade
    out.turn = turned(rate * 2 * LANES)
    fill_ramp(rate, 2 * LANES, out.ramp)


@helper
def _interpolate(
    table: np.ndarray, index: int, count: int, recipe: np.record, order: int, gain: complex, add: bool, out: np.ndarray
) -> None:
    """Write or `add` a block of an echo's wave (`order` 0) or slope (1), from two tabulated delays at a time."""
    turn = recipe.turn
    for tap in range(recipe.unused, _TAPS - recipe.unused, 2):
        step = recipe.first_step + tap
        earlier, earlier_at, earlier_weight = table[step % PHASES], index - step // PHASES, recipe.weights[order, tap]
        step += 1
        later, later_at, later_weight = table[step % PHASES], index - step // PHASES, recipe.weights[order, tap + 1]
        ramp = take(recipe.ramp, 0) * gain
        next_ramp = take(recipe.ramp, LANES) * gain
        for n in range(0, count, LANES):
            value = (earlier_weight * take(earlier, earlier_at + n) + later_weight * take(later, later_at + n)) * ramp
            put(out, n, value + take(out, n) if add else value)
            ramp, next_ramp = next_ramp, ramp * turn  # They take turns, so that neither waits for its own product.
        add = True


@helper
def _table_index(geometry: Geometry, recipe: np.record, start: int) -> int:
    """The sample `start`, moved by whole periods so that all of a recipe's delays lie within the table."""
    latest = (recipe.first_step + _TAPS - 1) // PHASES
    return (start - latest) % geometry.period + latest


@helper
def _block_gains(geometry: Geometry, doppler: float, own: np.ndarray, start: int, frames: range, sign: float) -> Gains:
    """From the amplitudes of the five shapes, summed over some frames of a CPI.

    Each derivative by Doppler multiplies the echo by x = j 2 pi (n - centre) / (samples in which a cell is a cycle).
    """
    growth = complex(0, 2 * np.pi / (geometry.cells_per_bin * geometry.length))
    flat = by_x = by_square = 0j
    for frame in frames:
        sample = frame * geometry.spacing + start - (geometry.span - 1) / 2
        phase = sign * turned(2 * np.pi * doppler / geometry.length * sample)
        x = growth * sample
        flat += phase
        by_x += phase * x
        by_square += phase * x * x
    return Gains(
        own[0] * flat + own[2] * by_x + own[4] * by_square,
        growth * (own[2] * flat + 2 * own[4] * by_x),
        growth * growth * own[4] * flat,
        own[1] * flat + own[3] * by_x,
        growth * own[3] * flat,
    )


@helper
def _make_block(table: np.ndarray, index: int, count: int, recipe: np.record, spread: bool, block: np.ndarray) -> None:
    """The wave in `block[0]` and, for a spread echo, its slope in `block[1]`."""
    for order in range(2 if spread else 1):
        _interpolate(table, index, count, recipe, order, 1 + 0j, False, block[order])


@helper
def _add_block(block: np.ndarray, gains: Gains, spread: bool, count: int, out: np.ndarray) -> None:
    wave, slope = block[0], block[1]
    if not spread:
        for n in range(0, count, LANES):
            put(out, n, take(out, n) + take(wave, n) * gains.constant)
        return
    time = take(COUNTING, 0)
    for n in range(0, count, LANES):
        on_wave = gains.constant + time * (gains.linear + time * gains.square)
        on_slope = gains.slope_constant + time * gains.slope_linear
        put(out, n, take(out, n) + take(wave, n) * on_wave + take(slope, n) * on_slope)
        time += LANES


@inner_kernel
def _subtract(
    geometry: Geometry,
    tables: np.ndarray,
    planes: np.ndarray,
    frames: np.ndarray,
    echoes: Echoes,
    noise: np.ndarray,
    sums: int,
    recipes: np.ndarray,
    block: np.ndarray,
) -> None:
    """The k-th frame of a CPI loses what the frames k, k + `sums` and so on should."""
    channels = geometry.channels
    for frame in frames:
        for slot in range(echoes.counts[frame]):
            echo = echoes.records[frame, slot]
            _write_recipe(geometry, echo, echoes.amplitudes[frame, slot], noise[frame], recipes[frame, slot])
    for start in range(0, geometry.size, BLOCK):  # Each block of the tables is fetched once for the whole batch.
        count = min(BLOCK, geometry.size - start)
        for frame in frames:
            for slot in range(echoes.counts[frame]):
                echo, recipe = echoes.records[frame, slot], recipes[frame, slot]
                index = _table_index(geometry, recipe, start)
                spread = echo.spread > 0
                in_one_pass = sums * channels == 1 and not spread
                for sender in range(geometry.senders):
                    table = tables[echo.row + sender]
                    if not in_one_pass:
                        _make_block(table, index, count, recipe, spread, block)
                    for look in range(sums * channels):
                        own = echoes.amplitudes[frame, slot, :, sender * channels + look % channels]
                        summed = range(look // channels, geometry.frames, sums)
                        gains = _block_gains(geometry, echo.doppler, own, start, summed, -1.0)
                        out = planes[frame, look, :, start:]
                        if in_one_pass:
                            _interpolate(table, index, count, recipe, 0, gains.constant, True, out)
                        else:
                            _add_block(block, gains, spread, count, out)
                        put(planes[frame, look], geometry.size, every(0j))  # Zeros must stay after the look's end.


@inner_kernel
def _subtract_walking(
    geometry: Geometry, tables: np.ndarray, planes: np.ndarray, frames: np.ndarray, echoes: Echoes
) -> None:
    for frame in frames:
        for slot in range(echoes.counts[frame]):
            echo = echoes.records[frame, slot]
            for look in range(planes.shape[1]):
                member, channel = divmod(look, geometry.channels)
                for sender in range(geometry.senders):
                    own = echoes.amplitudes[frame, slot, :, sender * geometry.channels + channel]
                    add_walking_echo(geometry, tables[echo.row + sender], echo, own, member, -1.0, planes[frame, look])


@helper
def render(
    geometry: Geometry,
    tables: np.ndarray,
    echo: np.record,
    amplitudes: np.ndarray,
    look: int,
    recipe: np.record,
    out: np.ndarray,
) -> None:
    """Fill the planes `out` with one echo as it is in one look, roughly: its slope is left out.

    `recipe` is work space.
    """
    frame, channel = divmod(look, geometry.channels)
    if geometry.stretch:
        out[:] = 0
        for sender in range(geometry.senders):
            own = amplitudes[:, sender * geometry.channels + channel]
            add_walking_echo(geometry, tables[echo.row + sender], echo, own, frame, 1.0, out)
        return
    _write_recipe(geometry, echo, amplitudes, echo.energy, recipe)
    for start in range(0, geometry.size, BLOCK):
        count = min(BLOCK, geometry.size - start)
        index = _table_index(geometry, recipe, start)
        for sender in range(geometry.senders):
            own = amplitudes[:, sender * geometry.channels + channel]
            gains = _block_gains(geometry, echo.doppler, own, start, range(frame, frame + 1, 1), 1.0)
            middle = gains.constant + gains.linear * (count / 2)
            _interpolate(tables[echo.row + sender], index, count, recipe, 0, middle, sender > 0, out[:, start:])
    put(out, geometry.size, every(0j))


class Synthesiser:
    def __init__(self, waveforms: Waveforms, geometry: Geometry) -> None:
        self._waveforms = waveforms
        self._geometry = geometry
        self._block = aligned((2, 2, BLOCK + 2 * LANES))

    def subtract(
        self, planes: np.ndarray, frames: np.ndarray, echoes: Echoes, noise: np.ndarray, sums: int | None
    ) -> None:
        """As `Residuals.subtract` describes."""
        geometry = self._geometry
        if geometry.stretch:
            _subtract_walking(geometry, self._waveforms.tables, planes, frames, echoes)
            return
        recipes = np.empty(echoes.records.shape, RECIPE)
        sums = min(sums or geometry.frames, geometry.frames)
        _subtract(geometry, self._waveforms.tables, planes, frames, echoes, noise, sums, recipes, self._block)

"""One block of an echo's waveform, interpolated from the tables, and its Doppler ramp.

Real and imaginary parts lie in planes of their own, which vectorises best. The planes of a block lie at fixed offsets
in one row: the real part of u, its imaginary part, and then the same for du/d(delay).
"""

from typing import NamedTuple

import numpy as np

from .._echo.layout import Layout
from .._echo.ramps import lagrange
from .._echo.waveforms import OVERLAP, PHASES, Waveforms
from .._kernel import inline_kernel, inner_kernel

IM = OVERLAP + 16
SLOPE = 2 * IM
# What is subtracted is true to -106 dB. Correlating needs less, since its errors do not stay in the residual.
_FINE, _COARSE = lagrange(6), lagrange(4)


class Model(NamedTuple):
    """What the kernels need of `Waveforms` and `Layout`. `size` is the frame's length L, and `length` is N."""

    tables: np.ndarray
    plain: np.ndarray
    rates: np.ndarray  # xi of each sequence
    period: int
    length: int
    size: int
    frames: int
    spacing: int
    channels: int
    senders: int
    span: int

    @classmethod
    def of(cls, waveforms: Waveforms, layout: Layout) -> "Model":
        rates, size = np.array([xi for xi, _ in waveforms.curtains]), waveforms.frame_length
        shapes = waveforms.tables, waveforms.plain, rates
        return cls(*shapes, waveforms.period, waveforms.length, size, *layout, layout.span(size))


@inner_kernel
def power(value: complex) -> float:
    return value.real * value.real + value.imag * value.imag


@inner_kernel
def get(planes: np.ndarray, n: int) -> np.complex64:
    return complex(planes[n], planes[n + IM])  # type: ignore[return-value]  # Numba keeps single precision.


@inner_kernel
def put(planes: np.ndarray, n: int, value: np.complex64) -> None:
    planes[n], planes[n + IM] = value.real, value.imag


@inner_kernel
def fill_ramp(rate: float, out: np.ndarray, count: int) -> None:
    """exp(j rate n) for a `count` that is a power of two. Each doubling is the part so far, turned."""
    turn, filled = complex(np.cos(rate), np.sin(rate)), 1
    out[0], out[IM] = 1, 0
    while filled < count:
        half, single = out[filled:], np.complex64(turn)
        for n in range(filled):
            put(half, n, get(out, n) * single)
        turn, filled = turn * turn, 2 * filled


@inner_kernel
def fill_weights(delay: float, fine: bool, out: np.ndarray) -> None:
    """The weights of the tabulated delays around `delay`: out[0] gives u, and out[1] gives du/d(delay)."""
    polynomials, fraction = _FINE if fine else _COARSE, delay * PHASES - np.floor(delay * PHASES)
    for tap in range(len(polynomials)):
        value, slope = 0.0, 0.0
        for order in range(len(polynomials) - 1, -1, -1):
            slope = slope * fraction + value
            value = value * fraction + polynomials[order, tap]
        out[0, tap], out[1, tap] = value, slope * PHASES


@inline_kernel
def _tap(table: np.ndarray, step: int, part: int, here: int, period: int) -> np.ndarray:
    """One part of the stream from sample `here`, delayed by `step` / PHASES, where -PHASES <= step < 2 PHASES."""
    first = here - step // PHASES
    return table[step % PHASES, part, first + period if first < 0 else first :]


@inner_kernel
def _fill_plain(model: Model, row: int, sender: int, start: int, out: np.ndarray, count: int) -> None:
    """A bare chirp or a carrier. It comes from no sender, so it is counted with the first alone."""
    for part in range(2):
        shape, plane = model.plain[row - len(model.tables), part, start:], out[part * IM :]
        for n in range(count):
            plane[n], plane[n + SLOPE] = shape[n] * np.float32(sender == 0), 0


@inner_kernel
def fill_wave(
    model: Model, row: int, sender: int, delay: float, start: int, weights: np.ndarray, out: np.ndarray, count: int
) -> None:
    """`count` samples from `start` of u or of its slope, as the `weights` of six tabulated delays say."""
    if row >= len(model.tables):
        _fill_plain(model, row, sender, start, out, count)
        return
    whole, step = divmod(int(np.floor(delay * PHASES)), PHASES)
    table, period, here = model.tables[row + sender], model.period, (start - whole) % model.period
    a0, a1, a2, a3, a4, a5 = weights
    for part in range(2):
        t0, t1 = _tap(table, step - 2, part, here, period), _tap(table, step - 1, part, here, period)
        t2, t3 = _tap(table, step, part, here, period), _tap(table, step + 1, part, here, period)
        t4, t5 = _tap(table, step + 2, part, here, period), _tap(table, step + 3, part, here, period)
        plane = out[part * IM :]
        for n in range(count):
            plane[n] = a0 * t0[n] + a1 * t1[n] + a2 * t2[n] + a3 * t3[n] + a4 * t4[n] + a5 * t5[n]


@inner_kernel
def fill_wave_and_slope(
    model: Model, row: int, sender: int, delay: float, start: int, weights: np.ndarray, out: np.ndarray, count: int
) -> None:
    """`count` samples of u and of du/d(delay) from `start`, from four tabulated delays."""
    if row >= len(model.tables):
        _fill_plain(model, row, sender, start, out, count)
        return
    whole, step = divmod(int(np.floor(delay * PHASES)), PHASES)
    table, period, here = model.tables[row + sender], model.period, (start - whole) % model.period
    a0, a1, a2, a3 = weights[0, :4]
    b0, b1, b2, b3 = weights[1, :4]
    for part in range(2):
        t0, t1 = _tap(table, step - 1, part, here, period), _tap(table, step, part, here, period)
        t2, t3 = _tap(table, step + 1, part, here, period), _tap(table, step + 2, part, here, period)
        plane = out[part * IM :]
        for n in range(count):
            x0, x1, x2, x3 = t0[n], t1[n], t2[n], t3[n]
            plane[n] = a0 * x0 + a1 * x1 + a2 * x2 + a3 * x3
            plane[n + SLOPE] = b0 * x0 + b1 * x1 + b2 * x2 + b3 * x3

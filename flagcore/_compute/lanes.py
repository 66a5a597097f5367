"""Arithmetic on eight samples at once, for the kernels that pass over a frame.

    for n in range(0, size, LANES):
        put(out, n, take(frame, n) * conj(take(wave, n)))

Lanes are real or complex, and add, subtract and multiply with each other and with numbers. They have single precision,
but for those of `taps`, which gives the nine values of an interpolation in double.
`take` and `put` check no bounds, so their arrays run on past their ends. They accept a float32 row, a complex64 row,
or *planes*: float32 of shape (2, n), which hold the real and the imaginary parts.
"""

import math
from typing import Any

import numpy as np

from .kernel import helper
from .vectors import COUNTING, LANES, TAPS, conj, every, head, imag, put, real, squared, take, taps, times_j, total

__all__ = [
    "COUNTING",
    "LANES",
    "TAPS",
    "aligned",
    "conj",
    "every",
    "fill_ramp",
    "head",
    "imag",
    "joined",
    "mix_down",
    "planes_of",
    "power",
    "put",
    "real",
    "squared",
    "take",
    "taps",
    "times_j",
    "total",
    "turned",
]

_SERIES = np.array([(-1) ** (n // 2) / math.factorial(n) for n in range(12)])  # Of the cosine and the sine in turn.


@helper
def power(value: complex) -> float:
    return value.real * value.real + value.imag * value.imag


@helper
def turned(angle: float) -> complex:
    """exp(j angle), as the series of an eighth of it, squared three times. That is three times as quick as libm."""
    x, cos, sin = (angle - 2 * np.pi * np.rint(angle / (2 * np.pi))) / 8, 0.0, 0.0
    for n in (10, 8, 6, 4, 2, 0):
        cos, sin = cos * (x * x) + _SERIES[n], sin * (x * x) + _SERIES[n + 1]
    sin *= x
    for _ in range(3):
        cos, sin = cos * cos - sin * sin, 2 * cos * sin
    return complex(cos, sin)


@helper
def fill_ramp(rate: float, count: int, out: np.ndarray) -> None:
    """Planes of exp(j rate n), up to a power of two from `count` on. Each doubling is the part so far, turned."""
    step, turn, filled = turned(rate), 1 + 0j, LANES
    for n in range(LANES):
        out[0, n], out[1, n], turn = turn.real, turn.imag, turn * step
    while filled < count:
        for n in range(0, filled, LANES):
            put(out, filled + n, take(out, n) * turn)
        turn, filled = turn * turn, 2 * filled


@helper
def mix_down(planes: np.ndarray, wave: np.ndarray, step: int, out: np.ndarray) -> None:
    """Fill the complex64 `out` with the sums of planes conj(wave) over each `step` samples, a power of two."""
    for n in range(0, len(out) * step * (step < LANES), LANES):
        products, before = take(planes, n) * conj(take(wave, n)), every(0j)
        if step == 1:
            put(out, n, products)
        for index in range(min(LANES // step, len(out) - n // step) * (step > 1)):
            upto = head(products, (index + 1) * step)
            out[n // step + index], before = total(upto - before), upto
    for index in range(len(out) * (step >= LANES)):
        sums = every(0j)
        for n in range(index * step, min((index + 1) * step, wave.shape[1]), LANES):
            sums += take(planes, n) * conj(take(wave, n))
        out[index] = total(sums)


def aligned(shape: tuple[int, ...] | int, dtype: Any = np.float32) -> np.ndarray:
    """Zeros that begin on a cache line, and after which `take` may read a few more."""
    size = math.prod(shape if isinstance(shape, tuple) else (shape,)) * np.dtype(dtype).itemsize
    store = np.zeros(size + 256, np.uint8)
    return store[-store.ctypes.data % 64 :][:size].view(dtype).reshape(shape)


def planes_of(values: np.ndarray) -> np.ndarray:
    """Complex rows as planes, [..., real or imaginary part, n], with zeros after them that `take` may read."""
    *shape, size = values.shape
    planes = aligned((*shape, 2, size + -size % LANES + 2 * LANES))
    planes[..., 0, :size], planes[..., 1, :size] = values.real, values.imag
    return planes


def joined(planes: np.ndarray, size: int) -> np.ndarray:
    """The first `size` samples of some planes, as complex64 rows."""
    values = np.empty((*planes.shape[:-2], size), np.complex64)
    values.real, values.imag = planes[..., 0, :size], planes[..., 1, :size]
    return values

"""A patch is all that the fit sees of the residual: its correlation around one place, in a few segments of time.

Patches are indexed [place, path, half sample, segment], with the place's own Doppler taken out. They are made from
the samples or, where there are many, cut from the frame's `Responses`.
"""

import numpy as np

from .._echo.waveforms import BLOCK
from .._kernel import helper, inner_kernel
from .echoes import Model

LAGS = 12  # Half samples. Interpolation takes 9, so an echo can move by 3/4 of a sample either way.
PLANE = BLOCK + 16  # From the real to the imaginary part of a block.


def segments_in_a_frame(model: Model) -> int:
    """16 or more in a group: once an echo has moved by a cell, their error is 44 dB down. Long frames need less."""
    sparse = max(round(model.size / model.length / model.cells), 1)  # A pulse fills only a part of its frame.
    return min(max((16 if model.size <= 2**14 else 32) >> (model.frames.bit_length() - 1), 1) * sparse, model.size)


@helper
def first_lag(place: np.record) -> int:
    """In half samples."""
    return int(np.floor(2 * place.delay)) - (LAGS // 2 - 1)


@helper
def turned(angle: float) -> complex:
    return complex(np.cos(angle), np.sin(angle))


@helper
def fill_ramp(rate: float, out: np.ndarray) -> None:
    """exp(j rate n) for a block, in two planes. Each doubling is the part so far, turned."""
    turn, filled = turned(rate), 1
    out[0], out[PLANE] = 1, 0
    while filled < BLOCK:
        half, cos, sin = out[filled:], np.float32(turn.real), np.float32(turn.imag)
        for n in range(filled):
            x, y = out[n], out[n + PLANE]
            half[n], half[n + PLANE] = x * cos - y * sin, x * sin + y * cos
        turn, filled = turn * turn, 2 * filled


@helper
def _three_lags(block: np.ndarray, count: int, wave: np.ndarray, here: int, step: int) -> tuple:
    """The block's inner products with a waveform from its entries `here`, and one and two `step`s on."""
    c0, c1, c2 = wave[0, here:], wave[0, here + step :], wave[0, here + 2 * step :]
    s0, s1, s2 = wave[1, here:], wave[1, here + step :], wave[1, here + 2 * step :]
    x0 = y0 = x1 = y1 = x2 = y2 = np.float32(0)
    for n in range(count):
        x, y = block[n], block[n + PLANE]
        x0, y0 = x0 + (x * c0[n] + y * s0[n]), y0 + (y * c0[n] - x * s0[n])
        x1, y1 = x1 + (x * c1[n] + y * s1[n]), y1 + (y * c1[n] - x * s1[n])
        x2, y2 = x2 + (x * c2[n] + y * s2[n]), y2 + (y * c2[n] - x * s2[n])
    return complex(x0, y0), complex(x1, y1), complex(x2, y2)


@inner_kernel
def correlate(
    model: Model, waves: np.ndarray, residuals: np.ndarray, places: np.ndarray, scratch: np.ndarray, out: np.ndarray
) -> None:
    """Make the patches from the samples. If `out` has room for one lag alone, that is the nearest to the place."""
    ramp, block = scratch[0], scratch[1]
    lags, segments = out.shape[2], out.shape[3] // model.frames
    for index in range(len(places)):
        place = places[index]
        rate, first = -2 * np.pi * place.doppler / model.length, first_lag(place)
        first = first if lags > 1 else int(np.floor(2 * place.delay + 0.5))
        fill_ramp(rate, ramp)
        for path in range(model.senders * model.channels):
            row, patch = place.row + path // model.channels, out[index, path]
            for segment in range(out.shape[3]):
                frame, part = divmod(segment, segments)
                planes, end = residuals[place.frame, frame, path % model.channels], (part + 1) * model.size // segments
                for lag in range(lags):
                    patch[lag, segment] = 0
                for start in range(part * model.size // segments, end * (row <= model.rows), BLOCK):
                    count, real, imag = min(BLOCK, end - start), planes[0, start:], planes[1, start:]
                    phase = turned(rate * (frame * model.spacing + start - (model.span - 1) / 2))
                    if lags == 1:
                        here = (start - (first >> 1)) % model.period * (row < model.rows)
                        cos, sin = waves[row, first & 1, 0, here:], waves[row, first & 1, 1, here:]
                        x = y = np.float32(0)
                        for n in range(count):
                            u, v = (
                                real[n] * ramp[n] - imag[n] * ramp[n + PLANE],
                                real[n] * ramp[n + PLANE] + imag[n] * ramp[n],
                            )
                            x, y = x + u * cos[n] + v * sin[n], y + v * cos[n] - u * sin[n]
                        patch[0, segment] += phase * complex(x, y)
                        continue
                    for n in range(count):
                        u, v, c, s = real[n], imag[n], ramp[n], ramp[n + PLANE]
                        block[n], block[n + PLANE] = u * c - v * s, u * s + v * c
                    for group in range(LAGS // 3):
                        last = group // 2 * 6 + group % 2 + 4
                        half = first + last
                        here = (start - (half >> 1)) % model.period * (row < model.rows)
                        sums = _three_lags(block, count, waves[row, half & 1], here, lags // LAGS)
                        for earlier in range(3):
                            patch[last - 2 * earlier, segment] += phase * sums[earlier]


@inner_kernel
def cut(
    model: Model, responses: np.ndarray, first: int, places: np.ndarray, totals: np.ndarray, out: np.ndarray
) -> None:
    """Make the patches from one frame's `responses`, which begin at the half sample `first` and cover the frame."""
    blocks, segments, lags = responses.shape[1], out.shape[3] // model.frames, responses.shape[2] // model.rows
    hop, each = model.size / blocks, blocks // segments
    for index in range(len(places)):
        place = places[index]
        rate, lag = -2 * np.pi * place.doppler / model.length, first_lag(place) - first
        step, gain = turned(rate * hop), (rate * hop / 2 + 1e-9) / np.sin(rate * hop / 2 + 1e-9)
        for path in range(model.senders * model.channels):
            column = (place.row + path // model.channels) * lags + lag
            for frame in range(model.frames):
                lines = responses[frame * model.channels + path % model.channels]
                phase = gain * turned(rate * (frame * model.spacing + (hop - model.span) / 2))
                for part in range(segments):
                    for n in range(len(totals)):
                        totals[n] = 0
                    for block in range(part * each, (part + 1) * each):
                        line, turn, phase = lines[block, column:], np.complex64(phase), phase * step
                        for n in range(len(totals)):
                            totals[n] += line[n] * turn
                    for n in range(len(totals)):
                        out[index, path, n, frame * segments + part] = totals[n]

"""The two passes over a frame that the fit is made of: correlate it with echoes, and subtract echoes from it.

A frame is a float32 array indexed [frame of the group, channel, real or imaginary part, sample]. Both passes go
block by block, and one block of an echo's waveform serves every frame and channel.
"""

from typing import NamedTuple

import numpy as np
import pyfftw

from .._echo.waveforms import OVERLAP
from .._kernel import inner_kernel
from .waves import IM, SLOPE, Model, fill_ramp, fill_wave, fill_wave_and_slope, fill_weights, get, power, put


class Blocks(NamedTuple):
    """Work space for passes with up to E echoes at once, and the results of `correlate`.

    Shape 0 is an echo's waveform u and shape 1 is du/d(delay), both Doppler-shifted. t runs from -1/2 to 1/2.
    """

    width: int  # Samples in a block: a power of two.
    waves: np.ndarray  # (E, 4 planes): both shapes over one block
    ramps: np.ndarray  # (E, 2 planes): the Doppler ramp over one block
    weights: np.ndarray  # (E, shape, taps): of the tabulated delays
    phases: np.ndarray  # (E,): at this block's start
    products: np.ndarray  # (E, E, shape, shape): inner products over this block
    gram: np.ndarray  # [sender, k, j, shape, shape, p]: the sum of conj(shape of k) t^p (shape of j), for j <= k
    pull: np.ndarray  # [path, k, shape, p]: the sum of conj(shape of k) t^p frame
    sums: np.ndarray  # [path, frame, block]: each block's correlation with the first echo
    spread: np.ndarray  # (E,): the frame's energy along u, if every block and path may have its own amplitude

    @classmethod
    def of(cls, echoes: int, model: Model, blocks: int = 16) -> "Blocks":
        """Cuts a frame into about `blocks` blocks, or more where they would be long."""
        width, paths = min(OVERLAP, 2 ** max(round(np.log2(model.size / blocks)), 0)), model.senders * model.channels
        return cls(
            width,
            pyfftw.zeros_aligned((echoes, 2 * SLOPE), np.float32, n=64),
            pyfftw.zeros_aligned((echoes, 2 * IM), np.float32, n=64),
            np.zeros((echoes, 2, 6), np.float32),
            np.zeros(echoes, complex),
            np.zeros((echoes, echoes, 2, 2), complex),
            np.zeros((model.senders, echoes, echoes, 2, 2, 5), complex),
            np.zeros((paths, echoes, 2, 3), complex),
            np.zeros((paths, model.frames, -(-model.size // width)), complex),
            np.zeros(echoes),
        )


@inner_kernel
def _prepare(model: Model, echoes: np.ndarray, fine: bool, work: Blocks) -> bool:
    """Each echo's interpolation weights and Doppler ramp. Returns whether any delay drifts."""
    drifting = False
    for k, echo in enumerate(echoes):
        fill_weights(echo.delay, fine, work.weights[k])
        fill_ramp(2 * np.pi * echo.doppler / model.length, work.ramps[k], work.width)
        drifting |= echo.drift != 0
    return drifting


@inner_kernel
def _time(model: Model, sample: float) -> float:
    return (sample - (model.span - 1) / 2) / model.span


@inner_kernel
def _phase(model: Model, echo: np.record, sample: int, time: float) -> complex:
    """The Doppler phase at `sample` of the group, with the bend as it is at `time`."""
    angle = 2 * np.pi * echo.doppler / model.length * (sample - (model.span - 1) / 2) + echo.bend * time * time
    return complex(np.cos(angle), np.sin(angle))


@inner_kernel
def _shift(waves: np.ndarray, ramp: np.ndarray, count: int, out: np.ndarray) -> None:
    """Apply the Doppler ramp to both shapes, and write their inner products with each other."""
    uu = vv = np.float32(0)
    uv = np.complex64(0)
    for n in range(count):
        turn = get(ramp, n)
        wave, slope = get(waves, n) * turn, get(waves, n + SLOPE) * turn
        put(waves, n, wave)
        put(waves, n + SLOPE, slope)
        uu, vv, uv = uu + power(wave), vv + power(slope), uv + np.conj(wave) * slope
    out[0, 0], out[0, 1], out[1, 0], out[1, 1] = uu, uv, np.conj(uv), vv


@inner_kernel
def _products(left: np.ndarray, right: np.ndarray, count: int, out: np.ndarray) -> None:
    """The four inner products of one echo's shapes with another's."""
    uu = uv = vu = vv = np.complex64(0)
    for n in range(count):
        u, v = np.conj(get(left, n)), np.conj(get(left, n + SLOPE))
        wave, slope = get(right, n), get(right, n + SLOPE)
        uu, uv, vu, vv = uu + u * wave, uv + u * slope, vu + v * wave, vv + v * slope
    out[0, 0], out[0, 1], out[1, 0], out[1, 1] = uu, uv, vu, vv


@inner_kernel
def _project(waves: np.ndarray, real: np.ndarray, imag: np.ndarray) -> tuple[np.complex64, np.complex64]:
    on_wave = on_slope = np.complex64(0)
    for n in range(len(real)):
        value = complex(real[n], imag[n])
        on_wave, on_slope = on_wave + np.conj(get(waves, n)) * value, on_slope + np.conj(get(waves, n + SLOPE)) * value
    return on_wave, on_slope


@inner_kernel
def _add_moments(totals: np.ndarray, value: complex, time: float) -> None:
    for order in range(len(totals)):
        totals[order] += value
        value = complex(value.real * time, value.imag * time)


@inner_kernel
def _shapes(model: Model, echoes: np.ndarray, sender: int, start: int, count: int, time: float, work: Blocks) -> None:
    """Fill `work.waves` and `work.products` for one block."""
    for k, echo in enumerate(echoes):
        delay = echo.delay + echo.drift * time
        if echo.drift:
            fill_weights(delay, False, work.weights[k])
        fill_wave_and_slope(model, echo.row, sender, delay, start, work.weights[k], work.waves[k], count)
        _shift(work.waves[k], work.ramps[k], count, work.products[k, k])
        for j in range(k):
            _products(work.waves[k], work.waves[j], count, work.products[k, j])


@inner_kernel
def _gather(planes: np.ndarray, k: int, sender: int, where: tuple, time: float, work: Blocks) -> None:
    """Add one block of one frame to echo k's results. `where` is (frame, block, start, end)."""
    frame, block, start, end = where
    back = np.conj(work.phases[k])
    for channel in range(len(planes)):
        path = sender * len(planes) + channel
        on_wave, on_slope = _project(work.waves[k], planes[channel, 0, start:end], planes[channel, 1, start:end])
        _add_moments(work.pull[path, k, 0], back * on_wave, time)
        _add_moments(work.pull[path, k, 1], back * on_slope, time)
        work.spread[k] += power(on_wave) / (work.products[k, k, 0, 0].real + 1e-20)
        if k == 0:
            work.sums[path, frame, block] = back * on_wave
    for j in range(k + 1):
        for left in range(2):
            for right in range(2):
                value = back * work.phases[j] * work.products[k, j, left, right]
                _add_moments(work.gram[sender, k, j, left, right], value, time)


@inner_kernel
def correlate(model: Model, frames: np.ndarray, echoes: np.ndarray, work: Blocks) -> None:
    """Fill the results in `work` for the echoes' places. Their amplitudes play no part.

    Each block's middle stands for t throughout the block, which costs under 0.02 dB.
    """
    drifting = _prepare(model, echoes, False, work)
    work.gram[:, : len(echoes), : len(echoes)] = 0
    work.pull[:, : len(echoes)] = 0
    work.spread[:] = 0
    for sender in range(model.senders):
        for block, start in enumerate(range(0, model.size, work.width)):
            end = min(start + work.width, model.size)
            for frame in range(model.frames):
                first = frame * model.spacing + start
                time = _time(model, first + (end - start - 1) / 2)
                if frame == 0 or drifting:
                    _shapes(model, echoes, sender, start, end - start, time, work)
                for k, echo in enumerate(echoes):
                    work.phases[k] = _phase(model, echo, first, time)
                    _gather(frames[frame, : model.channels], k, sender, (frame, block, start, end), time, work)


@inner_kernel
def _take(
    wave: np.ndarray, ramp: np.ndarray, gain: complex, growth: complex, real: np.ndarray, imag: np.ndarray
) -> np.float32:
    """Subtract (gain + growth n) ramp wave. Returns the energy that is left."""
    energy, first, step = np.float32(0), np.complex64(gain), np.complex64(growth)
    for n in range(len(real)):
        place = np.float32(np.int32(n))
        now = complex(first.real + step.real * place, first.imag + step.imag * place)
        left = complex(real[n], imag[n]) - now * get(ramp, n) * get(wave, n)
        real[n], imag[n] = left.real, left.imag
        energy += power(left)
    return energy


@inner_kernel
def _envelope(model: Model, echo: np.record, first: int, count: int) -> tuple[complex, complex]:
    """A block's gain at its first sample, and its growth from each sample to the next."""
    time = _time(model, first + (count - 1) / 2)
    phase, size = _phase(model, echo, first, time), 1 + time * (echo.fade + time * echo.swell)
    growth = phase * complex(echo.fade + 2 * time * echo.swell, 2 * time * echo.bend * size) * (1 / model.span)
    return phase * size - growth * ((count - 1) / 2), growth


@inner_kernel
def _subtract_block(model: Model, frames: np.ndarray, echo: np.record, k: int, where: tuple, work: Blocks) -> float:
    """One block of echo k through one sender, from every frame. `where` is (sender, shape, start, end)."""
    sender, shape, start, end = where
    wave, left = work.waves[0], 0.0
    for frame in range(model.frames):
        first = frame * model.spacing + start
        if frame == 0 or echo.drift:
            delay = echo.delay + echo.drift * _time(model, first + (end - start - 1) / 2)
            if echo.drift:
                fill_weights(delay, True, work.weights[k])
            fill_wave(model, echo.row, sender, delay, start, work.weights[k, shape], wave, end - start)
        gain, growth = _envelope(model, echo, first, end - start)
        for channel in range(model.channels):
            amplitude = echo.amplitudes[sender * model.channels + channel] * (1j * echo.tilt if shape else 1)
            real, imag = frames[frame, channel, 0, start:end], frames[frame, channel, 1, start:end]
            left += _take(wave, work.ramps[k], amplitude * gain, amplitude * growth, real, imag)
    return left


@inner_kernel
def subtract(model: Model, frames: np.ndarray, echoes: np.ndarray, work: Blocks) -> float:
    """Take one or more echoes out of the frame, in place. Returns the energy that is left."""
    _prepare(model, echoes, True, work)
    energy = 0.0
    for start in range(0, model.size, work.width):
        end, left = min(start + work.width, model.size), 0.0
        for k, echo in enumerate(echoes):
            for sender in range(model.senders):
                for shape in range(2 if echo.tilt else 1):
                    left = _subtract_block(model, frames, echo, k, (sender, shape, start, end), work)
        energy += left
    return energy


@inner_kernel
def split(samples: np.ndarray, planes: np.ndarray) -> float:
    """Copy complex samples into a real and an imaginary plane. Returns their energy."""
    energy = 0.0
    for start in range(0, len(samples), 4096):
        some, real, imag, part = samples[start : start + 4096], planes[0, start:], planes[1, start:], np.float32(0)
        for n in range(len(some)):
            value = some[n]
            real[n], imag[n] = value.real, value.imag
            part += power(value)
        energy += part
    return energy

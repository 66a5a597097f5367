"""Take a frame's echoes out of its samples, all of them in one pass.

A frame is a float32 array indexed [frame of the group, channel, real or imaginary part, sample]: such planes
vectorise best.
"""

import numpy as np

from .._echo.ramps import lagrange
from .._echo.waveforms import BLOCK, PHASES
from .._kernel import helper, inner_kernel
from .desk import power
from .echoes import Model
from .patches import PLANE, fill_ramp, turned

_LAGRANGE = lagrange(6)  # Between the tabulated delays, true to -106 dB.
_WEAK = 4e4  # Noise powers. Up to here a straight line will do, which is true to -45 dB.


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
def _fill_weights(delay: float, width: float, fine: bool, fine_slope: bool, out: np.ndarray) -> None:
    """The weights of six tabulated delays: the first six give the waveform, and the next its slope by delay."""
    fraction = delay * PHASES - np.floor(delay * PHASES)
    for tap in range(6):
        value, slope = 0.0, 0.0
        for order in range(5, -1, -1):
            value, slope = value * fraction + _LAGRANGE[order, tap], slope * fraction + value
        out[tap], out[6 + tap] = value, slope * PHASES * width
    if not fine:
        gain = 1 + fraction * (1 - fraction) * (np.pi / PHASES) ** 2 / 6  # A chord lies inside its arc.
        out[2], out[3] = gain * (1 - fraction), gain * fraction
    if not fine_slope:
        out[8], out[9] = -PHASES * width, PHASES * width


@helper
def _fill_wave(
    table: np.ndarray, steps: int, here: int, weights: np.ndarray, count: int, fine: bool, out: np.ndarray
) -> None:
    """One block of a waveform, from six delays, of which the first is `steps` / PHASES. `here` is where the last is."""
    a0, a1, a2, a3, a4, a5 = weights[0], weights[1], weights[2], weights[3], weights[4], weights[5]
    last = (steps + 5) // PHASES
    for part in range(2):
        t0 = table[steps % PHASES, part, here + last - steps // PHASES :]
        t1 = table[(steps + 1) % PHASES, part, here + last - (steps + 1) // PHASES :]
        t2 = table[(steps + 2) % PHASES, part, here + last - (steps + 2) // PHASES :]
        t3 = table[(steps + 3) % PHASES, part, here + last - (steps + 3) // PHASES :]
        t4 = table[(steps + 4) % PHASES, part, here + last - (steps + 4) // PHASES :]
        t5, plane = table[(steps + 5) % PHASES, part, here:], out[part * PLANE :]
        for n in range(count * (not fine)):
            plane[n] = a2 * t2[n] + a3 * t3[n]
        for n in range(count * fine):
            plane[n] = a0 * t0[n] + a1 * t1[n] + a2 * t2[n] + a3 * t3[n] + a4 * t4[n] + a5 * t5[n]


@helper
def _take(wave: np.ndarray, ramp: np.ndarray, gains: tuple, count: int, real: np.ndarray, imag: np.ndarray) -> None:
    """Subtract wave[n] ramp[n] (gains[0] + gains[1] n + gains[2] n^2)."""
    first, second, third = np.complex64(gains[0]), np.complex64(gains[1]), np.complex64(gains[2])
    if second == 0 and third == 0:
        for n in range(count):
            value = first * complex(wave[n], wave[n + PLANE]) * complex(ramp[n], ramp[n + PLANE])
            real[n], imag[n] = real[n] - value.real, imag[n] - value.imag
        return
    for n in range(count):
        at = np.float32(np.int32(n))
        gain = complex(
            first.real + at * (second.real + at * third.real), first.imag + at * (second.imag + at * third.imag)
        )
        value = gain * complex(wave[n], wave[n + PLANE]) * complex(ramp[n], ramp[n + PLANE])
        real[n], imag[n] = real[n] - value.real, imag[n] - value.imag


@inner_kernel
def subtract(
    model: Model,
    tables: np.ndarray,
    residuals: np.ndarray,
    chosen: np.ndarray,
    echoes: np.ndarray,
    amplitudes: np.ndarray,
    state: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """Subtract the echoes of the `chosen` frames. `scratch` has a row for each."""
    wave, growth, paths = scratch[-1], complex(0, 2 * np.pi / (model.cells * model.length)), amplitudes.shape[3]
    for index in chosen:
        now, frames, weak = state[index], residuals[index], _WEAK * state[index].noise
        for k in range(now.count):
            echo, slope = echoes[index, k], 0.0
            for own in amplitudes[index, k].T:
                slope += model.frames * (power(own[1]) * 3.3 + power(own[3]) * 10.8)
            fill_ramp(2 * np.pi * echo.doppler / model.length, scratch[k])
            _fill_weights(echo.delay, model.width, echo.energy > weak, slope > weak / 100, scratch[k, BLOCK:])
            scratch[k, BLOCK + 12], scratch[k, BLOCK + 13] = echo.energy / weak, slope / weak * 100
            scratch[k, BLOCK + 14] = 1 + (slope > 2 * now.noise * paths)  # A slope that is mere noise stays.
        for start in range(0, model.size, BLOCK):
            count = min(BLOCK, model.size - start)
            for k in range(now.count):
                echo = echoes[index, k]
                steps, rate = int(np.floor(echo.delay * PHASES)) - 2, 2 * np.pi * echo.doppler / model.length
                here = (start - (steps + 5) // PHASES) % model.period * (echo.row < model.rows)
                terms = int(scratch[k, BLOCK + 14])
                for term in range(terms * (model.senders if echo.row < model.rows else 1)):
                    sender, sloped = divmod(term, terms)
                    weights, fine = scratch[k, BLOCK + 6 * sloped :], scratch[k, BLOCK + 12 + sloped] > 1
                    _fill_wave(tables[echo.row + sender], steps, here, weights, count, fine, wave)
                    for frame in range(model.frames):
                        sample = frame * model.spacing + start - (model.span - 1) / 2
                        phase, x = turned(rate * sample), growth * sample
                        for channel in range(model.channels):
                            own = amplitudes[index, k, :, sender * model.channels + channel]
                            a, b, c = own[sloped] * phase, own[2 + sloped] * phase, own[4] * phase * (1 - sloped)
                            gains = a + x * (b + x * c), growth * (b + 2 * x * c), growth * growth * c
                            planes = frames[frame, channel]
                            _take(wave, scratch[k], gains, count, planes[0, start:], planes[1, start:])

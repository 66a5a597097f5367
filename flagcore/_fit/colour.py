"""The noise as a plain waveform sees it: the residual's power, weighted by the waveform's own in frequency and time.

A Flag fills the band evenly, so it sees the mean. Another waveform may lie just where the receiver passes most noise.
"""

import numpy as np
import scipy.fft
import scipy.ndimage

from .._compute.fft import fast_size
from .._compute.kernel import inner_kernel
from .._compute.lanes import LANES, aligned, every, head, put, squared, take, total
from .._compute.plans import Plan, plan, transform
from .._echo.waveforms import Waveforms
from .doubt import set_noise
from .echoes import Batch
from .fit import Fit

_PIECE, _PIECES = 4096, 4  # Of the residual, from which its spectrum's shape is taken.


@inner_kernel
def _weigh(batch: Batch, frames: np.ndarray, weights: tuple, forward: Plan, work: np.ndarray) -> None:
    """`weights` are the waveform's power and its slope's by frequency, and for a pulse its power by time."""
    (level, slope, envelope), size, piece = weights, batch.model.size, min(batch.model.size, _PIECE)
    for frame in frames:
        looks, now, mean, seen, sloped, timed = batch.residuals[frame], batch.state[frame], 0.0, 0.0, 0.0, 0.0
        pieces = len(looks) * (size // piece)
        for index in range(min(pieces, _PIECES)):
            look, part = divmod(index * (pieces - 1) // max(min(pieces, _PIECES) - 1, 1), size // piece)
            for n in range(0, piece, LANES):
                put(work[0], n, head(take(looks[look], part * piece + n), piece - n))
            transform(forward, work[0], work[1])
            for n, value in enumerate(work[1]):
                power = np.float64(value.real) ** 2 + np.float64(value.imag) ** 2
                mean, seen, sloped = mean + power, seen + power * level[n], sloped + power * slope[n]
        for planes in looks:
            sums = every(0.0)
            for n in range(0, len(envelope), LANES):
                sums += squared(take(planes, n)) * take(envelope, n)
            timed += total(sums)
        if mean > 0:
            gain = max(timed / now.energy, 1e-3) if len(envelope) else 1.0
            now.colour[0], now.colour[1] = gain * max(seen / mean, 1e-6), gain * max(sloped / mean, 1e-6)
            set_noise(now, len(looks), size, now.energy)


class Colour:
    def __init__(self, waveforms: Waveforms) -> None:
        piece = min(waveforms.frame_length, _PIECE)
        size, envelope, self._pulsed = fast_size(piece), np.zeros(0), 1.0
        streams = np.array([waveforms.stream(row, 0.0) for row in range(waveforms.count)])
        if waveforms.pulsed:  # An echo may come at any delay of the zone.
            span = min(2 * waveforms.zone[0] + waveforms.length // 64 + 1, waveforms.period)
            envelope = scipy.ndimage.uniform_filter1d(np.mean(np.abs(streams) ** 2, axis=0), span, mode="wrap")
            envelope = envelope[: waveforms.frame_length] / envelope[: waveforms.frame_length].mean()
            envelope, self._pulsed = np.pad(envelope, (0, -len(envelope) % LANES)), float(np.mean(envelope**2))
        streams = np.pad(streams, ((0, 0), (0, -streams.shape[1] % piece))).reshape(-1, piece)
        powers = np.mean(np.abs(scipy.fft.fft(streams, size)) ** 2, axis=0, dtype=float)
        # An echo's Doppler moves its spectrum, and the fine grain of that is chance.
        smoothed = max(2 * waveforms.zone[1] * size // waveforms.length, size // 128) + 1
        powers = np.maximum(scipy.ndimage.uniform_filter1d(powers, smoothed, mode="wrap"), 0)
        slopes = powers * (scipy.fft.fftfreq(size) - np.average(scipy.fft.fftfreq(size), weights=powers)) ** 2 + 1e-30
        self._weights = tuple(each.astype("f4") for each in (powers / powers.mean(), slopes / slopes.mean(), envelope))
        self._crowding = float(np.mean(self._weights[0] ** 2))  # 2 for a waveform in half of the band.
        self._work = plan(size), aligned((2, size), np.complex64)

    def independent(self, total: int) -> float:
        """The samples of white noise that would give as good an estimate as `total` samples give this way."""
        return max(1 / (self._pulsed / total + (self._crowding - 1) / min(total, _PIECE * _PIECES)), 8)

    def __call__(self, fit: Fit, frames: np.ndarray) -> None:
        """Set the `colour` of these frames, and the noise with it."""
        _weigh(fit.batch, frames, self._weights, *self._work)

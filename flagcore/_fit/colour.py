"""The noise as a plain waveform sees it: the residual's power, weighted by the waveform's own in frequency and time.

A Flag fills the band evenly, so it sees the mean. Another waveform may lie just where the receiver passes most noise.
"""

import numpy as np
import scipy.fft
import scipy.ndimage

from .._echo.waveforms import Waveforms
from .._fft import Transform, fast_size
from .._kernel import inner_kernel
from .doubt import set_noise
from .fit import Fit

_PIECE, _PIECES = 4096, 4  # Of the residual, from which its spectrum's shape is taken.


@inner_kernel
def _cut(planes: np.ndarray, first: int, pieces: np.ndarray, size: int, out: np.ndarray) -> None:
    for index in range(len(pieces)):
        look, start = first + pieces[index, 0], pieces[index, 1]
        real, imag, parts = planes[look, 0, start:], planes[look, 1, start:], out[index]
        for n in range(size):
            parts[2 * n], parts[2 * n + 1] = real[n], imag[n]


@inner_kernel
def _weigh(
    spectra: np.ndarray, weights: np.ndarray, looks: np.ndarray, size: int, envelope: np.ndarray, now: np.record
) -> None:
    mean = seen = sloped = timed = 0.0
    for spectrum in spectra:
        for n in range(len(spectrum)):
            power = np.float64(spectrum[n].real) ** 2 + np.float64(spectrum[n].imag) ** 2
            mean, seen, sloped = mean + power, seen + power * weights[0, n], sloped + power * weights[1, n]
    for look in looks[: len(looks) * (len(envelope) > 0)]:
        real, imag = look[0], look[1]
        for n in range(len(envelope)):
            timed += envelope[n] * (real[n] * real[n] + imag[n] * imag[n])
    if mean > 0:
        gain = max(timed / now.energy, 1e-3) if len(envelope) else 1.0
        now.colour[0], now.colour[1] = gain * max(seen / mean, 1e-6), gain * max(sloped / mean, 1e-6)
        set_noise(now, len(looks), size, now.energy)


class Colour:
    def __init__(self, waveforms: Waveforms) -> None:
        self._piece = piece = min(waveforms.frame_length, _PIECE)
        self._size = size = fast_size(piece)
        streams = np.array([waveforms.stream(row, 0.0) for row in range(waveforms.count)])
        self._envelope, self._pulsed = np.zeros(0, np.float32), 1.0
        if waveforms.pulsed:  # An echo may come at any delay of the zone.
            span = min(2 * waveforms.zone[0] + waveforms.length // 64 + 1, waveforms.period)
            envelope = scipy.ndimage.uniform_filter1d(np.mean(np.abs(streams) ** 2, axis=0), span, mode="wrap")
            self._envelope = envelope[: waveforms.frame_length] / envelope[: waveforms.frame_length].mean()
            self._pulsed = float(np.mean(self._envelope**2))
        streams = np.pad(streams, ((0, 0), (0, -streams.shape[1] % piece))).reshape(-1, piece)
        powers = np.mean(np.abs(scipy.fft.fft(streams, size)) ** 2, axis=0, dtype=float)
        # An echo's Doppler moves its spectrum, and the fine grain of that is chance.
        smoothed = max(2 * waveforms.zone[1] * size // waveforms.length, size // 128) + 1
        powers = np.maximum(scipy.ndimage.uniform_filter1d(powers, smoothed, mode="wrap"), 0)
        slopes = powers * (scipy.fft.fftfreq(size) - np.average(scipy.fft.fftfreq(size), weights=powers)) ** 2 + 1e-30
        self._weights = np.array([powers / powers.mean(), slopes / slopes.mean()], np.float32)
        self._crowding = float(np.mean(self._weights[0] ** 2))  # 2 for a waveform in half of the band.
        self._transform: Transform | None = None

    def independent(self, total: int) -> float:
        """The samples of white noise that would give as good an estimate as `total` samples give this way."""
        return max(1 / (self._pulsed / total + (self._crowding - 1) / min(total, _PIECE * _PIECES)), 8)

    def __call__(self, fit: Fit, frames: np.ndarray) -> None:
        """Set the `colour` of these frames, and the noise with it."""
        if not self._transform:
            each, self._transform = fit.size // self._piece, Transform(_PIECES, self._size)
            chosen = np.linspace(0, fit.looks * each - 1, min(fit.looks * each, _PIECES)).astype(np.int64)
            self._pieces = np.c_[chosen // each, chosen % each * self._piece].copy()
        for frame in frames.tolist():
            _cut(fit.planes, frame * fit.looks, self._pieces, self._piece, self._transform.source.view(np.float32))
            looks = fit.planes[frame * fit.looks :][: fit.looks]
            _weigh(self._transform(len(self._pieces)), self._weights, looks, fit.size, self._envelope, fit.state[frame])

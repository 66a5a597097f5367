"""The noise as a plain waveform sees it: the residual's power, weighted by the waveform's own in frequency and time.

A Flag fills the band evenly, so it sees the mean. Another waveform may lie just where the receiver passes most noise.
"""

from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.ndimage

from .._compute.fft import fast_size
from .._compute.kernel import inner_kernel
from .._compute.lanes import LANES, aligned, every, head, put, squared, take, total
from .._compute.plans import Plan, plan, transform
from .._echo.waveforms import Waveforms
from .echoes import Echoes
from .geometry import Geometry
from .residuals import Residuals, noise_in

_PIECE = 4096  # Samples. The shape of the residual's spectrum is taken from a few pieces.
_PIECES = 4
_LEAST_TIME_GAIN = 1e-3
_LEAST_COLOUR = 1e-6
_FEWEST_SAMPLES = 8


class _Weights(NamedTuple):
    """Each has a mean of 1."""

    spectrum: np.ndarray  # The waveform's power by frequency,
    slope_spectrum: np.ndarray  # and that of its derivative by delay.
    envelope: np.ndarray  # Its power by time, if it is a pulse. Otherwise empty.


@inner_kernel
def _weigh(
    geometry: Geometry,
    planes: np.ndarray,
    levels: np.ndarray,
    frames: np.ndarray,
    counts: np.ndarray,
    weights: _Weights,
    forward: Plan,
    work: np.ndarray,
) -> None:
    piece, spectrum = work[0], work[1]
    piece_size = min(geometry.size, _PIECE)
    pieces_in_a_look = geometry.size // piece_size
    for frame in frames:
        looks, own = planes[frame], levels[frame]
        available = len(looks) * pieces_in_a_look
        taken = min(available, _PIECES)
        evenly = by_waveform = by_slope = 0.0
        for index in range(taken):
            look, part = divmod(index * (available - 1) // max(taken - 1, 1), pieces_in_a_look)
            for n in range(0, piece_size, LANES):
                put(piece, n, head(take(looks[look], part * piece_size + n), piece_size - n))
            transform(forward, piece, spectrum)
            for n, value in enumerate(spectrum):
                power = np.float64(value.real) ** 2 + np.float64(value.imag) ** 2
                evenly += power
                by_waveform += power * weights.spectrum[n]
                by_slope += power * weights.slope_spectrum[n]
        if not evenly > 0:
            continue
        time_gain = 1.0
        if len(weights.envelope):
            by_envelope = 0.0
            for samples in looks:
                sums = every(0.0)
                for n in range(0, len(weights.envelope), LANES):
                    sums += squared(take(samples, n)) * take(weights.envelope, n)
                by_envelope += total(sums)
            time_gain = max(by_envelope / own.energy, _LEAST_TIME_GAIN)
        own.colour = time_gain * max(by_waveform / evenly, _LEAST_COLOUR)
        own.slope_colour = time_gain * max(by_slope / evenly, _LEAST_COLOUR)
        own.noise = noise_in(geometry, own, own.energy, counts[frame])


def _envelope(waveforms: Waveforms, streams: np.ndarray) -> np.ndarray:
    """A pulse's power by time, smoothed over the zone, since an echo may come at any of its delays."""
    span = min(2 * waveforms.zone[0] + waveforms.length // 64 + 1, waveforms.period)
    powers = scipy.ndimage.uniform_filter1d(np.mean(np.abs(streams) ** 2, axis=0), span, mode="wrap")
    powers = powers[: waveforms.frame_length]
    return np.pad(powers / powers.mean(), (0, -len(powers) % LANES))


def _spectrum(waveforms: Waveforms, streams: np.ndarray, piece: int) -> np.ndarray:
    """The waveform's power by frequency. It is smoothed, since Doppler moves it and its fine grain is chance."""
    size = fast_size(piece)
    pieces = np.pad(streams, ((0, 0), (0, -streams.shape[1] % piece))).reshape(-1, piece)
    powers = np.mean(np.abs(scipy.fft.fft(pieces, size)) ** 2, axis=0, dtype=float)
    span = max(2 * waveforms.zone[1] * size // waveforms.length, size // 128) + 1
    powers = np.maximum(scipy.ndimage.uniform_filter1d(powers, span, mode="wrap"), 0)
    return powers / powers.mean()


class Colour:
    def __init__(self, waveforms: Waveforms) -> None:
        streams = np.array([waveforms.stream(row, 0.0) for row in range(waveforms.count)])
        envelope = _envelope(waveforms, streams) if waveforms.pulsed else np.zeros(0)
        spectrum = _spectrum(waveforms, streams, min(waveforms.frame_length, _PIECE))
        self._forward = plan(len(spectrum))
        self._work = aligned((2, len(spectrum)), np.complex64)
        self.frequencies = len(spectrum)
        self.expect(spectrum, envelope)

    def expect(self, spectrum: np.ndarray, envelope: np.ndarray) -> None:
        """The waveform's power at each of the `frequencies` and, if it is a pulse, at each sample. Both have mean 1."""
        frequencies = scipy.fft.fftfreq(len(spectrum))
        slopes = spectrum * (frequencies - np.average(frequencies, weights=spectrum)) ** 2 + 1e-30
        self._weights = _Weights(*(each.astype(np.float32) for each in (spectrum, slopes / slopes.mean(), envelope)))
        # Each is 2 for a waveform that fills half of the time, or half of the band.
        self._time_crowding = float(np.mean(envelope**2)) if len(envelope) else 1.0
        self._band_crowding = float(np.mean(spectrum**2))

    def independent(self, samples: int) -> float:
        """The samples of white noise that would give as good an estimate as so many `samples` give this way."""
        variance = self._time_crowding / samples + (self._band_crowding - 1) / min(samples, _PIECE * _PIECES)
        return max(1 / variance, _FEWEST_SAMPLES)

    def __call__(self, residuals: Residuals, frames: np.ndarray, echoes: Echoes) -> None:
        """Set the colour in these frames' levels, and the noise with it."""
        geometry, planes, levels = residuals.geometry, residuals.planes, residuals.levels
        _weigh(geometry, planes, levels, frames, echoes.counts, self._weights, self._forward, self._work)

"""The mean ambiguity function of what was sent: its cut along the delays, times its cut along the Dopplers.

Both cuts are measured in each frame, so they follow guard bands, cyclic prefixes and bursts. Off the cuts the true
function differs from their product by chance, with a variance of `floor`. The major cycles remove that error.
"""

import math

import numpy as np
import scipy.fft
import scipy.signal

from .._compute.fft import fast_size
from .._compute.kernel import inner_kernel, kernel
from .._echo.waveforms import SLOPE
from .._fit.reference import TIGHT_OVERLAP, Table
from .cut import Cut

_MOST_LAGS = 280  # Samples and bins. Echoes further apart are taken not to overlap.
_MOST_CYCLES = 200
_SPARE_CYCLES = 12  # For the guards around the region, and for interpolation.
_WIDEST_LOBE = 32.0
_BURSTY = 1.1  # The crowding in time of a signal that is silent for a tenth of it.


@inner_kernel
def _multiply_cuts(
    by_delay: np.ndarray, by_doppler: np.ndarray, delay_powers: np.ndarray, doppler_powers: np.ndarray, table: Table
) -> None:
    """Fill the table's `cells`, `tight` and `overlaps`. The powers are as `_widened` gives them."""
    own, near, wide = doppler_powers[0], doppler_powers[1], doppler_powers[2]
    for lag, value in enumerate(by_delay):
        cells, tight, overlaps = table.cells[0, lag], table.tight[0, lag], table.overlaps[0, lag // 2]
        for step in range(len(cells)):
            cells[step] = value * by_doppler[step]
        own_here, near_here, wide_here = delay_powers[0, lag], delay_powers[1, lag], delay_powers[2, lag]
        for step in range(len(cells)):
            tight[step] = max(near_here * own[step], own_here * near[step]) > np.float32(TIGHT_OVERLAP)
        if lag % 2 == 0:
            for cycle in range(len(overlaps)):
                overlaps[cycle] = wide_here * wide[2 * cycle]


@kernel
def _widened(cut: np.ndarray) -> np.ndarray:
    """A cut's powers, their highest within a cell, and their highest within a cell and a half."""
    out = np.empty((3, len(cut)), np.float32)
    powers = cut.real**2 + cut.imag**2
    for row, half_steps in enumerate((0, 2, 3)):
        for n in range(len(cut)):
            highest = powers[n]
            for other in range(max(n - half_steps, 0), min(n + half_steps + 1, len(cut))):
                highest = max(highest, powers[other])
            out[row, n] = highest
    return out


def _width(places: np.ndarray, shares: np.ndarray) -> float:
    """Of the main lobe in cells, from the shares of the energy at places from -1/2 to 1/2 of the band or frame."""
    variance = np.dot(places**2, shares) - np.dot(places, shares) ** 2
    return math.sqrt(SLOPE / max(4 * np.pi**2 * variance, SLOPE / _WIDEST_LOBE**2))


class MeanAmbiguity:
    """For echoes of up to so many `dopplers`, in the fit's bins."""

    def __init__(self, cut: Cut, dopplers: float) -> None:
        lags = np.arange(min(cut.taps, _MOST_LAGS))
        # Two echoes on either side of the middle tap. At odd lags that is the mean of two pairs.
        self._earlier = (2 * (cut.taps // 2) - lags + np.array([[0], [1]])).clip(max=2 * (cut.taps - 1 - lags)) // 2
        self._lags = lags
        tails = cut.reach // 2
        self._taper = scipy.signal.windows.tukey(2 * len(lags) + 1, tails / len(lags))[len(lags) : -1]
        self._lag_window = scipy.signal.windows.parzen(2 * len(lags) + 1)[len(lags) : -1]
        self._frequencies = scipy.fft.fftfreq(fast_size(2 * len(lags) + 2))

        segments = cut.size // cut.segment
        self._times = (np.arange(segments) + 0.5) / segments - 0.5
        cycles = np.arange(2 * min(2 * math.ceil(dopplers) + _SPARE_CYCLES, _MOST_CYCLES) + 1) / 2
        self._steps = np.arange(len(cycles)) % (2 * segments)
        # From a transform of the segments' energies to the frame's middle, with a segment's own loss.
        self._centring = np.exp(2j * np.pi * cycles * self._times[0]) * np.sinc(cycles / segments)

        shape = 1, 4 * len(lags) - 3, 2 * len(cycles) - 1
        no_edges = np.zeros((1, 3, shape[1]), np.complex64)  # Nothing passes round the end of a frame.
        cells, tight = np.zeros(shape, np.complex64), np.zeros(shape, bool)
        overlaps = np.zeros(tight[:, ::2, ::2].shape, np.float32)
        taps = float(cut.first_tap - cut.lead), float(cut.last_tap - cut.lead)
        self.table = Table(cells, no_edges, 1, 1, 0, overlaps, tight, 1.0, False, 0.0, *taps)
        self._size = cut.size

    def renew(self, gram: np.ndarray, shares: np.ndarray) -> None:
        """From the taps' inner products, and each segment's share of the energy."""
        self._correlation = gram[self._earlier + self._lags, self._earlier].mean(axis=0)
        spectrum = scipy.fft.hfft(self._correlation * self._taper, len(self._frequencies), norm="forward")
        by_delay = _two_sided(scipy.fft.ifft(_padded(spectrum), norm="forward")[: 2 * len(self._lags) - 1])
        by_doppler = _two_sided(scipy.fft.ifft(shares, 2 * len(shares), norm="forward")[self._steps] * self._centring)

        self.envelope = shares * len(shares)  # The power in each segment, over its mean.
        self.widths = _width(self._frequencies, spectrum), _width(self._times, shares)
        # Each is 2 for a signal that fills half of the band, or half of the frame.
        band_crowding = float(np.dot(spectrum, spectrum)) * len(spectrum)
        self.time_crowding = float(np.dot(shares, shares)) * len(shares)
        self.is_bursty = self.time_crowding > _BURSTY
        self.floor = band_crowding * self.time_crowding / self._size
        _multiply_cuts(by_delay, by_doppler, _widened(by_delay), _widened(by_doppler), self.table)

    def spectrum(self, frequencies: int) -> np.ndarray:
        """The power at so many frequencies in FFT order, smoothed, and over its mean."""
        lags = min(len(self._lags), frequencies // 2)
        powers = np.maximum(scipy.fft.hfft((self._correlation * self._lag_window)[:lags].conj(), frequencies), 0)
        return powers / powers.mean()


def _padded(spectrum: np.ndarray) -> np.ndarray:
    """With zeros between its two halves, so that its transform has half steps."""
    half = len(spectrum) // 2
    return np.concatenate([spectrum[:half], np.zeros(len(spectrum)), spectrum[half:]])


def _two_sided(cut: np.ndarray) -> np.ndarray:
    """With zero in the middle, from zero on."""
    return np.concatenate([cut[:0:-1].conj(), cut]).astype(np.complex64)

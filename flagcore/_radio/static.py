"""The space of the echoes that do not move."""

import math

import numpy as np
import scipy.fft
import scipy.linalg

from .._checks import OptionError
from .._echo.region import Region
from .._echo.waveforms import Waveforms

MOST_TAPS = 4096
_GUARD = 16  # Delays learned beyond the zone, for the front end's own spread.
_TAILS = 12  # Taps at half samples. They carry the slow tails of echoes that lie between samples.


class StaticSpace:
    """Least-squares projection of a frame on zero-Doppler echoes at the region's delays."""

    def __init__(self, waveforms: Waveforms, region: Region) -> None:
        period, self._size = waveforms.period, waveforms.frame_length
        low, high = math.floor(region.min_delay) - _GUARD, math.ceil(region.max_delay) + _GUARD
        tails = np.floor((low + high + (high - low - _GUARD) * np.cos(np.linspace(0, np.pi, _TAILS))) / 2)
        self._taps = np.unique(np.r_[2 * np.arange(low, high + 1), 2 * tails.astype(int) + 1] % (2 * period))
        self._delays = (self._taps / 2 + period / 2) % period - period / 2
        self.strongest = 0.0  # The delay of the strongest echo in the last frame projected, to half a sample.
        if (taps := len(self._taps) * waveforms.count) > MOST_TAPS:
            raise OptionError("clutter", f"can learn {MOST_TAPS} delays, not {taps}: narrow the delays searched")
        self._bins = np.rint(scipy.fft.fftfreq(period) * period).astype(int)
        self._spectra = waveforms.spectra.astype(complex)
        self._peaks = scipy.fft.fft([waveforms.peak(row) for row in range(waveforms.count)])
        apart = self._taps[:, None] - self._taps
        gram = np.block([[self._lags(b * a.conj())[apart] for b in self._spectra] for a in self._spectra])
        self._factor = scipy.linalg.cho_factor(gram + 1e-10 * np.eye(taps))
        # The Gram matrix is that of a whole period. Where a frame is only part of one, iteration makes up for it.
        self._rounds = 1 if period == self._size else 6

    def _lags(self, product: np.ndarray) -> np.ndarray:
        """A correlation at every half sample, from its spectrum."""
        wide = np.zeros(2 * len(product), complex)
        wide[self._bins] = product
        return 2 * scipy.fft.ifft(wide, overwrite_x=True)

    def project(self, frame: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The frame's fixed echoes, and the same echoes as they would be if the set had no chirps."""
        count, period = self._spectra.shape
        static, bare = np.zeros(self._size, complex), np.zeros(period, np.complex64)
        for _ in range(self._rounds):
            spectrum = scipy.fft.fft(frame - static, period)
            seen = np.concatenate([self._lags(spectrum * row.conj())[self._taps] for row in self._spectra])
            self.strongest = (
                self.strongest if static.any() else float(self._delays[np.abs(seen).argmax() % len(self._taps)])
            )
            taps = np.zeros((count, 2 * period), complex)
            taps[:, self._taps] = scipy.linalg.cho_solve(self._factor, seen, check_finite=False).reshape(count, -1)
            responses = scipy.fft.fft(taps, overwrite_x=True)[:, self._bins]
            static += scipy.fft.ifft(np.sum(responses * self._spectra, axis=0))[: self._size]
            bare += np.sum(responses * self._peaks, axis=0)
        return static, scipy.fft.ifft(bare)[: self._size]

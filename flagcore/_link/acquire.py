"""Find the pilot at any delay and carrier offset, by the Flag's two line searches.

In a fading channel no single echo stands out for long. So the power of many lines and of neighbouring delays is
added up, and what is found is the place of the whole channel.
"""

from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.ndimage
import scipy.special
from numpy.lib.stride_tricks import sliding_window_view

from .._echo.waveforms import Waveforms

_LINES = 16  # The strongest curtains that are followed.
_DELAYS = 9  # Neighbours whose power is added.
_FALSE_ALARMS = 1e-4  # In each search. One costs the time of a frame, and nothing else.


class Place(NamedTuple):
    delay: int  # Samples, from 0 to a period.
    doppler: int  # Bins.


class PilotSearch:
    def __init__(self, waveforms: Waveforms, row: int) -> None:
        self._slope = waveforms.curtains[row][0]
        self._dechirp = waveforms.chirp(row).conj()
        self._template = scipy.fft.fft(waveforms.peak(row) * self._dechirp).conj().astype(np.complex64)
        # A sum of noise cells of unit mean has a gamma distribution.
        self._threshold = scipy.special.gammainccinv(_LINES * _DELAYS, _FALSE_ALARMS / waveforms.length)

    def __call__(self, samples: np.ndarray) -> Place | None:
        """Where the channel is strongest in one period of samples, which may begin anywhere in the Flag."""
        length = len(samples)
        # Step 1: without the chirp, an echo is a tone at its Doppler less the slope times its delay.
        spectrum = scipy.fft.fft(samples * self._dechirp)
        tones = np.argpartition(np.abs(spectrum), -_LINES)[-_LINES:]
        # Step 2: along each tone's curtain, the peak sequence tells the delay.
        shifted = sliding_window_view(np.tile(spectrum, 2), length)[tones]
        lines = scipy.fft.ifft(shifted * self._template, overwrite_x=True)
        powers = lines.real**2 + lines.imag**2

        noise = powers.mean()
        sums = _DELAYS * scipy.ndimage.uniform_filter1d(powers.sum(axis=0), _DELAYS, mode="wrap")
        centre = int(sums.argmax())
        if not sums[centre] > self._threshold * noise:
            return None
        delays = (centre + np.arange(_DELAYS) - _DELAYS // 2) % length
        line, strongest = np.unravel_index(powers[:, delays].argmax(), (_LINES, _DELAYS))
        doppler = int(tones[line]) + self._slope * int(delays[strongest])
        return Place(int(delays[strongest]), (doppler + length // 2) % length - length // 2)

"""One code, and the echo that it gives in a pulse's gates. Delay is in gates, and Doppler in cycles over the code."""

import math

import numpy as np
import scipy.fft

from .._echo.waveforms import SLOPE

_TAILS = 64  # Gates on each side of an echo, in which the tails of a delay between gates are modelled.
_WIDEST_CELL = 0.25  # Of the code's length.
_RIDGE = 0.6  # Of an echo's power. A code that keeps so much at a cycle of Doppler, and some delay, is a chirp.
_FINE = 32  # Delays in each gate at which that is looked for.


def information_in(shapes: np.ndarray) -> np.ndarray:
    """The Fisher information on delay and Doppler at an SNR of 1/2, from an echo and its two derivatives."""
    echo, slopes = shapes[0], shapes[1:]
    energy = np.vdot(echo, echo).real
    slopes = slopes - np.outer(slopes @ echo.conj() / energy, echo)
    return (slopes.conj() @ slopes.T).real / energy


class Code:
    """At unit energy. `times` are the gates, from an echo's start, that its model covers.

    `cell` is the range resolution in gates. A chirp that is shifted in frequency looks like one that is delayed, by
    `gates_a_cycle`. For any other code that is 0.
    """

    def __init__(self, samples: np.ndarray) -> None:
        samples = samples / np.abs(samples).max()
        self.length = len(samples)
        size = (self.length + 2 * _TAILS) | 1  # With an even size, the bin at half the rate has no one delay.
        self.times = np.arange(size) - _TAILS
        wave = np.pad(samples / np.linalg.norm(samples), (_TAILS, size - self.length - _TAILS))
        self._spectrum = scipy.fft.fft(wave)
        self._by_delay = -2j * np.pi * scipy.fft.fftfreq(size)
        self.autocorrelation = scipy.fft.ifft(np.abs(self._spectrum) ** 2)[:_TAILS]
        self.information = information_in(self.shapes(0.0, 0.0))
        self.cell = float(np.clip(math.sqrt(SLOPE / self.information[0, 0]), 1, max(_WIDEST_CELL * self.length, 1)))
        self.gates_a_cycle = self._ridge_slope()

    def _ridge_slope(self) -> float:
        shifted = scipy.fft.fft(self.shapes(0.0, 1.0)[0])
        size = len(shifted)
        powers = np.abs(_FINE * scipy.fft.ifft(scipy.fft.fftshift(self._spectrum * shifted.conj()), _FINE * size)) ** 2
        return float(scipy.fft.fftfreq(len(powers), 1 / size)[powers.argmax()]) if powers.max() > _RIDGE else 0.0

    def turns(self, doppler: float | np.ndarray, delay: float = 0.0) -> np.ndarray:
        """The Doppler shift's factor at `times`. It is 1 where the echo begins."""
        return np.exp(2j * np.pi * np.multiply.outer(doppler, self.times - delay) / self.length)

    def delayed(self, delays: np.ndarray) -> np.ndarray:
        """[delay, time], with no Doppler."""
        return scipy.fft.ifft(self._spectrum * np.exp(np.outer(delays, self._by_delay)))

    def shapes(self, delay: float, doppler: float) -> np.ndarray:
        """[3, time]: an echo of a few gates' delay, and its derivatives by delay and by Doppler but for its phase."""
        spectrum = self._spectrum * np.exp(delay * self._by_delay)
        echo, by_delay = scipy.fft.ifft([spectrum, spectrum * self._by_delay]) * self.turns(doppler, delay)
        return np.array([echo, by_delay, 2j * np.pi * self.times / self.length * echo])

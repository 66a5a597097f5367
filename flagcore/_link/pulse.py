"""Root-raised-cosine filters, for a link with more than one sample to a symbol."""

import numpy as np
import scipy.signal

_ROLL_OFF = 0.25
_SPAN = 16  # Symbols. What the cut leaves outside the band is over 50 dB down.
_DESIGN_SYMBOLS = 512  # The pulse is the inverse transform of its spectrum, over so long a time that nothing wraps.


def _pulse(oversample: int) -> np.ndarray:
    """It sums to 1."""
    frequencies = np.abs(np.fft.fftfreq(_DESIGN_SYMBOLS * oversample, 1 / oversample))
    into_roll_off = np.clip((frequencies - (1 - _ROLL_OFF) / 2) / _ROLL_OFF, 0, 1)
    response = np.fft.ifft(np.cos(np.pi / 2 * into_roll_off)).real
    half = _SPAN * oversample // 2
    return response[np.arange(-half, half + 1)].astype(np.float32)


class PulseFilter:
    """Filters a stream piece by piece. One of `up` and `down` is the oversampling, and the other is 1.

    With no oversampling it passes unchanged.
    """

    def __init__(self, up: int = 1, down: int = 1) -> None:
        self._up = up
        self._down = down
        self._taps = up * _pulse(up * down)
        self._history = np.zeros(_SPAN * down, np.complex64)

    def __call__(self, piece: np.ndarray) -> np.ndarray:
        if self._up == self._down:
            return piece
        joined = np.concatenate([self._history, piece])
        symbols = len(joined) // self._down - _SPAN
        self._history = joined[symbols * self._down :]
        filtered = scipy.signal.upfirdn(self._taps, joined, self._up, self._down)
        return filtered[_SPAN * self._up :][: symbols * self._up]

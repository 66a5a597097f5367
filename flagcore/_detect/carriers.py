"""Find DC and carriers, so that the fit subtracts them like echoes and they do not pass for noise."""

import numpy as np

from .._fft import Transform, fast_size
from .._kernel import kernel
from .fit import Fit

_SUSPICION = 12.0  # Noise passes this in about one frame of 100 000.


@kernel
def _suspects(frames: np.ndarray, guesses: np.ndarray, state: np.ndarray) -> np.ndarray:
    """The guesses that a carrier might beat. A carrier makes neighbouring samples alike, and noise does not.

    Two lags are tried, because two carriers can cancel at one.
    """
    slots, total, size = np.empty(len(guesses), np.int64), 0, frames.shape[1]
    for slot, guess in enumerate(guesses):
        now = state[guess.frame]
        if guess.power > now.energy / 2:
            continue
        frame = frames[guess.frame]
        earlier, later, latest = frame[:-2], frame[1:], frame[2:]
        one = two = np.complex64(0)
        for n in range(len(earlier)):
            one += later[n] * np.conj(earlier[n])
            two += latest[n] * np.conj(earlier[n])
        if max(abs(one), abs(two)) > max(now.noise * np.sqrt(_SUSPICION * size), guess.power / 2):
            slots[total] = slot
            total += 1
    return slots[:total]


class CarrierSearch:
    def __init__(self, length: int, size: int) -> None:
        self._length, self._size = length, size
        self._transform = Transform(1, fast_size(size))

    def __call__(self, fit: Fit, guesses: np.ndarray) -> None:
        """Replace each guess by the frame's strongest carrier, where that is significant and stronger."""
        for slot in _suspects(fit.residuals, guesses, fit.state):
            frame = guesses["frame"][slot]
            self._transform.source[0, : self._size] = fit.residuals[frame]
            spectrum = self._transform(1)[0]
            cell = int(np.argmax(spectrum.real**2 + spectrum.imag**2))
            left, middle, right = np.abs(spectrum.take([cell - 1, cell, cell + 1], mode="wrap")).tolist()
            power = (middle**2 + max(left, right) ** 2 * self._size / len(spectrum)) / self._size
            if power > max(guesses["power"][slot], 3 * _SUSPICION * fit.state["noise"][frame]):
                shift = (right - left) / (middle + max(left, right))
                doppler = (cell + shift) / len(spectrum) * self._length
                guesses[slot] = frame, fit.carrier_row, 0.0, doppler, power

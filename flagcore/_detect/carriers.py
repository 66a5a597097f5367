"""Find DC and carriers, so that the fit subtracts them like echoes and they do not pass for noise."""

import numpy as np

from .._fft import Transform, fast_size
from .._kernel import kernel
from .fit import GUESS, Fit

_SUSPICION = 12.0  # Noise passes this in about one frame of 100 000.
_OFFSETS, _REACH = np.linspace(-0.75, 0.75, 25), 8  # Cells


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


@kernel
def _strongest(spectrum: np.ndarray, kernels: np.ndarray) -> tuple[float, float]:
    """The spectrum's highest point, as (cell, power), interpolated from the cells around the highest one."""
    cell, highest = 0, np.float32(0)
    for n in range(len(spectrum)):
        power = spectrum[n].real * spectrum[n].real + spectrum[n].imag * spectrum[n].imag
        if power > highest:
            cell, highest = n, power
    best = (float(cell), 0.0)
    for index, offset in enumerate(_OFFSETS):
        value = 0j
        for tap in range(2 * _REACH + 1):
            value += kernels[index, tap] * spectrum[(cell + tap - _REACH) % len(spectrum)]
        if abs(value) ** 2 > best[1]:
            best = (cell + offset, abs(value) ** 2)
    return best


class CarrierSearch:
    def __init__(self, length: int, size: int) -> None:
        self._length, self._size, cells = length, size, fast_size(size)
        self._transform = Transform(1, cells)
        apart = (_OFFSETS[:, None] - np.arange(-_REACH, _REACH + 1)) / cells  # Cycles a sample.
        self._kernels = size / cells * np.sinc(apart * size) * np.exp(-1j * np.pi * apart * (size - 1))

    def __call__(self, fit: Fit, guesses: np.ndarray) -> np.ndarray:
        """Each frame's strongest carrier as a guess, where that is significant and stronger than the echo's."""
        found = []
        for slot in _suspects(fit.residuals, guesses, fit.state):
            frame = guesses["frame"][slot]
            self._transform.source[0, : self._size] = fit.residuals[frame]
            spectrum = self._transform(1)[0]
            cell, power = _strongest(spectrum, self._kernels)
            if power / self._size > max(guesses["power"][slot], 3 * _SUSPICION * fit.state["noise"][frame]):
                found.append((frame, fit.carrier_row, 0.0, cell / len(spectrum) * self._length, power / self._size))
        return np.array(found, GUESS)

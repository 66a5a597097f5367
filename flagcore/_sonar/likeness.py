"""How a frame compares with another. In a room nearly all of a frame is fixed echoes, so two differ by their timing."""

from typing import NamedTuple

import numpy as np
import scipy.fft

from .signal import LENGTH

CYCLES = scipy.fft.fftfreq(LENGTH)  # In a sample, for each line of a frame's spectrum.
_FINE = 8  # Lags in a sample at which a correlation is searched. A parabola goes between them.
_SUDDEN = 4.0  # Times the usual share of a frame that is unexplained,
_SLIGHT = 0.01  # and at least this share: from here, the frame is broken.


class Likeness(NamedTuple):
    """frame = gain * other + the rest"""

    gain: complex
    unexplained: float  # The rest's share of the frame's energy.


def likeness(frame: np.ndarray, other: np.ndarray) -> Likeness:
    overlap, own, its = np.vdot(other, frame), np.vdot(frame, frame).real, np.vdot(other, other).real
    if not own * its > 0:
        return Likeness(0j, 1.0)
    return Likeness(overlap / its, max(1 - abs(overlap) ** 2 / (own * its), 0.0))


def best_lag(frame_spectrum: np.ndarray, other_spectrum: np.ndarray) -> tuple[float, Likeness]:
    """The samples by which a frame is later than the other, within half a frame, and their likeness at that lag."""
    padded = np.zeros(_FINE * LENGTH, complex)
    padded[np.rint(CYCLES * LENGTH).astype(int)] = frame_spectrum * other_spectrum.conj()
    heights = np.abs(scipy.fft.ifft(padded))
    top = int(heights.argmax())
    before, peak, after = heights.take([top - 1, top, top + 1], mode="wrap")
    bend = before + after - 2 * peak
    lag = (top + ((before - after) / (2 * bend) if bend else 0.0)) / _FINE
    lag = (lag + LENGTH / 2) % LENGTH - LENGTH / 2
    return lag, likeness(frame_spectrum, other_spectrum * np.exp(-2j * np.pi * CYCLES * lag))


def is_broken(unexplained: float, usual: float) -> bool:
    """Whether a dropout or a bang has spoiled a frame. No mover appears so suddenly."""
    return unexplained > max(_SUDDEN * usual, _SLIGHT)

"""What the direct path's measurements say of the two radios' clocks, and of the lock."""

import cmath
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

_SURE_TURN = 0.2  # Bins. The phase between frames is ambiguous, so it may correct the carrier offset by no more.
_LEAST_LOSS = 0.01  # Of the amplitude. A gap that takes less of a frame shows in the next one.
_FADING = 0.05  # Of the amplitude, which is 0.4 dB. A radio's gain wanders by less.
_DEVIATIONS = 5  # Of an amplitude's noise.


class Fix(NamedTuple):
    """The direct path as measured in the window that begins at stream index `start`."""

    number: int
    row: int
    start: int
    delay: float  # Samples of the stream.
    doppler: float
    amplitude: complex
    noise: float  # The energy that the direct path leaves unexplained, in one of the set's samples.

    @property
    def energy(self) -> float:
        return abs(self.amplitude) ** 2


def frame_step(history: Sequence[Fix]) -> float:
    """The samples from one frame to the next, from the history's two ends."""
    oldest, newest = history[0], history[-1]
    return (newest.start - oldest.start + newest.delay - oldest.delay) / (newest.number - oldest.number)


def carrier_offset(history: Sequence[Fix], length: int, step: float) -> float:
    """In bins of `length` samples: the mean over the frames, sharpened by the phase between them."""
    doppler = sum(fix.doppler for fix in history) / len(history)
    progress = 0j
    for earlier, later in itertools.pairwise(history):
        if later.number == earlier.number + 1:
            expected = cmath.exp(2j * math.pi * doppler * (later.start - earlier.start) / length)
            progress += later.amplitude * (earlier.amplitude * expected).conjugate()
    correction = cmath.phase(progress) / (2 * math.pi) * length / step
    return doppler + correction if abs(correction) < _SURE_TURN else doppler


def is_torn(fix: Fix, last: Fix, size: int) -> bool:
    """Whether a part of this frame of `size` samples lies at another offset, as after a gap.

    The direct path then loses amplitude, and that energy is left over. A fade loses amplitude too, but leaves nothing.
    """
    lost = 1 - abs(fix.amplitude) / abs(last.amplitude)
    if lost <= _LEAST_LOSS + _DEVIATIONS * math.sqrt(last.noise / last.energy):
        return False
    return (fix.noise - last.noise) * size > lost * last.energy / 2


def has_faded(fix: Fix, first: Fix) -> bool:
    """Whether the amplitude has changed since the `first` fix by more than noise and the radios explain."""
    change = abs(abs(fix.amplitude) - abs(first.amplitude))
    deviation = math.sqrt((fix.noise + first.noise) / 2)
    return change > max(_FADING * abs(first.amplitude), _DEVIATIONS * deviation)

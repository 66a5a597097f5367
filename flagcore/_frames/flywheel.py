"""A time base for a channel in which every path fades.

No path can then be the reference: to lock on one would put its fading on all the others. But clocks are steady and
fading is not. So the frames follow a straight line in time and a steady carrier, which a `Guide` corrects slowly.
"""

import cmath
import collections
import math
from typing import NamedTuple, Protocol

import numpy as np

_KEPT = 64  # Measurements that the line and the carrier rest on.
_SOON = 24  # Frames
_SEED_WEIGHT = 0.01  # Of a frame's. The drift that the flywheel starts with counts only until there is a measurement.


class Offset(NamedTuple):
    """How far the whole channel lay from its usual place, in the frames around `number`."""

    number: float
    delay: float  # In the set's samples.
    doppler: float  # In bins.
    weight: float  # As a count of frames of the usual power.
    jumped: bool  # Whether the delay is a step, as after a gap, and no drift.


class Guide(Protocol):
    """What sees the whole channel in the frames that `Sync` passes on."""

    @property
    def lost(self) -> bool:
        """Whether the latest frames have held no channel."""

    def origin(self, frame: np.ndarray) -> tuple[float, float] | None:
        """A lock begins. Returns the first path's delay in this frame, in the set's samples, and the mean Doppler."""

    def forget(self) -> None:
        """The channel that follows has nothing to do with the one before."""

    def offset(self) -> Offset | None:
        """Over the frames since the last call, if they held a channel."""


class Flywheel:
    """A frame's `place` is its start in the stream, less its number times the period.

    It begins at frame `number`. `drift` is the change of the place in a frame, and `doppler` the carrier offset.
    """

    def __init__(self, number: int, place: float, drift: float, doppler: float) -> None:
        self._begin_line(number, place, drift)
        self._dopplers: collections.deque[tuple[float, float]] = collections.deque(maxlen=_KEPT)
        self.doppler = doppler
        self._start, self._phase = 0, 1 + 0j
        self._last_jump = -math.inf, 0.0

    def _begin_line(self, number: int, place: float, drift: float) -> None:
        self._places = collections.deque([(number - 1.0, place - drift, _SEED_WEIGHT), (number, place, 1.0)], _KEPT)
        self._number, self._place, self.drift = number, place, drift

    def suggest(self, doppler: float) -> None:
        """A carrier offset, which holds unless one has been measured."""
        if not self._dopplers:
            self.doppler = doppler

    def resume(self, number: int, place: float) -> None:
        """The frames were lost, and have been found at another place. The clocks have gone on as they were."""
        self.move(place - self.place(number))

    def place(self, number: float) -> float:
        return self._place + (number - self._number) * self.drift

    def move(self, samples: float) -> None:
        """Move the whole line later."""
        self._place += samples
        self._places = collections.deque([(at, place + samples, weight) for at, place, weight in self._places], _KEPT)

    def correct(self, offset: Offset, oversample: int) -> None:
        """Fit the line and the carrier anew, by weighted least squares."""
        if offset.jumped:
            self._jump(offset.number, offset.delay * oversample)
            return
        self._places.append((offset.number, self.place(offset.number) + offset.delay * oversample, offset.weight))
        numbers, places, weights = np.array(self._places).T
        self._number = round(offset.number)
        self.drift, self._place = np.polyfit(numbers - self._number, places, 1, w=np.sqrt(weights)).tolist()

        self._dopplers.append((self.doppler + offset.doppler, offset.weight))
        dopplers, weights = np.array(self._dopplers).T
        self.doppler = float(np.average(dopplers, weights=weights))

    def _jump(self, number: float, samples: float) -> None:
        """Jumps of about one size, one soon after the other, are no gaps. The drift is wrong: its line starts anew."""
        (before, size), self._last_jump = self._last_jump, (number, samples)
        self.move(samples)
        if number - before < _SOON and abs(samples - size) < abs(size) / 2:
            self._begin_line(round(number), self.place(round(number)), self.drift + samples / (number - before))

    def set_phase(self, start: int, phase: complex) -> None:
        """The carrier's phase, at unit modulus, in the middle of the frame that is cut at `start`."""
        self._start, self._phase = start, phase

    def next_phase(self, start: int, length: int) -> complex:
        """Run the carrier on to the frame that is cut at `start`. A bin is a cycle in `length` samples."""
        cycles = self.doppler * (start - self._start) / length
        self.set_phase(start, cmath.rect(1, cmath.phase(self._phase) + 2 * math.pi * cycles))
        return self._phase

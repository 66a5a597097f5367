"""Keep the frames on the direct path, so that the room's fixed echoes are the same in each.

Each frame is compared with the mean of the earlier ones. The carrier's phase tells their timing to a thousandth of a
sample, and a second-order loop follows it, as it must where a phone records a laptop. After a dropout the envelope
tells where the frames have gone, and the phase again gives the fraction.
"""

import cmath
import collections
import statistics

import numpy as np
import scipy.fft

from .front_end import FrontEnd, Tuning
from .likeness import best_lag, is_broken, likeness
from .signal import LENGTH

SETTLING_FRAMES = 3  # After a dropout, until the room's echoes are all back: 96 ms.
_LOOP_GAIN = 1 / 8  # A mover pulls each frame's phase a little, and the loop must average that out.
_CLOCK_GAIN = _LOOP_GAIN**2 / 4  # For critical damping.
_MOST_CLOCK_ERROR = 1e-3
_MEMORY = 64  # Frames in the mean.
_USUAL_FRAMES = 8
_STEADY = 1e-3  # Of a frame. Less that is unexplained says nothing: a slip by one cycle of the carrier leaves 0.1.
_LEAST_SHARE = 1 / 4  # Of a frame, which the mean must explain for the room to be the same one.
_GAP = 0.1  # Of a broken frame, that must be missing.
_JUMP = 0.5  # A frame whose complex gain is so far from 1 has had a dropout,
_SUSPECT = 1.5  # and so has one of which so many times as much is unexplained in its place as at another lag.


class Lock:
    """`tuning` is that of the next frame. `frames` were cut with it, and show the room."""

    def __init__(self, front_end: FrontEnd, tuning: Tuning, frames: np.ndarray) -> None:
        self._front_end = front_end
        self.tuning = tuning
        self._room = frames.mean(axis=0)
        self._unexplained = collections.deque(
            (likeness(each, self._room).unexplained for each in frames), _USUAL_FRAMES
        )
        self.level = 1.0  # The direct path's amplitude, over what it was at first.
        self.missed = 0  # Frames in a row that did not show the room.
        self.dropouts = 0
        self._settling = 0

    def next_frame(self) -> np.ndarray | None:
        """At the first frames' level, or None if it cannot be used."""
        frame = self._front_end.frame(self.tuning) / self.level
        self.tuning = self.tuning.later(LENGTH)
        in_place = likeness(frame, self._room)
        usual = max(statistics.median(self._unexplained), _STEADY)
        lag, moved = 0.0, in_place
        if in_place.unexplained > _SUSPECT * usual or abs(in_place.gain - 1) > _JUMP:
            lag, moved = best_lag(scipy.fft.fft(frame), scipy.fft.fft(self._room))
        if 1 - moved.unexplained < _LEAST_SHARE:
            self.missed += 1
            self._note_dropout()
            return None
        self.missed = 0

        self._unexplained.append(moved.unexplained)
        if is_broken(moved.unexplained, usual):
            if abs(in_place.gain - 1) > _GAP:  # A bang takes nothing away, and needs no settling.
                self._note_dropout()
            return None
        if moved.unexplained < in_place.unexplained / _SUSPECT or abs(in_place.gain - 1) > _JUMP:
            self._jump(lag, moved.gain)
            self._note_dropout()
            return None

        frame = self._follow(frame, *in_place)
        if self._settling:
            self._settling -= 1
            return None
        self._room += (frame - self._room) / _MEMORY
        return frame

    def _note_dropout(self) -> None:
        self.dropouts += not self._settling
        self._settling = SETTLING_FRAMES

    def _jump(self, lag: float, gain: complex) -> None:
        """A frame that comes `lag` samples late has lost that many cycles of the carrier."""
        cycles = self._front_end.cycles
        fraction = -cmath.phase(gain) / (2 * np.pi)
        self.tuning = self.tuning.later((round(lag * cycles - fraction) + fraction) / cycles)
        self.level *= abs(gain)

    def _follow(self, frame: np.ndarray, gain: complex, unexplained: float) -> np.ndarray:
        """Steer the next frame. Returns this one, without as much of its error as no mover can have caused.

        A mover that is half like the room changes the gain by as much as it leaves unexplained.
        """
        error = np.log(gain)
        certain = error * max(1 - unexplained**0.5 / abs(error), 0.0) if error else 0j
        correction = certain + _LOOP_GAIN * (error - certain)
        radians_per_sample = 2 * np.pi * self._front_end.cycles
        tuning = self.tuning.later(-correction.imag / radians_per_sample)
        step = tuning.step * (1 - _CLOCK_GAIN / _LOOP_GAIN * correction.imag / (radians_per_sample * LENGTH))
        step = np.clip(step / self._front_end.step, 1 - _MOST_CLOCK_ERROR, 1 + _MOST_CLOCK_ERROR) * self._front_end.step
        self.tuning = tuning._replace(step=step)
        self.level *= np.exp(correction.real)
        return frame * np.exp(-certain)

"""From a microphone's samples to frames that are ready to be searched: acquire, follow, lose, and acquire again."""

import logging
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from . import acquire, silence
from .front_end import FrontEnd, Tuning
from .lock import SETTLING_FRAMES, Lock
from .signal import FRAME_S, LENGTH, spectrum

_LOST_FRAMES = 32  # That do not show the room, after which it is learned anew.
_PATIENCE_FRAMES = 64  # With no lock, before a warning says why. A sound card can take a second to start.
_SHORTEST_S = (SETTLING_FRAMES + acquire.FRAMES + 1) * FRAME_S
_FADED = 0.1  # Of the direct path's first amplitude.
_CARRIER_STEP = 1000.0  # Hz
_FULL_SCALE = 0.99
_CLIPPING = 0.01  # Of a frame's samples, which have its highest value.


class Frame(NamedTuple):
    number: int
    time_s: float
    samples: np.ndarray


class NewRoom(NamedTuple):
    """The direct path has been found. These frames come again, so the clutter is known before the first one."""

    frames: np.ndarray


class Listener:
    def __init__(self, sample_rate: float, carrier: float) -> None:
        self.front_end = FrontEnd(sample_rate, carrier)
        self._carrier = carrier
        self._sent = spectrum()
        self.lock: Lock | None = None
        self.number = self.unlocked = SETTLING_FRAMES  # The sound may have begun with the recording.
        self.dropped = self.dropouts = 0
        self.input_power = math.nan
        self.warnings: dict[str, str] = {}  # By topic, while they hold.
        self._searching = Tuning(0.0, self.front_end.step, 0).later(SETTLING_FRAMES * LENGTH)
        self._was_heard = False
        self._locked_at: int | None = None  # The last frame with a lock.
        self._cause = f"the recording is too short: the sonar needs {_SHORTEST_S:.1f} s of its sound"

    @property
    def tuning(self) -> Tuning:
        """The next frame's."""
        return self.lock.tuning if self.lock else self._searching

    def __call__(self, samples: np.ndarray) -> Iterator[Frame | NewRoom | None]:
        """Take real samples of shape (channels, count). None stands for frames that cannot be used."""
        front_end = self.front_end
        front_end.append(samples)
        while front_end.holds(self.tuning.later(0 if self.lock else (acquire.FRAMES - 1) * LENGTH)):
            self._measure_input()
            yield self._follow(self.lock) if self.lock else self._acquire()
            front_end.forget_before(self.tuning)

    def finish(self) -> None:
        if self._locked_at is None:
            self._warn("silence", self._cause)

    def _warn(self, topic: str, message: str) -> None:
        if topic not in self.warnings:
            self.warnings[topic] = message
            logging.getLogger("flagcore").warning(message)

    def _heard(self, frames: int) -> np.ndarray:
        """The microphone's samples in the next few frames."""
        return self.front_end.samples(int(self.tuning.start), int(self.tuning.later(frames * LENGTH).start))

    def _measure_input(self) -> None:
        heard = np.abs(self._heard(1)[self.tuning.channel])
        self.input_power = float(np.mean(heard**2))
        if heard.max() > _FULL_SCALE and np.mean(heard == heard.max()) > _CLIPPING:
            self._warn("clipping", "the microphone is clipping: lower its gain, or the volume")

    def _acquire(self) -> NewRoom | None:
        surveyed = acquire.survey(self.front_end, self._searching.start, self._sent)
        found = acquire.find(self.front_end, surveyed, self._sent)
        if not found:
            self._explain(surveyed)
            passed = acquire.STRIDE if surveyed.heard else acquire.FRAMES - acquire.STRIDE
            self._searching = self._searching.later(passed * LENGTH)
            self._pass_over(passed)
            return None
        self._pass_over(found.passed)
        self.lock = Lock(self.front_end, found.tuning, found.frames)
        self._was_heard = True
        self._locked_at = self.number
        self.warnings.pop("silence", None)
        if end := acquire.weak_end(found.tuning.equaliser):
            self._warn(
                "band",
                f"one end of the sonar's band is 20 dB down or more, so a strong mover may hide a weak one: play on "
                f"one loudspeaker only, or try a carrier of {self._carrier - end * _CARRIER_STEP:g} Hz",
            )
        return NewRoom(found.frames)

    def _pass_over(self, frames: int) -> None:
        self.number += frames
        self.unlocked += frames

    def _explain(self, surveyed: acquire.Survey) -> None:
        if surveyed.heard > acquire.FRAMES // 4:
            self._was_heard = True
            self._cause = silence.UNSTEADY
        else:
            self._cause = silence.cause(self._heard(acquire.FRAMES), self.front_end.sample_rate, self._carrier)
            if self._was_heard:
                self._cause = f"the sonar's sound has stopped, or echo cancelling has learned it. Now {self._cause}"
        if self.number - (self._locked_at or 0) > _PATIENCE_FRAMES:
            self._warn("silence", self._cause)

    def _follow(self, lock: Lock) -> Frame | None:
        number, time_s = self.number, lock.tuning.start / self.front_end.sample_rate
        dropouts = lock.dropouts
        samples = lock.next_frame()
        self.number += 1
        self.dropouts += lock.dropouts - dropouts
        if lock.missed >= _LOST_FRAMES:
            self._searching = Tuning(lock.tuning.start, self.front_end.step, lock.tuning.channel)
            self.lock = None
        if samples is None:
            self.dropped += 1
            return None
        self._locked_at = number
        if lock.level < _FADED:
            self._warn("faded", silence.FADED)
        elif lock.level > 2 * _FADED:
            self.warnings.pop("faded", None)
        return Frame(number, time_s, samples)

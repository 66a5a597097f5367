"""The time from one frame to the next, as the detections' own times show it.

Most steps between times are a frame. A longer one is a silence, which must not be taken for a slow frame. A far
shorter one lies within a frame, if a detector stamps each detection apart. So do all of them if it looks at its
targets in turn: the frame is then the time after which it *revisits* each.
"""

import collections
import math
import statistics

from .plots import Detection
from .sizes import Sizes

_REMEMBERED = 64  # Steps.
_NEWEST = 5  # Of those: enough for a median that two silences cannot move.
_RECURRING = 3  # A step that has come so often is no chance gap.
_WITHIN_FRAME = 0.05  # Of the longest recurring step.
_SAME = 1e-3  # A step that is this near to the period changes nothing.
_MOST_IN_TURN = 128  # Times, back to which a revisit is looked for.
_REVISITS = 8  # The newest, of which
_AGREEING = 6  # so many must agree. Those of false alarms do not.
_AGREEMENT = 0.25  # Of their median.
_SAME_TARGET = 3.0  # Times a body's spread.


class FrameClock:
    """`period` is in seconds, and 0 until two frames have come. A step over `longest` sets no frame's bounds.

    `stride` divides every step of the frame numbers. It is over 1 if only every so many frames are given.
    """

    def __init__(self, longest: float) -> None:
        self.period = 0.0
        self.stride = 0
        self._longest = longest
        self._steps: collections.deque[float] = collections.deque(maxlen=_REMEMBERED)

    def note(self, seconds: float, frames: int) -> None:
        """The next detection has come after so many seconds, and at least so many frames."""
        self.stride = math.gcd(self.stride, frames)
        step = seconds / frames
        self._steps.append(step)
        if abs(step - self.period) <= _SAME * self.period:
            return
        short = sorted(each for each in self._steps if each <= self._longest)
        shortest = _WITHIN_FRAME * short[-_RECURRING] if len(short) >= _RECURRING else 0.0
        steps = [each for each in self._steps if each >= shortest]
        # Frames with no detection only lengthen a step, so the period is among the lowest.
        lower_quartile = sorted(steps)[(len(steps) - 1) // 4]
        self.period = min(lower_quartile, statistics.median_low(steps[-_NEWEST:]))


class Revisits:
    """`seconds` is the regular time between two looks at one target, or 0."""

    def __init__(self) -> None:
        self.seconds = 0.0
        self._earlier: collections.deque[Detection] = collections.deque(maxlen=_MOST_IN_TURN)
        self._waits: collections.deque[float] = collections.deque(maxlen=_REVISITS)

    def note(self, detection: Detection, sizes: Sizes) -> None:
        """The first detection at a new time."""
        self._waits.append(self._wait_for(detection, sizes))
        self._earlier.appendleft(detection)
        median = statistics.median_low(self._waits)
        agreeing = sum(abs(wait - median) <= _AGREEMENT * median for wait in self._waits)
        self.seconds = median if agreeing >= _AGREEING else 0.0

    def _wait_for(self, new: Detection, sizes: Sizes) -> float:
        """Since its target was last seen, or 0."""
        metres = _SAME_TARGET * math.sqrt(sizes.range_variance)
        speed = _SAME_TARGET * math.sqrt(sizes.velocity_variance)
        for old in self._earlier:
            wait = new.time_s - old.time_s
            same_speed = abs(new.velocity_mps - old.velocity_mps) < speed
            if same_speed and abs(new.range_m + new.velocity_mps * wait - old.range_m) < metres:
                return wait
        return 0.0

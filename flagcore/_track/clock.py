"""The time from one frame to the next, as the detections' own times show it.

Most steps between times are a frame. A longer one is a silence, which must not be taken for a slow frame. A far
shorter one lies within a frame, if a detector stamps each detection apart.
"""

import collections
import statistics

_REMEMBERED = 64  # Steps.
_NEWEST = 5  # Of those: enough for a median that two silences cannot move.
_RECURRING = 3  # A step that has come so often is no chance gap.
_WITHIN_FRAME = 0.05  # Of the longest recurring step.
_SAME = 1e-3  # A step that is this near to the period changes nothing.


class FrameClock:
    """`period` is in seconds, and 0 until two frames have come. A step over `longest` sets no frame's bounds."""

    def __init__(self, longest: float) -> None:
        self.period = 0.0
        self._longest = longest
        self._steps: collections.deque[float] = collections.deque(maxlen=_REMEMBERED)

    def note(self, seconds: float, frames: int) -> None:
        """The next detection has come after so many seconds, and at least so many frames."""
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

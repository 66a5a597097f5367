"""The radio's clock: which sample was taken when, and how many were lost."""

import math
from typing import Any

import numpy as np


class Clock:
    """Whole seconds and fractions stay apart, since a double cannot hold Unix time to the sample."""

    def __init__(self, rate: float | None) -> None:
        self.rate = rate
        self._index, self._seconds, self._fraction = 0, 0, 0.0
        self._set, self._coarse = False, True

    def times(self, indices: np.ndarray | int) -> Any:
        return self._seconds + (self._fraction + (indices - self._index) / (self.rate or math.nan))

    def set_rate(self, rate: float, index: int) -> None:
        if self.rate and index and rate != self.rate:
            self._index, self._fraction = index, self._fraction + (index - self._index) / self.rate
        self.rate = rate

    def stamp(self, index: int, seconds: int, fraction: float) -> int:
        """The sample that follows `index` others was taken at this time. Returns how many are missing before it.

        A negative count means that the clock was set back. The stream is then taken to be unbroken.
        """
        # gr-radar stamps every packet in single precision. Its rounding is no sign of lost samples.
        time = seconds + fraction
        self._coarse &= time < 1e6 and float(np.float32(time)) == time
        missing = 0
        if self._set and self.rate:
            elapsed = (seconds - self._seconds) * self.rate + (fraction - self._fraction) * self.rate
            missing = round(elapsed) - (index - self._index)
            if self._coarse and abs(missing) <= 2 * float(np.spacing(np.float32(time))) * self.rate:
                return 0
            if index + missing > 2**62:
                missing = -1
        self._index, self._seconds, self._fraction, self._set = (index + max(missing, 0), seconds, fraction, True)
        return missing

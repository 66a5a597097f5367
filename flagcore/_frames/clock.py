"""The radio's clock: which sample was taken when, and how many were lost."""

import math
from fractions import Fraction
from typing import Any

import numpy as np


class Clock:
    """Whole seconds and fractions stay apart, since a double cannot hold Unix time to the sample."""

    def __init__(self, rate: float | None) -> None:
        self.rate = rate
        self._index, self._seconds, self._fraction = 0, 0, 0.0
        self.is_set, self._coarse = False, True

    def times(self, indices: np.ndarray | int) -> Any:
        return self._seconds + (self._fraction + (indices - self._index) / (self.rate or math.nan))

    def set_rate(self, rate: float, index: int) -> None:
        if self.rate and index and rate != self.rate:
            self._index, self._fraction = index, self._fraction + (index - self._index) / self.rate
        self.rate = rate

    def missing(self, index: int, seconds: int, fraction: float) -> float:
        """How many samples are missing before the one that follows `index` others, if it was taken at this time.

        That need not be a whole number. A negative one means that the clock was set back.
        """
        # gr-radar stamps every packet in single precision. Its rounding is no sign of lost samples.
        time = seconds + fraction
        self._coarse &= time < 1e6 and float(np.float32(time)) == time
        if not (self.is_set and self.rate):
            return 0.0
        missing = (
            (seconds - self._seconds) * self.rate - (index - self._index) + (fraction - self._fraction) * self.rate
        )
        if self._coarse:
            return round(missing) * (abs(missing) > 2 * float(np.spacing(np.float32(time))) * self.rate)
        return -1.0 if index + missing > 2**62 else missing * (abs(missing) > 0.5)

    def stamp(self, index: int, seconds: int, fraction: float) -> None:
        """The sample with this index was taken at this time."""
        if not (self._coarse and self.is_set and self.rate) or self.missing(index, seconds, fraction):
            self._index, self._seconds, self._fraction, self.is_set = index, seconds, fraction, True

    def since(self, epoch: Fraction, seconds: int, fraction: float) -> Fraction:
        """The samples from the time `epoch` to this one."""
        return (seconds + Fraction(fraction) - epoch) * Fraction(self.rate or 0)

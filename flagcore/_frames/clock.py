"""The radio's clock: which sample was taken when, and how many were lost.

A stamp may be stray, repeated, or from a clock that was set anew. So several earlier ones are kept, and a new stamp is
measured from the one that needs the fewest lost samples to explain it.
"""

import math
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

_KEPT = 8  # Stamps.
_FARTHEST = 2**62  # Samples.


class Stamp(NamedTuple):
    """Whole seconds and fractions stay apart, since a double cannot hold Unix time to the sample."""

    seconds: int
    fraction: float
    passed: float = 0  # The samples before it that are accounted for: those that came, and those that were skipped.
    place: Fraction = Fraction(0)  # Its sample's, in a stream that has lost nothing.


class Clock:
    """`spacing` is the count between the last two stamps, if they agreed, and otherwise 0."""

    def __init__(self, rate: float | None) -> None:
        self.rate, self.slack, self.spacing = rate, 0.5, 0.0
        self._stamps: list[Stamp] = []
        self._open = 0  # How many of the last stamps no later one has yet decided between.
        self._dating, self._coarse = Stamp(0, 0.0), True

    @property
    def last(self) -> Stamp | None:
        return self._stamps[-1] if self._stamps else None

    def times(self, indices: np.ndarray | int) -> Any:
        seconds, fraction, _, place = self._dating
        return seconds + (fraction + (indices - round(place)) / (self.rate or math.nan))

    def set_rate(self, rate: float, count: float, place: Fraction) -> None:
        """From the sample at this count and place on."""
        if self.rate and count and rate != self.rate:
            seconds, fraction, _, before = self._dating
            self._dating = Stamp(seconds, fraction + float(place - before) / self.rate, count, place)
            self._stamps, self._open = [self._dating] * bool(self._stamps), 1
        self.rate = rate

    def missing(self, earlier: Stamp, new: Stamp, rate: float) -> float:
        """How many samples were lost between two stamps. That need not be whole, and is negative if time went back."""
        missing = (new.seconds - earlier.seconds) * rate - (new.passed - earlier.passed)
        missing += (new.fraction - earlier.fraction) * rate
        # gr-radar stamps every packet in single precision. Its rounding is no sign of lost samples.
        time = new.seconds + new.fraction
        self._coarse &= time < 1e6 and float(np.float32(time)) == time
        if self._coarse:
            return round(missing) * (abs(missing) > 2 * float(np.spacing(np.float32(time))) * rate)
        return missing * (abs(missing) > self.slack)

    def place(self, new: Stamp) -> tuple[Fraction, float] | None:
        """Where a stamp's sample belongs, and how many were lost before it. None if no earlier stamp can explain it."""
        if not (self.last and self.rate) or (new[:2] == self.last[:2] and new.passed > self.last.passed + 1):
            return None
        gaps = [(self.missing(earlier, new, self.rate), age) for age, earlier in enumerate(reversed(self._stamps))]
        gaps = [(gap, age) for gap, age in gaps if gap == 0 or (0 < gap < _FARTHEST - new.passed and age < self._open)]
        if not gaps:
            return None
        gap, age = min(gaps)
        earlier = self._stamps[-1 - age]
        return earlier.place + Fraction(new.passed - earlier.passed) + Fraction(gap), gap

    def keep(self, new: Stamp, agreed: bool, believed: bool = True) -> None:
        """`agreed` says that an earlier stamp foretold this one. Only one that is `believed` dates the frames."""
        last = self.last
        if agreed and last and self.rate and not self.missing(last, new, self.rate):
            self.spacing = new.passed - last.passed or self.spacing
            if self._coarse:
                self._open = 1
                return
            self._stamps.pop()
        else:
            self.spacing *= agreed
        self._stamps, self._open = [*self._stamps[1 - _KEPT :], new], 1 if agreed else self._open + 1
        self._dating = new if believed else self._dating

    def since(self, epoch: Fraction, seconds: int, fraction: float) -> Fraction:
        """The samples from the time `epoch` to this one."""
        return (seconds + Fraction(fraction) - epoch) * Fraction(self.rate or 0)

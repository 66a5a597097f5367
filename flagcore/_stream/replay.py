"""Tell a recording that is played in a loop from a clock that has stuck or strayed.

Both repeat the stream's opening timestamp. After a loop the frames lie where they lay at the opening, and otherwise
they go on as they were. Only a loop repeats the opening samples too, so the stream is held until those can be compared.
"""

import math
from collections.abc import Callable

import numpy as np

from .._echo.waveforms import Waveforms
from .gaps import EchoFinder

Time = tuple[int, float]
Held = np.ndarray | Callable[[], None]  # Samples, or a call that came between them.
_SAME_DELAY = 0.5  # Of the stream's samples. The other reading puts the echo at least one away.


class _Excerpt:
    """The first `size` samples that it is given."""

    def __init__(self, size: int) -> None:
        self._pieces: list[np.ndarray] = []
        self.missing = size

    def add(self, samples: np.ndarray) -> None:
        if self.missing:
            self._pieces.append(samples[: self.missing].copy())
            self.missing -= len(self._pieces[-1])

    def samples(self) -> np.ndarray:
        return np.concatenate(self._pieces)


class ReplayChecker:
    def __init__(self, waveforms: Waveforms, period: int, oversample: int) -> None:
        self._finder = EchoFinder(waveforms, period, oversample)
        self._period = period
        self._oversample = oversample
        self._opening_time: Time | None = None
        self._opening = _Excerpt(0)
        self._repeat = _Excerpt(0)
        self._stuck = 0  # Repeats in a row that were no loop.
        self.held: list[Held] | None = None  # None while nothing is in doubt.

    def open(self, time: Time) -> None:
        """The stream's first stamp has been followed."""
        self._opening_time = time
        self._opening = _Excerpt(self._finder.size)

    def hear(self, samples: np.ndarray) -> None:
        """Samples of shape (channels, count) that are being searched."""
        self._opening.add(samples[0])

    def suspects(self, time: Time) -> bool:
        """Whether a stamp may begin a loop. A clock that has twice proved stuck is not worth more searches."""
        return time == self._opening_time and not self._opening.missing and self._stuck < 2

    def begin_holding(self) -> None:
        self.held = []
        self._repeat = _Excerpt(self._finder.size)

    def hold(self, samples: np.ndarray) -> bool:
        """Returns whether enough samples have now come for `release`."""
        assert self.held is not None
        self._repeat.add(samples[0])
        self.held.append(samples.copy() if self._repeat.missing else samples)
        return not self._repeat.missing

    def release(self) -> tuple[bool, list[Held]]:
        """Whether the stream has begun again, and all that was held."""
        held, self.held = self.held or [], None
        looped = self._alike(self._opening.samples(), self._repeat.samples())
        self._stuck = 0 if looped else self._stuck + 1
        return looped, held

    def _alike(self, opening: np.ndarray, repeat: np.ndarray) -> bool:
        """The same samples, or the same strongest echo, since a filter or noise may follow the recording's source."""
        if opening.any() and np.array_equal(opening, repeat):
            return True
        one, other = self._finder(opening), self._finder(repeat)
        if not (one and other):
            return False
        apart = math.remainder(one.delay - other.delay, self._period)  # An excerpt may hold two bursts.
        return abs(apart) * self._oversample < _SAME_DELAY

"""Cut a stream that arrives in any chunks, and may have gaps, into numbered frames."""

from typing import NamedTuple

import numpy as np

from .oversampling import Decimator


class Frames(NamedTuple):
    numbers: np.ndarray
    starts: np.ndarray  # The stream index at which each begins.
    samples: np.ndarray  # (count, L), valid until more samples are appended.


class Window:
    """The samples that are still needed. Indices count from the stream's start, lost samples included."""

    def __init__(self, capacity: int) -> None:
        self._buffer = np.zeros(capacity, np.complex64)
        self.start = self.end = 0

    def append(self, samples: np.ndarray, needed_from: int) -> int:
        """Forget what lies before `needed_from`, then take as many samples as fit. Returns how many."""
        passed = min(max(needed_from - self.end, 0), len(samples))
        self.end += passed
        if (first := min(needed_from, self.end)) > self.start:
            self._buffer[: self.end - first] = self._buffer[first - self.start : self.end - self.start]
            self.start = first
        held = self.end - self.start
        taken = samples[passed : passed + len(self._buffer) - held]
        with np.errstate(over="ignore", invalid="ignore"):
            self._buffer[held : held + len(taken)] = taken
        self.end += len(taken)
        return passed + len(taken)

    def skip(self, count: int) -> None:
        self.start = self.end = self.end + count

    def cut(self, start: int, count: int) -> np.ndarray:
        return self._buffer[start - self.start : start - self.start + count]


class Framer:
    """Frame k starts at `offset` + k * `period`. Sizes are in samples of the stream."""

    locked: bool | None = None
    unlocked = 0

    def __init__(self, decimator: Decimator, period: int, offset: int, batch: int) -> None:
        self._decimator, self._size, self._period, self._offset = decimator, decimator.size, period, offset
        self.window = Window(self._size * batch)
        self.number = self.dropped = 0

    def _start(self) -> int:
        return self._offset + self.next_start

    @property
    def next_start(self) -> int:
        """Where the next frame begins, as Frames.starts gives it."""
        return self.number * self._period

    def append(self, samples: np.ndarray) -> int:
        return self.window.append(samples, self._start())

    def skip(self, count: int) -> None:
        """Samples were lost: drop the frames that they break and carry on by the clock."""
        self.window.skip(count)
        broken = max(-(-(self.window.end - self._start()) // self._period), 0)
        self.number += broken
        self.dropped += broken

    def pop(self, limit: int) -> Frames | None:
        """Up to `limit` of the frames that are complete."""
        start, size, period = self._start(), self._size, self._period
        count = min(limit, (self.window.end - start - size) // period + 1)
        if count < 1:
            return None
        if period == size:
            samples = self.window.cut(start, count * size).reshape(count, size)
        else:
            samples = np.array([self.window.cut(start + index * period, size) for index in range(count)])
        numbers = np.arange(self.number, self.number + count)
        self.number += count
        return Frames(numbers, numbers * period, self._decimator(samples))

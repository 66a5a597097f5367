"""Cut a stream that arrives in any chunks, and may have gaps, into numbered frames."""

import math
from typing import NamedTuple

import numpy as np

from .._clean.learned import LearnedClutter
from .oversampling import Decimator


class Frames(NamedTuple):
    numbers: np.ndarray
    starts: np.ndarray  # The stream index at which each begins.
    samples: np.ndarray  # (count, channels, L), valid until more samples are appended.
    late: float = 0.0  # The fraction of the set's sample by which they were cut after their true starts.
    clutter: LearnedClutter | None = None  # What has been subtracted from each.
    searched: bool = True  # False while a stage only learns from them.


class Window:
    """The samples that are still needed, as (channels, samples). Indices count lost samples too."""

    def __init__(self, channels: int, capacity: int, dtype: type = np.complex64) -> None:
        self._own: np.ndarray = np.zeros((channels, capacity), dtype)
        self._buffer = self._own
        self.start = self.end = 0

    def borrow(self, samples: np.ndarray) -> None:
        """Stand on the caller's array instead of copying it. All of it must be used before the next append."""
        self._buffer, self.start, self.end = samples, self.end, self.end + samples.shape[1]

    def release(self) -> None:
        if self._buffer is not self._own:
            self._buffer, self.start = self._own, self.end

    def append(self, samples: np.ndarray, needed_from: int) -> int:
        """Forget what lies before `needed_from`, then take as many samples as fit. Returns how many."""
        passed = min(max(needed_from - self.end, 0), samples.shape[1])
        self.end += passed
        if (first := min(needed_from, self.end)) > self.start:
            for row in self._buffer:
                row[: self.end - first] = row[first - self.start : self.end - self.start]
            self.start = first
        held = self.end - self.start
        taken = samples[:, passed : passed + self._buffer.shape[1] - held]
        with np.errstate(over="ignore", invalid="ignore"):
            self._buffer[:, held : held + taken.shape[1]] = taken
        self.end += taken.shape[1]
        return passed + taken.shape[1]

    def skip(self, count: int) -> None:
        self.start = self.end = self.end + count

    def cut(self, start: int, count: int) -> np.ndarray:
        return self._buffer[:, start - self.start : start - self.start + count]


def _fits_kernels(samples: np.ndarray) -> bool:
    """Any other kind of array would be compiled for anew."""
    return samples.dtype == np.complex64 and samples.flags.writeable and samples.strides[1] == 8


class Framer:
    """Frame k starts at `offset` + k * `period`. Sizes are in samples of the stream.

    The frames of a large chunk are views of it, unless they are to be `written` to.
    """

    locked: bool | None = None
    unlocked, slip, written = 0, 0.0, False
    offsets = math.nan, math.nan

    def __init__(self, decimator: Decimator, channels: int, period: int, offset: int, batch: int) -> None:
        self._decimator, self._size, self._period, self._offset = decimator, decimator.size, period, offset
        self._copies = channels > 1 or decimator.factor > 1
        self.window = Window(channels, self._size * batch)
        self.number = self.dropped = 0
        self._late, self._least_borrowed = 0.0, min(batch, 16) * self._size

    def _start(self) -> int:
        return self._offset + self.next_start

    @property
    def next_start(self) -> int:
        """Where the next frame begins, as Frames.starts gives it."""
        return self.number * self._period

    def append(self, samples: np.ndarray) -> int:
        """Take some of the samples and return how many. Pop every frame before appending again."""
        window, missing = self.window, (self._start() - self.window.end) % self._period
        count = samples.shape[1]
        may_borrow = (self._copies or not self.written) and self._period == self._size
        if may_borrow and count - missing >= self._least_borrowed and _fits_kernels(samples):
            if missing or window.end != self._start():
                return window.append(samples[:, : missing or self._size], self._start())
            window.borrow(samples[:, : count // self._size * self._size])
            return window.end - window.start
        return window.append(samples, self._start())

    def skip(self, count: int, late: float) -> None:
        """Samples were lost: drop the frames that they break and carry on by the clock. A negative count goes back.

        From now on, each sample was taken `late` of a sample after the time of its index.
        """
        self.window.skip(count)
        self._late = late / self._decimator.factor
        broken = max(-(-(self.window.end - self._start()) // self._period), -self.number * (count < 0))
        self.number, self.dropped = self.number + broken, max(self.dropped + broken, 0)

    def pop(self, limit: int) -> Frames | None:
        """Up to `limit` of the frames that are complete."""
        start, size, period = self._start(), self._size, self._period
        count = min(limit, (self.window.end - start - size) // period + 1)
        if count < 1:
            self.window.release()
            return None
        if period == size:
            samples = np.ascontiguousarray(self.window.cut(start, count * size).reshape(-1, count, size).swapaxes(0, 1))
        else:
            samples = np.array([self.window.cut(start + index * period, size) for index in range(count)])
        numbers = np.arange(self.number, self.number + count)
        self.number += count
        return Frames(numbers, numbers * period, self._decimator(samples), self._late)

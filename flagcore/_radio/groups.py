"""Collect frames into whole groups, for integration."""

import numpy as np

from .._echo.layout import Layout
from .._frames.framing import Frames
from .stage import Stage


class Grouper(Stage):
    """A group is K frames in a row, from a number that K divides. One that a gap breaks is dropped."""

    def __init__(self, layout: Layout, size: int, batch: int) -> None:
        self._frames = layout.frames
        self._samples = np.zeros((batch, layout.channels, size), np.complex64)
        self._numbers, self._starts = np.zeros((2, batch), np.int64)
        self.reset()

    def reset(self) -> None:
        self.dropped = self._passed = self.held = 0  # The held frames lie behind those that were last passed on.
        self._late = 0.0

    def retune(self) -> None:
        self.dropped, self.held = self.dropped + self.held, 0

    def room(self, wanted: int) -> int:
        return max(wanted // self._frames, 1) * self._frames - self.held

    def __call__(self, frames: Frames) -> Frames:
        if self.held and (self._numbers[self._passed + self.held - 1] + 1, self._late) != (
            frames.numbers[0],
            frames.late,
        ):
            self.dropped, self.held = self.dropped + self.held, 0
        stray = 0 if self.held else min(-int(frames.numbers[0]) % self._frames, len(frames.numbers))
        total = self.held + len(frames.numbers) - stray
        for kept, new in (
            (self._samples, frames.samples),
            (self._numbers, frames.numbers),
            (self._starts, frames.starts),
        ):
            if self._passed:
                kept[: self.held] = kept[self._passed : self._passed + self.held]
            kept[self.held : total] = new[stray:]
        self.held, self._late, self.dropped = total % self._frames, frames.late, self.dropped + stray
        self._passed = whole = total - self.held
        return frames._replace(
            numbers=self._numbers[:whole], starts=self._starts[:whole], samples=self._samples[:whole]
        )

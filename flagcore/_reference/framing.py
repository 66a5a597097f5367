"""Cut two streams that arrive in any chunks into the same numbered frames."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._frames.framing import Window
from .cut import Cut


class Pair(NamedTuple):
    """A frame, or a group of frames. Each stream has the precision and the scale that it came with."""

    number: int  # Of the first frame.
    heard: np.ndarray  # [channel, sample]
    sent: np.ndarray


class PairFramer:
    """It counts as a `Framer` does. A group begins with a frame whose number the group's size divides."""

    locked = None
    unlocked = 0
    offsets = math.nan, math.nan

    def __init__(self, cut: Cut) -> None:
        self._length = cut.length
        self._span = cut.span
        self._group = cut.span // cut.length
        self._pieces: list[tuple[np.ndarray, np.ndarray]] = []
        self.window = Window(0, 0)  # It only counts the samples.
        self.number = self.dropped = 0

    @property
    def next_start(self) -> int:
        return self.number * self._length

    def skip(self, count: int, late: float) -> None:
        """Both streams have lost so many samples: drop the frames that those break. A negative count goes back."""
        if not count:
            return
        self.window.skip(count)
        self._pieces = []
        number = max(-(-self.window.end // self._span), 0) * self._group
        self.dropped = max(self.dropped + number - self.number, 0)
        self.number = number

    def __call__(self, heard: np.ndarray, sent: np.ndarray) -> Iterator[Pair]:
        """The frames that these samples complete. They may be views of them."""
        while len(sent):
            waiting = max(self.next_start - self.window.end, 0)
            missing = self.next_start + self._span - self.window.end
            piece = heard[:, waiting:missing], sent[waiting:missing]
            self.window.skip(min(missing, len(sent)))
            is_complete = len(sent) >= missing
            heard, sent = heard[:, missing:], sent[missing:]
            if is_complete:
                yield self._join([*self._pieces, piece])
            elif len(piece[1]):
                self._pieces.append((piece[0].copy(), piece[1].copy()))

    def _join(self, pieces: list[tuple[np.ndarray, np.ndarray]]) -> Pair:
        self._pieces = []
        streams = (
            pieces[0] if len(pieces) == 1 else [np.concatenate(each, axis=-1) for each in zip(*pieces, strict=True)]
        )
        self.number += self._group
        return Pair(self.number - self._group, *map(np.ascontiguousarray, streams))

"""How many looks at one echo are judged together."""

from typing import NamedTuple

MOST_PATHS = 32


class Layout(NamedTuple):
    """The default is one frame of one channel. A virtual *element* is one sender, heard on one channel."""

    frames: int = 1  # K, integrated coherently.
    spacing: int = 0  # Samples from the start of one of them to the next.
    channels: int = 1
    senders: int = 1  # Rows 0, 1, ... of the set that every target reflects. Each has its own antenna.

    @property
    def elements(self) -> int:
        return self.channels * self.senders

    def span(self, frame_length: int) -> int:
        """Samples from the first frame's start to the last one's end."""
        return (self.frames - 1) * self.spacing + frame_length

"""A recording as a stream of events, read in pieces so that memory does not grow with the file."""

import contextlib
import dataclasses
import io
import logging
import math
import re
from collections.abc import Callable, Iterator
from typing import IO, Any, NamedTuple

import numpy as np

from .._checks import FlagError
from .._files import PathLike, blaming

_PIECE_BYTES = 2**23


class Gap(NamedTuple):
    samples: int


class Retune(NamedTuple):
    carrier: float


Event = np.ndarray | Gap | Retune


class Capture(NamedTuple):
    """From sample `start` of the file: bytes to pass over first, samples lost before it, and its carrier."""

    start: int
    header: int = 0
    lost: int = 0
    carrier: float | None = None


def component_type(name: str) -> np.dtype:
    """The type of I and of Q for a SigMF datatype such as ci16_le."""
    match = re.fullmatch(r"([cr])(f32|f64|[iu]32|[iu]16|[iu]8)(?:_([lb])e)?", str(name))
    if not match:
        raise FlagError(f"unknown sample type {name!r}")
    if match[1] == "r":
        raise FlagError(f"sample type {name} is real-valued: the detector needs complex (I/Q) samples")
    return np.dtype(f"{'>' if match[3] == 'b' else '<'}{match[2][0]}{int(match[2][1:]) // 8}")


def opener(path: PathLike) -> Callable[[], IO[bytes]]:
    return lambda: open(path, "rb")


@dataclasses.dataclass
class Recording:
    """`open` gives the data's bytes from their start. `size` is their count, where the file says."""

    name: str
    open: Callable[[], contextlib.AbstractContextManager[Any]]
    component: np.dtype
    channels: int = 1
    size: float = math.inf
    sample_rate: float | None = None
    captures: list[Capture] = dataclasses.field(default_factory=lambda: [Capture(0)])
    metadata: dict[str, Any] | None = None  # A SigMF recording's own.

    def events(self, channel: int = 0) -> Iterator[Event]:
        """Samples scaled to a full scale of 1, each piece valid until the next, with gaps and retunes between."""
        width = 2 * self.component.itemsize * self.channels
        buffer, left, held = memoryview(bytearray(max(_PIECE_BYTES, width))), self.size, 0
        with blaming(self.name), self.open() as stream:
            ends = [capture.start for capture in self.captures[1:]] + [math.inf]
            for capture, end in zip(self.captures, ends, strict=True):
                left -= _discard(stream, capture.header)
                if capture.lost:
                    yield Gap(capture.lost)
                if capture.carrier:
                    yield Retune(capture.carrier)
                wanted = (end - capture.start) * width
                # One read at a time, so that a slow pipe's samples are not held back.
                while count := stream.readinto1(buffer[held : held + int(max(min(wanted, left, len(buffer)), 0))]):
                    wanted, left = wanted - count, left - count
                    usable, held = divmod(held + count, width)
                    yield self._decode(buffer[: usable * width], channel)
                    buffer[:held] = buffer[usable * width : usable * width + held]
        if held:
            logging.getLogger("flagcore").warning(
                "%s: the file is cut in the middle of a sample: read to its last whole frame", self.name
            )

    def _decode(self, data: memoryview, channel: int) -> np.ndarray:
        parts = np.frombuffer(data, self.component).reshape(-1, self.channels, 2)[:, channel]
        if self.component.kind == "V":  # WAV's 24 bits, which NumPy has no type for.
            parts = np.pad(parts.view("u1").reshape(-1, 2, 3), ((0, 0), (0, 0), (1, 0))).view("<i4")[..., 0]
        if self.component.kind != "f":
            full_scale = 2.0 ** (8 * parts.itemsize - 1)
            parts = (parts.astype(np.float32) - full_scale * (self.component.kind == "u")) / full_scale
        with np.errstate(over="ignore", invalid="ignore"):
            return np.ascontiguousarray(parts, np.float32).view(np.complex64)[:, 0]


def _discard(stream: io.BufferedIOBase, count: int) -> int:
    left = count
    while left and (data := stream.read(min(left, _PIECE_BYTES))):
        left -= len(data)
    return count - left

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

from .._common.checks import FlagError, OptionError, whole
from .._common.files import PathLike, blaming

PIECE_BYTES = 2**22
MOST_CHANNELS = 4096
_ALIASES = {
    "cf32_le": ("fc32", "cfile", "complex64", "complex", "gr_complex"),
    "cf64_le": ("fc64", "complex128"),
    "ci16_le": ("cs16", "sc16"),
    "ci8": ("cs8", "sc8"),
}


class Gap(NamedTuple):
    """Samples are missing, perhaps not a whole number. A `doubtful` count comes from times that may be a host's."""

    samples: float
    doubtful: bool = False


class Retune(NamedTuple):
    carrier: float


class Span(NamedTuple):
    """The stream's next `size` bytes are samples. Infinity means all the rest."""

    size: float


Event = np.ndarray | Gap | Retune  # Samples are complex, of shape (channels, count), and valid until the next event.
Walk = Callable[[IO[bytes]], Iterator[Span | Gap | Retune]]


class Dataset(NamedTuple):
    """A plain file of samples that SigMF metadata can describe."""

    path: str
    component: np.dtype
    header: int = 0
    trailer: int = 0


def note(name: str, message: str) -> None:
    logging.getLogger("flagcore").warning("%s: %s", name, message)


def component_type(name: Any) -> np.dtype:
    """The type of I and of Q for a SigMF datatype such as ci16_le, or one of its usual other names."""
    plain = str(name).strip().lower()
    plain = next((datatype for datatype, others in _ALIASES.items() if plain in others), plain)
    match = re.fullmatch(r"([cr])(f32|f64|[ius]32|[ius]16|[ius]8)(?:[_-]?([lb])e)?", plain)
    if not match:
        raise FlagError(f"unknown sample type {name!r}")
    if match[1] == "r":
        raise FlagError(f"sample type {name} is real-valued: the detector needs complex (I/Q) samples")
    return np.dtype(f"{'>' if match[3] == 'b' else '<'}{match[2][0].replace('s', 'i')}{int(match[2][1:]) // 8}")


def datatype(component: np.dtype) -> str:
    return f"c{component.kind}{8 * component.itemsize}" + {"|": "", ">": "_be"}.get(component.str[0], "_le")


@dataclasses.dataclass
class Recording:
    """`produce(channels)` yields the events of the listed channels. `samples` is their count, or a little more."""

    name: str
    produce: Callable[[list[int]], Iterator[Event]]
    channels: int = 1
    samples: int | None = None
    sample_rate: float | None = None
    carrier: float | None = None  # At the start.
    start_time: tuple[int, float] | None = None  # On the radio's clock.
    dataset: Dataset | None = None
    metadata: dict[str, Any] | None = None  # A SigMF recording's own.
    epoch: tuple[int, float] | None = None  # When the transmitter began frame 0, on the same clock.
    first_index: int | None = None  # The first sample's place in the radio's stream.
    real: bool = False  # Whether the samples have no Q. They come with zeros for it.

    def pick(self, channel: int | None, antennas: int) -> list[int]:
        """The channels to read: one for each of the `antennas`, or else `channel`, or else the first."""
        if antennas > 1 and channel is not None:
            raise OptionError("channel", "picks one channel, but antennas needs them all")
        if antennas > 1 and antennas != self.channels:
            raise FlagError(f"{self.name}: has {self.channels} channel(s), but antennas gives {antennas} positions")
        return list(range(antennas)) if antennas > 1 else [whole("channel", channel or 0, 0, self.channels - 1)]

    def events(self, channels: list[int]) -> Iterator[Event]:
        if self.carrier:
            yield Retune(self.carrier)
        with blaming(self.name):
            yield from self.produce(channels)


def to_complex(parts: np.ndarray) -> np.ndarray:
    """Pairs of I and Q in the last index, or I alone, with a full scale of 1.

    They come as complex64. Doubles come as complex128, since they may lie beyond its range.
    """
    if parts.dtype.kind == "V":  # WAV's 24 bits, which NumPy has no type for.
        padding = [(0, 0)] * parts.ndim + [(1, 0)]
        parts = np.pad(np.ascontiguousarray(parts).view("u1").reshape(*parts.shape, 3), padding).view("<i4")[..., 0]
    if parts.dtype.kind != "f":
        full_scale = 2.0 ** (8 * parts.itemsize - 1)
        parts = (parts.astype(np.float32) - np.float32(full_scale * (parts.dtype.kind == "u"))) / np.float32(full_scale)
    real_type, complex_type = (np.float64, np.complex128) if parts.itemsize >= 8 else (np.float32, np.complex64)
    with np.errstate(over="ignore", invalid="ignore"):
        parts = np.ascontiguousarray(parts, real_type)
    return (parts.view(complex_type) if parts.shape[-1] == 2 else parts.astype(complex_type))[..., 0]


def interleaved(
    name: str,
    open_: Callable[[], contextlib.AbstractContextManager[Any]],
    walk: Walk,
    component: np.dtype,
    count: int,
    real: bool = False,
) -> Callable[[list[int]], Iterator[Event]]:
    """A Recording's `produce` for bytes that hold I and Q of each of `count` channels in turn.

    `walk` reads whatever lies between the samples, and says where they are.
    """
    each = 1 if real else 2
    width = each * component.itemsize * count

    def produce(channels: list[int]) -> Iterator[Event]:
        buffer, held = memoryview(bytearray(PIECE_BYTES + width)), 0
        with open_() as stream:
            for step in walk(stream):
                if not isinstance(step, Span):
                    yield step
                    continue
                wanted = step.size
                # One read at a time, so that a slow pipe's samples are not held back.
                while wanted > 0 and (got := stream.readinto1(buffer[held : held + int(min(wanted, PIECE_BYTES))])):
                    wanted, (usable, held) = wanted - got, divmod(held + got, width)
                    parts = (
                        np.frombuffer(buffer[: usable * width], component).reshape(usable, count, each).swapaxes(0, 1)
                    )
                    yield to_complex(parts if len(channels) == count else parts[channels])
                    buffer[:held] = buffer[usable * width : usable * width + held]
        if held:
            note(name, "the file is cut in the middle of a sample: read to its last whole frame")

    return produce


class Rereadable(io.BufferedIOBase):
    """A stream that can be handed back what was read too far."""

    def __init__(self, stream: Any, ahead: bytes = b"") -> None:
        self._stream, self.ahead = stream, ahead

    def read(self, count: int | None = -1) -> bytes:
        assert count is not None
        data, self.ahead = self.ahead[:count], self.ahead[count:]
        return data + self._stream.read(count - len(data))

    def readinto1(self, buffer: Any) -> int:
        if not self.ahead:
            return self._stream.readinto1(buffer)
        data = self.read(min(len(buffer), len(self.ahead)))
        buffer[: len(data)] = data
        return len(data)


def opener(path: PathLike) -> Callable[[], IO[bytes]]:
    return lambda: open(path, "rb")


def after(header: int, size: float = math.inf) -> Walk:
    """For samples that follow a header of so many bytes."""

    def walk(stream: IO[bytes]) -> Iterator[Span]:
        discard(stream, header)
        yield Span(size)

    return walk


def discard(stream: IO[bytes], count: int) -> int:
    """Pass over bytes of a stream that may be a pipe. Returns how many there were."""
    left = count
    while left > 0 and (data := stream.read(min(left, PIECE_BYTES))):
        left -= len(data)
    return count - left

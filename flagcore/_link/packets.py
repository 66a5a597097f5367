"""Packets into the messages that frames carry, and out again.

Packets run on from one frame into the next. Each is its size, its bytes and their CRC-32. A message is a `Header`, a
body, and a CRC-32 of both. The header lets a receiver begin at any frame, and count the packets that it missed.
"""

import collections
import struct
import zlib
from typing import Any, NamedTuple

from .._common.checks import FlagError
from .whitening import whitened

_NUMBER = struct.Struct("<I")
_COUNTS = struct.Struct("<IH")
_SIZE = struct.Struct("<H")  # Of a packet with its CRC. Zero says that the rest of the body is empty.
_CRC = struct.Struct("<I")
_WRAP = 2**32  # Of the header's counters.
_OVERHEAD = _NUMBER.size + _COUNTS.size + _CRC.size
LARGEST_PACKET = 2**16 - 1 - _CRC.size


class Header(NamedTuple):
    number: int  # Frames that were sent before this one.
    begun: int  # Packets that began in those.
    carried: int  # Bytes at the body's start which belong to the last of those packets.


def _with_crc(data: bytes) -> bytes:
    return data + _CRC.pack(zlib.crc32(data))


def _without_crc(data: bytes) -> bytes | None:
    content = data[: -_CRC.size]
    return content if _with_crc(content) == data else None


def _seal(header: Header, body: bytes) -> bytes:
    """Whitening by the frame's number keeps the signal from repeating, whatever the packets hold."""
    rest = whitened(_COUNTS.pack(header.begun, header.carried) + body, f"frame {header.number}")
    return _with_crc(_NUMBER.pack(header.number) + rest)


def unseal(message: bytes) -> tuple[Header, bytes] | None:
    """A message's header and body, if its CRC is right."""
    if (content := _without_crc(message)) is None:
        return None
    (number,) = _NUMBER.unpack_from(content)
    rest = whitened(content[_NUMBER.size :], f"frame {number}")
    return Header(number, *_COUNTS.unpack_from(rest)), rest[_COUNTS.size :]


def check_packet(packet: Any) -> bytes:
    if not isinstance(packet, bytes | bytearray | memoryview):
        raise FlagError(f"a packet must be bytes, not {type(packet).__name__}")
    if (size := memoryview(packet).nbytes) > LARGEST_PACKET:
        raise FlagError(f"a packet of {size} bytes is too large: the limit is {LARGEST_PACKET}, so split it")
    return bytes(packet)


class Packer:
    """`waiting` counts the bytes that no message has yet taken."""

    def __init__(self) -> None:
        self._queue: collections.deque[bytes] = collections.deque()
        self._unfinished = b""
        self._begun = 0
        self.frames = 0
        self.waiting = 0

    def add(self, packet: bytes) -> None:
        record = _SIZE.pack(len(packet) + _CRC.size) + _with_crc(packet)
        self._queue.append(record)
        self.waiting += len(record)

    def message(self, size: int, idle: bool) -> bytes:
        """The next frame's `size` bytes. No packet begins in an `idle` one."""
        room = size - _OVERHEAD
        header = Header(self.frames % _WRAP, self._begun % _WRAP, min(len(self._unfinished), room))
        stream = bytearray(self._unfinished)
        while self._queue and not idle and len(stream) + _SIZE.size <= room:
            stream += self._queue.popleft()
            self._begun += 1
        body = bytes(stream[:room])
        self._unfinished = bytes(stream[room:])
        self.waiting -= len(body)
        self.frames += 1
        return _seal(header, body.ljust(room, b"\0"))


class Unpacker:
    """Every packet that began while the receiver listened is in the end `delivered` or `lost`."""

    def __init__(self) -> None:
        self.delivered = 0
        self.lost = 0
        self._number: int | None = None  # Of the last frame.
        self._begun = 0
        self._unfinished = b""

    def take(self, header: Header, body: bytes, frames_since: int) -> list[bytes]:
        """The packets that end in this frame.

        `frames_since` is how many frames' time has passed since the last frame that was taken, or the stream's start.
        """
        self._count_missed(header, frames_since)
        packets = []
        if self._unfinished:
            packets += self._complete(self._unfinished + body[: header.carried])
        start = header.carried
        while start + _SIZE.size <= len(body) and (size := _SIZE.unpack_from(body, start)[0]):
            self._abandon()
            self._begun += 1
            end = start + _SIZE.size + size
            packets += self._complete(body[start:end])
            start = end
        return packets

    def finish(self) -> None:
        self._abandon()
        self._number = None

    def _count_missed(self, header: Header, frames_since: int) -> None:
        advance = 0 if self._number is None else (header.number - self._number) % _WRAP
        missed = (header.begun - self._begun) % _WRAP
        if advance != 1 or missed:
            self._abandon()
        # A counter that has gone back has gone more than half way round.
        same_transmission = 0 < advance < _WRAP // 2 and missed < _WRAP // 2
        if same_transmission:
            self.lost += missed
        elif header.number <= frames_since:  # This transmission began while the receiver listened.
            self.lost += header.begun
        self._number = header.number
        self._begun = header.begun

    def _complete(self, record: bytes) -> list[bytes]:
        """The record's packet, if it is whole and right. A part is kept for the next frame."""
        self._unfinished = b""
        if len(record) < _SIZE.size + _SIZE.unpack_from(record)[0]:
            self._unfinished = record
            return []
        if (packet := _without_crc(record[_SIZE.size :])) is None:
            self.lost += 1
            return []
        self.delivered += 1
        return [packet]

    def _abandon(self) -> None:
        if self._unfinished:
            self.lost += 1
        self._unfinished = b""

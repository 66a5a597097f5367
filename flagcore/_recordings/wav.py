"""WAV and RF64. No library streams many `data` chunks, a wrong size or a pipe, so the chunks are walked here."""

import contextlib
import math
import re
import struct
from collections.abc import Callable, Iterator
from typing import IO, Any

import numpy as np

from .._common.checks import FlagError, positive
from .._common.files import parsing
from .recording import Dataset, Recording, Rereadable, Span, discard, interleaved, note

_TYPES = {(1, 8): "u1", (1, 16): "<i2", (1, 24): "V3", (1, 32): "<i4", (3, 32): "<f4", (3, 64): "<f8"}
_KNOWN = re.compile(rb"data|kiwi|auxi|LIST|JUNK|junk|PAD |FLLR|fact|bext|iXML|id3 |ID3 |cue |PEAK|smpl|_PMX")
_MOST_READ, _MOST_CHUNKS = 2**16, 1000  # Of a chunk that is no samples, and of those before the samples.


def is_wav(head: bytes) -> bool:
    return head[:4] in (b"RIFF", b"RF64", b"BW64") and head[8:12] == b"WAVE"


def _chunks_before_data(stream: IO[bytes]) -> tuple[dict[bytes, bytes], int, int]:
    """Reads up to the first samples. Returns the chunks before them, their claimed size, and the bytes read."""
    if not is_wav(stream.read(12)):
        raise FlagError("not a WAV file")
    chunks, position = dict[bytes, bytes](), 12
    for _ in range(_MOST_CHUNKS):
        tag, size = struct.unpack("<4sI", stream.read(8))
        if tag == b"data":
            if size == 2**32 - 1 and len(chunks.get(b"ds64", b"")) >= 16:
                (size,) = struct.unpack_from("<Q", chunks[b"ds64"], 8)
            return chunks, size, position + 8
        chunks[tag] = stream.read(min(size, _MOST_READ))
        position += 8 + len(chunks[tag]) + discard(stream, size + size % 2 - len(chunks[tag]))
    raise FlagError(f"no samples in the first {_MOST_CHUNKS} chunks")


def _carrier(auxi: bytes) -> float | None:
    """SpectraVue's binary layout, which SDR#, HDSDR and SDRuno write too, or SDR Console's XML."""
    if match := re.search(rb'RadioCenterFreq="(\d{1,13})"', auxi.replace(b"\0", b"")):
        return float(match[1]) or None
    return (
        float(struct.unpack_from("<I", auxi, 32)[0]) or None
        if len(auxi) >= 36 and b"<?x" not in auxi.replace(b"\0", b"")
        else None
    )


def _is_chunk(head: bytes, left: float) -> bool:
    """Whether these bytes begin a chunk, and are no samples. `left` bytes remain, counting these."""
    if len(head) < 8 or not re.fullmatch(rb"[\x20-\x7e]{4}", head[:4]):
        return False
    size = struct.unpack_from("<I", head, 4)[0]
    return bool(_KNOWN.fullmatch(head[:4])) or 8 + size <= min(left, 2**20)


def _walk(name: str, stream: Any, size: int, left: float) -> Iterator[Span]:
    """From the first samples, which claim `size` bytes of the `left` that there are."""
    claimed = size
    while True:
        if size >= 2**31 - 2**12 and left == math.inf:  # What a writer to a pipe claims.
            yield Span(math.inf)
            return
        yield Span(size)
        left -= size
        while True:
            head = stream.read(9)
            padded = size % 2 and _is_chunk(head[1:], left - 1)
            if not head or (len(head) == 1 and size % 2):
                return
            if not (padded or _is_chunk(head, left)):
                break
            stream.ahead, left = head[8 + padded :] + stream.ahead, left - 8 - padded
            tag, size = struct.unpack_from("<4sI", head, padded)
            if tag == b"data":
                break
            left -= discard(stream, size)
        if not (padded or _is_chunk(head, left + 8)):  # More samples follow: the recorder stopped, or passed 4 GiB.
            if claimed:
                note(name, f"the header's size ({claimed} bytes) is too small: the samples after that are read too")
            stream.ahead, claimed = head + stream.ahead, 0
            size = 2**32


def open_wav(name: str, open_: Callable[[], contextlib.AbstractContextManager[Any]], length: int | None) -> Recording:
    """`length` is the file's in bytes. A pipe has none, and is read only once."""
    with parsing(name, "a WAV file"), open_() as stream:
        chunks, size, header = _chunks_before_data(stream)
        fields = chunks.get(b"fmt ", b"")
        coding, channels, rate, _, _, bits = struct.unpack_from("<HHIIHH", fields)
        if coding == 0xFFFE:
            (coding,) = struct.unpack_from("<H", fields, 24)
        if (channels % 2 and channels > 1) or not 0 < channels <= 64:
            raise FlagError(f"this WAV file has {channels} channels: I/Q needs two for each receiver")
        if (coding, bits) not in _TYPES:
            raise FlagError(f"unknown sample type: WAV coding {coding} with {bits} bits")
        rate = positive("sample rate", rate)
        if length and b"auxi" not in chunks and header + size < length:  # Some write it after the samples.
            stream.seek(max(header + size, length - _MOST_READ))
            chunks[b"auxi"] = stream.read(_MOST_READ).partition(b"auxi")[2][4:]

    @contextlib.contextmanager
    def reopen() -> Iterator[Rereadable]:
        with open_() as stream:
            discard(stream, header if length else 0)
            yield Rereadable(stream)

    component, left = np.dtype(_TYPES[coding, bits]), length - header if length else math.inf
    receivers, real = max(channels // 2, 1), channels == 1
    produce = interleaved(name, reopen, lambda stream: _walk(name, stream, size, left), component, receivers, real)
    plain = length is not None and size == left and component.kind != "V" and not real
    samples = length and (length - header) // (channels * component.itemsize)
    dataset = Dataset(name, component, header) if plain else None
    carrier = _carrier(chunks.get(b"auxi", b""))
    return Recording(name, produce, receivers, samples, rate, carrier, dataset=dataset, real=real)

"""GNU Radio's File Meta Sink. Each run of samples has a header, among the samples or in a `.hdr` file beside them.

A header is two serialised PMT dicts, and is read here because this package never imports GNU Radio.
"""

import contextlib
import io
import math
import os
import struct
from collections.abc import Iterator
from fractions import Fraction
from typing import IO, Any

import numpy as np

from .._common.checks import FlagError, is_finite, whole
from .._common.files import parsing
from .recording import MOST_CHANNELS, Gap, Recording, Retune, Span, interleaved, note, opener

_HEADER, _MOST_HEADER, _DEEPEST = 149, 2**20, 8
_COMPONENTS = {0: "i1", 1: "<i2", 2: "<i4", 5: "<f4", 6: "<f8"}
_SCALARS = {3: ">i", 4: ">d", 11: ">Q", 13: ">q"}
_VECTOR_BYTES = (1, 1, 2, 2, 4, 4, 8, 8, 4, 8, 8, 16)


def is_header(head: bytes) -> bool:
    return head[:1] in (b"\x07", b"\x09") and all(key in head[:_HEADER] for key in (b"strt", b"rx_rate", b"cplx"))


def _unpack(stream: IO[bytes], layout: str) -> Any:
    return struct.unpack(layout, stream.read(struct.calcsize(layout)))[0]


def _value(stream: IO[bytes], depth: int = 0) -> Any:
    """One PMT. A chain of pairs becomes a list, whose last item is the chain's end."""
    if depth > _DEEPEST:
        raise FlagError("a header is nested too deeply")
    tag, items = _unpack(stream, "B"), []
    while tag in (7, 9):
        items.append(_value(stream, depth + 1))
        tag = _unpack(stream, "B")
    value: Any = {0: True, 1: False}.get(tag)
    if tag == 2:
        value = stream.read(_unpack(stream, ">H")).decode(errors="replace")
    elif tag in _SCALARS:
        value = _unpack(stream, _SCALARS[tag])
    elif tag in (8, 12):
        value = tuple(_value(stream, depth + 1) for _ in range(_unpack(stream, ">I")))
    elif tag == 5:
        stream.read(16)
    elif tag == 10:
        kind, count = _unpack(stream, "B"), _unpack(stream, ">I")
        stream.read(_unpack(stream, "B") + count * _VECTOR_BYTES[kind])
    elif tag not in (0, 1, 6):
        raise FlagError(f"a header holds a value of the unknown type {tag}")
    return [*items, value] if items else value


def _fields(data: bytes) -> dict[str, Any]:
    pairs = _value(io.BytesIO(data)) if data else None
    return {pair[0]: pair[1] for pair in pairs or () if isinstance(pair, list) and isinstance(pair[0], str)}


def _header(name: str, stream: IO[bytes]) -> dict[str, Any] | None:
    """The next header's fields. None at the end, or where the file is cut in the middle of one."""
    if len(head := stream.read(_HEADER)) < _HEADER:
        return None
    with parsing(name, "a File Meta Sink's header"):
        fields = _fields(head)
        extra = stream.read(whole("strt", fields["strt"], _HEADER, _MOST_HEADER) - _HEADER)
        fields = (_fields(extra) if len(extra) == fields["strt"] - _HEADER else {}) | fields
        seconds, fraction = fields["rx_time"]
        fields["rx_time"] = whole("rx_time", seconds, 0, 2**64), float(fraction) if abs(fraction) < 1e9 else 0.0
        epoch = fields.get("frame_epoch")
        is_time = isinstance(epoch, tuple) and len(epoch) == 2 and all(is_finite(x) and 0 <= x < 1e15 for x in epoch)
        fields["frame_epoch"] = (int(epoch[0]), epoch[0] % 1 + epoch[1]) if epoch and is_time else None
        whole("bytes", fields["bytes"], 0, 2**63)
        for key in ("rx_rate", "rx_freq"):  # A rate of 1 is the sink's default, and says nothing.
            fields[key] = float(fields[key]) if is_finite(fields.get(key)) and 1 < fields[key] < 1e18 else None
        return fields


def open_meta_sink(name: str, headers: str | None) -> Recording:
    """`headers` is the file of detached headers, if they are not inline."""
    with parsing(headers or name, "a File Meta Sink's header"), open(headers or name, "rb") as stream:
        first = _header("its first header", stream)
        if not first or first.get("type") not in _COMPONENTS:
            raise FlagError("the header is cut short, or gives an unknown sample type")
        component, width = np.dtype(_COMPONENTS[first["type"]]), whole("size", first["size"], 1, 16 * MOST_CHANNELS)
        if not first["cplx"] or width % (2 * component.itemsize):
            raise FlagError("the samples are real-valued: the detector needs complex (I/Q) samples")

    def walk(data: IO[bytes]) -> Iterator[Span | Gap | Retune]:
        with open(headers, "rb") if headers else contextlib.nullcontext(data) as source:
            last, count, carrier = None, 0, None
            while fields := _header(name, source):
                if last and count and last["rx_rate"]:
                    (seconds, fraction), (before, part) = fields["rx_time"], last["rx_time"]
                    if 0.5 < (missing := (seconds - before + (fraction - part)) * last["rx_rate"] - count) < 2**60:
                        yield Gap(round(missing, 3))
                if last and count and fields["rx_rate"] != last["rx_rate"]:
                    note(name, "the sample rate changes in this recording: the first is used throughout")
                if fields["rx_freq"] and fields["rx_freq"] != carrier:
                    yield Retune(carrier := fields["rx_freq"])
                # A sink that was never closed leaves no size in its last header.
                following = source.read(_HEADER)
                source.seek(-len(following), io.SEEK_CUR)
                yield Span(fields["bytes"] if fields["bytes"] or is_header(following) else math.inf)
                last, count = fields, fields["bytes"] // width

    channels = width // (2 * component.itemsize)
    produce = interleaved(name, opener(name), walk, component, channels)
    said = first["rx_rate"], first["rx_freq"], first["rx_time"]
    index = round((first["rx_time"][0] + Fraction(first["rx_time"][1])) * Fraction(first["rx_rate"] or 0)) or None
    samples = os.path.getsize(name) // width
    return Recording(name, produce, channels, samples, *said, epoch=first["frame_epoch"], first_index=index)

"""Arrays of samples, in memory or in .npy and .mat files. The longer axis is time, and two real rows are I and Q.

SciPy loads a .mat array whole, so its place in the file is found here, and it is streamed like a .npy array.
"""

import contextlib
import functools
import io
import math
import os
import struct
import zlib
from collections.abc import Callable, Iterator
from typing import IO, Any, NamedTuple

import numpy as np
import scipy.io

from .._common.checks import FlagError, is_finite
from .._common.files import parsing
from .recording import MOST_CHANNELS, PIECE_BYTES, Event, Recording, discard, note, to_complex

_MAT_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_MATRIX, _COMPRESSED, _MOST_VARIABLES = 14, 15, 10_000
_RATES, _CARRIERS = ("fs", "sample_rate", "samplerate", "samp_rate"), ("fc", "carrier", "center_freq", "frequency")
Opener = Callable[[int], contextlib.AbstractContextManager[Any]]  # Gives the bytes from an offset on.


def _rows(shape: tuple[int, ...], is_complex: bool) -> tuple[int, int, bool]:
    """(rows, samples in each, whether the last axis is time)"""
    sizes = [size for size in shape if size != 1] or [1]
    if len(sizes) > 2 or (rows := min(sizes) if len(sizes) == 2 else 1) > MOST_CHANNELS:
        raise FlagError(f"an array of shape {shape} is neither samples nor (channels, samples)")
    if not is_complex and rows > 2:
        raise FlagError(f"the array of shape {shape} is real-valued: give complex samples, or I and Q as two columns")
    return rows, max(sizes), sizes[-1] >= sizes[0]


def from_array(samples: np.ndarray) -> Recording:
    real = samples.dtype.kind in "fi" and samples.ndim == 1
    if not real and (samples.dtype.kind != "c" or samples.ndim not in (1, 2)):
        raise FlagError(f"source must be a path or a complex array of samples, not {samples.dtype} {samples.shape}")
    rows = np.atleast_2d(samples)
    rows = rows.T if rows.shape[0] > rows.shape[1] > 0 else rows

    def produce(channels: list[int]) -> Iterator[Event]:
        for first in range(0, rows.shape[1], PIECE_BYTES):
            piece = rows[channels[0] : channels[-1] + 1, first : first + PIECE_BYTES]
            yield to_complex(piece[..., None]) if real else piece

    return Recording("the array", produce, len(rows), rows.shape[1], real=real)


class _Stored(NamedTuple):
    """`parts` gives the offset and type of the whole array, or of its real and its imaginary part."""

    open_: Opener
    parts: list[tuple[int, np.dtype]]
    shape: tuple[int, ...]  # With the last axis running fastest.


def _recording(name: str, stored: _Stored) -> Recording:
    is_complex = len(stored.parts) == 2 or stored.parts[0][1].kind == "c"
    rows, count, row_by_row = _rows(stored.shape, is_complex)
    step = max(PIECE_BYTES // (16 * rows), 1)

    def pieces(stack: contextlib.ExitStack, offset: int, dtype: np.dtype, wanted: list[int]) -> Iterator[np.ndarray]:
        starts = [offset + row * count * dtype.itemsize for row in wanted] if row_by_row else [offset]
        streams, width = [stack.enter_context(stored.open_(start)) for start in starts], 1 if row_by_row else rows
        for first in range(0, count, step):
            data = [stream.read(min(step, count - first) * width * dtype.itemsize) for stream in streams]
            got = min(map(len, data)) // (width * dtype.itemsize)
            values = np.array([np.frombuffer(piece, dtype, got * width) for piece in data])
            yield values if row_by_row else values.reshape(got, rows).T[wanted]
            if got < min(step, count - first):
                note(name, f"the file is cut short: it holds {first + got} of its {count} samples")
                return

    def produce(channels: list[int]) -> Iterator[Event]:
        with parsing(name, "an array"), contextlib.ExitStack() as stack, np.errstate(over="ignore", invalid="ignore"):
            for values in zip(
                *(pieces(stack, *part, channels if is_complex else [0, 1][:rows]) for part in stored.parts),
                strict=False,
            ):
                if not is_complex:
                    yield to_complex(values[0].T)[None]
                elif len(values) == 1:
                    yield values[0].astype(values[0].dtype.newbyteorder("="), copy=False)
                else:
                    yield to_complex(
                        np.stack([part[:, : values[1].shape[1]].astype(np.float64) for part in values], axis=-1)
                    )

    return Recording(name, produce, rows if is_complex else 1, count, real=not is_complex and rows == 1)


@contextlib.contextmanager
def _file_at(name: str, offset: int) -> Iterator[IO[bytes]]:
    with open(name, "rb") as stream:
        stream.seek(min(offset, os.path.getsize(name)))
        yield stream


def open_npy(name: str) -> Recording:
    with parsing(name, "a .npy file"), open(name, "rb") as stream:
        npy = np.lib.format
        shape, fortran, dtype = (
            npy.read_array_header_1_0 if npy.read_magic(stream) == (1, 0) else npy.read_array_header_2_0
        )(stream)
        shape = shape[::-1] if fortran else shape
        if dtype.names and len(dtype.names) == 2 and dtype[0] == dtype[1]:  # Records of I and Q.
            shape, dtype = (*shape, 2), dtype[0]
        if dtype.kind not in "cfiu":
            raise FlagError(
                "holds pickled objects, which are never loaded" if dtype.hasobject else f"holds {dtype}, not samples"
            )
        return _recording(name, _Stored(functools.partial(_file_at, name), [(stream.tell(), dtype)], shape))


class _Inflated(io.RawIOBase):
    def __init__(self, stream: IO[bytes]) -> None:
        self._stream, self._inflater = stream, zlib.decompressobj()

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        while not self._inflater.eof:
            packed = self._inflater.unconsumed_tail or self._stream.read(2**16)
            if (data := self._inflater.decompress(packed, len(buffer))) or not packed:
                buffer[: len(data)] = data
                return len(data)
        return 0


@contextlib.contextmanager
def _variable_at(name: str, start: int, compressed: bool, offset: int) -> Iterator[IO[bytes]]:
    with _file_at(name, start + 8 if compressed else start + offset) as stream:
        inflated = io.BufferedReader(_Inflated(stream)) if compressed else stream
        discard(inflated, offset * compressed)
        yield inflated


def _element(open_: Opener, offset: int, order: str) -> tuple[int, int, int, bytes]:
    """(type, offset of its data, offset of the next element, the data's first bytes) in a MAT-file variable."""
    with open_(offset) as stream:
        head = stream.read(8 + 256)
    kind, size = struct.unpack_from(order + "II", head)
    if kind >> 16:  # A small element lies in its own tag.
        return kind & 0xFFFF, offset + 4, offset + 8, head[4 : 4 + (kind >> 16)]
    return kind, offset + 8, offset + 8 + size + -size % 8, head[8 : 8 + size]


def _variables(name: str) -> Iterator[tuple[str, tuple[int, ...], bool, Callable[[], _Stored]]]:
    """Each numeric variable's name and shape, whether it is complex, and a call that finds its data."""
    with open(name, "rb") as stream:
        head, start = stream.read(128), 128
        if head.startswith(b"MATLAB 7.3"):
            raise FlagError("this is a MATLAB 7.3 (HDF5) file: save it again with save(..., '-v7')")
        if head[126:] not in (b"IM", b"MI"):
            raise FlagError("not a MATLAB 5 to 7 file: save it again with save(..., '-v7')")
        order = "<" if head[126:] == b"IM" else ">"
        for _ in range(_MOST_VARIABLES):
            stream.seek(start)
            if len(tag := stream.read(8)) < 8:
                return
            kind, size = struct.unpack(order + "II", tag)
            open_, start = functools.partial(_variable_at, name, start, kind == _COMPRESSED), start + 8 + size
            _, _, offset, flags = _element(open_, 8, order)
            if (
                kind not in (_MATRIX, _COMPRESSED)
                or not 6 <= (bits := struct.unpack_from(order + "I", flags)[0]) & 0xFF <= 15
            ):
                continue
            _, _, offset, sizes = _element(open_, offset, order)
            _, _, offset, label = _element(open_, offset, order)
            shape, is_complex = struct.unpack(f"{order}{len(sizes) // 4}I", sizes), bool(bits & 0x800)
            yield (
                label.decode("latin-1"),
                shape,
                is_complex,
                functools.partial(_locate, open_, offset, order, shape, is_complex),
            )


def _locate(open_: Opener, offset: int, order: str, shape: tuple[int, ...], is_complex: bool) -> _Stored:
    parts = []
    for _ in range(1 + is_complex):
        kind, data, offset, _ = _element(open_, offset, order)
        parts.append((data, np.dtype(order + _MAT_TYPES[kind])))
    return _Stored(open_, parts, shape[::-1])


def open_mat(name: str) -> Recording:
    """The samples are the one long array that is complex, or else the one with two real columns."""
    with parsing(name, "a MATLAB file"):
        variables = list(_variables(name))
        long = [each for each in variables if math.prod(each[1]) >= 16]
        fitting = [each for each in long if each[2]] or [each for each in long if 2 in each[1]] or long
        if len(fitting) != 1:
            held = ", ".join(each[0] for each in fitting[:20]) or "none"
            raise FlagError(f"needs one array of samples, and holds {len(fitting)} ({held}): save the one alone")
        recording = _recording(name, fitting[0][3]())
        scalars = {each[0].lower(): each[0] for each in variables if math.prod(each[1]) == 1 and not each[2]}
        for field, labels in (("sample_rate", _RATES), ("carrier", _CARRIERS)):
            if label := next((scalars[label] for label in labels if label in scalars), None):
                value = scipy.io.loadmat(name, variable_names=[label], appendmat=False)[label].item()
                if is_finite(value) and 0 < value < 1e18:
                    setattr(recording, field, float(value))
                    note(name, f"the {field.replace('_', ' ')} is taken from the variable {label}: {value:.9g} Hz")
        return recording

"""Write long arrays to .npz or .mat as they come. They wait in temporary files: both formats begin with a size."""

import contextlib
import math
import shutil
import struct
import tempfile
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.io

from .._common.checks import FlagError
from .._common.files import PathLike, replacing

_MOST_MAT_BYTES, _PIECE_BYTES = 2**31 - 2**10, 2**23
# MATLAB's class and type, and how a part is stored.
_MAT_TYPES = {
    "complex64": (7, 7, "<f4"),
    "complex128": (6, 9, "<f8"),
    "float64": (6, 9, "<f8"),
    "int64": (14, 12, "<i8"),
}


def _element(kind: int, data: bytes) -> bytes:
    return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)


def _append_matrix(stream: IO[bytes], name: str, rows: IO[bytes], dtype: np.dtype, shape: tuple[int, ...]) -> None:
    """MATLAB has the first index run fastest, and the imaginary parts after all the real ones."""
    (group, kind, stored), parts, count = _MAT_TYPES[dtype.name], 1 + (dtype.kind == "c"), shape[0]
    item, columns = np.dtype(stored).itemsize, math.prod(shape[1:])
    size, sizes = count * columns * item, np.array(shape + (1,) * (len(shape) < 2), "<i4")
    head = _element(6, struct.pack("<II", group | 0x800 * (parts - 1), 0)) + _element(5, sizes.tobytes())
    head, padded = head + _element(1, name.encode()), 8 + size + -size % 8
    stream.write(struct.pack("<II", 14, len(head) + parts * padded) + head)
    starts, step = (
        [stream.tell() + part * padded for part in range(parts)],
        max(_PIECE_BYTES // (columns * dtype.itemsize), 1),
    )
    for first in range(0, count, step):
        piece = np.frombuffer(rows.read(step * columns * dtype.itemsize), dtype).reshape(-1, *shape[1:]).T
        for start, values in zip(starts, (piece.real, piece.imag), strict=False):
            for column, line in enumerate(values.reshape(columns, -1)):
                stream.seek(start + 8 + (column * count + first) * item)
                stream.write(line.astype(stored).tobytes())
    for start in starts:
        stream.seek(start)
        stream.write(struct.pack("<II", kind, size))
        stream.seek(start + 8 + size)
        stream.write(bytes(-size % 8))


class Writer:
    def __init__(self, path: Path, stream: IO[bytes], stack: contextlib.ExitStack) -> None:
        self._path, self._stream, self._stack, self._mat = path, stream, stack, path.suffix.lower() == ".mat"
        self._long: dict[str, tuple[IO[bytes], np.dtype, tuple[int, ...]]] = {}

    def _temporary(self) -> IO[bytes]:
        return tempfile.TemporaryFile(dir=self._path.parent)

    def add(self, **arrays: np.ndarray) -> None:
        """Each grows along its first axis."""
        for name, rows in arrays.items():
            if name not in self._long:
                self._long[name] = self._stack.enter_context(self._temporary()), rows.dtype, (0,)
            spool, dtype, shape = self._long[name]
            dtype = dtype if shape[0] else rows.dtype
            if len(rows) and not np.can_cast(rows.dtype, dtype):
                raise FlagError(f"{self._path}: the level has left the range of complex64: sound each part by itself")
            spool.write(rows.astype(dtype, copy=False).tobytes())
            self._long[name] = spool, dtype, (shape[0] + len(rows), *rows.shape[1:])
            if self._mat and spool.tell() > _MOST_MAT_BYTES:
                raise FlagError(f"{self._path}: an array in a .mat file holds up to 2 GiB: use .npz")

    def finish(self, short: dict[str, Any]) -> None:
        for spool, *_ in self._long.values():
            spool.seek(0)
        if self._mat:
            scipy.io.savemat(
                self._stream, {name: np.asarray(each, float) for name, each in short.items()}, oned_as="column"
            )
            for name, long in self._long.items():
                _append_matrix(self._stream, name, *long)
            return
        with zipfile.ZipFile(self._stream, "w") as archive:
            for name, values in short.items():
                with archive.open(f"{name}.npy", "w") as member:
                    np.save(member, values)
            for name, (spool, dtype, shape) in self._long.items():
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    np.lib.format.write_array_header_1_0(
                        member, {"descr": dtype.str, "fortran_order": False, "shape": shape}
                    )
                    shutil.copyfileobj(spool, member)


@contextlib.contextmanager
def writing(path: PathLike) -> Iterator[Writer]:
    if (suffix := Path(path).suffix.lower()) not in (".npz", ".mat"):
        raise FlagError(f"{path}: unknown output type '{suffix}': use .npz or .mat")
    with replacing(path) as stream, contextlib.ExitStack() as stack:
        yield Writer(Path(path), stream, stack)

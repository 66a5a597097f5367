"""Open a recording by its name."""

import contextlib
import functools
import os
import struct
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from .._checks import FlagError, OptionError, positive
from .._files import blaming, parsing
from .recording import Recording, component_type

RAW_TYPES = {
    "cf32": "cf32_le",
    "fc32": "cf32_le",
    "cfile": "cf32_le",
    "cs16": "ci16_le",
    "sc16": "ci16_le",
    "cs8": "ci8",
    "cu8": "cu8",
}
_WAV_TYPES = {(1, 8): "cu8", (1, 16): "ci16_le", (1, 32): "ci32_le", (3, 32): "cf32_le", (3, 64): "cf64_le"}


def open_recording(name: str, sample_format: str | None = None) -> Recording:
    """`name` is a path, or - for standard input. `sample_format` overrides a raw file's extension."""
    if ".sigmf" in Path(name).name.lower() or (not os.path.exists(name) and os.path.exists(f"{name}.sigmf-meta")):
        from .sigmf_files import open_sigmf

        if recording := open_sigmf(name, sample_format is not None):
            return recording
    if name != "-":
        with blaming(name):
            os.stat(name)
    kind = (sample_format or Path(name).suffix).lower().lstrip(".")
    if kind == "wav" and name != "-":
        return _open_wav(name)
    known = f"{', '.join(RAW_TYPES)} or a SigMF type such as ci16_be"
    if sample_format is None and kind not in RAW_TYPES:
        what = "standard input has no sample type" if name == "-" else f"{name}: unknown sample type '.{kind}'"
        raise FlagError(f"{what}: give --format ({known})")
    try:
        component = component_type(RAW_TYPES.get(kind, kind))
    except FlagError as error:
        raise OptionError("format", f"gives an unusable type: {error}. Use {known}") from None
    if name == "-":
        return Recording("standard input", lambda: contextlib.nullcontext(sys.stdin.buffer), component)
    return Recording(name, functools.partial(open_at, name, 0), component)


@contextlib.contextmanager
def open_at(path: str | Path, offset: int) -> Iterator[IO[bytes]]:
    with open(path, "rb") as stream:
        if offset:
            stream.seek(offset)
        yield stream


def _open_wav(name: str) -> Recording:
    """The standard library reads no floating-point WAV and SciPy no cut one, so the header is read here."""
    with parsing(name, "a WAV file"), open(name, "rb") as stream:
        if (head := stream.read(12))[:4] not in (b"RIFF", b"RF64") or head[8:] != b"WAVE":
            raise FlagError("not a WAV file")
        fields = b""
        while (chunk := struct.unpack("<4sI", stream.read(8)))[0] != b"data":
            end = stream.tell() + chunk[1] + chunk[1] % 2
            if chunk[0] == b"fmt ":
                fields = stream.read(min(chunk[1], 64))
            stream.seek(end)
        coding, channels, rate, _, _, bits = struct.unpack_from("<HHIIHH", fields)
        if coding == 0xFFFE:
            (coding,) = struct.unpack_from("<H", fields, 24)
        if channels != 2:
            kind = "real-valued (one channel)" if channels == 1 else f"{channels} channels"
            raise FlagError(f"this WAV file is {kind}: I/Q needs two channels")
        if (coding, bits) not in _WAV_TYPES:
            raise FlagError(f"unknown sample type: WAV coding {coding} with {bits} bits")
        opener = functools.partial(open_at, name, stream.tell())
        size = chunk[1] if 0 < chunk[1] < 2**32 - 1 else float("inf")  # A recorder that was stopped leaves no size.
        return Recording(name, opener, component_type(_WAV_TYPES[coding, bits]), 1, size, positive("sample rate", rate))

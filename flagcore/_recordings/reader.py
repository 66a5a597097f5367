"""Open a recording by its name."""

import contextlib
import math
import os
import struct
import sys
from pathlib import Path

import numpy as np

from .._checks import FlagError, OptionError, positive
from .._files import blaming, parsing
from .recording import Capture, Recording, component_type, opener

RAW_TYPES = {
    "cf32": "cf32_le",
    "fc32": "cf32_le",
    "cfile": "cf32_le",
    "cs16": "ci16_le",
    "sc16": "ci16_le",
    "cs8": "ci8",
    "cu8": "cu8",
}
_WAV_TYPES = {(1, 8): "u1", (1, 16): "<i2", (1, 24): "V3", (1, 32): "<i4", (3, 32): "<f4", (3, 64): "<f8"}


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
    return Recording(name, opener(name), component)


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
        header = stream.tell()
        size = header + chunk[1] if 0 < chunk[1] < 2**32 - 1 else math.inf  # A stopped recorder leaves no size.
        component, captures = np.dtype(_WAV_TYPES[coding, bits]), [Capture(0, header)]
        return Recording(name, opener(name), component, 1, size, positive("sample rate", rate), captures)

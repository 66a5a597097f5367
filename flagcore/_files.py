"""Safe file handling: whole-or-nothing writes, and bounded reads of versioned .npz files."""

import contextlib
import json
import math
import os
import secrets
import shutil
import zipfile
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from ._checks import FlagError

PathLike = str | os.PathLike[str]
MAX_ARRAY_BYTES = 2**30


def require_writable(path: PathLike) -> None:
    """Fail now, not after minutes of work, where `path` plainly cannot be written."""
    target = Path(path)
    if target.is_dir():
        raise FlagError(f"{path}: cannot write: it is a folder")
    if not target.parent.is_dir():
        raise FlagError(f"{path}: cannot write: the folder {target.parent} does not exist")
    if not os.access(target if target.exists() else target.parent, os.W_OK):
        raise FlagError(f"{path}: cannot write: permission denied")


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[IO[bytes]]:
    """Write beside `path` and rename at the end, so that a failure leaves the old file intact."""
    require_writable(path)
    with blaming(path, "cannot write"):
        if Path(path).exists() and not Path(path).is_file():  # A pipe or device must not be renamed over.
            with open(path, "wb") as stream:
                yield stream
            return
        target = Path(os.path.realpath(path))
        draft = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.part")
        try:
            with open(draft, "xb") as stream:
                yield stream
            if target.exists():
                shutil.copymode(target, draft)
            os.replace(draft, target)
        finally:
            draft.unlink(missing_ok=True)


@contextlib.contextmanager
def blaming(path: PathLike, action: str = "cannot read") -> Iterator[None]:
    """Turn an operating-system error into a FlagError that names the file."""
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        raise FlagError(f"{path}: {action}: {error.strerror or error}") from error


@contextlib.contextmanager
def parsing(path: PathLike, kind: str) -> Iterator[None]:
    """Name the file in any failure to parse it. Parsers raise many types for damaged input."""
    try:
        yield
    except FlagError as error:
        raise FlagError(f"{path}: {error}") from error
    except Exception as error:
        if isinstance(error, OSError) and error.strerror:
            raise FlagError(f"{path}: cannot read: {error.strerror}") from error
        raise FlagError(f"{path}: cut short, damaged or not {kind} ({str(error)[:200]})") from error


def read_npy(stream: IO[bytes], name: str) -> np.ndarray:
    """One .npy array, refused from its header if it is too large or pickled."""
    npy = np.lib.format
    read_header = npy.read_array_header_1_0 if npy.read_magic(stream) == (1, 0) else npy.read_array_header_2_0
    shape, _, dtype = read_header(stream)
    if dtype.hasobject:
        raise FlagError(f"{name} holds pickled objects, which are never loaded")
    if math.prod(shape) * dtype.itemsize > MAX_ARRAY_BYTES:
        raise FlagError(f"{name} has shape {shape}, over the limit of {MAX_ARRAY_BYTES >> 20} MiB")
    stream.seek(0)
    return npy.read_array(stream, allow_pickle=False)


def read_npz(path: PathLike, names: Collection[str]) -> dict[str, np.ndarray]:
    with zipfile.ZipFile(path) as archive:
        members = {member.removesuffix(".npy"): member for member in archive.namelist()}
        arrays = {}
        for name in names:
            if name not in members:
                raise FlagError(f"has no entry '{name}' (it holds: {', '.join(members) or 'nothing'})")
            with archive.open(members[name]) as stream:
                arrays[name] = read_npy(stream, f"'{name}'")
        return arrays


def read_meta(path: PathLike, format_name: str, newest: int, keys: Collection[str]) -> dict[str, Any]:
    """The JSON `meta` entry of one of our .npz files, with its format, version and keys checked."""
    entry = read_npz(path, ["meta"])["meta"]
    try:
        meta = json.loads(entry.item())
    except (TypeError, ValueError) as error:
        raise FlagError(f"'meta' is not a JSON string ({error})") from error
    if not isinstance(meta, dict) or meta.get("format") != format_name:
        raise FlagError(f"'meta' does not give the format {format_name}")
    version = meta.get("version")
    if not isinstance(version, int | float) or isinstance(version, bool) or not version >= 1:
        raise FlagError(f"'meta' has no valid version: {version!r}")
    if version > newest:
        raise FlagError(f"{format_name} version {version} is newer than version {newest}: upgrade gr-flag")
    if missing := [key for key in keys if key not in meta]:
        raise FlagError(f"'meta' lacks {', '.join(missing)}")
    return meta


def write_npz(path: PathLike, meta: dict[str, Any], **arrays: Any) -> None:
    with replacing(path) as stream:
        np.savez(stream, meta=json.dumps(meta), **arrays)

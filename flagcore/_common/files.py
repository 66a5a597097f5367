"""Safe file handling: whole-or-nothing writes, and bounded reads of our own versioned files."""

import contextlib
import json
import logging
import math
import os
import secrets
import shutil
import zipfile
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from .checks import FlagError

PathLike = str | os.PathLike[str]
MAX_ARRAY_BYTES = 2**30
_OTHER_KINDS = [
    ".npy",
    ".csv",
    ".tsv",
    ".txt",
    ".m",
    ".h5",
    ".hdf5",
    ".yaml",
    ".yml",
    ".toml",
    ".xml",
    ".xlsx",
    ".pkl",
    ".wav",
    ".cf32",
    ".sigmf",
    ".sigmf-meta",
    ".jsonl",
]


def cache_folder() -> Path:
    """The folder in which FFTW's plans are kept between runs. It may not exist yet."""
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "gr-flag")


def require_writable(path: PathLike) -> None:
    """Raise `FlagError` now, and not after minutes of work, if `path` plainly cannot be written."""
    target = Path(path)
    if target.is_dir():
        raise FlagError(f"{path}: cannot write: it is a folder")
    if not target.parent.is_dir():
        raise FlagError(f"{path}: cannot write: the folder {target.parent} does not exist")
    if not os.access(target if target.exists() else target.parent, os.W_OK):
        raise FlagError(f"{path}: cannot write: permission denied")


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[IO[bytes]]:
    """Yield a binary stream that takes the name `path` at the end, so that a failure leaves the old file intact."""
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
    """Read one .npy array. It is refused from its header if it is pickled or over 1 GiB."""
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


def _kind(path: PathLike) -> str:
    with open(path, "rb") as stream:
        head = stream.read(64)
    if head.startswith(b"PK"):
        return "npz"
    if head.startswith(b"MATLAB 5"):
        return "mat"
    if b"{" in head.lstrip(b"\xef\xbb\xbf\xff\xfe\0 \t\r\n")[:1]:
        return "json"
    raise FlagError("cut short, damaged, or none of our .npz, .mat or .json files")


def _read_json(path: PathLike) -> dict[str, Any]:
    if os.path.getsize(path) > MAX_ARRAY_BYTES:
        raise FlagError(f"is over the limit of {MAX_ARRAY_BYTES >> 20} MiB")
    return json.loads(Path(path).read_bytes())


def read_store(path: PathLike, names: Collection[str]) -> dict[str, np.ndarray]:
    """Read the named arrays of a set or a calibration, from .npz, .mat or .json. The content tells which it is."""
    if (kind := _kind(path)) == "npz":
        return read_npz(path, names)
    if kind == "json":
        whole = _read_json(path)
        arrays = {"meta": np.array(json.dumps({key: value for key, value in whole.items() if key != "arrays"}))}
        for name, parts in whole.get("arrays", {}).items() if set(names) != {"meta"} else ():
            arrays[name] = np.array(parts["real"], float) + 1j * np.array(parts["imag"], float)
    else:
        import scipy.io

        with open(path, "rb") as stream:
            if any(
                16 * math.prod(shape) > MAX_ARRAY_BYTES for name, shape, _ in scipy.io.whosmat(stream) if name in names
            ):
                raise FlagError(f"holds an array over the limit of {MAX_ARRAY_BYTES >> 20} MiB")
            arrays = scipy.io.loadmat(stream, variable_names=list(names))
    if missing := [name for name in names if name not in arrays]:
        raise FlagError(f"has no entry '{missing[0]}'. For another program's sequences, use grflag import")
    return arrays


def read_meta(path: PathLike, format_name: str, newest: int, keys: Collection[str]) -> dict[str, Any]:
    """The JSON `meta` entry of one of our files, with its format, version and keys checked."""
    entry = read_store(path, ["meta"])["meta"]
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


def write_store(path: PathLike, meta: dict[str, Any], **arrays: Any) -> None:
    """Complex arrays and their `meta`, as .mat or .json if the name says so, and otherwise as .npz."""
    suffix = Path(path).suffix.lower()
    with replacing(path) as stream:
        if suffix == ".json":
            lists = {name: {"real": array.real.tolist(), "imag": array.imag.tolist()} for name, array in arrays.items()}
            stream.write(json.dumps(meta | {"arrays": lists}).encode())
        elif suffix == ".mat":
            import scipy.io

            plain = {
                name: value
                for name, value in meta.items()
                if isinstance(value, int | float | tuple) and name.isidentifier()
            }
            numbers = {
                name: value if isinstance(value, bool) else np.array(value, float) for name, value in plain.items()
            }
            scipy.io.savemat(stream, numbers | arrays | {"meta": json.dumps(meta)})
        else:
            np.savez(stream, meta=json.dumps(meta), **arrays)
    if suffix in _OTHER_KINDS:
        logging.getLogger("flagcore").warning(
            "%s: written as a .npz file, which %s cannot stand for: use .npz, .mat or .json", path, suffix
        )

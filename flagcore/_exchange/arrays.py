"""Named rows of samples from a .mat, .npy, .npz, CSV or MATLAB script file, or from a recording."""

import math
import zipfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import scipy.io

from .._common.checks import MAX_SET_SAMPLES, MIN_LENGTH, FlagError
from .._common.files import PathLike, read_npy, read_npz
from .._common.text import read_text
from .._recordings.raw import RAW_TYPES
from .._recordings.sources import open_source
from .matlab_script import parse_script
from .table import parse_table


def _lone(names: Sequence[str], present: list[str]) -> list[str]:
    """The names to read. A file with one array needs no name: "all" stands for it."""
    return present if set(names) == {"all"} and len(present) == 1 else list(names)


def _read_mat(path: PathLike, names: Sequence[str]) -> dict[str, np.ndarray]:
    with open(path, "rb") as stream:
        if stream.read(10) == b"MATLAB 7.3":
            raise FlagError("this is a MATLAB 7.3 (HDF5) file: save it again with save(..., '-v7')")
        shapes = {name: shape for name, shape, _ in scipy.io.whosmat(stream)}
        names = _lone(names, [name for name, shape in shapes.items() if math.prod(shape) >= MIN_LENGTH])
        _require(names, list(shapes))
        if large := [name for name in names if math.prod(shapes[name]) > 2 * MAX_SET_SAMPLES]:
            raise FlagError(f"{large[0]} has shape {shapes[large[0]]}, over the limit of {MAX_SET_SAMPLES} samples")
        arrays = scipy.io.loadmat(stream, variable_names=names)
        return {name: arrays[name] for name in names}


def _require(names: Sequence[str], present: list[str]) -> None:
    if missing := [name for name in names if name not in present]:
        raise FlagError(f"has no array '{missing[0]}' (it holds: {', '.join(present[:40]) or 'none'})")


def _rows(name: str, array: np.ndarray) -> np.ndarray:
    """One row for each sequence, taking the longer axis as time. Two real rows are I and Q."""
    array = np.atleast_2d(np.squeeze(array))
    if array.ndim != 2 or array.dtype.kind not in "fciu" or not array.size:
        raise FlagError(f"{name} is not a vector or matrix of numbers")
    array = array.T if array.shape[0] > array.shape[1] else array
    if array.dtype.kind != "c" and len(array) == 2:
        array = array[:1] + 1j * array[1:]
    if not np.isfinite(array).all():
        raise FlagError(f"{name} holds non-finite samples (NaN or infinity)")
    return array.astype(complex)


def _recorded(path: PathLike) -> dict[str, np.ndarray]:
    """A recording's channels."""
    recording = open_source(path, real=True)
    if (recording.samples or 0) * recording.channels > MAX_SET_SAMPLES:
        raise FlagError(f"has {recording.samples} samples in each channel, over a set's limit of {MAX_SET_SAMPLES}")
    pieces = [each.copy() for each in recording.events(list(range(recording.channels))) if isinstance(each, np.ndarray)]
    if not pieces:
        raise FlagError("holds no samples")
    return {str(index): row for index, row in enumerate(np.concatenate(pieces, axis=1))}


def read_rows(path: PathLike, names: Sequence[str]) -> dict[str, np.ndarray]:
    """Each name's rows. Sequences with no name go by their number from 0, and any lone name takes them all."""
    suffix = Path(path).suffix.lower()
    if suffix == ".mat":
        arrays = _read_mat(path, names)
    elif suffix == ".npz":
        with zipfile.ZipFile(path) as archive:
            present = [member.removesuffix(".npy") for member in archive.namelist()]
        _require(_lone(names, present), present)
        arrays = read_npz(path, _lone(names, present))
    elif suffix == ".npy":
        with open(path, "rb") as stream:
            arrays = {str(index): row for index, row in enumerate(_rows("the array", read_npy(stream, "the array")))}
    elif suffix in (".m", ".txt", ".csv", ".tsv", ""):
        text = read_text(path)
        script = suffix == ".m" or (suffix not in (".csv", ".tsv") and "[" in text and "=" in text)
        arrays = parse_script(text, names) if script else parse_table(text)
    elif suffix[1:] in ("wav", "sigmf", "sigmf-meta", "sigmf-data", *RAW_TYPES):
        arrays = _recorded(path)
    else:
        raise FlagError(
            f"unknown file type '{suffix}': use .mat, .npy, .npz, .csv, a MATLAB script (.m), or a recording"
        )
    if set(names) == {"all"} and len(arrays) == 1:
        arrays = {"all": next(iter(arrays.values()))}
    if len(set(names)) == 1 and not names[0].isdigit() and arrays and all(map(str.isdigit, arrays)):
        arrays = {names[0]: np.array(list(arrays.values()))}
    by_case = {name.lower(): array for name, array in arrays.items()} if suffix in (".csv", ".tsv") else {}
    arrays |= {name: by_case[name.lower()] for name in names if name not in arrays and name.lower() in by_case}
    _require(names, list(arrays))
    return {name: _rows(name, arrays[name]) for name in names}

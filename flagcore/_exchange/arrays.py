"""The waveforms in another program's file: one reader for each kind, picked by the file's suffix."""

import math
import re
import zipfile
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import scipy.io

from .._common.checks import MAX_SET_SAMPLES, MIN_LENGTH, FlagError
from .._common.files import PathLike, read_npy, read_npz
from .._common.text import read_text
from .._recordings.raw import RAW_TYPES
from .._recordings.sources import open_source
from .columns import Named, Reading, choose, columns_of, join
from .matlab_script import parse_literal, parse_script
from .octave_text import is_octave_text, parse_octave_text
from .table import parse_table

_TEXT = (".m", ".txt", ".csv", ".tsv", ".json", "")
_RECORDINGS = tuple(f".{suffix}" for suffix in ("wav", "sigmf", "sigmf-meta", "sigmf-data", *RAW_TYPES))
_NPY_HEADER = 128  # Bytes.
_LIST = re.compile(r"\s*(?:[#%].*\n\s*)*[\[{](?=[\s\[{(]*[-+.\d])")


def read_sequences(path: PathLike, names: Sequence[str], reading: Reading) -> list[Named]:
    """The waveforms that `names` ask for, in their order. "all" takes those of a file with one array or table."""
    suffix = Path(path).suffix.lower()
    if suffix == ".mat" and not _opens_with_a_comment(path):
        sequences = _of_variables(_read_mat(path, names), reading, typed=False)
    elif suffix == ".npz":
        sequences = _of_variables(_read_npz(path, names), reading, typed=False)
    elif suffix == ".npy":
        with open(path, "rb") as stream:
            sequences = _of_array("the array", read_npy(stream, "the array"), names, reading, typed=False)
    elif suffix in (*_TEXT, ".mat"):
        sequences = _of_text(read_text(path), suffix, names, reading)
    elif suffix in _RECORDINGS:
        sequences = choose(_channels(path), names, reading)
    else:
        raise FlagError(
            f"unknown file type '{suffix}': use .mat, .npy, .npz, .csv, .txt, a MATLAB script (.m), or a recording"
        )
    for label, values in sequences:
        if not np.isfinite(values).all():
            raise FlagError(f"{label or 'the waveform'} holds non-finite samples (NaN or infinity)")
    return [Named(label or "the waveform", values) for label, values in sequences]


def _opens_with_a_comment(path: PathLike) -> bool:
    """Octave saves text, whatever the file is called."""
    with open(path, "rb") as stream:
        return stream.read(2) == b"# "


def _wanted(names: Sequence[str], sizes: Mapping[str, int]) -> list[str]:
    """The variables to read, from each one's count of values. "all" stands for the only one that is long enough."""
    long = [name for name, size in sizes.items() if size >= MIN_LENGTH]
    if list(names) == ["all"] and "all" not in sizes:
        if len(long) == 1:
            return long
        raise FlagError(f"holds {len(long)} long arrays ({', '.join(long[:40]) or 'none'}): name one with --transmit")
    if missing := [name for name in names if name not in sizes]:
        raise FlagError(f"has no array '{missing[0]}' (it holds: {', '.join(list(sizes)[:40]) or 'none'})")
    return list(names)


def _read_mat(path: PathLike, names: Sequence[str]) -> list[Named]:
    with open(path, "rb") as stream:
        if stream.read(10) == b"MATLAB 7.3":
            raise FlagError("this is a MATLAB 7.3 (HDF5) file: save it again with save(..., '-v7')")
        listed = scipy.io.whosmat(stream)
        sizes = {name: math.prod(shape) for name, shape, kind in listed if kind != "char"}
        names = _wanted(names, sizes)
        if large := [name for name in names if sizes[name] > 2 * MAX_SET_SAMPLES]:
            raise FlagError(f"{large[0]} has {sizes[large[0]]} values, over the limit of {MAX_SET_SAMPLES} samples")
        arrays = scipy.io.loadmat(stream, variable_names=names)
    logical = {name for name, _, kind in listed if kind == "logical"}
    return [Named(name, arrays[name].astype(bool) if name in logical else arrays[name]) for name in names]


def _read_npz(path: PathLike, names: Sequence[str]) -> list[Named]:
    with zipfile.ZipFile(path) as archive:
        # Their bytes do for their counts of values, since only scalars need to be told from long arrays.
        sizes = {each.filename.removesuffix(".npy"): each.file_size - _NPY_HEADER for each in archive.infolist()}
    names = _wanted(names, sizes)
    arrays = read_npz(path, names)
    return [Named(name, arrays[name]) for name in names]


def _of_text(text: str, suffix: str, names: Sequence[str], reading: Reading) -> list[Named]:
    if is_octave_text(text):
        return _of_variables(_picked(parse_octave_text(text), names), reading, typed=False)
    if suffix != ".m":  # In Python and C, a list runs on after a comma. In MATLAB a new row begins.
        listed = re.sub(r",[ \t]*\n", ", ", text)
        if opening := _LIST.match(listed):
            return _of_array("the list", _parse_list(listed[opening.end() - 1 :]), names, reading, typed=True)
    if suffix == ".m" or (suffix not in (".csv", ".tsv") and re.search(r"^\s*\w+\s*=\s*\[", text, re.MULTILINE)):
        variables = parse_script(text if suffix == ".m" else listed, names)
        return _of_variables(_picked(variables, names), reading, typed=True)
    return choose(parse_table(text, reading), names, reading)


def _parse_list(text: str) -> np.ndarray:
    """[1, -1, ...] as Python, NumPy, JSON, MATLAB or C writes it, or a list of such lists."""
    text = text.strip().rstrip(";").replace("{", "[").replace("}", "]")
    if not text.endswith("]") or text.count("[") != text.count("]"):
        raise FlagError("the list does not end with its closing bracket, so the file may be cut short")
    inner = re.findall(r"\[([^\[\]]*)\]", text)
    if len(inner) == 1:
        return parse_literal(inner[0])
    if re.sub(r"\[[^\[\]]*\]|[\[\]\s,]", "", text):
        raise FlagError("the list mixes numbers and lists")
    rows = [parse_literal(row.replace("\n", " ")).ravel() for row in inner]
    if len({len(row) for row in rows}) > 1:
        raise FlagError("the lists differ in length")
    return np.array(rows)


def _picked(arrays: dict[str, np.ndarray], names: Sequence[str]) -> list[Named]:
    return [Named(name, arrays[name]) for name in _wanted(names, {name: each.size for name, each in arrays.items()})]


def _of_variables(variables: list[Named], reading: Reading, typed: bool) -> list[Named]:
    """Each variable's waveforms. Two that are named I and Q, say, make one."""
    if len(variables) > 1 and all(np.squeeze(array).ndim == 1 for _, array in variables):
        vectors = [Named(name, _numeric(name, array).ravel()) for name, array in variables]
        return join(vectors, reading, chosen=True)
    return [
        Named(name, values)
        for name, array in variables
        for _, values in _of_array(name, array, ["all"], reading, typed)
    ]


def _of_array(name: str, array: np.ndarray, names: Sequence[str], reading: Reading, typed: bool) -> list[Named]:
    if array.dtype.names:
        return choose(
            [Named(field, _numeric(name, array[field]).ravel()) for field in array.dtype.names], names, reading
        )
    return choose(columns_of(_numeric(name, array), reading, typed), names, reading)


def _numeric(name: str, array: np.ndarray) -> np.ndarray:
    """As a matrix."""
    array = np.atleast_2d(np.squeeze(array))
    if array.ndim != 2 or array.dtype.kind not in "fciub" or not array.size:
        raise FlagError(f"{name} is not a vector or matrix of numbers")
    return array


def _channels(path: PathLike) -> list[Named]:
    recording = open_source(path, real=True)
    if (recording.samples or 0) * recording.channels > MAX_SET_SAMPLES:
        raise FlagError(f"has {recording.samples} samples in each channel, over a set's limit of {MAX_SET_SAMPLES}")
    events = recording.events(list(range(recording.channels)))
    pieces = [event.copy() for event in events if isinstance(event, np.ndarray)]
    if not pieces:
        raise FlagError("holds no samples")
    return [Named("", row) for row in np.concatenate(pieces, axis=1)]

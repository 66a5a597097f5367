"""Arrays and times to and from PMTs."""

import ctypes
import functools
import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pmt

from flagcore import FlagError

_symbol = functools.cache(pmt.intern)
_READERS = (pmt.is_f64vector, pmt.f64vector_elements), (pmt.is_c32vector, pmt.c32vector_elements)  # The quick ways
_LARGEST_LONG = 2 ** (8 * ctypes.sizeof(ctypes.c_long) - 1) - 1  # A C long has 32 bits on Windows.
_COUNTS = (
    "frame",
    "sequence",
    "track",
    "row",
    "frames",
    "target",
)  # Sent as doubles, since pmt.to_python reads no 64-bit integers.


def from_columns(columns: np.ndarray | Mapping[str, np.ndarray]) -> Any:
    """A dict from each field's name to a uniform vector."""
    names = columns.dtype.names or () if isinstance(columns, np.ndarray) else list(columns)
    message = pmt.make_dict()
    for name in reversed(names):
        values = columns[name]
        make = pmt.init_c32vector if values.dtype.kind == "c" else pmt.init_f64vector
        message = pmt.acons(_symbol(name), make(len(values), values.tolist()), message)
    return message


def to_columns(message: Any, names: tuple[str, ...] | None = None) -> dict[str, np.ndarray]:
    """The message's vectors: all of them, or those of `names` that it has."""
    if not pmt.is_dict(message):
        raise FlagError(f"expected a dict of vectors, not {str(message)[:60]}")
    if names is None:
        return {name: _to_array(name, vector) for name, vector in _items(message)}
    vectors = {name: pmt.dict_ref(message, _symbol(name), pmt.PMT_NIL) for name in names}
    return {name: _to_array(name, vector) for name, vector in vectors.items() if not pmt.is_null(vector)}


def _items(message: Any) -> Iterator[tuple[str, Any]]:
    while not pmt.is_null(message):
        item, message = pmt.car(message), pmt.cdr(message)
        yield pmt.symbol_to_string(pmt.car(item)), pmt.cdr(item)


def _to_array(name: str, vector: Any) -> np.ndarray:
    read = next((read for matches, read in _READERS if matches(vector)), pmt.to_python)
    return np.array(read(vector), np.int64 if name in _COUNTS else None, ndmin=1)


def to_records(message: Any, names: tuple[str, ...] | None = None) -> np.ndarray:
    columns = to_columns(message, names)
    lengths = {len(values) for values in columns.values()}
    if len(lengths) > 1:
        raise FlagError("the vectors of one message differ in length")
    records = np.empty(max(lengths, default=0), [(name, values.dtype) for name, values in columns.items()])
    for name, values in columns.items():
        records[name] = values
    return records


def to_map(message: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A snapshot's range-Doppler map in dB, and its axes of delay and Doppler."""
    columns = to_columns(message, ("map_db", "map_delay", "map_doppler"))
    if len(columns) < 3:
        raise FlagError("expected the detector's method messages, which hold a map")
    return columns["map_db"].reshape(len(columns["map_delay"]), -1), columns["map_delay"], columns["map_doppler"]


def from_count(count: int) -> Any:
    """An integer that `pmt.to_python` reads back exactly, however long the stream has run."""
    return pmt.from_long(count) if count <= _LARGEST_LONG else pmt.from_uint64(count)


_SCALARS = {bool: pmt.from_bool, int: from_count, str: pmt.intern}


def from_status(status: Mapping[str, Any]) -> Any:
    """A dict of scalars, with nil for what is unknown. Several times as fast as pmt.to_pmt."""
    message = pmt.make_dict()
    for name, value in reversed(list(status.items())):
        make = _SCALARS.get(type(value), pmt.from_double)
        message = pmt.acons(_symbol(name), pmt.PMT_NIL if value is None else make(value), message)
    return message


def to_status(message: Any) -> dict[str, Any]:
    if not isinstance(status := pmt.to_python(message), dict):
        raise FlagError(f"expected a status dict, not {str(message)[:60]}")
    return {name: None if value != value else value for name, value in status.items()}


def from_time(start: float, elapsed: float) -> Any:
    """UHD's (whole seconds, fraction) for `elapsed` seconds after `start`, which may be Unix time."""
    seconds, fraction = divmod(start % 1 + elapsed, 1)
    return pmt.make_tuple(pmt.from_uint64(math.floor(start) + int(seconds)), pmt.from_double(fraction))

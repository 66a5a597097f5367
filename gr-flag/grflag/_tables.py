"""Detections and tracks in files: JSON Lines, CSV, NumPy and MATLAB."""

import contextlib
import io
import itertools
import json
import re
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from flagcore import FlagError
from flagcore.support import (
    MOST_TEXT_BYTES,
    Table,
    blaming,
    from_line,
    lines_of,
    parsing,
    read_npy,
    replacing,
    to_lines,
)

from ._terminal import header_line, record_line

_KINDS = (".jsonl", ".json", ".csv", ".npy", ".mat")
_MOST_IN_MEMORY = 10**7  # Records. A .mat file cannot be written as they come.
_MOST_TITLES = 100  # Lines before a table's header.
Write = Callable[[np.ndarray], None]


def _npy_header(dtype: np.dtype, count: int) -> bytes:
    """Of one length for any count, so that it can be written again at the end."""
    text = f"{{'descr': {dtype.descr!r}, 'fortran_order': False, 'shape': ({count:20d},), }}"
    text += " " * (-(len(text) + 11) % 64) + "\n"
    return b"\x93NUMPY\x01\x00" + len(text).to_bytes(2, "little") + text.encode()


@contextlib.contextmanager
def writing(path: str, dtype: np.dtype) -> Iterator[Write]:
    """Yields a call that adds records to a file, which appears whole or not at all."""
    if (kind := Path(path).suffix.lower()) not in _KINDS:
        raise FlagError(f"{path}: unknown output type '{kind}': use .csv, .mat, .npy or .jsonl")
    kept, count = [np.zeros(0, dtype)], 0
    with replacing(path) as stream:

        def write(records: np.ndarray) -> None:
            nonlocal count
            count += len(records)
            if kind == ".mat" and count > _MOST_IN_MEMORY:
                raise FlagError(f"{path}: a .mat file holds up to {_MOST_IN_MEMORY} records: use .npy or .csv")
            if kind == ".mat":
                kept.extend([records] if len(records) else [])
            elif kind == ".csv":
                stream.write(
                    "".join(",".join(map(repr, row)) + "\n" for row in records.tolist()).replace("nan", "").encode()
                )
            else:
                stream.write(records.tobytes() if kind == ".npy" else to_lines(records).encode())

        stream.write(
            {".csv": ",".join(dtype.names or ()).encode() + b"\n", ".npy": _npy_header(dtype, 0)}.get(kind, b"")
        )
        yield write
        if kind == ".npy":
            stream.seek(0)
            stream.write(_npy_header(dtype, count))
        elif kind == ".mat":
            import scipy.io

            records = np.concatenate(kept)
            scipy.io.savemat(
                stream, {name: records[name].astype(float) for name in dtype.names or ()}, oned_as="column"
            )


def printing(columns: dict[str, str] | None) -> Write:
    """To standard output: a table of these columns, or with None, JSON Lines."""
    if columns:
        print(header_line(columns))

    def write(records: np.ndarray) -> None:
        if columns:
            for values in records.tolist():
                print(record_line(columns, dict(zip(records.dtype.names or (), values, strict=True))))
        else:
            sys.stdout.write(to_lines(records))
        sys.stdout.flush()

    return write


def _from_csv(lines: Iterator[str]) -> Iterator[dict[str, Any]]:
    table, names, done = Table(lines), None, 0
    for line, cells, commented in table:
        if not any(cells) or (commented and names):
            continue
        if names:
            yield from [{}] * (line - done - 1)
            values = (cell if (value := table.number(cell)) is None else value for cell in cells)
            yield {name: value for name, value in zip(names, values, strict=False) if value not in ("", "nan", "NaN")}
            done = line
        elif "time_s" in (header := ["_".join(re.findall(r"[a-z\d]+", cell.lower())) for cell in cells]):
            names = header  # Titles come first.
        elif line > _MOST_TITLES:
            break
    if not names:
        raise FlagError("not JSON, and not a CSV header that names time_s, range_m and velocity_mps")


def _from_json_array(lines: Iterator[str]) -> Iterator[dict[str, Any]]:
    text = io.StringIO()
    for line in lines:
        if text.tell() + text.write(line) > MOST_TEXT_BYTES:
            raise FlagError(f"a JSON array is over the limit of {MOST_TEXT_BYTES >> 20} MiB: use JSON Lines")
    try:
        records = json.loads(text.getvalue())
    except (ValueError, RecursionError) as error:
        raise FlagError(f"not JSON ({error})") from None
    if not all(isinstance(record, dict) for record in records):
        raise FlagError("not a JSON object, nor an array of them")
    yield from records


def _from_text(stream: io.BufferedReader) -> Iterator[dict[str, Any]]:
    """JSON Lines, a JSON array or CSV. A line that holds no record gives an empty one, so that records count lines."""
    lines = lines_of(stream)
    for first in lines:
        if first.strip():
            lines = itertools.chain([first], lines)
            if first.lstrip().startswith("{"):
                yield from (from_line(line) if line.strip() else {} for line in lines)
            else:
                yield from (_from_json_array if re.match(r"\s*\[\s*([{\]\[\d]|$)", first) else _from_csv)(lines)
            return
        yield {}


def reading(path: str) -> Iterator[dict[str, Any]]:
    """The records of any file that `writing` makes. The path - is standard input."""
    with blaming(path), contextlib.nullcontext(sys.stdin.buffer) if path == "-" else open(path, "rb") as source:
        stream = source if isinstance(source, io.BufferedReader) else io.BufferedReader(source)  # type: ignore[type-var]
        head = stream.peek(8)
        if not head.startswith((b"\x93NUMPY", b"MATLAB")):
            yield from _from_text(stream)  # type: ignore[arg-type]
            return
        with parsing(path, "a table of detections"):
            if head.startswith(b"MATLAB"):
                import scipy.io

                columns = {name: array.ravel() for name, array in scipy.io.loadmat(stream).items() if name[0] != "_"}
            else:
                records = read_npy(stream, "the array")
                columns = {name: records[name] for name in records.dtype.names or ()}
                columns = {name: column.ravel() for name, column in columns.items() if column.size == records.size}
            if "time_s" not in columns or len({len(column) for column in columns.values()}) > 1:
                raise FlagError("holds no table of detections")
            columns = {name: column for name, column in columns.items() if column.dtype.kind in "biufcSU"}
        for row in zip(*columns.values(), strict=True):
            yield {name: value.item() for name, value in zip(columns, row, strict=True)}

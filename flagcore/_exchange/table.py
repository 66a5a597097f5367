"""Read sequences from CSV: columns of complex numbers, or pairs of real and imaginary columns."""

import io
import re

import numpy as np

from .._common.checks import FlagError
from .._common.text import Table

_PART = re.compile(r"(?<![a-z])(?:(real|re|i|in-?phase)|(imaginary|imag|im|q|quadrature))(?:[ _]?part)?(?![a-z])", re.I)
_SPOILT = re.compile(
    r"[-+]?(nan|inf|infinity|[\uff10-\uff19]\S*)|n/?a|#[\w/]+[!?]|#N/A", re.I
)  # A value gone wrong, and no title.


def parse_table(text: str) -> dict[str, np.ndarray]:
    """The sequences by their column's name, or by their number from 0 where there is no header."""
    reader = Table(io.StringIO(text))
    rows, header = list(reader), list[str]()
    while rows and not any(reader.number(cell) is not None for cell in rows[0][1] if cell.lower() not in ("i", "j")):
        if any(_SPOILT.fullmatch(cell) for cell in rows[0][1]) and (header or len(rows[0][1]) == 1):
            break
        header = rows.pop(0)[1]  # Titles come first, and the header last.
    parsed = [list(map(reader.number, row)) for _, row in rows]
    used = sorted({column for values in parsed for column, value in enumerate(values) if value is not None})
    if not used:
        raise FlagError("holds no numbers")
    numbers = [[values[column] if column < len(values) else None for column in used] for values in parsed]
    for (line, row), values in zip(rows, numbers, strict=True):
        if None in values:
            column = used[values.index(None)]
            cell = row[column] if column < len(row) else ""
            raise FlagError(f"line {line}: " + (f"{cell[:40]!r} is not a number" if cell else "a value is missing"))
    table = np.array(numbers)
    names = [header[column] for column in used] if len(header) > used[-1] else [""] * len(used)
    if table.shape[1] > table.shape[0]:  # Saved as rows.
        table, names = table.T, [""] * table.shape[0]
    columns = list(zip(names, table.T, strict=True))
    counts = [np.array_equal(values - values[0], np.arange(len(values))) for _, values in columns]
    if len(columns) > 1 and any(counts):  # A column that counts the rows.
        del columns[counts.index(True)]
    sequences = columns if table.dtype.kind == "c" else _pair(columns)
    named = {name or str(index): values for index, (name, values) in enumerate(sequences)}
    return named if len(named) == len(sequences) else {str(i): values for i, (_, values) in enumerate(sequences)}


def _pair(columns: list[tuple[str, np.ndarray]]) -> list[tuple[str, np.ndarray]]:
    """Join real and imaginary columns: by their names where those tell, else as neighbours."""
    if len(columns) % 2:  # Then each is a real waveform.
        if any(_PART.search(name) and (len(columns) > 1 or name.lower() != "real") for name, _ in columns):
            raise FlagError(f"has {len(columns)} real-valued column(s): a real or an imaginary part lacks its partner")
        return columns
    parts: dict[str, dict[bool, np.ndarray]] = {}
    for name, values in columns:
        if matches := list(_PART.finditer(name)):
            part = matches[-1]
            stem = (name[: part.start()] + name[part.end() :]).strip(" _-.()[]")
            parts.setdefault(stem, {})[bool(part[2])] = values
    if 2 * len(parts) == len(columns) and all(len(pair) == 2 for pair in parts.values()):
        return [(stem, pair[False] + 1j * pair[True]) for stem, pair in parts.items()]
    return [("", real + 1j * imaginary) for (_, real), (_, imaginary) in zip(columns[::2], columns[1::2], strict=True)]

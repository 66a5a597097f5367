"""A table's columns of numbers, with their headings. No cell among the numbers is ever passed over."""

import collections
import io
import itertools
import re

import numpy as np

from .._common.checks import FlagError
from .._common.text import Row, Table
from .columns import Named, Reading, columns_of

# A value that has gone wrong is no heading.
_SPOILT = re.compile(
    r"[-+]?(nan|inf|infinity)|n/?a|null|none|#[\w/]+[!?]?|#+|[-+(\[{]*\.?\d[^a-z]*[a-z]?|-+|\?+", re.IGNORECASE
)
_BIT_STRING = re.compile(r"[01]{4,}")
_AFTER_A_DECIMAL_COMMA = re.compile(r"\d+(e[+-]?\d+)?", re.IGNORECASE)
_DECIMAL_CHOICE = "give --decimal , if they are decimal commas, or --decimal . if they part the columns"
Numbers = dict[int, float | complex]  # Of one row, by column.


def parse_table(text: str, reading: Reading) -> list[Named]:
    """Titles come first, then perhaps a header, and then the numbers."""
    table = Table(io.StringIO(text), reading.decimal)
    rows = list(table)
    filled = _with_bits_apart([row for row in rows if any(row.cells) and not row.commented])
    numbers = {row.line: _numbers(table, row) for row in filled}
    used = _usual_columns(list(numbers.values()))
    first = next(place for place, row in enumerate(filled) if set(used) <= set(numbers[row.line]))
    titles, body = filled[:first], filled[first:]

    indexed = bool(titles) and _is_numbered_index_header(titles[-1])
    headings: list[str] | None
    if indexed:
        headings = [""] * len(used)
    elif _first_row_is_header(body, used, reading.header):
        headings = [""] * len(used)
        body = body[1:]
    else:
        _refuse_spoilt_titles(titles, numbers, used)
        above = [row for row in rows if row.line < body[0].line and any(row.cells)]
        headings = _headings(above, used, by_blanks=table.delimiter == " ")

    if reading.layout == "wrapped":
        values = [value for row in body for value in _values(row, numbers[row.line], _filled_columns(row))]
        return [Named("", np.array(values))]
    if table.delimiter == "," and reading.decimal is None and headings is None:
        _refuse_decimal_commas(body)
    matrix = np.array([_values(row, numbers[row.line], used) for row in body])
    _refuse_empty_rows(rows, body, used)

    in_rows = reading.layout == "rows" or (reading.layout is None and len(used) > len(body))
    if in_rows:
        _values(body[0], numbers[body[0].line], list(range(used[0], used[-1] + 1)))  # No cell between may be empty.
        names = [" ".join(row.cells[: used[0]]) for row in body]
        headings = names if all(names) else None
    if indexed:
        matrix = matrix[:, 1:]
        headings = [""] * len(matrix if in_rows else matrix.T)
    if headings is None:
        return [Named("", _narrowed(values)) for _, values in columns_of(matrix, reading, typed=True)]
    sequences = matrix if in_rows else matrix.T
    return [Named(heading, _narrowed(values)) for heading, values in zip(headings, sequences, strict=True)]


def _with_bits_apart(rows: list[Row]) -> list[Row]:
    """Lines such as 01101001 hold a sample in each digit."""
    untitled = [row for row in rows if not re.search("[a-z]{2}", "".join(row.cells), re.IGNORECASE)]
    whole_lines = untitled[:-1] or untitled  # The last may be short.
    if not all(len(row.cells) == 1 and _BIT_STRING.fullmatch(row.cells[0]) for row in whole_lines):
        return rows
    apart = {row.line: list("".join(row.cells)) for row in untitled}
    return [row._replace(cells=apart.get(row.line, row.cells)) for row in rows]


def _is_numbered_index_header(row: Row) -> bool:
    """pandas writes ,0,1 above an index and two columns that have no names."""
    return row.cells == ["", *map(str, range(len(row.cells) - 1))]


def _narrowed(values: np.ndarray) -> np.ndarray:
    return values if values.imag.any() else values.real


def _numbers(table: Table, row: Row) -> Numbers:
    try:
        values = [None if cell.lower() in ("i", "j") else table.number(cell) for cell in row.cells]
    except FlagError as error:
        raise FlagError(f"line {row.line}: {error}: give --decimal , or --decimal .") from None
    return {column: value for column, value in enumerate(values) if value is not None}


def _usual_columns(numbers: list[Numbers]) -> list[int]:
    """Those in which most rows have their numbers. The others hold titles, labels or notes."""
    counts = collections.Counter(tuple(row) for row in numbers if row)
    if not counts:
        raise FlagError("holds no numbers")
    return list(max(counts, key=lambda columns: counts[columns] * len(columns)))


def _filled_columns(row: Row) -> list[int]:
    return list(range(max(column for column, cell in enumerate(row.cells) if cell) + 1))


def _values(row: Row, numbers: Numbers, columns: list[int]) -> list[float | complex]:
    """The row's numbers, which must lie in just these columns."""
    values = []
    for column in columns:
        cell = row.cells[column] if column < len(row.cells) else ""
        if column in numbers:
            values.append(numbers[column])
        elif cell.lower() in ("i", "j"):  # Among the numbers, this is no heading.
            values.append(1j)
        elif cell:
            raise FlagError(f"line {row.line}: {cell[:40]!r} is not a number")
        elif any(row.cells[column:]) or len(columns) < 3:
            raise FlagError(f"line {row.line}: the value in column {column + 1} is missing")
        else:
            raise FlagError(
                f"line {row.line}: it has {len(values)} of {len(columns)} values. "
                "If one waveform runs on from line to line, give --layout wrapped"
            )
    if not set(numbers) <= set(columns):
        raise FlagError(f"line {row.line}: it has {len(numbers)} numbers, where most lines have {len(columns)}")
    return values


def _first_row_is_header(body: list[Row], used: list[int], said: bool | None) -> bool:
    """Whether the first row of numbers names the columns, as 0, 1, 2 do in a file from pandas."""
    if said is not None or len(body) < 2:
        return bool(said) and len(body) > 1
    if body[0].cells != [str(number) for number in range(len(used))]:
        return False
    later = [cell for row in body[1:] for cell in row.cells]
    counts_rows = [row.cells[0] for row in body[:4]] == ["0", "1", "2", "3"]
    whole = [cell for cell in later if re.fullmatch(r"[+-]?\d+", cell)]
    if counts_rows or "0" in whole or 0 < len(whole) < len(later):
        return False
    if not whole and (len(used) > 2 or any(cell.endswith((".0", "j)")) for cell in later)):
        return True  # Its numbers are written in another way than the samples.
    raise FlagError(
        f"line {body[0].line}: '{','.join(body[0].cells)[:40]}' may be a sample, or the header that pandas writes: "
        "give --header or --no-header"
    )


def _refuse_spoilt_titles(titles: list[Row], numbers: dict[int, Numbers], used: list[int]) -> None:
    """A damaged first row must not pass for a title."""
    for row in titles:
        own = numbers[row.line]
        only_numbers = len(own) == len([cell for cell in row.cells if cell])
        cells = [row.cells[column] for column in used if column < len(row.cells)]
        as_wide = not any(row.cells[used[-1] + 1 :])
        like_a_sample = row is titles[-1] and as_wide and len(cells) == len(used) and any(map(_SPOILT.fullmatch, cells))
        below_a_heading = row is titles[-1] and row is not titles[0] and used == [0]
        if only_numbers or like_a_sample or (below_a_heading and any(value % 1 for value in map(abs, own.values()))):
            _values(row, own, used)


def _headings(above: list[Row], used: list[int], by_blanks: bool) -> list[str] | None:
    """From the lines above the numbers that have a cell for each column: the names, and then perhaps their units."""
    if used == [0]:
        above = [row._replace(cells=[" ".join(row.cells).strip()]) for row in above[-1:]]
    width = used[-1] + 1
    named = [column for column in used if column or len(used) == 1]  # An index column may have no name.
    headers = []
    for row in above:
        is_prose = len(row.cells) > width and (by_blanks or row.commented)
        if len(row.cells) >= width and not is_prose and all(row.cells[column] for column in named):
            headers.append(row)
    headers = [row for row in headers if not row.commented] or headers
    if not headers:
        return None
    names = headers[-1].cells
    has_units = len(headers) > 1 and headers[-2].line == headers[-1].line - 1 and all(map(_is_unit, names))
    if has_units:
        return [f"{headers[-2].cells[column]} ({names[column].strip('()[]')})" for column in used]
    return [names[column] for column in used]


def _is_unit(cell: str) -> bool:
    return bool(
        re.fullmatch(r"[(\[].*[)\]]|[mun\N{MICRO SIGN}]?[sv]|seconds?|volts?|deg|rad|db|-|", cell, re.IGNORECASE)
    )


def _refuse_decimal_commas(body: list[Row]) -> None:
    """One column of 0,5 and -1,25 looks like two of whole numbers, of which the second is never negative."""
    fractions = [row.cells[1:] for row in body if len(row.cells) > 1]
    if not fractions or any("." in row.cells[0] for row in body):
        return
    if len(body) > 2 and all(len(cells) == 1 and _AFTER_A_DECIMAL_COMMA.fullmatch(cells[0]) for cells in fractions):
        raise FlagError(f"line {body[0].line}: the commas may be decimal commas or part two columns: {_DECIMAL_CHOICE}")


def _refuse_empty_rows(rows: list[Row], body: list[Row], used: list[int]) -> None:
    """A row of empty cells is a missing sample, and in a single column so is a blank line, unless all are spaced so."""
    spacings = {later.line - earlier.line for earlier, later in itertools.pairwise(body)}
    blank_is_empty = len(used) == 1 and len(spacings) > 1
    last_title = max((row.line for row in rows if row.line < body[0].line and any(row.cells)), default=0)
    for row in rows:
        among_samples = body[0].line < row.line < body[-1].line and not row.commented
        missing = among_samples and not any(row.cells) and (row.cells or blank_is_empty)
        pandas_nan = row.cells == [""] and len(used) == 1 and row.line > last_title  # At either end too.
        if missing or pandas_nan:
            raise FlagError(f"line {row.line}: the row is empty, so a sample may be missing: fill or delete it")

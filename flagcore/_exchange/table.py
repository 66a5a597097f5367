"""A table's columns of numbers, with their headings. No cell among the numbers is ever passed over."""

import collections
import io
import itertools
import re

import numpy as np

from .._common.checks import FlagError
from .._common.text import Row, Table
from .columns import INDEX, Named, Reading, columns_of, is_time, layout_of
from .headings import headings_above, is_counting, names_the_rest, unless_counting

_MISSING = re.compile(r"[-+]?(nan|inf|infinity)|n/?a|null|none|#[\w/]+[!?]?|#+|-+|\?+", re.IGNORECASE)
# A value that has gone wrong is no heading.
_SPOILT = re.compile(rf"{_MISSING.pattern}|(\w*[-+(\[{{]+)?\.?\d[^a-z]*[a-z]?", re.IGNORECASE)
_ENDS_IN_A_SAMPLE = re.compile(r".*[=:(\[{]\s*[-+]?\.?\d[\d.e+\-ij]*", re.IGNORECASE)  # As in code = 1,-1,1
_NEARLY_A_NUMBER = re.compile(r"[-+]?\d*[.,]?\d+(e[-+]?\d+)? ?\D{1,3}", re.IGNORECASE)  # Such as 0.5 V
_OPENS_A_LIST = re.compile(r"[(\[{]\s*[-+]?\.?\d[^)\]}]*$")
_BIT_STRING = re.compile(r"[01]{4,}")
_TRUTH_VALUES = {"false": 0.0, "true": 1.0}
_AFTER_A_DECIMAL_COMMA = re.compile(r"\d+(e[+-]?\d+)?", re.IGNORECASE)
_DECIMAL_CHOICE = "give --decimal , if they are decimal commas, or --decimal . if they part the columns"
Numbers = dict[int, float | complex]  # Of one row, by column.


def parse_table(text: str, reading: Reading) -> list[Named]:
    """Titles come first, then perhaps a header, and then the numbers. A column that has no values is all NaN."""
    table = Table(io.StringIO(text), reading.decimal)
    rows = list(table)
    filled = _with_bits_apart([row for row in rows if any(row.cells) and not row.commented])
    numbers = {row.line: _numbers(table, row) for row in filled}
    used = _usual_columns(list(numbers.values()))
    first = next(place for place, row in enumerate(filled) if set(used) <= set(numbers[row.line]))
    titles, body = filled[:first], filled[first:]
    in_rows = reading.layout == "rows" or (reading.layout is None and len(used) > len(body))

    above = [row for row in rows if row.line < body[0].line and any(row.cells)]
    if header := _header_over_an_index(titles, body):
        body = [row for row in body if row.line > header.line]
        above = [*(row for row in above if row.line < header.line), header]
    else:
        _refuse_spoilt_titles(titles, numbers, used)
    names = headings_above(above, used, by_blanks=table.delimiter == " ")
    has_names = header or (names and len(used) > 1 and not reading.header)  # One column's may be only a title.
    if not (in_rows or has_names):
        lines = [[row.cells[column] for column in used if column < len(row.cells)] for row in body]
        if names_the_rest(lines, reading.header, body[0].line):
            names = body[0].cells
            body = body[1:]

    if reading.layout == "wrapped":
        values = [value for row in body for value in _values(row, numbers[row.line], _filled_columns(row))]
        return [Named("", np.array(values))]
    if table.delimiter == "," and reading.decimal is None and names is None:
        _refuse_decimal_commas(body)
    matrix = np.array([_values(row, numbers[row.line], used) for row in body])
    _refuse_empty_rows(rows, body, used)
    if in_rows:
        _refuse_lost_samples(body, numbers, used)
        return _of_rows(matrix, body, used, reading, indexed=bool(header))
    return _of_columns(matrix, body, used, names, reading)


def _of_rows(matrix: np.ndarray, body: list[Row], used: list[int], reading: Reading, indexed: bool) -> list[Named]:
    """A waveform in each row, perhaps after its name or its number."""
    labels = [" ".join(row.cells[: used[0]]) for row in body]
    if not all(labels):
        columns = [[row.cells[column] for row in body] for column in used]
        if not indexed and not names_the_rest(columns, reading.header, body[0].line):
            return [Named("", _narrowed(values)) for _, values in columns_of(matrix, reading, typed=True)]
        labels = unless_counting(columns[0])
        matrix = matrix[:, 1:]
    return [Named(label, _narrowed(values)) for label, values in zip(labels, matrix, strict=True)]


def _of_columns(
    matrix: np.ndarray, body: list[Row], used: list[int], names: list[str] | None, reading: Reading
) -> list[Named]:
    """A waveform in each column. `names` are those of all the table's columns, with numbers or without."""
    width = max(len(row.cells) for row in body)
    if names is None:
        layout_of(matrix, reading, typed=True)  # Refuses what may be wrapped.
    labels = [*(names or ()), *[""] * width]
    has_index = names is not None and used[0] == 0 and len(used) > 1 and (not labels[0] or is_counting(names[1:]))
    labels = [INDEX, *labels[1:]] if has_index else labels
    first = 1 if has_index or used[0] else 0
    labels[first:width] = unless_counting(labels[first:width])

    columns = dict(zip(used, map(_narrowed, matrix.T), strict=True))
    for column in set(range(max(width, len(names or ())))) - set(used):
        cells = {row.cells[column] for row in body if column < len(row.cells)}
        if all(map(_MISSING.fullmatch, cells - {""})):
            columns[column] = np.full(len(body), np.nan)
        elif all(map(_NEARLY_A_NUMBER.fullmatch, cells)) and not is_time(labels[column]):
            raise FlagError(f"line {body[0].line}: {body[0].cells[column][:40]!r} is not a number")
    return [Named(labels[column], columns[column]) for column in sorted(columns)]


def _header_over_an_index(titles: list[Row], body: list[Row]) -> Row | None:
    """pandas leaves the cell above its index empty, and may name the columns by numbers, as in ,0,1.

    R leaves that cell out, and blanks between the cells hide it. It is put back here.
    """
    top, *others = body
    if others and not top.cells[0] and all(row.cells[0] for row in others):
        return top if all(map(str.isdigit, top.cells[1:])) else None
    if not titles or not top.cells[0]:
        return None
    title = titles[-1]
    starts = (0,) if title.cells == ["0"] else (0, 1)  # Above an index from 1, that is a row which lacks its value.
    if len(title.cells) == len(top.cells) - 1 and is_counting([row.cells[0] for row in body], starts):
        title = title._replace(cells=["", *title.cells])
    corner, *names = title.cells
    has_damage = any(_SPOILT.fullmatch(name) and not name.isdigit() for name in names)
    is_header = bool(names) and (is_counting(names) if corner else not has_damage)
    return title if is_header and len(title.cells) == len(top.cells) else None


def _with_bits_apart(rows: list[Row]) -> list[Row]:
    """Lines such as 01101001 hold a sample in each digit."""
    untitled = [row for row in rows if not re.search("[a-z]{2}", "".join(row.cells), re.IGNORECASE)]
    whole_lines = untitled[:-1] or untitled  # The last may be short.
    if not all(len(row.cells) == 1 and _BIT_STRING.fullmatch(row.cells[0]) for row in whole_lines):
        return rows
    apart = {row.line: list("".join(row.cells)) for row in untitled}
    return [row._replace(cells=apart.get(row.line, row.cells)) for row in rows]


def _narrowed(values: np.ndarray) -> np.ndarray:
    return values if values.imag.any() else values.real


def _number(table: Table, cell: str) -> float | complex | None:
    if cell in _TRUTH_VALUES:
        return _TRUTH_VALUES[cell]
    return None if cell in ("i", "j") else table.number(cell)  # Alone, those may be headings.


def _numbers(table: Table, row: Row) -> Numbers:
    try:
        values = [_number(table, cell.lower()) for cell in row.cells]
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


def _refuse_spoilt_titles(titles: list[Row], numbers: dict[int, Numbers], used: list[int]) -> None:
    """A damaged first row must not pass for a title."""
    for row in titles:
        own = numbers[row.line]
        only_numbers = len(own) == len([cell for cell in row.cells if cell])
        cells = [row.cells[column] for column in used if column < len(row.cells)]
        as_wide = not any(row.cells[used[-1] + 1 :])
        like_a_sample = row is titles[-1] and as_wide and len(cells) == len(used) and any(map(_SPOILT.fullmatch, cells))
        below_a_heading = row is titles[-1] and row is not titles[0] and used == [0]
        has_a_fraction = any(value % 1 for value in map(abs, own.values()))
        opens_a_list = row is titles[-1] and _OPENS_A_LIST.search(" ".join(row.cells))
        if only_numbers or like_a_sample or opens_a_list or (below_a_heading and has_a_fraction):
            _values(row, own, used)


def _refuse_lost_samples(body: list[Row], numbers: dict[int, Numbers], used: list[int]) -> None:
    """In rows, no cell between the samples may be empty, and none at either end may be a damaged sample."""
    for row in body:
        first, last = used[0], used[-1]
        before = row.cells[first - 1] if first else ""
        after = row.cells[last + 1] if last + 1 < len(row.cells) else ""
        if (first and not any(row.cells[:first])) or _SPOILT.fullmatch(before) or _ENDS_IN_A_SAMPLE.fullmatch(before):
            first -= 1
        if _SPOILT.fullmatch(after) or re.match(r"[-+]?\.?\d", after):
            last += 1
        _values(row, numbers[row.line], list(range(first, last + 1)))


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

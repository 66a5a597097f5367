"""The names of a table's columns, which may be words above the numbers, or numbers themselves."""

import re

from .._common.checks import FlagError
from .._common.text import Row
from .columns import is_part

_UNIT = re.compile(r"[(\[].*[)\]]|[mun\N{MICRO SIGN}]?[sv]|seconds?|volts?|deg|rad|db|-|", re.IGNORECASE)
_WHOLE = re.compile(r"[+-]?\d+")


def is_counting(cells: list[str], starts: tuple[int, ...] = (0,)) -> bool:
    return any(cells == [str(start + number) for number in range(len(cells))] for start in starts)


def unless_counting(names: list[str]) -> list[str]:
    """pandas calls columns that have no names 0, 1, 2."""
    return [""] * len(names) if is_counting(names) else names


def headings_above(above: list[Row], used: list[int], by_blanks: bool) -> list[str] | None:
    """From the lines that have a cell for each of the `used` columns: the names, and then perhaps their units."""
    if used == [0] and above and (by_blanks or above[-1].commented):
        above = [above[-1]._replace(cells=[" ".join(above[-1].cells).strip()])]
    elif used == [0]:
        above = above[-1:]
    width = used[-1] + 1
    named = [column for column in used if column or len(used) == 1]  # An index column may have no name.
    headers = []
    for row in above:
        is_prose = len(row.cells) > width and (by_blanks or row.commented)
        if len(row.cells) < width or is_prose:
            continue
        if all(row.cells[column] for column in named) or sum(map(is_part, row.cells)) > 1:
            headers.append(row)
    headers = [row for row in headers if not row.commented] or headers
    if not headers:
        return None
    last = headers[-1]
    if len(headers) > 1 and headers[-2].line == last.line - 1 and all(map(_UNIT.fullmatch, last.cells)):
        pairs = zip(headers[-2].cells, last.cells, strict=False)
        return [f"{name} ({unit.strip('()[]')})" if unit else name for name, unit in pairs]
    return last.cells


def names_the_rest(lines: list[list[str]], said: bool | None, line_number: int) -> bool:
    """Whether the first of these rows, or columns, of numbers holds no samples. The user may have `said` so.

    pandas writes 0, 1, 2 there, and other programs the count of the samples.
    """
    first, *rest = lines
    if said is not None or not rest:
        return bool(said and rest)
    later = [cell for cells in rest for cell in cells]
    if first == [str(len(rest))]:
        raise _doubt(first, line_number, "the count of those that follow")
    is_numbered = is_counting(first) or (len(first) > 1 and is_counting(first, starts=(1,)))
    if not is_numbered or is_counting([cells[0] for cells in lines[:4]], starts=(0, 1)):
        return False
    whole = sum(map(bool, map(_WHOLE.fullmatch, later)))
    if 0 < whole < len(later):  # This program writes a whole number with no point.
        return False
    if not whole and (len(first) > 2 or any(cell.endswith((".0", "j)")) for cell in later)):
        return True  # It would have written a sample in another way.
    bits = ", and --bits if 0 and 1 are bits" if set(later) == {"0", "1"} else ""
    raise _doubt(first, line_number, "the header that pandas writes", bits)


def _doubt(cells: list[str], line_number: int, meaning: str, more: str = "") -> FlagError:
    return FlagError(
        f"line {line_number}: '{','.join(cells)[:40]}' may be a sample, or {meaning}: "
        f"give --header or --no-header{more}"
    )

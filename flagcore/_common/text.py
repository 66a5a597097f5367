"""Text as people save it: a table's rows, and numbers as MATLAB, Python and spreadsheets write them."""

import csv
import io
import itertools
import json
import os
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from .checks import FlagError
from .files import PathLike

MOST_TEXT_BYTES = 2**28
_UNSIGNED = r"(?:\d+(?:\.\d*)?|\.\d+)(?:[ed][+-]?\d+)?"
_COMPLEX = re.compile(rf"(?:([+-]?{_UNSIGNED})(?=[+-]|$))?(?:(\+-|[+-]?)(?:({_UNSIGNED})\*?)?([ij]))?", re.ASCII)
# A spreadsheet's #DIV/0! or #N/A is a bad value, not a comment.
_COMMENT = re.compile(r"[ \t]*(?:#(?![A-Z/0]+[!?]|N/A|#+[,;\t])|%|//|\"?sep=)")
_THOUSANDS = {  # By the mark that parts the groups.
    ",": re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?"),
    ".": re.compile(r"[+-]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?"),
}
_SPACE_IN_THOUSANDS = re.compile(r"(?<=\d)['\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}](?=\d{3}(?!\d))")
_SPACE_IN_A_CELL = re.compile(r" +([+-]) +| +(?=[(\[][^\d\s+.-])")  # As in 1 + 2i, or before a heading's unit.
_TO_ASCII = str.maketrans(
    "\N{MINUS SIGN}" + "".join(map(chr, range(0xFF0B, 0xFF1A))), "-+,-./0123456789"
)  # Full width.
_LAST_SEMICOLON = re.compile(r";(?=\s*$)")
_OPENING_LINES = 200  # They show a table's delimiter and decimal mark.
_TELLING_LINES = 9  # The last of those, which show the delimiter.


def lines_of(stream: io.BufferedReader) -> Iterator[str]:
    """The lines of UTF-8, UTF-16 or UTF-32 text, as they come. Numbers are ASCII, so other bytes do no harm."""
    text = io.TextIOWrapper(stream, json.detect_encoding(stream.peek(4)), errors="replace")
    while line := text.readline(MOST_TEXT_BYTES + 1):
        if len(line) > MOST_TEXT_BYTES:
            raise FlagError(f"a line is over the limit of {MOST_TEXT_BYTES >> 20} MiB for text")
        if "\0" in line:
            raise FlagError("this is not text: it holds zero bytes. Save it as CSV in UTF-8")
        yield (line if line.isascii() else line.translate(_TO_ASCII)).rstrip("\x1a")


def read_text(path: PathLike) -> str:
    with open(path, "rb") as stream:
        size = os.fstat(stream.fileno()).st_size
        lines = []
        characters = 0
        for line in lines_of(stream):
            characters += len(line)
            if max(size, characters) > MOST_TEXT_BYTES:
                raise FlagError(f"the file is over the limit of {MOST_TEXT_BYTES >> 20} MiB for text")
            lines.append(line)
    return "".join(lines)


class Row(NamedTuple):
    line: int
    cells: list[str]  # A blank line has none.
    commented: bool


class Table:
    """A table's rows, from `csv.reader`.

    Cells are parted by tabs, semicolons, bars or commas, whichever comes first in this list, or else by blanks.
    `decimal` is "." or ",". By default it is the one that the opening lines show beyond doubt.
    """

    def __init__(self, lines: Iterable[str], decimal: str | None = None) -> None:
        self._rest = iter(lines)
        self._opening = list(itertools.islice(self._rest, _OPENING_LINES))
        self.delimiter = _delimiter(self._opening, "\t;|" if decimal == "," else "\t;|,")
        cells = [cell for row in self._rows(self._opening) if not row.commented for cell in row.cells]
        self._decimal = decimal or _decimal_mark(cells)
        # Without a known decimal mark 1,500 is in doubt. So is 1.500 beside whole numbers such as 250.
        self._doubtful = ",." if any(re.fullmatch(r"[+-]?\d{2,3}", cell) for cell in cells) else ","

    def __iter__(self) -> Iterator[Row]:
        return self._rows(itertools.chain(self._opening, self._rest))

    def _rows(self, lines: Iterable[str]) -> Iterator[Row]:
        commented = False

        def prepared() -> Iterator[str]:
            nonlocal commented
            for line in lines:
                commented = bool(_COMMENT.match(line))
                if commented:  # It may hold the columns' names, and its quotes need not be closed.
                    line = line.lstrip("#%/ \t").replace('"', "")
                elif not line.strip(" \r\n"):
                    line = ""
                elif self.delimiter != ";":  # It ends a row in MATLAB.
                    line = _LAST_SEMICOLON.sub("", line)
                yield _SPACE_IN_A_CELL.sub(r"\1", line.expandtabs(1).strip()) if self.delimiter == " " else line

        reader = csv.reader(prepared(), delimiter=self.delimiter, skipinitialspace=True)
        try:
            for cells in reader:
                yield Row(reader.line_num, [cell.strip() for cell in cells], commented)
        except csv.Error as error:
            raise FlagError(f"line {reader.line_num}: not CSV ({error})") from None

    def number(self, cell: str) -> float | complex | None:
        """None if the cell holds no number."""
        cell = _SPACE_IN_THOUSANDS.sub("", cell)
        for mark, pattern in _THOUSANDS.items():
            if not pattern.fullmatch(cell):
                continue
            if self._decimal not in (None, mark) or cell.count(".") + cell.count(",") > 1:
                cell = cell.replace(mark, "")
                break
            if self._decimal is None and mark in self._doubtful:
                raise FlagError(
                    f"{cell} may be a fraction or mean {cell.replace(mark, '')}, and no other number shows which"
                )
        return parse_number(cell if "." in cell else cell.replace(",", "."))


def _delimiter(lines: list[str], candidates: str) -> str:
    """The first of the candidates that is on most lines. Only the last lines count, since a title may hold anything."""
    whole = [re.sub(r'"[^"]*"', "x", line) for line in lines if not _COMMENT.match(line)]
    whole = [line for line in whole if re.search(r"\d|x", line)][-_TELLING_LINES:]
    body = [line.strip().rstrip(";") for line in whole]
    longest = max(body, key=len, default="")  # A table of one row has no more lines than its titles.
    for mark in candidates:
        holding = [line for line in body if mark in line]
        if 2 * len(holding) > len(body) or (mark in longest and 2 * len(longest) > sum(map(len, body))):
            return mark
    is_one_column = not any(" " in line for line in body)  # Then a mark at the lines' ends shows an empty one.
    return next((mark for mark in "\t;" if is_one_column and all(mark in line for line in whole)), " ")


def _decimal_mark(cells: list[str]) -> str | None:
    """The commoner mark among the numbers in which it cannot part thousands."""
    numbers = [cell for cell in cells if re.fullmatch(r"[\d.,+\-eEij]{2,200}", cell)]
    marks = [mark for cell in numbers for mark in ".," if mark in cell and not _THOUSANDS[mark].fullmatch(cell)]
    return max(".,", key=marks.count) if marks else None


def parse_number(text: str) -> float | complex | None:
    """A float, or a complex if it is written with i or j. None if it is no number."""
    text = text.strip().lower()
    if text.startswith("(") and text.endswith(("i)", "j)")):  # Around a real, brackets may mean minus.
        text = text[1:-1].strip()
    match = _COMPLEX.fullmatch(re.sub(r"(?<!\s)\s*([+*-])\s*", r"\1", text)) if 0 < len(text) < 200 else None
    if not match:
        return None
    real, sign, imaginary, unit = (part and part.replace("d", "e") for part in match.groups())
    if not unit:
        return float(real)
    return complex(float(real or 0), float(imaginary or 1) * (-1 if "-" in sign else 1))

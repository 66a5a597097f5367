"""Text as people save it: its encoding, a table's rows, and numbers as MATLAB, Python and spreadsheets write them."""

import codecs
import csv
import io
import itertools
import os
import re
from collections.abc import Iterable, Iterator

from .checks import FlagError
from .files import PathLike

MOST_TEXT_BYTES = 2**28
_UNSIGNED = r"(?:\d+(?:\.\d*)?|\.\d+)(?:[ed][+-]?\d+)?"
_COMPLEX = re.compile(rf"(?:([+-]?{_UNSIGNED})(?=[+-]|$))?(?:(\+-|[+-]?)(?:({_UNSIGNED})\*?)?([ij]))?", re.ASCII)
# A spreadsheet's #DIV/0! or #N/A is a bad value, not a comment.
_COMMENT = re.compile(r"[ \t]*(?:#(?![A-Z/0]+[!?]|N/A|#+[,;\t])|%|\"?sep=)")
_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+(\{other}\d*)?") for mark, other in (",.", ".,")}
_SAMPLED = 200  # Lines by which a table's delimiter and decimal mark are judged.


def lines_of(stream: io.BufferedReader) -> Iterator[str]:
    """A stream's lines as they come, whatever their encoding and their ends."""
    head = stream.peek(4)[:4]
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    else:
        encoding = "utf-16-le" if head[1:2] == b"\0" else "utf-16-be" if head[:1] == b"\0" else "utf-8-sig"
    # Numbers and names are ASCII, so a comment in some legacy code page does no harm.
    text = io.TextIOWrapper(stream, encoding, errors="replace")
    while line := text.readline(MOST_TEXT_BYTES + 1):
        if len(line) > MOST_TEXT_BYTES:
            raise FlagError(f"a line is over the limit of {MOST_TEXT_BYTES >> 20} MiB for text")
        yield line.replace("\N{MINUS SIGN}", "-").rstrip("\x1a")


def read_text(path: PathLike) -> str:
    with open(path, "rb") as stream:
        size, total, lines = os.fstat(stream.fileno()).st_size, 0, []
        for line in lines_of(stream):
            if max(size, total := total + len(line)) > MOST_TEXT_BYTES:
                raise FlagError(f"the file is over the limit of {MOST_TEXT_BYTES >> 20} MiB for text")
            lines.append(line)
    return "".join(lines)


class Table:
    """The rows that are not blank or comments, each as its line number and its cells."""

    def __init__(self, lines: Iterable[str]) -> None:
        self._lines = ("\n" if _COMMENT.match(line) else line for line in lines)
        self._head = list(itertools.islice(self._lines, _SAMPLED))
        body = "".join([line for line in self._head if line.strip()][-5:])  # A title may hold anything.
        self._delimiter = next((mark for mark in "\t;|," if mark in re.sub(r'"[^"]*"', "", body)), None)
        cells = [cell for _, row in self._rows(self._head) for cell in row if _is_plain_number(cell)]
        marks = [mark for cell in cells for mark in ".," if mark in cell and not _GROUPED[mark].fullmatch(cell)]
        # 1,500 is 1.5 beside numbers that surely have a decimal comma, and 1500 beside those with a point.
        self._mark = max(".,", key=marks.count) if marks else None

    def _rows(self, lines: Iterable[str]) -> Iterator[tuple[int, list[str]]]:
        if self._delimiter is None:
            whole = (line.strip().strip('"') for line in lines)
            rows = enumerate(([line] if parse_number(line) is not None else line.split() for line in whole), 1)
        else:
            reader = csv.reader(lines, delimiter=self._delimiter, skipinitialspace=True)
            rows = ((reader.line_num, row) for row in reader)  # type: ignore[assignment]
        try:
            yield from ((line, [cell.strip() for cell in row]) for line, row in rows if any(map(str.strip, row)))
        except csv.Error as error:
            raise FlagError(f"not CSV ({error})") from None

    def __iter__(self) -> Iterator[tuple[int, list[str]]]:
        return self._rows(itertools.chain(self._head, self._lines))

    def number(self, cell: str) -> float | complex | None:
        cell = re.sub(r"(?<=\d)['\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}](?=\d{3}(?!\d))", "", cell)
        grouping = {".": ",", ",": ".", None: "," if self._delimiter == "," else None}[self._mark]
        for mark in ",.":
            if _GROUPED[mark].fullmatch(cell) and (mark == grouping or len(re.findall("[.,]", cell)) > 1):
                cell = cell.replace(mark, "")
                break
        return parse_number(cell if "." in cell else cell.replace(",", "."))


def _is_plain_number(cell: str) -> bool:
    return bool(re.fullmatch(r"[\d.,+\-eEij]{2,200}", cell))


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

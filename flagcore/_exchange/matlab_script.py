"""Read the numeric literals of a MATLAB script. It is parsed, never run."""

import re
from collections.abc import Collection, Iterator

import numpy as np

from .._common.checks import FlagError
from .._common.text import parse_number

_ASSIGNMENT = re.compile(r"([A-Za-z]\w*)\s*(\(.*?\)|\{.*?\}|\.\w+)?\s*=(?!=)\s*(.*)", re.DOTALL)
_VALUE = re.compile(r"(?:\[([^\[\]]*)\]|([A-Za-z]\w*))((?:\s*\.?')*)")
# Elements part at commas, and at blanks unless a sign with a blank after it follows: [1 + 2i] is one, [1 +2i] two.
_ELEMENT_BREAK = re.compile(r"\s*,\s*|(?<![\s+*-])\s+(?![\s*]|[+-]\s)")


def _statements(text: str) -> Iterator[tuple[int, str]]:
    """Each statement with its line number, without comments and with continued lines joined."""
    pieces: list[str] = []
    depth = hidden = first = 0
    for number, line in enumerate(text.split("\n"), 1):
        if line.strip() in ("%{", "%}") or hidden:
            hidden = max(hidden + {"%{": 1, "%}": -1}.get(line.strip(), 0), 0)
            continue
        # A quote opens a string unless it follows a value, where it transposes.
        line = re.sub(r"""(?<![\w\])}.'])'[^']*'|"[^"]*"|%.*""", lambda m: "" if m[0][0] == "%" else "?", line)
        code, continued, _ = line.partition("...")
        for piece in re.split(r"([\[\](){};,\n])", code + (" " if continued else "\n")):
            depth = max(depth + (piece in ("[", "(", "{")) - (piece in ("]", ")", "}")), 0)
            if piece in (";", ",", "\n") and not depth:
                yield first, "".join(pieces).strip()
                pieces = []
            elif piece:
                first = first if pieces else number
                pieces.append(piece)
    if depth:
        raise FlagError(f"line {first}: a bracket is never closed, so the file may be cut short")
    yield first, "".join(pieces).strip()


def parse_literal(body: str) -> np.ndarray:
    """What stands between a pair of brackets."""
    rows = []
    for row in filter(None, (row.strip().strip(",").strip() for row in re.split(r"[;\n]", body))):
        elements = _ELEMENT_BREAK.split(row)
        rows.append([parse_number(element) for element in elements])
        if None in rows[-1]:
            raise FlagError(f"{elements[rows[-1].index(None)][:40]!r} is not a number")
    if len({len(row) for row in rows}) > 1:  # One vector, parted by both commas and semicolons.
        return np.array([[value for row in rows for value in row]])
    return np.array(rows)


def parse_script(text: str, wanted: Collection[str] = ()) -> dict[str, np.ndarray]:
    """The variables that are literals or aliases of literals. A `wanted` one that is anything else is an error."""
    values: dict[str, np.ndarray | str] = {}
    for line, statement in _statements(text):
        if not (assignment := _ASSIGNMENT.fullmatch(statement)):
            continue
        name, indexed, expression = assignment.groups()
        match = None if indexed else _VALUE.fullmatch(expression)
        value: np.ndarray | str = f"line {line}: {name} is computed, and only literals and aliases are read"
        try:
            if match:
                value = values.get(match[2], value) if match[2] else parse_literal(match[1])
        except FlagError as error:
            value = f"line {line}: {error}"
        if match and not isinstance(value, str):
            for transpose in re.findall(r"\.?'", match[3]):
                value = value.T if transpose == ".'" else value.T.conj()
        values[name] = value
    for name in wanted:
        if isinstance(problem := values.get(name), str):
            raise FlagError(problem)
    return {name: value for name, value in values.items() if not isinstance(value, str)}

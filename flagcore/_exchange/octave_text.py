"""Read the numeric variables of the text that Octave's `save` writes by default."""

import math
import re

import numpy as np

from .._common.checks import FlagError

_NAME = re.compile(r"^# name: (.*)\n", re.MULTILINE)
_FIELD = re.compile(r"^# (\w+): (.*)\n?", re.MULTILINE)
_NUMERIC = re.compile(r"(global )?(float |bool |u?int\d+ )?(complex )?matrix")


def is_octave_text(text: str) -> bool:
    return bool(re.search(r"^# name: .*\n# type: ", text[:1000], re.MULTILINE))


def _matrix(name: str, fields: dict[str, str], words: list[str]) -> np.ndarray:
    """With `ndims` the sizes come first and the values by column. Otherwise the values come by row."""
    try:
        if "ndims" in fields:
            dimensions = int(fields["ndims"])
            shape = [int(size) for size in words[:dimensions]]
            words = words[dimensions:]
        else:
            shape = [int(fields["rows"]), int(fields["columns"])]
        values = np.array(words, float)
    except (KeyError, ValueError) as error:
        raise FlagError(f"the variable {name} is damaged ({error})") from None
    parts = 2 if "complex" in fields["type"] else 1
    if len(values) != parts * math.prod(shape):
        raise FlagError(f"the variable {name} has {len(values) // parts} of its {math.prod(shape)} values")
    values = values.view(complex) if parts == 2 else values.astype(bool) if "bool" in fields["type"] else values
    return values.reshape(shape, order="F" if "ndims" in fields else "C")


def parse_octave_text(text: str) -> dict[str, np.ndarray]:
    """The vectors and matrices, by name."""
    _, *sections = _NAME.split(text)
    arrays = {}
    for name, section in zip(sections[::2], sections[1::2], strict=True):
        fields = dict(_FIELD.findall(section))
        if _NUMERIC.fullmatch(fields.get("type", "")):
            words = re.sub(r"[(),]", " ", _FIELD.sub("", section)).split()
            arrays[name] = _matrix(name, fields, words)
    return arrays

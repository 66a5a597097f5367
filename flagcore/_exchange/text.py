"""What the text formats share: decoding, and complex numbers as MATLAB, Python and spreadsheets write them."""

import codecs
import re

from .._checks import FlagError
from .._files import PathLike

MOST_TEXT_BYTES = 2**28
_UNSIGNED = r"(?:\d+(?:\.\d*)?|\.\d+)(?:[ed][+-]?\d+)?"
_COMPLEX = re.compile(rf"(?:([+-]?{_UNSIGNED})(?=[+-]|$))?(?:(\+-|[+-]?)(?:({_UNSIGNED})\*?)?([ij]))?", re.ASCII)


def read_text(path: PathLike) -> str:
    with open(path, "rb") as stream:
        data = stream.read(MOST_TEXT_BYTES + 1)
    if len(data) > MOST_TEXT_BYTES:
        raise FlagError(f"the file is over the limit of {MOST_TEXT_BYTES >> 20} MiB for text")
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    else:
        encoding = "utf-16-le" if data[1:2] == b"\0" else "utf-16-be" if data[:1] == b"\0" else "utf-8-sig"
    # Numbers and names are ASCII, so a comment in some legacy code page does no harm.
    text = data.decode(encoding, errors="replace")
    return re.sub(r"\r\n?", "\n", text).replace("\N{MINUS SIGN}", "-").rstrip("\x1a")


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

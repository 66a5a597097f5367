"""SigMF metadata as real writers spell it, made regular. The `sigmf` package refuses much of it."""

import calendar
import contextlib
import json
import re
from fractions import Fraction
from typing import IO, Any

from .._common.checks import FlagError, is_finite, whole
from .recording import Gap

_MOST_BYTES = 2**28
_NUMBERS = (
    "sample_rate num_channels offset trailing_bytes sample_start sample_count global_index header_bytes frequency"
)
_CORE = {*_NUMBERS.split(), "datatype", "dataset", "datetime", "version", "streams"}
_TIME = re.compile(
    r"(\d{4})[-/]?(\d\d)[-/]?(\d\d)(?:[T _-]?(\d\d)[:-]?(\d\d)(?:[:-]?(\d\d)(?:[.,](\d{1,18})\d*)?)?)?"
    r" ?(?:(?:([+-])(\d\d):?(\d\d)?)? ?(?:Z|UTC|GMT)?)",
    re.IGNORECASE,
)


def _regular(section: Any) -> dict[str, Any]:
    """With `core:` before the core's keys, numbers as numbers, and no nulls."""
    if not isinstance(section, dict):
        raise FlagError(f"expected a JSON object, not {str(section)[:40]!r}")
    fields = {}
    for key, value in section.items():
        plain = key.lower().removeprefix("core:")
        if plain in _NUMBERS.split():
            with contextlib.suppress(ValueError):
                value = (int(value) if value.isdigit() else float(value)) if isinstance(value, str) else value
            value = (
                int(value)
                if is_finite(value) and value == int(value) and plain not in ("sample_rate", "frequency")
                else value
            )
        if value not in (None, ""):
            fields[f"core:{plain}" if plain in _CORE else key] = value
    return fields


def parse(stream: IO[bytes]) -> dict[str, Any]:
    if len(text := stream.read(_MOST_BYTES + 1)) > _MOST_BYTES:
        raise FlagError(f"the metadata is over the limit of {_MOST_BYTES >> 20} MiB")
    try:
        whole_text = json.loads(text.rstrip(b"\0") if text[:1] == b"{" and text[1:2] != b"\0" else text)
    except UnicodeDecodeError:
        whole_text = json.loads(text.decode("latin-1"))
    meta = {key.lower(): value for key, value in _regular(whole_text).items()}
    sections = {name: meta.get(name) or [] for name in ("captures", "annotations")}
    lists = {
        name: [_regular(each) for each in ([part] if isinstance(part, dict) else part)]
        for name, part in sections.items()
    }
    header = _regular(meta.get("global") or meta.get("collection") or {})
    for entry in (*lists["captures"], *lists["annotations"]):
        entry.setdefault("core:sample_start", header.get("core:offset", 0))
        whole("core:sample_start", entry["core:sample_start"], 0, 2**62)
    return {"global": header} | {
        name: sorted(part, key=lambda entry: entry["core:sample_start"]) for name, part in lists.items()
    }


def parse_time(value: Any) -> tuple[Fraction, Fraction] | None:
    """Seconds since 1970, and the step of the last digit written. None for what is no time."""
    if match := re.fullmatch(r"(\d{9,10})(?:\.(\d{1,18}))?", str(value)):
        return Fraction(match[0]), Fraction(1, 10 ** len(match[2] or ""))
    if not (match := _TIME.fullmatch(str(value).strip())):
        return None
    year, month, day, hour, minute, second, _, _, hours, minutes = (
        int(part) if part and part.isdigit() else 0 for part in match.groups()
    )
    if not (year and 1 <= month <= 12):
        return None
    ahead = (hours * 3600 + minutes * 60) * (-1 if match[8] == "-" else 1)
    seconds = calendar.timegm((year, month, day, hour, minute, second)) - ahead + Fraction(f"0.{match[7] or 0}")
    return seconds, Fraction(1, 10 ** len(match[7] or "")) if match[6] else Fraction(60)


def gap_between(earlier: dict[str, Any], later: dict[str, Any], rate: float | None) -> Gap | None:
    """The samples missing between two captures: by their global indices, or else by their times."""
    kept = later["core:sample_start"] - earlier["core:sample_start"]
    if is_finite(later.get("flag:lost_samples")) and 0 < later["flag:lost_samples"] < 2**60:
        return Gap(later["flag:lost_samples"])
    if "core:global_index" in later:
        sent = later["core:global_index"] - earlier.get("core:global_index", earlier["core:sample_start"])
        return Gap(lost) if (lost := whole("the gap before a capture", max(sent - kept, 0), 0, 2**60)) else None
    if not kept or "core:datetime" not in later:
        return None
    first, last = (parse_time(entry.get("core:datetime")) for entry in (earlier, later))
    if not (rate and first and last):
        return Gap(0, doubtful=True)
    missing, step = float((last[0] - first[0]) * Fraction(rate) - kept), float(min(first[1], last[1])) * rate
    if abs(missing) < 0.5 and step < 1:
        return None
    return Gap(min(missing if step < 0.1 else round(missing), 2**60) if missing > step else 0, doubtful=True)

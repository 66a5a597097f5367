"""Bare samples, whose type, rate and carrier only the name gives. And SDRangel's files, which add a short header."""

import os
import re
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from .._common.checks import FlagError, positive
from .._common.files import parsing
from .recording import Dataset, Event, Recording, after, datatype, interleaved, note, opener

RAW_TYPES = ("cf32", "fc32", "cfile", "cf64", "fc64", "cs16", "sc16", "ci16", "cs8", "sc8", "ci8", "cu8")
_PREFIXES = {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9}
_NUMBER = r"(?<![a-z\d.])(\d+(?:\.\d+)?)"
_PROGRAMS = r"(?:sdrsharp|hdsdr|sdruno|sdrconnect|baseband)[_ -]"
_WIDEST = 250e6  # A lower frequency in a name may be a bandwidth or a rate.
_USUAL_DECADES = 25
_INTEGER_DECADES = 2  # Integers that are read as floats lie this near to the ends of the floats' range.


def _named(stem: str, unit: str) -> float:
    """The one value with this unit. In 5_8GHz or 2,5Msps the digits before it may be its own, so there is none."""
    found = list(re.finditer(rf"{_NUMBER}([kmg]?){unit}(?![a-z])", stem))
    if len(found) != 1:
        return 0.0
    split = found[0][2] and "." not in found[0][1] and re.search(r"(?<!\d)\d{1,4}[_, -]$", stem[: found[0].start()])
    return 0.0 if split else float(found[0][1]) * _PREFIXES[found[0][2]]


def from_name(name: str) -> tuple[str | None, float | None, float | None]:
    """The sample type, rate and carrier, where a file's name follows a known program's pattern or leaves no doubt."""
    stem = Path(name).stem.lower()
    if match := re.search(r"gqrx_\d{8}_\d{6}_(\d+)_(\d+)_fc", stem):
        return "cf32", float(match[2]) or None, float(match[1]) or None
    if match := re.search(rf"(?:^|g\d+_|(?<!\d)_){_NUMBER}m_{_NUMBER}k$", stem):  # rtl_433
        return None, 1e3 * float(match[2]) or None, 1e6 * float(match[1]) or None
    rate, carrier = _named(stem, "sps"), _named(stem, "hz")
    sure = re.search(_PROGRAMS, stem) or carrier >= _WIDEST or carrier > 2 * rate > 0
    return None, rate or None, carrier if carrier and sure else None


def _are_floats(head: bytes, component: str, decades: float = _USUAL_DECADES) -> bool | None:
    """Whether bytes are floats of this type: other bytes give many that are huge or tiny. None if there are too few.

    The largest must lie within `decades` of 1.
    """
    values = np.frombuffer(head, component, len(head) // np.dtype(component).itemsize)
    bits = values.view(component.replace("f", "u"))
    with np.errstate(all="ignore"):
        blank = np.array([0, -0.0, np.nan, -np.nan, np.inf, -np.inf], component).view(bits.dtype)
        sizes = np.log10(np.abs(values[~np.isin(bits, blank)].astype(float)))
        if len(sizes) < 200:
            return None
        # An exact signal has values that are zero but for rounding, and a burst may have little else.
        top = np.quantile(np.nan_to_num(sizes, nan=999), 0.99)
        return bool(abs(top) < decades and np.mean(sizes > top - 24) > 0.95)


def checked_type(name: str, head: bytes, component: np.dtype, given: bool) -> np.dtype:
    """The type that the file's first bytes have, where that is plainly not the one of its name."""
    if component.kind != "f":
        if _are_floats(head, "<f4") and len(set(head[0::4])) > 200 > len(set(head[3::4])) * 5:
            note(
                name,
                f"the content looks like floats, not {datatype(component)}: if nothing is found, give --format cf32",
            )
        return component
    words = np.frombuffer(head, "<u4", len(head) // 8 * 2)
    # Doubles that were once floats or integers end in zeros, which pass for floats.
    widened = component == "<f4" and not (words[::2] << 3).any() and _are_floats(head, "<f8")
    if not widened and _are_floats(head, component.str) is not False:
        return component
    other = next(
        (np.dtype(kind) for kind in ("<f4", "<f8", ">f4", ">f8")[bool(widened) :] if _are_floats(head, kind)), None
    )
    all_decades = np.log10(np.finfo(component).max) - _INTEGER_DECADES
    if other is None and _are_floats(head, component.str, all_decades):
        return component  # At an unusual scale.
    doubt = f"the content looks like {datatype(other) if other else 'integers'}, not {datatype(component)}"
    if given:
        note(name, f"{doubt}: it is read as --format says")
        return component
    if other is None:
        raise FlagError(f"{name}: {doubt}: give --format (cs16, cs8 or cu8)")
    note(name, f"{doubt}, and is read as that")
    return other


def is_sdriq(head: bytes) -> bool:
    return len(head) >= 32 and struct.unpack_from("<I", head, 28)[0] == zlib.crc32(head[:28]) and head[20] in (16, 24)


def open_sdriq(name: str, head: bytes) -> Recording:
    with parsing(name, "an SDRangel recording"):
        if not is_sdriq(head):
            raise FlagError("not an SDRangel recording, or its header is damaged: the checksum is wrong")
        rate, carrier, _, bits = struct.unpack_from("<IQQI", head)
        rate, component = positive("sample rate", rate), np.dtype("<i2" if bits == 16 else "<i4")
    header = 32
    while is_sdriq(head[header:]):  # Some versions write it twice.
        header += 32
    stored = interleaved(name, opener(name), after(header), component, 1)

    def produce(channels: list[int]) -> Iterator[Event]:
        for event in stored(channels):  # Its 24 bits lie at the low end of 32.
            yield event * np.float32(256) if bits == 24 and isinstance(event, np.ndarray) else event

    samples = os.path.getsize(name) // (2 * component.itemsize)
    return Recording(name, produce, 1, samples, rate, float(carrier) or None, dataset=Dataset(name, component, header))

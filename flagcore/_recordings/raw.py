"""Bare samples, whose type, rate and carrier only the name gives. And SDRangel's files, which add a short header."""

import os
import re
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from .._checks import FlagError, positive
from .._files import parsing
from .recording import Dataset, Event, Recording, after, datatype, interleaved, note, opener

RAW_TYPES = ("cf32", "fc32", "cfile", "cf64", "fc64", "cs16", "sc16", "ci16", "cs8", "sc8", "ci8", "cu8")
_PREFIXES = {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9}
_NUMBER = r"(?<![a-z\d.])(\d+(?:\.\d+)?)"


def from_name(name: str) -> tuple[str | None, float | None, float | None]:
    """The sample type, rate and carrier, as gqrx, SDR#, SDR++, HDSDR and rtl_433 put them in a file's name."""
    stem = Path(name).stem.lower()
    if match := re.search(r"gqrx_\d{8}_\d{6}_(\d+)_(\d+)_fc", stem):
        return "cf32", float(match[2]) or None, float(match[1]) or None
    if match := re.search(rf"{_NUMBER}m_{_NUMBER}k(?![a-z\d])", stem):
        return None, 1e3 * float(match[2]) or None, 1e6 * float(match[1]) or None
    rates, carriers = (re.findall(rf"{_NUMBER}([kmg]?){unit}(?![a-z])", stem) for unit in ("sps", "hz"))
    rate, carrier = (
        float(found[0][0]) * _PREFIXES[found[0][1]] if len(found) == 1 else 0.0 for found in (rates, carriers)
    )
    return None, rate or None, carrier or None


def _are_floats(head: bytes, component: str) -> bool | None:
    """Whether bytes are floats of this type: nearly all within 120 dB of their median. None if there are too few."""
    values = np.frombuffer(head, component, len(head) // np.dtype(component).itemsize)
    bits = values.view(component.replace("f", "u"))
    with np.errstate(all="ignore"):
        blank = np.array([0, -0.0, np.nan, -np.nan, np.inf, -np.inf], component).view(bits.dtype)
        sizes = np.log10(np.abs(values[~np.isin(bits, blank)].astype(float)))
        if len(sizes) < 200:
            return None
        middle = np.median(np.nan_to_num(sizes, nan=999))
        # An exact signal has values that are zero but for rounding.
        return bool(abs(middle) < 25 and np.mean((sizes > middle - 18) & (sizes < middle + 6)) > 0.95)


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
    stored = interleaved(name, opener(name), after(32), component, 1)

    def produce(channels: list[int]) -> Iterator[Event]:
        for event in stored(channels):  # Its 24 bits lie at the low end of 32.
            yield event * np.float32(256) if bits == 24 and isinstance(event, np.ndarray) else event

    samples = os.path.getsize(name) // (2 * component.itemsize)
    return Recording(name, produce, 1, samples, rate, float(carrier) or None, dataset=Dataset(name, component, 32))

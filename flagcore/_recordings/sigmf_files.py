"""SigMF recordings and annotations. The `sigmf` package handles the metadata, and the samples are streamed."""

import calendar
import contextlib
import functools
import json
import re
import tarfile
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np
import sigmf
from sigmf.utils import parse_iso8601_datetime

from .._checks import FlagError, is_finite, positive, whole
from .._files import parsing, replacing
from .recording import Capture, Recording, component_type, opener

_MOST_META_BYTES = 2**28
_ARCHIVES = (".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip")


def pair(name: str) -> tuple[Path, Path]:
    """The meta and data files that a name stands for, in the letter case of the name."""
    base = re.sub(r"\.sigmf-(meta|data)$", "", name, flags=re.IGNORECASE)
    case = str.upper if name[len(base) :].isupper() else str.lower
    return Path(base + case(".sigmf-meta")), Path(base + case(".sigmf-data"))


def open_sigmf(name: str, raw_allowed: bool) -> Recording | None:
    """None if the name has no metadata and can be read as raw samples instead."""
    if name.lower().endswith(_ARCHIVES):
        with parsing(name, "a SigMF archive"):
            with _member(name, ".sigmf-meta") as stream:
                handle = _parse(stream)
            with _member(name, ".sigmf-data"):
                return _describe(name, handle, functools.partial(_member, name, ".sigmf-data"), float("inf"))
    meta, data = pair(name)
    if Path(name) != meta and Path(name).exists() and not meta.exists() and (raw_allowed or Path(name) != data):
        return None
    with parsing(meta, "SigMF metadata"), open(meta, "rb") as stream:
        handle = _parse(stream)
        if dataset := handle.get_global_field("core:dataset"):
            data = meta.with_name(Path(dataset).name)
        if not data.is_file():
            raise FlagError(f"its data file {data} is missing")
        trailing = whole("core:trailing_bytes", handle.get_global_field("core:trailing_bytes", 0), 0, 2**62)
        return _describe(str(data), handle, opener(data), data.stat().st_size - trailing)


@contextlib.contextmanager
def _member(name: str, suffix: str) -> Iterator[IO[bytes]]:
    """The archive's one member with this suffix. Nothing is unpacked to disk."""
    with contextlib.ExitStack() as stack:
        extract: Callable[[str], Any]
        if name.lower().endswith(".zip"):
            zipped = stack.enter_context(zipfile.ZipFile(name))
            names, extract = zipped.namelist(), zipped.open
        else:
            tar = stack.enter_context(tarfile.open(name))
            names, extract = [entry.name for entry in tar if entry.isfile()], tar.extractfile
        matching = [entry for entry in names if entry.endswith(suffix)]
        if len(matching) != 1:
            raise FlagError(f"the archive holds {len(matching)} {suffix} files, not one: unpack it and name one")
        try:
            member: Any = extract(matching[0])
            yield stack.enter_context(member)
        except (zipfile.BadZipFile, tarfile.TarError, EOFError) as error:
            raise FlagError(f"{name}: the archive is damaged ({error})") from error


def _parse(stream: IO[bytes]) -> sigmf.SigMFFile:
    if len(text := stream.read(_MOST_META_BYTES + 1)) > _MOST_META_BYTES:
        raise FlagError(f"the metadata is over the limit of {_MOST_META_BYTES >> 20} MiB")
    return sigmf.SigMFFile(metadata={"captures": [], "annotations": []} | json.loads(text))


def _describe(name: str, handle: sigmf.SigMFFile, source: Callable[[], Any], size: float) -> Recording:
    component = component_type(handle.get_global_field("core:datatype"))
    channels = whole("core:num_channels", handle.get_global_field("core:num_channels", 1), 1, 4096)
    rate = handle.get_global_field("core:sample_rate")
    rate = None if rate is None else positive("core:sample_rate", rate)
    offset = whole("core:offset", handle.get_global_field("core:offset", 0), 0, 2**62)
    entries = sorted(handle.get_captures(), key=lambda entry: entry["core:sample_start"])
    if entries and entries[0]["core:sample_start"] < offset:  # Some writers count from the file's own start.
        offset = 0
    captures = [Capture(0)]
    for index, entry in enumerate(entries):
        start = whole("core:sample_start", entry["core:sample_start"], offset, 2**62) - offset
        header = whole("core:header_bytes", entry.get("core:header_bytes", 0), 0, 2**40)
        lost = _lost(entries[index - 1], entry, rate) if index else 0
        carrier = entry.get("core:frequency")
        captures.append(Capture(start, header, lost, carrier if is_finite(carrier) and carrier > 0 else None))
    return Recording(name, source, component, channels, size, rate, captures, json.loads(handle.dumps()))


def _lost(earlier: dict[str, Any], later: dict[str, Any], rate: float | None) -> int:
    """Samples missing between two captures: by their global indices, or else by their times."""
    kept = later["core:sample_start"] - earlier["core:sample_start"]
    if "core:global_index" in later:
        sent = later["core:global_index"] - earlier.get("core:global_index", earlier["core:sample_start"])
        return whole("the gap before a capture", max(sent - kept, 0), 0, 2**60)
    if not (rate and "core:datetime" in earlier and "core:datetime" in later):
        return 0
    (first, first_part, first_step), (last, last_part, last_step) = map(_time, (earlier, later))
    missing = ((last - first) + (last_part - first_part)) * rate - kept
    return round(missing) if missing > min(first_step, last_step) * rate else 0


def _time(capture: dict[str, Any]) -> tuple[int, float, float]:
    """Whole seconds, their fraction, and the step of the last digit written."""
    text = capture["core:datetime"]
    digits = match[1] if (match := re.search(r"\.(\d+)", text)) else ""
    seconds = calendar.timegm(parse_iso8601_datetime(re.sub(r"\.\d+", "", text)).timetuple())
    return seconds, float(f"0.{digits}0"), 10.0 ** -len(digits)


def new_metadata(datatype: str, sample_rate: float | None, captures: list[Capture]) -> sigmf.SigMFFile:
    fields = {"core:datatype": datatype, "core:recorder": "gr-flag"}
    handle = sigmf.SigMFFile(global_info=fields | ({"core:sample_rate": sample_rate} if sample_rate else {}))
    lost = 0
    for capture in captures:
        lost += capture.lost
        entry = {"core:global_index": capture.start + lost} if len(captures) > 1 else {}
        entry |= {"core:header_bytes": capture.header} if capture.header else {}
        handle.add_capture(capture.start, entry | ({"core:frequency": capture.carrier} if capture.carrier else {}))
    return handle


class Annotator:
    """Writes a recording's metadata again with one annotation for each detection, as they come."""

    def __init__(self, recording: Recording, stream: IO[bytes], path: str, frame: int, rate: float | None) -> None:
        kind = recording.component
        datatype = f"c{kind.kind}{8 * kind.itemsize}" + {"|": "", ">": "_be"}.get(kind.str[0], "_le")
        meta = recording.metadata or json.loads(new_metadata(datatype, rate, recording.captures).dumps())
        if Path(recording.name).is_file() and Path(recording.name) != pair(path)[1]:
            meta["global"]["core:dataset"] = Path(recording.name).name
        meta["global"].setdefault("core:extensions", []).append({"name": "flag", "version": "1.0.0", "optional": True})
        self._old = sorted(meta.pop("annotations", []), key=lambda entry: -entry["core:sample_start"])
        self._stream, self._frame, self._comma = stream, frame, ""
        stream.write((json.dumps(meta, indent=1)[:-2] + ',\n "annotations": [').encode())

    def _write(self, entry: dict[str, Any]) -> None:
        self._stream.write(f"{self._comma}\n  {json.dumps(entry)}".encode())
        self._comma = ","

    def add(self, detections: np.ndarray, starts: np.ndarray) -> None:
        """`starts` gives each detection's frame as a sample of the file."""
        for record, start in zip(detections.tolist(), starts.tolist(), strict=True):
            while self._old and self._old[-1]["core:sample_start"] <= start:
                self._write(self._old.pop())
            fields = zip(detections.dtype.names or (), record, strict=True)
            entry = {"core:sample_start": start, "core:sample_count": self._frame, "core:label": "echo"}
            self._write(entry | {f"flag:{name}": value for name, value in fields if value == value})

    def close(self) -> None:
        while self._old:
            self._write(self._old.pop())
        self._stream.write(b"\n ]\n}\n")


@contextlib.contextmanager
def annotating(recording: Recording, path: str, frame: int, rate: float | None) -> Iterator[Annotator]:
    if not path.lower().endswith(".sigmf-meta"):
        raise FlagError(f"{path}: annotations go in a file whose name ends in .sigmf-meta")
    if Path(path).resolve() == Path(recording.name).resolve().with_suffix(".sigmf-meta") and Path(path).exists():
        raise FlagError(f"{path}: this is the recording's own metadata: name a new file for the annotations")
    if recording.component.kind == "V":
        raise FlagError(f"{recording.name}: SigMF has no 24-bit type, so this recording cannot be annotated")
    with replacing(path) as stream:
        annotator = Annotator(recording, stream, path, frame, rate)
        yield annotator
        annotator.close()

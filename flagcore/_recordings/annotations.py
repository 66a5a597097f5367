"""Write detections as SigMF annotations, as they come.

SigMF metadata describes the .sigmf-data of its own name, or another kind of plain file in its own folder. So any
other plain file gets a link there, and the samples of a recording such as an archive are written out.
"""

import contextlib
import datetime
import os
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from .._common.checks import FlagError
from .._common.files import blaming, replacing
from .recording import Event, Recording, datatype
from .sigmf_files import pair
from .sigmf_meta import parse_time
from .writer import EXTENSION, Metadata, Transcript


class Annotator:
    """Each annotation covers `span` samples. Those that an earlier run of ours left are replaced."""

    def __init__(self, recording: Recording, stream: IO[bytes], samples: IO[bytes] | None, span: int) -> None:
        self._recording, self._meta, self._span = recording, Metadata(stream), span
        self.transcript, self._copied = Transcript(samples), samples is not None
        own = recording.metadata or {}
        self._offset = own.get("offset", 0)
        self._old = [entry for entry in reversed(own.get("annotations", [])) if "flag:frame" not in entry]

    def transcribed(self, events: Iterator[Event]) -> Iterator[Event]:
        for event in events:
            self.transcript.add(event)
            yield event

    def add(self, detections: np.ndarray, starts: np.ndarray) -> None:
        """`starts` gives each detection's frame as a sample of the file."""
        for record, start in zip(detections.tolist(), (np.maximum(starts, 0) + self._offset).tolist(), strict=True):
            while self._old and self._old[-1]["core:sample_start"] <= start:
                self._meta.write(self._old.pop())
            self._meta.label("echo", zip(detections.dtype.names or (), record, strict=True), start, self._span)

    def close(self, rate: float | None, dataset: str | None) -> None:
        """`dataset` is the data file's name, unless that follows from the metadata's own."""
        while self._old:
            self._meta.write(self._old.pop())
        recording, plain = self._recording, self._recording.dataset
        meta = self.transcript.metadata(datatype(plain.component) if plain and not self._copied else "cf32_le", rate)
        fields, captures = meta["global"], meta["captures"]
        if recording.metadata:
            fields = {"core:version": "1.0.0"} | recording.metadata["global"]
            captures = [_with_strict_time(entry) for entry in recording.metadata["captures"]] or captures
            fields.pop("core:dataset", None)
            if self._copied:
                fields |= {key: meta["global"][key] for key in ("core:datatype", "core:num_channels")}
                for section, key in (
                    (fields, "core:sha512"),
                    (fields, "core:trailing_bytes"),
                    *((c, "core:header_bytes") for c in captures),
                ):
                    section.pop(key, None)
        elif plain and not self._copied:
            fields["core:num_channels"] = recording.channels
            captures[0] |= {"core:header_bytes": plain.header} if plain.header else {}
        listed = fields.get("core:extensions")
        others = (
            [each for each in listed if isinstance(each, dict) and each.get("name") != "flag"]
            if isinstance(listed, list)
            else []
        )
        fields |= {"core:extensions": [*others, EXTENSION]} | ({"core:dataset": dataset} if dataset else {})
        self._meta.close(fields, captures)


def _with_strict_time(capture: dict[str, Any]) -> dict[str, Any]:
    """SigMF allows one spelling of a time."""
    capture = dict(capture)
    if time := parse_time(capture.pop("core:datetime", None)):
        digits = f".{int(time[0] % 1 / time[1]):0{len(str(time[1].denominator)) - 1}d}" if time[1] < 1 else ""
        with contextlib.suppress(OverflowError):  # It lies outside the years 1 to 9999.
            whole = datetime.datetime(1970, 1, 1) + datetime.timedelta(seconds=int(time[0] // 1))
            capture["core:datetime"] = f"{whole.isoformat()}{digits}Z"
    return capture


def _link(source: str, link: Path) -> bool:
    for make in (os.link, os.symlink):
        with contextlib.suppress(OSError):
            make(os.path.realpath(source), link)
            return True
    return False


@contextlib.contextmanager
def annotating(recording: Recording, path: str, span: int, rate: float | None) -> Iterator[Annotator]:
    if not path.lower().endswith(".sigmf-meta"):
        raise FlagError(f"{path}: annotations go in a file whose name ends in .sigmf-meta")
    (meta, data), plain = pair(path), recording.dataset
    if recording.metadata and meta.exists() and meta.resolve() == pair(recording.name)[0].resolve():
        raise FlagError(f"{path}: this is the recording's own metadata: name a new file for the annotations")
    with replacing(path) as stream, contextlib.ExitStack() as stack:
        target, samples = data, None
        if plain and not plain.path.lower().endswith(".sigmf-data"):  # core:dataset may name only such a file.
            beside = Path(plain.path).parent.resolve() == meta.parent.resolve()
            target = Path(plain.path) if beside else data.with_suffix(Path(plain.path).suffix or ".raw")
        if not (plain and target.exists() and target.samefile(plain.path)):
            with blaming(path):
                if target.exists() and not (meta.exists() and b'"flag:frame"' in meta.read_bytes()[: 2**20]):
                    raise FlagError(f"{target} exists, and these annotations need that name: choose another for them")
            if not (plain and not target.exists() and _link(plain.path, target)):
                target, samples = data, stack.enter_context(replacing(data))
        annotator = Annotator(recording, stream, samples, span)
        yield annotator
        annotator.close(rate, None if target.name == data.name else target.name)

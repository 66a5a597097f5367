"""Write samples as SigMF or as raw complex64."""

import contextlib
import io
import json
import shutil
import sys
import tarfile
import tempfile
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from .._common.checks import FlagError
from .._common.files import blaming, replacing
from .recording import Event, Gap, Retune
from .sigmf_files import pair

EXTENSION = {"name": "flag", "version": "1.0.0", "optional": True}


class Labels(NamedTuple):
    """`records()` says what the next `samples` hold."""

    records: Callable[[], np.ndarray]
    samples: int


class Metadata:
    """Writes a .sigmf-meta file with its annotations first, so that none need be kept."""

    def __init__(self, stream: IO[bytes]) -> None:
        self._stream, self.count = stream, 0
        stream.write(b'{\n "annotations": [')

    def write(self, entry: dict[str, Any]) -> None:
        self._stream.write(f"{',' * bool(self.count)}\n  {json.dumps(entry)}".encode())
        self.count += 1

    def label(self, label: str, fields: Iterable[tuple[str, Any]], start: int, count: int) -> None:
        entry = {"core:sample_start": start, "core:sample_count": count, "core:label": label}
        self.write(entry | {f"flag:{name}": value for name, value in fields if value == value})

    def close(self, fields: dict[str, Any], captures: list[dict[str, Any]]) -> None:
        rest = json.dumps({"global": fields, "captures": captures}, indent=1)[1:]
        self._stream.write(f"\n ],{rest}\n".encode())


class Transcript:
    """Keeps the SigMF captures of the events that it is given, and writes their samples to `stream`, if any."""

    def __init__(self, stream: IO[bytes] | None) -> None:
        self._stream, self.channels, self.written, self._lost = stream, 1, 0, 0.0
        self._captures: list[dict[str, Any]] = [{"core:sample_start": 0}]

    def add(self, event: Event) -> None:
        last = self._captures[-1]
        if isinstance(event, np.ndarray):
            self.channels, self.written = len(event), self.written + event.shape[1]
            if self._stream:
                self._stream.write(event.T.astype("<c8").tobytes())
        elif event.samples if isinstance(event, Gap) else event.carrier != last.get("core:frequency"):
            if last["core:sample_start"] < self.written:
                last = {key: value for key, value in last.items() if key == "core:frequency"}
                self._captures.append(last := last | {"core:sample_start": self.written})
            if isinstance(event, Retune):
                last["core:frequency"] = event.carrier
            else:
                self._lost, last["flag:lost_samples"] = (
                    self._lost + event.samples,
                    last.get("flag:lost_samples", 0) + event.samples,
                )
            last["core:global_index"] = self.written + round(self._lost)

    def metadata(self, datatype: str, sample_rate: float | None) -> dict[str, Any]:
        fields: dict[str, Any] = {"core:datatype": datatype, "core:version": "1.0.0", "core:recorder": "gr-flag"}
        fields |= {"core:num_channels": self.channels} | ({"core:sample_rate": sample_rate} if sample_rate else {})
        for capture in self._captures:
            capture.setdefault("core:global_index", 0)
            if capture.get("flag:lost_samples", 0) % 1:  # The global index cannot hold a fraction.
                fields["core:extensions"] = [EXTENSION]
            else:
                capture.pop("flag:lost_samples", None)
        if len(self._captures) == 1:
            del self._captures[0]["core:global_index"]
        return {"global": fields, "captures": self._captures}


def write_recording(
    name: str, events: Iterable[Event | Labels], channels: int, samples: int, sample_rate: float | None
) -> None:
    """`samples` is how many are coming in each channel, so that a recording too large for the disk is refused first."""
    suffix, size = Path(name).suffix.lower(), 8 * channels * samples
    raw = name == "-" or suffix in (".cf32", ".fc32", ".cfile")
    if not raw and suffix not in (".sigmf", ".sigmf-meta", ".sigmf-data"):
        raise FlagError(f"{name}: unknown recording type '{suffix}': use .sigmf-meta, .sigmf-data, .sigmf or .cf32")
    if raw and channels > 1:
        raise FlagError(f"{name}: raw samples cannot say that they hold {channels} channels: use .sigmf-meta")
    if name == "-":
        _write(sys.stdout.buffer, events)
        return
    with blaming(name, "cannot write"):
        if size > (free := shutil.disk_usage(Path(name).parent).free) and not Path(name).is_fifo():
            raise FlagError(f"{name}: needs {size / 1e9:.1f} GB, and the disk has {free / 1e9:.1f} GB free")
    if raw:
        with replacing(name) as stream:
            _write(stream, events)
        return

    archive = suffix == ".sigmf"
    with (
        replacing(name if archive else pair(name)[0]) as out,
        tempfile.TemporaryFile(dir=Path(name).parent) if archive else contextlib.nullcontext(out) as text,
        tempfile.TemporaryFile(dir=Path(name).parent) if archive else replacing(pair(name)[1]) as data,
    ):
        meta = Metadata(text)
        sections = _write(data, events, meta).metadata("cf32_le", sample_rate)
        meta.close(sections["global"] | ({"core:extensions": [EXTENSION]} if meta.count else {}), sections["captures"])
        if archive:
            _archive(out, Path(name).stem, {"meta": text, "data": data})
        out.flush()  # Any failure shows now, before either file is replaced.


def _write(stream: IO[bytes], events: Iterable[Event | Labels], meta: Metadata | None = None) -> Transcript:
    transcript = Transcript(stream)
    for event in events:
        if not isinstance(event, Labels):
            transcript.add(event)
        elif meta and event.samples:
            for record in (records := event.records()).tolist():
                meta.label(
                    "truth", zip(records.dtype.names or (), record, strict=True), transcript.written, event.samples
                )
    return transcript


def _archive(stream: IO[bytes], stem: str, parts: dict[str, IO[bytes]]) -> None:
    with tarfile.open(fileobj=stream, mode="w", format=tarfile.PAX_FORMAT) as tar:
        for kind, part in parts.items():
            member = tarfile.TarInfo(f"{stem}/{stem}.sigmf-{kind}")
            member.size = part.seek(0, io.SEEK_END)
            part.seek(0)
            tar.addfile(member, part)

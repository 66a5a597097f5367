"""Write samples as SigMF or as raw complex64."""

import io
import shutil
import sys
import tarfile
import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import IO

import numpy as np

from .._checks import FlagError
from .._files import blaming, replacing
from .reader import RAW_TYPES
from .recording import Capture, Event, Gap


def write_recording(
    name: str, events: Iterable[Event], samples: int, sample_rate: float | None, carrier: float | None
) -> None:
    """`samples` is how many are coming, so that a recording too large for the disk is refused first."""
    suffix = Path(name).suffix.lower()
    raw = name == "-" or RAW_TYPES.get(suffix[1:]) == "cf32_le"
    if not raw and suffix not in (".sigmf", ".sigmf-meta", ".sigmf-data"):
        raise FlagError(f"{name}: unknown recording type '{suffix}': use .sigmf-meta, .sigmf-data, .sigmf or .cf32")
    if name == "-":
        _write_samples(sys.stdout.buffer, events, carrier)
        return
    with blaming(name, "cannot write"):
        if 8 * samples > (free := shutil.disk_usage(Path(name).parent).free) and not Path(name).is_fifo():
            raise FlagError(f"{name}: needs {8 * samples / 1e9:.1f} GB, and the disk has {free / 1e9:.1f} GB free")
    if raw:
        with replacing(name) as stream:
            _write_samples(stream, events, carrier)
        return

    from .sigmf_files import new_metadata, pair

    archive = suffix == ".sigmf"
    with (
        replacing(name if archive else pair(name)[0]) as meta,
        tempfile.TemporaryFile(dir=Path(name).parent) if archive else replacing(pair(name)[1]) as data,
    ):
        text = new_metadata("cf32_le", sample_rate, _write_samples(data, events, carrier)).dumps().encode()
        if archive:
            _archive(meta, Path(name).stem, {"meta": io.BytesIO(text), "data": data})
        else:
            meta.write(text)
            meta.flush()  # Any failure shows now, before either file is replaced.


def _write_samples(stream: IO[bytes], events: Iterable[Event], carrier: float | None) -> list[Capture]:
    captures, written = [Capture(0, carrier=carrier)], 0
    for event in events:
        if isinstance(event, np.ndarray):
            stream.write(event.astype("<c8").tobytes())
            written += len(event)
        elif isinstance(event, Gap):
            lost = event.samples + (captures.pop().lost if captures[-1].start == written else 0)
            captures.append(Capture(written, lost=lost, carrier=carrier))
    return captures


def _archive(stream: IO[bytes], stem: str, parts: dict[str, IO[bytes]]) -> None:
    with tarfile.open(fileobj=stream, mode="w", format=tarfile.PAX_FORMAT) as tar:
        for kind, part in parts.items():
            member = tarfile.TarInfo(f"{stem}/{stem}.sigmf-{kind}")
            member.size = part.seek(0, io.SEEK_END)
            part.seek(0)
            tar.addfile(member, part)

"""SigMF recordings: a pair of files, an archive or a collection. Nothing is unpacked to disk."""

import contextlib
import functools
import itertools
import lzma
import math
import os
import re
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from fractions import Fraction
from pathlib import Path, PurePosixPath
from typing import IO, Any

import numpy as np

from .._common.checks import FlagError, is_finite, positive, whole
from .._common.files import parsing
from . import raw, sigmf_meta
from .joined import join
from .recording import (
    MOST_CHANNELS,
    Dataset,
    Gap,
    Recording,
    Retune,
    Span,
    component_type,
    datatype,
    discard,
    interleaved,
    note,
    opener,
)

ARCHIVES = re.compile(r"\.(sigmf|tar|tgz|zip|(sigmf|tar)\.(gz|xz|bz2|zip|tar))$", re.IGNORECASE)


def pair(name: str) -> tuple[Path, Path]:
    """The meta and data files that a name stands for: those that exist in any letter case, or else in the name's."""
    base = Path(re.sub(r"\.sigmf-(meta|data)$", "", name, flags=re.IGNORECASE) + ".sigmf-")
    case = str.upper if name[-4:].isupper() and name.lower().endswith((".sigmf-meta", ".sigmf-data")) else str.lower
    paths = []
    for kind in ("meta", "data"):
        path = base.with_name(base.name[:-7] + case(f".sigmf-{kind}"))
        if not path.exists():
            with contextlib.suppress(OSError):
                path = next(
                    (other for other in sorted(path.parent.iterdir()) if other.name.lower() == path.name.lower()), path
                )
        paths.append(path)
    return paths[0], paths[1]


def _describe(
    name: str, meta: dict[str, Any], open_: Callable[[], Any], length: int, given: np.dtype | None
) -> Recording:
    """`length` is the data's in bytes, and `given` a type that overrides the metadata's."""
    fields, entries = meta["global"], meta["captures"]
    if given is None and "core:datatype" not in fields:
        raise FlagError("the metadata gives no core:datatype: give --format")
    if given is not None and fields.get("core:datatype") != datatype(given):
        note(name, f"--format wins: read as {datatype(given)}, where the metadata says {fields.get('core:datatype')}")
    component = component_type(fields["core:datatype"]) if given is None else given
    channels = whole("core:num_channels", fields.get("core:num_channels", 1), 1, MOST_CHANNELS)
    rate = fields.get("core:sample_rate") or next(
        (entry["core:sample_rate"] for entry in entries if "core:sample_rate" in entry), None
    )
    rate = positive("core:sample_rate", rate) if rate else None
    offset = whole("core:offset", fields.get("core:offset", 0), 0, 2**62)
    if entries and entries[0]["core:sample_start"] < offset:  # Some writers count from the file's own start.
        offset = 0
    trailer = whole("core:trailing_bytes", fields.get("core:trailing_bytes", 0), 0, 2**62)
    headers = [whole("core:header_bytes", entry.get("core:header_bytes", 0), 0, 2**40) for entry in entries]
    with open_() as stream:
        discard(stream, headers[0] if headers else 0)
        head = stream.read(min(2**16, max(length - trailer, 0)))
    component = raw.checked_type(name, head, component, given is not None)
    fields["core:datatype"], width = datatype(component), 2 * component.itemsize * channels
    gaps = [None, *(sigmf_meta.gap_between(*both, rate) for both in itertools.pairwise(entries))]
    carriers = [
        value if is_finite(value := entry.get("core:frequency")) and value > 0 else None for entry in [*entries, fields]
    ]

    def walk(stream: IO[bytes]) -> Iterator[Span | Gap | Retune]:
        left, done = length - trailer, offset
        for entry, header, gap, carrier in zip(entries, headers, gaps, carriers, strict=False):
            yield Span(size := min((entry["core:sample_start"] - done) * width, left))
            left, done = left - size - discard(stream, header), entry["core:sample_start"]
            if gap:
                yield gap
            if carrier:
                yield Retune(carrier)
        yield Span(left if length else math.inf)

    produce = interleaved(name, open_, walk, component, channels)
    carrier, first = carriers[0] or carriers[-1], entries[0] if entries else {}
    recording = Recording(name, produce, channels, length // width, rate, carrier, metadata=meta | {"offset": offset})
    before = first.get("core:sample_start", offset) - offset  # Samples before the first capture.
    if "core:global_index" in first:
        recording.first_index = whole("core:global_index", first["core:global_index"], 0, 2**64) - before
    if rate and (time := sigmf_meta.parse_time(first.get("core:datetime"))) and time[0] >= before / rate:
        seconds, fraction = divmod(time[0] - before / Fraction(rate), 1)
        recording.start_time = int(seconds), float(fraction)
    return recording


def open_pair(name: str, given: np.dtype | None) -> Recording:
    path, data = pair(name)
    with parsing(path, "SigMF metadata"), open(path, "rb") as stream:
        meta = sigmf_meta.parse(stream)
        if dataset := meta["global"].get("core:dataset"):
            named = path.with_name(re.split(r"[/\\]", str(dataset))[-1])
            data = named if named.is_file() or not data.is_file() else data
        if not data.is_file():
            raise FlagError(f"its data file {data} is missing")
        recording = _describe(str(data), meta, opener(data), os.path.getsize(data), given)
        recording.dataset = Dataset(str(data), component_type(meta["global"]["core:datatype"]))
        return recording


def _streams(stream: IO[bytes]) -> list[str]:
    """The names of a collection's recordings."""
    streams = sigmf_meta.parse(stream)["global"].get("core:streams")
    if not streams or len(streams) > 64:
        raise FlagError("a collection must list from 1 to 64 recordings in core:streams")
    names = [each["name"] if isinstance(each, dict) else each if isinstance(each, str) else each[0] for each in streams]
    return [re.sub(r"\.sigmf-(meta|data)$", "", name, flags=re.IGNORECASE) + ".sigmf-meta" for name in names]


def open_collection(name: str, given: np.dtype | None) -> Recording:
    """Each of its recordings is a channel."""
    with parsing(name, "a SigMF collection"), open(name, "rb") as stream:
        return join([open_pair(str(Path(name).parent / each), given) for each in _streams(stream)])


@contextlib.contextmanager
def _archive(name: str) -> Iterator[tuple[dict[str, int], Callable[[str], Any]]]:
    """The sizes of an archive's files by name, and a call that opens one."""
    try:
        with open(name, "rb") as stream:
            zipped = stream.read(2) == b"PK"
        if zipped:
            with zipfile.ZipFile(name) as archive:
                yield {entry.filename: entry.file_size for entry in archive.infolist()}, archive.open
        else:
            with tarfile.open(name) as tar:
                yield {entry.name: entry.size for entry in tar if entry.isfile()}, tar.extractfile
    except (zipfile.BadZipFile, tarfile.TarError, EOFError, zlib.error, lzma.LZMAError) as error:
        raise FlagError(f"the archive is cut short or damaged ({str(error).splitlines()[0]})") from error


@contextlib.contextmanager
def _member(name: str, member: str) -> Iterator[IO[bytes]]:
    with parsing(name, "a SigMF archive"), _archive(name) as (_, extract), extract(member) as stream:
        yield stream


def open_archive(name: str, given: np.dtype | None) -> Recording:
    with parsing(name, "a SigMF archive"), _archive(name) as (sizes, extract):
        # macOS and editors leave hidden twins of the files in an archive.
        files = {
            member.lower(): member
            for member in sizes
            if not PurePosixPath(member).name.startswith(".") and "__MACOSX" not in member
        }
        metas = [member for member in files if member.endswith(".sigmf-meta") and member[:-4] + "data" in files]
        if len(metas) > 1 and (
            collection := next((files[key] for key in files if key.endswith(".sigmf-collection")), None)
        ):
            by_name = {PurePosixPath(member).name: member for member in metas}
            metas = [by_name[PurePosixPath(each.lower()).name] for each in _streams(extract(collection))]
        elif len(metas) != 1:
            raise FlagError(
                f"the archive holds {len(metas)} pairs of .sigmf-meta and .sigmf-data, not one: unpack it and name one"
            )
        recordings = []
        for member in metas:
            data, meta = files[member[:-4] + "data"], sigmf_meta.parse(extract(files[member]))
            recordings.append(_describe(name, meta, functools.partial(_member, name, data), sizes[data], given))
        return join(recordings)

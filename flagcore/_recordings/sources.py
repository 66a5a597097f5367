"""Open whatever holds samples. A file's content wins over its name."""

import contextlib
import dataclasses
import os
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .._common.checks import FlagError, OptionError, require_memory
from .._common.files import PathLike, blaming
from . import arrays, meta_sink, raw, sigmf_files, wav
from .joined import join
from .recording import (
    Dataset,
    Event,
    Gap,
    Recording,
    Rereadable,
    Retune,
    after,
    component_type,
    interleaved,
    note,
    opener,
)

_HEAD = 2**16  # Bytes that are looked at first.
_KNOWN = f"{', '.join(raw.RAW_TYPES)}, wav, or a SigMF type such as ci16_be"


@dataclasses.dataclass(frozen=True, eq=False)
class Samples:
    """A recording in memory. `samples` is complex64, of shape (count,), or (channels, count) for several channels.

    `sample_rate` and `carrier` are in Hz, or None. Each of `gaps` is (index in `samples`, count lost before it).
    """

    samples: np.ndarray
    sample_rate: float | None
    carrier: float | None
    _marks: list[tuple[int, Gap | Retune]] = dataclasses.field(repr=False)
    _times: dict[str, Any] = dataclasses.field(default_factory=dict, repr=False)

    @property
    def gaps(self) -> list[tuple[int, float]]:
        return [(index, mark.samples) for index, mark in self._marks if isinstance(mark, Gap) and mark.samples]


Source = PathLike | np.ndarray | Samples | Sequence[PathLike]


def _in_memory(source: Samples) -> Recording:
    rows = np.atleast_2d(source.samples)

    def produce(channels: list[int]) -> Iterator[Event]:
        done = 0
        for index, mark in [*source._marks, (rows.shape[1], None)]:
            yield rows[channels[0] : channels[-1] + 1, done:index]
            done = index
            if mark:
                yield mark

    return Recording(
        "the recording", produce, len(rows), rows.shape[1], source.sample_rate, source.carrier, **source._times
    )


def _given_type(sample_format: str | None) -> np.dtype | None:
    if sample_format is None or str(sample_format).lower().lstrip(".") == "wav":
        return None
    try:
        return component_type(str(sample_format).lstrip("."))
    except FlagError as error:
        raise OptionError("format", f"gives an unusable type: {error}. Use {_KNOWN}") from None


def _open_pipe(name: str, stream: Any, sample_format: str | None) -> Recording:
    given, extension = _given_type(sample_format), Path(name).suffix[1:].lower()
    head = stream.peek(12) if hasattr(stream, "peek") else b""
    if 0 < len(head) < 12:  # The writer's first piece was a short one.
        stream = Rereadable(stream, head := stream.read(12))
    if wav.is_wav(head) or (sample_format and given is None):
        if given is not None:
            note(name, "the content is WAV, and is read as that")
        return wav.open_wav(name, lambda: contextlib.nullcontext(stream), None)
    if given is None and extension not in raw.RAW_TYPES:
        raise FlagError(f"{name} has no sample type: give --format ({_KNOWN})")
    component = component_type(extension) if given is None else given
    return Recording(name, interleaved(name, lambda: contextlib.nullcontext(stream), after(0), component, 1))


def _open_container(name: str, head: bytes, sample_format: str | None) -> Recording | None:
    """A file that says itself what it holds. None for any other."""
    extension, given = Path(name).suffix[1:].lower(), _given_type(sample_format)
    kinds = {
        "wav": (wav.is_wav(head), lambda: wav.open_wav(name, opener(name), os.path.getsize(name))),
        "npy": (head.startswith(b"\x93NUMPY"), lambda: arrays.open_npy(name)),
        "mat": (head.startswith(b"MATLAB "), lambda: arrays.open_mat(name)),
        "sdriq": (raw.is_sdriq(head), lambda: raw.open_sdriq(name, head)),
        "sigmf": (head[257:262] == b"ustar", lambda: sigmf_files.open_archive(name, given)),
    }
    if kind := next((kind for kind, (seen, _) in kinds.items() if seen), None):
        if (given is not None and kind != "sigmf") or extension in raw.RAW_TYPES:
            note(name, f"the content is {kind.upper()}, and is read as that")
        return kinds[kind][1]()
    if meta_sink.is_header(head):
        detached = extension == "hdr" and os.path.isfile(name[:-4])
        return meta_sink.open_meta_sink(name[:-4], name) if detached else meta_sink.open_meta_sink(name, None)
    with contextlib.suppress(OSError), open(f"{name}.hdr", "rb") as stream:
        if meta_sink.is_header(stream.read(256)):
            return meta_sink.open_meta_sink(name, f"{name}.hdr")
    if sigmf_files.ARCHIVES.search(name):
        return kinds["sigmf"][1]()
    named = "wav" if sample_format and given is None else extension if given is None else ""
    return kinds[named][1]() if named in kinds else None


def _open_raw(name: str, head: bytes, sample_format: str | None, named: str | None) -> Recording:
    given, extension = _given_type(sample_format), Path(name).suffix[1:].lower()
    if head.startswith(b"PK\x03\x04") and b".npy" in head[:64]:
        raise FlagError(f"{name}: this is a .npz file, such as a set or a calibration, and no recording")
    if given is None and not named and extension not in raw.RAW_TYPES:
        raise FlagError(f"{name}: unknown sample type '.{extension}': give --format ({_KNOWN})")
    component = raw.checked_type(
        name, head, component_type(named or extension) if given is None else given, given is not None
    )
    produce = interleaved(name, opener(name), after(0), component, 1)
    return Recording(
        name, produce, samples=os.path.getsize(name) // (2 * component.itemsize), dataset=Dataset(name, component)
    )


def _open_path(name: str, sample_format: str | None) -> Recording:
    if name == "-":
        return _open_pipe("standard input", sys.stdin.buffer, sample_format)
    lower, given = name.lower(), _given_type(sample_format)
    if lower.endswith(".sigmf-collection"):
        return sigmf_files.open_collection(name, given)
    has_meta = (lower.endswith(".sigmf-data") or not os.path.isfile(name)) and sigmf_files.pair(name)[0].is_file()
    if has_meta or lower.endswith(".sigmf-meta") or (lower.endswith(".sigmf-data") and given is None):
        return sigmf_files.open_pair(name, given)
    with blaming(name):
        if not os.path.isfile(name):
            return _open_pipe(name, open(name, "rb"), sample_format)
        with open(name, "rb") as stream:
            head = stream.read(_HEAD)
    kind, rate, carrier = raw.from_name(name)
    recording = _open_container(name, head, sample_format) or _open_raw(name, head, sample_format, kind)
    taken = [f"type {kind}"] if kind and given is None else []
    if rate and not recording.sample_rate:
        recording.sample_rate, taken = rate, [*taken, f"sample rate {rate:.9g} Hz"]
    if carrier and not recording.carrier:
        recording.carrier, taken = carrier, [*taken, f"carrier {carrier:.10g} Hz"]
    if taken:
        note(name, f"taken from the name: {', '.join(taken)}")
    return recording


def open_source(source: Source, sample_format: str | None = None, real: bool = False) -> Recording:
    """A path, - for standard input, a list of paths with a channel in each, a complex array, or what `read` gave.

    With `real`, a mono WAV file and an array of real samples will do too.
    """
    if isinstance(source, list | tuple) and source and all(isinstance(each, str | os.PathLike) for each in source):
        parts = [open_source(each, sample_format, real) for each in source]
        return dataclasses.replace(join(parts), real=any(part.real for part in parts))
    if (recording := _open(source, sample_format)).real and not real:
        raise FlagError(
            f"{recording.name}: the samples are real-valued, which only a plain set can take: the source must be "
            "a complex array, or a recording of I and Q"
        )
    return recording


def _open(source: Source, sample_format: str | None) -> Recording:
    if isinstance(source, Samples):
        return _in_memory(source)
    if isinstance(source, str | os.PathLike):
        return _open_path(os.fspath(source), sample_format)
    try:
        samples = np.asarray(source)
    except ValueError:
        raise FlagError("source must be a path or a complex array, with channels of one length") from None
    return arrays.from_array(samples)


def read(path: PathLike | Sequence[PathLike], *, format: str | None = None, channel: int | None = None) -> Samples:
    """Read a whole recording into memory. One that would not fit is refused: `detect` and `sound` stream it instead.

    Parameters
    ----------
    path : path, or list of paths
        SigMF, WAV, .npy, .mat, SDRangel's .sdriq, the output of a File Meta Sink, or raw samples. A list gives a file
        for each channel.
    format : str, optional
        The type of raw samples, such as "cf32" or "cs16". It overrides what the file says.
    channel : int, optional
        The one channel to read. By default all are read.

    Returns
    -------
    Samples
        `samples` is complex64, of shape (count,) or (channels, count). `sample_rate` and `carrier` are in Hz, or
        None if the file does not say. `gaps` lists (index in `samples`, samples lost before it).

    Examples
    --------
    >>> Simulator("n1024", sample_rate=2e6).save("noise.sigmf-meta", 3)
    >>> recording = read("noise.sigmf-meta")
    >>> recording.samples.shape, recording.sample_rate
    ((3072,), 2000000.0)
    """
    if isinstance(path, np.ndarray) or not isinstance(path, str | os.PathLike | list | tuple):
        raise OptionError("path", f"must be a recording's path, not {type(path).__name__}")
    recording = open_source(path, format)
    channels = list(range(recording.channels)) if channel is None else recording.pick(channel, 0)

    def room(count: int) -> np.ndarray:
        require_memory(8 * count * len(channels), f"reading {recording.name} (flagcore.detect streams it instead)")
        return np.empty((len(channels), count), np.complex64)

    samples, marks, done = room(recording.samples or 0), [], 0
    for event in recording.events(channels):
        if not isinstance(event, np.ndarray):
            marks.append((done, event))
            continue
        if done + event.shape[1] > samples.shape[1]:  # A pipe's length is not known.
            samples, old = room(2 * (done + event.shape[1])), samples
            samples[:, :done] = old[:, :done]
        samples[:, done : done + event.shape[1]], done = event, done + event.shape[1]
    carrier = next((mark.carrier for _, mark in marks if isinstance(mark, Retune)), None)
    times = {"start_time": recording.start_time, "epoch": recording.epoch}
    return Samples(
        samples[0, :done] if len(channels) == 1 else samples[:, :done], recording.sample_rate, carrier, marks, times
    )

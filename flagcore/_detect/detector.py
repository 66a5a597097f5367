"""`Detector`: a stream of samples in, detections out."""

import collections
import contextlib
import functools
import math
import time
from collections.abc import Callable, Generator
from fractions import Fraction
from typing import Any

import numpy as np

from .._checks import FlagError, OptionError, real, whole
from .._files import PathLike
from .._options import Options, takes
from .._recordings.annotations import annotating
from .._recordings.recording import Gap, Retune
from .._recordings.sources import Source, open_source
from .._records import DETECTION, add_units
from .._sets import Sequences, load
from .._units import decibels
from .chain import Batch, Chain, Search
from .gaps import GapChecker
from .maps import Averager, Map
from .rehearsal import rehearse
from .settings import changed, settle
from .snapshots import Snapshot, Snapshots
from .timeline import Timeline
from .watchman import Watchman

_REAL = (
    "the samples are real-valued, so a Doppler shift shows with both signs, and false alarms are more frequent: "
    "for a signal on a carrier, mix it down to I and Q"
)


class Detector:
    """A streaming delay-Doppler detector for a sequence set, a path or a built-in name.

    >>> detector = Detector("n4096", sample_rate=10e6, carrier=77e9)
    >>> found = detector.process(samples)
    """

    @takes(Options)
    def __init__(self, sequences: Sequences, **options: Any) -> None:
        self._settings = settle(load(sequences), options)
        self._chain = Chain(self._settings)
        self._observer: Callable[[Batch], None] | None = None
        self._changes: collections.deque[Callable[[], None]] = collections.deque()
        rehearse(self._settings)
        self._begin()

    def reset(self) -> None:
        """Start a new stream: frame 0 begins with the next sample, and the totals are zero."""
        self._apply_changes()
        self._chain.reset()
        self._begin()

    def _begin(self) -> None:
        self._watchman = Watchman(self._settings, self._chain)
        self._health = self._watchman.health
        self._timeline = Timeline(self._settings, self._chain, self._health)
        self._busy_s = self._stream_samples = 0.0
        self._untimed = 0
        self._starts = np.zeros(0, np.int64)  # Of the frames of the latest detections, as stream indices.

    def process(self, samples: np.ndarray) -> np.ndarray:
        """Take the stream's next samples, any number of them. Returns the detections of the frames they complete.

        `samples` is complex, of shape (samples,) or, with `antennas`, (channels, samples).
        """
        samples = self._checked(samples)
        self._apply_changes()
        began, count, timeline, reports = time.perf_counter(), samples.shape[1], self._timeline, []
        while samples.shape[1] and not timeline.waiting:
            room, to_checkpoint = timeline.room(), self._watchman.interval - timeline.index % self._watchman.interval
            some = samples[:, : int(min(room, to_checkpoint))]
            samples = samples[:, some.shape[1] :]
            if self._settings.swap_iq:
                some = 1j * some.conj()
            self._health.listen(some[0], timeline.index)
            for batch in self._chain(some):
                self._watchman.see(batch)
                reports.append(batch[2])
                if self._observer:
                    self._observer(batch)
            if some.shape[1] == to_checkpoint:
                self._watchman.checkpoint(timeline.clock.rate)
        self._wait_for_time(samples.shape[1])
        records = np.zeros(0, DETECTION)
        if reports := [report for report in reports if len(report.records)]:
            records = reports[0].records if len(reports) == 1 else _joined([report.records for report in reports])
            self._starts = np.concatenate([report.starts for report in reports])
            add_units(records, timeline.clock.times(self._starts), timeline.scale())
        fading = math.exp(-count / (timeline.clock.rate or math.inf))  # The load is that of the last second or so.
        self._busy_s = self._busy_s * fading + time.perf_counter() - began
        self._stream_samples = self._stream_samples * fading + count
        return records

    def _checked(self, samples: np.ndarray) -> np.ndarray:
        samples, channels = np.asarray(samples), self._settings.layout.channels
        if samples.ndim not in (1, 2) or (samples.dtype.kind != "c" and samples.size):
            shape = "a one-dimensional complex array" if channels == 1 else "complex, of shape (channels, samples)"
            raise FlagError(f"samples must be {shape}, not {samples.dtype} {samples.shape}")
        if not samples.size:
            return np.zeros((channels, 0), np.complex64)
        if len(rows := np.atleast_2d(samples)) != channels:
            wanted = (
                f"antennas gives {channels}"
                if self._settings.antennas
                else "without antennas they must be one-dimensional"
            )
            raise FlagError(f"samples of shape {samples.shape} have {len(rows)} channel(s), but {wanted}")
        return rows

    def _wait_for_time(self, passed: int) -> None:
        self._untimed += passed
        if passed and self._untimed > 2 * (self._timeline.clock.rate or 1e6):
            self._health.warn(
                "epoch", "start_time needs rx_time and the sample rate, and none has come: nothing is searched"
            )

    def stream(
        self,
        source: Source,
        *,
        format: str | None = None,
        channel: int | None = None,
        annotate: PathLike | None = None,
        progress: Callable[[float, float], None] | None = None,
    ) -> Generator[np.ndarray, None, None]:
        """Go through a whole recording or array, following its rate, carrier and gaps. Yields detections as they come.

        `format` and `channel` are as for `flagcore.read`. `annotate` names a new .sigmf-meta file for the detections.
        `progress(done, total)` is told the samples read so far, where their total is known.
        """
        recording = open_source(source, format, real=self._settings.sequences.plain)
        if recording.real:
            self.warn(_REAL)
        channels = recording.pick(channel, len(self._settings.antennas or ()))
        self.tune(sample_rate=recording.sample_rate)
        epoch = None if isinstance(self._settings.start_time, float) else recording.epoch
        if (
            recording.start_time
            and self.sample_rate
            and (self._timeline.waiting or (epoch and not self._timeline.index))
        ):
            self.set_time(*recording.start_time, epoch)
        if self._timeline.waiting:
            raise OptionError("start_time", f"needs the radio's rate and times, which {recording.name} does not hold")
        settings, done = self._settings, 0
        events = GapChecker(recording.name, self._chain.task.waveforms, settings.period, settings.oversample)
        span = settings.layout.span(settings.sequences.frame_length) * settings.oversample
        rate = settings.sample_rate or recording.sample_rate
        with annotating(recording, str(annotate), span, rate) if annotate else contextlib.nullcontext() as annotator:
            for event in events(recording.events(channels)) if settings.follow_time else recording.events(channels):
                if annotator:
                    annotator.transcript.add(event)
                if isinstance(event, Retune):
                    self.tune(carrier=event.carrier)
                elif isinstance(event, Gap):
                    self.skip(event.samples * settings.follow_time)
                else:
                    found, done = self.process(event), done + event.shape[1]
                    if annotator:
                        annotator.add(
                            found, self._starts[: len(found)] + settings.offset - (self._timeline.index - done)
                        )
                    if progress and recording.samples:
                        progress(done, recording.samples)
                    yield found
        self.finish()

    def set_time(self, seconds: int, fraction: float = 0.0, epoch: tuple[int, float] | None = None) -> None:
        """The next sample was taken at this time, as a radio's `rx_time` says. A jump means lost samples.

        `epoch` is the time at which frame 0 began, in the same two parts. It counts if it comes before any sample
        is searched, and a `start_time` of "tagged" waits for it.
        """
        began = epoch and whole("epoch", epoch[0], 0, 2**64) + Fraction(real("epoch", epoch[1], -1e9, 1e9))
        self._timeline.set_time(whole("seconds", seconds, 0, 2**64), real("fraction", fraction, -1e9, 1e9), began)

    def skip(self, count: float) -> None:
        """`count` samples, whole or not, are missing before the next one. The frames that they break are dropped."""
        self._timeline.lose(count if isinstance(count, int) and 0 <= count <= 2**62 else real("count", count, 0, 2**62))

    def shed(self, count: int) -> None:
        """Pass over `count` samples that there is no time to search. Their frames count as dropped and as shed."""
        if whole("count", count, 0, 2**62) and not self._timeline.waiting:
            self._health.totals["shed_frames"] += self._timeline.advance(int(count))
            self._health.warn("shed", "the stream is faster than the detector: frames are being shed")

    def restart(self) -> None:
        """The next sample begins a frame, unless its time says otherwise. Unlike `reset`, this keeps the totals."""
        self._timeline.restart()

    def adjust(self, **changes: Any) -> None:
        """Change `pfa`, `dynamic_range`, `carrier` or `clutter` from the next whole frame. Any thread may call this.

        Frame numbers, the clock and the totals go on. The new search is set up here, so that the stream does not wait.
        """
        if fixed := set(changes) - {"pfa", "dynamic_range", "carrier", "clutter"}:
            raise OptionError(min(fixed), "is fixed at the start")
        before, self._settings = self._settings, changed(self._settings, changes)
        if self._settings.carrier != before.carrier:
            self._changes.append(functools.partial(self._timeline.retune, self._settings.carrier))
        if any(getattr(self._settings, name) != getattr(before, name) for name in set(changes) - {"carrier"}):
            rehearse(self._settings)
            self._changes.append(functools.partial(self._adopt, Search(self._settings, self._chain.batch)))

    def _adopt(self, search: Search) -> None:
        self._chain.adopt(search)
        self._watchman.settings = search.settings
        if isinstance(self._observer, Snapshots):
            self._observer.task = search.task

    def _apply_changes(self) -> None:
        while self._changes:
            self._changes.popleft()()

    def tune(self, sample_rate: float | None = None, carrier: float | None = None) -> None:
        """What the radio or recording says of itself, in Hz. It fills in what was not given, and retunes are followed.

        A value that was given is kept, since a mixer may stand between the radio and the antenna.
        """
        if sample_rate is not None:
            self._timeline.set_rate(sample_rate)
        if carrier is not None:
            self._timeline.set_carrier(carrier)

    @property
    def sample_rate(self) -> float | None:
        """The stream's, in Hz, where it is known."""
        return self._timeline.clock.rate

    def watch(self, deliver: Callable[[Snapshot], None] | None, wanted: Callable[[], bool] = lambda: True) -> None:
        """Have `deliver` called from another thread, a few times a second, with a picture of a recent frame.

        None ends that. No picture is made while `wanted()` is false. docs/formats.md lists the fields.
        """
        self._observer = Snapshots(self._chain.task, deliver, wanted) if deliver else None

    def average_map(self, *, curtains: bool = True, most: int | None = None) -> Callable[[], Map]:
        """Average the map of `delay_doppler_map` over the frames from now on, or over about `most` of them.

        Returns a call that gives the map so far. This takes the place of `watch`.
        """
        self._observer = averager = Averager(self._chain.task, curtains, most and whole("most", most, 4, 2**62))
        return lambda: averager.result(self._timeline.scale())

    def warn(self, message: str) -> None:
        """Log a warning about this stream, once, and show it in the status."""
        self._health.warn(message, message)

    def status(self) -> dict[str, Any]:
        """Running totals and present levels, ready for JSON. docs/formats.md lists the fields."""
        framer, health, clock, scale = self._chain.framer, self._health, self._timeline.clock, self._timeline.scale()
        held = sum(stage.held for stage in self._chain.stages)
        status = health.totals | {
            "frames": health.totals["frames"] + framer.unlocked,
            "dropped_frames": framer.dropped
            + health.totals["invalid_frames"]
            + sum(s.dropped for s in self._chain.stages),
            "unlocked_frames": framer.unlocked,
            "locked": framer.locked,
            "input_db": decibels(health.input_power),
            "noise_db": decibels(health.noise_power),
            "clipped_share": health.clipped_share,
            "interference_share": health.interference_share,
            "load": self._busy_s * (clock.rate or math.nan) / (self._stream_samples or math.nan),
            "frame": framer.number - held,
            "time_s": float(clock.times(framer.next_start - held * self._settings.period * self._settings.oversample)),
            "max_delay": self._settings.sequences.max_delay,
            "max_doppler": self._settings.sequences.max_doppler,
            "range_bin_m": scale.range_m,
            "velocity_bin_mps": scale.velocity_mps,
            "warnings": "\n".join(list(health.warnings.values())) or None,
        }
        return {name: None if value != value else value for name, value in status.items()}

    def finish(self) -> None:
        """The stream has ended: if it gave no detection at all, log why."""
        self._watchman.finish()


def _joined(pieces: list[np.ndarray]) -> np.ndarray:
    """Several times as fast as concatenating records, whose fields NumPy compares one by one."""
    return np.concatenate([piece.view(np.uint8) for piece in pieces]).view(DETECTION)

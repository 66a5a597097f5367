"""`Detector`: a stream of samples in, detections out."""

import contextlib
import functools
from collections.abc import Callable, Generator
from typing import Any

import numpy as np

from .._common.checks import whole
from .._common.files import PathLike
from .._common.options import Options, takes
from .._common.records import DETECTION, add_units, joined
from .._common.stateful import advances, serialised
from .._recordings.annotations import annotating
from .._recordings.sources import Source
from .._sequences.sets import Sequences, load
from .._stream.adjustable import Adjustable
from .._stream.chain import Batch, Setup
from .._stream.rehearsal import rehearse
from .._stream.settings import settle
from .maps import Averager, Map
from .snapshots import Snapshot, Snapshots


class Detector(Adjustable):
    """Finds the delay and Doppler of each echo in a stream that arrives in chunks. For a whole array, use `detect`.

    `process` takes complex samples of shape (samples,) or, with `antennas`, (channels, samples). It returns a
    structured array with a record for each echo in each frame that those samples complete. The main fields are `frame`,
    `delay` in samples, `doppler` in bins of sample_rate / N, `snr_db`, `time_s`, `range_m` and `velocity_mps`, which is
    positive for an approaching target. A value that needs an unknown sample rate or carrier is NaN.

    Parameters
    ----------
    sequences : SequenceSet, path or built-in name
        What was transmitted.

    Examples
    --------
    >>> samples = simulate("n4096", [(20, -4.6, 40)], frames=2)
    >>> detector = Detector("n4096", sample_rate=10e6, carrier=77e9)
    >>> len(detector.process(samples[:1000]))  # No frame is complete yet.
    0
    >>> detector.process(samples[1000:])["range_m"].round().tolist()
    [300.0, 300.0]
    """

    @takes(Options)
    def __init__(self, sequences: Sequences, **options: Any) -> None:
        self._observer: Callable[[Batch], None] | None = None
        self._starts = np.zeros(0, np.int64)  # Of the frames of the latest detections, as stream indices.
        self._allow_changes()
        super().__init__(settle(load(sequences), options))
        self._remember(self._settings.sequences, **self._settings.options())

    @advances
    def process(self, samples: np.ndarray) -> np.ndarray:
        """Take the stream's next samples, any number of them. Returns the detections of the frames they complete.

        `samples` is complex, of shape (samples,) or, with `antennas`, (channels, samples).
        """
        self._apply_changes()
        settings, timeline, reports = self._settings, self._timeline, []
        for some in self._pieces(samples):
            for batch in self._chain(some):
                self._watchman.see(batch)
                reports.append(batch[2])
                if self._observer:
                    self._observer(batch)
                self._undo_gain(batch[2].records)
        if not (reports := [report for report in reports if len(report.records)]):
            return np.zeros(0, DETECTION)
        records = joined([report.records for report in reports])
        self._starts, scale = np.concatenate([report.starts for report in reports]), timeline.scale()
        add_units(records, timeline.clock.times(self._starts), scale, settings.baseline)
        self._watchman.see_speed(records["doppler"], scale, timeline.carrier)
        return records

    def _undo_gain(self, records: np.ndarray) -> None:
        if self._gain.exponent:
            records["amplitude_re"] /= self._gain.factor
            records["amplitude_im"] /= self._gain.factor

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
        (recording, events), settings, done = self._open(source, format, channel), self._settings, 0
        span = settings.layout.span(settings.sequences.frame_length) * settings.oversample
        rate = settings.sample_rate or recording.sample_rate
        with annotating(recording, str(annotate), span, rate) if annotate else contextlib.nullcontext() as annotator:
            for samples in self._follow(recording, annotator.transcribed(events) if annotator else events, progress):
                found, done = self.process(samples), done + samples.shape[1]
                if annotator:
                    annotator.add(found, self._starts[: len(found)] + settings.offset - (self._timeline.index - done))
                yield found

    def _settle_anew(self, changes: dict[str, Any]) -> None:
        sequences = self._settings.sequences
        self._settings = settle(sequences, self._settings.options() | changes)
        self._remember(sequences, **self._settings.options())

    def _set_up_search(self) -> Callable[[], None]:
        rehearse(self._settings)
        return functools.partial(self._adopt, Setup(self._settings, self._chain.batch))

    def _adopt(self, setup: Setup) -> None:
        self._chain.adopt(setup)
        self._watchman.settings = setup.settings
        if isinstance(self._observer, Snapshots):
            self._observer.task = setup.task

    @serialised
    def watch(self, deliver: Callable[[Snapshot], None] | None, wanted: Callable[[], bool] = lambda: True) -> None:
        """Have `deliver` called from another thread, a few times a second, with a picture of a recent frame.

        None ends that. No picture is made while `wanted()` is false. A picture is a dict of arrays: the range-Doppler
        map (`map_db`, flattened, with the axes `map_delay` and `map_doppler`), step 1's line (`tones`, `powers`) and
        step 2's (`along_delay`, `along`). It is meant for displays, and its fields may change.
        """
        self._observer = Snapshots(self._chain.task, deliver, wanted) if deliver else None

    @serialised
    def average_map(self, *, curtains: bool = True, most: int | None = None) -> Callable[[], Map]:
        """Average the map of `delay_doppler_map` over the frames from now on, or over about `most` of them.

        Returns a call that gives the map so far. This replaces `watch`.
        """
        self._observer = averager = Averager(self._chain.task, curtains, most and whole("most", most, 4, 2**62))
        return lambda: averager.result(self._timeline.scale(), self._settings.baseline)

"""`ReferenceDetector`: what was heard and what was sent in, detections out."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .._common.checks import FlagError
from .._common.options import takes
from .._common.records import DETECTION, add_units, joined
from .._common.reference_options import ReferenceOptions
from .._common.stateful import advances, serialised
from .._detect.snapshots import Snapshot
from .._radio.clutter import notch
from .._stream.adjustable import Adjustable
from .._stream.rehearsal import rehearse
from .chain import PairChain, searches_for
from .frame import FrameSearch, Result
from .settings import TAPS_NOTCH, settle_reference
from .snapshots import SentSnapshots
from .step import StepChecker

_LISTEN_EVERY = 16  # Frames, for clipping.
_PATIENCE_FRAMES = 64  # With no path at all, before a warning says so.
_TWINS = (
    "what was sent repeats itself or comes in short bursts, so an echo has several peaks in the zone, and may show at "
    "the wrong one: search less of the zone"
)
_WIDER_NOTCH = (
    "the clutter is fitted anew in each CPI, so whatever clutter_frames says, nothing slower than {:.2g} bins is "
    "reported: for slower movers, raise integrate"
)


class ReferenceDetector(Adjustable):
    """A streaming delay-Doppler detector for a transmitter whose signal never repeats, such as a data link or OFDM.

    It takes what was heard and what was sent, sample for sample, and judges them in frames of `frame_length` samples.
    An echo is `amplitude * sent[n - delay] * exp(2j * pi * doppler * n / frame_length)`, with n from the frame's start.
    So a Doppler bin is one cycle in a frame, and `snr_db` is the echo's energy in a frame over the noise in a sample.
    The records and the status are those of `Detector`. Neither stream's scale matters.

    With `clutter`, the leakage and the fixed echoes are cancelled by least squares, from the first frame on. That also
    takes a part of a mover that is slower than one bin: 2 dB at half a bin, and 7 dB at a quarter.

    Parameters
    ----------
    frame_length
        From 256 to 4194304 samples, prime or not.

    Examples
    --------
    >>> import numpy as np
    >>> sent, noise = np.random.default_rng(0).standard_normal((2, 2 * 8192)).view(complex)
    >>> mover = np.roll(sent, 20) * np.exp(2j * np.pi * 5.3 * np.arange(8192) / 8192)
    >>> detector = ReferenceDetector(8192, max_delay=32, max_doppler=8, clutter=True)
    >>> found = detector.process(100 * sent + mover + noise, sent)
    >>> found["delay"].round(1).tolist(), found["doppler"].round(1).tolist()
    ([20.0], [5.3])
    """

    @takes(ReferenceOptions)
    def __init__(self, frame_length: int, **options: Any) -> None:
        self._settings, self._frame_cut = settle_reference(frame_length, options)
        self._options = options
        self._snapshots: SentSnapshots | None = None
        self._allow_changes()
        rehearse(self._settings)
        self._pairs = self._chain = PairChain(self._settings, self._frame_cut)  # type: ignore[assignment]
        self._begin()
        self._remember(frame_length, **options)

    def _begin(self) -> None:
        super()._begin()
        self._step = StepChecker(self._frame_cut, self._settings.region, self._health)
        self._frames_sent = 0  # In which there was anything to look for.
        slowest = TAPS_NOTCH / self._settings.integrate
        if self._options.get("clutter_frames") and notch(self._settings.clutter_frames) < slowest:
            self._health.warn("notch", _WIDER_NOTCH.format(slowest))

    @advances
    def process(self, heard: np.ndarray, sent: np.ndarray) -> np.ndarray:
        """Take the next samples of both streams, equally many. Returns the detections of the frames they complete.

        Both are complex, of shape (samples,). With `antennas`, `heard` has the shape (channels, samples).
        """
        self._apply_changes()
        heard, sent = self._checked(heard), _checked_sent(sent)
        if heard.shape[1] != len(sent):
            raise FlagError(
                f"heard and sent differ in length, with {heard.shape[1]} and {len(sent)} samples: "
                "each call needs the same stretch of time from both"
            )
        found = []
        for some in self._pieces(heard):
            for search, result in self._pairs(some, sent):
                self._see(search, result)
                if result.searched and len(result.searched.report.records):
                    found.append(result.searched.report.records)
        if not found:
            return np.zeros(0, DETECTION)
        records, timeline = joined(found), self._timeline
        times = timeline.clock.times(records["frame"] * self._frame_cut.length)
        add_units(records, times, timeline.scale(), self._settings.baseline)
        self._watchman.see_speed(records["doppler"], timeline.scale(), timeline.carrier)
        return records

    def _take(self, samples: np.ndarray) -> Iterator[np.ndarray]:
        """Frames may begin anywhere, so a place is never lost."""
        if self._timeline.waiting:
            self._wait_for_time(samples.shape[1])
        else:
            yield 1j * samples.conj() if self._settings.swap_iq else samples

    def _see(self, search: FrameSearch, result: Result) -> None:
        """Keep the status and the warnings."""
        health, searched, frames = self._health, result.searched, self._settings.integrate
        self._step.see(result)
        if result.exponent is None:
            health.count_frames(0, frames)
            return
        if result.pair.number // frames % _LISTEN_EVERY == 0:
            health.checkpoint()
            health.listen(search.band.frame, 0)
        self._gain.exponent, health.input_power = result.exponent, result.input_power
        if not searched:
            health.count_frames(frames, 0)
            health.noise_power = result.input_power
        else:
            self._watchman.see((searched.frames, searched.solution, searched.report))
            health.count_frames(frames - 1, 0)  # The search takes a group for one frame.
            health.totals["saturated_frames"] += (frames - 1) * int(searched.report.saturated[0])
            health.noise_power /= search.band.noise_gain
            self._frames_sent += 1
            if searched.has_twins:
                health.warn("twin", _TWINS)
            if self._snapshots:
                self._snapshots.see(searched)
        if health.totals["frames"] == _PATIENCE_FRAMES * frames:
            self._explain_silence()

    def _explain_silence(self) -> None:
        health = self._health
        none_is_finite = health.totals["invalid_frames"] and not health.totals["frames"]
        is_explained = none_is_finite or {"step", "epoch"} & set(health.warnings)
        if self._watchman.heard or self._step.has_seen_path or is_explained:
            return
        if self._timeline.waiting:
            reason = "start_time needs rx_time and the sample rate, and none has come: nothing was searched"
        elif not health.totals["frames"]:
            reason = f"the streams ended before one whole frame ({self._frame_cut.span} samples)"
        elif not health.input_power:
            reason = "no signal: heard is all zeros"
        elif not self._frames_sent:
            reason = "no signal: sent is silent"
        else:
            reason = (
                "no signal: heard holds no echo of sent. The streams may be out of step by more than the "
                f"{self._step.compared} samples that were compared, I and Q may be swapped, or the "
                "transmitter may be off"
            )
        health.warn("silence", reason)

    @advances
    def finish(self) -> None:
        """The streams have ended: if they were out of step, or nothing of one was found in the other, log that."""
        self._step.look()
        self._explain_silence()

    def lose_place(self) -> None:
        """An unknown number of samples is missing from both streams. As after `restart`, the next begins a frame."""
        self.restart()

    def _settle_anew(self, changes: dict[str, Any]) -> None:
        length = self._frame_cut.length
        self._settings, _ = settle_reference(length, self._options | changes)
        self._options = self._options | changes
        self._remember(length, **self._options)

    def _set_up_search(self) -> Callable[[], None]:
        return functools.partial(self._adopt, searches_for(self._settings, self._frame_cut))

    def _adopt(self, searches: list[FrameSearch]) -> None:
        self._pairs.adopt(searches)
        self._watchman.settings = self._settings

    @serialised
    def watch(self, deliver: Callable[[Snapshot], None] | None, wanted: Callable[[], bool] = lambda: True) -> None:
        """Have `deliver` called from another thread, a few times a second, with a picture of a recent frame.

        None ends that. No picture is made while `wanted()` is false. A picture is a dict of arrays: the range-Doppler
        map `map_db` with its axes `map_delay` and `map_doppler`, and the `delay` and `doppler` of the detections.
        """
        self._snapshots = SentSnapshots(self._pairs.task, self._frame_cut, deliver, wanted) if deliver else None


def _checked_sent(sent: np.ndarray) -> np.ndarray:
    sent = np.asarray(sent)
    if sent.ndim != 1 or (sent.dtype.kind != "c" and sent.size):
        raise FlagError(f"sent must be a one-dimensional complex array, not {sent.dtype} {sent.shape}")
    return sent

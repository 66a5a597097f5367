"""`Sonar`: a microphone's samples in, detections and tracks out."""

import collections
import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from .._common.checks import MAX_ANTENNAS, FlagError, real
from .._common.records import DETECTION, add_units, joined
from .._common.stateful import Rebuilt, advances, serialised
from .._common.units import decibels
from .._detect.snapshots import Snapshot, Snapshots
from .._sequences.sets import load
from .._stream.chain import Chain
from .._stream.rehearsal import rehearse
from .._stream.settings import settle
from .._track.tracker import TRACK, Tracker
from .acquire import DIRECT_DELAY
from .listener import Frame, Listener, NewRoom
from .movers import one_for_each
from .signal import BAND, CARRIER, FRAME_S, SAMPLE_RATE, SET, WAVE_SPEED, checked_band

_LONGEST_PIECE = 2**16  # Samples that are taken at once.
_BATCH = 4  # Frames that are searched together, which halves their cost and delays them by up to 0.1 s.
_LARGEST_SAMPLE = 1e60  # A greater one would overflow, and counts as lost.
_DYNAMIC_RANGE_DB = 35.0  # Under the strongest mover. What a hand's own model misses is about that far down.
_MOST_MOVERS = 8
_KEPT_TRACK_RECORDS = 4096
# A waving hand: what it turns round with, in m/s in a second, and its size in metres and m/s.
_TRACKING: dict[str, Any] = {"acceleration": 2.0, "range_std": 0.04, "velocity_std": 0.1, "coast": 0.6, "rate": 30.0}


class Sonar(Rebuilt):
    """Finds what moves in a room, from a microphone that hears a loudspeaker play `sonar_signal` in a loop.

    It needs no calibration: the direct path gives it the latency, the player's clock and the loudspeaker's response.
    A frame lasts 32 ms. It sees out to 4.9 m, at up to 1.7 m/s.

    Parameters
    ----------
    sample_rate : float
        The microphone's, in Hz. It need not be the player's.
    carrier : float
        That of `sonar_signal`, in Hz.
    wave_speed : float
        In m/s.
    clutter : bool
        Learn and subtract the echoes that do not move. With False, the strongest of them are reported too.
    pfa : float
        The chance that noise alone gives a detection in a frame.

    Examples
    --------
    >>> sonar = Sonar(48000)
    >>> found = sonar.process(sonar_signal(1.0) + np.random.default_rng(0).normal(0, 1e-3, 47616))
    >>> len(found), sonar.status()["locked"]
    (0, True)
    """

    def __init__(
        self,
        sample_rate: float = SAMPLE_RATE,
        *,
        carrier: float = CARRIER,
        wave_speed: float = WAVE_SPEED,
        clutter: bool = True,
        pfa: float = 1e-6,
    ) -> None:
        self._band = checked_band(sample_rate, carrier)
        options = {"carrier": self._band[1], "wave_speed": real("wave_speed", wave_speed, 10, 1e4)}
        options |= {"clutter": clutter, "pfa": pfa}
        search = {"sample_rate": BAND, "dynamic_range": _DYNAMIC_RANGE_DB, "max_targets": _MOST_MOVERS}
        self._settings = settings = settle(load(SET), options | search)
        self._scale = settings.sequences.bins(BAND, settings.carrier, 1, settings.wave_speed)
        self._chain = Chain(settings)
        rehearse(settings)
        self._snapshots: Snapshots | None = None
        self._remember(sample_rate, **options)
        self.reset()

    @serialised
    def reset(self) -> None:
        """Start a new stream: time counts from the next sample, and the room is learned anew."""
        self._listener = Listener(*self._band)
        self._tracker = Tracker(**_TRACKING)
        self._tracks: collections.deque[tuple] = collections.deque(maxlen=_KEPT_TRACK_RECORDS)
        self._waiting: list[Frame] = []
        self._frames = self._detections = 0
        self._noise = math.nan
        self._busy_s = self._stream_s = 0.0
        self._streaming = False

    @advances
    def process(self, samples: np.ndarray) -> np.ndarray:
        """Take the microphone's next samples, any number of them. Returns the detections, four frames at a time.

        `samples` is real, with a full scale of 1 or that of its integer type. Its shape is (samples,), or (channels,
        samples), of which the channel that hears best is used. The records are a `Detector`'s. `time_s` is the frame's
        start, `range_m` is half of the path beyond the direct one, and amplitudes are over the direct path's.
        """
        began = time.perf_counter()
        samples = self._checked(samples)
        found = [np.zeros(0, DETECTION)]
        for first in range(0, samples.shape[1], _LONGEST_PIECE):
            for event in self._listener(_at_full_scale(samples[:, first : first + _LONGEST_PIECE])):
                if isinstance(event, Frame):
                    self._waiting.append(event)
                if len(self._waiting) == _BATCH or not isinstance(event, Frame):  # None waits through a dropout.
                    found.append(self._search())
                if isinstance(event, NewRoom):
                    self._chain.reset()
                    self._echoes(event.frames)
        seconds = samples.shape[1] / self._band[0]
        fading = math.exp(-seconds)  # The load is that of the last second or so.
        self._busy_s = self._busy_s * fading + time.perf_counter() - began
        self._stream_s = self._stream_s * fading + seconds
        return joined(found)

    def _checked(self, samples: np.ndarray) -> np.ndarray:
        samples = np.asarray(samples)
        rows = np.atleast_2d(samples)
        if samples.ndim not in (1, 2) or samples.dtype.kind not in "fiu" or not 0 < len(rows) <= MAX_ANTENNAS:
            raise FlagError(
                f"samples must be real, of shape (samples,) or (channels, samples), not {samples.dtype} {samples.shape}"
            )
        if rows.size and (channels := self._listener.front_end.channels) not in (0, len(rows)):
            raise FlagError(f"samples of shape {samples.shape} follow others with {channels} channel(s)")
        return rows

    def _echoes(self, frames: np.ndarray) -> np.ndarray:
        """Those of frames of shape (count, size), which number them from 0."""
        first, reports = self._chain.framer.number, []
        for batch in self._chain(frames.astype(np.complex64).reshape(1, -1)):
            _, solution, report = batch
            reports.append(report.records)
            self._noise = float(solution.noise[-1])
            if self._snapshots:
                self._snapshots(batch)
        echoes = joined(reports)
        echoes["frame"] -= first
        echoes["delay"] -= DIRECT_DELAY
        return echoes

    def _search(self) -> np.ndarray:
        """The detections of the waiting frames."""
        frames, self._waiting = self._waiting, []
        if not frames:
            return np.zeros(0, DETECTION)
        numbers, times, samples = map(np.array, zip(*frames, strict=True))
        echoes = self._echoes(samples)
        found = echoes[one_for_each(echoes, not self._settings.clutter)]
        add_units(found, times[found["frame"]], self._scale, 0.0)
        found["frame"] = numbers[found["frame"]]
        self._frames += len(frames)
        self._detections += len(found)
        self._track(found, frames[-1].time_s + FRAME_S / 2)
        return found

    def _track(self, found: np.ndarray, until_s: float) -> None:
        plots = found.copy()
        plots["snr_db"] = 0  # With no SNRs the tracker takes no hand for foliage, nor a walker for one of its limbs.
        self._tracks += self._tracker.process(plots).tolist()
        self._tracks += self._tracker.advance(until_s).tolist()

    @serialised
    def tracks(self) -> np.ndarray:
        """The records of a `Tracker` that is set for hands and people, since the last call. At most 4096 are kept."""
        records = np.array(list(self._tracks), TRACK)
        self._tracks.clear()
        return records

    @advances
    def finish(self) -> np.ndarray:
        """The stream has ended. Returns the last frames' detections and, if the sonar was never heard, logs why."""
        found = self._search()
        self._listener.finish()
        self._tracks += self._tracker.finish().tolist()
        return found

    @serialised
    def watch(self, deliver: Callable[[Snapshot], None] | None, wanted: Callable[[], bool] = lambda: True) -> None:
        """As `Detector.watch`: have `deliver` called a few times a second, with a picture of a recent frame."""

        def from_direct_path(snapshot: Snapshot) -> None:
            assert deliver
            deliver(snapshot | {"map_delay": snapshot["map_delay"] - DIRECT_DELAY})

        self._snapshots = Snapshots(self._chain.task, from_direct_path, wanted) if deliver else None

    @serialised
    def status(self) -> dict[str, Any]:
        """Running totals and present levels, ready for JSON. They are those of a `Detector` that apply to sound."""
        listener, zone = self._listener, self._settings.sequences
        front_end, lock = listener.front_end, listener.lock
        status = {
            "frames": self._frames,
            "detections": self._detections,
            "dropped_frames": listener.dropped,
            "unlocked_frames": listener.unlocked,
            "gaps": listener.dropouts,
            "locked": bool(lock and not lock.missed),
            "input_db": decibels(listener.input_power),
            "direct_snr_db": -decibels(self._noise) if lock else None,
            "load": self._busy_s / (self._stream_s or math.nan),
            "frame": listener.number,
            "time_s": float(listener.tuning.start / front_end.sample_rate),
            "max_delay": zone.max_delay - DIRECT_DELAY,
            "max_doppler": zone.max_doppler,
            "range_bin_m": self._scale.range_m,
            "velocity_bin_mps": self._scale.velocity_mps,
            "clock_ppm": float(lock.tuning.step / front_end.step - 1) * 1e6 if lock else None,
            "warnings": "\n".join(listener.warnings.values()) or None,
        }
        return {name: None if value != value else value for name, value in status.items()}


def _at_full_scale(samples: np.ndarray) -> np.ndarray:
    """As doubles, with a full scale of 1. What is not a number is a dropout."""
    values = samples.astype(float)
    if samples.dtype.kind != "f":
        return values / 2.0 ** (8 * samples.itemsize - 1) - (samples.dtype.kind == "u")
    return np.where(np.abs(values) < _LARGEST_SAMPLE, values, 0.0)

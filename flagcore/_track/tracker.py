"""`Tracker`: the life of each track, from its first plot to its end, by the detections' own times."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from .._common.checks import positive, real, whole
from .._common.stateful import Stateful, serialised
from .assign import assign
from .clock import FrameClock, Revisits
from .merge import CHECK_S, Merger
from .objects import is_object, neighbours
from .plots import Detection, Plot, in_order_of_time
from .sizes import length_scale, sizes_at, usual_acceleration
from .track import Track

TRACK = np.dtype(
    [("track", "i8"), ("sequence", "i8")]
    + [(name, "f8") for name in ("time_s", "range_m", "velocity_mps", "range_std_m", "velocity_std_mps", "coasting_s")]
    + [(name, "f8") for name in ("angle_deg", "x_m", "y_m")]
)
_COAST_FRAMES = 5  # However slow the frames, a track outlives this many misses.
_MOST_TRACKS = 4096  # For each sequence.
_BOUND = 0.39  # A detection's deviation in range bins, at an SNR of 1: sqrt(3 / 2) / pi, the Cramer-Rao bound.
_BIN_GROWTH = 1.01  # Neighbours widen a deviation, and nothing narrows it. So the bin follows the least, and creeps up.
_MOST_HITS = 2  # What an integrated group counts for.


class Tracker(Stateful):
    """Makes tracks from detections, with a Kalman filter on range, velocity and, if it is measured, angle.

    `process` takes a detector's array, or dicts, with `time_s`, `range_m` and `velocity_mps`. It returns a structured
    array with those fields, the id `track`, `range_std_m`, `velocity_std_mps`, `coasting_s`, `angle_deg`, `x_m` and
    `y_m`. Only confirmed tracks are reported. Foliage, and the limbs or wheels of another track, are held back, and
    tracks that stay together on one extended target are merged.

    Parameters
    ----------
    rate : float
        The records for each track in a second of the detections' own time.
    confirm_hits, confirm_frames : int
        A track is confirmed by `confirm_hits` detections in the time of `confirm_frames` frames.
    coast : float
        The seconds for which a track survives with no detection.
    acceleration : float, optional
        The standard deviation of a velocity's change in one second, in m/s. By default it is 1, or 5 % of the track's
        top speed if that is more.
    range_std, velocity_std : float, optional
        The spread of an extended target's parts, in metres and m/s, which widens the association gate. They also serve
        as the measurement error of a detection that has no `range_std_m` or `velocity_std_mps`. By default they are a
        person's, 1 and 0.5, and shrink to a hand's for a sensor with centimetre bins and slow frames, such as a sonar.
    baseline, transmitter_deg : float
        For a bistatic radar, the transmitter's distance in metres and its angle in degrees, as the receiver sees it.

    Examples
    --------
    >>> seen = [{"time_s": k / 100, "range_m": 50 - 2 * k / 100, "velocity_mps": 2} for k in range(100)]
    >>> last = Tracker().process(seen)[-1]
    >>> print(last["track"], round(last["range_m"]), round(last["velocity_mps"]))
    1 48 2
    """

    def __init__(
        self,
        *,
        rate: float = 10.0,
        confirm_hits: int = 5,
        confirm_frames: int = 8,
        coast: float = 0.3,
        acceleration: float | None = None,
        range_std: float | None = None,
        velocity_std: float | None = None,
        baseline: float = 0.0,
        transmitter_deg: float = 90.0,
    ) -> None:
        self._baseline = real("baseline", baseline, 0, 1e12)
        self._bearing = math.radians(real("transmitter_deg", transmitter_deg, -180, 180))
        self._interval = 1 / positive("rate", rate)
        self._coast = positive("coast", coast)
        self._confirm_hits = whole("confirm_hits", confirm_hits, 1, 1000)
        self._confirm_frames = whole("confirm_frames", confirm_frames, self._confirm_hits, 10**6)
        self._acceleration = None if acceleration is None else positive("acceleration", acceleration)
        self._range_std = None if range_std is None else positive("range_std", range_std)
        self._velocity_std = None if velocity_std is None else positive("velocity_std", velocity_std)
        self._last_id = 0
        self._records: list[tuple] = []  # That are due, and not yet returned.
        self.reset()

    @serialised
    def reset(self) -> None:
        """Forget every track. Ids are not used again."""
        self._tracks: dict[int, list[Track]] = {}  # By sequence.
        self._open: dict[int, dict[tuple, Plot]] = {}  # The newest frame's plots by place, until it is closed.
        self._time = -math.inf  # Of the newest frame.
        self._frame: int | None = None  # Its number, if it has one.
        self._group = 1  # The frames that each detection integrates.
        self._clock = FrameClock(self._coast)
        self._revisits = Revisits()
        self._sizes = sizes_at(1.0, self._range_std, self._velocity_std)
        self._mergers: dict[int, Merger] = {}  # By sequence.
        self._merged = -math.inf  # When they last looked.
        self._range_bin = math.inf
        self._due = self._reported = -math.inf
        self._finished = False
        self._forget_late()

    def _forget_late(self) -> None:
        self._late: list[Detection] = []  # All that have come since the time last moved on.
        self._late_seconds = 0.0  # By which those have moved on among themselves.
        self._stale_frames = 0  # Among them, that were too old for any track.

    @serialised
    def process(self, detections: np.ndarray | Iterable[Mapping[str, Any]]) -> np.ndarray:
        """Take detections, as the detector's array or as dicts, in any order. Returns the records now due.

        The last frame stays open for more of its detections until a later one, `advance` or `finish`. A detection that
        is older than that frame still counts, within the time that a track coasts. If only older ones keep coming, the
        clock has been set back, and tracking begins anew with them.
        """
        for detection in in_order_of_time(detections):
            self._take(detection)
        return self._hand_over()

    @serialised
    def advance(self, time_s: float) -> np.ndarray:
        """No detection is left before this time: tracks coast, and are deleted, with none arriving."""
        if time_s > self._time:
            self._close_frame()
            self._prune(time_s)
            if time_s >= self._due:
                self._report(time_s)
        return self._hand_over()

    @serialised
    def finish(self) -> np.ndarray:
        """The stream has ended: close its last frame and report the tracks as they then stand."""
        self._close_frame()
        if self._reported < self._time:
            self._report(self._time)
        self._finished = True
        return self._hand_over()

    def _hand_over(self) -> np.ndarray:
        records, self._records = self._records, []
        return np.array(records, TRACK)

    @property
    def _look_s(self) -> float:
        """The time from one chance of a detection to the next."""
        return max(self._clock.period * max(self._group, self._clock.stride), self._revisits.seconds)

    @property
    def _lifetime(self) -> float:
        return max(self._coast, (_COAST_FRAMES + 0.5) * self._look_s)

    def _take(self, detection: Detection) -> None:
        if detection.time_s < self._time:
            self._take_late(detection)
            return
        if detection.time_s > self._time:
            self._begin_frame(detection)
        self._frame = detection.frame  # The last, in case they count the detections and not the frames.
        self._group = detection.frames
        plot = self._plot(detection)
        place = plot.range, plot.velocity, str(plot.sine)  # One that comes twice is one. As text, NaN equals NaN.
        self._open.setdefault(detection.sequence, {})[place] = plot

    def _begin_frame(self, first: Detection) -> None:
        time, frame = first.time_s, first.frame
        self._close_frame()
        if frame is None or frame == self._frame:  # Its number does not show it to be a new frame.
            self._revisits.note(first, self._sizes)
        if self._time > -math.inf:
            numbered = 0 if frame is None or self._frame is None else frame - self._frame
            self._clock.note(time - self._time, numbered if numbered > 0 else self._group)
        self._time = time
        length = length_scale(self._range_bin, self._clock.period, self._range_std)
        if length != self._sizes.length:
            self._sizes = sizes_at(length, self._range_std, self._velocity_std)
        self._finished = False
        if self._late:
            self._forget_late()

    def _take_late(self, detection: Detection) -> None:
        lateness = self._time - detection.time_s
        is_stale = lateness > self._lifetime
        if self._late and detection.time_s > self._late[-1].time_s:
            self._late_seconds += detection.time_s - self._late[-1].time_s
            self._stale_frames += 1 if is_stale else 0
        self._late.append(detection)
        was_set_back = self._late_seconds > self._lifetime or self._stale_frames >= self._confirm_frames
        if self._finished or was_set_back:
            again = self._late[-1:] if self._finished else self._late
            self._close_frame()
            self.reset()
            for each in again:
                self._take(each)
        elif not is_stale:  # Its velocity brings it up to date.
            plot = self._plot(detection)
            agility = (self._acceleration or usual_acceleration(abs(plot.velocity))) ** 2
            now = plot._replace(
                range=plot.range - plot.velocity * lateness,
                range_variance=plot.range_variance + plot.velocity_variance * lateness**2,
                velocity_variance=plot.velocity_variance + agility * lateness,
            )
            self._prune(self._time)
            self._share_out(self._tracks.setdefault(detection.sequence, []), [now], detection.time_s)

    def _plot(self, detection: Detection) -> Plot:
        _, _, _, distance, velocity, range_std, velocity_std, snr_db, frames, angle_deg, angle_std_deg = detection
        distance += velocity * self._clock.period * (frames - 1) / 2  # A group is measured at its middle.
        range_bin = 0.0
        if snr_db:
            range_bin = range_std * 10 ** (snr_db / 20) * math.sqrt(frames) / _BOUND
            range_bin = self._range_bin = min(range_bin, _BIN_GROWTH * self._range_bin)
        angle = math.radians(angle_deg)
        sine_variance = (math.radians(angle_std_deg) * math.cos(angle)) ** 2 + 1e-9
        range_variance = (range_std**2 or self._sizes.range_variance) + 1e-12
        velocity_variance = (velocity_std**2 or self._sizes.velocity_variance) + 1e-12
        place = distance, velocity, range_variance, velocity_variance, snr_db, math.sin(angle), sine_variance
        return Plot(*place, range_bin, hits=min(frames, _MOST_HITS), states_errors=range_std > 0)

    def _prune(self, time: float) -> None:
        """A track with its hits ends when it has coasted too long, and any other when its time to get them is up."""
        last_seen = time - self._lifetime
        began = time - ((self._confirm_frames - 0.5) * self._look_s or math.inf)
        for tracks in self._tracks.values():
            tracks[:] = [
                track
                for track in tracks
                if (track.seen >= last_seen if track.hits >= self._confirm_hits else track.began > began)
            ]

    def _close_frame(self) -> None:
        if not self._open:
            return
        last_id = self._last_id
        self._prune(self._time)
        for sequence, plots in self._open.items():
            self._share_out(self._tracks.setdefault(sequence, []), list(plots.values()), self._time)
        self._open = {}
        if self._time >= self._merged + CHECK_S:
            self._merge()
        if self._last_id > last_id or self._time >= self._due:
            self._report(self._time)

    def _share_out(self, tracks: list[Track], plots: list[Plot], seen: float) -> None:
        """Confirmed tracks choose first, so a stray plot cannot split one. Each plot that is left begins a track."""
        confirmed: list[Track] = []
        tentative: list[Track] = []
        for track in tracks:
            track.predict(self._time)
            (confirmed if track.id else tentative).append(track)
        for some in (confirmed, tentative):
            if some and plots:
                taken = set()
                for row, column in assign(some, plots, self._sizes):
                    some[row].update(plots[column], seen)
                    taken.add(column)
                plots = [plot for column, plot in enumerate(plots) if column not in taken]
        for plot in plots[: _MOST_TRACKS - len(tracks)]:
            tracks.append(Track(plot, self._time, seen, self._acceleration))
        self._confirm(tracks, seen)

    def _confirm(self, tracks: list[Track], seen: float) -> None:
        """The strongest first, since it may be the body of which the next is a part."""
        waiting = [
            track for track in tracks if not track.id and track.hits >= self._confirm_hits and track.seen == seen
        ]
        if not waiting:
            return
        waiting.sort(key=lambda track: -track.snr_db)
        for track, others in zip(waiting, neighbours(waiting, tracks, self._sizes), strict=True):
            chances = 1 + (round((seen - track.began) / self._look_s) if self._look_s else 0)
            if is_object(track, others, chances, self._sizes):
                self._last_id += 1
                track.id = self._last_id

    def _merge(self) -> None:
        """A duplicate loses its id. It goes on taking its plots, which would otherwise begin another."""
        self._merged = self._time
        for sequence, tracks in self._tracks.items():
            confirmed = [track for track in tracks if track.id and track.time == self._time]
            near = neighbours(confirmed, confirmed, self._sizes)
            merger = self._mergers.setdefault(sequence, Merger())
            for track in merger.duplicates(confirmed, near, self._time, self._sizes):
                track.id = 0
                track.overlap = 1.0

    def _from_receiver(self, half_path: float, angle: float) -> float:
        """How far along the angle lies the ellipse whose foci are the two radios."""
        half_baseline = self._baseline / 2
        if not half_baseline:
            return half_path
        if half_path <= half_baseline:
            return 0.0
        return (half_path**2 - half_baseline**2) / (half_path - half_baseline * math.cos(angle - self._bearing))

    def _report(self, time: float) -> None:
        if time - self._due >= self._interval:  # The stream has jumped. Rounding must not put the next report off.
            self._due = time + (1 - 1e-6) * self._interval
        elif time >= self._due:
            self._due += self._interval
        self._reported = time
        for sequence, tracks in self._tracks.items():
            self._records += [self._record(track, sequence, time) for track in tracks if track.id]

    def _record(self, track: Track, sequence: int, time: float) -> tuple:
        distance, range_variance, velocity_variance = track.ahead(time - track.time)
        stds = math.sqrt(max(range_variance, 0.0)), math.sqrt(max(velocity_variance, 0.0))
        angle = math.asin(min(max(track.sine, -1), 1))
        away = self._from_receiver(distance, angle)
        place = math.degrees(angle), away * track.sine, away * math.cos(angle)
        return track.id, sequence, time, distance, track.v, *stds, time - track.seen, *place

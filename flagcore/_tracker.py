"""Turn detections into tracks: a Kalman filter on range and range rate, with gated global assignment."""

import itertools
import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize

from ._checks import FlagError, is_finite, positive, whole

TRACK = np.dtype(
    [("track", "i8"), ("sequence", "i8")]
    + [(name, "f8") for name in ("time_s", "range_m", "velocity_mps", "range_std_m", "velocity_std_mps", "coasting_s")]
)
_GATE = 18.4  # Squared distance in standard deviations: a true detection falls outside once in 10 000.
_SLIP = 0.5  # Of each step in range, since a carrier offset or a simulator gives Doppler without motion.
_COAST_FRAMES = 5  # However slow the frames, a track outlives this many misses.
_MOST_TRACKS = 256  # For each sequence.
_FIELDS = ("time_s", "frame", "sequence", "range_m", "velocity_mps", "range_std_m", "velocity_std_mps")


class _Plot(NamedTuple):
    """One detection. The variances are those of range and velocity."""

    range: float
    velocity: float
    range_variance: float
    velocity_variance: float


class _Track:
    """State (range, velocity) with covariance [[rr, rv], [rv, vv]]. Velocity is positive when range falls."""

    __slots__ = ("bias", "born", "hits", "id", "range", "rr", "rv", "seen", "time", "velocity", "vv")

    def __init__(self, plot: _Plot, time: float, frame: int) -> None:
        self.range, self.velocity, self.rr, self.vv = plot
        self.rv = self.bias = 0.0
        self.time = self.seen = time
        self.born = frame
        self.hits, self.id = 1, 0

    def predict(self, time: float, agility: float) -> None:
        step, self.time = max(time - self.time, 0.0), max(time, self.time)
        growth = agility * step
        self.range -= self.velocity * step
        self.rr += step * (step * self.vv - 2 * self.rv + growth * step / 3)
        self.rr += (_SLIP * self.velocity * step) ** 2
        self.rv -= step * (self.vv + growth / 2)
        self.vv += growth

    def distance(self, plot: _Plot) -> float:
        """The squared Mahalanobis distance."""
        rr, vv = self.rr + plot[2], self.vv + plot[3]
        far, fast = plot[0] - self.range, plot[1] - self.velocity
        return (far * far * vv - 2 * far * fast * self.rv + fast * fast * rr) / (rr * vv - self.rv * self.rv)

    def update(self, plot: _Plot) -> None:
        """Range, then velocity: their errors are taken as independent."""
        error = plot[0] - self.range
        # Ranges that keep falling on one side do not follow the velocity, so trust the prediction less.
        self.bias += 0.1 * (error / math.sqrt(self.rr + plot[2]) - self.bias)
        if abs(self.bias) > 0.7:
            self.rr += 0.1 * self.bias**2 * plot[2]
        near, cross = self.rr / (self.rr + plot[2]), self.rv / (self.rr + plot[2])
        self.range, self.velocity = self.range + near * error, self.velocity + cross * error
        self.rr, self.rv, self.vv = self.rr * (1 - near), self.rv * (1 - near), self.vv - cross * self.rv
        error = plot[1] - self.velocity
        near, cross = self.vv / (self.vv + plot[3]), self.rv / (self.vv + plot[3])
        self.range, self.velocity = self.range + cross * error, self.velocity + near * error
        self.rr, self.rv, self.vv = self.rr - cross * self.rv, self.rv * (1 - near), self.vv * (1 - near)
        self.hits, self.seen = self.hits + 1, self.time


def _assign(tracks: list[_Track], plots: list[_Plot]) -> list[tuple[int, int]]:
    """The (track, plot) pairs within the gate whose total distance is least."""
    gated = {
        (row, column): distance
        for row, track in enumerate(tracks)
        for column, plot in enumerate(plots)
        if (distance := track.distance(plot)) < _GATE
    }
    if len(gated) < 2 or len(gated) == len({row for row, _ in gated}) == len({column for _, column in gated}):
        return list(gated)  # Nothing competes.
    costs = np.full((len(tracks), len(plots)), _GATE)
    for pair, distance in gated.items():
        costs[pair] = distance
    return [pair for pair in zip(*scipy.optimize.linear_sum_assignment(costs), strict=True) if pair in gated]


class Tracker:
    """Confirmed tracks from a stream of detections. docs/tracking.md describes the options.

    A track is confirmed by `confirm_hits` detections in `confirm_frames` frames, and deleted after `coast`
    seconds with none. Every confirmed track is reported `rate` times a second of the detections' own time.
    """

    def __init__(
        self,
        *,
        rate: float = 10.0,
        confirm_hits: int = 5,
        confirm_frames: int = 8,
        coast: float = 0.3,
        acceleration: float = 1.0,
        range_std: float = 1.0,
        velocity_std: float = 0.5,
    ) -> None:
        self._interval, self._coast = 1 / positive("rate", rate), positive("coast", coast)
        self._hits = whole("confirm_hits", confirm_hits, 1, 1000)
        self._frames = whole("confirm_frames", confirm_frames, self._hits, 10**6)
        self._agility = positive("acceleration", acceleration) ** 2
        self._stds = positive("range_std", range_std), positive("velocity_std", velocity_std)
        self._ids = itertools.count(1)
        self.reset()

    def reset(self) -> None:
        """Forget every track. Ids are not used again."""
        self._tracks: dict[int, list[_Track]] = {}
        self._pending: dict[int, list[_Plot]] = {}
        self._time = self._due = self._reported = -math.inf
        self._frame, self._frame_time = -1, 0.0

    def process(self, detections: np.ndarray | Iterable[Mapping[str, Any]]) -> np.ndarray:
        """Take detections in order of time, as the detector's array or as dicts. Returns the records now due.

        The last frame stays open for more of its detections until a later one, `advance` or `finish`.
        """
        if isinstance(detections, np.ndarray) and set(_FIELDS) <= set(detections.dtype.names or ()):
            rows = detections[list(_FIELDS)].tolist()
            if not all(np.isfinite(detections[name]).all() for name in _FIELDS):
                rows = [self._row(dict(zip(_FIELDS, row, strict=True))) for row in rows]
        elif isinstance(detections, np.ndarray):
            rows = [self._row(dict(zip(detections.dtype.names or (), row, strict=True))) for row in detections.tolist()]
        else:
            rows = [self._row(detection) for detection in detections]
        records: list[tuple] = []
        for time, frame, sequence, distance, velocity, range_std, velocity_std in rows:
            if time != self._time:
                self._close_frame(records)
                if time < self._time:  # A new stream, or a clock that was set back.
                    self.reset()
                frame = self._frame + 1 if frame is None else frame
                if self._frame >= 0 and frame > self._frame:
                    self._frame_time = (time - self._time) / (frame - self._frame)
                self._time, self._frame = time, frame
            plot = _Plot(distance, velocity, range_std * range_std + 1e-12, velocity_std * velocity_std + 1e-12)
            self._pending.setdefault(sequence, []).append(plot)
        return np.array(records, TRACK)

    def advance(self, time_s: float) -> np.ndarray:
        """No detection is left before this time: tracks coast, and are deleted, with none arriving."""
        records: list[tuple] = []
        if time_s > self._time:
            self._close_frame(records)
            self._prune(time_s)
            if time_s >= self._due:
                self._report(time_s, records)
        return np.array(records, TRACK)

    def finish(self) -> np.ndarray:
        """The stream has ended: close its last frame and report the tracks as they then stand."""
        records: list[tuple] = []
        self._close_frame(records)
        if self._reported < self._time:
            self._report(self._time, records)
        return np.array(records, TRACK)

    def _row(self, detection: Mapping[str, Any]) -> tuple:
        time, frame, sequence, distance, velocity, *stds = (detection.get(name) for name in _FIELDS)
        for name, value in (("time_s", time), ("range_m", distance), ("velocity_mps", velocity)):
            if value is None or value != value:
                raise FlagError(f"{name} is missing or null: tracking needs detections with a sample rate and carrier")
            if not is_finite(value) or abs(value) > 1e15:
                raise FlagError(f"{name} must be a finite number, not {str(value)[:40]}")
        frame = None if frame is None else whole("frame", frame, 0, 2**62)
        sequence = 0 if sequence is None else whole("sequence", sequence, 0, 2**16)
        for index, (name, std) in enumerate(zip(_FIELDS[-2:], stds, strict=True)):
            stds[index] = self._stds[index] if not std or std != std else positive(name, std)
        return time, frame, sequence, distance, velocity, *stds

    def _prune(self, time: float) -> None:
        oldest = time - max(self._coast, (_COAST_FRAMES + 0.5) * self._frame_time)
        first = self._frame - self._frames
        for tracks in self._tracks.values():
            tracks[:] = [track for track in tracks if (track.seen >= oldest if track.id else track.born > first)]

    def _close_frame(self, records: list[tuple]) -> None:
        if not self._pending:
            return
        time, frame, confirmed = self._time, self._frame, False
        self._prune(time)
        for sequence, plots in self._pending.items():
            tracks = self._tracks.setdefault(sequence, [])
            for track in tracks:
                track.predict(time, self._agility)
            for established in (True, False):  # Confirmed tracks choose first, so a stray plot cannot split one.
                group = [track for track in tracks if bool(track.id) == established] if plots else []
                taken = set()
                for row, column in _assign(group, plots) if group else ():
                    group[row].update(plots[column])
                    taken.add(column)
                plots = (
                    [plot for column, plot in enumerate(plots) if column not in taken]
                    if len(taken) < len(plots)
                    else []
                )
            tracks += [_Track(plot, time, frame) for plot in plots[: _MOST_TRACKS - len(tracks)]]
            for track in tracks:
                if not track.id and track.hits >= self._hits:
                    track.id, confirmed = next(self._ids), True
        self._pending = {}
        if confirmed or time >= self._due:
            self._report(time, records)

    def _report(self, time: float, records: list[tuple]) -> None:
        if time >= self._due:  # On a steady beat, unless the stream has jumped.
            late = time - self._due >= self._interval
            self._due = (time if late else self._due) + self._interval - 1e-6 * self._interval * late
        self._reported = time
        for sequence, tracks in self._tracks.items():
            for track in tracks:
                if track.id:
                    distance = track.range - track.velocity * (time - track.time)
                    stds = math.sqrt(track.rr), math.sqrt(track.vv)
                    records.append((track.id, sequence, time, distance, track.velocity, *stds, time - track.seen))

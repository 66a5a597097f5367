"""Turn detections into tracks: a Kalman filter on range and range rate, with gated global assignment."""

import itertools
import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import scipy.optimize

from .._common.checks import FlagError, is_finite, positive, real, whole
from .._common.stateful import Stateful, serialised
from .objects import is_object
from .track import Plot, Track

TRACK = np.dtype(
    [("track", "i8"), ("sequence", "i8")]
    + [(name, "f8") for name in ("time_s", "range_m", "velocity_mps", "range_std_m", "velocity_std_mps", "coasting_s")]
    + [(name, "f8") for name in ("angle_deg", "x_m", "y_m")]
)
_GATE = 18.4  # Squared distance in standard deviations: a true detection falls outside once in 10 000.
_COAST_FRAMES = 5  # However slow the frames, a track outlives this many misses.
_MOST_TRACKS = 256  # For each sequence.
_NEEDED = (
    "time_s",
    "frame",
    "sequence",
    "range_m",
    "velocity_mps",
    "range_std_m",
    "velocity_std_mps",
    "snr_db",
    "frames",
)
_FIELDS = (*_NEEDED, "angle_deg", "angle_std_deg")
_BOUND = 0.39  # A detection's deviation in bins, at an SNR of 1.


def _assign(tracks: list[Track], plots: list[Plot], body: tuple[float, float]) -> list[tuple[int, int]]:
    """The (track, plot) pairs within the gate whose total distance is least. A body's strongest part is preferred."""
    gated = {
        (row, column): distance - min(plot.snr_db, track.snr_db + 3) / 2
        for row, track in enumerate(tracks)
        for column, plot in enumerate(plots)
        if (distance := track.distance(plot, body)) < _GATE
    }
    if len(gated) < 2 or len(gated) == len({row for row, _ in gated}) == len({column for _, column in gated}):
        return list(gated)  # Nothing competes.
    costs = np.full((len(tracks), len(plots)), _GATE + max(gated.values()))
    for pair, distance in gated.items():
        costs[pair] = distance
    pairs = [pair for pair in zip(*scipy.optimize.linear_sum_assignment(costs), strict=True) if pair in gated]
    for row, column in gated.keys() - pairs:
        tracks[row].pass_by(plots[column])
    return pairs


class Tracker(Stateful):
    """Confirmed tracks from a stream of detections. docs/tracking.md describes the options.

    A track is confirmed by `confirm_hits` detections in `confirm_frames` frames, and deleted after `coast`
    seconds with none. Foliage and the limbs or wheels of another track are held back.
    Every confirmed track is reported `rate` times a second of the detections' own time.
    With a `baseline`, the transmitter stands that many metres from the receiver, at the angle `transmitter_deg`.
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
        baseline: float = 0.0,
        transmitter_deg: float = 90.0,
    ) -> None:
        self._baseline = real("baseline", baseline, 0, 1e12)
        self._bearing = math.radians(real("transmitter_deg", transmitter_deg, -180, 180))
        self._interval, self._coast = 1 / positive("rate", rate), positive("coast", coast)
        self._hits = whole("confirm_hits", confirm_hits, 1, 1000)
        self._frames = whole("confirm_frames", confirm_frames, self._hits, 10**6)
        self._agility = positive("acceleration", acceleration) ** 2
        self._stds = positive("range_std", range_std), positive("velocity_std", velocity_std)
        self._body = self._stds[0] ** 2, self._stds[1] ** 2
        self._ids = itertools.count(1)
        self.reset()

    @serialised
    def reset(self) -> None:
        """Forget every track. Ids are not used again."""
        self._tracks: dict[int, list[Track]] = {}
        self._pending: dict[int, list[Plot]] = {}
        self._time = self._due = self._reported = -math.inf
        self._frame, self._frame_time, self._group, self._cell = -1, 0.0, 1, math.inf

    @serialised
    def process(self, detections: np.ndarray | Iterable[Mapping[str, Any]]) -> np.ndarray:
        """Take detections in order of time, as the detector's array or as dicts. Returns the records now due.

        The last frame stays open for more of its detections until a later one, `advance` or `finish`.
        """
        if isinstance(detections, np.ndarray) and set(_FIELDS) <= set(detections.dtype.names or ()):
            rows = detections[list(_FIELDS)].tolist()
            if not all(np.isfinite(detections[name]).all() for name in _NEEDED):
                rows = [self._row(dict(zip(_FIELDS, row, strict=True))) for row in rows]
        elif isinstance(detections, np.ndarray):
            rows = [self._row(dict(zip(detections.dtype.names or (), row, strict=True))) for row in detections.tolist()]
        else:
            rows = [self._row(detection) for detection in detections]
        records: list[tuple] = []
        for time, frame, sequence, *measured in rows:
            if time != self._time:
                self._close_frame(records)
                if time < self._time:  # A new stream, or a clock that was set back.
                    self.reset()
                frame = self._frame + self._group if frame is None else frame
                if self._frame >= 0 and frame > self._frame:
                    self._frame_time = (time - self._time) / (frame - self._frame)
                self._time, self._frame = time, frame
            self._pending.setdefault(sequence, []).append(self._plot(*measured))
        return np.array(records, TRACK)

    def _plot(
        self,
        distance: float,
        velocity: float,
        range_std: float,
        velocity_std: float,
        snr_db: float,
        frames: int,
        angle: float,
        angle_std: float,
    ) -> Plot:
        self._group = frames
        # A group is measured at its middle, and dated at its start.
        distance += velocity * self._frame_time * (frames - 1) / 2
        if cell := range_std * 10 ** (snr_db / 20) * math.sqrt(frames) / _BOUND * bool(snr_db):
            cell = self._cell = min(cell, 1.01 * self._cell)  # Neighbours widen a deviation, and nothing narrows it.
        sines = math.sin(math.radians(angle)), (math.radians(angle_std) * math.cos(math.radians(angle))) ** 2 + 1e-9
        return Plot(
            distance, velocity, range_std**2 + 1e-12, velocity_std**2 + 1e-12, snr_db, *sines, cell, min(frames, 2)
        )

    @serialised
    def advance(self, time_s: float) -> np.ndarray:
        """No detection is left before this time: tracks coast, and are deleted, with none arriving."""
        records: list[tuple] = []
        if time_s > self._time:
            self._close_frame(records)
            self._prune(time_s)
            if time_s >= self._due:
                self._report(time_s, records)
        return np.array(records, TRACK)

    @serialised
    def finish(self) -> np.ndarray:
        """The stream has ended: close its last frame and report the tracks as they then stand."""
        records: list[tuple] = []
        self._close_frame(records)
        if self._reported < self._time:
            self._report(self._time, records)
        return np.array(records, TRACK)

    def _row(self, detection: Mapping[str, Any]) -> tuple:
        time, frame, sequence, distance, velocity, *stds, snr_db, frames, angle, angle_std = map(detection.get, _FIELDS)
        for name, value in (("time_s", time), ("range_m", distance), ("velocity_mps", velocity)):
            if value is None or value != value:
                raise FlagError(f"{name} is missing or null: tracking needs detections with a sample rate and carrier")
            if not is_finite(value) or abs(value) > 1e15:
                raise FlagError(f"{name} must be a finite number, not {str(value)[:40]}")
        frame = None if frame is None else whole("frame", frame, 0, 2**62)
        sequence = 0 if sequence is None else whole("sequence", sequence, 0, 2**16)
        for index, (name, std) in enumerate(zip(_FIELDS[5:7], stds, strict=True)):
            stds[index] = self._stds[index] if not std or std != std else positive(name, std)
        snr_db = real("snr_db", snr_db, -400, 400) if is_finite(snr_db) and detection.get("range_std_m") else 0.0
        frames = whole("frames", frames, 1, 2**32) if is_finite(frames) else 1
        angle, angle_std = (float(value or 0) if is_finite(value) else math.nan for value in (angle, angle_std))
        return (
            time,
            frame,
            sequence,
            distance,
            velocity,
            *stds,
            snr_db,
            frames,
            angle,
            angle_std if 0 <= angle_std < 90 else 3.0,
        )

    def _prune(self, time: float) -> None:
        oldest = time - max(self._coast, (_COAST_FRAMES + 0.5) * self._frame_time * self._group)
        first = self._frame - self._frames * self._group
        for tracks in self._tracks.values():
            tracks[:] = [
                track for track in tracks if (track.seen >= oldest if track.hits >= self._hits else track.born > first)
            ]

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
                for row, column in _assign(group, plots, self._body) if group else ():
                    group[row].update(plots[column])
                    taken.add(column)
                plots = (
                    [plot for column, plot in enumerate(plots) if column not in taken]
                    if len(taken) < len(plots)
                    else []
                )
            tracks += [Track(plot, time, frame) for plot in plots[: _MOST_TRACKS - len(tracks)]]
            waiting = [track for track in tracks if not track.id and track.hits >= self._hits and track.seen == time]
            for track in sorted(waiting, key=lambda track: -track.snr_db):
                if is_object(track, tracks, (frame - track.born) / self._group + 1):
                    track.id, confirmed = next(self._ids), True
        self._pending = {}
        if confirmed or time >= self._due:
            self._report(time, records)

    def _from_receiver(self, half_path: float, angle: float) -> float:
        """How far along the angle lies the ellipse whose foci are the two radios."""
        if not (half := self._baseline / 2):
            return half_path
        excess, along = half_path**2 - half**2, half_path - half * math.cos(angle - self._bearing)
        return excess / along if half_path > half else 0.0

    def _report(self, time: float, records: list[tuple]) -> None:
        if time >= self._due:  # On a steady beat, unless the stream has jumped.
            late = time - self._due >= self._interval
            self._due = (time if late else self._due) + self._interval - 1e-6 * self._interval * late
        self._reported = time
        for sequence, tracks in self._tracks.items():
            for track in tracks:
                if track.id:
                    distance, angle = (
                        track.r - (track.v - track.s) * (time - track.time),
                        math.asin(min(max(track.sine, -1), 1)),
                    )
                    away = self._from_receiver(distance, angle)
                    place = math.degrees(angle), away * track.sine, away * math.cos(angle)
                    stds = math.sqrt(track.rr), math.sqrt(track.vv)
                    records.append((track.id, sequence, time, distance, track.v, *stds, time - track.seen, *place))

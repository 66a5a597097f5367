"""Detections, checked and put in the tracker's terms. A *plot* is radar's word for one of those."""

import math
import operator
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from .._common.checks import FlagError, is_finite, positive, real, whole

_UNKNOWN_ANGLE_STD_DEG = 3.0


class Detection(NamedTuple):
    """The fields that tracking uses. `snr_db` and the deviations are 0, and the angle NaN, where they are not known."""

    time_s: float
    frame: int | None
    sequence: int
    range_m: float
    velocity_mps: float
    range_std_m: float
    velocity_std_mps: float
    snr_db: float
    frames: int  # That were integrated.
    angle_deg: float
    angle_std_deg: float


class Plot(NamedTuple):
    """In metres and seconds. The velocity is positive for a target that approaches."""

    range: float
    velocity: float
    range_variance: float
    velocity_variance: float
    snr_db: float
    sine: float  # Of the angle, or NaN.
    sine_variance: float
    range_bin: float  # Or 0, if it is not known.
    hits: int  # What it counts for, towards confirmation.
    states_errors: bool  # If not, its variances are only those of a target's parts.


def _needed(record: Mapping[str, Any], name: str) -> float:
    value = record.get(name)
    if value is None or value != value:
        raise FlagError(f"{name} is missing or null: tracking needs detections with a sample rate and carrier")
    if not is_finite(value) or abs(value) > 1e15:
        raise FlagError(f"{name} must be a finite number, not {str(value)[:40]}")
    return value


def _deviation(record: Mapping[str, Any], name: str) -> float:
    value = record.get(name)
    return 0.0 if not value or value != value else positive(name, value)


def _checked(record: Mapping[str, Any]) -> Detection:
    frame, sequence, snr_db, frames = map(record.get, ("frame", "sequence", "snr_db", "frames"))
    angle, angle_std = (record[name] if is_finite(record.get(name)) else math.nan for name in Detection._fields[-2:])
    has_snr = is_finite(snr_db) and record.get("range_std_m")  # The two together give the size of a range bin.
    return Detection(
        time_s=_needed(record, "time_s"),
        frame=None if frame is None else whole("frame", frame, 0, 2**62),
        sequence=0 if sequence is None else whole("sequence", sequence, 0, 2**16),
        range_m=_needed(record, "range_m"),
        velocity_mps=_needed(record, "velocity_mps"),
        range_std_m=_deviation(record, "range_std_m"),
        velocity_std_mps=_deviation(record, "velocity_std_mps"),
        snr_db=real("snr_db", snr_db, -400, 400) if has_snr else 0.0,
        frames=whole("frames", frames, 1, 2**32) if is_finite(frames) else 1,
        angle_deg=angle,
        angle_std_deg=angle_std if 0 <= angle_std < 90 else _UNKNOWN_ANGLE_STD_DEG,
    )


def _is_whole(array: np.ndarray) -> bool:
    """Whether it has every field, as the detector's arrays do, and a number in all but the angle's."""
    has_fields = set(Detection._fields) <= set(array.dtype.names or ())
    return has_fields and all(np.isfinite(array[name]).all() for name in Detection._fields[:-2])


def in_order_of_time(detections: np.ndarray | Iterable[Mapping[str, Any]]) -> list[Detection]:
    if isinstance(detections, np.ndarray) and _is_whole(detections):
        checked = list(map(Detection._make, detections[list(Detection._fields)].tolist()))
    else:
        if isinstance(detections, np.ndarray):
            detections = [dict(zip(detections.dtype.names or (), row, strict=True)) for row in detections.tolist()]
        checked = list(map(_checked, detections))
    return sorted(checked, key=operator.itemgetter(0))

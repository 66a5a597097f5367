"""A meteor's head echo in the Jicamarca radar's raw voltages, as recorded by Ryan Volz (CC BY 4.0)."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import flagcore

from .rows import Row

_CODES = {"binary 51": (1, 4), "Barker 13": (0,), "uncoded 40": (2,), "chirp 51": (3,)}
_HEAD_PULSES, _HEAD_RANGES_M = (59, 156), (93_540.0, 89_490.0)
_ON_LINE_M = 300.0
_SAME_METEOR_M = 2000.0  # A second report this near to the line counts against the first.
_SPEED_KMPS, _TOLERANCE = 41.0, 0.03


def rows(path: Path) -> Iterator[Row]:
    if not path.exists():
        yield Row.skipped("Meteor", path)
        return
    data = np.load(path)
    codes = [data[f"code{index}"] for index in range(5)]
    radar: dict[str, Any] = {name: float(data[name]) for name in ("carrier", "first_range_m", "pulse_interval")}
    found = flagcore.detect_pulses(codes, data["pulses"], sample_rate=float(data["rate"]), max_doppler_hz=30e3, **radar)
    head = np.arange(_HEAD_PULSES[0], _HEAD_PULSES[1] + 1)
    errors = np.abs(found["range_m"] - np.interp(found["frame"], _HEAD_PULSES, _HEAD_RANGES_M))
    is_near = np.isin(found["frame"], head) & (errors < _SAME_METEOR_M)
    reports = np.bincount(found["frame"][is_near], minlength=len(data["pulses"]))
    once = found[is_near & (errors < _ON_LINE_M) & (reports[found["frame"]] == 1)]

    for name, indices in _CODES.items():
        share = np.isin(once["sequence"], indices).sum() / np.isin(head % len(codes), indices).sum()
        yield Row(f"Meteor, {name}: reported once, within 300 m", 100 * share, "% of pulses", low=90)
    binary = once[np.isin(once["sequence"], _CODES["binary 51"])]
    speeds = {"Doppler": 0.0, "change of range": 0.0}
    if len(binary) > 1:
        speeds["Doppler"] = np.median(binary["velocity_mps"])
        speeds["change of range"] = -np.polyfit(binary["time_s"], binary["range_m"], 1)[0]
    low, high = (1 - _TOLERANCE) * _SPEED_KMPS, (1 + _TOLERANCE) * _SPEED_KMPS
    for name, speed in speeds.items():
        yield Row(f"Meteor, binary 51: speed by {name}", speed / 1e3, "km/s", low=low, high=high)

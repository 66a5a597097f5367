"""Detections and other records as arrays and as JSON Lines."""

import base64
import functools
import json
from typing import Any

import numpy as np

from .checks import FlagError, is_finite, real, whole
from .units import Scale

_REALS = (
    "delay doppler snr_db time_s doppler_hz range_m velocity_mps "
    "amplitude_re amplitude_im delay_std doppler_std range_std_m velocity_std_mps angle_deg angle_std_deg"
)
DETECTION = np.dtype(
    [("frame", "i8"), ("sequence", "i8")] + [(name, "f8") for name in _REALS.split()] + [("frames", "i8")]
)
TRUTH = np.dtype([*DETECTION.descr, ("target", "i8")])
LONGEST_LINE = 2**16
_MOST_CELLS = (300, 150)  # Of a map that is sent or shown. Its line then stays under LONGEST_LINE.
ADDRESS = "tcp://127.0.0.1:5555"  # Where the ZMQ sink and its subscribers meet by default.


def joined(pieces: list[np.ndarray]) -> np.ndarray:
    """Concatenate structured arrays of one dtype. NumPy's own way compares their fields, and is far slower."""
    if len(pieces) == 1:
        return pieces[0]
    return np.concatenate([piece.view(np.uint8) for piece in pieces]).view(pieces[0].dtype)


def add_units(records: np.ndarray, times: np.ndarray, scale: Scale, baseline: float) -> None:
    records["time_s"], records["doppler_hz"] = times, records["doppler"] * scale.doppler_hz
    records["range_m"] = records["delay"] * scale.range_m + baseline / 2
    records["range_std_m"] = records["delay_std"] * scale.range_m
    records["velocity_mps"] = records["doppler"] * scale.velocity_mps
    records["velocity_std_mps"] = records["doppler_std"] * scale.velocity_mps


@functools.lru_cache(maxsize=16)
def _template(dtype: np.dtype) -> str:
    def style(name: str) -> str:
        if dtype[name].kind in "iu":
            return "%d"
        return "%r" if name == "time_s" else "%.4g" if "_std" in name else "%.10g"

    return (
        "{" + ", ".join(f"{json.dumps(name).replace('%', '%%')}: {style(name)}" for name in dtype.names or ()) + "}\n"
    )


def to_lines(records: np.ndarray) -> str:
    """Turn a structured array of numbers into JSON Lines, with null for NaN."""
    template = _template(records.dtype)
    text = "".join([template % record for record in records.tolist()])
    return text.replace(": nan", ": null").replace(": inf", ": null").replace(": -inf", ": null")


def from_line(line: bytes | str) -> dict[str, Any]:
    """Parse one JSON object of up to 64 KiB, or raise `FlagError`."""
    if len(line) > LONGEST_LINE:
        raise FlagError(f"longer than {LONGEST_LINE} bytes")
    try:
        record = json.loads(line)
    except (ValueError, RecursionError) as error:
        raise FlagError(f"not JSON ({getattr(error, 'msg', error)})") from None
    if not isinstance(record, dict):
        raise FlagError("not a JSON object")
    return record


def pooled(cells: np.ndarray, delay: np.ndarray, doppler: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Shrink a range-Doppler map and its axes to fit a screen, keeping the highest of the cells that are joined."""
    axes = [delay, doppler]
    for axis, most in enumerate(_MOST_CELLS):
        firsts = np.arange(0, len(axes[axis]), step := -(-len(axes[axis]) // most))
        cells, axes[axis] = np.maximum.reduceat(cells, firsts, axis), axes[axis][firsts] + (step - 1) / 4
    return cells, axes[0], axes[1]


def map_to_line(cells: np.ndarray, delay: np.ndarray, doppler: np.ndarray) -> str:
    """One JSON line for a map in dB, of shape (delays, Dopplers). Each cell is a byte: 2 (snr_db + 10)."""
    cells, *axes = pooled(cells, delay, doppler)
    record = {name: [axis[0], axis[-1], len(axis)] for name, axis in zip(("delay", "doppler"), axes, strict=True)}
    levels = np.clip(np.rint(2 * (cells + 10)), 0, 255).astype(np.uint8)
    return json.dumps(record | {"cells": base64.b64encode(levels.tobytes()).decode()}) + "\n"


def map_from_record(record: dict[str, Any]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Undo `map_to_line`: return the map in dB, its delays and its Dopplers. Raise `FlagError` if damaged."""
    try:
        levels, axes = np.frombuffer(base64.b64decode(record["cells"], validate=True), np.uint8), []
        for name, most in zip(("delay", "doppler"), _MOST_CELLS, strict=True):
            first, last, count = record[name]
            axes.append(
                np.linspace(real(name, first, -1e9, 1e9), real(name, last, first, 1e9), whole(name, count, 1, most))
            )
        return levels.reshape(len(axes[0]), len(axes[1])) / 2 - 10, axes[0], axes[1]
    except (KeyError, TypeError, ValueError) as error:
        raise FlagError(f"no map ({str(error)[:80]})") from None


def status_line(status: dict[str, Any]) -> str:
    """Describe a status dict in one line for people, leaving out what is unknown."""
    styles = {
        "frames": "{} frames",
        "detections": "{} detections",
        "dropped_frames": "{} dropped",
        "input_db": "input {:.0f} dB",
        "noise_db": "noise {:.0f} dB",
        "load": "load {:.0%}",
        "carrier_offset_hz": "offset {:.0f} Hz",
        "clock_ppm": "clock {:.2f} ppm",
    }
    faults = {
        "gaps": "{} gaps",
        "saturated_frames": "{} frames over max_targets",
        "clipped_share": "{:.1%} clipped",
        "interference_share": "{:.1%} interference",
    }
    parts = [style.format(status[name]) for name, style in styles.items() if is_finite(status.get(name))]
    parts += [
        style.format(status[name]) for name, style in faults.items() if is_finite(status.get(name)) and status[name]
    ]
    if status.get("locked") is not None:
        parts.append("locked" if status["locked"] else "NO LOCK")
    return ", ".join(parts)

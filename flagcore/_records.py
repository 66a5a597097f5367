"""Detections and other records as arrays and as JSON Lines."""

import functools
import json
from typing import Any

import numpy as np

from ._checks import FlagError, is_finite
from ._units import Scale

_REALS = (
    "delay doppler snr_db time_s doppler_hz range_m velocity_mps "
    "amplitude_re amplitude_im delay_std doppler_std range_std_m velocity_std_mps"
)
DETECTION = np.dtype([("frame", "i8"), ("sequence", "i8")] + [(name, "f8") for name in _REALS.split()])
LONGEST_LINE = 2**16
ADDRESS = "tcp://127.0.0.1:5555"  # Where the ZMQ sink and its subscribers meet by default.


def detections(
    found: np.ndarray, numbers: np.ndarray, times: np.ndarray, amplitudes: np.ndarray, scale: Scale
) -> np.ndarray:
    out = np.empty(len(found), DETECTION)
    out["frame"], out["sequence"], out["time_s"] = numbers, found["row"], times
    for name in ("delay", "doppler", "delay_std", "doppler_std"):
        out[name] = found[name]
    out["snr_db"] = 10 * np.log10(np.abs(found["amplitude"]) ** 2 / found["noise"])
    out["amplitude_re"], out["amplitude_im"] = amplitudes.real, amplitudes.imag
    out["doppler_hz"] = found["doppler"] * scale.doppler_hz
    out["range_m"], out["range_std_m"] = found["delay"] * scale.range_m, found["delay_std"] * scale.range_m
    out["velocity_mps"] = found["doppler"] * scale.velocity_mps
    out["velocity_std_mps"] = found["doppler_std"] * scale.velocity_mps
    return out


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
    """JSON Lines for a structured array of numbers, with null for NaN. Five times as fast as json.dumps."""
    template = _template(records.dtype)
    text = "".join([template % record for record in records.tolist()])
    return text.replace(": nan", ": null").replace(": inf", ": null").replace(": -inf", ": null")


def from_line(line: bytes | str) -> dict[str, Any]:
    if len(line) > LONGEST_LINE:
        raise FlagError(f"longer than {LONGEST_LINE} bytes")
    try:
        record = json.loads(line)
    except (ValueError, RecursionError) as error:
        raise FlagError(f"not JSON ({getattr(error, 'msg', error)})") from None
    if not isinstance(record, dict):
        raise FlagError("not a JSON object")
    return record


def status_line(status: dict[str, Any]) -> str:
    """A status record for people, leaving out what is unknown."""
    styles = {
        "frames": "{} frames",
        "detections": "{} detections",
        "dropped_frames": "{} dropped",
        "input_db": "input {:.0f} dB",
        "noise_db": "noise {:.0f} dB",
        "load": "load {:.0%}",
    }
    faults = {"gaps": "{} gaps", "saturated_frames": "{} frames over max_targets", "clipped_share": "{:.1%} clipped"}
    parts = [style.format(status[name]) for name, style in styles.items() if is_finite(status.get(name))]
    parts += [
        style.format(status[name]) for name, style in faults.items() if is_finite(status.get(name)) and status[name]
    ]
    if status.get("locked") is not None:
        parts.append("locked" if status["locked"] else "NO LOCK")
    return ", ".join(parts)

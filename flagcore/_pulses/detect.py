"""`detect_pulses`: a matrix of pulse by range gate in, detections out."""

import logging
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._common.checks import FlagError, OptionError, positive, real, whole
from .._common.records import DETECTION, add_units
from .._common.units import Scale
from .code import Code
from .search import CodeSearch

_LONGEST_CODE = 2**14
_FEWEST_GATES = 16
_FASTEST = 0.25  # Cycles a gate: the detector's limit.
_USUAL_CYCLES = 2.0  # Of Doppler over the longest code, where no limit is given.


def _checked_pulses(pulses: Any) -> np.ndarray:
    try:
        pulses = np.asarray(pulses)
    except ValueError:
        raise OptionError("pulses", "must all have the same number of gates") from None
    if pulses.ndim not in (1, 2) or pulses.dtype.kind != "c":
        raise OptionError("pulses", f"must be complex, of shape (pulses, gates), not {pulses.dtype} {pulses.shape}")
    if pulses.shape[-1] < _FEWEST_GATES:
        raise OptionError("pulses", f"must have {_FEWEST_GATES} gates or more along the last axis, not {pulses.shape}")
    return np.atleast_2d(pulses)


def _checked_code(code: Any, name: str, gates: int) -> np.ndarray:
    try:
        code = np.asarray(code)
    except ValueError:
        raise FlagError(f"{name} must be one row of numbers") from None
    if code.ndim != 1 or code.dtype.kind not in "biufc" or not code.size:
        raise FlagError(f"{name} must be one row of numbers, not {code.dtype} {code.shape}")
    if len(code) > gates:
        raise FlagError(f"{name} has {len(code)} samples, but a pulse has {gates} gates, along the last axis")
    if len(code) > _LONGEST_CODE:
        raise FlagError(f"{name} has {len(code)} samples, but the limit is {_LONGEST_CODE}")
    if not (np.isfinite(code).all() and code.any()):
        raise FlagError(f"{name} must be finite, and not all zeros")
    code = code.astype(complex)
    if np.isin(code, (0, 1)).all() and not np.trim_zeros(code).all():
        raise FlagError(f"{name} holds only 0 and 1, which may be bits: give 2 * code - 1, or 2 * code for on and off")
    return code


def _checked_codes(codes: Any, gates: int) -> list[np.ndarray]:
    if isinstance(codes, np.ndarray) and codes.shape[1:] == (1,):  # A column, as MATLAB stores one code.
        codes = codes[:, 0]
    is_list = isinstance(codes, list | tuple) or (isinstance(codes, np.ndarray) and codes.ndim > 0)
    if not (is_list and len(codes)):
        raise OptionError("codes", "must be an array of samples, or a list of them")
    if isinstance(codes[0], list | tuple | np.ndarray):
        return [_checked_code(code, f"code {index}", gates) for index, code in enumerate(codes)]
    return [_checked_code(codes, "the code", gates)]


def _number(value: Any) -> Any:
    """A .npz or .mat file gives each number as an array."""
    return value.item() if isinstance(value, np.ndarray) and value.size == 1 else value


def _fastest(max_doppler_hz: float | None, sample_rate: float | None, longest: int) -> float:
    """In cycles a gate."""
    if max_doppler_hz is None:
        return min(_USUAL_CYCLES / longest, _FASTEST)
    if sample_rate is None:
        raise OptionError("max_doppler_hz", "needs sample_rate")
    return real("max_doppler_hz", max_doppler_hz, 0, _FASTEST * sample_rate) / sample_rate


def detect_pulses(
    codes: np.ndarray | Sequence[Any],
    pulses: np.ndarray,
    *,
    sample_rate: float | None = None,
    carrier: float | None = None,
    max_doppler_hz: float | None = None,
    first_range_m: float = 0.0,
    pulse_interval: float | None = None,
    wave_speed: float | None = None,
    pfa: float = 1e-6,
    max_targets: int = 16,
) -> np.ndarray:
    """Find the echoes in a pulsed radar's raw voltages. Each pulse is searched alone, in delay and Doppler.

    An echo in gate n is `amplitude * code(n - delay) * exp(j 2 pi doppler (n - delay) / len(code))`, with the code at
    unit energy. It is reported if half of it or more lies within the gates. Echoes at one Doppler that are under 2.5
    range cells apart give one report. Noise is measured around each echo, and DC and steady carriers are taken out.
    A chirp can hardly tell Doppler from delay: its range is as doubtful as `max_doppler_hz` allows.

    Parameters
    ----------
    codes : array of shape (samples,), or a list of them
        What was sent, real or complex, at the rate of the gates. Pulse k used `codes[k % len(codes)]`. They may differ
        in length, up to 16384 samples. For chips of several gates, give `np.repeat(chips, gates_a_chip)`.
    pulses : complex array of shape (pulses, gates)
        Not decoded, at any scale. A pulse that holds NaN or infinity is left out, with a warning.
    sample_rate : float, optional
        Gates a second. Hertz and metres are NaN without it.
    carrier : float, optional
        In Hz. Velocities are NaN without it.
    max_doppler_hz : float, optional
        Searched on each side of zero, up to a quarter of the sample rate. By default, two cycles in the longest code.
    first_range_m : float
        The range of an echo that begins at gate 0.
    pulse_interval : float, optional
        Seconds from one pulse to the next. `time_s` is NaN without it.
    wave_speed : float, optional
        In m/s. By default, that of light.
    pfa : float
        The chance that a pulse of noise alone gives a detection.
    max_targets : int
        The most that are reported for a pulse, up to 128.

    Returns
    -------
    structured array
        The records of `Detector.process`, by pulse and then the strongest first. `frame` is the pulse, and `sequence`
        its code. `delay` is the gate at which the echo begins, and `doppler` is in cycles over its code's length.
        There are also `time_s`, `range_m`, `doppler_hz`, `velocity_mps` (positive when approaching), `snr_db` for the
        whole echo, `amplitude_re`, `amplitude_im`, and standard deviations such as `range_std_m`.

    Examples
    --------
    >>> barker = np.array([1, 1, 1, 1, 1, -1, -1, 1, 1, -1, 1, -1, 1])
    >>> pulses = 0.01 * np.random.default_rng(0).standard_normal((3, 400)).view(complex)
    >>> pulses[:, 60:73] += barker
    >>> found = flagcore.detect_pulses(barker, pulses, sample_rate=1e6, first_range_m=80e3)
    >>> found["frame"].tolist(), np.round(found["range_m"], -2).tolist()
    ([0, 1, 2], [89000.0, 89000.0, 89000.0])
    """
    pulses = _checked_pulses(pulses)
    count, gates = pulses.shape
    rows = _checked_codes(codes, gates)
    given = {"sample_rate": sample_rate, "carrier": carrier, "wave_speed": wave_speed, "pulse_interval": pulse_interval}
    rate, carrier, speed, interval = (
        None if value is None else positive(name, _number(value)) for name, value in given.items()
    )
    fastest = _fastest(_number(max_doppler_hz), rate, max(map(len, rows)))
    first_range_m = real("first_range_m", _number(first_range_m))
    limits = real("pfa", pfa, 1e-20, 0.5), whole("max_targets", max_targets, 1, 128)
    is_finite = np.array([np.isfinite(pulse).all() for pulse in pulses], bool)
    if broken := np.count_nonzero(~is_finite):
        logging.getLogger("flagcore").warning("%d pulse(s) hold NaN or infinite samples, and are left out", broken)

    found = [np.zeros(0, DETECTION)]
    for index, code in enumerate(rows[:count]):
        search = CodeSearch(Code(code), gates, fastest * len(code), *limits)
        scale = Scale.of(len(code), rate, carrier, 1, speed)
        for number in range(index, count, len(rows)):
            if is_finite[number] and len(records := search(pulses[number])):
                records["frame"], records["sequence"] = number, index
                add_units(records, records["frame"] * (interval or math.nan), scale, 0.0)
                records["range_m"] += first_range_m
                found.append(records)
    records = np.concatenate(found)
    return records[np.argsort(records["frame"], kind="stable")]

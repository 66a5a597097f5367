"""Check the options of a radar on its own data."""

import dataclasses
import math
from typing import Any

import numpy as np

from .._common.checks import MAX_LENGTH, FlagError, OptionError, real, require_memory, whole
from .._common.options import Options
from .._common.reference_options import ReferenceOptions
from .._radio.calibration import Calibration
from .._sequences.sets import SequenceSet
from .._stream.settings import Settings, settle
from .cut import Cut

SHORTEST = 256
_USUAL_ZONE = 64, 16  # Samples and bins,
_USUAL_SHARES = 32, 64  # but no more than the frame's length over these.
_BYTES_PER_SAMPLE = 600  # Of a frame, for each worker: its tables and two searches.
_ENDLESS = 10**6  # Frames: the `clutter_frames` that leaves the notch to the taps alone.
TAPS_NOTCH = 0.15  # Cycles in a CPI, around zero, that are never reported. The taps take 93 % of an echo there.
_NAMES = {field.name for field in dataclasses.fields(ReferenceOptions)}
_WHY_NOT = {
    "oversample": "an oversampled signal needs no option, and its delays count the radio's samples",
    "sync": "the two streams must share one clock",
}


def settle_reference(length: Any, given: dict[str, Any]) -> tuple[Settings, Cut]:
    """The settings are those of a detector whose set has this length and zone."""
    length = whole("frame_length", length, SHORTEST, MAX_LENGTH)
    for name in sorted(set(given) - _NAMES):
        if not hasattr(Options, name):
            raise FlagError(f"unknown detection option: {name}")
        if not np.array_equal(given[name], getattr(Options, name)):
            reason = _WHY_NOT.get(name, "it belongs to a set")
            raise OptionError(name, f"is no option of a reference detector: {reason}")
    if given.get("start_time") == "tagged":
        raise OptionError("start_time", 'cannot be "tagged": it is the time of the first sample of sent, in seconds')

    def limit(name: str, default: float, low: float, high: float) -> float:
        return real(name, default if given.get(name) is None else given[name], low, high)

    delays, dopplers = (min(usual, length // share) for usual, share in zip(_USUAL_ZONE, _USUAL_SHARES, strict=True))
    max_delay = limit("max_delay", delays, 0, length // 2)
    min_delay = limit("min_delay", -max_delay, -(length // 2), max_delay)
    max_doppler = limit("max_doppler", dopplers, 0, length // 16)
    zone = math.ceil(max(max_delay, -min_delay)), math.ceil(max_doppler)
    any_row = np.ones((1, length), complex)
    region = {"min_delay": min_delay, "max_delay": max_delay, "max_doppler": max_doppler}
    memory = _ENDLESS if given.get("clutter_frames") is None else given["clutter_frames"]
    options = given | region | {"calibration": None, "clutter_frames": memory}
    settings = settle(SequenceSet(any_row, any_row, length, True, *zone, ()), options)
    known = _calibration(given.get("calibration"), settings)

    frames, channels = settings.integrate, settings.layout.channels
    if length * frames > MAX_LENGTH:
        raise OptionError("integrate", f"makes CPIs of {length * frames} samples, over the limit of {MAX_LENGTH}")
    cut = Cut.of(length, frames, settings.region, round(known.delay) if known else 0)
    require_memory(settings.workers * cut.span * (_BYTES_PER_SAMPLE + 100 * channels), "this detector")
    return dataclasses.replace(settings, calibration=known), cut


def _calibration(source: Any, settings: Settings) -> Calibration | None:
    """One that was made with any set. With no `start_time`, its delay is counted from the first sample heard."""
    if source in (None, "", False):
        return None
    known, channels = Calibration.of(source), settings.layout.channels
    known.check_rate(settings.sample_rate)
    if known.oversample != 1:
        raise OptionError(
            "calibration", f"was made with oversample {known.oversample}, and covers only part of the band"
        )
    if channels not in (1, len(known.responses)):
        raise OptionError("calibration", f"has {len(known.responses)} channel(s), not {channels}")
    if settings.start_time is not None:
        return known
    return dataclasses.replace(known, delay=known.delay - (known.start_lag or 0.0), start_lag=None)

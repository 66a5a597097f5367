"""How much of the delay-Doppler plane a frame can sound, and what is sounded by default."""

import math
from collections.abc import Collection

import numpy as np

from .._common.checks import FlagError, OptionError
from .._echo.layout import Layout
from .._echo.region import Region
from .._echo.sweep import Peak, second_peak
from .._echo.waveforms import Waveforms

MOST_UNKNOWNS = 10_000
MOST_SHARE = 0.9  # Of a frame's samples.
SLOW_UNKNOWNS = 4000
GUARD = 4  # Taps that are fitted on each side and not given, for the tails of paths between samples.
_TAILS = 4  # Shapes that are fitted for what those tails have beyond the guards.
_MORE_FUNCTIONS = 5  # Beyond two for each bin of Doppler, so that a tap is right at the frame's edges too.
_QUICK_UNKNOWNS = 1500  # A default zone is set up in a few seconds.
_ALIKE = 0.7  # Of the peak's power. Least squares cannot part two places whose echoes are so alike.
_CLEARANCE = 1.0  # Bins that a default zone keeps from that on each side, since the functions reach beyond it.
_ORIGIN = Region(0, 0, 0, 0)


def functions_for(max_doppler: float) -> int:
    """The unknowns of one tap in one frame."""
    return math.ceil(2 * max_doppler) + _MORE_FUNCTIONS if max_doppler else 1


def margins(delays: int, rows: int, max_doppler: float, length: int) -> tuple[int, int]:
    """The guard taps on each side, and the tails, that there is room for. Refuses a zone that is too large."""
    most = min(MOST_UNKNOWNS, int(MOST_SHARE * length))
    spare = most // (functions_for(max_doppler) * rows) - delays
    if spare < 0:
        raise FlagError(_too_many(delays, rows, max_doppler, most, length))
    tails = min(_TAILS, spare)
    return min(GUARD, (spare - tails) // 2), tails


def _too_many(delays: int, rows: int, max_doppler: float, most: int, length: int) -> str:
    count, fits = functions_for(max_doppler), []
    if delays * rows <= most or rows == 1:
        fits.append(f"max_doppler={max((most // (delays * rows) - _MORE_FUNCTIONS) // 2, 0)}")
    if most >= count * rows:
        fits.append(f"min_delay and max_delay that span {most // (count * rows)} delays")
    limit = f"a frame of {length} samples can give {most}" if most < MOST_UNKNOWNS else f"the limit is {most}"
    return (
        f"{delays} delays at Dopplers up to {max_doppler:g} bins are {delays * rows * count} unknowns, and {limit}. "
        f"What would fit: {', or '.join(fits) or 'a longer set'}"
    )


def delays_of(region: Region) -> range:
    return range(math.floor(region.min_delay), math.ceil(region.max_delay) + 1)


def _unknowns(region: Region, rows: int) -> int:
    """With the tails, and half of the guards."""
    return (len(delays_of(region)) + _TAILS + GUARD) * functions_for(region.max_doppler) * rows


def is_quick(region: Region, rows: int, length: int) -> bool:
    """Whether a frame of `length` samples can give this region, after a few seconds of setting up."""
    if not region.max_doppler and rows == 1:
        return True
    return _unknowns(region, rows) <= min(_QUICK_UNKNOWNS, MOST_SHARE * length)


def is_possible(region: Region, rows: int, length: int) -> bool:
    return len(delays_of(region)) * functions_for(region.max_doppler) * rows <= min(MOST_UNKNOWNS, MOST_SHARE * length)


def _twin(waveforms: Waveforms, region: Region, clearance: float) -> Peak | None:
    """The delay and Doppler by which one place in the region looks like another, as on a chirp's ridge."""
    if not (waveforms.plain and region.max_doppler):
        return None
    widened = region.widened(GUARD / 2, clearance)
    peak = second_peak(waveforms, widened, Layout(1, waveforms.frame_length, 1, 1))
    return peak if peak.level > _ALIKE and peak.delay and peak.doppler else None


def _doppler_clear_of(twin: Peak) -> int:
    return max(math.ceil(twin.doppler / 2 - _CLEARANCE) - 1, 0)


def refuse_twins(waveforms: Waveforms, region: Region) -> None:
    if twin := _twin(waveforms, region, 0):
        raise OptionError(
            "max_doppler", f"is more than can be sounded, since {twin}. Give {_doppler_clear_of(twin)}, or fewer delays"
        )


def default_region(
    whole: Region, free: Collection[str], rows: int, waveforms: Waveforms, needed: Region = _ORIGIN
) -> Region:
    """As much of `whole` as is quick and unambiguous. Only its `free` limits, which the user has left out, are moved.

    Negative delays are given up first to an ambiguity, and then Doppler.
    """
    while True:
        region = _quick_region(whole, free, rows, waveforms.length, needed)
        twin = _twin(waveforms, region, _CLEARANCE)
        if twin and "min_delay" in free and region.min_delay < -GUARD < whole.max_delay:
            whole = whole._replace(min_delay=-GUARD)
        elif twin and "max_doppler" in free:
            fastest = min(_doppler_clear_of(twin), math.ceil(region.max_doppler) - 1)
            whole = whole._replace(min_doppler=-fastest, max_doppler=fastest)
        else:
            return region


def _quick_region(whole: Region, free: Collection[str], rows: int, length: int, needed: Region) -> Region:
    """`whole` if that is quick. Otherwise its `free` limits are drawn in.

    They keep the region `needed`. Beyond that, the last delay and the Doppler get the same share of theirs.
    """
    if is_quick(whole, rows, length):
        return whole
    limits = whole._asdict()
    if "min_delay" in free:
        limits["min_delay"] = max(min(math.floor(needed.min_delay), whole.max_delay) - GUARD, whole.min_delay)
    start = max(limits["min_delay"], 0)
    for share in np.geomspace(1, 1e-4, 200).tolist():
        if "max_delay" in free:
            last = max(start + share * (whole.max_delay - start), needed.max_delay + GUARD)
            limits["max_delay"] = min(math.floor(last), whole.max_delay)
        if "max_doppler" in free:
            fastest = max(math.floor(share * whole.max_doppler), math.ceil(2 * needed.max_doppler) / 2)
            limits["max_doppler"] = min(fastest, whole.max_doppler)
        region = Region(**limits | {"min_doppler": -limits["max_doppler"]})
        if is_quick(region, rows, length):
            break
    return region

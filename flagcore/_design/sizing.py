"""From metres and metres a second to a length and a zone."""

import math

from .._common.checks import MAX_LENGTH, MIN_LENGTH, FlagError, OptionError, positive, whole
from .._common.stretch import longest_walk, modelled_stretch, stretch_of
from .._common.units import Scale

_USUAL_LENGTH = 1024
_WANTED_BINS = 4  # Doppler bins out to the fastest target, where the length is ours to choose.
_LONGEST_CHOSEN = 2**20


def _power_of_two(least: float) -> int:
    return 2 ** math.ceil(math.log2(max(least, 1)))


def _bins(option: str, span: float, step: float) -> int:
    if span / step >= MAX_LENGTH:
        raise OptionError(option, f"is {span / step:.3g} bins, more than any length can hold")
    return math.ceil(span / step - 1e-9)


def _longest_walk(unit: Scale) -> float:
    """In samples, within a frame. `unit` is the scale at a length of 1."""
    return longest_walk(is_modelled=modelled_stretch(unit, 1, math.inf) > 0)


def _short_enough(length: int, unit: Scale, fastest: float, max_delay: int) -> int:
    """Halve a length while the fastest echo walks too far in it, as long as the zone's delays stay apart."""
    walk_per_sample = stretch_of(unit) * fastest / unit.velocity_mps
    while length * walk_per_sample > _longest_walk(unit) and length // 2 > max(2 * max_delay, MIN_LENGTH):
        length //= 2
    return length


def size_for(
    length: int | None,
    max_delay: int | None,
    max_doppler: int | None,
    sample_rate: float | None,
    carrier: float | None,
    max_range: float | None,
    max_velocity: float | None,
    wave_speed: float | None = None,
) -> tuple[int, int, int, list[str]]:
    """The length, max_delay and max_doppler for a request in bins or in metres, and any warnings."""
    rate = None if sample_rate is None else positive("sample_rate", sample_rate)
    carrier = None if carrier is None else positive("carrier", carrier)
    if length is not None:
        length = whole("length", length, MIN_LENGTH, MAX_LENGTH)
    if (max_delay is None) == (max_range is None):
        raise FlagError("give one of max_delay (--max-delay, in samples) and max_range (--max-range, in metres)")
    if (max_doppler is None) == (max_velocity is None):
        raise FlagError("give one of max_doppler (--max-doppler, in bins) and max_velocity (--max-velocity, in m/s)")
    for name, bins in (("max_delay", max_delay), ("max_doppler", max_doppler)):
        whole(name, bins or 0, 0, (length or MAX_LENGTH) - 1)
    unit = Scale.of(1, rate, carrier, 1, None if wave_speed is None else positive("wave_speed", wave_speed))
    warnings = []
    if max_delay is None:
        if rate is None:
            raise OptionError("max_range", "needs --sample-rate (in Python, sample_rate)")
        if (farthest := positive("max_range", max_range)) < unit.range_m:
            raise OptionError(
                "max_range",
                f"is {farthest:g} m, less than one range bin of {unit.range_m:.4g} m: raise the sample rate, or "
                "for sound give --wave-speed (in Python, wave_speed)",
            )
        max_delay = _bins("max_range", farthest, unit.range_m)
    if max_doppler is None:
        if rate is None or carrier is None:
            raise OptionError("max_velocity", "needs --sample-rate and --carrier (in Python, sample_rate and carrier)")
        fastest = positive("max_velocity", max_velocity)
        one_bin = unit.velocity_mps / fastest  # The length at which the fastest target is one bin.
        resolving = _power_of_two(_WANTED_BINS * one_bin)
        if length is None:
            length = max(min(resolving, _LONGEST_CHOSEN), _USUAL_LENGTH, _power_of_two(16 * max_delay))
            length = _short_enough(length, unit, fastest, max_delay)
        max_doppler = _bins("max_velocity", fastest, unit.velocity_mps / length)
        if length < one_bin:
            warnings.append(
                f"all velocities up to {fastest:g} m/s fall inside one Doppler bin of "
                f"{unit.velocity_mps / length:.4g} m/s: a length of {_power_of_two(one_bin)} would resolve them"
            )
    if length is None:
        if max_range is None:
            raise OptionError("length", "is needed unless the zone is given in metres or m/s")
        length = max(_USUAL_LENGTH, _power_of_two(16 * max(max_delay, max_doppler)))
    fastest_bins = max_doppler if max_velocity is None else max_velocity * length / unit.velocity_mps
    if (walk := stretch_of(unit) * fastest_bins) > (limit := _longest_walk(unit)):
        warnings.append(
            f"the fastest echo moves by {walk:.3g} samples within a frame, and the detector follows {limit:g}: at this "
            f"length its limit is {limit / stretch_of(unit) * unit.velocity_mps / length:.3g} m/s. Ask for a shorter "
            "length, or for less range or a lower sample rate, which allow one"
        )
    return length, max_delay, max_doppler, warnings

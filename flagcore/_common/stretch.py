"""Motion stretches a waveform as well as shifting it.

An echo with the Doppler shift f on the carrier fc has a delay that falls by f / fc seconds in each second. So it
*walks* by doppler * fs / fc samples in N, with `doppler` in bins. We call fs / fc the *stretch*.
"""

import math

from .units import Scale

_SOUND = 1e5  # m/s. No sound is faster, and no radio wave slower.
_UNNOTICED = 0.002  # Samples. A walk of w changes an echo by (pi w)^2 / 36 of its energy, which is -60 dB here.

# The searches look for an echo that does not walk. At a walk of 2 samples they see 4.6 dB less of it.
_LONGEST_MODELLED_WALK = 2.0
_LONGEST_IGNORED_WALK = 1.0


def stretch_of(scale: Scale) -> float:
    """The samples by which an echo walks in N, for each bin of its Doppler. NaN without the rate and carrier."""
    return scale.velocity_mps / scale.doppler_hz / scale.range_m


def modelled_stretch(scale: Scale, length: int, max_doppler: float) -> float:
    """The stretch where it matters, which is for sound. For radio, where only orbits are fast enough, it is 0."""
    stretch = stretch_of(scale)
    if math.isnan(stretch) or stretch * max_doppler < _UNNOTICED:
        return 0.0
    wave_speed = 2 * scale.range_m * scale.doppler_hz * length
    return stretch if wave_speed < _SOUND else 0.0


def longest_walk(is_modelled: bool) -> float:
    """In samples. An echo that walks further while it is observed may be missed, split or misplaced."""
    return _LONGEST_MODELLED_WALK if is_modelled else _LONGEST_IGNORED_WALK

"""Which tracks are objects. Foliage sways and goes nowhere, and limbs and wheels belong to a body.

Both give Dopplers that keep changing, by far more than the detections' own deviations. A point target does not.
"""

import math

from .track import SWAY_MPS, Track

_RESTLESS = 4.0  # The mean squared change of Doppler, in deviations, above which a target is no steady point.
_SWAY_M = 0.35  # How far foliage can go.
_BODY_M = 6.0  # How far a part may lie from its body, if a range bin is not more.
_SAME_MPS, _PART_DB = 2.0, 6.0  # A part whose speed differs from its body's by more is this much weaker, or fitful.
_PROOF_S, _PROOF_LOOKS = 0.5, 80  # A doubtful track must stay steady for either.
_CONSTANT = 0.7  # And be seen in this share of the frames.


def _may_be_part(track: Track, body: Track, constant: bool) -> bool:
    """A foot or a wheel moves at anything from rest to twice its body's speed."""
    in_swing = -SWAY_MPS < track.v * math.copysign(1, body.v) < 2.3 * abs(body.v) + _SAME_MPS
    minor = not constant or track.snr_db < body.snr_db - _PART_DB
    return (
        abs(track.r - body.r) < max(_BODY_M, body.cell) + 3 * track.rr**0.5
        and (abs(track.v - body.v) < _SAME_MPS or (in_swing and minor))
        and body.aside(track.sine, track.sine_variance) < 16
    )


def is_object(track: Track, others: list[Track], chances: float) -> bool:
    """Whether a track with enough detections, out of so many `chances`, is to be confirmed now."""
    steady, constant = track.restless < _RESTLESS, track.looks > _CONSTANT * chances
    lasting = track.looks >= _PROOF_LOOKS or (track.seen - track.began >= _PROOF_S and track.looks >= 5)
    if steady and constant and lasting:
        return True
    if track.cell and any(
        (other.id or (other.snr_db > track.snr_db + 3 and other.travelled)) and _may_be_part(track, other, constant)
        for other in others
    ):
        return False
    # A track with no SNRs comes from some other detector, whose deviations may mean little.
    return not track.cell or track.travelled > _SWAY_M or (steady and not track.swayed)

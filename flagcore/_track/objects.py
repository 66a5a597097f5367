"""Which tracks are objects. Foliage sways and goes nowhere, and limbs and wheels belong to a body.

Both give Dopplers that keep changing, by far more than the detections' own deviations. A point target does not.
"""

from .track import Track

_RESTLESS = 4.0  # The mean squared change of Doppler, in deviations, above which a target is no steady point.
_SWAY_MPS, _SWAY_M = 1.0, 0.35  # What foliage can do.
_BODY_M = 6.0  # How far a part may lie from its body, if a range bin is not more.
_PROOF_S, _PROOF_LOOKS = 0.5, 80  # A doubtful track must stay steady for either.


def _may_be_part(track: Track, body: Track) -> bool:
    """A foot or a wheel moves at anything from rest to twice its body's speed."""
    return (
        abs(track.r - body.r) < max(_BODY_M, body.cell) + 3 * track.rr**0.5
        and abs(track.v - body.v) < 1.3 * abs(body.v) + _SWAY_MPS
        and body.aside(track.sine, track.sine_variance) < 16
    )


def is_object(track: Track, others: list[Track]) -> bool:
    """Whether a track with enough detections is to be confirmed now."""
    steady = track.restless < _RESTLESS
    if steady and (track.looks >= _PROOF_LOOKS or (track.seen - track.began >= _PROOF_S and track.looks >= 5)):
        return True
    if track.cell and any(
        (other.id or (other.snr_db > track.snr_db + 3 and other.travelled)) and _may_be_part(track, other)
        for other in others
    ):
        return False
    # A track with no SNRs comes from some other detector, whose deviations may mean little.
    swaying = 16 * track.vv < track.mean**2 < _SWAY_MPS**2
    return not track.cell or track.travelled > _SWAY_M or (steady and not swaying)

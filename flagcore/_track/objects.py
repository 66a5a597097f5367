"""Which tracks are objects. Foliage sways and goes nowhere, and limbs and wheels belong to a body.

Both give Dopplers that keep changing, by far more than the detections' own deviations. A point target does not.
The metres and speeds here are a radar's, which `Sizes` scales.
"""

import math

import numpy as np
import scipy.spatial

from .merge import MERGE_S, are_alongside, furthest, is_extended
from .sizes import Sizes
from .track import SWAY_MPS, Track

_FEW_PAIRS = 50  # Trying so many costs less than building an index.
_RESTLESS = 4.0  # The mean squared change of Doppler, in deviations, above which a target is no steady point.
_SWAY_M = 0.35  # How far foliage can go.
_BODY_M = 6.0  # How far a part may lie from its body, if a range bin is not more.
_BODY_ASIDE = 4.0**2  # And in angle, in squared deviations.
_BODY_DB = 3.0  # By which a body that is not yet confirmed must be the stronger.
_SWING = 2.3  # A foot or a wheel moves at anything from rest to twice its body's speed, and a little more.
_SAME_MPS = 2.0  # A part whose speed differs from its body's by more than this
_PART_DB = 6.0  # is this much weaker, or fitful.
_PROOF_S, _PROOF_LOOKS = 0.5, 80  # A doubtful track must stay steady for either,
_LEAST_LOOKS = 5  # have so many plots,
_CONSTANT = 0.7  # and be seen in this share of the frames.
_OVERLAP_WEIGHT = 0.1  # Of each plot.
_MOST_OVERLAP = 0.25  # So a track that leaves another's target is confirmed after 14 plots.


def _reach(track: Track, range_bin: float, sizes: Sizes) -> float:
    """The furthest in range that a body can lie from this part."""
    return max(_BODY_M * sizes.length, range_bin) + 3 * math.sqrt(track.rr)


def neighbours(waiting: list[Track], tracks: list[Track], sizes: Sizes) -> list[list[Track]]:
    """For each waiting track, all those that are near enough in range to be its body, and maybe others."""
    if len(waiting) * len(tracks) <= _FEW_PAIRS:
        return [tracks] * len(waiting)
    widest = max(track.range_bin for track in tracks)
    tree = scipy.spatial.cKDTree(np.array([[track.r] for track in tracks]))
    reaches = [max(_reach(track, widest, sizes), furthest(sizes)) for track in waiting]
    near = tree.query_ball_point([[track.r] for track in waiting], reaches)
    return [[tracks[index] for index in indices] for indices in near]


def _may_be_part(track: Track, body: Track, constant: bool, sizes: Sizes) -> bool:
    is_body = body.id or (body.snr_db > track.snr_db + _BODY_DB and body.travelled > 0)
    if not is_body or abs(track.r - body.r) >= _reach(track, body.range_bin, sizes):
        return False
    same_speed = abs(track.v - body.v) < _SAME_MPS * sizes.pace
    forwards = track.v * math.copysign(1, body.v)
    in_swing = -SWAY_MPS * sizes.pace < forwards < _SWING * abs(body.v) + _SAME_MPS * sizes.pace
    minor = not constant or track.snr_db < body.snr_db - _PART_DB
    return (same_speed or (in_swing and minor)) and body.aside(track.sine, track.sine_variance) < _BODY_ASIDE


def _is_on_target_of(track: Track, other: Track, sizes: Sizes) -> bool:
    """Two points that appear together get a track each, until it is seen that they stay together."""
    if not other.id or not are_alongside(track, other, sizes):
        return False
    return is_extended(track, sizes) or is_extended(other, sizes) or track.seen - other.began > MERGE_S


def _is_duplicate(track: Track, others: list[Track], sizes: Sizes) -> bool:
    """Note where its newest plot lay, and say whether it has lately been on the target of a confirmed track."""
    now = float(any(_is_on_target_of(track, other, sizes) for other in others))
    track.overlap = now if track.overlap is None else track.overlap + _OVERLAP_WEIGHT * (now - track.overlap)
    return track.overlap > _MOST_OVERLAP


def is_object(track: Track, others: list[Track], chances: int, sizes: Sizes) -> bool:
    """Whether a track with enough plots, out of so many `chances`, is to be confirmed now."""
    if _is_duplicate(track, others, sizes):
        return False
    if not track.range_bin:  # With no SNRs it comes from some other detector, whose deviations may mean little.
        return True
    steady = track.habits.restlessness < _RESTLESS
    constant = track.looks > _CONSTANT * chances
    lasting = track.looks >= _PROOF_LOOKS or (track.seen - track.began >= _PROOF_S and track.looks >= _LEAST_LOOKS)
    if steady and constant and lasting:
        return True
    if any(_may_be_part(track, other, constant, sizes) for other in others):
        return False
    if sizes.length < _SWAY_M:  # It watches hands, which sway and go nowhere too.
        return True
    return track.travelled > _SWAY_M or (steady and not track.habits.swayed)

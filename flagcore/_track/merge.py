"""One track for one extended target: which tracks lie on another's target, and which have stayed there."""

import dataclasses
import math

from .sizes import Sizes
from .track import Track

MERGE_S = 1.0  # For which two tracks must have moved together,
_MERGE_CHECKS = 4  # as seen at so many times.
CHECK_S = MERGE_S / _MERGE_CHECKS
_PARTS_APART = 2.5  # Of the spread of a target's parts: nine pairs of them in ten are nearer.
_FURTHEST = 6.0  # Of that spread, however the plots scatter.
_DEVIATIONS = 3.0
_SAME_SPEED = 0.5  # Of the spread of the parts' velocities. A mean difference under this is no overtaking.
_SHARED_OUT = 1.5  # Of their scatter. Two tracks that take the faster and the slower parts differ by about 1.
_PASSING = 3.0  # One target passes another within twice their reach. This leaves a margin.
_EXTENDED = 0.3  # Plots that scatter by this share of a target's spread come from its parts.


def furthest(sizes: Sizes) -> float:
    """In range, between two tracks on one target."""
    return _FURTHEST * math.sqrt(sizes.range_variance)


def _reach(one: Track, other: Track, sizes: Sizes) -> float:
    scatter = one.range_extent + other.range_extent
    return min(math.sqrt(_PARTS_APART**2 * sizes.range_variance + _DEVIATIONS**2 * scatter), furthest(sizes))


def is_extended(track: Track, sizes: Sizes) -> bool:
    in_range = track.range_extent > _EXTENDED**2 * sizes.range_variance
    return in_range or track.velocity_extent > _EXTENDED**2 * sizes.velocity_variance


def are_alongside(one: Track, other: Track, sizes: Sizes) -> bool:
    """Whether they may be on one target now. Two points that are at rest give no sign of that."""
    if abs(one.r - other.r) > _reach(one, other, sizes) or one.aside(other.sine, other.sine_variance) > _DEVIATIONS**2:
        return False
    variance = one.vv + one.velocity_extent + other.vv + other.velocity_extent
    if not (is_extended(one, sizes) or is_extended(other, sizes)):
        if one.v**2 < _DEVIATIONS**2 * one.vv:
            return False
        variance = min(variance, _SAME_SPEED**2 * sizes.velocity_variance)
    return (one.v - other.v) ** 2 < _DEVIATIONS**2 * variance


@dataclasses.dataclass
class _Spell:
    """A time that two tracks have spent alongside."""

    began: float
    checks: int = 0
    missed: bool = False  # At the last check. A second miss ends it.
    difference: float = 0.0  # The sum of their velocities' differences.


class Merger:
    """Follows the pairs of one sequence's confirmed tracks that are alongside each other."""

    def __init__(self) -> None:
        self._spells: dict[tuple[int, int], _Spell] = {}  # By their ids.

    def duplicates(self, tracks: list[Track], near: list[list[Track]], time: float, sizes: Sizes) -> list[Track]:
        """Those that have stayed on the target of an older one, which is among those `near` them."""
        earlier, self._spells = self._spells, {}
        found = []
        for track, others in zip(tracks, near, strict=True):
            for elder in others:
                if elder.id < track.id and are_alongside(track, elder, sizes):
                    spell = self._spells[elder.id, track.id] = earlier.pop((elder.id, track.id), _Spell(time))
                    spell.checks += 1
                    spell.missed = False
                    spell.difference += track.v - elder.v
                    if _is_lasting(spell, time, track, elder, sizes):
                        found.append(track)
        self._spells |= {
            pair: dataclasses.replace(spell, missed=True) for pair, spell in earlier.items() if not spell.missed
        }
        return found


def _is_lasting(spell: _Spell, time: float, one: Track, other: Track, sizes: Sizes) -> bool:
    """Two targets that pass each other differ in velocity, and are alongside only until that has parted them."""
    seconds = time - spell.began
    if seconds < MERGE_S or spell.checks < _MERGE_CHECKS:
        return False
    passing_speed = abs(spell.difference) / spell.checks
    by_parts = _SHARED_OUT * math.sqrt(one.velocity_extent + other.velocity_extent)
    same_speed = passing_speed < max(_SAME_SPEED * math.sqrt(sizes.velocity_variance), by_parts)
    return same_speed or passing_speed * seconds > _PASSING * _reach(one, other, sizes)

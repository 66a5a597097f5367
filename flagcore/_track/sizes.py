"""How large and how lively targets are taken to be, for all that the user has not said.

A radar watches people and cars. A sensor that resolves centimetres in frames as slow as sound's watches hands. Lengths
shrink with its range bin, and speeds with the root of that, since limbs swing as pendulums do.
"""

import math
from typing import NamedTuple

_PERSON_M, _PERSON_MPS = 1.0, 0.5  # The spread of a person's parts.
_HAND_M = 0.04
_SLOW_FRAME_S = 0.01  # A radio that resolves a hand has far shorter frames.
_WALKER_MPS2 = 1.0
_TURN_RATE = math.radians(3)  # In a second: an aircraft's standard turn.


class Sizes(NamedTuple):
    """`length` and `pace` are the factors on a radar's metres, and on its speeds."""

    length: float
    pace: float
    range_variance: float  # Over an extended target's parts.
    velocity_variance: float


def length_scale(range_bin: float, frame_s: float, range_std: float | None) -> float:
    """From 1 for a radar down to a hand's. Where they are not known, `range_bin` is infinite and `frame_s` 0."""
    if not frame_s:
        return 1.0
    resolved = range_bin * max(_SLOW_FRAME_S / frame_s, 1)
    return min(max(resolved, _HAND_M, range_std or 0) / _PERSON_M, 1.0)


def sizes_at(length: float, range_std: float | None, velocity_std: float | None) -> Sizes:
    pace = math.sqrt(length)
    return Sizes(length, pace, (range_std or _PERSON_M * length) ** 2, (velocity_std or _PERSON_MPS * pace) ** 2)


def usual_acceleration(top_speed: float) -> float:
    """A walker's, or for a faster target what a turn does to its velocity."""
    return max(_WALKER_MPS2, _TURN_RATE * top_speed)

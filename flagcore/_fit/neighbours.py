"""When echoes are too close to be free points."""

import numpy as np

from .._compute.kernel import helper
from .geometry import Geometry, are_within, delay_cells, doppler_cells

NEAR = 1.6  # Cells within which echoes can stand in for each other.
_RESOLUTION = 0.3  # Cells. Two points that come closer than this are one spread echo.
_BLANKING_BLUR = 4.0  # Cells by which that grows, over the amplitude of blanking's highest sidelobe.

# An extended target has so many echoes of like strength within so many cells, each with a near neighbour.
_EXTENDED_ECHOES = 5
_EXTENDED_CELLS = 6.0
_LIKE_STRENGTH = 0.1

SPREAD_REACH = 5.0  # Cells within which lies what a spread echo's shapes miss.
_FAINT = 1 / 30  # Of a neighbour's energy.


@helper
def resolution(blanking: np.record) -> tuple[float, float]:
    """The closest that two points may come, in cells of delay and of Doppler."""
    blur = _BLANKING_BLUR / (1 - blanking.share)
    return _RESOLUTION + blur * blanking.delay_sidelobe**0.5, _RESOLUTION + blur * blanking.doppler_sidelobe**0.5


@helper
def is_blurred(blanking: np.record) -> bool:
    """Whether blanking is so heavy that two points in one main lobe cannot be told apart."""
    later, faster = resolution(blanking)
    return max(later, faster) >= 1


@helper
def are_unresolved(geometry: Geometry, closest: tuple[float, float], one: np.record, other: np.record) -> bool:
    """`closest` is a `resolution`."""
    later = delay_cells(geometry, one, other) / closest[0]
    faster = doppler_cells(geometry, one, other) / closest[1]
    return one.row == other.row and later**2 + faster**2 < 1


@helper
def is_in_extended_target(geometry: Geometry, place: np.record, known: np.ndarray) -> bool:
    """Whether a place lies among many of the `known` places. Free points there would merge in pairs."""
    strongest = 0.0
    nearby = 0
    for other in known:
        if are_within(geometry, place, other, _EXTENDED_CELLS):
            strongest = max(strongest, other.power)
            nearby += 1
    if nearby < _EXTENDED_ECHOES:
        return False
    least = _LIKE_STRENGTH * strongest
    members = 0
    for index, one in enumerate(known):
        if one.power > least and are_within(geometry, place, one, _EXTENDED_CELLS):
            for other_index, other in enumerate(known):
                if other_index != index and other.power > least and are_within(geometry, one, other, NEAR):
                    members += 1
                    break
    return members >= _EXTENDED_ECHOES


@helper
def missed_by_shapes(echo: np.record) -> float:
    """What a spread echo's shapes miss is about as far below them as they are below the echo."""
    return echo.spread**2 / echo.energy if echo.spread else 0.0


@helper
def must_be_anchored(geometry: Geometry, candidate: np.record, echoes: np.ndarray) -> bool:
    """Whether a candidate lies by an anchored echo, or is what a spread one misses. It would merge with those."""
    for echo in echoes:
        if echo.anchored and are_within(geometry, echo, candidate, NEAR):
            return True
        is_faint = candidate.power < min(missed_by_shapes(echo), _FAINT * echo.energy)
        same_delay = delay_cells(geometry, echo, candidate) < 0.5
        if is_faint and same_delay and are_within(geometry, echo, candidate, SPREAD_REACH):
            return True
    return False


@helper
def has_own_delay(geometry: Geometry, candidate: np.record, echoes: np.ndarray) -> bool:
    """Whether a candidate is a target of its own, and not a part of one that has been found."""
    for echo in echoes:
        is_faint = candidate.power < _FAINT * echo.energy
        if delay_cells(geometry, echo, candidate) <= (4.0 if is_faint else NEAR):
            return False
    return True

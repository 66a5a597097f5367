"""What a minor cycle is given, and where it works on one frame."""

from typing import NamedTuple

import numpy as np

from .._compute.kernel import helper, inlined
from .._compute.lanes import TAPS
from .conditions import Conditions
from .disturbance import Background
from .echoes import ECHO, SHAPES, highest_energy
from .geometry import Geometry
from .overlap import Lookup
from .patches import LAGS, first_lag
from .reference import Table
from .residuals import noise_in

# Correlations are scaled up for blanking, but never by two, from which the major cycles would diverge.
LEAST_KEPT = 0.55
SPARE_CANDIDATES = 8  # Taken beyond the room for echoes, since some will be refused.
ANY_CHANGE = 1e100  # Stands in `Workspace.changes` for one that is not known.
_MOST_DOPPLER_MOVE = 1.5  # Cells from a patch's place. Its segments are too long for more.


class Limits(NamedTuple):
    threshold: float  # Of the test for an echo.
    dynamic_range: float  # A power ratio: echoes further under the strongest are not fitted.
    budget: float  # Of work on one frame, in about the time of one transform of a frame.


class Problem(NamedTuple):
    """One frame's residual, as a minor cycle sees it."""

    geometry: Geometry
    limits: Limits
    table: Table
    error_share: float  # The table's error at a cell, as a variance over the energy of what is looked up.
    sparse: bool  # Whether echoes that hardly overlap are left out of each other's fit.
    places: np.ndarray  # Of CANDIDATE: the frame's echoes, and then its candidates from the strongest down.
    patches: np.ndarray
    conditions: Conditions


PROGRESS = np.dtype(
    [
        ("first", "i8"),  # The slots of the echoes being fitted,
        ("end", "i8"),
        ("room", "i8"),  # and the most that `end` may be.
        ("explained", "f8"),  # The energy of the patches' reference that they explain beyond the subtracted echoes.
        ("operations", "f8"),  # Lookups in the table, or their like.
        ("most_operations", "f8"),
    ]
)


class Workspace(NamedTuple):
    """`echoes` begins with those that were subtracted from the residual, with their amplitudes negated.

    Those being fitted follow. So a patch, less all of `echoes[: progress.end]`, is what the present fit leaves.
    """

    progress: np.record
    echoes: np.ndarray
    amplitudes: np.ndarray  # [slot, shape, element]
    overlaps: np.ndarray  # [place, place]: the highest that their echoes can have.
    changes: np.ndarray  # [place]: the most energy by which what is fitted there differs from what was subtracted.
    cluster: np.ndarray  # The slots of the echoes that are solved for together.
    correlations: np.ndarray  # [shape, element], of one echo
    moments: np.ndarray  # [order, half sample]: its patch, summed over time
    first_rows: np.ndarray  # Where each member of the cluster has its shapes in `gram`.
    gram: np.ndarray  # [sender, shape, shape and then channel]: their inner products, and then their correlations
    normal: np.ndarray  # The normal equations of the delays and Dopplers, with their right side last.
    last_steps: np.ndarray  # [unknown]
    scratch: np.ndarray  # [unknown]
    lookup: Lookup

    @classmethod
    def of(cls, geometry: Geometry, capacity: int) -> "Workspace":
        slots = 2 * capacity + 4  # `forms` tries an echo in the spare ones.
        places = 2 * capacity + SPARE_CANDIDATES
        shapes = SHAPES * (capacity + 1)
        unknowns = 2 * (capacity + 1)
        return cls(
            np.zeros(1, PROGRESS)[0],
            np.zeros(slots, ECHO),
            np.zeros((slots, SHAPES, geometry.elements), complex),
            np.zeros((places, places), np.float32),
            np.zeros(places),
            np.zeros(capacity + 2, np.int64),
            np.zeros((SHAPES, geometry.elements), complex),
            np.zeros((3, LAGS), np.complex64),
            np.zeros(capacity + 2, np.int64),
            np.zeros((geometry.senders, shapes, shapes + geometry.channels), complex),
            np.zeros((unknowns, unknowns + 1)),
            np.zeros(unknowns),
            np.zeros(unknowns),
            Lookup.empty(),
        )


@helper
def copy_echo(echoes: np.ndarray, amplitudes: np.ndarray, source: int, target: int, shapes: int) -> None:
    """With the amplitudes of its first `shapes`. The others become 0."""
    echoes[target] = echoes[source]
    if shapes < SHAPES:
        echoes[target].spread = 0
    for shape in range(SHAPES):
        for element in range(amplitudes.shape[2]):
            amplitudes[target, shape, element] = amplitudes[source, shape, element] if shape < shapes else 0j


@helper
def move(geometry: Geometry, place: np.record, echo: np.record, later: float, faster: float) -> None:
    """By so many cells, as far as the patch at its `place` allows."""
    earliest = (first_lag(place) + TAPS // 2 - 0.499) / 2
    latest = earliest + (LAGS - TAPS + 0.998) / 2
    echo.delay = min(max(echo.delay + later * geometry.samples_per_cell, earliest), latest)
    reach = _MOST_DOPPLER_MOVE / geometry.cells_per_bin
    doppler = echo.doppler + faster / geometry.cells_per_bin
    echo.doppler = min(max(doppler, place.doppler - reach), place.doppler + reach)


@helper
def add_changes(earlier: float, later: float) -> float:
    """The most energy that two changes of these energies can have together."""
    return (earlier**0.5 + abs(later) ** 0.5) ** 2


@inlined
def background_of(problem: Problem, progress: np.record, echoes: np.ndarray, more: float) -> Background:
    """For the test of an echo, if the fit explained so much `more` than it does."""
    conditions = problem.conditions
    explained = abs(progress.explained) + more
    kept = max(1 - conditions.blanking.share, LEAST_KEPT)
    left = conditions.levels.energy - explained * kept / problem.table.share
    return Background(
        problem.geometry,
        problem.limits.threshold,
        noise_in(problem.geometry, conditions.levels, left, progress.end - progress.first),
        abs(progress.explained) * problem.error_share,
        not problem.table.peak_only,
        echoes[progress.first : progress.end],
        conditions,
    )


@helper
def even_disturbance(background: Background) -> float:
    """The part of the disturbance that is the same at every cell. It sets how finely a fit is worth making."""
    return background.noise / (1 - background.conditions.blanking.share) ** 2 + background.table_error


@helper
def faintest(problem: Problem, echoes: np.ndarray) -> float:
    """The least power that is within the dynamic range of these echoes."""
    return highest_energy(echoes) / problem.limits.dynamic_range * problem.table.share


@helper
def is_busy(progress: np.record) -> bool:
    """Whether the frame has no room or no budget for another echo."""
    return progress.end == progress.room or progress.operations > progress.most_operations

"""What fixed taps take from the inner product of two echoes, where such taps are fitted to every residual.

Of an echo with the Doppler v they take D(v) times the fixed echo at its delay, where D is the table's cut along the
Dopplers. So two echoes lose the table's cut along the delays, times the one's conjugate D and the other's D.
"""

import numpy as np

from .._compute.kernel import helper
from .._compute.lanes import TAPS, taps, total
from .echoes import BY_DELAY, BY_DOPPLER
from .geometry import Geometry, samples_later
from .overlap import DELAY_ORDERS, Lookup, fill_weights
from .reference import Table


@helper
def _at_rest(table: Table, geometry: Geometry, echo: np.record, order: int, weights: np.ndarray) -> complex:
    """D at an echo's Doppler, or its derivative of that `order`, in cells. 0 if no tap has its delay."""
    _, lags, steps = table.cells.shape
    steps_per_bin = 2 * geometry.size / geometry.length
    step = steps_per_bin * echo.doppler
    if not (table.first_tap <= echo.delay <= table.last_tap and steps // 2 - abs(step) > TAPS // 2):
        return 0j
    first = fill_weights(step + steps // 2, order + 1, weights)
    value = total(taps(table.cells[0, lags // 2], first) * taps(weights, order * TAPS))
    return value * (steps_per_bin / geometry.cells_per_bin) ** order


@helper
def taken_by_taps(
    table: Table, geometry: Geometry, one: np.record, other: np.record, own: int, its: int, work: Lookup
) -> complex:
    """From `inner_product` of the one's shape `own` and the other's shape `its`. The table must hold the two."""
    _, lags, steps = table.cells.shape
    weights = work.doppler_weights
    order = BY_DELAY[own] + BY_DELAY[its]
    first = fill_weights(2 * samples_later(geometry, one, other) + lags // 2, DELAY_ORDERS, weights)
    by_delay = 0j
    for tap in range(TAPS):
        by_delay += table.cells[0, first + tap, steps // 2] * weights[order * TAPS + tap]
    by_delay *= (2 * geometry.samples_per_cell) ** order * (-1) ** BY_DELAY[own]
    at_rest = _at_rest(table, geometry, one, BY_DOPPLER[own], weights).conjugate()
    return table.tap_share * by_delay * at_rest * _at_rest(table, geometry, other, BY_DOPPLER[its], weights)

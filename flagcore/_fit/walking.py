"""Make and correlate echoes that walk in delay, as those of sound do. Each sample then has a delay of its own:

    u[n] = s(n - delay + stretch * doppler * (n - centre) / N) exp(j 2 pi doppler (n - centre) / N)

A patch follows the walk of its place, and the table is the `wideband` ambiguity function.
"""

import numpy as np

from .._compute.kernel import helper
from .._compute.lanes import turned
from .._echo.ramps import lagrange
from .._echo.waveforms import PHASES
from .geometry import Geometry

_TAPS = 6  # Tabulated delays that an echo is interpolated from, which is true to -106 dB.
_LAGRANGE = lagrange(_TAPS)


@helper
def _walked(geometry: Geometry, doppler: float, from_centre: float) -> float:
    """The samples that an echo's delay has gained, so many samples after the CPI's middle."""
    return -geometry.stretch * doppler * from_centre / geometry.length


@helper
def _tabulated(table: np.ndarray, index: int, step: int) -> complex:
    """s(index - step / PHASES), for a `step` that is not negative and at most `index` samples."""
    planes, at = table[step % PHASES], index - step // PHASES
    return complex(planes[0, at], planes[1, at])


@helper
def _locate(geometry: Geometry, n: int, delay: float, reach: int) -> tuple[int, int, float]:
    """s(n - delay) as an index, a step and a fraction of a step. `reach` samples of further delay fit the table."""
    whole = np.floor(delay)
    steps = (delay - whole) * PHASES
    return (n - int(whole) - reach) % geometry.period + reach, int(steps), steps - int(steps)


@helper
def add_walking_echo(
    geometry: Geometry, table: np.ndarray, echo: np.record, own: np.ndarray, frame: int, sign: float, out: np.ndarray
) -> None:
    """Add to the planes `out` an echo with the amplitudes `own` of its shapes, as it is in one `frame` of its CPI."""
    rate = 2 * np.pi * echo.doppler / geometry.length
    growth = complex(0, 2 * np.pi / (geometry.cells_per_bin * geometry.length))
    first = frame * geometry.spacing - (geometry.span - 1) / 2
    phase, turn = sign * turned(rate * first), turned(rate)
    for n in range(geometry.size):
        first_tap = echo.delay + _walked(geometry, echo.doppler, first + n) - (_TAPS // 2 - 1) / PHASES
        index, step, fraction = _locate(geometry, n, first_tap, 2)
        wave = slope = 0j
        for tap in range(_TAPS):
            weight = slope_weight = 0.0
            for order in range(_TAPS - 1, -1, -1):  # Horner's rule
                slope_weight = slope_weight * fraction + weight
                weight = weight * fraction + _LAGRANGE[order, tap]
            value = _tabulated(table, index, step + tap)
            wave += weight * value
            slope += slope_weight * value
        x = growth * (first + n)
        on_wave = own[0] + x * (own[2] + x * own[4])
        on_slope = (own[1] + x * own[3]) * (PHASES * geometry.samples_per_cell)
        value = (wave * on_wave + slope * on_slope) * phase
        out[0, n] += value.real
        out[1, n] += value.imag
        phase *= turn


@helper
def correlate_walking(
    geometry: Geometry,
    table: np.ndarray,
    look: np.ndarray,
    frame: int,
    earliest: float,
    doppler: float,
    out: np.ndarray,
) -> None:
    """Add to `out[segment, half sample]` one look's correlations with echoes from the delay `earliest` on.

    They are interpolated between two tabulated delays, which is true to -45 dB.
    """
    segments, lags = out.shape
    rate = -2 * np.pi * doppler / geometry.length
    first = frame * geometry.spacing - (geometry.span - 1) / 2
    phase, turn = turned(rate * first), turned(rate)
    for segment in range(segments):
        for n in range(segment * geometry.size // segments, (segment + 1) * geometry.size // segments):
            index, step, fraction = _locate(
                geometry, n, earliest + _walked(geometry, doppler, first + n), lags // 2 + 1
            )
            sample = complex(look[0, n], look[1, n]) * phase
            for lag in range(lags):
                earlier = _tabulated(table, index, step + lag * (PHASES // 2))
                later = _tabulated(table, index, step + lag * (PHASES // 2) + 1)
                out[segment, lag] += sample * (earlier + fraction * (later - earlier)).conjugate()
            phase *= turn

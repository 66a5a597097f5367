"""The CFAR threshold for the largest value of a continuous search."""

import math
from collections.abc import Sequence

import numpy as np
import scipy.special

from .._echo.region import Region


def exceedance(level: float, region: Region, information: np.ndarray, elements: int = 1) -> float:
    """The chance that noise alone passes `level` (a power over the noise, summed over `elements`) in the region.

    This is the expected Euler characteristic of a chi-squared field: its area, edge and corner terms.
    """
    delays, dopplers = region.max_delay - region.min_delay, region.max_doppler - region.min_doppler
    area = delays * dopplers * math.sqrt(max(np.linalg.det(information), 0))
    edge = delays * math.sqrt(information[0, 0]) + dopplers * math.sqrt(information[1, 1])
    density = math.exp((elements - 1) * math.log(level) - level - math.lgamma(elements))
    slopes = area * (2 * level - 2 * elements + 1) / (2 * math.pi) + edge * math.sqrt(level / math.pi)
    return density * slopes + float(scipy.special.gammaincc(elements, level))


def level_for(pfa: float, region: Region, informations: Sequence[np.ndarray], elements: int = 1) -> float:
    """The level that noise passes with chance `pfa` in a frame, searched with each of some sequences."""
    wanted = -math.log1p(-pfa)
    level = max(-math.log(wanted), 2.0) + 2 * (elements - 1)
    for _ in range(40):
        expected = sum(exceedance(level, region, information, elements) for information in informations)
        level = max(level + math.log(expected / wanted), elements + 1.0)
    return level


def against_residual(level: float, samples: float) -> float:
    """The same level for noise that is estimated from the `samples` of the frame, after the echo is removed."""
    return (samples - 2) * math.expm1(level / (samples - 2))


def against_frame(level: float, samples: float) -> float:
    """The same level for noise that is estimated with the echo still in the frame."""
    return -samples * math.expm1(-level / (samples - 2))

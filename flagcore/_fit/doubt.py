"""Whatever joins a frame's fit must explain more than the threshold times the *doubt*.

The doubt is the noise, plus the error that the table may have made in what has changed since the samples were read.
"""

import numpy as np

from .._compute.kernel import helper
from .desk import LEAST_KEPT, Desk, Evidence

PILOT_NOISE = 1.25  # Phase noise is measured on half of the leakage, and its error joins every echo's chirp.
_CLOSEST = 0.3  # Cells. Two points that come closer than this are one spread echo.
PRECISION = 2e-11  # Of a frame's energy. Below this the residual is our own rounding, so it counts as noise.

PROGRESS = np.dtype(
    [
        *((name, "i8") for name in ("first", "end", "room")),  # In the desk: the echoes being fitted, and their limit.
        *((name, "f8") for name in ("error", "threshold", "range", "ceiling")),  # The table's error, and the `Limits`.
        ("gain", "f8"),  # What they explain beyond those that the residual lacks.
        ("unsure", "f8"),  # The part of the doubt that is not noise.
        ("doubt", "f8"),
        ("unfound", "f8"),  # The most that an echo may have which the search has not come to.
        ("least", "f8"),  # That an addition must explain.
        ("closest", "f8", 2),  # That two points may come, in cells of delay and of Doppler.
    ]
)


@helper
def set_noise(now: np.record, looks: int, size: int, energy: float) -> None:
    now.noise = max(now.colour[0] * energy / max(looks * size - 2 * now.count, 1), now.input / looks * PRECISION)


@helper
def weigh(seen: Evidence, desk: Desk, fit: np.record, now: np.record) -> None:
    """Renew the doubt, and the least that an addition must explain.

    Each error is a share of the change's energy, over a usual threshold of 25. The table knows nothing of a mask, or of
    what the pilot takes from an echo at its own delay.
    """
    model, kept, error, now.strongest = seen.model, 1 - now.masked, 0.0, 0.0
    for echo in desk.echoes[fit.first : fit.end]:
        error = max(error, 0.01 * now.pilot / (1 + 5 * ((echo.delay - now.leakage) / model.width) ** 2))
        now.strongest = max(now.strongest, echo.energy)
    for axis in range(2):
        fit.closest[axis] = _CLOSEST + 4 * now.ragged[axis] ** 0.5 / kept
    change, error = min(fit.gain, now.strongest), error + 0.08 * (now.ragged[0] + now.ragged[1]) / kept**2
    fit.unsure = fit.gain * (fit.error + now.crowd / model.size) + change * error
    left = now.energy - fit.gain * max(kept, LEAST_KEPT) / seen.table.share
    set_noise(now, model.frames * model.channels, model.size, left)
    fit.doubt = now.noise / kept**2 * (PILOT_NOISE if now.pilot else 1.0) + fit.unsure
    fit.least = max(fit.threshold * fit.doubt, now.strongest / fit.range * seen.table.share)

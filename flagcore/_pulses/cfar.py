"""The test that an echo must pass, against what all the echoes leave of a pulse.

Noise is measured twice: in the gates *at* the echo, and in many more *around* it. The many give the lower threshold,
but clutter such as the ionosphere's fills only some gates. So an echo passes if it stands out of both, or if it stands
out of the few by as much as their small number asks for.
"""

from typing import NamedTuple

import numpy as np
import scipy.signal

from .._search.threshold import against_residual
from .code import Code
from .fit import Echo

_FEWEST_AT = 32  # Gates
_AROUND = 6  # Times as many.
_LAG_CELLS = 2  # Range cells over which the noise's autocorrelation is measured, and three gates more.
_MOST_LAGS = 24
_CLIP = 3.0  # Times the median amplitude, which noise passes in one gate of 500.
_FEWEST_SAMPLES = 4.0


def span_at(code: Code) -> int:
    """The gates that count as lying at an echo."""
    return max(code.length, _FEWEST_AT)


def first_gates(code: Code, delays: np.ndarray | float, span: int, gates: int) -> np.ndarray:
    """Of the `span` gates that lie evenly around each echo, and within the pulse."""
    return np.clip(np.rint(delays + (code.length - span) / 2), 0, max(gates - span, 0)).astype(int)


class Verdict(NamedTuple):
    margin: float  # The echo's energy over what it needs.
    noise: float  # The power at the matched filter's output.


class Cfar:
    """`level` is the threshold for known noise."""

    def __init__(self, code: Code, level: float) -> None:
        self._code, self._level = code, level
        lags = min(round(_LAG_CELLS * code.cell) + 3, _MOST_LAGS)
        self._window = scipy.signal.get_window("bartlett", 2 * lags + 1, fftbins=False)[lags + 1 : -1]
        self._weights = self._window * code.autocorrelation[1:lags].conj()

    def __call__(self, echo: Echo, residual: np.ndarray, free: np.ndarray, floor: float) -> Verdict:
        """`free` is the share of each gate's noise that is still in the residual. No noise is under `floor`."""
        at, around = (self._gates(echo, times * span_at(self._code), len(residual)) for times in (1, _AROUND))
        correlations = self._correlations(residual[around])
        # Noise that a narrow receiver has filtered gives more at the matched filter, and has fewer independent samples.
        colour = max(1 + 2 * (self._weights @ correlations).real, 1.0)
        crowding = 1 + 2 * np.sum(self._window * np.abs(correlations) ** 2)
        colour_variance = 2 * np.sum(np.abs(self._weights) ** 2) / max(free[around].sum(), 1)

        def measured(gates: slice) -> tuple[float, float]:
            count = max(free[gates].sum(), 1)
            noise = max(colour * np.vdot(residual[gates], residual[gates]).real / count, floor)
            samples = max(1 / (crowding / count + colour_variance), _FEWEST_SAMPLES)
            return noise, noise * against_residual(self._level, samples)

        (noise_at, by_few), (_, by_many) = measured(at), measured(around)
        needed = min(by_few, max(by_many, self._level * noise_at))
        return Verdict(echo.energy / needed, noise_at)

    def _gates(self, echo: Echo, span: int, gates: int) -> slice:
        first = int(first_gates(self._code, echo.delay, span, gates))
        return slice(first, first + span)

    def _correlations(self, samples: np.ndarray) -> np.ndarray:
        """From lag 1 on, over that at lag 0. A few strong gates have no more say than the rest."""
        sizes = np.abs(samples) + np.finfo(float).tiny
        samples = samples * np.minimum(_CLIP * np.median(sizes) / sizes, 1)
        lagged = [np.vdot(samples[:-lag], samples[lag:]) for lag in range(1, len(self._weights) + 1)]
        return np.array(lagged) / (np.vdot(samples, samples).real + np.finfo(float).tiny)

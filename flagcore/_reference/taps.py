"""Cancel the leakage and the fixed echoes: a filter from what was sent to what was heard, fitted by least squares."""

import numpy as np
import scipy.linalg

from .cut import Cut
from .sent import Sent

# Added to the diagonal of the normal equations, whose rounding is a tenth of this. It bounds the taps at frequencies
# where nothing was sent, and leaves at most a quarter of this share of the clutter, at the edges of the signal's band.
_RIDGE = 1e-5


class Taps:
    def __init__(self, sent: Sent, cut: Cut) -> None:
        self._sent = sent
        self._delays = cut.last_tap - np.arange(cut.taps)
        self._factor = np.zeros_like(sent.gram)

    def start(self) -> None:
        """A new frame was sent."""
        self._factor[:] = self._sent.gram
        np.einsum("kk->k", self._factor)[:] += _RIDGE
        self._factor, failed = scipy.linalg.lapack.zpotrf(self._factor, lower=True, clean=False, overwrite_a=True)
        assert not failed

    def fit(self, heard: np.ndarray) -> "Fit":
        """To one channel's searched samples, or to what is left of them."""
        correlations = self._sent.taps.correlate(heard)
        weights, _ = scipy.linalg.lapack.zpotrs(self._factor, correlations, lower=True)
        energy = float(np.vdot(weights, correlations).real)
        return Fit(
            self._sent, self._sent.taps.response(weights), energy, int(self._delays[np.abs(correlations).argmax()])
        )


class Fit:
    """The clutter that one fit has found: its `energy`, and the `delay` of its strongest path."""

    def __init__(self, sent: Sent, response: np.ndarray, energy: float, delay: int) -> None:
        self._blocks = sent.taps
        self._response = response
        self.energy = energy
        self.delay = delay

    def write(self, out: np.ndarray) -> None:
        self._blocks.filter(self._response, out)

    def add(self, out: np.ndarray) -> None:
        self._blocks.filter(self._response, out, add=True)

    def subtract(self, out: np.ndarray) -> None:
        self._blocks.filter(-self._response, out, add=True)

"""Cancel the leakage and the fixed echoes: a filter from what was sent to what was heard, fitted by least squares."""

import numpy as np
import scipy.linalg

from .._compute.kernel import helper, inner_kernel
from .._compute.lanes import power
from .._fit.overlap import scaled
from .cut import Cut
from .sent import Sent

# Added to the diagonal of the normal equations, whose rounding is a tenth of this. It bounds the taps at frequencies
# where nothing was sent, and leaves at most a quarter of this share of the clutter, at the edges of the signal's band.
_RIDGE = 1e-5


@helper
def _rotate(first: np.ndarray, second: np.ndarray, sign: float) -> None:
    """Make second[0] zero, and keep first[0] real and first first^H + `sign` second second^H as it is."""
    size = np.sqrt(power(first[0]) + sign * power(second[0]))
    keep, mix = first[0].real / size, scaled(second[0], 1 / size)
    back = scaled(mix.conjugate(), sign)
    for n in range(len(first)):
        one, other = first[n], second[n]
        first[n] = scaled(one, keep) + back * other
        second[n] = scaled(other, keep) - mix * one


@inner_kernel
def _factorise(generators: np.ndarray, out: np.ndarray) -> None:
    """Cholesky's factor of G by the generalised Schur algorithm, in the square of its size. `out` is [column, row].

    G less itself moved one step down its diagonal must be a a^H + b b^H - c c^H - d d^H, for these four `generators`.
    """
    size = len(out)
    for column in range(size):
        leading = generators[0, : size - column]  # It moves down one row with each column.
        for other in range(1, 4):
            _rotate(leading, generators[other, column:], 1.0 if other == 1 else -1.0)
        own = out[column, column:]
        for n in range(len(own)):
            own[n] = leading[n]


class Taps:
    def __init__(self, sent: Sent, cut: Cut) -> None:
        self._sent = sent
        self._delays = cut.last_tap - np.arange(cut.taps)
        self._factor = np.zeros_like(sent.gram)

    def start(self) -> None:
        """A new frame was sent."""
        first_column = self._sent.gram[:, 0].copy()
        first_column[0] = first_column[0].real + _RIDGE
        generators = np.zeros((4, len(first_column)), complex)
        generators[[0, 2]] = first_column / np.sqrt(first_column[0])
        generators[2, 0] = 0
        generators[[3, 1], 1:] = self._sent.ends[:, :-1].conj()
        _factorise(generators, self._factor.T)

    def fit(self, heard: np.ndarray) -> "Fit":
        """To one channel's searched samples, or to what is left of them."""
        correlations = self._sent.taps.correlate(heard)
        halfway = scipy.linalg.blas.ztrsv(self._factor, correlations, lower=True)
        weights = scipy.linalg.blas.ztrsv(self._factor, halfway, lower=True, trans=2)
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

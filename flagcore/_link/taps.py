"""The MMSE estimate of a frame's taps, given what is known of the signal that was sent.

    heard[n] = sum over shapes r of gains[r, block of n] * (shape r, convolved with the signal)[n] + disturbance

From one short block to the next, each gain is a sum of Slepian sequences, as in the sounder. But here the signal is
new in every frame and round, so the normal equations are solved by conjugate gradients.
"""

import functools
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.linalg

from .._compute.fft import fast_size
from .._compute.lanes import aligned
from .branches import convolve, correlate, subtract
from .layout import HOPS
from .spread import Spread

_MOST_TURN = 1 / 12  # Cycles of the highest Doppler in a block. To ignore that much leaves an error 16 dB down.
_WEAKEST_FUNCTION = 1e-3  # Of the strongest one's power.
_MOST_STEPS = 12
_SETTLED = 0.05  # A step that explains less than this of the disturbance for each unknown is the last.


class Estimate(NamedTuple):
    weights: np.ndarray  # [Slepian function, shape]
    gains: np.ndarray  # [block, shape]
    residual: np.ndarray  # What was heard, less the known signal through these taps.
    error: float  # The power that the taps' errors are expected to have, over all delays.


@functools.lru_cache(maxsize=64)
def _slepians(blocks: int, width: float) -> tuple[np.ndarray, np.ndarray]:
    """Orthonormal functions [block, function] whose weights are uncorrelated, and the weights' variances.

    They are for a gain of unit power, whose Dopplers are flat within `width` cycles a block.
    """
    correlation = scipy.linalg.toeplitz(np.sinc(2 * width * np.arange(blocks)))
    variances, functions = scipy.linalg.eigh(correlation, subset_by_value=(_WEAKEST_FUNCTION, np.inf))
    kept = variances > _WEAKEST_FUNCTION * variances.max()
    return functions[:, kept].astype(np.float32), variances[kept].astype(np.float32)


class TapEstimator:
    """For `span` samples, which are a frame of `length` and its margins.

    The known signal runs on for `reach` samples past each end of those.
    """

    def __init__(self, spread: Spread, length: int, span: int, reach: int) -> None:
        fastest = (abs(spread.doppler_centre) + spread.doppler_width) / length
        self.hop = next((hop for hop in HOPS if hop * fastest <= _MOST_TURN), min(HOPS))
        blocks = span // self.hop
        functions, variances = _slepians(blocks, spread.doppler_width * self.hop / length)
        turn = np.exp(2j * np.pi * spread.doppler_centre * self.hop / length * np.arange(blocks))
        self._functions = functions * turn.astype(np.complex64)[:, None]
        self._adjoint = self._functions.conj().T
        self._prior = np.outer(variances, spread.powers).astype(np.float32)  # The variance of each weight.

        filters = aligned((len(spread.powers), fast_size(span + 2 * reach)), np.complex64)
        filters[:, spread.delays - reach] = spread.shapes.T  # Early by `reach`, so each branch begins with `heard`.
        self._spectra = scipy.fft.fft(filters, norm="forward", overwrite_x=True)

    def __call__(
        self, heard: np.ndarray, known: np.ndarray, disturbance: float, earlier: Estimate | None = None
    ) -> Estimate:
        """`disturbance` is the power of all that `known` does not explain. The search starts from `earlier`."""
        branches = convolve(known, self._spectra)
        grams, matched = correlate(branches, heard, self.hop)
        ridge = disturbance / self._prior
        diagonal = np.einsum("brr->r", grams).real / len(grams) + ridge

        def normal(weights: np.ndarray) -> np.ndarray:
            gains = self._functions @ weights
            return self._adjoint @ np.einsum("brs,bs->br", grams, gains) + ridge * weights

        # Conjugate gradients, with the diagonal as the preconditioner.
        gradient = self._adjoint @ matched
        weights = np.zeros_like(gradient)
        if earlier:
            weights += earlier.weights
            gradient -= normal(weights)
        direction = gradient / diagonal
        size = np.vdot(gradient, direction).real
        for _ in range(_MOST_STEPS):
            if size <= _SETTLED * disturbance * gradient.size:
                break
            change = normal(direction)
            step = size / np.vdot(direction, change).real
            weights += step * direction
            gradient -= step * change
            scaled = gradient / diagonal
            earlier_size = size
            size = np.vdot(gradient, scaled).real
            direction = scaled + size / earlier_size * direction

        gains = self._functions @ weights
        error = float(np.sum(disturbance / diagonal)) / len(gains)
        return Estimate(weights, gains, subtract(heard, branches, gains), error)

"""The MMSE estimate of a frame's taps, given what is known of the signal that was sent.

    heard[n] = sum over shapes r of gains[block of n, r] * (shape r, convolved with the signal)[n] + disturbance

The gains stand still within a short block. From block to block each is a sum of Slepian sequences, as in the sounder.
But here the signal is new in every frame and round, so the normal equations are solved by conjugate gradients.
"""

import functools
from typing import NamedTuple

import numpy as np
import scipy.linalg
from numpy.lib.stride_tricks import sliding_window_view

from .scattering import Spread

_HOPS = (128, 64, 32, 16)
_MOST_TURN = 1 / 12  # Cycles of the highest Doppler in a block. To ignore that much leaves an error 19 dB down.
_WEAKEST_FUNCTION = 1e-3  # Of the strongest one's power.
_MOST_STEPS = 12
_SETTLED = 0.02  # A step that explains less than this of the disturbance for each unknown is the last.


class Estimate(NamedTuple):
    gains: np.ndarray  # [block, shape]
    residual: np.ndarray  # What was heard, less the known signal through these taps.
    error: float  # The power that the taps' errors are expected to have, over all delays.


@functools.lru_cache(maxsize=256)
def _slepians(blocks: int, width: float) -> tuple[np.ndarray, np.ndarray]:
    """For a gain of unit power whose Dopplers are flat within `width` cycles a block: orthonormal functions
    [block, function] whose weights are uncorrelated, and the weights' variances."""
    correlation = scipy.linalg.toeplitz(np.sinc(2 * width * np.arange(blocks)))
    variances, functions = scipy.linalg.eigh(correlation, subset_by_value=(_WEAKEST_FUNCTION, np.inf))
    kept = variances > _WEAKEST_FUNCTION * variances.max()
    return functions[:, kept].astype(np.float32), variances[kept].astype(np.float32)


def span_for(samples: int) -> int:
    """The least count from `samples` up that is whole blocks at any hop."""
    return samples + -samples % max(_HOPS)


class TapEstimator:
    """For `heard`, which is a frame of `length` samples and its margins. Each estimate starts from the one before."""

    def __init__(self, heard: np.ndarray, spread: Spread, length: int) -> None:
        fastest = (abs(spread.doppler_centre) + spread.doppler_width) / length
        self.hop = next((hop for hop in _HOPS if hop * fastest <= _MOST_TURN), min(_HOPS))
        self._heard = heard.reshape(-1, self.hop, 1)
        self._spread = spread
        blocks = len(self._heard)
        functions, variances = _slepians(blocks, spread.doppler_width * self.hop / length)
        turn = np.exp(2j * np.pi * spread.doppler_centre * self.hop / length * np.arange(blocks))
        self._functions = functions * turn.astype(np.complex64)[:, None]
        self._adjoint = self._functions.conj().T
        self._prior = np.outer(variances, spread.powers)  # The variance of each weight, [function, shape].
        self._weights = np.zeros(self._prior.shape, np.complex64)

    def __call__(self, known: np.ndarray, disturbance: float) -> Estimate:
        """`known` runs on equally far past each end of what was heard. `disturbance` is the power of all else."""
        branches = self._branches(known)
        adjoints = branches.conj().swapaxes(1, 2)
        grams = adjoints @ branches
        matched = self._adjoint @ (adjoints @ self._heard)[..., 0]
        ridge = disturbance / self._prior
        diagonal = np.einsum("brr->r", grams).real / len(grams) + ridge
        self._solve(grams, ridge, diagonal, matched, disturbance)

        gains = self._functions @ self._weights
        residual = self._heard - branches @ gains[..., None]
        return Estimate(gains, residual.ravel(), float(np.sum(disturbance / diagonal)) / len(gains))

    def _branches(self, known: np.ndarray) -> np.ndarray:
        """The known signal through each shape: [block, sample, shape]."""
        delays, shapes = self._spread.delays, self._spread.shapes
        first = (len(known) - self._heard.size) // 2 - delays[-1]
        latest_first = sliding_window_view(known, len(delays))[first : first + self._heard.size]
        branches = np.ascontiguousarray(latest_first) @ np.ascontiguousarray(shapes[::-1])
        return branches.reshape(-1, self.hop, shapes.shape[1])

    def _solve(
        self, grams: np.ndarray, ridge: np.ndarray, diagonal: np.ndarray, matched: np.ndarray, disturbance: float
    ) -> None:
        """Conjugate gradients, with the diagonal as the preconditioner."""

        def normal(weights: np.ndarray) -> np.ndarray:
            gains = self._functions @ weights
            return self._adjoint @ (grams @ gains[..., None])[..., 0] + ridge * weights

        gradient = matched - normal(self._weights)
        direction = gradient / diagonal
        size = np.vdot(gradient, direction).real
        for _ in range(_MOST_STEPS):
            if size <= _SETTLED * disturbance * gradient.size:
                break
            change = normal(direction)
            step = size / np.vdot(direction, change).real
            self._weights += step * direction
            gradient -= step * change
            scaled = gradient / diagonal
            earlier_size = size
            size = np.vdot(gradient, scaled).real
            direction = scaled + size / earlier_size * direction

"""The paths behind a channel's taps: their delays, between samples, and their mean powers.

The taps' covariance is taken to be  C = noise + sum over paths of power a(delay) a(delay)^H,  where a(delay) holds the
taps of one path. The delays and powers are those of the greatest likelihood, and a path is kept only if it stands out
of the noise. This is sparse Bayesian learning, off the grid. It resolves a few fixed paths, and it gives the right
moments for a crowd of fading ones that are too close to resolve.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.ndimage

from .shapes import Shapes

_FLOOR = 1e-5  # Of the channel's power, in each tap. No model of a radio is true below it.
_WEAKEST = 3 * _FLOOR  # Of the channel's power, for a path.
_FILTER_FLOOR = 0.003  # Of the strongest path. Filters that part close paths more sharply would magnify small faults.
_GRID = 4  # New paths are looked for at this many places in a sample.
_BEYOND = 1.5  # Samples past the outer taps, where a path can still be placed.
_RIVAL = 0.25  # Paths are added together if they stand out by this share of the best.
_MOST_ROUNDS = 16
_MOST_STEPS = 30
_SETTLED = 1e-3  # A step that gains less log-likelihood than this, for one look, is the last.
_LONGEST_STEP = 0.3, 2.0  # In a delay, and in the logarithm of a power.
_NUDGE = 1e-4  # Samples, for the derivative by delay.


class Paths(NamedTuple):
    delays: np.ndarray
    powers: np.ndarray

    def where(self, kept: np.ndarray) -> "Paths":
        return Paths(self.delays[kept], self.powers[kept])


def _forms(vectors: np.ndarray, inverse: np.ndarray, covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each column a: the power that the filter C^-1 a passes of the measured covariance, and of the model's."""
    filters = inverse @ vectors
    measured = np.sum(filters.conj() * (covariance @ filters), axis=0).real
    return measured, np.sum(filters.conj() * vectors, axis=0).real


def sharpen(powers: np.ndarray, vectors: np.ndarray, covariance: np.ndarray, noise: float, steps: int) -> np.ndarray:
    """The same model on a fixed grid of `vectors[tap, place]`, in white noise: some steps towards its best powers."""
    for _ in range(steps):
        model = (vectors * powers) @ vectors.conj().T + noise * np.eye(len(vectors))
        measured, expected = _forms(vectors, np.linalg.inv(model), covariance)
        powers = powers * measured / expected
    return powers


class PathFit:
    """`covariance` and `noise` are between the taps at the delays `taps`. A path must lift the power that is seen in
    its direction by the factor `threshold`.
    """

    def __init__(
        self, taps: np.ndarray, shapes: Shapes, covariance: np.ndarray, noise: np.ndarray, threshold: float
    ) -> None:
        self._taps = taps
        self._shapes = shapes
        self._threshold = threshold
        levels, modes = np.linalg.eigh(noise)  # Rounding may leave some below zero, where taps are ill-determined.
        noise = (modes * levels.clip(0)) @ modes.conj().T
        total = max(np.trace(covariance - noise).real, np.trace(noise).real / len(taps))
        floor = _FLOOR * total * np.eye(len(taps))
        self._covariance, self._noise, self._weakest = covariance + floor, noise + floor, _WEAKEST * total
        nearby = np.arange(-_BEYOND * _GRID, _BEYOND * _GRID + 1) / _GRID
        self._grid = np.unique(taps[:, None] + nearby)
        self._grid_vectors = self.vectors(self._grid)

    def vectors(self, delays: np.ndarray) -> np.ndarray:
        return self._shapes.taps(self._taps, delays)

    def filters(self, paths: Paths) -> np.ndarray:
        """[path, tap]: the sums of the taps that best estimate each path's gain."""
        model = self._model(paths) + _FILTER_FLOOR * paths.powers.max() * np.eye(len(self._taps))
        return paths.powers[:, None] * self.vectors(paths.delays).conj().T @ np.linalg.inv(model)

    def find(self) -> Paths:
        """In the order of their delays."""
        paths, best = Paths(np.zeros(0), np.zeros(0)), math.inf
        for _ in range(_MOST_ROUNDS):
            new = self._candidates(paths)
            if not len(new.delays):
                break
            more = self._refine(Paths(np.r_[paths.delays, new.delays], np.r_[paths.powers, new.powers]))
            paths = self._prune(more)
            cost = self._cost(paths)
            if cost > best - _SETTLED:
                break
            best = cost
        return paths.where(np.argsort(paths.delays))

    def _model(self, paths: Paths) -> np.ndarray:
        vectors = self.vectors(paths.delays)
        return self._noise + (vectors * paths.powers) @ vectors.conj().T

    def _cost(self, paths: Paths) -> float:
        """The negative log-likelihood of one look."""
        factor = scipy.linalg.cho_factor(self._model(paths))
        log_determinant = 2 * np.log(factor[0].diagonal().real).sum()
        return float(log_determinant + np.trace(scipy.linalg.cho_solve(factor, self._covariance)).real)

    def _candidates(self, paths: Paths) -> Paths:
        """The places at which a further path would explain most."""
        measured, expected = _forms(self._grid_vectors, np.linalg.inv(self._model(paths)), self._covariance)
        ratios, powers = measured / expected, (measured - expected) / expected**2
        excess = np.where((ratios > self._threshold) & (powers > self._weakest), ratios - 1, 0)
        around = scipy.ndimage.maximum_filter1d(excess, 2 * _GRID + 1)
        return Paths(self._grid, powers).where((excess == around) & (excess > _RIVAL * excess.max()))

    def _refine(self, paths: Paths) -> Paths:
        """Fisher scoring in the delays and the powers' logarithms, damped as by Levenberg and Marquardt."""
        cost, damping, count = self._cost(paths), 1e-2, len(paths.delays)
        limits = np.repeat(_LONGEST_STEP, count)
        for _ in range(_MOST_STEPS):
            slope, information = self._score(paths)
            while damping < 1e6:
                damped = information + np.diag(damping * information.diagonal() + 1e-9)
                step = np.clip(np.linalg.solve(damped, slope), -limits, limits)
                delays = np.clip(paths.delays + step[:count], self._grid[0], self._grid[-1])
                tried = Paths(delays, paths.powers * np.exp(step[count:]))
                if (gain := cost - self._cost(tried)) > 0:
                    break
                damping *= 10
            else:
                break
            paths, cost, damping = tried, cost - gain, damping / 10
            if gain < _SETTLED / 10:
                break
        return paths

    def _score(self, paths: Paths) -> tuple[np.ndarray, np.ndarray]:
        """The log-likelihood's slope, and its Fisher matrix.

        Each parameter changes C by u v^H + v u^H, where v is its path's vector. For a delay u is the power times the
        derivative of v, and for the logarithm of a power it is half of the power times v.
        """
        vectors = self.vectors(paths.delays)
        derivatives = (self.vectors(paths.delays + _NUDGE) - self.vectors(paths.delays - _NUDGE)) / (2 * _NUDGE)
        u = np.hstack([derivatives * paths.powers, vectors * paths.powers / 2])
        v = np.hstack([vectors, vectors])
        inverse = np.linalg.inv(self._model(paths))
        misfit = inverse @ self._covariance @ inverse - inverse
        slope = 2 * np.sum(v.conj() * (misfit @ u), axis=0).real
        uu, vu, vv = u.conj().T @ inverse @ u, v.conj().T @ inverse @ u, v.conj().T @ inverse @ v
        return slope, 2 * (vu * vu.T + vv * uu.T).real

    def _prune(self, paths: Paths) -> Paths:
        """Drop, one at a time, the paths that would not be added to the others."""
        count = len(paths.delays)
        while len(paths.delays):
            measured, expected = _forms(self.vectors(paths.delays), np.linalg.inv(self._model(paths)), self._covariance)
            ratios = measured / expected / np.maximum(1 - paths.powers * expected, 1e-12)  # With itself left out.
            ratios[paths.powers < self._weakest] = 0
            if ratios.min() > self._threshold:
                break
            paths = paths.where(np.arange(len(ratios)) != ratios.argmin())
        return self._refine(paths) if 0 < len(paths.delays) < count else paths

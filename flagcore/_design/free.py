"""The designer with a free envelope: L-BFGS on the whole row, with a limit on its peak between the samples.

It minimises the squared distance from the ideal Flag over the zone, plus the squared excess of the interpolated power
over the limit. With more unknowns than conditions both reach zero. The limit starts low, and is eased if need be.
"""

import math
from typing import Protocol

import numpy as np
import scipy.fft
import scipy.optimize

from .._common.units import decibels
from .run import Finished, Run
from .wimsl import Problem, peak_gain

GOAL_DB = -113.0  # A little below the 110 dB that single-precision samples can use.
LIMITS_DB = (1.45, 1.9, 2.4, 3.2, 4.5, 6.5)
_BURST_LIMIT_DB = 3.0  # A burst's ends keep it from the ideal under any limit.
_PHASES = 8  # Points to a sample at which the power is limited.
_MARGIN_DB = 0.12  # For what lies between those points, and for an excess that never quite reaches zero.
_EXCESS_WEIGHT = 16.0
_FURTHER_DB, _DEEPEST_DB = 6.0, -140.0  # How far the goal moves for a start that is near it already.
_STALL = 250  # Iterations over which progress is judged.


def conditions_per_unknown(problem: Problem) -> float:
    """An ambiguity function's symmetry makes one real condition a cell, or two for a burst. A row has 2 N unknowns."""
    return problem.curtain[0].size * (1 + bool(problem.pad)) / (2 * problem.zone.length)


class Sidelobes(Protocol):
    def __call__(self, peaks: np.ndarray) -> tuple[float, float, np.ndarray]:
        """The sum and the highest of the squared errors of twice the ambiguity, and half the sum's gradient."""


class AnySidelobes:
    """For any set, delay by delay."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem

    def __call__(self, peaks: np.ndarray) -> tuple[float, float, np.ndarray]:
        problem = self._problem
        errors, shortfall = problem.errors(peaks, peaks), peak_gain(peaks, peaks).real - 1
        levels = np.abs(errors) ** 2
        gradient = sum(problem.gradients(peaks, peaks, errors), 2 * shortfall[:, None] * peaks)
        return levels.sum() + np.sum(shortfall**2), max(levels.max(), np.max(shortfall**2)), gradient


class PeriodicSidelobes:
    """For a periodic set, where a Doppler shift only moves the spectrum, and half the zone mirrors the rest."""

    def __init__(self, problem: Problem) -> None:
        zone, self._chirps = problem.zone, problem.chirps
        ideal = problem.curtain.copy()
        ideal[problem.origin] = 2
        self._ideal, self._delays = ideal[..., zone.dopplers >= 0], zone.delays % zone.length

    def __call__(self, peaks: np.ndarray) -> tuple[float, float, np.ndarray]:
        spectra = scipy.fft.fft(self._chirps + peaks, norm="ortho")
        total, worst, gradient = 0.0, 0.0, np.zeros_like(spectra)
        weights = np.zeros((len(spectra), *spectra.shape), complex)
        for doppler in range(self._ideal.shape[-1]):
            moved, count = np.roll(spectra, -doppler, axis=1), 2 if doppler else 1
            errors = (
                scipy.fft.fft(spectra[:, None] * moved.conj(), overwrite_x=True)[..., self._delays]
                - self._ideal[..., doppler]
            )
            levels = np.abs(errors) ** 2
            total, worst, weights[..., self._delays] = (
                total + count * levels.sum(),
                max(worst, levels.max()),
                count * errors,
            )
            back = scipy.fft.ifft(weights, norm="forward")
            gradient += np.sum(back * moved, axis=1) + np.roll(
                np.sum(back.conj() * spectra[:, None], axis=0), doppler, axis=1
            )
        return total, worst, scipy.fft.ifft(gradient, norm="ortho")


class Objective:
    """The variables are the real and imaginary parts of the peak sequences, which are the rows less their chirps."""

    def __init__(self, problem: Problem, run: Run, binding: bool) -> None:
        self._problem, self._run, self._binding = problem, run, binding
        self.sidelobes: Sidelobes = AnySidelobes(problem) if problem.pad else PeriodicSidelobes(problem)
        self._chirps, size = problem.chirps[:, problem.burst], problem.chirps.shape[1]
        self._turns = np.exp(2j * np.pi * np.outer(np.arange(_PHASES) / _PHASES, scipy.fft.fftfreq(size)))
        # Interpolators disagree on a tone at exactly half the sample rate, so a row is kept free of it.
        self._edge = (-1.0) ** np.arange(problem.zone.length) * (size % 2 == 0) / math.sqrt(size)
        self.limit_db, self.depth_db, self.goal_db = LIMITS_DB[0], 0.0, GOAL_DB

    def _excess(self, peaks: np.ndarray) -> tuple[float, float, np.ndarray]:
        """The mean squared excess of the power over the limit, the highest power, and half the gradient."""
        problem, length = self._problem, peaks.shape[1]
        spectra = scipy.fft.fft(problem.flags(peaks, peaks)[0]) * math.sqrt(length)
        waves = scipy.fft.ifft(spectra[:, None] * self._turns, overwrite_x=True)
        over = waves.real**2  # These arrays are the design's largest, so they are worked on in place.
        over += waves.imag**2
        highest = over.max()
        over -= 10 ** ((self.limit_db - _MARGIN_DB) / 10)
        waves *= np.maximum(over, 0, out=over)
        pulls = scipy.fft.fft(waves, overwrite_x=True)
        back = scipy.fft.ifft(sum(pulls[:, phase] * turn.conj() for phase, turn in enumerate(self._turns)))
        return np.sum(over**2) / length / _PHASES, highest, back[:, problem.burst] * math.sqrt(2 / length) / _PHASES

    def _apart(self, rows: np.ndarray) -> np.ndarray:
        """Without their chirps, which keeps the curtain at exactly half of the peak."""
        return rows - self._problem.overlap(rows)[:, None] * self._chirps

    def __call__(self, variables: np.ndarray) -> tuple[float, np.ndarray]:
        peaks = self._apart(variables.view(complex).reshape(self._chirps.shape))
        sidelobes, worst, gradient = self.sidelobes(peaks)
        excess, highest, by_excess = self._excess(peaks)
        self.depth_db = decibels(worst / 4)
        over_db = max(decibels(highest) + _MARGIN_DB / 2 - self.limit_db, 0)
        self._run.offer(peaks, peaks, max(self.depth_db, self.goal_db) + (200 if self._binding else 1) * over_db)
        if self.depth_db < self.goal_db and not over_db:
            raise Finished("goal")
        edge = (self._chirps + peaks) @ self._edge
        gradient = 2 * self._apart(gradient + _EXCESS_WEIGHT * by_excess + edge[:, None] * self._edge)
        return sidelobes + _EXCESS_WEIGHT * excess + np.sum(np.abs(edge) ** 2), gradient.ravel().view(float)


class _Stalled(Exception):
    """At its present pace, the run would not reach the goal in the iterations that it may use."""


def optimise(problem: Problem, run: Run, max_papr_db: float | None, start_papr_db: float | None = None) -> None:
    """With `max_papr_db`, that one limit holds throughout. Without, a set that is being improved keeps its own."""
    objective, variables = Objective(problem, run, max_papr_db is not None), run.best[0].ravel().view(float).copy()
    limits = (max_papr_db,) if max_papr_db is not None else (_BURST_LIMIT_DB,) if problem.pad else LIMITS_DB
    if start_papr_db is not None and max_papr_db is None:
        limits, depth_db = (
            (max(start_papr_db + _MARGIN_DB, limits[0]),),
            decibels(objective.sidelobes(run.best[0])[1] / 4),
        )
        objective.goal_db = float(np.clip(depth_db - _FURTHER_DB, _DEEPEST_DB, GOAL_DB))
    for objective.limit_db in limits:
        depths: list[float] = []

        def count(latest: np.ndarray, depths: list[float] = depths) -> None:
            run.count_iteration()
            variables[:] = latest
            depths.append(min([objective.depth_db, *depths[-1:]]))
            window = min(_STALL, max(run.iterations // 12, 3))
            if len(depths) > window and objective.limit_db != limits[-1]:
                pace = (depths[-window - 1] - depths[-1]) / window
                if pace * 0.7 * (run.iterations - run.done) < depths[-1] - GOAL_DB:
                    raise _Stalled

        if (steps := run.iterations - run.done) <= 0:
            return
        options = {"maxiter": steps, "maxfun": 10 * steps + 20, "ftol": 0, "gtol": 0}
        try:
            scipy.optimize.minimize(
                objective, variables.copy(), jac=True, method="L-BFGS-B", callback=count, options=options
            )
        except _Stalled:
            continue

"""The paper's accelerated parallel majorization-minimization: Algorithms 1 (asymmetric) and 2."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._common.units import decibels
from .run import Finished, Run
from .wimsl import Problem, constant_modulus, peak_gain, unit_energy


class Point(NamedTuple):
    sent: np.ndarray
    expected: np.ndarray
    errors: np.ndarray
    objective: float


class Majorizer:
    """The objective, and the closed-form minimiser of its surrogate for each block of variables.

    The paper's products with Omega are the gradients of WImSL, so they come from FFTs and no matrix is built.
    """

    def __init__(self, problem: Problem, asymmetric: bool) -> None:
        weights, (count, frame) = problem.weights, problem.chirps.shape
        self.problem, self.epsilon = problem, weights.epsilon
        self.penalty = (1 - weights.beta) / weights.beta if asymmetric else 0.0
        # lambda_max(Lambda): a cell's matrix has 3 (auto) or 4 (cross) blocks of squared norm L.
        auto = weights.alpha * max(3, 2 * weights.rho**2)
        cross = 4 * (1 - weights.alpha) if count > 1 else 0
        self.curvature = frame * max(auto, cross, self.penalty) * 2 * count  # lambda ||x||^2

    def at(self, sent: np.ndarray, expected: np.ndarray) -> Point:
        errors = self.problem.errors(sent, expected)
        shortfall = np.sum(np.abs(peak_gain(sent, expected) - self.epsilon) ** 2)
        return Point(sent, expected, errors, self.problem.wimsl(errors) + self.penalty * shortfall)

    def _gradients(self, point: Point) -> tuple[np.ndarray, np.ndarray]:
        sent, expected, errors, _ = point
        by_sent, by_expected = self.problem.gradients(sent, expected, self.problem.pair_weights * errors)
        pull = self.penalty * (peak_gain(sent, expected) - self.epsilon)[:, None]
        return by_sent + pull * expected, by_expected + pull.conj() * sent

    def reference_step(self, point: Point) -> np.ndarray:
        return self.curvature * point.expected - self._gradients(point)[1]

    def transmit_step(self, point: Point) -> np.ndarray:
        return self.curvature * point.sent - self._gradients(point)[0]

    def symmetric_step(self, point: Point) -> np.ndarray:
        # lambda~ bounds ||Omega + Omega^H||. Each shift is unitary, which gives a tighter bound than the paper's.
        bound = 4 * self.problem.weights.rho * np.sum(self.problem.pair_weights * np.abs(point.errors))
        return (2 * self.curvature + bound) * point.sent - sum(self._gradients(point))


def accelerate(
    point: Point,
    peaks: np.ndarray,
    step: Callable[[Point], np.ndarray],
    project: Callable[[np.ndarray], np.ndarray],
    at: Callable[[np.ndarray], Point],
) -> Point:
    """Two steps, then SQUAREM's extrapolation, drawn back until the objective does not rise."""
    first = project(step(point))
    second = project(step(at(first)))
    velocity = first - peaks
    bend = second - first - velocity
    # The paper prints squared norms here, which overshoot and are then halved back, one evaluation a time.
    stride = -max(float(np.linalg.norm(velocity)) / max(float(np.linalg.norm(bend)), 1e-300), 1.0)
    for _ in range(40):
        trial = at(project(peaks - 2 * stride * velocity + stride**2 * bend))
        if trial.objective <= point.objective:
            return trial
        stride = (stride - 1) / 2
    return point


def iterate(mm: Majorizer, point: Point, asymmetric: bool) -> Point:
    if not asymmetric:
        return accelerate(point, point.sent, mm.symmetric_step, constant_modulus, lambda p: mm.at(p, p))
    half = accelerate(point, point.expected, mm.reference_step, unit_energy, lambda p: mm.at(point.sent, p))
    return accelerate(half, half.sent, mm.transmit_step, constant_modulus, lambda p: mm.at(p, half.expected))


def optimise(problem: Problem, run: Run, asymmetric: bool) -> None:
    mm = Majorizer(problem, asymmetric)
    point = mm.at(run.best[0], unit_energy(run.best[1]))
    run.offer(point.sent, point.expected, decibels(point.objective))
    while run.done < run.iterations:
        point, previous = iterate(mm, point, asymmetric), point
        if point is previous:
            raise Finished("converged")
        run.offer(point.sent, point.expected, decibels(point.objective))
        run.count_iteration()

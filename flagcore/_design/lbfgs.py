"""The default designer: L-BFGS on a norm of the masked sidelobes that tends to their maximum."""

import numpy as np
import scipy.optimize

from .._common.units import decibels
from .run import Finished, Run
from .wimsl import Problem, peak_gain

GOAL_DB = -110.0  # Single-precision samples gain nothing below this.
STAGES = ((2, 0.15), (6, 0.45), (16, 1.0))  # Each norm, and the share of the iterations at which it ends.


class WorstCell:
    """The objective. Variables: the sent peak's phases, then, if asymmetric, the reference's offset from it.

    The reference is held to p_r^H p_s = 1, so the peak stays twice the curtain, and pays for its freedom
    with energy: the offset's energy is capped at what `max_loss_db` of processing gain allows.
    """

    def __init__(self, problem: Problem, run: Run, asymmetric: bool, max_loss_db: float) -> None:
        self.problem, self.run, self.asymmetric, self.norm = problem, run, asymmetric, 2
        self.shape = run.best[0].shape
        self.scale = 1 / np.sqrt(self.shape[1])
        self.cap = max(2 * (10 ** (0.97 * max_loss_db / 10) - 1) - 2 * problem.pad / self.shape[1], 1e-9)
        self.cell_weights = np.sqrt(problem.pair_weights / max(problem.pair_weights.max(), 1e-30))

    def pack(self, sent: np.ndarray, expected: np.ndarray) -> np.ndarray:
        if not self.asymmetric:
            return np.angle(sent).ravel()
        offset = expected - sent
        used = np.minimum(np.sum(np.abs(offset) ** 2, axis=1, keepdims=True) / self.cap, 0.99)
        free = offset / np.sqrt(1 - used) / self.scale
        return np.concatenate([np.angle(sent).ravel(), free.ravel().view(float)])

    def __call__(self, variables: np.ndarray) -> tuple[float, np.ndarray]:
        size, problem = self.shape[0] * self.shape[1], self.problem
        sent = expected = self.scale * np.exp(1j * variables[:size]).reshape(self.shape)
        if self.asymmetric:
            free = self.scale * variables[size:].view(complex).reshape(self.shape)
            squeeze = (1 + np.sum(np.abs(free) ** 2, axis=1, keepdims=True) / self.cap) ** -0.5
            expected = sent + squeeze * free

        errors = problem.errors(sent, expected)
        shortfall = peak_gain(sent, expected) - 1
        levels = np.abs(self.cell_weights * errors) ** 2
        overlap = 2 * self.asymmetric * problem.overlap(sent).real  # It sets the PAPR, so no reference may cancel it.
        levels[problem.origin] += np.abs(shortfall) ** 2 + overlap**2
        worst = max(levels.max(), 1e-30)
        self.run.offer(sent, expected, decibels(worst / 4))
        if decibels(worst / 4) < GOAL_DB:
            raise Finished("goal")

        emphasis = (levels / worst) ** (self.norm // 2 - 1)
        total = np.sum(emphasis * levels)
        slopes = emphasis * self.cell_weights**2 * errors / total
        by_sent, by_expected = problem.gradients(sent, expected, slopes)
        pull = (emphasis[problem.origin] * shortfall / total)[:, None]
        by_expected += pull.conj() * sent
        by_sent += pull * expected + by_expected
        by_sent += (2 * emphasis[problem.origin] * overlap / total)[:, None] * problem.chirps[:, problem.burst]
        gradient = (by_sent * sent.conj()).imag.ravel()
        if self.asymmetric:
            radial = np.sum((by_expected * free.conj()).real, axis=1, keepdims=True)
            by_free = self.scale * (squeeze * by_expected - squeeze**3 * radial / self.cap * free)
            gradient = np.concatenate([gradient, by_free.ravel().view(float)])
        return np.log(worst) / 2 + np.log(total / worst) / self.norm, gradient


def optimise(problem: Problem, run: Run, asymmetric: bool, max_loss_db: float) -> None:
    objective = WorstCell(problem, run, asymmetric, max_loss_db)
    variables = objective.pack(*run.best)
    for objective.norm, share in STAGES:
        if (steps := round(share * run.iterations) - run.done) > 0:
            variables = scipy.optimize.minimize(
                objective,
                variables,
                jac=True,
                method="L-BFGS-B",
                callback=lambda _: run.count_iteration(),
                options={"maxiter": steps, "maxfun": 10 * steps + 20, "ftol": 0, "gtol": 0},
            ).x

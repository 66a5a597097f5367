"""Carriers that stay from frame to frame, as further columns of the fit. They then cost next to nothing."""

from collections.abc import Sequence

import numpy as np

from .solvers import Solver

_SAME = 0.05  # Cycles in a frame, within which two carriers are one.


class KnownCarriers:
    """For carriers at so many `cycles` a sample. Each has a second column, a ramp, for an error in its frequency."""

    def __init__(self, solver: Solver, cycles: Sequence[float]) -> None:
        self.cycles = cycles
        size = solver.functions.shape[1]
        tones = np.exp(2j * np.pi * np.outer(cycles, np.arange(size)))
        columns = np.vstack([tones, tones * np.linspace(-1, 1, size)]).astype(np.complex64)
        self._weights = solver.fit(columns)[0]
        # What the channel's fit leaves of a column tells its size, whatever the channel is.
        self._probes = (columns - [solver.synthesise(each) for each in self._weights]).conj()
        self._inverse = np.linalg.pinv(self._probes.astype(complex) @ columns.T, 1e-6)
        self._spare = solver.spare_share * size

    def remove(self, look: np.ndarray, weights: np.ndarray, noise: float) -> tuple[np.ndarray, float]:
        """From a look's weights and noise power, to those of the fit with the carriers in it."""
        sums = self._probes @ look
        sizes = self._inverse @ sums
        explained = float(np.vdot(sums, sizes).real)
        return weights - sizes.astype(np.complex64) @ self._weights, noise - explained / self._spare


def are_the_same(cycles: Sequence[float], others: Sequence[float], size: int) -> bool:
    """Whether two frames of `size` samples had the same carriers."""
    return len(cycles) == len(others) and np.allclose(sorted(cycles), sorted(others), rtol=0, atol=_SAME / size)

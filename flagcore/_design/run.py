"""One design run: its budget, its progress reports and the best peaks so far."""

import math
import time
from collections.abc import Callable

import numpy as np

Progress = Callable[[int, int, float], None]


class Finished(Exception):
    """The run's time is up, or it has reached its goal."""


class Run:
    def __init__(
        self, peaks: tuple[np.ndarray, np.ndarray], iterations: int, time_limit: float | None, progress: Progress | None
    ) -> None:
        self.best, self.iterations, self.done = peaks, iterations, 0
        self._score, self._progress = math.inf, progress
        self._deadline = time.monotonic() + (time_limit or math.inf)

    def offer(self, sent: np.ndarray, expected: np.ndarray, score: float) -> None:
        """Keep these peaks if their score, a level in dB, is the lowest yet."""
        if score < self._score:
            self.best, self._score = (sent, expected), score
        if time.monotonic() > self._deadline:
            raise Finished("time limit")

    def count_iteration(self) -> None:
        self.done += 1
        if self._progress:
            self._progress(self.done, self.iterations, self._score)

"""The delay-Doppler map of a stream, averaged over its frames."""

import dataclasses

import numpy as np

from .._common.units import Scale
from .._report.picture import Mapper
from .._search.task import Task
from .._stream.chain import Batch


@dataclasses.dataclass(frozen=True, eq=False)
class Map:
    """`snr_db[i, j]` belongs to `delay[i]`, in samples, and `doppler[j]`, in bins. `frames` were averaged.

    `range_m` and `velocity_mps` are the same axes in metres, or NaN where the rate or the carrier is unknown.
    """

    snr_db: np.ndarray
    delay: np.ndarray
    doppler: np.ndarray
    range_m: np.ndarray
    velocity_mps: np.ndarray
    frames: int


class Averager:
    """Sums the maps of the frames that a detector searches. With `most`, only about that many, spread over them."""

    def __init__(self, task: Task, curtains: bool, most: int | None) -> None:
        self._task, self._mapper, self._curtains, self._most = task, Mapper(task, curtains), curtains, most
        self._total = np.zeros((len(self._mapper.delay), len(self._mapper.doppler)))
        self._count = self._seen = 0

    def __call__(self, batch: Batch) -> None:
        frames, solution, _ = batch
        if not frames.searched:
            return
        for index in np.flatnonzero(np.greater(solution.input_energy, 0)).tolist():
            # Each doubling of the stream's length adds as many frames again, each standing for twice as many.
            weight = 1 << (4 * self._seen // self._most).bit_length() if self._most else 1
            if self._seen % weight == 0:
                noise = solution.noise[index] / (1 - solution.blanked[index])
                self._total += weight / noise * self._cells(batch, index)
                self._count += weight
            self._seen += 1

    def _cells(self, batch: Batch, index: int) -> np.ndarray:
        frames, solution, _ = batch
        mapper, geometry = self._mapper, solution.geometry
        if self._curtains:
            return mapper.powers(solution.residuals.samples[index], frames.late)
        residual = solution.residuals.looks(index, geometry.channels if self._most else geometry.looks)
        peaks = mapper.peaks(solution.echoes.of(index), geometry.frames * geometry.elements, frames.late)
        return mapper.powers(residual, frames.late) + peaks

    def result(self, scale: Scale, baseline: float) -> Map:
        mapper, metres, speed = self._mapper, scale.range_m, scale.velocity_mps
        snr_db = 10 * np.log10(self._total / max(self._count, 1) + 1e-30)
        frames = self._seen * self._task.layout.frames
        return Map(
            snr_db, mapper.delay, mapper.doppler, mapper.delay * metres + baseline / 2, mapper.doppler * speed, frames
        )

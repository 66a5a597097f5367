"""The delay-Doppler map of a stream, averaged over its frames."""

import dataclasses

import numpy as np

from .._common.units import Scale
from .._report.picture import Mapper, residual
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
        frames, fit, _ = batch
        mapper, layout = self._mapper, fit.layout
        for index in np.flatnonzero(np.greater(fit.state["input"][: fit.count], 0)).tolist() if frames.searched else ():
            # Each doubling of the stream's length adds as many frames again, each standing for twice as many.
            weight, self._seen = 1 << (4 * self._seen // self._most).bit_length() if self._most else 1, self._seen + 1
            if (self._seen - 1) % weight:
                continue
            now = fit.state[index]
            if self._curtains:
                looks = frames.samples[index * layout.frames : (index + 1) * layout.frames].reshape(fit.looks, -1)
                cells = mapper.powers(looks, frames.late)
            else:
                cells = mapper.powers(
                    residual(fit, index, fit.looks if not self._most else layout.channels), frames.late
                )
                cells += mapper.peaks(fit.echoes[index, : now["count"]], layout.frames * layout.paths, frames.late)
            self._total += weight * cells * ((1 - now["masked"]) / now["noise"] / self._task.noise_gain)
            self._count += weight

    def result(self, scale: Scale, baseline: float) -> Map:
        mapper, metres, speed = self._mapper, scale.range_m, scale.velocity_mps
        snr_db = 10 * np.log10(self._total / max(self._count, 1) + 1e-30)
        frames = self._seen * self._task.layout.frames
        return Map(
            snr_db, mapper.delay, mapper.doppler, mapper.delay * metres + baseline / 2, mapper.doppler * speed, frames
        )

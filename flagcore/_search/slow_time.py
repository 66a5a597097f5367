"""Integration in the two line searches. From one frame of a group to the next, an echo only turns in phase.

Step 1 transforms each tone across the frames, and keeps its best turn. Step 2 adds the frames up with that turn
undone, which makes one frame that holds the echo with all of the group's energy.
"""

from typing import NamedTuple

import numpy as np

from .._echo.layout import Layout
from .._fft import fast_size
from .._kernel import helper
from .._lanes import LANES, aligned, every, put, take, turned
from .._plans import Plan, plan, transform
from .spectra import highest, mean_power, vertex


class SlowTime(NamedTuple):
    plan: Plan
    values: np.ndarray  # One tone's in each frame, and zeros.
    spectra: np.ndarray  # [channel, turn]
    powers: np.ndarray

    @classmethod
    def of(cls, layout: Layout) -> "SlowTime":
        size = fast_size(2 * layout.frames)
        return cls(
            plan(size), aligned(size, np.complex64), aligned((layout.channels, size), np.complex64), aligned(size)
        )


@helper
def best_turns(
    spectra: np.ndarray, cells: tuple[int, int], work: SlowTime, powers: np.ndarray, turns: np.ndarray
) -> None:
    """For a range of `cells` of `spectra[look]`: the power at the best turn, and that turn in cycles a frame."""
    (channels, size), line = work.spectra.shape, work.powers
    frames = len(spectra) // channels
    for cell in range(cells[0], cells[1]):
        for channel in range(channels):
            for frame in range(frames):
                work.values[frame] = spectra[frame * channels + channel, cell]
            transform(work.plan, work.values, work.spectra[channel])
        mean_power(work.spectra, line)
        best, top = 0, highest(line)
        while line[best] < top:
            best += 1
        shift, power = vertex(line[best - 1], top, line[best + 1 - size])
        powers[cell], turns[cell] = power / frames, (best + shift) / size


@helper
def fold(frames: np.ndarray, turn: float, out: np.ndarray) -> None:
    """The planes of sum_k frames[k] exp(-j 2 pi turn k) / sqrt(K)"""
    for start in range(0, out.shape[1], 2048):
        phase, step = len(frames) ** -0.5 + 0j, turned(-2 * np.pi * turn)
        for k, planes in enumerate(frames):
            for n in range(start, min(start + 2048, out.shape[1]), LANES):
                put(out, n, take(planes, n) * phase + (take(out, n) if k else every(0j)))
            phase *= step

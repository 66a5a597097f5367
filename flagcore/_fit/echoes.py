"""The model: a frame is noise plus a sum of echoes, which CLEAN calls its components.

A point target's echo is

    amplitude * u,    u[n] = s(n - delay) exp(j 2 pi doppler (n - centre) / N)

where s is the sequence `row`, with unit energy in one frame. Each element has an amplitude of its own. For sound,
the delay also changes within the frame, as `walking` describes.

An echo that moves, brakes or fades within the frame, or comes from a small body, is *spread*. It has an amplitude for
each of five *shapes*: u, and its derivatives by delay, by Doppler, by both, and by Doppler twice. Those are per cell.
"""

from typing import NamedTuple

import numpy as np

from .._compute.kernel import helper

# The derivatives that make each shape.
BY_DELAY = np.array([0, 1, 0, 1, 0])
BY_DOPPLER = np.array([0, 0, 1, 1, 2])
SHAPES = len(BY_DELAY)

# A place that a search proposes. `power` is the energy that an echo there promises to explain.
CANDIDATE = np.dtype([("frame", "i8"), ("row", "i8"), ("delay", "f8"), ("doppler", "f8"), ("power", "f8")])

ECHO = np.dtype(
    [
        ("row", "i8"),
        ("delay", "f8"),
        ("doppler", "f8"),
        ("energy", "f8"),  # Over all looks.
        ("power", "f8"),  # The part of that energy which no neighbour could explain instead. The test is on this.
        ("spread", "f8"),  # What its other four shapes explain, or 0 for a point.
        ("delay_variance", "f8"),  # Both variances are for unit noise.
        ("doppler_variance", "f8"),
        ("change", "f8"),  # The most energy by which the last minor cycle may have changed it.
        ("pending", "?"),  # It has not been subtracted yet.
        ("anchored", "?"),  # It keeps its place, as a part of an extended target.
        # `inspection` measures these once the search has ended. Until then they are 0.
        ("missing_peak", "f8"),  # The share of its amplitude that its peak sequence lacks: 1 for a mere chirp.
        ("repeating_noise", "f8"),  # The power at its cell of noise that repeats from frame to frame.
        ("clutter_imprint", "f8"),  # The energy of its negative in the clutter that was subtracted.
        # These mean something only within a minor cycle.
        ("patch", "i8"),  # The index of its place, and of the correlations there.
        ("settled", "?"),  # Nothing that it overlaps has changed since it was refined.
        ("in_cluster", "?"),  # It is among those being refined.
        ("earlier_change", "f8"),  # Of its place, before that began.
        ("forms_tried", "?"),
    ],
    align=True,
)


class Echoes(NamedTuple):
    """The echoes of a batch of frames."""

    records: np.ndarray  # [frame, slot], of ECHO
    amplitudes: np.ndarray  # [frame, slot, shape, element]
    counts: np.ndarray  # [frame]: the slots in use.

    @classmethod
    def none(cls, frames: int, capacity: int = 1, elements: int = 1) -> "Echoes":
        amplitudes = np.zeros((frames, capacity, SHAPES, elements), complex)
        return cls(np.zeros((frames, capacity), ECHO), amplitudes, np.zeros(frames, np.int64))

    @property
    def capacity(self) -> int:
        return self.records.shape[1]

    def of(self, frame: int) -> np.ndarray:
        return self.records[frame, : self.counts[frame]]

    def in_use(self, frames: np.ndarray | slice) -> np.ndarray:
        """A mask of shape (frames, capacity)."""
        return np.arange(self.capacity) < self.counts[frames, None]

    def strongest(self, frames: np.ndarray) -> np.ndarray:
        """The highest energy in each of these frames."""
        return self.records["energy"][frames].max(axis=1, where=self.in_use(frames), initial=0.0)

    def drop_weaker(self, frames: np.ndarray, least: np.ndarray) -> np.ndarray:
        """Drop each frame's echoes of no more energy than its `least`. Returns the frames that had any."""
        return self.drop(frames, self.records["energy"][frames] <= least[:, None])

    def drop(self, frames: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        """Drop the echoes that `chosen`, of shape (frames, capacity), marks. Returns the frames that had any."""
        in_use = self.in_use(frames)
        has_any = (chosen & in_use).any(axis=1)
        for frame, stays in zip(frames[has_any], (in_use & ~chosen)[has_any], strict=True):
            kept = np.flatnonzero(stays)
            self.records[frame, : len(kept)] = self.records[frame, kept]
            self.amplitudes[frame, : len(kept)] = self.amplitudes[frame, kept]
            self.counts[frame] = len(kept)
        return frames[has_any]


@helper
def shape_count(echo: np.record) -> int:
    """How many of its shapes have amplitudes."""
    return SHAPES if echo.spread else 1


@helper
def highest_energy(echoes: np.ndarray) -> float:
    highest = 0.0
    for echo in echoes:
        highest = max(highest, echo.energy)
    return highest

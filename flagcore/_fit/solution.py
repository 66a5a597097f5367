"""`Solution`: all that is known of a batch of frames."""

from typing import NamedTuple

import numpy as np

from .conditions import Conditions
from .echoes import Echoes
from .geometry import Geometry
from .minor_cycle import OUTCOME
from .residuals import Residuals

_NOTHING_FITTED = np.zeros((), OUTCOME)
_NOTHING_FITTED["converged"] = True


class Solution(NamedTuple):
    """Each array's first index is the frame, of which the first `frames` are in use. It holds until the next batch."""

    residuals: Residuals
    echoes: Echoes
    conditions: Conditions
    outcomes: np.ndarray  # Of `minor_cycle.OUTCOME`
    dc: np.ndarray  # [frame, look]: the mean of the carriers that were taken out.

    @classmethod
    def empty(cls, residuals: Residuals, capacity: int, sources: int = 1) -> "Solution":
        """With room in each frame for `capacity` echoes, and for the sidebands of so many `sources`."""
        geometry, batch = residuals.geometry, len(residuals.levels)
        return cls(
            residuals,
            Echoes.none(batch, capacity, geometry.elements),
            Conditions.clean(residuals.levels, geometry.rows, sources),
            np.zeros(batch, OUTCOME),
            np.zeros((batch, geometry.looks), np.complex64),
        )

    @property
    def geometry(self) -> Geometry:
        return self.residuals.geometry

    @property
    def frames(self) -> int:
        return self.residuals.count

    @property
    def noise(self) -> np.ndarray:
        """Each frame's power per sample without its echoes, as the waveform sees it after blanking."""
        return self.outcomes["noise"][: self.frames]

    @property
    def input_energy(self) -> np.ndarray:
        """Each frame's. It is NaN where a sample is not finite."""
        return self.residuals.levels["input"][: self.frames]

    @property
    def blanked(self) -> np.ndarray:
        """Each frame's share of time and frequency that was cut out."""
        return self.conditions.blanking["share"][: self.frames]

    def clear(self) -> None:
        """Forget the echoes of the last batch, and all that was found out with them."""
        self.echoes.counts[:] = 0
        self.outcomes[:] = _NOTHING_FITTED
        self.conditions.curtain_noise["measured"] = False

    def leave_only(self, chosen: np.ndarray, sums: int | None = None) -> None:
        """Leave in the residuals the echoes that `chosen`, of shape (frames, capacity), marks, and no others.

        `sums` is as for `Residuals.subtract`.
        """
        frames = slice(self.frames)
        records = self.echoes.records[frames]
        signs = records["pending"].astype(int) - chosen
        signs[~self.echoes.in_use(frames)] = 0
        counts = np.count_nonzero(signs, axis=1)
        if not counts.any():
            return
        changing_first = np.argsort(signs == 0, axis=1)[:, : counts.max()]
        order = np.arange(self.frames)[:, None], changing_first
        amplitudes = signs[order][:, :, None, None] * self.echoes.amplitudes[order]
        changes = Echoes(np.ascontiguousarray(records[order]), amplitudes, counts)
        self.residuals.subtract(np.flatnonzero(counts), changes, self.noise.copy(), sums)

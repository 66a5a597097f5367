"""Measure one strong echo in each frame, such as the direct path, with no test and no subtraction."""

import math
from typing import NamedTuple

import numpy as np

from .._echo.waveforms import Waveforms
from . import patches
from .conditions import Conditions
from .echoes import Echoes
from .minor_cycle import OUTCOME, MinorCycle
from .reference import Reference
from .residuals import Residuals
from .workspace import Limits

_ANY_ECHO = Limits(threshold=1e-30, dynamic_range=math.inf, budget=math.inf)


class Measurement(NamedTuple):
    """Each array runs along the frames. The others mean nothing where `found` is False."""

    found: np.ndarray
    echoes: np.ndarray  # Of ECHO
    amplitudes: np.ndarray  # At the frame's middle, for a waveform of unit energy.
    leftover: np.ndarray  # The energy that the echo leaves.


class SingleEchoFit:
    """For up to `batch` frames of one channel. Load them in `residuals`, find where to look, and call this."""

    def __init__(self, waveforms: Waveforms, batch: int = 1) -> None:
        self.residuals = Residuals(waveforms, batch)
        self._reference = Reference(waveforms, (0, 0))
        self._minor_cycle = MinorCycle(self.residuals.geometry, _ANY_ECHO, capacity=1)
        self._conditions = Conditions.clean(self.residuals.levels, waveforms.count)

    def __call__(self, candidates: np.ndarray) -> Measurement:
        """Refine the candidates, of which each frame has at most one."""
        frames = self.residuals.count
        echoes = Echoes.none(frames)
        outcomes: np.ndarray = np.zeros(frames, OUTCOME)
        if len(candidates):
            around = patches.from_samples(self.residuals, self._reference, candidates)
            self._minor_cycle(self._reference, 0.0, candidates, around, False, self._conditions, echoes, outcomes)
        leftover = outcomes["noise"] * self.residuals.geometry.size
        return Measurement(echoes.counts > 0, echoes.records[:, 0], echoes.amplitudes[:, 0, 0, 0], leftover)

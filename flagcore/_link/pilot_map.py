"""The least-squares gain of each delay and Doppler in one frame, from the pilot.

The map is the detector's and the sounder's, from `Responses`. In a Flag's zone, two cells see each other only if they
lie on one curtain, and then by the chirp's share of the energy. So the normal equations fall apart into one small
system for each curtain, which is a constant plus a diagonal and has a closed inverse.
"""

import math

import numpy as np
import scipy.sparse

from .._compute.lanes import planes_of
from .._echo.waveforms import Waveforms
from .._fit.responses import Responses
from .layout import PILOT_AMPLITUDE


class PilotMap:
    """For whole `delays` and `dopplers`, which are in rising order."""

    def __init__(self, waveforms: Waveforms, row: int, delays: np.ndarray, dopplers: np.ndarray) -> None:
        length = waveforms.length
        flag = waveforms.stream(row, 0.0)
        chirp = waveforms.chirp(row)
        share = abs(np.vdot(chirp, flag)) ** 2 / length

        self._pilot = (PILOT_AMPLITUDE * math.sqrt(length) * flag).astype(np.complex64)
        ends = (int(delays[0]), int(delays[-1]))
        self._responses = Responses.exact(flag[None, None], length, ends, length, dopplers[-1])
        cycles = dopplers[:, None] / length
        times = self._responses.centre + self._responses.hop * np.arange(self._responses.blocks)
        gains = self._responses.gain(cycles) * PILOT_AMPLITUDE * math.sqrt(length) * (1 - share)
        self._across_blocks = (np.exp(-2j * np.pi * cycles * times) / gains).astype(np.complex64)

        tones = (dopplers[:, None] - waveforms.curtains[row][0] * delays).ravel() % length
        _, curtains, sizes = np.unique(tones, return_inverse=True, return_counts=True)
        phases = np.tile(chirp[-delays], len(dopplers))
        self._along_curtains = scipy.sparse.csr_matrix((phases, (curtains, np.arange(len(tones)))))
        self._curtain_of_cell = curtains
        self._leaks = (phases.conj() * share / (1 - share + share * sizes[curtains])).astype(np.complex64)

    def of_one_path(self) -> np.ndarray:
        """The map of the pilot itself, which is a path of gain 1 with no delay and no Doppler."""
        return self(self._pilot)

    def __call__(self, frame: np.ndarray) -> np.ndarray:
        """[Doppler, delay]. A path of gain 1 on the grid gives a cell of 1."""
        responses = self._responses(planes_of(frame[None]), np.zeros(1, np.int64))[0]
        cells = self._across_blocks @ responses
        curtain_sums = self._along_curtains @ cells.ravel()
        return cells - (self._leaks * curtain_sums.take(self._curtain_of_cell)).reshape(cells.shape)

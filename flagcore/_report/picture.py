"""The range-Doppler map of a frame, for people to look at."""

import math

import numpy as np
import scipy.fft

from .._echo.ramps import delayed
from .._fit.responses import Responses
from .._search.task import Task


class Mapper:
    """The matched filter's power at every half sample of `delay` and half bin of `doppler` in the task's region.

    Without `curtains` it is matched to the peak sequence alone, which shows half of an echo's energy.
    """

    def __init__(self, task: Task, curtains: bool) -> None:
        region, waveforms = task.region, task.waveforms
        lags = np.arange(math.floor(2 * region.min_delay), math.ceil(2 * region.max_delay) + 1)
        self._steps = np.arange(math.floor(2 * region.min_doppler), math.ceil(2 * region.max_doppler) + 1)
        self.delay = lags / 2
        self.doppler = self._steps / 2
        self._waveforms = waveforms
        self._is_mimo = task.layout.senders > 1
        self.rows = range(task.layout.senders) if self._is_mimo else task.rows

        reference = task.whole if curtains else task.peak_sequence
        self._share = reference.share
        delays = int(lags[0]) // 2, int(lags[-1]) // 2
        self._lags = lags - 2 * delays[0]
        streams, fastest = reference.streams[self.rows], self.doppler[-1] + 1
        self._responses = Responses.exact(streams, waveforms.frame_length, delays, waveforms.length, fastest)

    def powers(self, looks: np.ndarray, late: float = 0.0) -> np.ndarray:
        """[delay, doppler], as the mean over complex64 `looks` of shape (count, size) that were cut `late`."""
        by_row = np.zeros((len(self.rows), len(self.delay), len(self.doppler)))
        for look in looks:
            if late:
                look = scipy.fft.ifft(delayed(scipy.fft.fft(look), late))
            cells = self._responses.map(look, self._waveforms.length, self._steps)[:, self._lags]
            by_row += (cells.real**2 + cells.imag**2) / (len(looks) * self._share)
        return by_row.mean(axis=0) if self._is_mimo else by_row.max(axis=0)

    def peaks(self, echoes: np.ndarray, looks: int, late: float = 0.0) -> np.ndarray:
        """[delay, doppler]: the main lobes of fitted echoes, whose energies are sums over `looks`, with no curtains."""
        echoes = echoes[np.isin(echoes["row"], self.rows)]
        samples_per_cell, bins_per_cell = self._waveforms.widths
        by_delay = _main_lobe((self.delay - echoes["delay"][:, None] - late) / samples_per_cell)
        by_doppler = _main_lobe((self.doppler - echoes["doppler"][:, None]) / bins_per_cell)
        # The residual's map already shows its share of an echo that has not been subtracted.
        energies = echoes["energy"] / looks * np.where(echoes["pending"], 1 - self._share, 1.0)
        return np.einsum("e,ed,ef->df", energies, by_delay, by_doppler)


def _main_lobe(cells: np.ndarray) -> np.ndarray:
    return np.sinc(np.clip(cells, -1, 1)) ** 2

"""The whole delay-Doppler plane of a frame, for people to look at. The detector never needs it."""

import math

import numpy as np
import scipy.fft

from .._echo.layout import Layout
from .._echo.ramps import delayed
from .._fit.fit import Fit
from .._fit.refine import Limits
from .._search.curtains import CURTAIN
from .._search.peaks import PeakSearch
from .._search.task import Task


def residual(fit: Fit, frame: int, looks: int) -> np.ndarray:
    """What the echoes leave of one of the fit's frames, in its first `looks`, as complex64 of shape (looks, L)."""
    planes = fit.planes[frame * fit.looks : frame * fit.looks + looks, :, : fit.size]
    return planes[:, 0] + np.complex64(1j) * planes[:, 1]


class Mapper:
    """The matched filter's power at every half sample of `delay` and half bin of `doppler` in the task's region."""

    def __init__(self, task: Task) -> None:
        region, self._senders = task.region, task.layout.senders
        self.delay = np.arange(math.floor(2 * region.min_delay), math.ceil(2 * region.max_delay) + 1) / 2
        self.doppler = np.arange(math.floor(2 * region.min_doppler), math.ceil(2 * region.max_doppler) + 1) / 2
        self._fit = Fit(task.waveforms, 1, 1, Limits(0.0, math.inf, math.inf))
        self._peaks = PeakSearch(task.waveforms, region, 2, Layout(), along_curtain=False)
        self.rows = range(self._senders) if self._senders > 1 else task.rows
        self._lines = np.zeros((len(self.rows), len(self.doppler)), CURTAIN)
        self._lines["row"], self._lines["tone"] = np.array(self.rows)[:, None], self.doppler

    def powers(self, looks: np.ndarray, late: float = 0.0) -> np.ndarray:
        """[delay, doppler], as the mean over complex64 `looks` of shape (count, L) that were cut `late`."""
        path, lines = self._peaks.path, self._lines.ravel()
        cells, first = np.zeros((len(lines), path.lags, 2)), round(2 * (self.delay[0] - path.first))
        for look in looks:
            self._fit.start(scipy.fft.ifft(delayed(scipy.fft.fft(look), late)) if late else look)
            for start in range(0, len(lines), self._peaks.group):
                some = lines[start : start + self._peaks.group]
                values = self._peaks.lines(self._fit, some)[: 2 * len(some), : path.lags].reshape(len(some), 2, -1)
                cells[start : start + len(some)] += (values.real**2 + values.imag**2).swapaxes(1, 2)
        rows = cells.reshape(*self._lines.shape, -1)[:, :, first : first + len(self.delay)] / len(looks)
        return (rows.mean(axis=0) if self._senders > 1 else rows.max(axis=0)).T

    def peaks(self, echoes: np.ndarray, looks: int, late: float = 0.0) -> np.ndarray:
        """[delay, doppler]: the main lobes of fitted echoes, whose energies are sums over `looks`, with no curtains."""
        echoes = echoes[np.isin(echoes["row"], self.rows)]
        along, across = (
            np.sinc(np.clip(axis - place[:, None], -1, 1)) ** 2
            for axis, place in ((self.delay, echoes["delay"] + late), (self.doppler, echoes["doppler"]))
        )
        return np.einsum("e,ed,ef->df", echoes["energy"] / looks, along, across)

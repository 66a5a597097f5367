"""The whole delay-Doppler plane of a frame, for people to look at."""

import math

import numpy as np
import scipy.fft

from .._compute.lanes import joined
from .._echo.ramps import delayed
from .._fit.fit import Fit
from .._fit.responses import Responses
from .._search.task import Task


def residual(fit: Fit, frame: int, looks: int) -> np.ndarray:
    """What the echoes leave of one of the fit's frames, in its first `looks`, as complex64 of shape (looks, L)."""
    return joined(fit.residuals[frame, :looks], fit.size)


class Mapper:
    """The matched filter's power at every half sample of `delay` and half bin of `doppler` in the task's region.

    Without `curtains` it is matched to the peak sequence alone, which shows half of an echo's energy.
    """

    def __init__(self, task: Task, curtains: bool) -> None:
        region, waveforms, self._senders = task.region, task.waveforms, task.layout.senders
        lags = np.arange(math.floor(2 * region.min_delay), math.ceil(2 * region.max_delay) + 1)
        self._steps = np.arange(math.floor(2 * region.min_doppler), math.ceil(2 * region.max_doppler) + 1)
        self.delay, self.doppler, self._length = lags / 2, self._steps / 2, waveforms.length
        self._widths = waveforms.widths
        self.rows = range(self._senders) if self._senders > 1 else task.rows
        reference, delays = task.whole if curtains else task.bare, (int(lags[0]) // 2, int(lags[-1]) // 2)
        self._share, self._lags = reference.share, lags - 2 * delays[0]
        self._blocks = Responses.exact(
            reference.streams[self.rows], waveforms.frame_length, delays, waveforms.length, self.doppler[-1] + 1
        )

    def powers(self, looks: np.ndarray, late: float = 0.0) -> np.ndarray:
        """[delay, doppler], as the mean over complex64 `looks` of shape (count, L) that were cut `late`."""
        rows = np.zeros((len(self.rows), len(self.delay), len(self.doppler)))
        for look in looks:
            look = scipy.fft.ifft(delayed(scipy.fft.fft(look), late)) if late else look
            cells = self._blocks.map(look, self._length, self._steps)[:, self._lags]
            rows += (cells.real**2 + cells.imag**2) / (len(looks) * self._share)
        return rows.mean(axis=0) if self._senders > 1 else rows.max(axis=0)

    def peaks(self, echoes: np.ndarray, looks: int, late: float = 0.0) -> np.ndarray:
        """[delay, doppler]: the main lobes of fitted echoes, whose energies are sums over `looks`, with no curtains."""
        echoes = echoes[np.isin(echoes["row"], self.rows)]
        along, across = (
            np.sinc(np.clip(apart / width, -1, 1)) ** 2
            for apart, width in zip(
                (self.delay - echoes["delay"][:, None] - late, self.doppler - echoes["doppler"][:, None]),
                self._widths,
                strict=True,
            )
        )
        return np.einsum("e,ed,ef->df", echoes["energy"] / looks * (1 - echoes["pending"] * self._share), along, across)

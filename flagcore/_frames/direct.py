"""Measure one echo in a frame: the direct path, which `sync` locks on."""

import math
from typing import NamedTuple

import numpy as np

from .._echo.waveforms import Waveforms
from .._fit.echoes import CANDIDATE
from .._fit.single import Measurement, SingleEchoFit
from .._search import threshold
from .._search.outside import plane_search

_RARITY = 12  # Added to the logarithm of the number of cells. Noise then passes the level once in 1000 frames.
_SURE_RARITY = _RARITY + 9  # And this one once in ten million.


class Echo(NamedTuple):
    """`delay` is in the set's samples from the frame's start, and `doppler` is in bins."""

    row: int
    delay: float
    doppler: float
    amplitude: complex
    leftover: float  # The frame's energy that the echo does not explain.


class EchoMeter:
    """An echo is clear if its energy is over `clear_snr` times what it leaves in one sample.

    Over `sure_snr`, no second frame need bear it out.
    """

    def __init__(self, waveforms: Waveforms, batch: int) -> None:
        size = waveforms.frame_length
        log_cells = math.log(size * waveforms.length * waveforms.count)
        level = log_cells + _RARITY
        self.clear_snr = threshold.against_residual(level, size)
        self.sure_snr = threshold.against_residual(log_cells + _SURE_RARITY, size)
        self._fit = SingleEchoFit(waveforms, batch)
        self._search = plane_search(waveforms, threshold.against_frame(level, size), smeared=True)

    def strongest(self, frame: np.ndarray) -> Echo | None:
        """The strongest echo in the whole plane of `frame[1, sample]`, if it is clear."""
        usable = self._fit.residuals.load(frame)
        if not len(usable):
            return None
        (echo,) = _echoes(self._fit(self._search(self._fit.residuals, usable)))
        if echo and abs(echo.amplitude) ** 2 > self.clear_snr * echo.leftover / frame.shape[-1]:
            return echo
        return None

    def near(self, frames: np.ndarray, row: int, delays: np.ndarray) -> tuple[list[Echo | None], list[bool]]:
        """The echo near each frame's delay and Doppler 0, and whether each frame holds NaN or infinity."""
        residuals = self._fit.residuals
        usable = residuals.load(frames)
        candidates = np.zeros(len(usable), CANDIDATE)
        candidates["frame"] = usable
        candidates["row"] = row
        candidates["delay"] = delays[usable]
        return _echoes(self._fit(candidates)), np.isnan(residuals.levels["input"][: len(frames)]).tolist()


def _echoes(measured: Measurement) -> list[Echo | None]:
    places = measured.echoes[["row", "delay", "doppler"]].tolist()
    frames = zip(measured.found.tolist(), places, measured.amplitudes.tolist(), measured.leftover.tolist(), strict=True)
    return [
        Echo(row, delay, doppler, amplitude, leftover) if found else None
        for found, (row, delay, doppler), amplitude, leftover in frames
    ]

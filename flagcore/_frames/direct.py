"""Measure one echo in a frame: the direct path, which `sync` locks on."""

import math
from typing import NamedTuple

import numpy as np

from .._echo.waveforms import Waveforms
from .._fit.echoes import GUESS, Limits
from .._fit.fit import Fit
from .._fit.reference import Reference
from .._search import threshold
from .._search.outside import plane_search

_RARITY = 12  # Added to the logarithm of the number of cells. Noise then passes the level once in 1000 frames.


class Echo(NamedTuple):
    """`delay` is in the set's samples from the frame's start, and `doppler` is in bins."""

    row: int
    delay: float
    doppler: float
    amplitude: complex
    leftover: float  # The frame's energy that the echo does not explain.


class EchoMeter:
    """An echo is clear if its energy is over `clear_snr` times what it leaves in one sample."""

    def __init__(self, waveforms: Waveforms, batch: int) -> None:
        size = waveforms.frame_length
        level = math.log(size * waveforms.length * waveforms.count) + _RARITY
        self.clear_snr = threshold.against_residual(level, size)
        self._fit = Fit(waveforms, batch, 1, Limits(0.0, math.inf, math.inf))
        self._reference = Reference(waveforms, (0, 0))
        self._search = plane_search(waveforms, threshold.against_frame(level, size), smeared=True)

    def strongest(self, frame: np.ndarray) -> Echo | None:
        """The strongest echo in the whole plane of `frame[1, sample]`, if it is clear."""
        usable = self._fit.start(frame)
        if len(usable):
            self._fit.measure(self._reference, self._search(self._fit, usable))
        echo = self._echoes(1)[0]
        if echo and abs(echo.amplitude) ** 2 > self.clear_snr * echo.leftover / frame.shape[-1]:
            return echo
        return None

    def near(self, frames: np.ndarray, row: int, delays: np.ndarray) -> tuple[list[Echo | None], list[bool]]:
        """The echo near each frame's delay and Doppler 0, and whether each frame holds NaN or infinity."""
        usable = self._fit.start(np.ascontiguousarray(frames))
        guesses = np.zeros(len(usable), GUESS)
        guesses["frame"] = usable
        guesses["row"] = row
        guesses["delay"] = delays[usable]
        self._fit.measure(self._reference, guesses)
        return self._echoes(len(frames)), np.isnan(self._fit.state["input"][: len(frames)]).tolist()

    def _echoes(self, count: int) -> list[Echo | None]:
        states = self._fit.state[["count", "energy"]][:count].tolist()
        places = self._fit.echoes[["row", "delay", "doppler"]][:count, 0].tolist()
        amplitudes = self._fit.amplitudes[:count, 0, 0, 0].tolist()
        return [
            Echo(row, delay, doppler, amplitude, leftover) if found else None
            for (found, leftover), (row, delay, doppler), amplitude in zip(states, places, amplitudes, strict=True)
        ]

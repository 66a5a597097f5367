"""Find echoes whose curtain is hidden: two on one curtain can cancel each other's chirp, and step 1 then sees neither.

Their peak sequences do not cancel. A coarse map of a quarter of the first look, made with the peak sequence alone,
costs little and shows such echoes from about 25 dB. The whole frame then says whether its best cell is one.
"""

import math

import numpy as np

from .._fft import fast_size
from .._fit.echoes import GUESS, Model
from .._fit.fit import Fit
from .._fit.responses import Responses
from .._kernel import inner_kernel
from .spectra import highest
from .task import Task

_PASSED = 0.06  # The share of noise frames whose best cell is checked.
_MOST_BLOCKS = 32


@inner_kernel
def _best_cells(responses: np.ndarray, turns: np.ndarray, scratch: np.ndarray, out: np.ndarray) -> None:
    """For each frame: its highest power, and the half sample and the row of `turns` that give it."""
    blocks, lags = responses.shape[1:]
    real, imag, powers, width = scratch[0], scratch[1], scratch[2], scratch.shape[1] - 8
    for item in range(len(responses)):
        for block in range(blocks):
            line, x, y = responses[item, block], scratch[3 + 2 * block], scratch[4 + 2 * block]
            for n in range(lags):
                x[n], y[n] = line[n].real, line[n].imag
        out[item, 0] = 0
        for column in range(len(turns)):
            for n in range(width):
                real[n] = imag[n] = 0
            for block in range(blocks):
                x, y, cos, sin = (
                    scratch[3 + 2 * block],
                    scratch[4 + 2 * block],
                    turns[column, block].real,
                    turns[column, block].imag,
                )
                for n in range(width):
                    real[n], imag[n] = real[n] + x[n] * cos - y[n] * sin, imag[n] + x[n] * sin + y[n] * cos
            next_real, next_imag = real[1:], imag[1:]
            for n in range(width):  # Half way to the next delay, the two add up.
                u, v = real[n] + next_real[n], imag[n] + next_imag[n]
                powers[n] = max(real[n] * real[n] + imag[n] * imag[n], np.float32(0.5) * (u * u + v * v))
            top, lag = highest(powers), 0
            if top > out[item, 0]:
                while powers[lag] < top:
                    lag += 1
                out[item, 0], out[item, 1], out[item, 2] = (
                    top,
                    2 * lag + (real[lag] ** 2 + imag[lag] ** 2 < 0.999 * top),
                    column,
                )


class HiddenSearch:
    def __init__(self, task: Task, model: Model) -> None:
        region, self._rows, self._bare = task.region, np.array(task.rows), task.bare
        delays = math.floor(region.min_delay), max(math.ceil(region.max_delay) - 1, math.floor(region.min_delay))
        lags, fastest = delays[1] - delays[0] + 1, max(region.max_doppler, 2)
        longest = max(int(model.length / (2 * fastest)), 1)  # The fastest echo loses 4 dB in such a block.
        size = fast_size(int(0.97 * (longest + lags)))
        hop = min(longest, size - lags + 1)
        count = int(np.clip(min(model.size // (2 * size), model.length // (4 * hop)), 1, _MOST_BLOCKS))
        streams = task.bare.streams[self._rows, :1]
        self._blocks = Responses(streams, model.size, delays, hop, count, (model.size - count * hop) // 2)
        self._resolution = model.length / (count * hop)
        self._dopplers = np.linspace(-fastest, fastest, math.ceil(3 * fastest / self._resolution) + 1)
        self._turns = np.exp(-2j * np.pi * np.outer(self._dopplers, np.arange(count) * hop / model.length)).astype("c8")
        cells = len(self._rows) * lags
        self._gate = (
            math.log(1.5 * cells * len(self._dopplers) / _PASSED) * task.bare.share * count * hop / model.length
        )
        self._scratch = np.zeros((3 + 2 * count, cells + -cells % 32 + 8), np.float32)

    def __call__(self, fit: Fit, frames: np.ndarray) -> np.ndarray:
        """At most one guess for each of the frames."""
        best, blocks = np.empty((len(frames), 3)), self._blocks
        _best_cells(blocks(fit.planes, frames * fit.looks), self._turns, self._scratch, best)
        passed = (best[:, 0] > self._gate * fit.state["noise"][frames]).nonzero()[0]
        guesses = np.zeros(len(passed), GUESS)
        if len(passed):
            rows, halves = np.divmod(best[passed, 1].astype(int), 2 * blocks.lags)
            guesses["frame"], guesses["row"], guesses["delay"] = (
                frames[passed],
                self._rows[rows],
                blocks.first + halves / 2,
            )
            guesses["doppler"] = self._dopplers[best[passed, 2].astype(int)]
        return fit.sharpen(self._bare, guesses, 0.6 * self._resolution)

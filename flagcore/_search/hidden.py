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
from .._lanes import LANES, aligned, every, head, put, squared, take
from .spectra import highest
from .task import Task

_PASSED = 0.06  # The share of noise frames whose best cell is checked.
_MOST_BLOCKS = 32


@inner_kernel
def _best_cells(
    responses: np.ndarray, turns: np.ndarray, blocks: np.ndarray, powers: np.ndarray, out: np.ndarray
) -> None:
    """For each frame: its highest power, and the half sample and the row of `turns` that give it."""
    line, lags = blocks[-1], responses.shape[2]
    for item, best in enumerate(out):
        for block, response in enumerate(responses[item]):
            for n in range(0, lags, LANES):
                put(blocks[block], n, head(take(response, n), lags - n))
        best[0] = 0
        for column, own in enumerate(turns):
            for n in range(0, lags, 2 * LANES):
                one = two = every(0j)
                for block, turn in enumerate(own):
                    one, two = one + take(blocks[block], n) * turn, two + take(blocks[block], n + LANES) * turn
                put(line, n, one)
                put(line, n + LANES, two)
            for n in range(0, lags, LANES):  # Half way to the next delay, the two add up.
                put(powers, 2 * n, squared(take(line, n)))
                put(powers, 2 * n + LANES, 0.5 * squared(take(line, n) + take(line, n + 1)))
            top, at = highest(powers), 0
            if top > best[0]:
                while powers[at] < top:
                    at += 1
                best[0], best[1], best[2] = top, 2 * (at // (2 * LANES) * LANES + at % LANES) + at // LANES % 2, column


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
        width = cells + -cells % (2 * LANES)
        self._work = aligned((count + 1, 2, width + LANES)), aligned(2 * width)
        self._responses = np.zeros((0, count, cells), np.complex64)  # It grows to the largest batch.

    def __call__(self, fit: Fit, frames: np.ndarray) -> np.ndarray:
        """At most one guess for each of the frames."""
        best, blocks = np.empty((len(frames), 3)), self._blocks
        if len(frames) > len(self._responses):
            self._responses = aligned((len(frames), *self._responses.shape[1:]), np.complex64)
        _best_cells(blocks(fit.planes, frames * fit.looks, self._responses), self._turns, *self._work, best)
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

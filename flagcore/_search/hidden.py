"""Notice echoes whose curtain is hidden: two on one curtain can cancel each other's chirp, so step 1 sees neither.

Their peak sequences do not cancel. A coarse map of a quarter of the first look, made with the peak sequence alone,
costs little and shows such echoes from about 25 dB. The frame is then mapped in full.
"""

import math

import numpy as np

from .._compute.fft import fast_size
from .._compute.kernel import inner_kernel
from .._compute.lanes import LANES, aligned, every, head, put, squared, take
from .._fit.fit import Fit
from .._fit.responses import Responses
from .spectra import highest
from .task import Task

_MOST_BLOCKS = 32


@inner_kernel
def _tops(responses: np.ndarray, turns: np.ndarray, blocks: np.ndarray, powers: np.ndarray, out: np.ndarray) -> None:
    """Each frame's highest power, over its delays and the rows of `turns`."""
    line, lags = blocks[-1], responses.shape[2]
    for item in range(len(out)):
        for block, response in enumerate(responses[item]):
            for n in range(0, lags, LANES):
                put(blocks[block], n, head(take(response, n), lags - n))
        for own in turns:
            for n in range(0, lags, 2 * LANES):
                one = two = every(0j)
                for block, turn in enumerate(own):
                    one, two = one + take(blocks[block], n) * turn, two + take(blocks[block], n + LANES) * turn
                put(line, n, one)
                put(line, n + LANES, two)
            for n in range(0, lags, LANES):  # Half way to the next delay, the two add up.
                put(powers, 2 * n, squared(take(line, n)))
                put(powers, 2 * n + LANES, 0.5 * squared(take(line, n) + take(line, n + 1)))
            out[item] = max(out[item], highest(powers))


class HiddenSearch:
    """Noise alone is taken for such echoes in the share `passed` of the frames."""

    def __init__(self, task: Task, batch: int, passed: float) -> None:
        model, first, fastest = task.model, math.floor(task.region.min_delay), max(task.region.max_doppler, 2)
        lags = max(math.ceil(task.region.max_delay) - first, 1)
        longest = max(int(model.length / (2 * fastest)), 1)  # The fastest echo loses 4 dB in such a block.
        size = fast_size(int(0.97 * (longest + lags)))
        hop = min(longest, size - lags + 1)
        count = int(np.clip(min(model.size // (2 * size), model.length // (4 * hop)), 1, _MOST_BLOCKS))
        streams, used = task.bare.streams[task.rows, :1], count * hop / model.length
        self._blocks = Responses(
            streams, model.size, (first, first + lags - 1), hop, count, (model.size - count * hop) // 2
        )
        dopplers, cells = np.linspace(-fastest, fastest, math.ceil(3 * fastest * used) + 1), self._blocks.width
        turns = np.exp(-2j * np.pi * np.outer(dopplers, np.arange(count) * hop / model.length)).astype(np.complex64)
        self._gate, width = math.log(1.5 * cells * len(dopplers) / passed) * task.bare.share * used, cells + -cells % 16
        self._work = turns, aligned((count + 1, 2, width + LANES)), aligned(2 * width)
        self._responses = aligned((batch, count, cells), np.complex64)

    def __call__(self, fit: Fit, frames: np.ndarray) -> np.ndarray:
        """Those of the frames that seem to hold such echoes."""
        _tops(
            self._blocks(fit.residuals, frames * fit.looks, self._responses), *self._work, tops := np.zeros(len(frames))
        )
        return frames[tops > self._gate * fit.state["noise"][frames]]

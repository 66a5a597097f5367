"""Notice echoes whose curtain is hidden: two on one curtain can cancel each other's chirp, so step 1 sees neither.

Their peak sequences do not cancel. A coarse map of a quarter of the first look, made with the peak sequence alone,
costs little and shows such echoes from about 25 dB. The frame is then mapped in full.
"""

import math

import numpy as np

from .._compute.fft import fast_size
from .._compute.kernel import inner_kernel
from .._compute.lanes import LANES, aligned, every, head, put, squared, take
from .._fit.residuals import Residuals
from .._fit.responses import Responses
from .spectra import highest
from .task import Task

_MOST_BLOCKS = 32
_LEAST_DOPPLER = 2  # Bins that are covered.
_DOPPLERS_PER_CELL = 1.5
_TRIALS_PER_DELAY = 1.5  # The half samples are not independent of the whole ones.


@inner_kernel
def _highest_cells(
    responses: np.ndarray, turns: np.ndarray, blocks: np.ndarray, powers: np.ndarray, out: np.ndarray
) -> None:
    """Each frame's highest power, over its delays and the rows of `turns`. `blocks` and `powers` are work space."""
    line = blocks[-1]
    lags = responses.shape[2]
    for frame in range(len(out)):
        for block, response in enumerate(responses[frame]):
            for n in range(0, lags, LANES):
                put(blocks[block], n, head(take(response, n), lags - n))
        for doppler_turns in turns:
            for n in range(0, lags, 2 * LANES):
                one = two = every(0j)
                for block, turn in enumerate(doppler_turns):
                    one += take(blocks[block], n) * turn
                    two += take(blocks[block], n + LANES) * turn
                put(line, n, one)
                put(line, n + LANES, two)
            for n in range(0, lags, LANES):  # Half way to the next delay, the two add up.
                put(powers, 2 * n, squared(take(line, n)))
                put(powers, 2 * n + LANES, 0.5 * squared(take(line, n) + take(line, n + 1)))
            out[frame] = max(out[frame], highest(powers))


class HiddenSearch:
    """Noise alone is taken for such echoes with the chance `false_alarms`."""

    def __init__(self, task: Task, batch: int, false_alarms: float) -> None:
        geometry, region, reference = task.geometry, task.region, task.peak_sequence
        first = math.floor(region.min_delay)
        lags = max(math.ceil(region.max_delay) - first, 1)
        fastest = max(region.max_doppler, _LEAST_DOPPLER)
        longest_hop = max(int(geometry.length / (2 * fastest)), 1)  # The fastest echo loses 4 dB in such a block.
        transformed = fast_size(int(0.97 * (longest_hop + lags)))  # A slightly shorter block may save a longer one.
        hop = min(longest_hop, transformed - lags + 1)
        # The transforms cover half of a frame at the most, and the blocks a quarter.
        blocks = min(geometry.size // (2 * transformed), geometry.length // (4 * hop))
        blocks = int(np.clip(blocks, 1, _MOST_BLOCKS))
        origin = (geometry.size - blocks * hop) // 2
        streams = reference.streams[task.rows, :1]
        self._correlate_blocks = Responses(streams, geometry.size, (first, first + lags - 1), hop, blocks, origin)

        share_used = blocks * hop / geometry.length
        dopplers = np.linspace(-fastest, fastest, math.ceil(2 * fastest * share_used * _DOPPLERS_PER_CELL) + 1)
        times = np.arange(blocks) * hop / geometry.length
        self._turns = np.exp(-2j * np.pi * np.outer(dopplers, times)).astype(np.complex64)
        delays = self._correlate_blocks.width
        trials = _TRIALS_PER_DELAY * delays * len(dopplers)
        self._gate = math.log(trials / false_alarms) * reference.share * share_used

        padded = delays + -delays % (2 * LANES)
        self._blocks = aligned((blocks + 1, 2, padded + LANES))
        self._powers = aligned(2 * padded)
        self._responses = aligned((batch, blocks, delays), np.complex64)

    def __call__(self, residuals: Residuals, frames: np.ndarray) -> np.ndarray:
        """Those of the frames that seem to hold such echoes."""
        responses = self._correlate_blocks(residuals.planes, frames * residuals.geometry.looks, self._responses)
        tops = np.zeros(len(frames))
        _highest_cells(responses, self._turns, self._blocks, self._powers, tops)
        return frames[tops > self._gate * residuals.levels["noise"][frames]]

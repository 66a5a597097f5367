"""Step 2 for every curtain at once: the peaks of the zone's map, which is a transform across the frame's blocks."""

import math
from typing import NamedTuple

import numpy as np

from .._compute.fft import fast_size
from .._compute.kernel import helper, inner_kernel
from .._compute.lanes import aligned
from .._echo.region import Region
from .._fit.echoes import GUESS, Batch, Model
from .._fit.fit import Fit
from .._fit.patches import LAGS, segments_in_a_frame
from .._fit.reference import Reference
from .across import ABREAST, Across, add_powers
from .spectra import highest, vertex

_LARGEST, _AT_ONCE = 2**25, 2**18  # Cells in a map, and in those that are made together.
_ALONG = (-9, -7, -5, -3, 3, 5, 7, 9)  # Samples from a cell at which its curtain is measured.
_STANDING = 0.6  # Of a cell's power. Noise and the grid seldom take as much off the rest of a bare curtain.


class Grid(NamedTuple):
    """The searched cells. The map has one more Doppler on each side, and the lags that only patches need."""

    first: int  # The map's first lag, in half samples.
    step: float  # Bins from one cell to the next.
    slopes: np.ndarray  # Cells by which each row's curtain rises in a sample of delay. Empty if there are no curtains.
    across: Across
    powers: np.ndarray  # [row, lag, cell], summed over the paths


@helper
def _stands(powers: np.ndarray, lag: int, cell: int, slope: float) -> bool:
    """Whether a cell stands above most of its own curtain. A peak has four times the curtain's power."""
    above = 0
    for step in _ALONG:
        there, at = lag + 2 * step, cell + int(np.rint(slope * step))
        if 0 <= there < len(powers) and 0 <= at < powers.shape[1]:
            above += 1 if powers[there, at] < _STANDING * powers[lag, cell] else -1
    return above >= 0


@helper
def _pick(grid: Grid, gate: float, out: np.ndarray) -> int:
    """Write the local maxima over the gate, and return their count. If they do not fit, return -1."""
    total, powers, (rows, lags, cells) = 0, grid.powers, grid.powers.shape
    for row in range(rows):
        for lag in range(LAGS // 2, lags - LAGS // 2):
            before, line, after = powers[row, lag - 1], powers[row, lag], powers[row, lag + 1]
            for n in range(1, (cells - 1) * (highest(line) > gate)):
                top = line[n]
                if top <= gate or top < max(line[n - 1], before[n - 1], before[n], before[n + 1]):
                    continue
                if top <= max(line[n + 1], after[n - 1], after[n], after[n + 1]):
                    continue
                if len(grid.slopes) and not _stands(powers[row], lag, n, grid.slopes[row]):
                    continue
                if total == len(out):
                    return -1
                (later, one), (faster, other) = vertex(before[n], top, after[n]), vertex(line[n - 1], top, line[n + 1])
                guess, total = out[total], total + 1
                guess.row, guess.power = row, one * other / top
                guess.delay, guess.doppler = (grid.first + lag + later) / 2, (n - cells // 2 + faster) * grid.step
    return total


@inner_kernel
def _search(
    batch: Batch, responses: np.ndarray, grid: Grid, frames: np.ndarray, gates: np.ndarray, out: np.ndarray
) -> int:
    model, lags, total, room = batch.model, grid.powers.shape[1], 0, len(out) // len(frames)
    for slot, frame in enumerate(frames):
        gate, count, own = gates[slot], -1, responses[slot * model.frames * model.channels :]
        if gate < np.inf:
            for row in range(model.rows):
                for lag in range(0, lags, ABREAST):
                    powers = grid.powers[row // model.senders, lag : lag + ABREAST]
                    add_powers(own, model.channels, row * lags + lag, grid.across, row % model.senders > 0, powers)
            while count < 0:
                count, gate = _pick(grid, gate, out[total : total + room]), 2 * gate
            for guess in out[total : total + count]:
                guess.frame = frame
            total += count
    return total


def _blocks_in_a_frame(model: Model, region: Region, lags: int, segments: int) -> int:
    """Five to a cycle of the fastest echo, which then loses 0.6 dB, or a few more if their transforms are shorter.

    Each of so many `segments` has a whole number of them.
    """
    least = min(segments * math.ceil(5 * region.max_doppler * model.size / model.length / segments), model.size)
    counts = range(least, min(least + least // 2, model.size) + 1, segments)
    return min(counts, key=lambda n: 3 * n * fast_size(-(-model.size // n) + lags - 1) + 2 * lags * fast_size(2 * n))


def map_work(model: Model, region: Region) -> float:
    """About what a map costs for each row, in patches. Infinite where there can be none."""
    lags = math.ceil(region.max_delay - region.min_delay) + LAGS // 2
    blocks = _blocks_in_a_frame(model, region, lags + 1, segments_in_a_frame(model))
    if blocks == model.size or 4 * lags * blocks * model.span / model.size * model.rows * model.channels > _LARGEST:
        return math.inf
    return 8 + blocks * lags / model.size * (2 + 4 * model.span / model.frames / model.size)


class Map:
    """Of up to `most` frames at a time. `responses` holds theirs, from which patches can be cut.

    A `lone` map is the only search. Whatever rises towards its fastest Dopplers is a peak there.
    """

    def __init__(self, reference: Reference, model: Model, region: Region, lone: bool = False) -> None:
        delays = math.floor(region.min_delay) - LAGS // 4, math.ceil(region.max_delay) + LAGS // 4
        lags = 2 * (delays[1] - delays[0] + 1)
        count = _blocks_in_a_frame(model, region, lags // 2, 1 if lone else segments_in_a_frame(model))
        hop, looks, self.blocks = model.size / count, model.frames * model.channels, reference.responses(delays, count)
        slots = np.rint(np.arange(model.frames) * model.spacing / hop).astype(np.int64)
        size = fast_size(2 * (int(slots[-1]) + count))
        reach = math.ceil(region.max_doppler * size * hop / model.length) + 1
        step, gains = model.length / (size * hop), self.blocks.gain(np.arange(-reach, reach + 1) / (size * hop)) ** -2
        gains[[0, -1]] *= not lone
        across = Across.of(slots, size, gains / (model.frames * reference.share))
        powers = aligned((model.rows // model.senders, lags, len(gains)))
        self._grid = Grid(2 * delays[0], step, np.array(reference.rates, float) / step, across, powers)
        self.most = max(_AT_ONCE // (looks * count * model.rows * lags), 1)
        self.responses = aligned((self.most * looks, count, model.rows * lags), np.complex64)

    def __call__(self, fit: Fit, frames: np.ndarray, gates: np.ndarray) -> np.ndarray:
        """Each frame's peaks with a power over its gate. Where there are a great many, the weaker are left out.

        An infinite gate makes the responses alone.
        """
        self.blocks(fit.residuals, (frames[:, None] * fit.looks + np.arange(fit.looks)).ravel(), self.responses)
        guesses = np.empty(16 * fit.echoes.shape[1] * len(frames), GUESS)
        return guesses[: _search(fit.batch, self.responses, self._grid, frames, gates, guesses)]

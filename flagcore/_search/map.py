"""Step 2 for every curtain at once: the peaks of the range-Doppler map, a transform across a frame's blocks."""

import math
from typing import NamedTuple

import numpy as np

from .._compute.fft import fast_size
from .._compute.kernel import helper, inner_kernel
from .._compute.lanes import aligned
from .._echo.region import Region
from .._fit import patches
from .._fit.echoes import CANDIDATE
from .._fit.geometry import Geometry
from .._fit.patches import LAGS, segments_in_a_frame
from .._fit.reference import Reference
from .._fit.residuals import Residuals
from .across import ABREAST, Across, add_powers
from .spectra import highest, vertex

_LARGEST = 2**25  # Cells in a map,
_AT_ONCE = 2**18  # and in those that are made together.
_BLOCKS_PER_CYCLE = 5  # Of the fastest echo, which then loses 0.6 dB by turning within a block.
_PEAKS_PER_ECHO = 16  # That a frame has room for.
_ALONG = (-9, -7, -5, -3, 3, 5, 7, 9)  # Samples from a cell at which its curtain is measured.
_STANDING = 0.6  # Of a cell's power. Noise and the grid seldom take as much off the rest of a curtain that has no peak.
_RESPONSES_WORK = 8  # In the time of one patch.


class _Grid(NamedTuple):
    """The searched cells. The map has one more Doppler on each side, and the lags that only patches need."""

    first: int  # The map's first lag, in half samples.
    step: float  # Bins from one cell to the next.
    slopes: np.ndarray  # Cells by which each row's curtain rises in a sample of delay. Empty if there are no curtains.
    across: Across
    powers: np.ndarray  # [row, lag, cell], summed over the elements


@helper
def _stands_over_curtain(powers: np.ndarray, lag: int, cell: int, slope: float) -> bool:
    """Whether a cell stands above most of its own curtain. A peak has four times the curtain's power."""
    votes = 0
    for samples in _ALONG:
        other_lag = lag + 2 * samples
        other_cell = cell + int(np.rint(slope * samples))
        if 0 <= other_lag < len(powers) and 0 <= other_cell < powers.shape[1]:
            votes += 1 if powers[other_lag, other_cell] < _STANDING * powers[lag, cell] else -1
    return votes >= 0


@helper
def _pick(grid: _Grid, gate: float, out: np.ndarray) -> int:
    """Write the local maxima over the gate, and return their count. If they do not fit, return -1."""
    rows, lags, cells = grid.powers.shape
    count = 0
    for row in range(rows):
        powers = grid.powers[row]
        for lag in range(LAGS // 2, lags - LAGS // 2):
            before, line, after = powers[lag - 1], powers[lag], powers[lag + 1]
            if highest(line) <= gate:
                continue
            for cell in range(1, cells - 1):
                top = line[cell]
                if top <= gate or top < max(line[cell - 1], before[cell - 1], before[cell], before[cell + 1]):
                    continue
                if top <= max(line[cell + 1], after[cell - 1], after[cell], after[cell + 1]):
                    continue
                if len(grid.slopes) and not _stands_over_curtain(powers, lag, cell, grid.slopes[row]):
                    continue
                if count == len(out):
                    return -1
                later, top_by_delay = vertex(before[cell], top, after[cell])
                faster, top_by_doppler = vertex(line[cell - 1], top, line[cell + 1])
                peak = out[count]
                peak.row = row
                peak.delay = (grid.first + lag + later) / 2
                peak.doppler = (cell - cells // 2 + faster) * grid.step
                peak.power = top_by_delay * top_by_doppler / top
                count += 1
    return count


@inner_kernel
def _search(
    geometry: Geometry, responses: np.ndarray, grid: _Grid, frames: np.ndarray, gates: np.ndarray, out: np.ndarray
) -> int:
    lags = grid.powers.shape[1]
    room = len(out) // len(frames)
    total = 0
    for position, frame in enumerate(frames):
        gate = gates[position]
        if not gate < np.inf:
            continue
        own = responses[position * geometry.frames * geometry.channels :]
        for row in range(geometry.rows):
            target_row, sender = divmod(row, geometry.senders)
            for lag in range(0, lags, ABREAST):
                powers = grid.powers[target_row, lag : lag + ABREAST]
                add_powers(own, geometry.channels, row * lags + lag, grid.across, sender > 0, powers)
        count = -1
        while count < 0:
            count = _pick(grid, gate, out[total : total + room])
            gate *= 2
        for peak in out[total : total + count]:
            peak.frame = frame
        total += count
    return total


def _blocks_in_a_frame(geometry: Geometry, region: Region, lags: int, segments: int) -> int:
    """The fewest that the fastest echo allows, or a few more if their transforms are shorter.

    Each of so many `segments` has a whole number of them.
    """

    def points_transformed(blocks: int) -> int:
        by_delay = 3 * blocks * fast_size(-(-geometry.size // blocks) + lags - 1)
        by_doppler = 2 * lags * fast_size(2 * blocks)
        return by_delay + by_doppler

    cycles = region.max_doppler * geometry.size / geometry.length
    least = min(segments * math.ceil(_BLOCKS_PER_CYCLE * cycles / segments), geometry.size)
    return min(range(least, min(least + least // 2, geometry.size) + 1, segments), key=points_transformed)


def map_work(geometry: Geometry, region: Region) -> float:
    """About what a map costs for each row, in the time of one patch. Infinite where there can be none."""
    lags = math.ceil(region.max_delay - region.min_delay) + LAGS // 2
    blocks = _blocks_in_a_frame(geometry, region, lags + 1, segments_in_a_frame(geometry))
    cells = 4 * lags * blocks * geometry.span / geometry.size * geometry.rows * geometry.channels
    if blocks == geometry.size or cells > _LARGEST:
        return math.inf
    padding = geometry.span / geometry.frames / geometry.size  # The silence between bursts is transformed too.
    return _RESPONSES_WORK + blocks * lags / geometry.size * (2 + 4 * padding)


class Map:
    """Of up to `most_frames` at a time.

    A `lone` map is the only search. Whatever rises towards its fastest Dopplers is a peak there.
    """

    def __init__(self, reference: Reference, geometry: Geometry, region: Region, lone: bool = False) -> None:
        delays = math.floor(region.min_delay) - LAGS // 4, math.ceil(region.max_delay) + LAGS // 4
        lags = 2 * (delays[1] - delays[0] + 1)
        blocks = _blocks_in_a_frame(geometry, region, lags // 2, 1 if lone else segments_in_a_frame(geometry))
        hop = geometry.size / blocks
        self._reference = reference
        self._correlate_blocks = reference.responses(delays, blocks)

        slots = np.rint(np.arange(geometry.frames) * geometry.spacing / hop).astype(np.int64)
        size = fast_size(2 * (int(slots[-1]) + blocks))
        step = geometry.length / (size * hop)
        reach = math.ceil(region.max_doppler / step) + 1
        gains = self._correlate_blocks.gain(np.arange(-reach, reach + 1) / (size * hop)) ** -2
        if lone:
            gains[[0, -1]] = 0
        across = Across.of(slots, size, gains / (geometry.frames * reference.share))
        powers = aligned((geometry.rows // geometry.senders, lags, len(gains)))
        self._grid = _Grid(2 * delays[0], step, np.array(reference.curtain_slopes, float) / step, across, powers)

        self.most_frames = max(_AT_ONCE // (geometry.looks * blocks * geometry.rows * lags), 1)
        self._responses = aligned((self.most_frames * geometry.looks, blocks, geometry.rows * lags), np.complex64)

    def __call__(self, residuals: Residuals, frames: np.ndarray, gates: np.ndarray, capacity: int) -> np.ndarray:
        """Each frame's peaks with a power over its gate. If they are far more than `capacity`, the weaker are left out.

        An infinite gate makes no more of the map than `patches` needs.
        """
        geometry = residuals.geometry
        looks = frames[:, None] * geometry.looks + np.arange(geometry.looks)
        self._correlate_blocks(residuals.planes, looks.ravel(), self._responses)
        peaks = np.empty(_PEAKS_PER_ECHO * capacity * len(frames), CANDIDATE)
        return peaks[: _search(geometry, self._responses, self._grid, frames, gates, peaks)]

    def patches(self, residuals: Residuals, frames: np.ndarray, places: np.ndarray) -> np.ndarray:
        """At some places in the `frames` that were mapped last."""
        return patches.from_responses(residuals, self._reference, self._responses, frames, self._grid.first, places)

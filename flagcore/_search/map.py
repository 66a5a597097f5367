"""Step 2 for every curtain at once: the peaks of the zone's map, which is a transform across the frame's blocks."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from .._echo.region import Region
from .._fft import Transform, fast_size
from .._fit.echoes import GUESS, Model
from .._fit.fit import Fit
from .._fit.patches import LAGS, segments_in_a_frame
from .._fit.reference import Reference
from .._fit.responses import Responses
from .._kernel import inner_kernel
from .spectra import highest, vertex

_WORKING_SET = 2**15  # Cells in flight, so that the buffers stay in the cache.
_LARGEST = 2**25  # Cells in a map.
_LONE_WORK = 6.0  # Whatever its size, so that the ceiling on a frame's work counts its rounds.


class Grid(NamedTuple):
    """The searched cells. The map has one more Doppler on each side, and the lags that only patches need."""

    first: int  # The map's first lag, in half samples.
    step: float  # Bins from one cell to the next.


@inner_kernel
def _lay_out(responses: np.ndarray, slots: np.ndarray, channel: int, first: int, count: int, out: np.ndarray) -> None:
    """A row of `out` for each lag from `first`, with each frame's blocks in their slots. The rest keeps its zeros."""
    looks, blocks, _ = responses.shape
    for frame in range(len(slots)):
        lines = responses[frame * (looks // len(slots)) + channel]
        for lag in range(count):
            column, target = lines[:, first + lag], out[lag, slots[frame] :]
            for block in range(blocks):
                target[block] = column[block]


@inner_kernel
def _add_powers(spectra: np.ndarray, gains: np.ndarray, keep: bool, out: np.ndarray) -> None:
    """`gains` and `out` have the cells around zero Doppler."""
    kept, middle = np.float32(keep), len(gains) // 2
    for lag in range(len(out)):
        for side in range(2):
            line = spectra[lag] if side else spectra[lag, spectra.shape[1] - middle :]
            target, own = out[lag, side * middle :], gains[side * middle :]
            for n in range(middle + side):
                target[n] = kept * target[n] + own[n] * (line[n].real * line[n].real + line[n].imag * line[n].imag)


@inner_kernel
def _pick(powers: np.ndarray, grid: Grid, gate: float, out: np.ndarray) -> int:
    """Write the local maxima over the gate, and return their count. If they do not fit, return -1."""
    total, (rows, lags, cells) = 0, powers.shape
    for row in range(rows):
        for lag in range(LAGS // 2, lags - LAGS // 2):
            before, line, after = powers[row, lag - 1], powers[row, lag], powers[row, lag + 1]
            for n in range(1, (cells - 1) * (highest(line) > gate)):
                top = line[n]
                if top <= gate or top < max(line[n - 1], before[n - 1], before[n], before[n + 1]):
                    continue
                if top <= max(line[n + 1], after[n - 1], after[n], after[n + 1]):
                    continue
                if total == len(out):
                    return -1
                (later, one), (faster, other) = vertex(before[n], top, after[n]), vertex(line[n - 1], top, line[n + 1])
                guess, total = out[total], total + 1
                guess.row, guess.power = row, one * other / top
                guess.delay, guess.doppler = (grid.first + lag + later) / 2, (n - cells // 2 + faster) * grid.step
    return total


def _blocks_in_a_frame(model: Model, region: Region) -> int:
    """Five to a cycle of the fastest echo, which then loses 0.6 dB, and a whole number to each segment of a patch."""
    segments = segments_in_a_frame(model)
    return segments * math.ceil(5 * region.max_doppler * model.size / model.length / segments)


def _cheapest_blocks(model: Model, region: Region, lags: int) -> int:
    """As many, or a few more if their transforms are then shorter."""
    least = min(math.ceil(5 * region.max_doppler * model.size / model.length), model.size)
    counts = range(least, min(least + least // 2, model.size) + 1)
    return min(counts, key=lambda n: 3 * n * fast_size(-(-model.size // n) + lags - 1) + 2 * lags * fast_size(2 * n))


def map_work(model: Model, region: Region) -> float:
    """About what a map costs for each row, in patches. Infinite where there can be none."""
    lags, blocks = region.max_delay - region.min_delay + LAGS / 2, _blocks_in_a_frame(model, region)
    if blocks > model.size or 4 * lags * blocks * model.span / model.size * model.rows * model.channels > _LARGEST:
        return math.inf
    return 8 + blocks * lags / model.size * (2 + 4 * model.span / model.frames / model.size)


class Map:
    """Of one frame at a time. `responses` holds that frame's, from which patches can be cut.

    A `lone` map is the only search. Whatever rises towards its fastest Dopplers is a peak there.
    """

    def __init__(self, reference: Reference, model: Model, region: Region, lone: bool = False) -> None:
        delays = math.floor(region.min_delay) - LAGS // 4, math.ceil(region.max_delay) + LAGS // 4
        count = (
            _cheapest_blocks(model, region, delays[1] - delays[0] + 1) if lone else _blocks_in_a_frame(model, region)
        )
        hop = model.size / count
        self.blocks = Responses(reference.streams, model.size, delays, hop, count)
        self._model, lags = model, 2 * self.blocks.lags
        self._work = _LONE_WORK if lone else model.rows * map_work(model, region)
        self._slots = np.rint(np.arange(model.frames) * model.spacing / hop).astype(np.int64)
        size = fast_size(2 * (int(self._slots[-1]) + count))
        self._grid = Grid(2 * delays[0], model.length / (size * hop))
        reach = math.ceil(region.max_doppler / self._grid.step) + 1
        gains = self.blocks.gain(np.arange(-reach, reach + 1) / (size * hop))
        self._gains = (1 / (model.frames * reference.share * gains**2)).astype(np.float32)
        self._gains[[0, -1]] *= not lone
        self._transform = Transform(-(-lags // -(-lags * size // _WORKING_SET)), size, whole=True)
        self._powers = np.zeros((model.rows // model.senders, lags, 2 * reach + 1), np.float32)
        self.responses = np.zeros((model.frames * model.channels, count, model.rows * lags), np.complex64)

    def listen(self, fit: Fit, frame: int) -> None:
        """Make the responses alone."""
        self.blocks(fit.planes, frame * fit.looks + np.arange(fit.looks), self.responses)

    def __call__(self, fit: Fit, frame: int, gate: float) -> np.ndarray:
        """The peaks with a power over `gate`. Where there are a great many, the weaker are left out."""
        model, lags, source = self._model, 2 * self.blocks.lags, self._transform.source
        self.listen(fit, frame)
        for row, channel in itertools.product(range(model.rows), range(model.channels)):
            for lag in range(0, lags, len(source)):
                powers = self._powers[row // model.senders, lag : lag + len(source)]
                _lay_out(self.responses, self._slots, channel, row * lags + lag, len(powers), source)
                _add_powers(self._transform(len(powers)), self._gains, bool(channel or row % model.senders), powers)
        guesses = np.empty(16 * fit.echoes.shape[1], GUESS)
        while (count := _pick(self._powers, self._grid, gate, guesses)) < 0:
            gate *= 2
        guesses["frame"] = frame
        fit.state["work"][frame] += self._work
        return guesses[:count]

"""Find echoes whose curtain is hidden: two on one curtain can cancel each other's chirp, and step 1 then sees neither.

Their peak sequences do not cancel. So a short piece of the frame is correlated with the peak sequence alone, over
the whole zone: in blocks that are too short for Doppler to matter, and then by a transform across the blocks.
The piece is a quarter of the frame or less, which keeps this cheap, and finds such echoes from about 25 dB.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._echo.region import Region
from .._echo.waveforms import Waveforms
from .._fft import Transform, fast_size
from .._fit.echoes import GUESS
from .._fit.fit import Fit
from .._kernel import inner_kernel, kernel
from .peaks import block_templates
from .spectra import highest, join

_PASSED = 0.06  # The share of noise frames whose best cell is checked on the whole frame.
_MOST_BLOCKS = 32
_WORKING_SET = 2**15  # Samples in flight, so that the buffers stay in the cache.


class Grid(NamedTuple):
    """The searched cells."""

    rows: np.ndarray
    first: int  # The first delay.
    lags: int
    dopplers: np.ndarray
    turns: np.ndarray  # (dopplers, blocks): the transform across the blocks
    gate: float  # The power that a cell needs, in noise powers.
    work: float


@inner_kernel
def _cut(frames: np.ndarray, active: np.ndarray, start: int, hop: int, blocks: int, out: np.ndarray) -> None:
    for item in range(len(active) * blocks):
        join(frames[active[item // blocks], 0, 0], start + item % blocks * hop, out[item, :hop])


@inner_kernel
def _multiply(spectra: np.ndarray, frames: int, templates: np.ndarray, out: np.ndarray) -> None:
    rows, blocks, size = templates.shape
    for item in range(frames * rows * blocks):
        spectrum, target = spectra[item // (rows * blocks) * blocks + item % blocks], out[item]
        template = templates[item // blocks % rows, item % blocks]
        for n in range(size):
            target[n] = spectrum[n] * template[n]


@inner_kernel
def _across(planes: np.ndarray, turns: np.ndarray, cells: np.ndarray, powers: np.ndarray) -> np.float32:
    """One Doppler's powers, at each whole delay or half way to the next, whichever is higher. Returns the highest."""
    real, imag = cells[0], cells[1]
    for n in range(len(powers)):
        real[n] = imag[n] = 0
    for block, turn in enumerate(turns):
        x, y, cos, sin = planes[block, 0], planes[block, 1], turn.real, turn.imag
        for n in range(len(powers)):
            real[n], imag[n] = real[n] + x[n] * cos - y[n] * sin, imag[n] + x[n] * sin + y[n] * cos
    next_real, next_imag = real[1:], imag[1:]
    for n in range(len(powers)):
        x, y = real[n] + next_real[n], imag[n] + next_imag[n]
        powers[n] = max(real[n] * real[n] + imag[n] * imag[n], np.float32(0.5) * (x * x + y * y))
    return highest(powers)


@inner_kernel
def _split(lines: np.ndarray, lags: int, planes: np.ndarray) -> None:
    for block in range(len(planes)):
        parts, real, imag = lines[block].view(np.float32), planes[block, 0], planes[block, 1]
        for n in range(lags):
            real[n], imag[n] = parts[2 * n], parts[2 * n + 1]


@kernel
def _pick(lines: np.ndarray, active: np.ndarray, grid: Grid, state: np.ndarray, guesses: np.ndarray) -> int:
    """Write each frame's best cell, if it passes the gate. Returns their count."""
    blocks, width, total = grid.turns.shape[1], grid.lags + -grid.lags % 32, 0
    planes, cells = np.zeros((blocks, 2, width), np.float32), np.zeros((2, width + 8), np.float32)
    powers = np.empty(width, np.float32)
    for slot, frame in enumerate(active):
        guess, now = guesses[total], state[frame]
        guess.frame, guess.power, now.work = frame, grid.gate * now.noise, now.work + grid.work
        for index, row in enumerate(grid.rows):
            _split(lines[(slot * len(grid.rows) + index) * blocks :], grid.lags, planes)
            for column, doppler in enumerate(grid.dopplers):
                top = _across(planes, grid.turns[column], cells, powers)
                if top > guess.power:
                    lag = 0
                    while powers[lag] < top:
                        lag += 1
                    between = cells[0, lag] ** 2 + cells[1, lag] ** 2 < 0.999 * top
                    guess.row, guess.delay = row, grid.first + lag + 0.5 * between
                    guess.doppler, guess.power = doppler, top
        total += guess.power > grid.gate * now.noise
    return total


class HiddenSearch:
    """Looks at the first frame and channel alone."""

    def __init__(self, waveforms: Waveforms, region: Region, rows: Sequence[int], fit: Fit) -> None:
        length, size = waveforms.length, waveforms.frame_length
        first, last = math.floor(region.min_delay), max(math.ceil(region.max_delay) - 1, math.floor(region.min_delay))
        lags, fastest = last - first + 1, max(region.max_doppler, -region.min_doppler, 2)
        longest = max(int(length / (2 * fastest)), 1)  # The fastest echo turns half a cycle in a block: a loss of 4 dB.
        block = fast_size(int(0.97 * (longest + lags)))
        self._hop = hop = min(longest, block - lags + 1)
        self._blocks = blocks = int(np.clip(min(size // (2 * block), length // (4 * hop)), 1, _MOST_BLOCKS))
        self._start = (size - blocks * hop) // 2

        times = self._start + np.arange(-last, blocks * hop - first)
        self._templates = np.empty((len(rows), blocks, block), np.complex64)
        for index, row in enumerate(rows):
            wave = waveforms.peak(row).take(times, mode="wrap")
            wave /= np.sqrt(np.mean(np.abs(wave) ** 2) * blocks * hop)
            self._templates[index] = block_templates(wave, lags, block, hop, blocks)

        resolution = length / (blocks * hop)
        dopplers = np.linspace(-fastest, fastest, math.ceil(3 * fastest / resolution) + 1)
        turns = np.exp(-2j * np.pi * np.outer(dopplers, np.arange(blocks) * hop / length)).astype(np.complex64)
        gate = math.log(1.5 * len(rows) * lags * len(dopplers) / _PASSED)
        self._grid = Grid(np.array(rows), first, lags, dopplers, turns, gate, 1.5 * len(rows) / fit.looks)
        self._reach = 0.6 * resolution
        self._work = fit.doppler_blocks(self._reach)
        self._group = min(max(_WORKING_SET // (len(rows) * blocks * block), 1), len(fit.state))
        self._forward = Transform(self._group * blocks, block)
        self._inverse = Transform(self._group * len(rows) * blocks, block, inverse=True)

    def __call__(self, fit: Fit, active: np.ndarray) -> np.ndarray:
        """At most one guess for each `active` frame."""
        guesses, total = np.zeros(len(active), GUESS), 0
        for first in range(0, len(active), self._group):
            some = active[first : first + self._group]
            _cut(fit.residuals, some, self._start, self._hop, self._blocks, self._forward.source)
            self._forward(len(some) * self._blocks)
            _multiply(self._forward.result, len(some), self._templates, self._inverse.source)
            self._inverse(len(some) * len(self._templates) * self._blocks)
            total += _pick(self._inverse.result, some, self._grid, fit.state, guesses[total:])
        if total:
            fit.find_dopplers(guesses[:total], self._reach, self._work)
        return guesses[:total]

"""Narrow interference, such as a station or a sweep: cut its cells out of the residual's short-time spectrum.

The window is its own inverse at half overlap, so cutting nothing changes nothing, and only the columns that hold a
masked cell need to be transformed again.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from .._compute.kernel import helper, inner_kernel, kernel
from .._compute.lanes import LANES, aligned, every, head, put, squared, take
from .._compute.plans import Plan, plan, transform
from .._echo.region import Region
from .._echo.waveforms import Waveforms
from .levels import Mask, plateau, quantile

_HIGH = 3.5  # A cell's smoothed power over the floor. Noise passes this about once in 10 000.
_LONG = 0.3  # The share of high cells that makes a row a station.
_ROWS, _COLUMNS = 32, 16  # From which levels are estimated.
_MOST = 0.9  # Beyond this share, nothing would be left to search.
_MOST_PLAIN = 0.12  # More would change the ambiguity function too much. It counts as coloured noise instead.


class _Work(NamedTuple):
    size: int
    forward: Plan
    inverse: Plan
    window: np.ndarray
    spectra: np.ndarray  # [column, frequency]. Column c begins c - 1 half windows into the frame.
    piece: np.ndarray


@helper
def _transform(planes: np.ndarray, column: int, work: _Work) -> None:
    start, piece = (column - 1) * len(work.window) // 2, work.piece
    for n in range(0, len(piece), LANES):
        put(piece, n, take(planes, start + n) * take(work.window, n) if 0 <= start + n < work.size else every(0j))
    transform(work.forward, piece, work.spectra[column])


@inner_kernel
def _smooth(planes: np.ndarray, work: _Work, across: np.ndarray, powers: np.ndarray) -> None:
    """Each cell's mean power with its eight neighbours. `across` is work space for one more column than `powers`."""
    (columns, width), line = powers.shape, across[-1]
    for column in range(columns):
        _transform(planes, column, work)
        for n in range(0, width, LANES):
            put(line, n + 1, squared(take(work.spectra[column], n)))
        line[0], line[width + 1] = line[width], line[1]
        for n in range(0, width, LANES):
            put(across[column], n, take(line, n) + take(line, n + 1) + take(line, n + 2))
    for column in range(columns):
        before, after = across[abs(column - 1)], across[columns - 1 - abs(columns - 2 - column)]
        for n in range(0, width, LANES):
            put(powers[column], n, (take(before, n) + take(across[column], n) + take(after, n)) * (1 / 9))


@helper
def _floor(powers: np.ndarray, quiet: float, sample: np.ndarray) -> float:
    """The noise under the interference: that of the middle frequency by level, at its quiet times.

    So a station may take up to half of the band, and so may a receiver's stop band.
    """
    (columns, width), levels = powers.shape, sample[_ROWS * _COLUMNS :]
    for row in range(_ROWS):
        for index in range(_COLUMNS):
            sample[row * _COLUMNS + index] = powers[
                int((index + row / _ROWS) / _COLUMNS * columns), row * width // _ROWS
            ]
        levels[row] = quantile(sample[row * _COLUMNS : (row + 1) * _COLUMNS], quiet)
    return plateau(sample[: _ROWS * _COLUMNS], quantile(levels, 0.55))


@kernel
def _mask(powers: np.ndarray, ridges: np.ndarray, surely: float, quiet: float, mask: np.ndarray) -> tuple:
    """Mark the cells that stand out of the floor and of their own column. Returns their columns and their share.

    The chirp of an echo that is still hidden is a thin ridge here, and must stay. So a high cell on the `ridges` is
    cut only if it is `surely` too high for such an echo, or lies in a station's row.
    """
    (columns, width), floor = powers.shape, _floor(powers, quiet, np.empty(_ROWS * (_COLUMNS + 1), np.float32))
    rows, few, total, high = np.zeros(width, np.float32), np.empty(8, np.float32), 0, np.float32(_HIGH * floor)
    for column in range(columns):
        own = powers[column]
        for n in range(width):
            rows[n] += np.float32(own[n] > high)
    usual = quantile(rows[:: max(width // 16, 1)].copy(), 0.5)  # Packets raise every row alike.
    for n in range(width):
        rows[n] = 0 if rows[n] > usual + _LONG * (columns - usual) else surely
    marked, count = np.empty(columns, np.int64), 0
    for column in range(columns):
        own, ridge, marks, cut = powers[column], ridges[column], mask[column], np.int32(0)
        for index in range(len(few)):
            few[index] = own[index * width // len(few)]
        level = quantile(few, 0.4)
        least = np.float32(_HIGH * (level if level > 2 * floor else floor))
        for n in range(width):
            marks[n] = (own[n] > least) & ((own[n] > rows[n]) >= ridge[n])
            cut = np.int32(cut + marks[n])
        total, marked[count], count = total + cut, column, count + (cut > 0)
    return marked[:count], total / powers.size


@inner_kernel
def _cut(planes: np.ndarray, columns: np.ndarray, mask: np.ndarray, work: _Work, again: bool) -> None:
    """Subtract the marked cells. Unless this is done `again`, `work` still holds their spectra."""
    for column in columns[: len(columns) * again]:
        _transform(planes, column, work)
    for column in columns:
        width, spectrum, marks, piece = len(work.window), work.spectra[column], mask[column], work.piece
        for n in range(width):
            gain = np.float32(marks[n]) * np.float32(1 / width)
            spectrum[n] = complex(spectrum[n].real * gain, spectrum[n].imag * gain)
        transform(work.inverse, spectrum, piece)
        start = (column - 1) * width // 2
        for at in range(max(start, 0), min(start + width, work.size), LANES):
            put(
                planes,
                at,
                take(planes, at) - head(take(piece, at - start) * take(work.window, at - start), work.size - at),
            )


class Narrow:
    """`level` is the detection threshold, in noise powers of one look."""

    def __init__(self, waveforms: Waveforms, region: Region, level: float) -> None:
        size, self._most = waveforms.frame_length, _MOST_PLAIN if waveforms.plain else _MOST
        width = int(np.clip(2 ** round(math.log2(size) / 2 + 1), 2 * LANES, 256))
        shape = -(-size // (width // 2)) + 1, width
        window = np.sin(np.pi / 2 * np.sin(np.pi * (np.arange(width) + 0.5) / width) ** 2).astype(np.float32)
        self._work = _Work(size, plan(width), plan(width, True), window, aligned(shape, "c8"), aligned(width, "c8"))
        self._powers, self._across = aligned(shape), aligned((shape[0] + 1, width + LANES))
        self._ridges, self._anywhere = np.zeros(shape, bool), np.ones(shape, bool)
        times = np.minimum(np.arange(shape[0]) * (width // 2), size - 2)
        for row, (xi, _) in enumerate(waveforms.curtains):  # Frequencies are in cycles a sample.
            chirp, fastest = waveforms.chirp(row), max(map(abs, region.tones(xi))) + abs(xi) * width
            apart = np.fft.fftfreq(width, 1.0) - np.angle(chirp[times + 1] * chirp[times].conj())[:, None] / (2 * np.pi)
            self._ridges |= np.abs(apart - np.rint(apart)) < fastest / waveforms.length + 3 / width
        # An echo that the search has missed has under twice the threshold. This is its ridge, over the look's energy.
        self._ridge = level * (width / size) ** 2 / 6

    def __call__(self, planes: np.ndarray, quiet: float, energy: float | None) -> Mask:
        """Cut one look. `quiet` is the share of the time that lies under the floor.

        `energy` is the look's, once the search has been through it. With None, only stations are cut.
        """
        _smooth(planes, self._work, self._across, self._powers)
        spared = (self._anywhere, math.inf) if energy is None else (self._ridges, self._ridge * energy)
        columns, share = _mask(self._powers, *spared, quiet, mask := np.empty(self._powers.shape, bool))
        if share := share * (share < self._most):
            _cut(planes, columns, mask, self._work, False)
        return Mask(functools.partial(_cut, planes, columns, mask, self._work, True), share, 0, share * share)

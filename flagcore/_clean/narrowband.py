"""A narrowband interferer, such as a broadcast or a sweep: cut its cells out of the residual's short-time spectrum.

The window is its own inverse at half overlap, so cutting nothing changes nothing, and only the columns that hold a
blanked cell need to be transformed again.

The chirp of an echo that has not been subtracted is a thin *ridge* in that spectrum, and must stay.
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
from .levels import plateau, quantile
from .mask import Mask

_HIGH = 3.5  # A cell's smoothed power over the floor. Noise passes this about once in 10 000.
_STEADY = 0.3  # The share of the time for which a frequency must be high to hold a steady interferer.
_LOUD_COLUMN = 2.0  # Floors. A column of more holds a burst, and its cells are judged against its own level.
_MOST = 0.9  # Beyond this share, nothing would be left to search.
_MOST_PLAIN = 0.12  # More would change a plain set's ambiguity function too much. It counts as coloured noise instead.
_WIDEST = 256  # Frequencies in a column.
_RIDGE_CELLS = 3  # By which the window widens a ridge on each side.

# The cells from which levels are estimated.
_FLOOR_FREQUENCIES = 32
_FLOOR_TIMES = 16
_COLUMN_SAMPLE = 8
_RIDGE_SAMPLE = 24
_FREQUENCY_SAMPLE = 16


class _Work(NamedTuple):
    size: int
    forward: Plan
    inverse: Plan
    window: np.ndarray
    spectra: np.ndarray  # [column, frequency]. Column c begins c - 1 half windows into the frame.
    piece: np.ndarray


@helper
def _transform_column(planes: np.ndarray, column: int, work: _Work) -> None:
    start = (column - 1) * len(work.window) // 2
    for n in range(0, len(work.piece), LANES):
        if 0 <= start + n < work.size:
            put(work.piece, n, take(planes, start + n) * take(work.window, n))
        else:
            put(work.piece, n, every(0j))
    transform(work.forward, work.piece, work.spectra[column])


@inner_kernel
def _smoothed_powers(planes: np.ndarray, work: _Work, sums: np.ndarray, powers: np.ndarray) -> None:
    """Each cell's mean power with its eight neighbours. `sums` is work space for one more column than `powers`."""
    columns, width = powers.shape
    line = sums[-1]
    for column in range(columns):
        _transform_column(planes, column, work)
        for n in range(0, width, LANES):
            put(line, n + 1, squared(take(work.spectra[column], n)))
        line[0] = line[width]  # The band's two edges meet.
        line[width + 1] = line[1]
        for n in range(0, width, LANES):
            put(sums[column], n, take(line, n) + take(line, n + 1) + take(line, n + 2))
    for column in range(columns):
        before = sums[column - 1 if column else 1]
        after = sums[column + 1 if column < columns - 1 else columns - 2]
        for n in range(0, width, LANES):
            put(powers[column], n, (take(before, n) + take(sums[column], n) + take(after, n)) * (1 / 9))


@helper
def _floor(powers: np.ndarray, quiet: float, sample: np.ndarray, levels: np.ndarray) -> float:
    """The noise under the interference: that of the middle frequency by level, at its quiet times.

    So an interferer may take up to half of the band, and so may a receiver's stop band.
    """
    columns, width = powers.shape
    for row in range(_FLOOR_FREQUENCIES):
        times = sample[row * _FLOOR_TIMES : (row + 1) * _FLOOR_TIMES]
        for index in range(_FLOOR_TIMES):
            column = int((index + row / _FLOOR_FREQUENCIES) / _FLOOR_TIMES * columns)
            times[index] = powers[column, row * width // _FLOOR_FREQUENCIES]
        levels[row] = quantile(times, quiet)
    return plateau(sample, quantile(levels, 0.55))


@kernel
def _ridge_level(powers: np.ndarray, ridges: np.ndarray) -> float:
    """The highest cell on the ridges, in a usual column. An echo keeps to its ridge, and an interferer only crosses."""
    highest = np.zeros(_RIDGE_SAMPLE, np.float32)
    for index in range(_RIDGE_SAMPLE):
        column = int((index + 0.5) / _RIDGE_SAMPLE * len(powers))
        own, on_ridge = powers[column], ridges[column]
        for n in range(len(own)):
            if on_ridge[n]:
                highest[index] = max(highest[index], own[n])
    return float(quantile(highest, 0.5))


@kernel
def _mark(powers: np.ndarray, ridges: np.ndarray, ridge_power: float, quiet: float, marks: np.ndarray) -> np.ndarray:
    """Mark the cells that stand out of the floor and of their own column. Returns the columns that have any.

    A high cell on the `ridges` is marked only if it is over `ridge_power`, or belongs to a steady interferer.
    """
    columns, width = powers.shape
    sample = np.empty(_FLOOR_FREQUENCIES * _FLOOR_TIMES, np.float32)
    floor = _floor(powers, quiet, sample, np.empty(_FLOOR_FREQUENCIES, np.float32))

    times_high = np.zeros(width, np.float32)
    high = np.float32(_HIGH * floor)
    for column in range(columns):
        own = powers[column]
        for n in range(width):
            times_high[n] += np.float32(own[n] > high)
    usual = quantile(times_high[:: max(width // _FREQUENCY_SAMPLE, 1)].copy(), 0.5)  # Bursts raise all alike.
    least_on_ridge = np.empty(width, np.float32)
    for n in range(width):
        is_steady = times_high[n] > usual + _STEADY * (columns - usual)
        least_on_ridge[n] = 0 if is_steady else ridge_power

    marked_columns = np.empty(columns, np.int64)
    column_count = 0
    few = sample[:_COLUMN_SAMPLE]
    for column in range(columns):
        own, on_ridge, own_marks = powers[column], ridges[column], marks[column]
        for index in range(len(few)):
            few[index] = own[index * width // len(few)]
        level = quantile(few, 0.4)
        least = np.float32(_HIGH * (level if level > _LOUD_COLUMN * floor else floor))
        cells = np.int32(0)
        for n in range(width):
            is_spared = on_ridge[n] & (own[n] <= least_on_ridge[n])
            own_marks[n] = (own[n] > least) & ~is_spared
            cells = np.int32(cells + own_marks[n])
        if cells:
            marked_columns[column_count] = column
            column_count += 1
    return marked_columns[:column_count]


@inner_kernel
def _cut(planes: np.ndarray, columns: np.ndarray, marks: np.ndarray, work: _Work, transformed: bool) -> None:
    """Subtract the marked cells. If they are `transformed`, `work` already holds their spectra."""
    width, piece = len(work.window), work.piece
    if not transformed:
        for column in columns:
            _transform_column(planes, column, work)
    for column in columns:
        spectrum, own_marks = work.spectra[column], marks[column]
        for n in range(width):
            gain = np.float32(own_marks[n]) * np.float32(1 / width)
            spectrum[n] = complex(spectrum[n].real * gain, spectrum[n].imag * gain)
        transform(work.inverse, spectrum, piece)
        start = (column - 1) * width // 2
        for n in range(max(start, 0), min(start + width, work.size), LANES):
            cut = head(take(piece, n - start) * take(work.window, n - start), work.size - n)
            put(planes, n, take(planes, n) - cut)


def _ridges(waveforms: Waveforms, region: Region, columns: int, width: int, margin: float) -> np.ndarray:
    """[column, frequency]: where the chirp of an echo in the region can lie, and `margin` cells beside that.

    Frequencies are in cycles a sample.
    """
    ridges = np.zeros((columns, width), bool)
    times = np.minimum(np.arange(columns) * (width // 2), waveforms.frame_length - 2)
    for row, (xi, _) in enumerate(waveforms.curtains):
        chirp = waveforms.chirp(row)
        frequencies = np.angle(chirp[times + 1] * chirp[times].conj()) / (2 * np.pi)
        apart = np.fft.fftfreq(width, 1.0) - frequencies[:, None]
        farthest_tone = max(map(abs, region.tones(xi)))
        ridges |= np.abs(apart - np.rint(apart)) < farthest_tone / waveforms.length + margin / width
    return ridges


class Narrowband:
    def __init__(self, waveforms: Waveforms, region: Region) -> None:
        size = waveforms.frame_length
        width = int(np.clip(2 ** round(math.log2(size) / 2 + 1), 2 * LANES, _WIDEST))
        columns = -(-size // (width // 2)) + 1
        window = np.sin(np.pi / 2 * np.sin(np.pi * (np.arange(width) + 0.5) / width) ** 2).astype(np.float32)
        spectra, piece = aligned((columns, width), np.complex64), aligned(width, np.complex64)
        self._work = _Work(size, plan(width), plan(width, inverse=True), window, spectra, piece)
        self._powers = aligned((columns, width))
        self._sums = aligned((columns + 1, width + LANES))
        steepest = max((abs(xi) for xi, _ in waveforms.curtains), default=0)
        swept_cells = steepest * width**2 / waveforms.length  # By a chirp, within a column.
        self._ridges = _ridges(waveforms, region, columns, width, swept_cells + _RIDGE_CELLS)
        self._chirp_cells = np.flatnonzero(_ridges(waveforms, region, columns, width, 0.5))
        self._everywhere = np.ones((columns, width), bool)
        self._most = _MOST_PLAIN if waveforms.plain else _MOST

    def __call__(self, planes: np.ndarray, quiet: float, only_steady: bool = False) -> Mask:
        """Blank one look. `quiet` is the share of its time that lies under the floor.

        Until a frame has been searched, a sweep may be the chirp of an echo outside the zone. `only_steady` spares it.
        """
        _smoothed_powers(planes, self._work, self._sums, self._powers)
        marks = np.empty(self._powers.shape, bool)
        if only_steady:
            columns = _mark(self._powers, self._everywhere, math.inf, quiet, marks)
        else:
            columns = _mark(self._powers, self._ridges, _HIGH * _ridge_level(self._powers, self._ridges), quiet, marks)
        share = np.count_nonzero(marks) / marks.size
        if share >= self._most:
            share = 0.0
        elif len(self._chirp_cells):  # Half of a Flag's energy lies on its chirp, which may have lost more or less.
            share = (share + np.count_nonzero(marks.take(self._chirp_cells)) / len(self._chirp_cells)) / 2
        if share:
            _cut(planes, columns, marks, self._work, True)
        # A notch of that share of the band takes that share of an echo's amplitude, and spreads it along the delays.
        return Mask(functools.partial(_cut, planes, columns, marks, self._work, False), share, delay_sidelobe=share**2)

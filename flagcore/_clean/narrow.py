"""Narrow interference, such as a station or a sweep: cut its cells out of the residual's short-time spectrum.

The window is its own inverse at half overlap, so cutting nothing changes nothing, and only the columns that hold a
masked cell need to be transformed again.
"""

import math

import numpy as np

from .._echo.region import Region
from .._echo.waveforms import Waveforms
from .._fft import Transform
from .._fit.fit import Fit
from .._kernel import helper, inner_kernel, kernel
from .levels import plateau, quantile

_HIGH = 3.5  # A cell's smoothed power over the floor. Noise passes this about once in 10 000.
_LONG = 0.3  # The share of high cells that makes a row a station.
_ROWS, _COLUMNS = 32, 16  # From which levels are estimated.
_MOST = 0.9  # Beyond this share, nothing would be left to search.
_MOST_PLAIN = 0.12  # More would change the ambiguity function too much. It counts as coloured noise instead.
_FIND_WORK, _CUT_WORK = 6.0, 6.0


@helper
def _window_column(planes: np.ndarray, size: int, column: int, window: np.ndarray, out: np.ndarray) -> None:
    start = (column - 1) * (len(window) // 2)
    first, last = max(-start, 0), max(min(len(window), size - start), 0)
    if last - first < len(window):
        out[:] = 0
    real, imag, gains = planes[0, start + first :], planes[1, start + first :], window[first:last]
    parts = out[first:].view(np.float32)
    for n in range(len(gains)):
        parts[2 * n], parts[2 * n + 1] = real[n] * gains[n], imag[n] * gains[n]


@inner_kernel
def _window(planes: np.ndarray, size: int, columns: np.ndarray, window: np.ndarray, out: np.ndarray) -> None:
    for index, column in enumerate(columns):
        _window_column(planes, size, column, window, out[index])


@inner_kernel
def _smooth(spectra: np.ndarray, across: np.ndarray, powers: np.ndarray) -> None:
    """Each cell's mean power with its eight neighbours. `across` is work space, with two more columns."""
    columns, width = powers.shape
    for column in range(columns):
        spectrum, own, row = spectra[column], powers[column], across[column + 1]
        for n in range(width):
            own[n] = spectrum[n].real * spectrum[n].real + spectrum[n].imag * spectrum[n].imag
        middle, above, target = own[1:], own[2:], row[1:]
        for n in range(width - 2):
            target[n] = own[n] + middle[n] + above[n]
        row[0], row[-1] = own[-1] + own[0] + own[1], own[-2] + own[-1] + own[0]
    for n in range(width):
        across[0, n], across[-1, n] = across[2, n], across[-3, n]
    for column in range(columns):
        before, now, after, own = across[column], across[column + 1], across[column + 2], powers[column]
        for n in range(width):
            own[n] = (before[n] + now[n] + after[n]) * np.float32(1 / 9)


@kernel
def _floor(powers: np.ndarray, quiet: float) -> float:
    """The noise under the interference: that of the middle frequency by level, at its quiet times.

    So a station may take up to half of the band, and so may a receiver's stop band.
    """
    sample, levels = np.empty((_ROWS, _COLUMNS), np.float32), np.empty(_ROWS, np.float32)
    for row in range(_ROWS):
        for index in range(_COLUMNS):
            sample[row, index] = powers[
                int((index + row / _ROWS) / _COLUMNS * len(powers)), row * powers.shape[1] // _ROWS
            ]
        levels[row] = quantile(sample[row], quiet)
    return plateau(sample.ravel(), quantile(levels, 0.55))


@kernel
def _mask(powers: np.ndarray, ridges: np.ndarray, surely: float, quiet: float, mask: np.ndarray) -> tuple:
    """Mark the cells that stand out of the floor and of their own column. Returns their columns and their share.

    The chirp of an echo that is still hidden is a thin ridge here, and must stay. So a high cell on the `ridges` is
    cut only if it is `surely` too high for such an echo, or lies in a station's row.
    """
    (columns, width), floor = powers.shape, _floor(powers, quiet)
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
def _select(spectra: np.ndarray, rows: np.ndarray, columns: np.ndarray, mask: np.ndarray, out: np.ndarray) -> None:
    for index, column in enumerate(columns):
        spectrum, marks, target = spectra[rows[index]], mask[column], out[index]
        for n in range(len(marks)):
            gain = np.float32(marks[n])
            target[n] = complex(spectrum[n].real * gain, spectrum[n].imag * gain)


@inner_kernel
def _take_out(pieces: np.ndarray, columns: np.ndarray, window: np.ndarray, size: int, planes: np.ndarray) -> None:
    """Subtract the windowed pieces from a look."""
    for index, column in enumerate(columns):
        start = (column - 1) * (len(window) // 2)
        first, last = max(-start, 0), max(min(len(window), size - start), 0)
        real, imag, gains = planes[0, start + first :], planes[1, start + first :], window[first:last]
        parts = pieces[index, first:].view(np.float32)
        for n in range(len(gains)):
            real[n], imag[n] = real[n] - parts[2 * n] * gains[n], imag[n] - parts[2 * n + 1] * gains[n]


class Narrow:
    """`level` is the detection threshold, in noise powers."""

    def __init__(self, fit: Fit, waveforms: Waveforms, region: Region, level: float) -> None:
        self._fit, width = fit, int(np.clip(2 ** round(math.log2(fit.size) / 2 + 1), 8, 256))
        self._most = _MOST_PLAIN if waveforms.plain else _MOST
        self._all = np.arange(-(-fit.size // (width // 2)) + 1)
        self._window = np.sin(np.pi / 2 * np.sin(np.pi * (np.arange(width) + 0.5) / width) ** 2).astype(np.float32)
        self._back = self._window / np.float32(width)
        self._forward, self._inverse = (Transform(len(self._all), width, inverse) for inverse in (False, True))
        self._powers, self._across = (np.zeros((len(self._all) + more, width), np.float32) for more in (0, 2))
        self._ridges, self._anywhere = (np.full(self._powers.shape, value) for value in (False, True))
        times = np.minimum(self._all * (width // 2), fit.size - 2)
        for row, (xi, _) in enumerate(waveforms.curtains):
            chirp = waveforms.chirp(row)
            apart = np.fft.fftfreq(width, 1.0) - np.angle(chirp[times + 1] * chirp[times].conj())[:, None] / (2 * np.pi)
            reach = (
                max(map(abs, region.tones(xi))) + abs(xi) * width
            ) / waveforms.length + 3 / width  # Cycles a sample
            self._ridges |= np.abs(apart - np.rint(apart)) < reach
        # An echo that the search has missed has under twice the threshold. This is its ridge, over the look's energy.
        self._ridge = level * (width / fit.size) ** 2 / 6 / fit.looks
        self._fresh: np.ndarray | None = None  # The mask whose spectra the forward transform still holds.

    def find(
        self, plane: int, quiet: float, energy: float | None
    ) -> tuple[tuple[np.ndarray, np.ndarray], float, float]:
        """The mask for one of the fit's planes, the share of it that the mask takes, and the work done.

        `energy` is the plane's, once the search has been through it. With None, only stations are cut.
        `quiet` is the share of the time that lies under the floor.
        """
        self._fresh = mask = np.empty(self._powers.shape, bool)
        _window(self._fit.planes[plane], self._fit.size, self._all, self._window, self._forward.source)
        _smooth(self._forward(len(self._all)), self._across, self._powers)
        spared = (self._anywhere, math.inf) if energy is None else (self._ridges, self._ridge * energy)
        columns, share = _mask(self._powers, *spared, quiet, mask)
        return (columns, mask), share * (share < self._most), _FIND_WORK

    def sidelobe(self, found: tuple[np.ndarray, np.ndarray], share: float) -> float:
        """About the highest that this mask gives an echo."""
        return share * share

    def cut(self, plane: int, found: tuple[np.ndarray, np.ndarray]) -> float:
        """Returns the work done."""
        (columns, mask), planes, size = found, self._fit.planes[plane], self._fit.size
        fresh, self._fresh = mask is self._fresh, None
        if not fresh:
            _window(planes, size, columns, self._window, self._forward.source)
            self._forward(len(columns))
        _select(self._forward.result, columns if fresh else self._all, columns, mask, self._inverse.source)
        self._inverse(len(columns))
        _take_out(self._inverse.result, columns, self._back, size, planes)
        return 0.5 + _CUT_WORK * len(columns) / len(self._all) / (1 + fresh)

"""What frames are correlated with, and the table of its ambiguity function."""

import functools
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.ndimage

from .._compute.lanes import joined
from .._echo.waveforms import PHASES, Waveforms, tabulate
from .responses import Responses
from .wideband import wideband_page

# The *overlap* of two echoes is their squared inner product. With more than this, they must be solved for together.
TIGHT_OVERLAP = 0.02  # The first sidelobe of a sinc has more, and the second less.

_MARGIN = 8  # Cells by which the table's echoes may lie outside the zone.
# The largest zone that is tabulated. Echoes further apart are taken not to overlap.
_MOST_DELAY = 256
_MOST_PLAIN_DELAY = 128
_MOST_DOPPLER = 96
_MOST_PLAIN_NODES = 280  # Of `Table.edges`, on each side.
_TILES = 16  # In a frame. A page is true while up to half of a tile passes from the frame's end to its start.
_DEEP_ZONE = 1 / 8  # Of the frame. In so many samples two echoes turn against each other, which `edges` leaves out.


class Table(NamedTuple):
    """Of two echoes on either side of zero delay, by how much the second is later and faster. Zero is in the middle.

    Moved to a delay of m, the two overlap alike, but m samples have passed from the frame's end to its start.
    A plain set's zone may be its whole period. If it is pulsed, it has a *page* for every `tile` of delays. So has a
    Flag whose zone is a large part of its frame, and any waveform whose echoes walk.
    """

    cells: np.ndarray  # [page, half sample, half cycle in the frame]: their inner product
    edges: np.ndarray  # [page, m / stride, half sample]: their inner product over those m samples
    stride: int
    tile: int
    tiles: int  # On each side of zero. A row's pages follow each other.
    overlaps: np.ndarray  # [row, sample, cycle in the frame]: the highest overlap within a cell and a half
    tight: np.ndarray  # [row, half sample, half cycle]: whether they must be solved for together
    share: float  # Of an echo's energy, which the reference holds.
    peak_only: bool
    # Where fixed taps are fitted to every residual: the share of an echo at rest that they take, and their delays.
    tap_share: float = 0.0
    first_tap: float = 0.0
    last_tap: float = 0.0


class Reference:
    """The whole waveform or, with `peak_only`, its peak sequence: that has half of the energy, and no curtain.

    `zone` is the greatest delay and Doppler at which echoes are fitted together.
    """

    def __init__(self, waveforms: Waveforms, zone: tuple[int, int], peak_only: bool = False) -> None:
        self._waveforms = waveforms
        self.peak_only = peak_only
        self.curtain_slopes = [] if peak_only or waveforms.plain else [xi for xi, _ in waveforms.curtains]
        delay_margin = round(_MARGIN * np.clip(waveforms.widths[0], 1, 8))
        most_delay = _MOST_PLAIN_DELAY if waveforms.plain else _MOST_DELAY
        self.zone = min(zone[0], most_delay) + delay_margin, min(zone[1], _MOST_DOPPLER) + _MARGIN
        farthest = zone[0] + delay_margin if waveforms.plain else self.zone[0]
        self._farthest = farthest + 2.25  # An echo can move that far from its place, with its interpolation.
        self.responses = functools.cache(self._responses)  # Workers and detectors share them.

    @functools.cached_property
    def _spectra(self) -> np.ndarray:
        waveforms = self._waveforms
        if self.peak_only:
            return scipy.fft.fft([waveforms.peak(row) for row in range(waveforms.count)])
        return waveforms.spectra

    @functools.cached_property
    def share(self) -> float:
        return float(np.mean(np.abs(self._spectra) ** 2, dtype=float))

    @functools.cached_property
    def tables(self) -> np.ndarray:
        """At every one of the PHASES, as `tabulate` gives them."""
        return tabulate(self._spectra, PHASES) if self.peak_only else self._waveforms.tables

    def _tabulated(self, phases: int) -> np.ndarray:
        return tabulate(self._spectra, phases) if self.peak_only else self.tables[:, :: PHASES // phases]

    @functools.cached_property
    def planes(self) -> np.ndarray:
        """The same at whole and half delays."""
        return np.ascontiguousarray(self._tabulated(2))

    @property
    def streams(self) -> np.ndarray:
        """Those as complex64 [row, phase, n], for one period."""
        return joined(self.planes, self._waveforms.period)

    def _responses(self, delays: tuple[int, int], blocks: int) -> Responses:
        size = self._waveforms.frame_length
        return Responses(self.streams, size, delays, size / blocks, blocks)

    def _edges(self, quarters: np.ndarray, roll: int, lags: np.ndarray, nodes: int, stride: int) -> np.ndarray:
        """[node, lag]: running sums of the two echoes' product, outwards from the frame's start.

        `quarters` is one row at quarter samples, and each echo is half of a lag from the middle.
        """
        period = self._waveforms.period

        def delayed_by(steps: np.ndarray, n: np.ndarray) -> np.ndarray:
            parts = quarters[steps % 4, :, (n - roll - steps // 4) % period]
            return parts[..., 0] + 1j * parts[..., 1]

        sums = np.zeros((2 * nodes + 1, len(lags)), complex)
        at_once = max(256 // stride, 1)
        for first in range(0, 2 * nodes, at_once):
            end = min(first + at_once, 2 * nodes)
            n = nodes * stride - 1 - np.arange(first * stride, end * stride)[:, None]
            products = delayed_by(-lags, n).conj() * delayed_by(lags, n)
            sums[1 + first : 1 + end] = products.reshape(-1, stride, len(lags)).sum(axis=1)
        return np.cumsum(sums, axis=0, out=sums) - sums[nodes]

    def _paging(self) -> tuple[int, int, int]:
        """The samples that `edges` must cover on each side, and the table's `tile` and `tiles`."""
        waveforms = self._waveforms
        reach = int(2 * self._farthest)
        is_burst = waveforms.frame_length > waveforms.length
        is_deep = not waveforms.plain and waveforms.zone[0] > _DEEP_ZONE * waveforms.length
        is_paged = waveforms.pulsed or is_deep or waveforms.stretch > 0
        if is_burst or not (waveforms.plain or is_paged):
            return reach, 1, 0
        tile = waveforms.length // _TILES
        tiles = min(round(self._farthest / tile), _TILES // 2) if is_paged else 0
        return min(reach, tile // 2 + 1), tile, tiles

    def _page(
        self, streams: np.ndarray, quarters: np.ndarray, roll: int, lags: np.ndarray, steps: np.ndarray
    ) -> np.ndarray:
        """[lag, step]: one page of `Table.cells`, for one row's waveform that is `roll` samples late."""
        size = self._waveforms.frame_length
        delays, cycles = int(lags[-1]) // 2, int(steps[-1]) // 2
        streams = np.roll(streams, roll, axis=1)
        responses = Responses.exact(streams[None], size, (-delays, delays), size, cycles)
        cells = responses.map(streams[0, :size], size, steps)[0, :-1].conj()
        # That is the overlap of two echoes whose middle lies at half of their distance. Move the middle to zero.
        middle = lags[:, None] / 4 / size
        if size == self._waveforms.length:  # The ends of a burst's frame are silent.
            sums = self._edges(quarters, roll, lags, delays // 2 + 2, 1)
            node, quarter = np.divmod(lags + 4 * (len(sums) // 2), 4)
            before, after = (sums[node + side, np.arange(len(lags))] for side in range(2))
            wrapped = (before + (after - before) * quarter / 4)[:, None]
            cells = cells + 2j * wrapped * np.sin(np.pi * steps / 2) * np.exp(0.5j * np.pi * steps * middle)
        cells = cells * np.exp(-1j * np.pi * steps * middle)
        return (cells + cells[::-1, ::-1].conj()) / 2

    def _overlaps(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From `cells[row, page, lag, step]`. Both are widened, since derivatives overlap in the nulls too."""
        powers = (cells.real**2 + cells.imag**2).max(axis=1) / self.share**2
        highest = scipy.ndimage.maximum_filter(powers, (1, 7, 7))[:, ::2, ::2]
        tight = powers > TIGHT_OVERLAP
        tight = scipy.ndimage.maximum_filter(tight, (1, 5, 1)) | scipy.ndimage.maximum_filter(tight, (1, 1, 5))
        return np.ascontiguousarray(highest, np.float32), tight

    @functools.cached_property
    def table(self) -> Table:
        waveforms = self._waveforms
        size = waveforms.frame_length
        delays = 2 * self.zone[0] + 3
        cycles = int(2 * self.zone[1] * size / waveforms.length) + 3
        lags = np.arange(-2 * delays, 2 * delays + 1)
        steps = np.arange(-2 * cycles, 2 * cycles + 1)
        reach, tile, tiles = self._paging()
        stride = -(-reach // _MOST_PLAIN_NODES) if waveforms.plain else 1
        nodes = -(-reach // stride)
        pages = 2 * tiles + 1
        streams, quarters = self.streams, self._tabulated(4)
        cells = np.zeros((waveforms.count, pages, len(lags), len(steps)), np.complex64)
        edges = np.zeros((waveforms.count, pages, 2 * nodes + 1, len(lags)), np.complex64)
        for row, page in np.ndindex(waveforms.count, pages):
            roll = (page - tiles) * tile
            if waveforms.stretch:
                shape = len(lags), len(steps)
                cells[row, page] = wideband_page(self._spectra[row], size, roll, waveforms.stretch, *shape)
            else:
                cells[row, page] = self._page(streams[row], quarters[row], roll, lags, steps)
            if size == waveforms.length:
                edges[row, page] = self._edges(quarters[row], roll, lags, nodes, stride)
        overlaps, tight = self._overlaps(cells)
        cells, edges = (each.reshape(-1, *each.shape[2:]) for each in (cells, edges))
        return Table(cells, edges, stride, tile, tiles, overlaps, tight, self.share, self.peak_only)

"""What frames are correlated with, and the table of its ambiguity function."""

import functools
import itertools
from typing import NamedTuple

import numpy as np
import scipy.fft

from .._compute.lanes import joined
from .._echo.waveforms import PHASES, Waveforms, tabulate
from .responses import Responses

_MARGIN = 8  # Bins by which the table's echoes may lie outside the zone.
_NEGLIGIBLE = 12.0  # Over L: a squared overlap that chance alone can give.
_WIDEST = 256, 96  # Of the zone that is tabulated. Echoes further apart are taken not to overlap.
_WIDEST_PLAIN, _NODES = 128, 280
_TILES = 16  # In a frame. A table is true while up to half of one passes from the frame's end to its start.


class Table(NamedTuple):
    """Of two echoes on either side of zero delay, by how much the second is later and faster. Zero is in the middle.

    Moved to a delay of m, the two overlap alike, but m samples have passed from the frame's end to its start.
    A plain set's zone may be its whole period. If it is pulsed, it has a *page* for every `tile` of delays.
    """

    cells: np.ndarray  # [page, half sample, half cycle in the frame]: their inner product
    edges: np.ndarray  # [page, m / stride, half sample]: their inner product over those samples
    stride: int
    tile: int
    tiles: int  # On each side of zero. A row's pages follow each other.
    overlapping: np.ndarray  # Like `cells`, by row: whether two echoes near there overlap beyond the table's error.
    share: float  # Of an echo's energy, which the reference holds.


class Reference:
    """The whole waveform or, with `bare`, its peak sequence alone: that has half the energy, and no curtain.

    `zone` is the greatest delay and Doppler at which echoes are fitted together.
    """

    def __init__(self, waveforms: Waveforms, zone: tuple[int, int], bare: bool = False) -> None:
        self._waveforms, self.bare = waveforms, bare
        self.rates = [] if bare or waveforms.plain else [xi for xi, _ in waveforms.curtains]  # Of its curtains.
        margin = round(_MARGIN * min(max(waveforms.widths[0], 1), 8))
        widest = _WIDEST_PLAIN if waveforms.plain else _WIDEST[0]
        self.zone = min(zone[0], widest) + margin, min(zone[1], _WIDEST[1]) + _MARGIN
        self._farthest = (zone[0] + margin if waveforms.plain else self.zone[0]) + 2.25
        self.responses = functools.cache(self._responses)  # Workers and detectors share them.

    @functools.cached_property
    def _spectra(self) -> np.ndarray:
        waveforms, rows = self._waveforms, range(self._waveforms.count)
        return scipy.fft.fft([waveforms.peak(row) for row in rows]) if self.bare else waveforms.spectra

    @functools.cached_property
    def share(self) -> float:
        return float(np.mean(np.abs(self._spectra) ** 2, dtype=float))

    def _tabulated(self, phases: int) -> np.ndarray:
        return tabulate(self._spectra, phases) if self.bare else self._waveforms.tables[:, :: PHASES // phases]

    @functools.cached_property
    def planes(self) -> np.ndarray:
        """At whole and half delays, as `tabulate` gives them."""
        return np.ascontiguousarray(self._tabulated(2))

    @property
    def streams(self) -> np.ndarray:
        """The same as complex64 [row, phase, n], for one period."""
        return joined(self.planes, self._waveforms.period)

    def _responses(self, delays: tuple[int, int], blocks: int) -> Responses:
        size = self._waveforms.frame_length
        return Responses(self.streams, size, delays, size / blocks, blocks)

    def _edges(self, quarters: np.ndarray, roll: int, later: np.ndarray, nodes: int, stride: int) -> np.ndarray:
        period = self._waveforms.period
        sums, at_once = np.zeros((2 * nodes + 1, len(later)), complex), max(256 // stride, 1)
        for first in range(0, 2 * nodes, at_once):
            n = nodes * stride - 1 - np.arange(first * stride, min(first + at_once, 2 * nodes) * stride)[:, None]
            parts = (quarters[shift % 4, :, (n - roll - shift // 4) % period] for shift in (-later, later))
            one, other = (each[..., 0] + 1j * each[..., 1] for each in parts)
            sums[1 + first :][:at_once] = (one.conj() * other).reshape(-1, stride, len(later)).sum(axis=1)
        return np.cumsum(sums, axis=0, out=sums) - sums[nodes]

    def _reach(self) -> tuple[int, int, int]:
        """The samples that `edges` must cover on each side, and the table's `tile` and `tiles`."""
        waveforms, reach = self._waveforms, int(2 * self._farthest)
        if not waveforms.plain or waveforms.frame_length > waveforms.length:
            return reach, 1, 0
        tile = waveforms.length // _TILES
        return min(reach, tile // 2 + 1), tile, min(round(self._farthest / tile), _TILES // 2) * waveforms.pulsed

    @functools.cached_property
    def table(self) -> Table:
        waveforms, size, streams = self._waveforms, self._waveforms.frame_length, self.streams
        delays, cycles = 2 * self.zone[0] + 3, int(2 * self.zone[1] * size / waveforms.length) + 3
        later, faster = np.arange(-2 * delays, 2 * delays + 1), np.arange(-2 * cycles, 2 * cycles + 1)
        reach, tile, tiles = self._reach()
        stride = -(-reach // _NODES) if waveforms.plain else 1
        nodes, pages, quarters = -(-reach // stride), 2 * tiles + 1, self._tabulated(4)
        cells = np.zeros((waveforms.count * pages, len(later), len(faster)), np.complex64)
        edges = np.zeros((len(cells), 2 * nodes + 1, len(later)), np.complex64)
        for page, (row, index) in enumerate(np.ndindex(waveforms.count, pages)):
            own = np.roll(streams[row], roll := (index - tiles) * tile, axis=1)
            # The map of the waveform itself is that of two echoes whose middle is at half their distance. Move it to 0.
            responses = Responses.exact(own[None], size, (-delays, delays), size, cycles)
            seen, shift = responses.map(own[0, :size], size, faster)[0, :-1].conj(), later[:, None] / 4 / size
            if size == waveforms.length:  # The ends of a burst's frame are silent.
                edges[page] = self._edges(quarters[row], roll, later, nodes, stride)
                near = self._edges(quarters[row], roll, later, delays // 2 + 2, 1)
                middle, part = np.divmod(later + 4 * (len(near) // 2), 4)
                ends = [near[middle + side, np.arange(len(later))] for side in range(2)]
                edge = (ends[0] + (ends[1] - ends[0]) * part / 4)[:, None]
                seen = seen + 2j * edge * np.sin(np.pi * faster / 2) * np.exp(0.5j * np.pi * faster * shift)
            seen = seen * np.exp(-1j * np.pi * faster * shift)
            cells[page] = (seen + seen[::-1, ::-1].conj()) / 2
        overlapping = cells.real**2 + cells.imag**2 > _NEGLIGIBLE / size * self.share**2
        overlapping = overlapping.reshape(-1, pages, *cells.shape[1:]).any(axis=1)
        for axis, step in itertools.product((1, 2), (1, -1, 2, -2)):
            overlapping |= np.roll(overlapping, step, axis)
        return Table(cells, edges, stride, tile, tiles, overlapping, self.share)

"""What frames are correlated with, and the table of its ambiguity function."""

import functools
import itertools
from typing import NamedTuple

import numpy as np
import scipy.fft

from .._echo.ramps import delayed
from .._echo.waveforms import PHASES, Waveforms, tabulate
from .responses import Responses

_MARGIN = 8  # Bins by which the table's echoes may lie outside the zone.
_NEGLIGIBLE = 12.0  # Over L: a squared overlap that chance alone can give.
_WIDEST = 256, 96  # Of the zone that is tabulated. Echoes further apart are taken not to overlap.


class Table(NamedTuple):
    """Of two echoes on either side of zero delay, by how much the second is later and faster. Zero is in the middle.

    Moved to a delay of m, the two overlap alike, but m samples have passed from the frame's end to its start.
    """

    cells: np.ndarray  # [row, half sample, half cycle in the frame]: their inner product
    edges: np.ndarray  # [row, m, half sample]: their inner product over those samples
    overlapping: np.ndarray  # Like `cells`: whether two echoes near there overlap by more than the table's error.
    share: float  # Of an echo's energy, which the reference holds.


class Reference:
    """The whole waveform or, with `bare`, its peak sequence alone: that has half the energy, and no curtain.

    `zone` is the greatest delay and Doppler at which echoes are fitted together.
    """

    def __init__(self, waveforms: Waveforms, zone: tuple[int, int], bare: bool = False) -> None:
        self._waveforms, self.bare = waveforms, bare
        self.zone = tuple(min(reach, widest) + _MARGIN for reach, widest in zip(zone, _WIDEST, strict=True))

    @functools.cached_property
    def _spectra(self) -> np.ndarray:
        waveforms = self._waveforms
        return (
            scipy.fft.fft([waveforms.peak(row) for row in range(waveforms.count)]) if self.bare else waveforms.spectra
        )

    @functools.cached_property
    def share(self) -> float:
        return float(np.mean(np.abs(self._spectra) ** 2, dtype=float))

    @functools.cached_property
    def planes(self) -> np.ndarray:
        """At whole and half delays, as `tabulate` gives them."""
        if self.bare:
            planes = tabulate(self._spectra, 2, self._waveforms.frame_length)
            planes[-1, :, :, :1024] *= self.share  # So that a carrier too gives `share` of its amplitude.
            return planes
        return np.ascontiguousarray(self._waveforms.tables[:, :: PHASES // 2])

    @property
    def streams(self) -> np.ndarray:
        """The same as complex64 [row, phase, n], for one period and with no carrier."""
        planes = self.planes[:-1, :, :, : self._waveforms.period]
        streams = np.empty(planes[:, :, 0].shape, np.complex64)
        streams.real, streams.imag = planes[:, :, 0], planes[:, :, 1]
        return streams

    def _edges(self, row: int, later: np.ndarray) -> np.ndarray:
        quarters = np.array([scipy.fft.ifft(delayed(self._spectra[row], phase / 4)) for phase in range(4)])
        reach = len(later) // 4 + 1
        n = np.arange(reach - 1, -reach - 1, -1)[:, None]
        one, other = (quarters[step % 4, (n - step // 4) % quarters.shape[1]] for step in (-later, later))
        sums = np.cumsum(np.vstack([0 * later, one.conj() * other]), axis=0)
        return sums - sums[reach]

    @functools.cached_property
    def table(self) -> Table:
        waveforms, size, streams = self._waveforms, self._waveforms.frame_length, self.streams
        delays, cycles = 2 * self.zone[0] + 3, int(2 * self.zone[1] * size / waveforms.length) + 3
        later, faster = np.arange(-2 * delays, 2 * delays + 1), np.arange(-2 * cycles, 2 * cycles + 1)
        cells = np.zeros((waveforms.count + 1, len(later), len(faster)), np.complex64)
        edges = np.zeros((waveforms.count + 1, 2 * (len(later) // 4 + 1) + 1, len(later)), np.complex64)
        for row in range(waveforms.count):
            # The map of the waveform itself is that of two echoes whose middle is at half their distance. Move it to 0.
            responses = Responses.exact(streams[row : row + 1], size, (-delays, delays), size, cycles)
            seen, shift = responses.map(streams[row, 0, :size], size, faster)[0, :-1].conj(), later[:, None] / 4 / size
            if size == waveforms.length:  # The ends of a burst's frame are silent.
                edges[row] = self._edges(row, later)
                middle, part = np.divmod(later + 4 * (edges.shape[1] // 2), 4)
                ends = [edges[row, middle + side, np.arange(len(later))] for side in range(2)]
                edge = (ends[0] + (ends[1] - ends[0]) * part / 4)[:, None]
                seen = seen + 2j * edge * np.sin(np.pi * faster / 2) * np.exp(0.5j * np.pi * faster * shift)
            seen = seen * np.exp(-1j * np.pi * faster * shift)
            cells[row] = (seen + seen[::-1, ::-1].conj()) / 2
        cells[-1] = self.share * np.sinc(faster / 2) / np.sinc(np.clip(faster / 2 / size, -0.5, 0.5))
        overlapping = cells.real**2 + cells.imag**2 > _NEGLIGIBLE / size * self.share**2
        for axis, step in itertools.product((1, 2), (1, -1, 2, -2)):
            overlapping |= np.roll(overlapping, step, axis)
        return Table(cells, edges, overlapping, self.share)

"""The sizes and units of a frame, in the form that kernels take.

The core's words:

    frame    What is judged at once. With integration, that is a whole coherent processing interval (CPI) of K frames.
    look     One of those K frames, on one channel.
    element  A virtual element: one transmit antenna, heard on one channel.
    row      The index of a sequence in the set.
    place    A position in the delay-Doppler plane, for one sequence.
    cell     A resolution cell. For a Flag it spans one sample of delay, and one cycle of Doppler over the CPI.
"""

from typing import NamedTuple

import numpy as np

from .._compute.kernel import helper
from .._echo.layout import Layout
from .._echo.waveforms import Waveforms


class Geometry(NamedTuple):
    rows: int  # Sequences in the set.
    period: int  # Samples after which the transmitted stream repeats.
    length: int  # N. A Doppler bin is one cycle in so many samples.
    size: int  # Samples in a look: N, and the silence around a burst.
    frames: int  # K
    spacing: int  # Samples from the start of one of those frames to the next.
    channels: int
    senders: int
    span: int  # Samples from the CPI's first to its last.
    cells_per_bin: float
    samples_per_cell: float
    stretch: float  # Samples by which an echo walks in N, for each bin of its Doppler.
    curtain_slopes: np.ndarray  # [row]: xi, in Doppler bins for each sample of delay. A plain set has none.

    @classmethod
    def of(cls, waveforms: Waveforms, layout: Layout) -> "Geometry":
        size = waveforms.frame_length
        span = layout.span(size)
        samples_per_cell, bins_per_cell = waveforms.widths
        cells_per_bin = span / waveforms.length
        if waveforms.plain:  # The variance of time within a frame adds to that of the frames' starts.
            between_frames = (layout.frames**2 - 1) * (layout.spacing / waveforms.length) ** 2
            cells_per_bin = (bins_per_cell**-2 + between_frames) ** 0.5
        sizes = waveforms.count, waveforms.period, waveforms.length, size
        slopes = np.array([xi for xi, _ in waveforms.curtains], float)
        return cls(*sizes, *layout, span, cells_per_bin, samples_per_cell, float(waveforms.stretch), slopes)

    @property
    def looks(self) -> int:
        return self.frames * self.channels

    @property
    def elements(self) -> int:
        return self.senders * self.channels


@helper
def samples_later(geometry: Geometry, one: np.record, other: np.record) -> float:
    """The other's delay less the one's. A zone may be the whole period, whose two ends meet."""
    later = other.delay - one.delay
    if 2 * abs(later) < geometry.period:
        return later
    return later - geometry.period * np.rint(later / geometry.period)


@helper
def delay_cells(geometry: Geometry, one: np.record, other: np.record) -> float:
    """How far apart two places are in delay."""
    return abs(samples_later(geometry, one, other)) / geometry.samples_per_cell


@helper
def doppler_cells(geometry: Geometry, one: np.record, other: np.record) -> float:
    """How far apart two places are in Doppler."""
    return abs(one.doppler - other.doppler) * geometry.cells_per_bin


@helper
def is_along_curtain(geometry: Geometry, row: int, later: float, faster: float) -> bool:
    """Whether a step of so many samples and bins stays within a main lobe of a line of constant doppler - xi * delay.

    Over a CPI a curtain adds up only where the step's two ends also turn alike in phase from one frame to the next.
    """
    if not len(geometry.curtain_slopes):
        return False
    bins_off = faster - geometry.curtain_slopes[row] * later
    bins_off -= geometry.length * np.rint(bins_off / geometry.length)
    cycles_a_frame = faster * geometry.spacing / geometry.length
    cycles_a_cpi = geometry.frames * (cycles_a_frame - np.rint(cycles_a_frame))
    return abs(bins_off) < 1 and abs(cycles_a_cpi) < 1


@helper
def share_a_curtain(geometry: Geometry, one: np.record, other: np.record) -> bool:
    later, faster = samples_later(geometry, one, other), other.doppler - one.doppler
    return one.row == other.row and is_along_curtain(geometry, one.row, later, faster)


@helper
def are_within(geometry: Geometry, one: np.record, other: np.record, cells: float) -> bool:
    """Whether two places of one sequence are less than so many cells apart."""
    if one.row != other.row:
        return False
    return delay_cells(geometry, one, other) ** 2 + doppler_cells(geometry, one, other) ** 2 < cells**2

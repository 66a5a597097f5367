"""What a search is asked to look for."""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np

from .._echo.layout import Layout
from .._echo.region import Region
from .._echo.sweep import TWIN, Peak, second_peak
from .._echo.waveforms import Waveforms
from .._fit.colour import Colour
from .._fit.geometry import Geometry
from .._fit.reference import Reference
from . import threshold

GUARD = 2.0  # Bins searched beyond the region, so that an echo at its edge is seen whole.
_MOST_GUARD_CELLS = 3.0  # A wider main lobe in Doppler does not widen the guard further.
_SPARE_ECHOES = 12  # Fitted beyond max_targets: other users, parts of extended targets, and echoes outside the region.
_LONGEST_PREPARED = 2**17
# The budget of work for each echo, in about the time of one transform: for its own, and for each pair of them.
_ECHO_WORK = 14.0
_PAIR_WORK = 0.5
_LEAST_BUDGETED = 16  # Echoes.

# The table's errors. Over the frame's length: that of the samples which a delay moves round the frame's end,
_TABLE_ERROR = 0.05
_OTHER_ROW = 1.0  # and the chance overlap of two rows, which it does not hold.
_INTERPOLATION_ERROR = 1e-6
_WALK_ERROR = np.pi**2 / 36  # Of an echo's energy: what a walk of one sample changes.


@dataclasses.dataclass(frozen=True)
class Task:
    """`row` is -1 for all rows, and `dynamic_range` is a power ratio."""

    waveforms: Waveforms
    whole: Reference
    peak_sequence: Reference  # For a plain set, this is the whole waveform too.
    region: Region
    row: int
    pfa: float
    max_targets: int
    dynamic_range: float
    layout: Layout = dataclasses.field(default_factory=Layout)
    noise_gain: float = 1.0  # The noise that the waveform sees, over the mean across the band.
    notch: float = 0.0  # Doppler bins around zero that are not reported.

    @property
    def rows(self) -> Sequence[int]:
        return range(self.waveforms.count) if self.row < 0 else [self.row]

    @functools.cached_property
    def geometry(self) -> Geometry:
        return Geometry.of(self.waveforms, self.layout)

    @property
    def may_carry_data(self) -> bool:
        """Whether unknown bits may flip the waveform's sign, as they do a navigation satellite's."""
        return self.waveforms.plain and self.layout.senders == 1

    @property
    def capacity(self) -> int:
        """The most echoes that are fitted in one frame."""
        return min(self.max_targets + _SPARE_ECHOES, self.waveforms.frame_length // 4)

    @property
    def budget(self) -> float:
        """The work after which no echo is added to a frame. It counts operations, and not seconds."""
        echoes = max(self.max_targets, _LEAST_BUDGETED)
        return echoes * (_ECHO_WORK + _PAIR_WORK * echoes)

    @property
    def prepared(self) -> bool:
        """Whether all is set up before the first frame. For long frames, what few scenes need waits until it is."""
        return self.waveforms.frame_length <= _LONGEST_PREPARED

    @functools.cached_property
    def samples(self) -> float:
        """The independent ones from which one frame's noise is estimated."""
        total = self.waveforms.frame_length * self.layout.frames * self.layout.channels
        return Colour(self.waveforms).independent(total) if self.waveforms.plain else total

    @functools.cached_property
    def level(self) -> float:
        """The threshold for known noise, in noise powers."""
        waveforms, region = self.waveforms, self.region
        # The variance of a CPI's frame times adds to that of the time within a frame.
        times = (self.layout.frames**2 - 1) / 12 * (2 * np.pi * self.layout.spacing / waveforms.length) ** 2
        # A pulse that a delay wraps round the frame's end tells more of the Doppler.
        delays = np.linspace(*region[:2], 9)[1::2] if waveforms.plain else [0.0]
        informations = [
            np.mean([waveforms.information(row, delay) for delay in delays], axis=0) + np.diag([0, times])
            for row in self.rows
        ]
        return threshold.level_for(self.pfa, self.reported, informations, self.layout.elements)

    @property
    def reported(self) -> Region:
        """An echo is reported up to half a cell outside the region."""
        return self.region.widened(self.geometry.samples_per_cell / 2, self._bins_per_cell / 2)

    @property
    def searched(self) -> Region:
        """The region with its guard, which grows with the main lobe."""
        samples = GUARD * max(self.geometry.samples_per_cell, 1)
        return self.region.widened(samples, GUARD * min(self._bins_per_cell, _MOST_GUARD_CELLS))

    @property
    def _bins_per_cell(self) -> float:
        """Of one frame's main lobe."""
        return max(1 / self.geometry.cells_per_bin, 1)

    @functools.cached_property
    def sidelobe(self) -> Peak:
        """The highest that one echo gives elsewhere in the searched region."""
        return second_peak(self.waveforms, self.searched, self.layout)

    @functools.cached_property
    def twin(self) -> Peak | None:
        """A plain set's ridge or second peak, by which one place in the region can be taken for another."""
        if not self.waveforms.plain or self.sidelobe.level < TWIN:
            return None
        peak = second_peak(self.waveforms, self.region, self.layout)
        return peak if peak.level >= TWIN else None

    @property
    def to_accept(self) -> float:
        """The energy that an echo must explain, over the noise that is left without it."""
        return threshold.against_residual(self.level, self.samples)

    @property
    def to_propose(self) -> float:
        """The same, over the noise as it seems while the echo is still in the frame."""
        return threshold.against_frame(self.level, self.samples)


def table_error(waveforms: Waveforms) -> float:
    """The variance that the table of the whole waveform adds at a cell, over the energy of what is looked up in it."""
    over_length = _TABLE_ERROR + (_OTHER_ROW if waveforms.count > 1 else 0.0)
    # The table holds how two echoes walk apart, but not how they walk together.
    over_length += min(_WALK_ERROR * (waveforms.stretch * waveforms.zone[1]) ** 2, 1.0)
    return over_length / waveforms.frame_length + _INTERPOLATION_ERROR

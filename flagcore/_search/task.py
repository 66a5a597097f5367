"""What a finder is asked to look for."""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np

from .._echo.layout import Layout
from .._echo.region import Region
from .._echo.sweep import TWIN, Peak, second_peak
from .._echo.waveforms import Waveforms
from .._fit.colour import Colour
from .._fit.echoes import Model
from .._fit.reference import Reference
from . import threshold

GUARD = 2.0  # Bins searched beyond the region, so that an echo at its edge is seen whole.


@dataclasses.dataclass(frozen=True)
class Task:
    """`row` is -1 for all rows, and `dynamic_range` is a power ratio."""

    waveforms: Waveforms
    whole: Reference
    bare: Reference  # The peak sequences alone.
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
    def model(self) -> Model:
        return Model.of(self.waveforms, self.layout)

    @functools.cached_property
    def samples(self) -> float:
        """The independent ones from which one frame's noise is estimated."""
        total = self.waveforms.frame_length * self.layout.frames * self.layout.channels
        return Colour(self.waveforms).independent(total) if self.waveforms.plain else total

    @functools.cached_property
    def level(self) -> float:
        """The threshold for known noise, in noise powers."""
        waveforms, region = self.waveforms, self.region
        # The variance of a group's frame times adds to that of the time within a frame.
        times = (self.layout.frames**2 - 1) / 12 * (2 * np.pi * self.layout.spacing / waveforms.length) ** 2
        # A pulse that a delay wraps round the frame's end tells more of the Doppler.
        delays = np.linspace(*region[:2], 9)[1::2] if waveforms.plain else [0.0]
        informations = [
            np.mean([waveforms.information(row, delay) for delay in delays], axis=0) + np.diag([0, times])
            for row in self.rows
        ]
        return threshold.level_for(self.pfa, self.reported, informations, self.layout.paths)

    @property
    def reported(self) -> Region:
        """An echo is reported up to half a cell outside the region."""
        return self.region.widened(self.model.width / 2, max(1 / self.model.cells, 1) / 2)

    @property
    def searched(self) -> Region:
        """The region with its guard, which grows with the main lobe."""
        return self.region.widened(GUARD * max(self.model.width, 1), GUARD * min(max(1 / self.model.cells, 1), 3))

    @functools.cached_property
    def sidelobe(self) -> Peak:
        """The highest that one echo gives elsewhere in the searched region."""
        return second_peak(self.waveforms, self.searched, self.layout)

    @functools.cached_property
    def twin(self) -> Peak | None:
        """A plain set's ridge or second peak, by which one place in the region can be taken for another."""
        if not self.waveforms.plain or self.sidelobe.level < TWIN:
            return None
        return peak if (peak := second_peak(self.waveforms, self.region, self.layout)).level >= TWIN else None

    @property
    def to_accept(self) -> float:
        """The energy that an echo must explain, over the noise that is left without it."""
        return threshold.against_residual(self.level, self.samples) * self.noise_gain

    @property
    def to_propose(self) -> float:
        """The same, over the noise as it seems while the echo is still in the frame."""
        return threshold.against_frame(self.level, self.samples) * self.noise_gain

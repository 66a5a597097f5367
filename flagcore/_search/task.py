"""What a finder is asked to look for."""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np

from .._echo.layout import Layout
from .._echo.region import Region
from .._echo.waveforms import Waveforms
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

    @property
    def samples(self) -> int:
        """From which one frame's noise is estimated."""
        return self.waveforms.frame_length * self.layout.frames * self.layout.channels

    @functools.cached_property
    def level(self) -> float:
        """The threshold for known noise, in noise powers. An echo is reported up to half a bin outside the region."""
        # The variance of a group's frame times adds to that of the time within a frame.
        times = (self.layout.frames**2 - 1) / 12 * (2 * np.pi * self.layout.spacing / self.waveforms.length) ** 2
        informations = [self.waveforms.information(row) + np.diag([0, times]) for row in self.rows]
        return threshold.level_for(self.pfa, self.region.widened(0.5), informations, self.layout.paths)

    @property
    def to_accept(self) -> float:
        """The energy that an echo must explain, over the noise that is left without it."""
        return threshold.against_residual(self.level, self.samples) * self.noise_gain

    @property
    def to_propose(self) -> float:
        """The same, over the noise as it seems while the echo is still in the frame."""
        return threshold.against_frame(self.level, self.samples) * self.noise_gain

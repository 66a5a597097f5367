"""The detector's pursuit, on the frame that was sent last. Only these parts of it know that the waveform changes."""

import dataclasses
import functools
import math

import numpy as np
import scipy.ndimage

from .._clean.interference import Interference
from .._clean.learned import Leakage, LearnedClutter
from .._clean.major_cycle import MajorCycle
from .._clean.phase_noise import PhaseNoise
from .._echo.sweep import Peak
from .._fit.colour import Colour
from .._fit.solution import Solution
from .._search.pursuit import Pursuit
from .._search.task import Task
from .cut import Cut
from .search import SLOW, SentSearch
from .sent import Sent
from .taps import Fit, Taps

_STALE_PILOT = 1e-4  # Of the clutter's energy. Taps that change by more have held a slow echo, which is no pilot.
_FIRST_SIDELOBE = 2.5  # Cells from the whole delay that is nearest to the leakage's.
_MOST_REFITS = 6  # Of the taps, under blanking. Each leaves about the blanked share of their error.


@dataclasses.dataclass(frozen=True)
class SentTask(Task):
    """Its sidelobes are measured in the frames that need them."""

    @property
    def may_carry_data(self) -> bool:
        """The data is known."""
        return False

    @property
    def prepared(self) -> bool:
        return False

    @functools.cached_property
    def samples(self) -> float:
        """The noise is measured where the signal is, in time and in frequency."""
        return max(self.geometry.size * self.layout.channels / math.prod(self.waveforms.widths), 8.0)

    @functools.cached_property
    def sidelobe(self) -> Peak:
        return Peak()


class _PhaseNoise(PhaseNoise):
    def __init__(self, solution: Solution, task: Task, sent: Sent) -> None:
        super().__init__(solution, task.whole, task.whole, 2 * task.searched.max_doppler, removable=True)
        self._sent = sent

    def start(self, clutter: LearnedClutter | None) -> None:
        super().start(clutter)
        if self._usable:
            ambiguity = self._sent.ambiguity
            self._work = self._work._replace(duty=1 / ambiguity.time_crowding if ambiguity.is_bursty else 1.0)

    def is_outdated_by(self, energy: float) -> bool:
        """Whether a change of so much energy in the clutter matters to the pilot."""
        leakage = self._clutter.leakage
        return leakage is not None and energy > _STALE_PILOT * leakage.steps.sum().real

    def has_phases_at(self, delays: np.ndarray) -> bool:
        """Whether the leakage's phases are being removed, and any of these delays is within its first sidelobe."""
        apart = np.abs(delays - self._known.sources["delay"][0, 0]) / self._solution.geometry.samples_per_cell
        return bool(self._known.has_phases[0, 0].any() and np.any(apart < _FIRST_SIDELOBE))

    def forget_leakage(self, frames: np.ndarray) -> None:
        """Its phases are measured anew, once the residuals have been made without them."""
        self._known.has_phases[frames, 0] = False
        self._known.gains[frames] = 1
        self.measure_leakage_again(frames)

    def add_to_pilot(self, fits: list[Fit], frames: np.ndarray) -> None:
        """More clutter has been taken out of the samples."""
        if leakage := self._clutter.leakage:
            for fit, planes in zip(fits, leakage.echoes, strict=True):
                fit.add(planes)
            renewed = Leakage.of(leakage.echoes, leakage.echoes, self._solution.geometry.size, leakage.delay)
            self._clutter = LearnedClutter(renewed)
            self.measure_leakage_again(frames)


class _MajorCycle(MajorCycle):
    """With `taps`, the clutter is a part of the model, and is fitted again to what the echoes leave."""

    def __init__(self, solution: Solution, task: Task, sent: Sent, cut: Cut, taps: Taps | None) -> None:
        self._weighting = Colour(task.waveforms)
        interference = Interference(solution, task.waveforms, task.region, task.prepared)
        self._pilot = _PhaseNoise(solution, task, sent)
        super().__init__(solution, self._weighting, interference, self._pilot)
        self._sent = sent
        self._cut = cut
        self._taps = taps

    def start(self, samples: np.ndarray, clutter: LearnedClutter | None) -> np.ndarray:
        ambiguity, cut = self._sent.ambiguity, self._cut
        self._has_refitted = False
        envelope = np.zeros(0)
        if ambiguity.is_bursty:  # The noise is weighted by the signal's power, as an echo at any delay has it.
            smoothed = scipy.ndimage.uniform_filter1d(ambiguity.envelope, cut.taps // cut.segment + 1)
            envelope = np.repeat(np.maximum(smoothed / smoothed.mean(), 0).astype(np.float32), cut.segment)
        self._weighting.expect(ambiguity.spectrum(self._weighting.frequencies), envelope)
        return super().start(samples, clutter)

    def __call__(self, frames: np.ndarray) -> None:
        """A slow echo that was a part of the pilot has passed for the radio's phase noise.

        One at the leakage's own delay would do so again, so it is first fitted once with no phases taken out.
        """
        if not len(frames):
            return
        echoes = self._solution.echoes.of(0)
        slow = echoes[np.abs(echoes["doppler"]) * self._solution.geometry.cells_per_bin < SLOW]
        if len(slow) and not self._has_refitted and self._pilot.has_phases_at(slow["delay"]):
            self._has_refitted = True
            self._pilot.forget_leakage(frames)
            self._rebuild(frames)
            self._solution.outcomes["converged"][frames] = False
            return
        if len(slow) and self._pilot.is_outdated_by(slow["change"].sum()):
            self._pilot.forget_leakage(frames)
        super().__call__(frames)

    def blank(self, frames: np.ndarray, searched: bool) -> np.ndarray:
        frames = super().blank(frames, searched)
        if self._taps:  # They have been fitted to what is now blanked.
            self._rebuild(frames)
        return frames

    def _measure(self, frames: np.ndarray) -> None:
        """The taps take their part of a residual first."""
        if self._taps and len(frames) and not self._solution.blanked[0]:
            fits = self._fit(self._taps)
            for fit, look in zip(fits, self._solution.residuals.planes[0], strict=True):
                fit.subtract(look)
            if self._pilot.is_outdated_by(sum(fit.energy for fit in fits)):
                self._add_to_clutter(fits, frames)
        super()._measure(frames)

    def _rebuild(self, frames: np.ndarray, untouched: bool = False) -> None:
        """The normal equations know nothing of blanking, so under that the taps are fitted over and over."""
        super()._rebuild(frames, untouched)
        if not (self._taps and len(frames) and self._solution.blanked[0]):
            return
        for _ in range(_MOST_REFITS):
            fits = self._fit(self._taps)
            if sum(fit.energy for fit in fits) < self._solution.noise[0]:
                return
            self._add_to_clutter(fits, frames)
            super()._rebuild(frames)

    def _fit(self, taps: Taps) -> list[Fit]:
        return [taps.fit(look) for look in self._solution.residuals.planes[0]]

    def _add_to_clutter(self, fits: list[Fit], frames: np.ndarray) -> None:
        """Take them out of the samples, from which each residual is made."""
        for fit, look in zip(fits, self._solution.residuals.samples[0], strict=True):
            fit.subtract(look)
        self._pilot.add_to_pilot(fits, frames)


class SentPursuit(Pursuit):
    """Of one frame at a time. It changes the samples that it is given."""

    def __init__(self, task: SentTask, sent: Sent, cut: Cut, taps: Taps | None) -> None:
        self._sent = sent
        self._cut = cut
        self._taps = taps
        super().__init__(task, batch=1)

    def _new_search(self, task: Task, exhaustive: bool) -> SentSearch:
        self.search = SentSearch(task, self.solution, self._sent)
        return self.search

    def _new_major_cycle(self, task: Task) -> MajorCycle:
        return _MajorCycle(self.solution, task, self._sent, self._cut, self._taps)

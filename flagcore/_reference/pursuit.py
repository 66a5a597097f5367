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
from .._compute.lanes import joined
from .._echo.ramps import shifted
from .._echo.sweep import Peak
from .._fit.colour import Colour
from .._fit.reference import Reference
from .._fit.residuals import Residuals
from .._fit.solution import Solution
from .._search.plain import PlainSearch
from .._search.pursuit import Pursuit
from .._search.task import Task
from .cut import Cut
from .sent import Sent
from .taps import Fit, Taps

_SINC_SIDELOBE = 0.047  # The first of a signal that fills its band and its frame evenly.
_MAIN_LOBE = 2.0  # Cells, with that sidelobe.
_SIDELOBE_MARGIN = 2.0  # Over a measured sidelobe, for noise and for other echoes' sidelobes.
_SLOW = 1.5  # Cells of Doppler. The taps turn a slower echo into two peaks, one on each side of zero.
_SLOW_ERROR = 0.01  # The table's error while such an echo is fitted, over the energy that the taps leave of it.
_STALE_PILOT = 1e-4  # Of the clutter's energy. Taps that change by more have held a slow echo, which is no pilot.
_PULSED = 1.1  # The crowding in time from which the noise is weighted by the signal's power.
_MOST_REFITS = 6  # Of the taps, under blanking. Each leaves about the blanked share of their error.
_FLOOR_MARGIN = 2.0  # An echo's derivatives have floors of their own.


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
        return Peak(_SINC_SIDELOBE)


class _Search(PlainSearch):
    def __init__(self, task: Task, solution: Solution, sent: Sent) -> None:
        super().__init__(task, solution)
        self._sent = sent
        self._lone_echo = Residuals(task.waveforms, 1, task.layout)

    def start(self) -> None:
        self._highest_sidelobe: float | None = None
        self._has_slow_peak = False

    def table_error(self, reference: Reference) -> float:
        """The floor under each echo, by which the frame's own ambiguity function differs from the mean.

        The taps leave little of a slow echo, so the same error is a larger share of what is left.
        """
        return _FLOOR_MARGIN * self._sent.ambiguity.floor + _SLOW_ERROR * self._has_slow_peak

    def _candidates(self, frame: int) -> np.ndarray:
        """A pilot that repeats has sidelobes that the table lacks. They matter once a map has two high peaks."""
        peaks = super()._candidates(frame)
        if self._task.notch and len(peaks):
            peaks = self._without_mirror_lobes(peaks)
        if len(peaks) < 2:
            return peaks
        powers = peaks["power"]
        if self._highest_sidelobe is None:
            self._highest_sidelobe = self._measure_sidelobe(peaks[powers.argmax()])
        return peaks[powers >= min(_SIDELOBE_MARGIN * self._highest_sidelobe, 1.0) * powers.max()]

    def _without_mirror_lobes(self, peaks: np.ndarray) -> np.ndarray:
        """Of the slow peaks at one delay, only the highest is proposed. It lies on the echo's side of zero."""
        geometry = self._task.geometry
        is_slow = np.abs(peaks["doppler"]) * geometry.cells_per_bin < _SLOW
        self._has_slow_peak |= bool(is_slow.any())
        same_delay = np.abs(peaks["delay"] - peaks["delay"][:, None]) < geometry.samples_per_cell
        is_higher = peaks["power"] > peaks["power"][:, None]
        return peaks[~(is_slow & (is_slow & same_delay & is_higher).any(axis=1))]

    def _measure_sidelobe(self, peak: np.void) -> float:
        """In the map of a lone echo of unit energy, at the whole delay nearest to a peak."""
        geometry = self._task.geometry
        delay = min(round(peak["delay"]), 0)
        wave = joined(self._sent.planes[0, 0, :, -delay:], geometry.size)
        echo = shifted(wave, peak["doppler"] / geometry.length)
        frames = self._lone_echo.load(np.tile(echo, (1, geometry.channels, 1)))
        gate = np.full(1, _SINC_SIDELOBE * geometry.channels)
        peaks = self._map(self._lone_echo, frames, gate, self._task.capacity)
        later = np.abs(peaks["delay"] - delay) / geometry.samples_per_cell
        faster = np.abs(peaks["doppler"] - peak["doppler"]) * geometry.cells_per_bin
        is_sidelobe = np.maximum(later, faster) > _MAIN_LOBE / 2
        return float(peaks["power"][is_sidelobe].max(initial=0.0)) / geometry.channels


class _PhaseNoise(PhaseNoise):
    def __init__(self, solution: Solution, task: Task, sent: Sent) -> None:
        super().__init__(solution, task.whole, task.whole, 2 * task.searched.max_doppler, removable=True)
        self._sent = sent

    def start(self, clutter: LearnedClutter | None) -> None:
        super().start(clutter)
        if self._usable:
            crowding = self._sent.ambiguity.time_crowding
            self._work = self._work._replace(duty=1 / crowding if crowding > _PULSED else 1.0)

    def is_outdated_by(self, energy: float) -> bool:
        """Whether a change of so much energy in the clutter matters to the pilot."""
        leakage = self._clutter.leakage
        return leakage is not None and energy > _STALE_PILOT * leakage.steps.sum().real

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
        envelope = np.zeros(0)
        if ambiguity.time_crowding > _PULSED:  # It is smoothed, since an echo may come at any of the delays.
            smoothed = scipy.ndimage.uniform_filter1d(ambiguity.envelope, cut.taps // cut.segment + 1)
            envelope = np.repeat(np.maximum(smoothed / smoothed.mean(), 0).astype(np.float32), cut.segment)
        self._weighting.expect(ambiguity.spectrum(self._weighting.frequencies), envelope)
        return super().start(samples, clutter)

    def __call__(self, frames: np.ndarray) -> None:
        """A slow echo that was a part of the pilot has passed for the radio's phase noise."""
        echoes = self._solution.echoes.of(0)
        slow = echoes[np.abs(echoes["doppler"]) * self._solution.geometry.cells_per_bin < _SLOW]
        if len(frames) and self._pilot.is_outdated_by(slow["change"].sum()):
            self._pilot.forget_leakage(frames)
        super().__call__(frames)

    def blank(self, frames: np.ndarray, searched: bool) -> np.ndarray:
        frames = super().blank(frames, searched)
        if self._taps:  # They have been fitted to what is now blanked.
            self._rebuild(frames)
        return frames

    def _rebuild(self, frames: np.ndarray, untouched: bool = False) -> None:
        super()._rebuild(frames, untouched)
        if not (self._taps and len(frames)):
            return
        planes = self._solution.residuals.planes[0]
        if not self._solution.blanked[0]:
            fits = [self._taps.fit(look) for look in planes]
            for fit, look in zip(fits, planes, strict=True):
                fit.subtract(look)
            if self._pilot.is_outdated_by(sum(fit.energy for fit in fits)):
                self._add_to_clutter(fits, frames)
            self._measure(frames)
            return
        for _ in range(_MOST_REFITS):  # The normal equations know nothing of blanking.
            fits = [self._taps.fit(look) for look in planes]
            if sum(fit.energy for fit in fits) < self._solution.noise[0]:
                return
            self._add_to_clutter(fits, frames)
            super()._rebuild(frames)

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

    def _new_search(self, task: Task, exhaustive: bool) -> PlainSearch:
        return _Search(task, self.solution, self._sent)

    def _new_major_cycle(self, task: Task) -> MajorCycle:
        return _MajorCycle(self.solution, task, self._sent, self._cut, self._taps)

"""The major cycle of Cotton-Schwab CLEAN: go back to the samples, and subtract the model from them exactly.

    residual = blanking * (samples turned back by the radio's phase - echoes - their own phase noise - carriers)

Blanking weights the residual and not the samples, so a model that is right leaves no sidelobes, whatever was cut.
"""

import numpy as np

from .._fit.colour import Colour
from .._fit.solution import Solution
from .interference import Interference
from .learned import LearnedClutter
from .phase_noise import PhaseNoise
from .survey import Sign

_MOST_CALIBRATIONS = 4  # In a row.


class MajorCycle:
    """It keeps a solution's residuals and conditions. Each method that returns frames has renewed their residuals."""

    def __init__(
        self, solution: Solution, colour: Colour | None, interference: Interference, phase_noise: PhaseNoise
    ) -> None:
        self._solution = solution
        self._interference = interference
        self._phase_noise = phase_noise
        self._colour = colour

    def start(self, samples: np.ndarray, clutter: LearnedClutter | None) -> np.ndarray:
        """Load a batch, with no echoes. Returns the frames that can be searched."""
        residuals = self._solution.residuals
        frames = residuals.load(samples)
        self._interference.start()
        self._phase_noise.start(clutter)
        self._note_noise(np.arange(residuals.count), frames)
        has_leakage = bool(clutter and clutter.leakage)
        if has_leakage:  # The search needs its phase noise gone.
            self._calibrate(frames, untouched=True)
        # A narrowband interferer would spoil that pilot. And a CPI adds it up, until it fills the map with peaks.
        if has_leakage or residuals.geometry.frames > 1:
            self.subtract_carriers(self._interference.survey(frames, Sign.NARROWBAND))
            self.blank(self._interference.survey(frames, Sign.NARROWBAND), searched=False)
        return frames

    def __call__(self, frames: np.ndarray) -> None:
        """Make these frames' residuals anew."""
        if len(frames):
            self._phase_noise.follow_echoes(frames)
            self._rebuild(frames)
            self._calibrate(frames)

    def bursty(self, frames: np.ndarray) -> np.ndarray:
        """Those of the frames whose power is far from even, unless that may be an echo's phase noise."""
        frames = self._interference.survey(frames, Sign.BURSTY)
        return frames[~self._phase_noise.could_follow(frames).any(axis=1)] if len(frames) else frames

    def subtract_carriers(self, frames: np.ndarray) -> np.ndarray:
        """Returns the frames in which carriers are newly found."""
        frames = self._interference.find_carriers(frames)
        self(frames)
        return frames

    def remove_phase_noise_of_echoes(self, frames: np.ndarray) -> np.ndarray:
        """Returns the frames in which that begins for any echo."""
        frames = self._phase_noise.follow_echoes(frames)
        self(frames)
        return frames

    def blank(self, frames: np.ndarray, searched: bool) -> np.ndarray:
        """As `Interference.blank`. Returns the frames that have changed."""
        frames = self._interference.survey(frames, Sign.DISTURBED)
        if not len(frames):
            return frames
        calibrated = self._calibrate_under_interference(self._phase_noise.with_sources(frames), searched)
        blanked = self._interference.blank(frames, searched)
        self._measure(blanked)
        self._rebuild(self._phase_noise.forget_echoes(blanked))  # What is now blanked has tilted those.
        self._calibrate(self._phase_noise.with_sources(blanked))
        return np.union1d(calibrated, blanked)

    def troubled(self) -> np.ndarray:
        """For each frame: whether anything but echoes and noise has been seen in it."""
        solution = self._solution
        troubled = (solution.blanked > 0) | solution.conditions.sidebands["present"][: solution.frames].any(axis=1)
        troubled[self._interference.disturbed_frames()] = True
        return troubled

    def _calibrate_under_interference(self, frames: np.ndarray, searched: bool) -> np.ndarray:
        """An interferer hides the phase noise, which in turn would be blanked with it. So that goes first."""
        if not len(frames):
            return frames
        with self._interference.without_narrowband(frames) as frames:
            self._measure(frames)
            self._rebuild(self._phase_noise.drop_fitted_drift(frames))
            self._phase_noise.measure_leakage_again(frames)
            self._calibrate(frames)
            if searched:
                self._calibrate(self._phase_noise.follow_echoes(frames))
        self._rebuild(frames)
        return frames

    def _calibrate(self, frames: np.ndarray, untouched: bool = False) -> None:
        """Improve the phases. `untouched` says that the residuals are still the frames as they were loaded."""
        for _ in range(_MOST_CALIBRATIONS):
            if not len(frames):
                return
            changed, frames = self._phase_noise.measure(frames)
            self._rebuild(changed, untouched)
            untouched = False

    def _rebuild(self, frames: np.ndarray, untouched: bool = False) -> None:
        if not len(frames):
            return
        residuals, echoes, conditions, outcomes, _ = self._solution
        conditions.curtain_noise["measured"][frames] = False  # That was of the old residual.
        if not untouched:
            residuals.restore(frames)
            residuals.subtract(frames, echoes, outcomes["noise"].copy())
            echoes.records["pending"][frames] = False
            outcomes["stale"][frames] = False
        self._phase_noise.remove(frames)
        self._interference.remove(frames)
        self._measure(frames)

    def _measure(self, frames: np.ndarray) -> None:
        if len(frames):
            self._solution.residuals.measure(frames, self._solution.echoes)
            self._note_noise(frames, frames)

    def _note_noise(self, frames: np.ndarray, usable: np.ndarray) -> None:
        residuals = self._solution.residuals
        if self._colour:
            self._colour(residuals, usable, self._solution.echoes)
        self._solution.outcomes["noise"][frames] = residuals.levels["noise"][frames]

"""The method for one batch of frames. A round finds peaks, fits them, subtracts and cleans.

How a round finds its peaks is all that differs between a Flag set and a plain one.
"""

import numpy as np

from .._clean.interference import Interference, spoilt
from .._clean.phase_noise import Fixed, PhaseNoise
from .._fit.echoes import Limits
from .._fit.fit import Fit
from .._fit.grow import WORTH_FITTING
from .task import Task

SPARE = 12  # Echoes fitted beyond max_targets: other users, parts of bodies, and echoes outside the region.
LONGEST_PREPARED = 2**17  # For longer frames, what few scenes need is set up when it is first needed.
_SLIGHT = 0.02  # Of the residual's energy. A last change of less is not worth a pass over the samples.
_SURE = 3.0  # Thresholds. A weaker echo under interference may be false, and its subtraction would be masked with that.


def ceiling(task: Task) -> float:
    """The most work for one frame. The fit's grows as the square of its echoes."""
    return max(task.max_targets, 16) * (14 + max(task.max_targets, 16) / 2)


class Finder:
    """Every row of the set is fitted, so that other users are subtracted, whichever rows are reported."""

    def __init__(self, task: Task, batch: int) -> None:
        waveforms, layout, size = task.waveforms, task.layout, task.waveforms.frame_length
        limits = Limits(float(task.to_accept), float(task.dynamic_range), ceiling(task))
        self.fit = fit = Fit(waveforms, batch, min(task.max_targets + SPARE, size // 4), limits, layout)
        self._task, self._level = task, WORTH_FITTING * task.to_propose / layout.senders
        self._error = (0.05 + (waveforms.count > 1)) / size + 1e-6  # The table holds no row against another.
        self._phase_noise = PhaseNoise(fit)
        self._interference = Interference(fit, waveforms, task.region, task.level, size <= LONGEST_PREPARED)

    def __call__(self, frames: np.ndarray, fixed: Fixed | None = None) -> Fit:
        """Fit the echoes in complex64 frames of shape (count, channels, L). No frame's result depends on another's."""
        fit, state = self.fit, self.fit.state
        unfinished = usable = fit.start(frames)
        self._interference.start()
        self._phase_noise.start(fixed)
        self._searched = np.zeros(fit.count, bool)
        if fixed:  # Carriers and stations would spoil the pilot.
            self._clean(usable)
            self._subtract(self._interference.find_carriers(narrow := self._interference.survey(usable, "narrow")))
            self._mask(self._interference.survey(narrow, "narrow"), early=True)
        else:
            self._listen(usable)
        while len(unfinished):
            changing = unfinished
            while len(changing):
                changing = self._round(changing)
                now = state[changing]
                done = (self._searched[changing] | (now["stopped"] > now["veiled"])) > now["rough"]
                self._subtract(changing[~done | (now["stale"] > _SLIGHT * now["energy"])])
                changing = changing[~done]
            unfinished = self._uncover(unfinished)
        fit.listen_around(self._task.bare, usable)
        return fit

    def _round(self, frames: np.ndarray) -> np.ndarray:
        """Find peaks and fit them. Returns the frames that change."""
        raise NotImplementedError

    def _look_further(self, frames: np.ndarray) -> np.ndarray:
        """For echoes that a round cannot see. Returns the frames that had any."""
        return frames[:0]

    def _listen(self, frames: np.ndarray) -> None:
        """These frames' residuals are new."""

    def _add(self, guesses: np.ndarray, frames: np.ndarray) -> np.ndarray:
        """Fit guesses, and the echoes that need it, on patches from the samples."""
        fit, whole = self.fit, self._task.whole
        places = fit.places(guesses, frames, self._level)
        if not len(places):
            return frames[:0]
        self._refresh(places["frame"])
        return fit.add(whole, places, fit.correlate(whole, places), self._error)

    def _refresh(self, frames: np.ndarray) -> None:
        """Subtract anew where the echoes have changed."""
        if np.count_nonzero(stale := self.fit.state["stale"][frames]):
            self._subtract(np.unique(frames[stale > 0]))

    def _subtract(self, frames: np.ndarray) -> np.ndarray:
        if len(frames):
            self.fit.subtract(frames)
            self._clean(frames)
        return frames

    def _clean(self, frames: np.ndarray) -> None:
        self._interference.cut_carriers(frames)
        self._interference.cut_for_pilot(frames)
        self._phase_noise(frames)
        self._interference.cut(frames)
        self.fit.renew(frames)
        self._listen(frames)

    def _mask(self, frames: np.ndarray, early: bool) -> np.ndarray:
        """Cut the interference out of these frames. Returns those to search again."""
        if len(frames := frames[[self._interference.mask(frame, early) for frame in frames.tolist()]]):
            before = self.fit.state["noise"][frames]
            self.fit.renew(frames)
            self._listen(frames)
            now = self.fit.state[frames]  # The phase is followed again where it was hidden, or under a station.
            self._subtract(frames[((now["leakage"] < np.inf) & (now["pilot"] == 0)) | spoilt(now)])
            return self._quieter(frames, before)
        return frames

    def _quieter(self, frames: np.ndarray, before: np.ndarray) -> np.ndarray:
        """These frames have lost some of the noise that they had `before`. Returns those to search again."""
        fit, state = self.fit, self.fit.state
        quieter = state["noise"][frames] < 0.8 * before
        doubted = fit.forget(frames[quieter], _SURE * fit.limits.threshold * before[quieter])
        self._searched[self._subtract(doubted)] = False
        state["rough"][frames[quieter]] = state["count"][frames[quieter]] > 0
        return frames[quieter | ~self._searched[frames]]

    def _uncover(self, frames: np.ndarray) -> np.ndarray:
        """No peak is left in these frames. Remove what may be hiding some, and return the frames that had any."""
        fit, again = self.fit, np.zeros(self.fit.count, bool)
        now, depth = fit.state[frames], fit.limits.dynamic_range * fit.limits.threshold
        if not len(frames := frames[(now["stopped"] == 0) & (now["strongest"] <= depth * now["noise"])]):
            return frames
        if len(tonal := self._interference.find_carriers(frames)):
            before = fit.state["noise"][tonal]
            self._mask(self._interference.survey(self._subtract(tonal), "disturbed"), early=True)  # What they leave.
            again[self._quieter(tonal, before)] = True
        again[self._look_further(frames[~again[frames]])] = True
        again[self._mask(self._interference.survey(frames[~again[frames]], "disturbed"), early=False)] = True
        return again.nonzero()[0]

"""The method for one batch of frames: curtains, peaks, refine, subtract, and again on the residual."""

import numpy as np

from .._clean.interference import Interference
from .._clean.phase_noise import Fixed, PhaseNoise
from .._fit.fit import Fit
from .._fit.refine import Limits
from .._kernel import brief_kernel
from .carriers import CarrierSearch
from .hidden import HiddenSearch
from .searches import ExhaustiveSearch, FlagSearch, Search, promising
from .survey import Survey
from .task import Task

SPARE = 12  # Echoes fitted beyond max_targets: carriers, other users and echoes outside the region.
_NONE = np.zeros(0, np.int64)
_MOST_CLEANINGS = 16  # After one round.


def ceiling(task: Task) -> float:
    """The most work for one frame and channel, in about the time of one transform.

    In a crowd, each echo needs more visits. A group's frames share most of the work.
    """
    return max(task.max_targets, 12) * (22 + task.max_targets / 2) * (0.2 + 0.8 / task.layout.frames)


@brief_kernel
def _still_open(frames: np.ndarray, state: np.ndarray, limits: Limits) -> np.ndarray:
    """The frames in which a lower noise could show more: not those out of work, or limited by the dynamic range."""
    kept, total = np.empty_like(frames), 0
    for frame in frames:
        now = state[frame]
        if not now.stopped and now.strongest <= limits.dynamic_range * limits.threshold * now.noise:
            kept[total], total = frame, total + 1
    return kept[:total]


class EchoFinder:
    """Every row of the set is fitted, so that other users are subtracted, whichever rows are reported."""

    def __init__(self, task: Task, batch: int, exhaustive: bool = False) -> None:
        waveforms, size = task.waveforms, task.waveforms.frame_length
        limits = Limits(float(task.to_accept), float(task.dynamic_range), ceiling(task))
        self.fit = fit = Fit(waveforms, batch, min(task.max_targets + SPARE, size // 4), limits, task.layout)
        self._level = task.to_propose / task.layout.senders
        self._search: Search = ExhaustiveSearch(task) if exhaustive else FlagSearch(task, batch)
        self._hidden = HiddenSearch(waveforms, task.region, task.rows, fit)
        self._survey, self._carriers = Survey(fit), CarrierSearch(waveforms.length, size)
        self._interference, self._phase_noise = Interference(fit, waveforms, task.region, task.level), PhaseNoise(fit)

    def __call__(self, frames: np.ndarray, fixed: Fixed | None = None) -> Fit:
        """Fit the echoes in complex64 frames of shape (count, channels, L). No frame's result depends on another's."""
        fit = self.fit
        unfinished = fit.start(frames)
        self._interference.start()
        self._survey.start()
        self._phase_noise.start(unfinished, fixed)
        self._survey(unfinished)
        if self._survey.uneven:  # Packets go first: an echo that is fitted under them must be fitted again.
            self._mask(unfinished, "uneven")
        while len(unfinished):
            gaining = unfinished
            while len(gaining):
                gaining = self._add(self._search(fit, gaining))
            unfinished = self._uncover(_still_open(unfinished, fit.state, fit.limits))
        fit.polish()
        return fit

    def _add(self, guesses: np.ndarray, sharpen: bool = False) -> np.ndarray:
        """Refine and subtract the guesses that are worth it. Returns the frames that gained."""
        if not len(guesses := promising(guesses, self.fit.state, self._level)):
            return _NONE
        gaining = self.fit.add(self.fit.sharpen(guesses) if sharpen else guesses)
        self._clean(gaining)
        return gaining

    def _clean(self, frames: np.ndarray) -> None:
        """Cleaning the residual and refitting the echoes each move the other, so they take turns."""
        for _ in range(_MOST_CLEANINGS):
            if not len(frames := self.fit.unclean(frames)):
                return
            for frame in frames.tolist():
                self._phase_noise(frame)
                self._interference(frame)
            self.fit.follow(frames, np.zeros(len(frames)))

    def _mask(self, frames: np.ndarray, sign: str) -> np.ndarray:
        """Cut the interference out of those frames whose survey shows this `sign` of it. Returns those that had any."""
        looks = self._survey.looks
        frames = frames[looks[sign][frames].any(axis=1)]
        removed = np.array(
            [self._interference.find(frame, looks[frame], sign == "uneven") for frame in frames.tolist()]
        )
        masked = frames[removed > 0]
        for frame in masked.tolist():  # The interference has spoilt the pilot too.
            self._phase_noise(frame)
        self.fit.follow(masked, removed[removed > 0])
        self._clean(masked)
        return masked

    def _uncover(self, frames: np.ndarray) -> np.ndarray:
        """No curtain is left in these frames. Remove what may be hiding some, and return the frames that had any."""
        fit, again = self.fit, np.zeros(self.fit.count, bool)
        crowded = fit.state["crowded"][frames] != 0  # Our own chirps are no interference.
        self._survey(frames)
        if self._survey.tonal:
            again[self._add(self._carriers(fit, frames, self._survey.looks), sharpen=True)] = True
        again[self._add(self._hidden(fit, frames[~again[frames]]), sharpen=True)] = True
        if self._survey.disturbed:
            again[self._mask(frames[~again[frames] & ~crowded], "disturbed")] = True
        if np.count_nonzero(crowded):
            fit.state["stopped"][frames[crowded & ~again[frames]]] = 1
        return again.nonzero()[0]

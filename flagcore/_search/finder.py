"""The method for one batch of frames: curtains, peaks, refine, subtract, and again on the residual."""

import numpy as np

from .._clean.interference import Interference
from .._clean.phase_noise import Fixed, PhaseNoise
from .._fit.fit import Fit
from .._fit.refine import Limits
from .carriers import CarrierSearch
from .hidden import HiddenSearch
from .searches import ExhaustiveSearch, FlagSearch, Search, promising
from .survey import survey
from .task import Task

SPARE = 12  # Echoes fitted beyond max_targets: carriers, other users and echoes outside the region.
_MOST_CLEANINGS = 16  # After one round.


def ceiling(task: Task) -> float:
    """The most work for one frame and channel, in about the time of one transform.

    In a crowd, each echo needs more visits. A group's frames share most of the work.
    """
    return max(task.max_targets, 12) * (22 + task.max_targets / 2) * (0.25 + 0.75 / task.layout.frames)


class EchoFinder:
    """Every row of the set is fitted, so that other users are subtracted, whichever rows are reported."""

    def __init__(self, task: Task, batch: int, exhaustive: bool = False) -> None:
        waveforms, size = task.waveforms, task.waveforms.frame_length
        limits = Limits(float(task.to_accept), float(task.dynamic_range), ceiling(task))
        self.fit = fit = Fit(waveforms, batch, min(task.max_targets + SPARE, size // 4), limits, task.layout)
        self._level = task.to_propose / task.layout.senders
        self._search: Search = ExhaustiveSearch(task) if exhaustive else FlagSearch(task, batch)
        self._hidden = HiddenSearch(waveforms, task.region, task.rows, fit)
        self._carriers = CarrierSearch(waveforms.length, size)
        self._interference, self._phase_noise = Interference(fit, waveforms, task.region, task.level), PhaseNoise(fit)

    def __call__(self, frames: np.ndarray, fixed: Fixed | None = None) -> Fit:
        """Fit the echoes in complex64 frames of shape (count, channels, L). No frame's result depends on another's."""
        fit = self.fit
        unfinished = fit.start(frames)
        self._interference.start()
        self._phase_noise.start(unfinished, fixed)
        looks = survey(fit, unfinished)
        if looks["uneven"].any():  # Packets go first: an echo that is fitted under them must be fitted again.
            self._mask(unfinished, looks, looks["uneven"].any(axis=1), True)
        while len(unfinished):
            gaining = unfinished
            while len(gaining):
                gaining = self._add(self._search(fit, gaining))
            now = fit.state[unfinished]
            # Where the dynamic range is the limit and not the noise, a lower noise would show nothing more.
            limited = now["strongest"] > fit.limits.dynamic_range * fit.limits.threshold * now["noise"]
            changed = np.flatnonzero((now["count"] > 0) | (now["masked"] > 0))
            looks[changed] = survey(fit, unfinished[changed])
            open_ = (now["stopped"] == 0) & ~limited
            again = self._uncover(unfinished[open_], looks[open_])[unfinished]
            unfinished, looks = unfinished[again], looks[again]
        fit.polish()
        return fit

    def _add(self, guesses: np.ndarray, sharpen: bool = False) -> np.ndarray:
        """Refine and subtract the guesses that are worth it. Returns the frames that gained."""
        guesses = promising(guesses, self.fit.state, self._level)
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

    def _mask(self, frames: np.ndarray, looks: np.ndarray, chosen: np.ndarray, early: bool) -> np.ndarray:
        """Cut the interference out of the `chosen` frames. Returns those that had any."""
        slots = np.flatnonzero(chosen)
        removed = np.array([self._interference.find(frames[slot], looks[slot], early) for slot in slots.tolist()])
        masked = frames[slots[removed > 0]]
        for frame in masked.tolist():  # The interference has spoilt the pilot too.
            self._phase_noise(frame)
        self.fit.follow(masked, removed[removed > 0])
        self._clean(masked)
        return masked

    def _uncover(self, frames: np.ndarray, looks: np.ndarray) -> np.ndarray:
        """No curtain is left in these frames. Remove what may be hiding some, and mark the frames that had any."""
        fit, again = self.fit, np.zeros(self.fit.count, bool)
        crowded = fit.state["crowded"][frames] != 0  # Our own chirps are no interference.
        if looks["tonal"].any():
            again[self._add(self._carriers(fit, frames, looks), sharpen=True)] = True
        again[self._add(self._hidden(fit, frames[~again[frames]]), sharpen=True)] = True
        if looks["disturbed"].any():
            again[self._mask(frames, looks, looks["disturbed"].any(axis=1) & ~again[frames] & ~crowded, False)] = True
        fit.state["stopped"][frames[crowded & ~again[frames]]] = 1
        return again

"""The method for one batch of frames. A round finds curtains and their peaks, fits them, subtracts and cleans."""

import functools

import numpy as np

from .._clean.interference import Interference
from .._clean.phase_noise import Fixed, PhaseNoise
from .._fit.echoes import GUESS, Limits
from .._fit.fit import Fit
from .._fit.reference import Reference
from .carriers import CarrierSearch
from .curtains import CurtainSearch
from .hidden import HiddenSearch
from .map import Map, map_work
from .outside import OutsideSearch
from .peaks import PeakSearch
from .survey import Survey
from .task import GUARD, Task

SPARE = 12  # Echoes fitted beyond max_targets: carriers, other users and echoes outside the region.
_WORTH_FITTING = 0.6  # Of the threshold: the most that a guess loses by lying between searched points.
_CURTAIN_WORK = 4  # In patches: one to fit its peak, and three to find it.
_SIDELOBE = 0.04  # Of a tone's power: what its curtain's first sidelobe gives in the map, with a margin.
_BEATING = 0.03  # Of a frame's energy. A tone of more shows that echoes, not packets, make it uneven.
_SLIGHT = 0.02  # Of the residual's energy. A last change of less is not worth a pass over the samples.
_ERROR = 1e-4  # Of an echo's energy. A residual of less may be the fit's own error.
_LONGEST_PREPARED = 2**17  # For longer frames, what few scenes need is set up when it is first needed.


def ceiling(task: Task) -> float:
    """The most work for one frame and channel. The fit's grows as the square of its echoes."""
    return max(task.max_targets, 16) * (14 + max(task.max_targets, 16) / 2)


class EchoFinder:
    """Every row of the set is fitted, so that other users are subtracted, whichever rows are reported.

    `exhaustive` searches the whole waveform's map in every round, and no curtain.
    """

    def __init__(self, task: Task, batch: int, exhaustive: bool = False) -> None:
        waveforms, layout, size = task.waveforms, task.layout, task.waveforms.frame_length
        limits = Limits(float(task.to_accept), float(task.dynamic_range), ceiling(task))
        self.fit = fit = Fit(waveforms, batch, min(task.max_targets + SPARE, size // 4), limits, layout)
        self._task, self._region, self._exhaustive = task, task.region.widened(GUARD), exhaustive
        self._level = _WORTH_FITTING * task.to_propose / layout.senders
        self._error = (0.05 + (waveforms.count > 1)) / size + 1e-6  # The table holds no row against another.
        self._curtains = CurtainSearch(waveforms, self._region, batch, task.to_propose, layout, task.row)
        self._peaks = PeakSearch(waveforms, self._region, max(2, self._curtains.phases), layout, task.to_propose)
        self._outside, self._carriers = OutsideSearch(task, size <= _LONGEST_PREPARED), CarrierSearch(fit.model)
        self._hidden = HiddenSearch(task, fit.model)
        self._survey, self._phase_noise = Survey(fit), PhaseNoise(fit)
        self._interference = Interference(fit, waveforms, task.region, task.level, size <= _LONGEST_PREPARED)
        self._map_work = work = map_work(fit.model, self._region) * waveforms.count
        self._crowd = work / _CURTAIN_WORK  # The curtains from which a map is cheaper.
        self._map = functools.cache(lambda reference: Map(reference, fit.model, self._region))
        for reference in (task.whole, task.bare)[: 1 + (size <= _LONGEST_PREPARED)]:
            _ = reference.table, size <= _LONGEST_PREPARED and work < np.inf and self._map(reference)

    def __call__(self, frames: np.ndarray, fixed: Fixed | None = None) -> Fit:
        """Fit the echoes in complex64 frames of shape (count, channels, L). No frame's result depends on another's."""
        fit, state = self.fit, self.fit.state
        unfinished = usable = fit.start(frames)
        self._interference.start()
        self._survey.start()
        self._phase_noise.start(fixed)
        self._piloted, self._searched = bool(fixed), np.zeros(fit.count, bool)
        if fixed:
            self._clean(usable)
        while len(unfinished):
            changing = unfinished
            while len(changing):
                self._mask_packets(changing)
                changing = self._round(changing)
                now = state[changing]
                done = self._searched[changing] > now["rough"]
                self._subtract(changing[~done | (now["stale"] > _SLIGHT * now["energy"])])
                changing = changing[~done]
            unfinished = self._uncover(unfinished)
        fit.listen_around(self._task.bare, usable)
        return fit

    def _mask_packets(self, frames: np.ndarray) -> None:
        """They go first, since an echo that is fitted under them must be fitted again. But strong echoes beat too."""
        self._survey(frames)
        if self._survey.uneven:
            now = self.fit.state[frames]
            uneven = frames[
                self._survey.looks["uneven"][frames].any(axis=1) & (now["energy"] > _ERROR * now["strongest"])
            ]
            curtains, tones = self._curtains(self.fit, uneven)[0], self._curtains.clear.copy()
            np.maximum.at(tones, curtains["frame"], curtains["power"])
            self._mask(uneven[tones[uneven] < _BEATING * self.fit.state["energy"][uneven]], "uneven")

    def _round(self, frames: np.ndarray) -> np.ndarray:
        """Step 1 tells how many curtains there are. Search along a few, or map many. Returns the frames that change."""
        fit, state, task = self.fit, self.fit.state, self._task
        if self._exhaustive and self._crowd < np.inf:
            return np.concatenate([self._map_one(frame, task.whole) for frame in frames.tolist()])
        (curtains, clear), self._searched[frames] = self._curtains(fit, frames, self._crowd), False
        lines, known = np.bincount(curtains["frame"], minlength=fit.count)[frames], state["count"][frames]
        dearer = known + _CURTAIN_WORK * np.maximum(lines, clear) >= self._map_work * np.where(lines, 1, 0.65)
        mapped = (dearer & (known > 2)) | (clear >= self._crowd)
        if not np.count_nonzero(mapped):
            return self._follow(curtains, frames)
        followed = ~mapped[frames.searchsorted(curtains["frame"])]
        changed = [self._follow(curtains[followed], frames[~mapped])] if not mapped.all() else [frames[:0]]
        for frame, count in zip(frames[mapped].tolist(), clear[mapped].tolist(), strict=True):
            now, own = state[frame], curtains[curtains["frame"] == frame]
            if now["stopped"] and now["veiled"] and not now["rough"]:
                continue
            if count >= self._crowd and (now["stopped"] or not now["veiled"]):
                changed.append(self._map_one(frame, task.bare))
            elif len(own) or now["rough"] or now["veiled"]:
                changed.append(self._map_one(frame, task.whole, own))
        return np.sort(np.concatenate(changed))

    def _follow(self, curtains: np.ndarray, frames: np.ndarray) -> np.ndarray:
        """Step 2, and the fit. Peaks far below a clear tone may be the sidelobes of an echo outside the region."""
        guesses, best = self._peaks(self.fit, curtains), np.zeros(self.fit.count)
        np.maximum.at(best, guesses["frame"], guesses["power"])
        best = best[frames]
        doubtful = (best < self._curtains.clear[frames] / 4) & (best > self._level * self.fit.state["noise"][frames])
        if np.count_nonzero(doubtful):
            guesses = np.r_[guesses, self._outside(self.fit, frames[doubtful], self._curtains.clear)]
            guesses = guesses[np.argsort(guesses["frame"], kind="stable")]
        return self._add(guesses, frames)

    def _add(self, guesses: np.ndarray, frames: np.ndarray) -> np.ndarray:
        """Fit guesses, and the echoes that need it, on patches from the samples."""
        fit, whole = self.fit, self._task.whole
        places = fit.places(guesses, frames, self._level)
        if not len(places):
            return frames[:0]
        if np.count_nonzero(stale := fit.state["stale"][places["frame"]]):
            self._subtract(np.unique(places["frame"][stale.astype(bool)]))
        return fit.add(whole, places, fit.correlate(whole, places), self._error)

    def _map_one(self, frame: int, reference: Reference, curtains: np.ndarray | None = None) -> np.ndarray:
        """Fit the peaks of a frame's map, or only those that stand on `curtains`.

        The bare peak sequence sees no curtains, but each chirp is noise to it.
        """
        fit, cells, guesses = self.fit, self._map(reference), np.zeros(0, GUESS)
        self._subtract(np.array([frame][: bool(fit.state["stale"][frame])], np.int64))
        if curtains is None:
            guesses = cells(fit, frame, self._level * fit.state["noise"][frame])
        elif len(curtains):
            least, sidelobes = self._level * fit.state["noise"][frame], _SIDELOBE * self._curtains.clear[frame]
            guesses = self._peaks.standing(cells(fit, frame, max(least, sidelobes)), curtains)
            self._searched[frame] = sidelobes < least / _WORTH_FITTING
        else:
            cells.listen(fit, frame)
        places = fit.places(guesses, np.array([frame]), self._level, reference.bare)
        patches = (
            fit.correlate(reference, places)
            if self._exhaustive
            else fit.cut(reference, places, cells.blocks, cells.responses)
        )
        return fit.add(reference, places, patches, self._error + reference.bare * 0.5 / fit.size)

    def _subtract(self, frames: np.ndarray) -> np.ndarray:
        if len(frames):
            self.fit.subtract(frames)
            self._clean(frames)
        return frames

    def _clean(self, frames: np.ndarray) -> None:
        """A station spoils the pilot, so there the phase is followed once more, without it."""
        some = frames.tolist()
        self._phase_noise(some)
        if self._piloted and (narrowed := self._interference.narrowed(some)):
            self._interference(narrowed, bursts=False)
            self._phase_noise(narrowed, again=True)
        self._interference(some)
        self.fit.renew(frames)

    def _mask(self, frames: np.ndarray, sign: str) -> np.ndarray:
        """Cut the interference out of those frames whose survey shows this `sign` of it. Returns those to redo."""
        looks, state = self._survey.looks, self.fit.state
        frames = frames[looks[sign][frames].any(axis=1)]
        found = [self._interference.find(frame, looks[frame], sign == "uneven") for frame in frames.tolist()]
        frames = frames[np.array(found, bool)]
        if self._piloted and self._interference.narrowed(frames.tolist()):
            self._subtract(np.array(self._interference.narrowed(frames.tolist())))
        before = state["noise"][frames]
        self.fit.renew(frames)
        # What barely passed under the interference may be wrong, and would stand in the way of what is right.
        anew = frames[
            (state["count"][frames] > 0) & (state["strongest"][frames] < 1.5 * self.fit.limits.threshold * before)
        ]
        state["count"][anew] = state["rough"][anew] = self._searched[anew] = 0
        self._subtract(anew)
        frames = frames[(state["noise"][frames] < 0.8 * before) | ~self._searched[frames]]
        state["rough"][frames] = state["count"][frames] > 0
        return frames

    def _uncover(self, frames: np.ndarray) -> np.ndarray:
        """No peak is left in these frames. Remove what may be hiding some, and return the frames that had any."""
        fit, whole, again = self.fit, self._task.whole, np.zeros(self.fit.count, bool)
        now, depth = fit.state[frames], fit.limits.dynamic_range * fit.limits.threshold
        if not len(frames := frames[(now["stopped"] == 0) & (now["strongest"] <= depth * now["noise"])]):
            return frames
        self._survey(frames)
        if self._survey.tonal:
            carriers = fit.sharpen(whole, self._carriers(fit, frames, self._survey.looks))
            again[self._subtract(self._add(carriers, np.unique(carriers["frame"])))] = True
        if not self._exhaustive:
            left = frames[~again[frames] & ~self._searched[frames]]
            if len(curtained := left[self._curtains.clear[left] > 0]):
                far = self._outside(fit, curtained, self._curtains.clear)
                again[self._subtract(self._add(far, far["frame"].copy()))] = True
                for frame in curtained[~again[curtained] & (fit.state["veiled"][curtained] == 0)].tolist():
                    if self._crowd < np.inf:
                        again[self._subtract(self._map_one(frame, self._task.bare))] = True
            left = left[~again[left] & (fit.state["veiled"][left] == 0)]
            if len(guesses := self._hidden(fit, left)):
                again[self._subtract(self._add(guesses, left))] = True
        if self._survey.disturbed:
            again[self._mask(frames[~again[frames]], "disturbed")] = True
        return again.nonzero()[0]

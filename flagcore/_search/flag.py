"""The two-step search of a Flag set: curtains, and then their peaks."""

import functools

import numpy as np

from .._fit.echoes import GUESS
from .._fit.reference import Reference
from .curtains import CurtainSearch
from .finder import LONGEST_PREPARED, WORTH_FITTING, Finder
from .hidden import HiddenSearch
from .map import Map, map_work
from .outside import OutsideSearch
from .peaks import PeakSearch
from .task import GUARD, Task

_CURTAIN_WORK = 4  # In patches: one to fit its peak, and three to find it.
_SIDELOBE = 0.04  # Of a tone's power: what its curtain's first sidelobe gives in the map, with a margin.
_BEATING = 0.03  # Of a frame's energy. A tone of more shows that echoes, not packets, make it uneven.
_ERROR = 1e-4  # Of an echo's energy. A residual of less may be the fit's own error.


class FlagFinder(Finder):
    """`exhaustive` searches the whole waveform's map in every round, and no curtain."""

    def __init__(self, task: Task, batch: int, exhaustive: bool = False) -> None:
        super().__init__(task, batch)
        waveforms, layout, model = task.waveforms, task.layout, self.fit.model
        region, prepared, self._exhaustive = task.region.widened(GUARD), model.size <= LONGEST_PREPARED, exhaustive
        self._curtains = CurtainSearch(waveforms, region, batch, task.to_propose, layout, task.row)
        self._peaks = PeakSearch(waveforms, region, max(2, self._curtains.phases), layout, task.to_propose)
        self._outside, self._hidden = OutsideSearch(task, prepared), HiddenSearch(task, model)
        self._map_work = work = map_work(model, region) * waveforms.count
        self._crowd = work / _CURTAIN_WORK  # The curtains from which a map is cheaper.
        self._map = functools.cache(lambda reference: Map(reference, model, region))
        for reference in (task.whole, task.bare)[: 1 + prepared]:
            _ = reference.table, prepared and work < np.inf and self._map(reference)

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
        self._mask_packets(frames)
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
            self._searched[frame] = sidelobes < least / WORTH_FITTING
        else:
            cells.listen(fit, frame)
        places = fit.places(guesses, np.array([frame]), self._level, reference.bare)
        patches = (
            fit.correlate(reference, places)
            if self._exhaustive
            else fit.cut(reference, places, cells.blocks, cells.responses)
        )
        return fit.add(reference, places, patches, self._error + reference.bare * 0.5 / fit.size)

    def _look_further(self, frames: np.ndarray) -> np.ndarray:
        """For echoes outside the region, and those whose curtain is hidden."""
        fit, again = self.fit, np.zeros(self.fit.count, bool)
        left = frames[:0] if self._exhaustive else frames[~self._searched[frames]]
        if len(curtained := left[self._curtains.clear[left] > 0]):
            far = self._outside(fit, curtained, self._curtains.clear)
            again[self._subtract(self._add(far, far["frame"].copy()))] = True
            for frame in curtained[~again[curtained] & (fit.state["veiled"][curtained] == 0)].tolist():
                if self._crowd < np.inf:
                    again[self._subtract(self._map_one(frame, self._task.bare))] = True
        left = left[~again[left] & (fit.state["veiled"][left] == 0)]
        if len(left) and len(guesses := self._hidden(fit, left)):
            again[self._subtract(self._add(guesses, left))] = True
        return again.nonzero()[0]

"""The two-step search of a Flag set: curtains, and then their peaks."""

import functools

import numpy as np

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
            return self._mapped(frames, task.whole)
        (curtains, clear), self._searched[frames] = self._curtains(fit, frames, self._crowd), False
        lines, known = np.bincount(curtains["frame"], minlength=fit.count)[frames], state["count"][frames]
        dearer = known + _CURTAIN_WORK * np.maximum(lines, clear) >= self._map_work * np.where(lines, 1, 0.65)
        mapped = (dearer & (known > 2)) | (clear >= self._crowd)
        if not np.count_nonzero(mapped):
            return self._follow(curtains, frames)
        followed = ~mapped[frames.searchsorted(curtains["frame"])]
        changed = [self._follow(curtains[followed], frames[~mapped])] if not mapped.all() else [frames[:0]]
        now = state[frames]
        stopped, veiled, rough = now["stopped"] > 0, now["veiled"] > 0, now["rough"] > 0
        mapped &= rough | ~stopped
        bare = mapped & (clear >= self._crowd) & ~(stopped | veiled)
        changed.append(self._mapped(frames[bare], task.bare))
        whole, tones = (
            mapped & ~bare & (rough | veiled | (lines > 0)),
            np.where(lines, self._curtains.clear[frames], np.inf),
        )
        changed.append(self._mapped(frames[whole], task.whole, tones[whole]))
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

    def _mapped(self, frames: np.ndarray, reference: Reference, tones: np.ndarray | None = None) -> np.ndarray:
        """Fit the peaks of these frames' maps, or those over the sidelobes of their `tones`. Returns what changes.

        The bare peak sequence sees no curtains, but each chirp is noise to it.
        """
        if not len(frames):
            return frames
        self._refresh(frames)
        fit, cells, changed = self.fit, self._map(reference), []
        gates, error = self._level * fit.state["noise"][frames], self._error + reference.bare * 0.5 / fit.size
        if tones is not None:
            sidelobes = _SIDELOBE * tones
            self._searched[frames], gates = sidelobes < gates / WORTH_FITTING, np.maximum(gates, sidelobes)
        for first in range(0, len(frames), cells.most):
            some = frames[first : first + cells.most]
            guesses = cells(fit, some, gates[first : first + cells.most])
            places = fit.places(guesses, some, self._level, reference.bare)
            if self._exhaustive:
                patches = fit.correlate(reference, places)
            else:
                patches = fit.cut(reference, places, cells.blocks, cells.responses, some)
            changed.append(fit.add(reference, places, patches, error))
        return np.concatenate(changed)

    def _look_further(self, frames: np.ndarray) -> np.ndarray:
        """For echoes outside the region, and those whose curtain is hidden."""
        fit, again = self.fit, np.zeros(self.fit.count, bool)
        left = frames[:0] if self._exhaustive else frames[~self._searched[frames]]
        if len(curtained := left[self._curtains.clear[left] > 0]):
            far = self._outside(fit, curtained, self._curtains.clear)
            again[self._subtract(self._add(far, far["frame"].copy()))] = True
            unseen = curtained[~again[curtained] & (fit.state["veiled"][curtained] == 0) & (self._crowd < np.inf)]
            again[self._subtract(self._mapped(unseen, self._task.bare))] = True
        left = left[~again[left] & (fit.state["veiled"][left] == 0)]
        if len(left) and len(guesses := self._hidden(fit, left)):
            again[self._subtract(self._add(guesses, left))] = True
        return again.nonzero()[0]

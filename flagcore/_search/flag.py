"""The two-step search of a Flag set: curtains, and then their peaks."""

import functools

import numpy as np

from .._fit.grow import WORTH_FITTING
from .._fit.reference import Reference
from .curtains import CurtainSearch
from .finder import LONGEST_PREPARED, Finder
from .hidden import HiddenSearch
from .map import Map, map_work
from .outside import OutsideSearch
from .peaks import PeakSearch
from .task import GUARD, Task

_CURTAIN_WORK = 4  # In patches: one to fit its peak, and three to find it.
_IN_VAIN = 0.06  # The work that noise may cost a frame, by passing for a hidden echo.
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
        self._map_work = work = map_work(model, region) * waveforms.count
        self._outside = OutsideSearch(task, batch, prepared)
        # Noise must not set off the making of a map that has not been prepared.
        self._hidden = HiddenSearch(task, batch, _IN_VAIN / work if prepared else 1e-6) if work < np.inf else None
        self._crowd = work / _CURTAIN_WORK  # The curtains from which a map is cheaper.
        self._map = functools.cache(lambda reference: Map(reference, model, region))
        for reference in (task.whole, task.bare)[: 1 + prepared]:
            _ = reference.table, prepared and work < np.inf and self._map(reference)

    def _mask_packets(self, frames: np.ndarray) -> None:
        """They go first, since an echo that is fitted under them must be fitted again. But strong echoes beat too."""
        state = self.fit.state
        if len(uneven := self._interference.survey(frames, "uneven")):
            uneven = uneven[state["energy"][uneven] > _ERROR * state["strongest"][uneven]]
            self._curtains(self.fit, uneven)
            self._mask(uneven[self._curtains.clear[uneven] < _BEATING * state["energy"][uneven]], early=True)

    def _round(self, frames: np.ndarray) -> np.ndarray:
        """Step 1 tells how many curtains there are. Search along a few, or map many. Returns the frames that change."""
        fit, task, search = self.fit, self._task, self._curtains
        self._mask_packets(frames)
        if self._exhaustive and self._crowd < np.inf:
            return self._mapped(frames, task.whole)
        curtains, self._searched[frames] = search(fit, frames, self._crowd if self._crowd < np.inf else 0), False
        lines, known = np.bincount(curtains["frame"], minlength=fit.count)[frames], fit.state["count"][frames]
        crowded = search.counts[frames] >= self._crowd
        mapped = crowded | ((known > 2) & (known + _CURTAIN_WORK * lines >= self._map_work))
        if not np.count_nonzero(mapped):
            return self._add(self._peaks(fit, curtains), frames)
        few = curtains[~mapped[frames.searchsorted(curtains["frame"])]]
        changed = [self._add(self._peaks(fit, few), frames[~mapped])]
        stopped, veiled, rough = (fit.state[name][frames] > 0 for name in ("stopped", "veiled", "rough"))
        bare = crowded & ~(stopped | veiled)
        whole = mapped & ~bare & (rough | (~stopped & (veiled | (lines > 0))))
        tones = np.where(lines, search.clear[frames], np.inf)[whole]
        changed += [self._mapped(frames[bare], task.bare), self._mapped(frames[whole], task.whole, tones)]
        return np.sort(np.concatenate(changed))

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
        left = left[~again[left] & (fit.state["veiled"][left] == 0)]
        if len(left) and self._hidden:
            again[self._subtract(self._mapped(self._hidden(fit, left), self._task.bare))] = True
        return again.nonzero()[0]

"""The two-step search of a Flag set: curtains, and then their peaks."""

import functools
from collections.abc import Iterator

import numpy as np

from .._fit.minor_cycle import OFF_GRID
from .._fit.reference import Reference
from .._fit.solution import Solution
from .curtains import CurtainSearch
from .hidden import HiddenSearch
from .map import Map, map_work
from .outside import OutsideSearch
from .peaks import PeakSearch
from .proposal import Proposal
from .task import GUARD, Task, table_error

_CURTAIN_WORK = 4  # To search along a curtain and fit its peak, in the time of one patch.
_FEW_ECHOES = 2  # Patches for so many are never dearer than a map.
_WORK_IN_VAIN = 0.06  # That noise may cost a frame, by passing for a hidden echo.
_NEVER = 1e-6  # A chance. Noise must not set off the making of a map that has not been prepared.
_SIDELOBE = 0.04  # Of a tone's power: what its curtain's first sidelobe gives in the map, with a margin.
_BEATING = 0.03  # Of a frame's energy. A tone of more shows an echo whose beats may make the frame uneven.
_CURTAIN_WALK = 0.5  # Samples. An echo that walks further in a frame has a bent curtain, whose tone may be split.
_CHIRP_ERROR = 0.5  # Over the frame's length. To the peak sequence, each echo's chirp is noise.


class FlagSearch:
    """A `Search`. `exhaustive` searches the whole waveform's map in every cycle, and no curtain."""

    def __init__(self, task: Task, solution: Solution, exhaustive: bool) -> None:
        waveforms, layout, batch = task.waveforms, task.layout, len(solution.outcomes)
        region = task.region.widened(GUARD)
        self._task = task
        self._solution = solution
        self.gate = OFF_GRID * task.to_propose / layout.senders
        self._curtains = CurtainSearch(waveforms, region, task.to_propose, layout, task.row, task.dynamic_range)
        self._peaks = PeakSearch(waveforms, region, max(2, self._curtains.phases), layout, task.to_propose)
        self._outside = OutsideSearch(task)

        self._map_work = map_work(task.geometry, region) * waveforms.count
        self._can_map = self._map_work < np.inf
        walks_far = waveforms.stretch * task.region.max_doppler > _CURTAIN_WALK
        self._exhaustive = exhaustive or (walks_far and self._can_map)
        self._many_curtains = self._map_work / _CURTAIN_WORK  # From so many, a map is cheaper.
        self._map = functools.cache(lambda reference: Map(reference, task.geometry, region))
        self._hidden = None
        if self._can_map:
            self._hidden = HiddenSearch(task, batch, _WORK_IN_VAIN / self._map_work if task.prepared else _NEVER)
        for reference in (task.whole, task.peak_sequence) if task.prepared and not self._exhaustive else (task.whole,):
            _ = reference.table, reference.tables
            if task.prepared and self._can_map:
                self._map(reference)

        self.complete = np.zeros(batch, bool)
        self._clear_tones = np.zeros(batch)  # The power of each frame's highest tone, where that is clearly no noise.
        self._mapped_peak_only = np.zeros(batch, bool)  # In the last cycle.
        self._may_hide_echoes = np.zeros(batch, bool)

    def start(self) -> None:
        self.complete[:] = False
        self._mapped_peak_only[:] = False

    def table_error(self, reference: Reference) -> float:
        waveforms = self._task.waveforms
        return table_error(waveforms) + (_CHIRP_ERROR / waveforms.frame_length if reference.peak_only else 0.0)

    def free_of_strong_echoes(self, frames: np.ndarray) -> np.ndarray:
        residuals = self._solution.residuals
        tones = self._curtains(residuals, frames).clear_tones
        return frames[tones < _BEATING * residuals.levels["energy"][frames]]

    def measure_curtain_noise(self, frames: np.ndarray) -> None:
        if len(frames):
            solution = self._solution
            everywhere = np.ones(solution.frames, bool)
            self._curtains(solution.residuals, frames, noise_wanted=everywhere, noise=solution.conditions.curtain_noise)

    def propose(self, frames: np.ndarray, troubled: np.ndarray) -> Iterator[Proposal]:
        """Step 1 tells how many curtains there are. Search along a few, or map many.

        The crossings of many curtains look like peaks. So such a frame is first mapped with the peak sequence alone,
        which has no curtain, and then with the whole waveform, which has twice the energy.
        """
        task, (residuals, echoes, conditions, outcomes, _) = self._task, self._solution
        self.complete[frames] = False
        if self._exhaustive and self._can_map:
            self.measure_curtain_noise(frames[troubled[frames]])
            yield from self._map_peaks(frames, task.whole)
            return

        more = self._many_curtains if self._can_map else 0
        step_1 = self._curtains(residuals, frames, echoes, more, troubled, conditions.curtain_noise)
        self._clear_tones[frames] = step_1.clear_tones
        curtains = step_1.curtains[~outcomes["exhausted"][step_1.curtains["frame"]]]
        curtain_counts = np.bincount(curtains["frame"], minlength=residuals.count)[frames]
        echo_counts = echoes.counts[frames]
        is_crowded = step_1.strong_counts >= self._many_curtains
        line_work = echo_counts + _CURTAIN_WORK * curtain_counts
        by_map = is_crowded | ((echo_counts > _FEW_ECHOES) & (line_work >= self._map_work))
        was_peak_only = self._mapped_peak_only[frames]
        self._mapped_peak_only[frames] = False
        if not by_map.any():
            yield Proposal(frames, self._peaks(residuals, curtains), task.whole)
            return

        exhausted, converged = outcomes["exhausted"][frames], outcomes["converged"][frames]
        by_peak_map = is_crowded & ~exhausted & ~was_peak_only
        may_gain = ~exhausted & (was_peak_only | (curtain_counts > 0))
        by_whole_map = by_map & ~by_peak_map & (may_gain | ~converged)
        few = curtains[~by_map[frames.searchsorted(curtains["frame"])]]
        yield Proposal(frames[~by_map], self._peaks(residuals, few), task.whole)
        yield from self._map_peaks(frames[by_peak_map], task.peak_sequence)
        # With no curtain left, the map serves only to give the patches.
        sidelobes = np.where(curtain_counts > 0, _SIDELOBE * step_1.clear_tones, np.inf)
        yield from self._map_peaks(frames[by_whole_map], task.whole, sidelobes[by_whole_map])

    def _map_peaks(
        self, frames: np.ndarray, reference: Reference, sidelobes: np.ndarray | None = None
    ) -> Iterator[Proposal]:
        """The peaks of these frames' maps, or those that stand over the `sidelobes` of their strongest curtains."""
        if not len(frames):
            return
        residuals, zone_map = self._solution.residuals, self._map(reference)
        gates = self.gate * residuals.levels["noise"][frames]
        if sidelobes is not None:
            self.complete[frames] = sidelobes < gates / OFF_GRID
            gates = np.maximum(gates, sidelobes)
        self._mapped_peak_only[frames] = reference.peak_only
        for first in range(0, len(frames), zone_map.most_frames):
            part = slice(first, first + zone_map.most_frames)
            candidates = zone_map(residuals, frames[part], gates[part], self._task.capacity)
            cut_patches = functools.partial(zone_map.patches, residuals, frames[part])
            yield Proposal(frames[part], candidates, reference, True, None if self._exhaustive else cut_patches)

    def suspects(self, frames: np.ndarray) -> np.ndarray:
        """Those with a clear curtain that had no peak in the region, or with a sign of echoes that have no curtain."""
        if self._exhaustive:
            return frames[:0]
        frames = frames[~self.complete[frames]]
        self._may_hide_echoes[frames] = False
        unmapped = frames[~self._mapped_peak_only[frames]]
        if self._hidden and len(unmapped):
            self._may_hide_echoes[self._hidden(self._solution.residuals, unmapped)] = True
        return frames[self._may_hide_echoes[frames] | (self._clear_tones[frames] > 0)]

    def propose_further(self, suspects: np.ndarray) -> Iterator[Proposal]:
        with_curtain = suspects[self._clear_tones[suspects] > 0]
        far = self._outside(self._solution.residuals, with_curtain, self._clear_tones[with_curtain])
        yield Proposal(far["frame"].copy(), far, self._task.whole)
        hiding = np.setdiff1d(suspects[self._may_hide_echoes[suspects]], far["frame"])
        yield from self._map_peaks(hiding, self._task.peak_sequence)

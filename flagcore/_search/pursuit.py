"""The method for one batch of frames.

After the paper's two-step search it is Newtonised orthogonal matching pursuit (NOMP): propose the strongest peaks of
the residual, refine all echoes by Newton's method, keep those that pass a CFAR test, and go on until none is left. It
runs in the cycles of Cotton-Schwab CLEAN. A *minor cycle* fits on patches of the correlation and a table of the
ambiguity function. A *major cycle* subtracts the result from the samples exactly, which also removes the minor cycle's
errors.

    B. Mamandipoor, D. Ramasamy and U. Madhow, "Newtonized Orthogonal Matching Pursuit: Frequency Estimation over the
    Continuum", 2016.
    F. R. Schwab, "Relaxing the isoplanatism assumption in self-calibration", 1984.

`_fit/disturbance.py` is the test that every echo must pass. Frames are named by their indices in the batch, and no
frame's result depends on another's.
"""

from collections.abc import Callable, Iterable

import numpy as np

from .._clean.interference import Interference
from .._clean.learned import LearnedClutter
from .._clean.major_cycle import MajorCycle
from .._clean.phase_noise import MOST_SOURCES, PhaseNoise
from .._fit import patches
from .._fit.colour import Colour
from .._fit.inspection import Inspector
from .._fit.minor_cycle import MinorCycle, places_to_fit
from .._fit.residuals import Residuals
from .._fit.solution import Solution
from .._fit.workspace import Limits
from .flag import FlagSearch
from .plain import PlainSearch
from .proposal import Proposal, Search
from .task import Task

_SLIGHT = 0.02  # Of the residual's energy. A last change of less is not worth a major cycle.
_FIT_ERROR = 1e-4  # Of an echo's energy. A residual of less may be the fit's own error, which is no interference.
_QUIETER = 0.8  # A frame whose noise has fallen to this share is searched again.
_SURE = 3.0  # Thresholds. A weaker echo that was found under interference may be false.


class Pursuit:
    """Every row of the set is fitted, so that other users are subtracted, whichever rows are reported.

    `exhaustive` searches a Flag's whole map in every cycle, and no curtain.
    """

    def __init__(self, task: Task, batch: int, exhaustive: bool = False) -> None:
        waveforms = task.waveforms
        residuals = Residuals(waveforms, batch, task.layout, task.noise_gain)
        self.solution = solution = Solution.empty(residuals, task.capacity, MOST_SOURCES)
        self._limits = Limits(task.to_accept, float(task.dynamic_range), task.budget)
        self._search = self._new_search(task, exhaustive)
        self._minor_cycle = MinorCycle(solution.geometry, self._limits, task.capacity)
        self._major_cycle = self._new_major_cycle(task)
        self._inspector = Inspector(solution.geometry, task.peak_sequence)

    def _new_search(self, task: Task, exhaustive: bool) -> Search:
        return PlainSearch(task, self.solution) if task.waveforms.plain else FlagSearch(task, self.solution, exhaustive)

    def _new_major_cycle(self, task: Task) -> MajorCycle:
        solution, waveforms = self.solution, task.waveforms
        interference = Interference(solution, waveforms, task.region, task.prepared)
        widest_offset = 2 * task.searched.max_doppler
        phase_noise = PhaseNoise(solution, task.whole, task.peak_sequence, widest_offset, removable=not task.twin)
        return MajorCycle(solution, Colour(waveforms) if waveforms.plain else None, interference, phase_noise)

    def __call__(self, samples: np.ndarray, clutter: LearnedClutter | None = None) -> Solution:
        """Find the echoes in complex64 frames of shape (count, channels, size)."""
        usable = self.load(samples, clutter)
        frames = usable
        while len(frames):
            self._pursue(frames)
            frames = self._uncover(frames)
        self._inspect(usable, clutter)
        return self.solution

    def load(self, samples: np.ndarray, clutter: LearnedClutter | None = None) -> np.ndarray:
        """Make the solution that of these frames with no echo. Returns those that can be searched."""
        self.solution.clear()
        self._search.start()
        return self._major_cycle.start(samples, clutter)

    def _pursue(self, frames: np.ndarray) -> None:
        """Alternate minor and major cycles, until the residuals show nothing new."""
        self._subtract_changes(frames)
        while len(frames):
            self._blank_bursts(frames)
            proposals = self._search.propose(frames, self._major_cycle.troubled())
            frames = self._minor_cycles(proposals)

            outcomes = self.solution.outcomes[frames]
            out_of_budget = outcomes["exhausted"] & ~outcomes["peak_only"]
            nothing_left_to_find = self._search.complete[frames] | out_of_budget
            done = nothing_left_to_find & outcomes["converged"]
            self._major_cycle(frames[~done | self._changed_much(frames)])

            is_quieter = self._note_quieter(frames, outcomes["noise"])
            frames = frames[~done | is_quieter]

    def _minor_cycles(self, proposals: Iterable[Proposal]) -> np.ndarray:
        """Fit each proposal. Returns the frames whose echoes have changed."""
        solution = self.solution
        residuals, echoes, conditions, outcomes, _ = solution
        changed = np.zeros(solution.frames, bool)
        for frames, candidates, reference, whole_map, cut_patches in proposals:
            refit = ~outcomes["converged"][frames]
            if not reference.peak_only:  # The whole waveform has twice the energy, and gives a better fit.
                refit |= outcomes["peak_only"][frames]
            gates = self._search.gate * residuals.levels["noise"][frames]
            places = places_to_fit(echoes, candidates, frames, gates, refit)
            if not len(places):
                continue
            around = cut_patches(places) if cut_patches else patches.from_samples(residuals, reference, places)
            error_share = self._search.table_error(reference)
            self._minor_cycle(reference, error_share, places, around, whole_map, conditions, echoes, outcomes)
            fitted = places["frame"]
            changed[fitted] = outcomes["changed"][fitted]
        return np.flatnonzero(changed)

    def _changed_much(self, frames: np.ndarray) -> np.ndarray:
        """Whether the last minor cycle has outdated what was measured in each residual."""
        residuals, _, conditions, outcomes, _ = self.solution
        much_energy = outcomes["explained"][frames] > _SLIGHT * residuals.levels["energy"][frames]
        echoes_have_sidebands = conditions.sidebands["present"][frames, 1:].any(axis=1)
        return much_energy | echoes_have_sidebands

    def _subtract_changes(self, frames: np.ndarray) -> None:
        self._major_cycle(frames[self.solution.outcomes["stale"][frames]])

    def _blank_bursts(self, frames: np.ndarray) -> None:
        """They go before the search, since an echo that is fitted under them must be fitted again."""
        frames = self._major_cycle.bursty(frames)
        if len(frames):
            energies = self.solution.residuals.levels["energy"][frames]
            frames = frames[energies > _FIT_ERROR * self.solution.echoes.strongest(frames)]
            frames = self._search.free_of_strong_echoes(frames)
            self._clean(frames, lambda some: self._major_cycle.blank(some, searched=False))

    def _uncover(self, frames: np.ndarray) -> np.ndarray:
        """No peak is left in these frames. Remove one thing that may hide some. Returns the frames that had any."""
        solution, major_cycle = self.solution, self._major_cycle
        deepest = self._limits.dynamic_range * self._limits.threshold * solution.noise[frames]
        is_worthwhile = ~solution.outcomes["exhausted"][frames] & (solution.echoes.strongest(frames) <= deepest)
        frames = frames[is_worthwhile]
        remedies: list[Callable[[np.ndarray], np.ndarray]] = [
            lambda some: self._clean(some, self._subtract_carriers),
            lambda some: self._clean(some, major_cycle.remove_phase_noise_of_echoes),
            self._look_further,
            lambda some: self._clean(some, lambda some: major_cycle.blank(some, searched=True)),
        ]
        search_again = np.zeros(solution.frames, bool)
        for remedy in remedies:
            if len(frames):
                search_again[remedy(frames)] = True
                frames = frames[~search_again[frames]]
        return np.flatnonzero(search_again)

    def _subtract_carriers(self, frames: np.ndarray) -> np.ndarray:
        frames = self._major_cycle.subtract_carriers(frames)
        self._major_cycle.blank(frames, searched=False)  # What a carrier that wanders has left.
        return frames

    def _look_further(self, frames: np.ndarray) -> np.ndarray:
        """For echoes that an ordinary search cannot see. Returns the frames that had any."""
        suspects = self._search.suspects(frames)
        if not len(suspects):
            return suspects
        self._subtract_changes(suspects)
        return self._minor_cycles(self._search.propose_further(suspects))

    def _clean(self, frames: np.ndarray, remedy: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Apply a remedy, which returns the frames that it has changed. Returns those that must be searched again."""
        solution = self.solution
        noise_before = solution.noise.copy()
        frames = remedy(frames)
        if not len(frames):
            return frames
        quieter = frames[self._note_quieter(frames, noise_before[frames])]
        # A false echo would last, since its own negative in the residual is blanked with the interference.
        # A CPI may have added that interference up, as it does an echo.
        sure = _SURE * self._limits.threshold * solution.geometry.frames * noise_before[quieter]
        doubted = solution.echoes.drop_weaker(quieter, sure)
        self._major_cycle(doubted)
        solution.outcomes["converged"][doubted] = solution.echoes.counts[doubted] == 0
        return frames[~self._search.complete[frames]]

    def _note_quieter(self, frames: np.ndarray, noise_before: np.ndarray) -> np.ndarray:
        """Whether each frame's noise has fallen so far that it must be searched and fitted anew."""
        solution = self.solution
        is_quieter = (solution.noise[frames] < _QUIETER * noise_before) & ~solution.outcomes["exhausted"][frames]
        quieter = frames[is_quieter]
        solution.outcomes["converged"][quieter] = solution.echoes.counts[quieter] == 0
        self._search.complete[quieter] = False
        return is_quieter

    def _inspect(self, frames: np.ndarray, clutter: LearnedClutter | None) -> None:
        """Measure what the report's test needs beyond the fit."""
        residuals, echoes, conditions, _, _ = self.solution
        frames = frames[echoes.counts[frames] > 0]
        if len(frames):
            if residuals.geometry.stretch:  # The inspector follows no walk, so it would miss a part of a whole echo.
                self._subtract_changes(frames)
            self._search.measure_curtain_noise(frames[self._major_cycle.troubled()[frames]])
            self._inspector(residuals, clutter.remainder if clutter else None, conditions, frames, echoes)

"""Self-calibration: take the phase noise of the strongest echoes out of the residual, and measure what it leaves.

A *source* is an echo that is strong enough for its phase noise to matter. Source 0 is the learned clutter. The phase
and the gain that it shows are the radio's, so the whole frame is turned back by them. A far echo has phase noise of its
own beside that, since it left the transmitter earlier. That is subtracted from the residual for each source alone.
"""

from typing import Any, NamedTuple

import numpy as np

from .._compute.kernel import helper, inner_kernel
from .._compute.lanes import LANES, aligned, head, mix_down, put, take
from .._compute.pointers import pointer_to
from .._fit.conditions import PHASE_STEP, Conditions
from .._fit.echoes import Echoes
from .._fit.geometry import Geometry, are_within
from .._fit.reference import Reference
from .._fit.solution import Solution
from .._fit.synthesis import RECIPE, render
from .learned import Leakage, LearnedClutter
from .pilot import (
    SHORTEST_LOOK,
    Work,
    are_small,
    duty_of,
    energy_removed,
    estimate,
    phases_in_step,
    remove_line,
    small_turn,
    step_count,
)
from .sidebands import add_levels

MOST_SOURCES = 5
# An echo's power per sample, over the noise, from which it is a source. Two degrees of phase noise within 1 % of the
# band then give the cells at its delay a third of the noise.
SOURCE_SNR = 3.0
_FIXED_SHARE = 0.3  # What a fixed echo's power counts for, since the leakage has taken most of its phase noise out.
_SAME_ECHO = 0.5  # Cells that a source may move from one cycle to the next.
_QUIETER = 0.7  # The leakage, or a source with no sidebands, is measured again at this share of the noise.
_FIRST_PASSES, _LATER_PASSES = 3, 2  # Of `estimate`. Each gains about 12 dB.
_WORTH_A_CYCLE = 0.02  # Of the residual's energy: what new phases must remove.
_GAINS = (0.5, 2.0)  # Beyond these the scene has changed, and is learned anew.

_SOURCE = np.dtype(
    [
        ("in_use", "?"),
        ("is_fixed", "?"),  # It is one of the clutter's echoes, and not of the frame's.
        ("slot", "i8"),  # Among those.
        ("row", "i8"),
        ("delay", "f8"),
        ("doppler", "f8"),
        ("settled_under", "f8"),  # The noise power at its last measurement. Infinite if each cycle is to repeat that.
        ("worth_following", "?"),
        ("followed", "?"),  # Its phase noise is removed in the looks where that gains anything.
    ],
    align=True,
)


class _Known(NamedTuple):
    """Of each frame of a batch."""

    sources: np.ndarray  # [frame, source]
    phases: np.ndarray  # [frame, source, look, step]
    has_phases: np.ndarray  # [frame, source, look]: until then, those are not even zero.
    gains: np.ndarray  # [frame, look], of the leakage


class _Pilots(NamedTuple):
    """What sources are made from, and room to make one."""

    leakage: Leakage
    fixed_echoes: Echoes
    waves: np.ndarray  # The tabulated waveforms,
    peak_sequences: np.ndarray  # and their peak sequences,
    share: float  # which have this much of the energy.
    recipe: np.record
    echo: np.ndarray  # Planes of one source in one look,
    pilot: np.ndarray  # and of its peak sequence.
    echo_steps: np.ndarray
    no_phases: np.ndarray
    tail: np.ndarray


@helper
def _render_source(
    geometry: Geometry, pilots: _Pilots, echoes: Echoes, frame: int, source: np.record, look: int, as_pilot: bool
) -> None:
    if source.is_fixed:
        echoes, frame = pilots.fixed_echoes, 0
    echo, amplitudes = echoes.records[frame, source.slot], echoes.amplitudes[frame, source.slot]
    if as_pilot:
        render(geometry, pilots.peak_sequences, echo, amplitudes, look, pilots.recipe, pilots.pilot)
    else:
        render(geometry, pilots.waves, echo, amplitudes, look, pilots.recipe, pilots.echo)


@helper
def _find_again(geometry: Geometry, source: np.record, echoes: np.ndarray) -> None:
    """A minor cycle may have moved the source's echo, or pruned it."""
    strongest = 0.0
    for slot, echo in enumerate(echoes):
        if echo.energy > strongest and are_within(geometry, source, echo, _SAME_ECHO):
            strongest = echo.energy
            source.slot = slot
    source.in_use = strongest > 0
    if source.in_use:
        source.delay, source.doppler = echoes[source.slot].delay, echoes[source.slot].doppler


@helper
def _turn_back(
    planes: np.ndarray, samples: np.ndarray, clutter: np.ndarray, phases: np.ndarray, gain: complex, tail: np.ndarray
) -> None:
    """residual += (samples + clutter) (exp(-j phases) / gain - 1). Nothing may be read beyond the `samples`."""
    steps, back = len(samples) // PHASE_STEP, 1 / gain
    tail[:] = 0
    for n in range(len(samples) - steps * PHASE_STEP):
        tail[n] = samples[steps * PHASE_STEP + n]
    for step in range(-(-len(samples) // PHASE_STEP)):
        n = step * PHASE_STEP
        received = take(clutter, n) + (take(samples, n) if step < steps else take(tail, 0))
        turn = small_turn(phases_in_step(phases, step, steps) * -1.0) * back + (back - 1)
        put(planes, n, take(planes, n) + received * turn)


@helper
def _subtract_sidebands(planes: np.ndarray, size: int, echo: np.ndarray, phases: np.ndarray) -> None:
    for step in range(-(-size // PHASE_STEP)):
        n = step * PHASE_STEP
        sidebands = take(echo, n) * small_turn(phases_in_step(phases, step, size // PHASE_STEP))
        put(planes, n, take(planes, n) - head(sidebands, size - n))


@inner_kernel
def _remove(
    geometry: Geometry,
    samples: np.ndarray,
    planes: np.ndarray,
    frames: np.ndarray,
    all_echoes: Echoes,
    all_pilots: _Pilots,
    known: _Known,
) -> None:
    echoes, pilots = pointer_to(all_echoes), pointer_to(all_pilots)
    for frame in frames:
        sources = known.sources[frame]
        for source in sources[1:]:
            if source.in_use and not source.is_fixed:
                _find_again(geometry, source, echoes.records[frame, : echoes.counts[frame]])
        for look, own in enumerate(planes[frame]):
            if known.has_phases[frame, 0, look]:
                clutter = pilots.leakage.echoes[look % geometry.channels]
                phases = known.phases[frame, 0, look]
                _turn_back(own, samples[frame, look], clutter, phases, known.gains[frame, look], pilots.tail)
            for index in range(1, len(sources)):
                if sources[index].in_use and known.has_phases[frame, index, look]:
                    _render_source(geometry, pilots, echoes, frame, sources[index], look, False)
                    _subtract_sidebands(own, geometry.size, pilots.echo, known.phases[frame, index, look])


@helper
def _is_a_source(sources: np.ndarray, is_fixed: bool, slot: int) -> bool:
    found = False
    for source in sources:
        found |= source.in_use and source.is_fixed == is_fixed and source.slot == slot
    return found


@helper
def _add_sources(echoes: np.ndarray, fixed_echoes: np.ndarray, least: float, frame: int, known: _Known) -> None:
    """Give each free place to the strongest echo of over `least` energy that has none."""
    sources = known.sources[frame]
    for index in range(1, len(sources)):
        source = sources[index]
        if source.in_use:
            continue
        strongest = least
        for is_fixed, candidates in ((False, echoes), (True, fixed_echoes)):
            for slot, echo in enumerate(candidates):
                energy = echo.energy * (_FIXED_SHARE if is_fixed else 1.0)
                if energy > strongest and not _is_a_source(sources[1:], is_fixed, slot):
                    strongest = energy
                    source.is_fixed, source.slot = is_fixed, slot
                    source.row, source.delay, source.doppler = echo.row, echo.delay, echo.doppler
        if strongest == least:
            return
        source.in_use = True
        source.followed = source.worth_following = False
        source.settled_under = np.inf
        known.has_phases[frame, index] = False


@helper
def _measure_source(
    geometry: Geometry,
    looks: np.ndarray,
    look_energy: float,
    echoes: Echoes,
    frame: int,
    index: int,
    pilots: _Pilots,
    known: _Known,
    work: Work,
    sidebands: np.record,
) -> bool:
    """Renew one source's `sidebands` and, if it is followed, its phases. Returns whether those have changed."""
    source = known.sources[frame, index]
    is_leakage = index == 0
    sidebands.delay, sidebands.doppler = source.delay, source.doppler
    sidebands.levels[:] = 0
    sidebands.removed = len(sidebands.levels)
    sidebands.present = source.worth_following = False
    changed = False
    pilot_noise = 0.0
    for look, planes in enumerate(looks):
        if is_leakage:
            channel = look % geometry.channels
            echo, pilot = pilots.leakage.echoes[channel], pilots.leakage.pilots[channel]
            echo_steps = pilots.leakage.steps[channel]
            if not pilots.leakage.has_pilot[channel]:
                continue
        else:
            _render_source(geometry, pilots, echoes, frame, source, look, False)
            _render_source(geometry, pilots, echoes, frame, source, look, True)
            echo, pilot, echo_steps = pilots.echo, pilots.pilot, pilots.echo_steps
            mix_down(echo, pilot, PHASE_STEP, echo_steps[: work.steps])
        had_phases = known.has_phases[frame, index, look]
        stored = known.phases[frame, index, look]
        old = stored if had_phases else pilots.no_phases
        passes = _LATER_PASSES if had_phases else _FIRST_PASSES
        found = estimate(planes, pilot, echo_steps, old, source.followed, passes, work)
        gain = known.gains[frame, look] * found.gain
        if is_leakage and not _GAINS[0] < abs(gain) < _GAINS[1]:
            continue
        if found.removed and not is_leakage:
            remove_line(work)
        if found.removed and not are_small(work):  # As where little of the look is left unblanked.
            continue

        echo_energy = found.overlap / pilots.share
        to_energy = echo_energy / (work.duty * work.steps) ** 2  # From a cell of the phase's spectrum to a sideband.
        scale = to_energy / geometry.frames
        if add_levels(work.spectra, found.assessment, found.cell_noise, found.removed, scale, sidebands.levels):
            sidebands.present = True
        sidebands.removed = min(sidebands.removed, found.removed)
        if found.assessment.worth_removing:
            source.worth_following = True
        pilot_noise += 2 * pilots.share * found.assessment.wide_gain_level * to_energy / len(looks)

        is_news = (found.removed > 0 and not had_phases) or (is_leakage and found.drifted)
        if is_news or (had_phases and energy_removed(planes, echo, old, work) > _WORTH_A_CYCLE * look_energy):
            for step in range(work.steps):
                stored[step] = work.phases[step].real
            known.has_phases[frame, index, look] = changed = True
            if is_leakage:
                known.gains[frame, look] = gain
    if is_leakage:
        source.settled_under = pilot_noise
    return changed


@inner_kernel
def _measure(
    geometry: Geometry,
    planes: np.ndarray,
    conditions: Conditions,
    frames: np.ndarray,
    all_echoes: Echoes,
    all_pilots: _Pilots,
    all_known: _Known,
    workspace: Work,
    changed: np.ndarray,
    again: np.ndarray,
) -> None:
    echoes, pilots = pointer_to(all_echoes), pointer_to(all_pilots)
    known, work = pointer_to(all_known), pointer_to(workspace)
    looks = planes.shape[1]
    fixed_echoes = pilots.fixed_echoes.records[0, : pilots.fixed_echoes.counts[0]]
    for position, frame in enumerate(frames):
        levels, sources = conditions.levels[frame], known.sources[frame]
        least = SOURCE_SNR * geometry.size * looks * levels.noise
        _add_sources(echoes.records[frame, : echoes.counts[frame]], fixed_echoes, least, frame, known)
        changed[position] = False
        for index, source in enumerate(sources):
            sidebands = conditions.sidebands[frame, index]
            if not source.in_use:
                sidebands.present = False
                continue
            if levels.noise > _QUIETER * source.settled_under:
                continue
            if _measure_source(
                geometry, planes[frame], levels.energy / looks, echoes, frame, index, pilots, known, work, sidebands
            ):
                changed[position] = True
            if index:
                is_clean = not (sidebands.present or source.followed or source.worth_following)
                source.settled_under = levels.noise if is_clean else np.inf
        # One pass is exact for the leakage alone. Sources disturb each other, and a cut in the band takes from each.
        others_followed = False
        for source in sources[1:]:
            others_followed |= source.in_use and source.followed
        again[position] = changed[position] and (others_followed or conditions.blanking[frame].delay_sidelobe > 0)
        if again[position]:
            sources[0].settled_under = np.inf


class PhaseNoise:
    """It keeps `solution.conditions.sidebands`. `widest_offset` is the most Doppler between two echoes, in bins.

    Where a waveform has a second peak, a mover could pass for a strong echo's phase noise. Then nothing is `removable`.
    """

    def __init__(
        self, solution: Solution, whole: Reference, peak_sequence: Reference, widest_offset: float, removable: bool
    ) -> None:
        self._solution = solution
        self._references = whole, peak_sequence
        self._removable = removable
        geometry = solution.geometry
        batch, cells = len(solution.outcomes), step_count(geometry.size)
        self._usable = geometry.size >= SHORTEST_LOOK
        self._known = _Known(
            np.zeros((batch, MOST_SOURCES), _SOURCE),
            aligned((batch, MOST_SOURCES, geometry.looks, cells + LANES)),
            np.zeros((batch, MOST_SOURCES, geometry.looks), bool),
            np.ones((batch, geometry.looks), complex),
        )
        if self._usable:
            duty = duty_of(peak_sequence.streams[0, 0, : geometry.size])
            self._work = Work.empty(geometry.size, geometry.length, duty, widest_offset)
        no_planes = aligned((0, 2, 0))
        self._no_leakage = Leakage(no_planes, no_planes, aligned((0, 0), np.complex64), np.zeros(0, bool), 0.0)
        self._no_echoes = Echoes.none(1, 1, geometry.elements)
        self._scratch: tuple[Any, ...] = (
            np.zeros(1, RECIPE)[0],
            *aligned((2, *solution.residuals.planes.shape[2:])),
            aligned(cells, np.complex64),
            aligned(cells + LANES),
            aligned(PHASE_STEP, np.complex64),
        )

    def start(self, clutter: LearnedClutter | None) -> None:
        """A new batch has been loaded, from whose frames this `clutter` was subtracted."""
        known = self._known
        self._clutter = clutter = clutter or LearnedClutter()
        self._solution.conditions.sidebands["present"] = False
        known.sources["in_use"] = False
        known.has_phases[:] = False
        if clutter.leakage and self._usable:
            known.sources[:, 0] = True, False, 0, 0, clutter.leakage.delay, 0.0, np.inf, False, True
            known.gains[:] = 1

    def _pilots(self) -> _Pilots:
        whole, peak_sequence = self._references
        leakage = self._clutter.leakage or self._no_leakage
        fixed_echoes = self._clutter.fixed_echoes or self._no_echoes
        return _Pilots(leakage, fixed_echoes, whole.tables, peak_sequence.tables, peak_sequence.share, *self._scratch)

    def with_sources(self, frames: np.ndarray) -> np.ndarray:
        return frames[self._known.sources["in_use"][frames].any(axis=1)]

    def remove(self, frames: np.ndarray) -> None:
        """Take the phase noise that is known out of these frames' residuals, which have just been made."""
        if len(frames := self.with_sources(frames)):
            solution = self._solution
            samples, planes = solution.residuals.samples, solution.residuals.planes
            _remove(solution.geometry, samples, planes, frames, solution.echoes, self._pilots(), self._known)

    def measure(self, frames: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Renew these frames' sidebands, and improve their phases.

        Returns the frames whose residuals must be made anew, and those of them that should then be measured again.
        """
        solution, geometry = self._solution, self._solution.geometry
        if not self._clutter.leakage:
            least = SOURCE_SNR * geometry.size * geometry.looks * solution.residuals.levels["noise"][frames]
            has_sources = solution.conditions.sidebands["present"][frames].any(axis=1)
            frames = frames[has_sources | (solution.echoes.strongest(frames) > least)]
        if not (self._usable and len(frames)):
            return frames[:0], frames[:0]
        changed, again = np.empty((2, len(frames)), bool)
        planes, conditions, echoes = solution.residuals.planes, solution.conditions, solution.echoes
        _measure(geometry, planes, conditions, frames, echoes, self._pilots(), self._known, self._work, changed, again)
        return frames[changed], frames[again]

    def measure_leakage_again(self, frames: np.ndarray) -> None:
        self._known.sources["settled_under"][frames, 0] = np.inf

    def drop_fitted_drift(self, frames: np.ndarray) -> np.ndarray:
        """Drop the echoes in the leakage's own cell. Returns the frames that had any.

        Such an echo is the drift that the last measurement could not see, and would hide that from the next one.
        """
        leakage = self._known.sources[:, 0]
        frames = frames[leakage["in_use"][frames]]
        geometry, echoes = self._solution.geometry, self._solution.echoes
        records = echoes.records[frames]
        later = np.abs(records["delay"] - leakage["delay"][frames, None]) / geometry.samples_per_cell
        faster = np.abs(records["doppler"]) * geometry.cells_per_bin
        return echoes.drop(frames, np.maximum(later, faster) < _SAME_ECHO)

    def forget_echoes(self, frames: np.ndarray) -> np.ndarray:
        """Drop the echoes' own phases, to measure them anew. Returns the frames that had any."""
        had_any = self._known.has_phases[frames, 1:].any(axis=(1, 2))
        self._known.has_phases[frames, 1:] = False
        return frames[had_any]

    def could_follow(self, frames: np.ndarray) -> np.ndarray:
        """[frame, source]: whether its phase noise is worth removing, and has not been."""
        sources = self._known.sources[frames]
        return sources["in_use"] & sources["worth_following"] & ~sources["followed"] & self._removable

    def follow_echoes(self, frames: np.ndarray) -> np.ndarray:
        """From now on, remove the phase noise of each echo that has shown enough. Returns the frames that have any.

        A minor cycle must come between the two, since an echo's close neighbour can look like its phase noise.
        """
        starting = self.could_follow(frames)
        self._known.sources["followed"][frames] |= starting
        return frames[starting.any(axis=1)]

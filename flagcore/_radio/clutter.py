"""Learn what is the same in every frame, and subtract it before the search.

Subtracting the previous frame would also remove every mover on a whole Doppler bin. So the mean frame is learned with
the movers taken out. Its zero-Doppler echoes in the zone are always subtracted. The *remainder*, such as DC,
distortion, the IQ image and far clutter, is subtracted as far as the means of the even and the odd frames agree on it.

A mover that got into the mean would stay: its negative would be found in every frame, and taken out as a mover. So
movers that average out by themselves are left in, and the mean is cleared wherever a mover is being seen.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
import scipy.fft

from .._clean.interference import QUIET
from .._clean.learned import Leakage, LearnedClutter
from .._clean.narrowband import Narrowband
from .._clean.phase_noise import MOST_SOURCES
from .._compute.lanes import joined, planes_of
from .._echo.layout import Layout
from .._echo.ramps import delayed, shifted
from .._fit.inspection import BLIND_SPOT, Remainder
from .._fit.solution import Solution
from .._frames.framing import Frames
from .._search.pursuit import Pursuit
from .._search.task import Task
from .mean_frames import add_residuals, agreed, move_mean, subtract_from_frames
from .stage import Stage
from .static import Static, StaticSpace

_WARM_UP = 8  # Frames that only learn.
_WARM_UP_TRUST = 0.25  # Those were neither searched nor cleaned, so each counts for this much at the most.
_LONGEST_EPOCH = 64  # Frames between two renewals of the mean.
_YOUNG = 32  # Frames. The error of a mean of fewer can pass the threshold.
_PILOT = 2e4  # The energy, in noise powers, from which the fixed echoes can show phase noise.
_DEVIATIONS = 4.0  # Of an echo's Doppler, within which it may be on zero or on a whole bin.
_HALF_BIN = 0.5
_REPEATABLE = 1.5  # Cycles in a CPI. An echo that turns more cannot be taken for the same thing in every frame.
_NEAR_WHOLE_BIN = 0.2  # Cycles from frame to frame. A mover that turns less does not average out of the first frames.
_LEAST_IMBALANCE = 0.01  # Of the energy. A plain set has no chirp, and so none.
_RUNAWAY = 100.0  # Times its frame's energy. Two close echoes that cancel each other have less.
_IMPRINTED = 0.25  # Of its energy. An echo whose negative the mean holds with more is the mean's own error.

# Distortion mimics movers within so many bins of the leakage's delay or curtain, this far below it,
_DISTORTED = 2.0
_DISTORTION = 1e-4
_REMNANT = 1e-7  # and anywhere, this far below.
_LIKENESS = 60.0  # The most energy that distortion has in the shape of one echo, over its power in a sample.
_SURE_MOVER = 125.0  # Noise powers, or 21 dB. A stronger echo is a mover, however much distortion there is.

# What the mean holds of a mover must be so many times its variance, and no more than so much of what was seen.
_SIGNIFICANT = 3.0
_MOST_HELD = 1.5
_RELEARNED = 0.05  # A blind spot is forgotten once no more than this share of its error is left.
_MOST_BLIND_SPOTS = 256


class Mover(NamedTuple):
    """One frame of it, as strong as it was seen."""

    echo: np.ndarray
    peak_sequence: np.ndarray


def notch(memory: int) -> float:
    """Doppler bins around zero in which an echo is learned as clutter."""
    return min(2 / memory, 0.25)


def held_of(remainder: np.ndarray, movers: list[Mover], noise: float) -> np.ndarray | None:
    """What a mean's `remainder` holds of the movers, where that stands out of it and of `noise`. None if nothing.

    Each is measured by its peak sequence, since distortion has chirps of its own. Much more than was seen is chance.
    """
    without_dc = remainder - remainder.mean()
    variance = noise + np.vdot(without_dc, without_dc).real / len(without_dc)
    left = without_dc
    for echo, peak_sequence in movers:
        held = np.vdot(peak_sequence, left)
        whole = np.vdot(peak_sequence, echo).real
        if (_SIGNIFICANT * variance * whole) ** 0.5 < abs(held) < _MOST_HELD * whole:
            left = left - np.complex64(held / whole) * echo
    return None if left is without_dc else without_dc - left


def _with_imbalance(static: Static, mean: np.ndarray) -> np.ndarray:
    """The fixed echoes, with as much more of their peak sequences than of their chirps as the mean frame has.

    An amplifier's distortion does that. It is one number, so it is known long before the rest of the distortion.
    """
    energy = np.vdot(static.echoes, static.echoes).real
    if not energy > 0:
        return static.echoes
    imbalance = (
        static.peak_sequences - np.complex64(np.vdot(static.echoes, static.peak_sequences) / energy) * static.echoes
    )
    imbalance_energy = np.vdot(imbalance, imbalance).real
    if not imbalance_energy > _LEAST_IMBALANCE * energy:
        return static.echoes
    return static.echoes + np.complex64(np.vdot(imbalance, mean - static.echoes) / imbalance_energy) * imbalance


class Clutter(Stage):
    """The mean of the last `memory` frames or so, renewed after set counts of frames. The first few only learn."""

    writes = True

    def __init__(self, task: Task, memory: int) -> None:
        waveforms, layout = task.waveforms, task.layout
        self._waveforms = waveforms
        self._layout = layout
        self._memory = memory
        self._size = waveforms.frame_length
        self._space = StaticSpace(waveforms, task.region)
        mean_task = dataclasses.replace(task, layout=Layout(), row=-1, max_targets=4)
        self._pursuit = Pursuit(mean_task, 1)
        self._threshold = mean_task.to_accept
        self._narrowband = Narrowband(waveforms, task.region)
        self._can_be_pilot = not task.twin  # No mover may look like the pilot.
        # A mover that turns under half a cycle a frame averages out, and is left in: subtracting it would
        # also take away any fixed echo at its delay, which would then never be learned.
        self._slow = max(0.5 * waveforms.length / layout.spacing, notch(memory))
        self._turns_per_bin = layout.spacing / waveforms.length
        self._fastest = task.region.max_doppler + 1
        self._subtracted = np.zeros((layout.channels, self._size), np.complex64)
        self._means = np.zeros((2, *self._subtracted.shape), np.complex64)
        self._sums = np.zeros((2, layout.channels, 2, self._size), np.float32)
        self.reset()

    def reset(self) -> None:
        self._subtracted[:] = 0
        self._means[:] = 0
        self._learned = 0  # Frames in the means,
        self._trusted = 0.0  # and what they count for.
        self._warm_up_noise = 0.0
        self._static = [self._space.nothing] * len(self._subtracted)
        self._begin_epoch(min(_WARM_UP, self._memory))
        # Nothing is taken out of the first frames, so a taper must keep the movers out of their mean.
        self._weights = np.hanning(self._epoch_left + 2)[1:-1].astype(np.float32)
        self._late = 0.0
        self._energy = 0.0  # Of all that is subtracted.
        self._distortion = 0.0  # The remainder's power in a sample.
        self._blind_spots: np.ndarray = np.zeros(0, BLIND_SPOT)
        self._known = LearnedClutter()

    retune = reset

    def follow(self, newer: Stage) -> None:
        assert isinstance(newer, Clutter)
        self._pursuit = newer._pursuit
        self._threshold = newer._threshold

    def _begin_epoch(self, frames: int) -> None:
        self._sums[:] = 0
        self._summed = 0
        self._epoch_left = frames + -frames % self._layout.frames
        self._weights = np.ones(self._epoch_left, np.float32)

    def room(self, wanted: int) -> int:
        return min(wanted, self._epoch_left)

    def __call__(self, frames: Frames) -> Frames:
        if frames.late != self._late:
            self._shift(self._late - frames.late)
            self._late = frames.late
        subtract_from_frames(frames.samples, self._subtracted)
        return frames._replace(clutter=self._known, searched=self._learned > 0)

    def _shift(self, delay: float) -> None:
        """After a gap, the frames are cut a fraction of a sample differently."""

        def later(values: np.ndarray) -> np.ndarray:
            spectra = scipy.fft.fft(values.reshape(-1, self._size))
            return scipy.fft.ifft([delayed(spectrum, delay) for spectrum in spectra]).reshape(values.shape)

        def later_planes(planes: np.ndarray) -> np.ndarray:
            return planes_of(later(joined(planes, self._size)))

        self._subtracted = later(self._subtracted)
        self._means = later(self._means)
        self._sums = later_planes(self._sums)[..., : self._size].copy()
        leakage, fixed_echoes, remainder = self._known
        if leakage:
            pilots = later_planes(leakage.pilots)
            leakage = Leakage.of(planes_of(self._subtracted), pilots, self._size, leakage.delay + delay)
        if fixed_echoes:
            fixed_echoes.records["delay"] += delay
        if remainder:
            remainder = remainder._replace(planes=later_planes(remainder.planes))
        self._known = LearnedClutter(leakage, fixed_echoes, remainder)

    def sift(self, solution: Solution) -> None:
        """Leave in the residuals the echoes that the mean is to learn, or that cannot harm it."""
        echoes, noise = solution.echoes.records[: solution.frames], solution.noise[:, None]
        uncertainty = _DEVIATIONS * np.sqrt(noise * np.abs(echoes["doppler_variance"]))
        is_slow = np.abs(echoes["doppler"]) < np.clip(uncertainty, self._slow, _HALF_BIN)
        is_own_error = echoes["clutter_imprint"] > _IMPRINTED * echoes["energy"]
        # The mean of M frames holds about 1 / (pi M cycles) of a mover's amplitude.
        cycles = self._cycles(echoes)
        thinning = np.pi * self._trusted * np.maximum(cycles - uncertainty * self._turns_per_bin, 0)
        is_harmless = (echoes["energy"] < noise * thinning**2) | self._in_doubt(echoes, noise)
        is_repeatable = cycles * self._layout.frames < _REPEATABLE
        solution.leave_only(is_slow | is_own_error | (is_harmless & is_repeatable), sums=2)

    def learn(self, solution: Solution) -> None:
        # What a fit leaves that has run away would spoil the next fit more, until the mean overflowed.
        has_sound_fit = solution.echoes.strongest(np.arange(solution.frames)) <= _RUNAWAY * solution.input_energy
        usable = np.flatnonzero((solution.input_energy > 0) & has_sound_fit & np.isfinite(solution.noise))
        add_residuals(solution.residuals.planes, solution.dc, usable, self._summed, self._weights, self._sums)
        count = len(usable) * self._layout.frames
        self._summed += count
        self._epoch_left -= count
        if self._epoch_left <= 0:
            last = solution.frames - 1
            self._renew(solution.echoes.of(last), float(solution.noise[last]))

    def _in_doubt(self, echoes: np.ndarray, noise: np.ndarray | float) -> np.ndarray:
        """Which echoes are weak enough to be the error of a young mean, or what is left of the leakage's distortion.

        Clearing the mean of a mover also takes the distortion that is like it, which would then pass for a mover.
        So that is not done for a faint echo.
        """
        threshold = noise * self._threshold
        by_youth = threshold * min(_YOUNG / max(self._trusted, 1), 1)
        # An older mean has learned the distortion's highest peaks, so what appears later is more likely a mover.
        surely_a_mover = _SURE_MOVER * noise if self._trusted < _YOUNG else 2 * threshold
        by_distortion = np.maximum(np.minimum(_LIKENESS * self._distortion, surely_a_mover), _REMNANT * self._energy)
        return echoes["energy"] / self._layout.frames < np.maximum(by_youth, by_distortion)

    def _cycles(self, echoes: np.ndarray) -> np.ndarray:
        """How far each echo turns from one frame to the next, from 0 to 1/2."""
        turns = echoes["doppler"] * self._turns_per_bin
        return np.abs(turns - np.rint(turns))

    def _renew(self, seen: np.ndarray, noise: float) -> None:
        """`seen` are the latest frame's echoes, and `noise` its noise power."""
        is_warm_up = not self._learned
        if self._warm_up_noise:  # Interference and movers were left in those frames, which count for less by that.
            self._trusted *= min(noise / self._warm_up_noise, 1)
            self._warm_up_noise = 0.0
        self._learned = max(min(self._learned + self._summed, self._memory), self._summed)
        self._trusted = max(min(self._trusted + self._summed, self._memory), self._summed)
        for side, channel in np.ndindex(self._means.shape[:2]):
            count = float(self._weights[side::2].sum())
            mean, sums = self._means[side, channel], self._sums[side, channel]
            move_mean(mean, self._subtracted[channel], sums, count, self._summed / self._trusted)
        if is_warm_up:
            self._warm_up_noise = (
                float(np.mean(np.abs(self._means[0] - self._means[1]) ** 2)) * self._summed / 4 + 1e-300
            )
            self._trusted *= _WARM_UP_TRUST
        self._blind_spots["unlearned"] *= (1 - self._summed / max(self._trusted, self._summed)) ** 2
        self._blind_spots = self._blind_spots[self._blind_spots["unlearned"] > _RELEARNED]
        movers = None if is_warm_up else self._movers(seen[~self._in_doubt(seen, noise)])
        has_remainder = [self._believe(channel, movers, noise) for channel in range(len(self._static))]
        self._describe(any(has_remainder))
        self._begin_epoch(max(min(self._learned // 2, self._memory // 2, _LONGEST_EPOCH), 2))

    def _believe(self, channel: int, movers: list[Mover] | None, noise: float) -> bool:
        """Decide what to subtract from one channel. Returns whether that is more than its fixed echoes.

        Its two means first lose what they hold of `movers`. None stands for frames that were not searched.
        """
        if not self._settle(channel):
            return False
        even, odd = self._means[:, channel]
        fixed = self._static[channel].echoes
        remainder = (even + odd) * np.float32(0.5) - fixed
        if movers is None:
            held = self._search(remainder, fixed)
        else:
            held = held_of(remainder, movers, noise / self._layout.frames)
        has_remainder = True
        if held is not None:
            even -= held
            odd -= held
            has_remainder = self._settle(channel)  # A mover's curtain crosses zero Doppler, as a false fixed echo.
        if movers is None and self._blank_interference(even, odd, self._static[channel].echoes):
            has_remainder = self._settle(channel)
        return has_remainder

    def _settle(self, channel: int) -> bool:
        """Renew its fixed echoes, and what is subtracted, from its two means. Returns whether there is a remainder."""
        even, odd = self._means[:, channel]
        mean = (even + odd) * np.float32(0.5)
        static = self._static[channel] = self._space.project(mean, self._static[channel])
        return agreed(even, odd, _with_imbalance(static, mean), self._subtracted[channel])

    def _blank_interference(self, even: np.ndarray, odd: np.ndarray, fixed: np.ndarray) -> bool:
        """From two means of frames that were not cleaned. Returns whether they had any.

        It would stay for ever, since later frames are blanked where it is. Their difference shows it with no clutter.
        """
        planes = planes_of(even - odd)
        mask = self._narrowband(planes, QUIET)
        if mask.share:
            for mean in even, odd:
                planes[:] = planes_of(mean - fixed)
                mask.apply()
                mean[:] = fixed + joined(planes, self._size)
        return mask.share > 0

    def _describe(self, has_remainder: bool) -> None:
        """Work out what the search needs to know of what is now subtracted."""
        remainder = self._subtracted - [static.echoes for static in self._static]
        remainder -= remainder.mean(axis=1, keepdims=True)
        self._distortion = float(np.var(remainder[0, :: 1 + self._size // 4096]))
        self._energy = float(np.vdot(self._subtracted, self._subtracted).real)
        pilots = np.zeros_like(self._subtracted)
        for channel, static in enumerate(self._static):
            even, odd = self._means[:, channel, ::16]
            noise = np.median(np.abs(even - odd) ** 2) * self._learned / 4
            if self._can_be_pilot and np.vdot(static.peak_sequences, static.peak_sequences).real > _PILOT * noise:
                pilots[channel] = static.peak_sequences
        leakage = fixed_echoes = None
        if pilots.any():
            strongest, fixed_echoes = self._space.strongest_echoes(self._static, MOST_SOURCES - 1, self._layout)
            leakage = Leakage.of(planes_of(self._subtracted), planes_of(pilots), self._size, strongest)
        known_remainder = None
        if has_remainder:
            known_remainder = Remainder(planes_of(remainder), self._distortion, self._blind_spots.copy())
        self._known = LearnedClutter(leakage, fixed_echoes, known_remainder)

    def _by_leakage(self, echoes: np.ndarray) -> np.ndarray:
        """Which echoes lie at the strongest fixed echo's delay, or on its curtain."""
        later = echoes["delay"] - self._space.strongest(self._static[0])
        if self._waveforms.plain:
            return np.abs(later) < _DISTORTED * self._waveforms.widths[0]
        slopes = np.array(self._waveforms.curtains)[:, 0]
        tones = echoes["doppler"] - slopes[echoes["row"]] * later
        return np.minimum(np.abs(later), np.abs(tones)) < _DISTORTED

    def _note_blind_spots(self, movers: np.ndarray, frames: int) -> None:
        """The mean is about to lose what it holds of these echoes, each of which was fitted to so many `frames`."""
        spots = np.zeros(len(movers), BLIND_SPOT)
        for name in ("row", "delay", "doppler"):
            spots[name] = movers[name]
        spots["energy"] = movers["energy"] / frames
        spots["unlearned"] = 1
        self._blind_spots = np.r_[self._blind_spots, spots][-_MOST_BLIND_SPOTS:]

    def _movers(self, echoes: np.ndarray) -> list[Mover]:
        """Those among `echoes` that could also be the same in every frame."""
        chosen = np.abs(echoes["doppler"]) > max(self._slow, _HALF_BIN)
        chosen &= self._cycles(echoes) * self._layout.frames < _REPEATABLE
        chosen &= echoes["power"] > self._threshold * echoes["repeating_noise"]
        chosen &= ~self._by_leakage(echoes)
        self._note_blind_spots(echoes[chosen], self._layout.frames)
        movers = []
        for row, delay, doppler, energy in echoes[chosen][["row", "delay", "doppler", "energy"]].tolist():
            amplitude = (energy / self._layout.frames) ** 0.5
            for sender in range(self._layout.senders):
                parts = self._space.echo(row + sender, delay)
                movers.append(Mover(*(amplitude * shifted(part, doppler / self._waveforms.length) for part in parts)))
        return movers

    def _search(self, remainder: np.ndarray, fixed: np.ndarray) -> np.ndarray | None:
        """The movers near whole Doppler bins, which do not average out, that a mean frame holds. None if none."""
        solution = self._pursuit(remainder)
        echoes = solution.echoes.records[:1]
        dopplers = np.abs(echoes["doppler"])
        movers = solution.echoes.in_use(slice(1))
        movers &= (dopplers * self._turns_per_bin > _HALF_BIN) & (dopplers < self._fastest)
        movers &= self._cycles(echoes) < _NEAR_WHOLE_BIN
        movers &= echoes["power"] > _LIKENESS * solution.noise[0]
        mimicked = np.where(self._by_leakage(echoes), _DISTORTION, _REMNANT) * np.vdot(fixed, fixed).real
        movers &= echoes["energy"] > mimicked
        if not movers.any():
            return None
        self._note_blind_spots(echoes[movers], 1)
        solution.residuals.planes[:] = 0
        echoes["pending"] = False
        solution.leave_only(movers)
        return solution.residuals.looks(0, 1)[0]

"""Learn the clutter of a room, where frames are short and echoes walk.

A short frame has no more samples than the room has fixed echoes, so any frame at all could be clutter, and one mean
frame cannot show what a mover has left in it. But a mover that walks is soon elsewhere. So each frame is trusted in
every direction but those of its own movers, and the other frames fill those in. That is generalised least squares:

    clutter = (sum of W)^-1 (sum of W frame),    W = (I + U U^H / noise)^-1

where the columns of U are the shapes that the fit gave each mover, all with that mover's energy. An error of the
clutter can pass for a mover too, and would be doubted for ever. It gives itself away by staying where it is.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.linalg

from .._compute.lanes import joined
from .._compute.threads import on_one_thread
from .._echo.ramps import delayed
from .._echo.waveforms import SLOPE
from .._fit.echoes import BY_DELAY, BY_DOPPLER, SHAPES, Echoes
from .._fit.gram import FREE_POINT_SHAPES
from .._fit.residuals import Residuals
from .._fit.solution import Solution
from .._frames.framing import Frames
from .._search.pursuit import Pursuit
from .._search.task import Task
from .mean_frames import subtract_from_frames
from .stage import Stage

LONGEST_FRAME = 512  # Samples. Each renewal solves a system of that size.
_WARM_UP = 8  # Frames that only learn.
_WARM_UP_ROUNDS = 5  # Of searching those, and learning from them anew.
_RENEWALS = 4  # In the time of the memory.
_LONGEST_EPOCH = 16  # Frames between two renewals.
_QUIETER = 0.5  # Once the noise has fallen to this share, what was learned before counts for less by as much.
_DEVIATIONS = 4.0  # Of an echo's Doppler, within which it may be still,
_HALF_BIN = 0.5  # but no more than this.
_LEAST_WALK = 0.25  # Samples that an echo should have walked, before it can be called stuck.
_SAME = 0.25  # Of that walk, of a bin and of its amplitude: how much a stuck echo may change.
_SHAPE_SIZES = SLOPE ** ((BY_DELAY + BY_DOPPLER) / 2)  # About the norm of each.
_LEAST_TRUST = 1e-9  # Of a frame's, in every direction. It keeps the system solvable under a mover of 100 dB.


class _Fit(NamedTuple):
    """A copy of what was found in one frame."""

    echoes: np.ndarray
    amplitudes: np.ndarray  # [echo, shape, element]
    noise: float

    @classmethod
    def of(cls, solution: Solution, frame: int) -> "_Fit":
        echoes = solution.echoes.of(frame)
        return cls(echoes.copy(), solution.echoes.amplitudes[frame, : len(echoes)].copy(), solution.noise[frame])


class _Look(NamedTuple):
    """One frame of one channel, and its W, which is I - doubted doubted^H."""

    samples: np.ndarray
    doubted: np.ndarray  # [sample, direction]
    noise: float

    def pull(self, clutter: np.ndarray) -> np.ndarray:
        """W (frame - clutter)"""
        left = self.samples - clutter
        return left - self.doubted @ (self.doubted.conj().T @ left)


def _look_at(samples: np.ndarray, shapes: np.ndarray, noise: float) -> _Look:
    """`shapes` are [sample, shape]. By Woodbury's identity, W = I - U (U^H U + noise I)^-1 U^H."""
    energies, directions = np.linalg.eigh(shapes.conj().T @ shapes)
    return _Look(samples, shapes @ directions / np.sqrt(np.maximum(energies, 0) + noise), noise)


class _Estimate:
    """One channel's clutter, and the sum of W that it rests on."""

    def __init__(self, clutter: np.ndarray) -> None:
        self.clutter = clutter.astype(complex)
        self._trust = np.zeros((len(clutter), len(clutter)), complex)
        self._noise = np.inf

    def renew(self, looks: list[_Look], kept: float) -> None:
        """Take in more frames, while the earlier ones keep a share of their weight."""
        pulls = np.array([look.pull(self.clutter) for look in looks])
        noises = np.maximum(np.mean(np.abs(pulls) ** 2, axis=1), [look.noise for look in looks])  # With interference
        noise = float(np.median(noises))
        if noise < _QUIETER * self._noise:
            kept *= noise / self._noise
        self._noise = noise
        weights = np.minimum(noise / noises, 1)  # A frame with a clap in it counts for little.
        doubted = np.hstack([look.doubted * weight**0.5 for look, weight in zip(looks, weights, strict=True)])
        self._trust *= kept
        self._trust -= doubted @ doubted.conj().T
        self._trust[np.diag_indices(len(self.clutter))] += weights.sum() * (1 + _LEAST_TRUST)
        self.clutter += scipy.linalg.cho_solve(scipy.linalg.cho_factor(self._trust), weights @ pulls)


class RoomClutter(Stage):
    """Learns over the last `memory` frames or so, and renews after set counts of frames. The first few only learn."""

    writes = True

    def __init__(self, task: Task, memory: int) -> None:
        self._memory = memory
        self._warm_up = min(_WARM_UP, memory)
        self._notch = task.notch
        self._pursuit = Pursuit(dataclasses.replace(task, row=-1), self._warm_up)
        self._walk_per_bin = task.waveforms.stretch * task.layout.spacing / task.waveforms.length  # In a period.
        self._rendered = Residuals(task.waveforms, task.capacity * SHAPES, task.layout)
        self._subtracted = np.zeros((task.layout.channels, task.waveforms.frame_length), np.complex64)
        self._late = 0.0
        self.reset()

    def reset(self) -> None:
        self._subtracted[:] = 0
        self._estimates: list[_Estimate] = []  # For each channel.
        self._first_frames: list[np.ndarray] = []
        self._looks: list[list[_Look]] = []  # [frame][channel], since the last renewal
        self._learned = 0
        self._epoch = self._warm_up

    retune = reset

    def follow(self, newer: Stage) -> None:
        assert isinstance(newer, RoomClutter)
        self._pursuit = newer._pursuit
        self._walk_per_bin = newer._walk_per_bin
        self._rendered = newer._rendered

    def room(self, wanted: int) -> int:
        return min(wanted, self._epoch - len(self._first_frames) - len(self._looks))

    def __call__(self, frames: Frames) -> Frames:
        if frames.late != self._late:
            self._shift(self._late - frames.late)
            self._late = frames.late
        subtract_from_frames(frames.samples, self._subtracted)
        return frames._replace(searched=self._learned > 0)

    def _shift(self, delay: float) -> None:
        """After a gap, the frames are cut a fraction of a sample differently."""
        self._first_frames.clear()
        self._looks.clear()
        for estimate, subtracted in zip(self._estimates, self._subtracted, strict=False):
            subtracted[:] = estimate.clutter[:] = scipy.fft.ifft(delayed(scipy.fft.fft(subtracted), delay))

    @on_one_thread
    def learn(self, solution: Solution) -> None:
        usable = np.flatnonzero(solution.input_energy > 0)
        if self._learned:
            if len(usable) and not self._looks:
                self._first_fit = _Fit.of(solution, usable[0])
            self._looks += [self._looks_at(solution, frame) for frame in usable]
        else:
            self._first_frames += list(solution.residuals.samples[usable])
        if len(self._first_frames) == self._epoch:
            self._begin(np.array(self._first_frames))
        elif len(self._looks) == self._epoch:
            self._absorb_stuck(self._first_fit, _Fit.of(solution, usable[-1]))
            self._renew(self._looks, 1 - self._epoch / self._memory)
        else:
            return
        self._first_frames.clear()
        self._looks.clear()
        self._learned += self._epoch
        self._epoch = max(min(self._learned // 2, self._memory // _RENEWALS, _LONGEST_EPOCH), 2)

    def _begin(self, frames: np.ndarray) -> None:
        """From the plain mean, which holds a part of each mover. Every round takes more of that out."""
        self._estimates = [_Estimate(mean) for mean in frames.mean(axis=0)]
        self._subtracted[:] = frames.mean(axis=0)
        for _ in range(_WARM_UP_ROUNDS):
            solution = self._pursuit(frames - self._subtracted)
            self._renew([self._looks_at(solution, frame) for frame in range(len(frames))], 0.0)

    def _renew(self, looks: list[list[_Look]], kept: float) -> None:
        for channel, estimate in enumerate(self._estimates):
            estimate.renew([each[channel] for each in looks], kept)
            self._subtracted[channel] = estimate.clutter

    def _looks_at(self, solution: Solution, frame: int) -> list[_Look]:
        samples = solution.residuals.samples[frame].astype(complex) + self._subtracted
        shapes = self._shapes(_Fit.of(solution, frame))
        noise = max(float(solution.noise[frame]), float(np.finfo(np.float32).tiny))
        return [_look_at(own, shapes[:, channel].T, noise) for channel, own in enumerate(samples)]

    def _shapes(self, fit: _Fit) -> np.ndarray:
        """Of each of a frame's echoes that is not still, as [shape, channel, sample]."""
        uncertainty = _DEVIATIONS * np.sqrt(fit.noise * np.abs(fit.echoes["doppler_variance"]))
        is_still = np.abs(fit.echoes["doppler"]) < np.clip(uncertainty, self._notch, _HALF_BIN)
        shape_counts = np.select([fit.echoes["spread"] > 0, is_still], [SHAPES, 0], FREE_POINT_SHAPES)
        slots, shapes = np.nonzero(np.arange(SHAPES) < shape_counts[:, None])
        amplitudes = np.zeros((len(slots), *fit.amplitudes.shape[1:]), complex)
        amplitudes[np.arange(len(slots)), shapes] = fit.amplitudes[slots, 0] / _SHAPE_SIZES[shapes, None]
        return self._render(fit.echoes[slots], amplitudes)

    def _absorb_stuck(self, first: _Fit, last: _Fit) -> None:
        """Add to the clutter the echoes of an epoch that have a mover's Doppler, and yet have not walked."""
        now, then = last.echoes[:, None], first.echoes
        walks = self._walk_per_bin * (self._epoch - 1) * np.abs(now["doppler"])
        can_tell = walks > _LEAST_WALK + _DEVIATIONS * np.sqrt(2 * last.noise * np.abs(now["delay_variance"]))
        same_delay = np.abs(now["delay"] - then["delay"]) < _SAME * np.minimum(walks, 1)
        same_doppler = np.abs(now["doppler"] - then["doppler"]) < _SAME
        changes = np.linalg.norm(last.amplitudes[:, None, 0] - first.amplitudes[:, 0], axis=2)
        same_amplitude = changes < _SAME * np.sqrt(now["energy"])
        is_stuck = (can_tell & same_delay & same_doppler & same_amplitude).any(axis=1)
        stuck = self._render(last.echoes[is_stuck], last.amplitudes[is_stuck]).sum(axis=0)
        for estimate, echoes in zip(self._estimates, stuck, strict=True):
            estimate.clutter += echoes

    def _render(self, echoes: np.ndarray, amplitudes: np.ndarray) -> np.ndarray:
        """Each echo alone, as [echo, channel, sample]."""
        count = len(echoes)
        negated = Echoes(echoes.reshape(count, 1), -amplitudes[:, None], np.ones(count, np.int64))
        self._rendered.planes[:count] = 0
        self._rendered.subtract(np.arange(count), negated, np.zeros(count))
        return joined(self._rendered.planes[:count], self._subtracted.shape[1]).astype(complex)

"""Learn what is the same in every frame, and subtract it before the search.

Subtracting the previous frame would also remove every mover on a whole Doppler bin. So the mean frame is learned with
the movers taken out. Its zero-Doppler echoes in the zone are always subtracted. The rest of it, such as DC, distortion,
the IQ image and far clutter, is subtracted as far as the means of the even and the odd frames agree on it.

A mover that got into the mean would stay: its negative would be found in every frame, and taken out as a mover. So
movers that average out by themselves are left in, and the mean is cleared wherever a mover is being seen.
"""

import dataclasses

import numpy as np
import scipy.fft

from .._clean.phase_noise import Fixed
from .._compute.kernel import kernel
from .._compute.lanes import joined, planes_of
from .._echo.layout import Layout
from .._echo.ramps import delayed, shifted
from .._fit.fit import Fit
from .._frames.framing import Frames
from .._search.finders import finder_for
from .._search.task import Task
from .stage import Stage
from .static import StaticSpace

_WARM_UP = 8
_LONGEST_EPOCH = 64
_STRETCH = 256  # Samples over which the two means are compared. A packet spoils one of them, and only briefly.
_LEAST_AGREEMENT = 0.3
_PILOT = 2e4  # The energy, in noise powers, from which the fixed echoes can show phase noise.
_DISTORTED = 2.0  # Bins from the leakage within which distortion mimics movers,
_DISTORTION = 1e-4  # this far below it.
_REMNANT = 1e-7  # And anywhere, this far below.
_LIKENESS = 60.0  # The most energy that distortion has in the shape of one echo, over its power in a sample.
_REPEATABLE = 1.5  # Cycles in a group. An echo that turns more cannot be taken for the same thing in every frame.

Shape = list[np.ndarray]  # One frame of a mover as strong as it was seen, and of its peak sequence.


def notch(memory: int) -> float:
    """Doppler bins around zero in which an echo is learned as clutter."""
    return min(2 / memory, 0.25)


@kernel
def _subtract(frames: np.ndarray, response: np.ndarray) -> None:
    for index in range(len(frames)):
        for channel in range(len(response)):
            frame, fixed, first = frames[index, channel], response[channel], 0
            while first < len(frame) and frame[first] == 0:
                first += 1
            if first < len(frame):  # Silence holds no clutter to take away.
                for n in range(len(frame)):
                    frame[n] -= fixed[n]


@kernel
def _add_frames(looks: tuple, chosen: np.ndarray, summed: int, weights: np.ndarray, totals: np.ndarray) -> None:
    """Add the `chosen` groups' frames to totals[0] and totals[1] in turn, going on from `summed` frames."""
    (residuals, dc), channels = looks, totals.shape[1]
    for index in chosen:
        for look, planes in enumerate(residuals[index]):
            weight = weights[summed]
            for part, offset in enumerate((dc[index, look].real, dc[index, look].imag)):
                plane, total = planes[part], totals[summed % 2, look % channels, part]
                for n in range(len(total)):
                    total[n] += weight * (plane[n] + offset)
            summed += look % channels == channels - 1


@kernel
def _average(means: np.ndarray, response: np.ndarray, sums: np.ndarray, count: float, weight: float) -> None:
    """Move a mean frame by `weight` towards that of `count` more, whose residuals have the planes `sums`."""
    real, imag, scale, share = sums[0], sums[1], np.float32(1 / count), np.float32(weight)
    for n in range(len(means)):
        step = response[n] + complex(real[n] * scale, imag[n] * scale) - means[n]
        means[n] += complex(step.real * share, step.imag * share)


@kernel
def _agreed(even: np.ndarray, odd: np.ndarray, static: np.ndarray, out: np.ndarray) -> bool:
    """The `static` echoes, and the share of the rest on which two means agree. Returns whether they do anywhere."""
    stretches, anywhere = max(len(out) // _STRETCH, 1), False
    for index in range(stretches):
        start, end = 2 * (index * len(out) // stretches), 2 * ((index + 1) * len(out) // stretches)
        one, other = even.view(np.float32)[start:end], odd.view(np.float32)[start:]
        fixed, target = static.view(np.float32)[start:], out.view(np.float32)[start:]
        whole = noise = np.float32(0)
        for n in range(len(one)):
            whole, noise = whole + (one[n] + other[n] - fixed[n] - fixed[n]) ** 2, noise + (one[n] - other[n]) ** 2
        share = np.float32(1 - noise / whole if noise < (1 - _LEAST_AGREEMENT) * whole else 0)
        for n in range(len(one)):
            target[n] = fixed[n] + share * ((one[n] + other[n]) * np.float32(0.5) - fixed[n])
        anywhere |= bool(share > 0)
    return anywhere


def _held(rest: np.ndarray, shapes: list[Shape], noise: float) -> np.ndarray | None:
    """What `rest` holds of the `shapes`, where that stands out of it and of `noise`. None if nothing. DC stays.

    Each is measured by its peak sequence, since distortion has chirps of its own. Much more than was seen is chance.
    """
    left = whole = rest - rest.mean()
    least = 3 * (noise + np.vdot(whole, whole).real / len(whole))
    for echo, peak in shapes:
        seen, share = np.vdot(peak, left), np.vdot(peak, echo).real
        if (least * share) ** 0.5 < abs(seen) < 1.5 * share:
            left = left - np.complex64(seen / share) * echo
    return None if left is whole else whole - left


class Clutter(Stage):
    """The mean of the last `memory` frames or so, renewed after set counts of frames. The first few only learn."""

    writes = True

    def __init__(self, task: Task, memory: int) -> None:
        waveforms, layout = task.waveforms, task.layout
        self._space, self._memory, self._size = StaticSpace(waveforms, task.region), memory, waveforms.frame_length
        self._waveforms, self._layout = waveforms, layout
        self._finder = finder_for(dataclasses.replace(task, layout=Layout(), row=-1, max_targets=4), 1)
        self._piloted = not task.twin  # No mover may look like the pilot.
        # A mover that turns under half a cycle a frame averages out, and is left in: subtracting it would
        # also take away any static echo at its delay, which would then never be learned.
        self._slow = max(0.5 * waveforms.length / layout.spacing, notch(memory))
        self._turns_a_bin, self._fastest = layout.spacing / waveforms.length, task.region.max_doppler + 1
        self._response = np.zeros((layout.channels, self._size), np.complex64)
        self._means = np.zeros((2, *self._response.shape), np.complex64)
        self._sums = np.zeros((2, layout.channels, 2, self._size), np.float32)
        self.reset()

    def reset(self) -> None:
        self._response[:] = self._means[:] = 0
        self._learned = self._trusted = 0
        self._static = [self._space.nothing] * len(self._response)
        self._begin_epoch(min(_WARM_UP, self._memory))
        # Nothing is taken out of the first frames, so a taper must keep the movers out of their mean.
        self._weights = np.hanning(self._epoch_left + 2)[1:-1].astype(np.float32)
        self._late = self._energy = self._distortion = 0.0
        self._fixed: Fixed | None = None

    retune = reset

    def _begin_epoch(self, frames: int) -> None:
        self._sums[:], self._summed, self._epoch_left = 0, 0, frames + -frames % self._layout.frames
        self._weights = np.ones(self._epoch_left, np.float32)

    def room(self, wanted: int) -> int:
        return min(wanted, self._epoch_left)

    def __call__(self, frames: Frames) -> Frames:
        if frames.late != self._late:
            self._shift(self._late - frames.late)
            self._late = frames.late
        _subtract(frames.samples, self._response)
        return frames._replace(fixed=self._fixed, searched=self._learned > 0)

    def _shift(self, delay: float) -> None:
        """After a gap, the frames are cut a fraction of a sample differently."""

        def later(values: np.ndarray) -> np.ndarray:
            rows = scipy.fft.fft(values.reshape(-1, self._size))
            return scipy.fft.ifft([delayed(row, delay) for row in rows]).reshape(values.shape)

        def shifted_planes(planes: np.ndarray) -> np.ndarray:
            return planes_of(later(joined(planes, self._size)))

        self._response, self._means, self._sums = (
            later(self._response),
            later(self._means),
            shifted_planes(self._sums)[..., : self._size].copy(),
        )
        if self._fixed:
            self._fixed = Fixed.of(
                planes_of(self._response), shifted_planes(self._fixed.pilots), self._size, self._fixed.delay
            )

    def sift(self, fit: Fit) -> None:
        state, echoes = fit.state[: fit.count], fit.echoes[: fit.count]
        spread = np.sqrt(state["noise"][:, None] * np.abs(echoes["doppler_variance"]))
        slow, cycles = np.abs(echoes["doppler"]) < np.clip(4 * spread, self._slow, 0.5), self._cycles(echoes)
        # The mean of M frames holds about 1 / (pi M cycles) of a mover's amplitude.
        thinned = np.pi * self._trusted * np.maximum(cycles - 4 * spread * self._turns_a_bin, 0)
        harmless = echoes["energy"] < state["noise"][:, None] * thinned**2
        harmless |= self._in_doubt(echoes, state["noise"][:, None])
        fit.put_back(slow | (harmless & (cycles * fit.layout.frames < _REPEATABLE)), sums=2)

    def learn(self, fit: Fit) -> None:
        state, echoes = fit.state[: fit.count], fit.echoes[: fit.count]
        usable = np.flatnonzero(state["input"] > 0)
        _add_frames((fit.residuals, fit.dc), usable, self._summed, self._weights, self._sums)
        count = len(usable) * fit.layout.frames
        self._summed, self._epoch_left = self._summed + count, self._epoch_left - count
        if self._epoch_left <= 0:
            self._renew(echoes[-1, : state["count"][-1] * (state["input"][-1] > 0)], float(state["noise"][-1]))

    def _in_doubt(self, echoes: np.ndarray, noise: np.ndarray | float) -> np.ndarray:
        """Which echoes are weak enough to be the error of a young mean, or what is left of the leakage's distortion.

        Clearing the mean of a mover also takes the distortion that is like it, which would then pass for a mover.
        So that is not done for a faint echo.
        """
        threshold = noise * self._finder.fit.limits.threshold
        alike = np.minimum(_LIKENESS * self._distortion, 2 * threshold)
        young = threshold * min(32 / max(self._trusted, 1), 1)
        return echoes["energy"] / self._layout.frames < np.maximum(np.maximum(young, alike), _REMNANT * self._energy)

    def _cycles(self, echoes: np.ndarray) -> np.ndarray:
        """How far each echo turns from one frame to the next, from 0 to 1/2."""
        turns = echoes["doppler"] * self._turns_a_bin
        return np.abs(turns - np.rint(turns))

    def _renew(self, seen: np.ndarray, noise: float) -> None:
        """`seen` are the latest frame's echoes, and `noise` its noise power."""
        first = not self._learned
        self._learned = max(min(self._learned + self._summed, self._memory), self._summed)
        self._trusted = max(min(self._trusted + self._summed, self._memory), self._summed)
        for side, channel in np.ndindex(self._means.shape[:2]):
            weights = float(self._weights[side::2].sum()), self._summed / self._trusted
            _average(self._means[side, channel], self._response[channel], self._sums[side, channel], *weights)
        self._trusted //= 4 if first else 1  # The first frames were neither searched nor cleaned.
        pilots, movers = (
            np.zeros_like(self._response),
            None if first else self._shapes(seen[~self._in_doubt(seen, noise)]),
        )
        for channel, (even, odd) in enumerate(self._means.transpose(1, 0, 2)):
            self._believe(channel, even, odd, movers, noise)
            pilot = self._static[channel].bare
            scatter = np.median(np.abs(even[::16] - odd[::16]) ** 2) * self._learned / 4
            if self._piloted and np.vdot(pilot, pilot).real > _PILOT * scatter:
                pilots[channel] = pilot
        self._distortion = float(np.var((self._response[0] - self._static[0].echoes)[:: 1 + self._size // 4096]))
        self._energy, self._fixed = float(np.vdot(self._response, self._response).real), None
        if pilots.any():
            delay = self._space.strongest(self._static[0])
            self._fixed = Fixed.of(planes_of(self._response), planes_of(pilots), self._size, delay)
        self._begin_epoch(max(min(self._learned // 2, self._memory // 2, _LONGEST_EPOCH), 2))

    def _believe(
        self, channel: int, even: np.ndarray, odd: np.ndarray, movers: list[Shape] | None, noise: float
    ) -> None:
        """Settle what to subtract from one channel. Its two means first lose what they hold of `movers`.

        None stands for frames that were not searched.
        """
        for cleared in (False, True):
            mean = (even + odd) * np.float32(0.5)
            static = self._static[channel] = self._space.project(mean, self._static[channel])
            if not _agreed(even, odd, static.echoes, self._response[channel]) or cleared:
                return
            rest, noise = mean - static.echoes, noise / self._layout.frames
            if (held := self._search(rest, static.echoes) if movers is None else _held(rest, movers, noise)) is None:
                return
            even -= held
            odd -= held

    def _by_leakage(self, echoes: np.ndarray) -> np.ndarray:
        """Which echoes lie at the strongest fixed echo's delay, or on its curtain."""
        later = echoes["delay"] - self._space.strongest(self._static[0])
        if self._waveforms.plain:
            return np.abs(later) < _DISTORTED * self._waveforms.widths[0]
        rates = np.array(self._waveforms.curtains)[:, 0]
        tones = echoes["doppler"] - rates[echoes["row"]] * later
        return np.minimum(np.abs(later), np.abs(tones)) < _DISTORTED

    def _shapes(self, echoes: np.ndarray) -> list[Shape]:
        """Of each mover among `echoes` that could also be the same in every frame."""
        waveforms = self._waveforms
        chosen = np.abs(echoes["doppler"]) > max(self._slow, 0.5)
        chosen &= self._cycles(echoes) * self._layout.frames < _REPEATABLE
        chosen &= (echoes["power"] > self._finder.fit.limits.threshold * echoes["around"]) & ~self._by_leakage(echoes)
        shapes = []
        for row, delay, doppler, energy in echoes[chosen][["row", "delay", "doppler", "energy"]].tolist():
            size, rate = (energy / self._layout.frames) ** 0.5, doppler / waveforms.length
            for sender in range(self._layout.senders):
                shapes.append([size * shifted(each, rate) for each in self._space.echo(row + sender, delay)])
        return shapes

    def _search(self, rest: np.ndarray, static: np.ndarray) -> np.ndarray | None:
        """The echoes near whole Doppler bins, which do not average out, that a mean frame holds. None if none."""
        fit = self._finder(rest)
        echoes = fit.echoes[:1]
        movers = (np.abs(echoes["doppler"]) * self._turns_a_bin > 0.5) & (self._cycles(echoes) < 0.2)
        movers &= echoes["power"] > _LIKENESS * echoes["around"]
        movers &= np.abs(echoes["doppler"]) < self._fastest
        movers &= (
            echoes["energy"] > np.where(self._by_leakage(echoes), _DISTORTION, _REMNANT) * np.vdot(static, static).real
        )
        if not movers[0, : fit.state["count"][0]].any():
            return None
        fit.residuals[:] = echoes["pending"] = 0
        fit.put_back(movers)
        return joined(fit.residuals[0, 0], self._size)

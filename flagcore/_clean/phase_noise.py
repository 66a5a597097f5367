"""Phase noise and drift: measure them on the leakage, and turn the frame back.

The learned fixed echoes m are in every frame, so a residual r holds j phase(n) m(n). Multiplied by the conjugate of a
pilot and low-passed, that gives phase(n). The pilot is m without its chirps: a mover's chirp times ours is a slow tone,
which would pass for phase noise. m conj(pilot) is not constant, so the estimate is iterated, on sums of a few samples.
"""

from typing import NamedTuple

import numpy as np

from .._compute.fft import fast_size
from .._compute.kernel import helper, inner_kernel
from .._compute.lanes import COUNTING, LANES, aligned, every, head, imag, mix_down, put, real, take, times_j, total
from .._compute.plans import Plan, plan, transform
from .._fit.echoes import Batch
from .._fit.fit import Fit
from .levels import plateau, quantile

_STEP = LANES  # Samples to one of the phase, so it is followed out to 1/16 of the sample rate.
_PACKET = 6.0  # Runs of LANES steps that are this many times too restless hold a packet, and count for less.
_WORTH = 1.2  # A band is followed while the phase's median spectrum is this far over the noise's mean.
_DRIFTED = 100.0  # The energy of a change of gain, in noise powers, from which it is followed.
_FILLED = 0.85
_PASSES = 3  # Each gains about 12 dB.
_OFFSETS = (COUNTING + np.float32(0.5)) / np.float32(_STEP) - np.float32(0.5)  # Of the samples in a step.

# What is known of one look. Its `gain` is 0 unless it is followed. It was last tried under so much `noise`.
_KNOWN = np.dtype([("gain", "c16"), ("band", "i8"), ("noise", "f8")])


class Fixed(NamedTuple):
    """What `Clutter` has subtracted from the frames, and the pilot. Both are planes, for each channel."""

    echoes: np.ndarray
    pilots: np.ndarray
    steps: np.ndarray  # The echoes against the pilot, summed over each step. Zeros where it is too weak.
    delay: float  # Of the strongest.
    duty: float  # The share of the frame that they fill.

    @classmethod
    def of(cls, echoes: np.ndarray, pilots: np.ndarray, size: int, delay: float) -> "Fixed":
        steps = aligned((len(echoes), fast_size(-(-size // _STEP))), np.complex64)
        for channel, out in enumerate(steps):
            _against_pilot(echoes[channel], pilots[channel], out[: size // _STEP])
        powers = steps[:, : size // _STEP].real.sum(axis=0, dtype=float)
        powers = np.add.reduceat(powers, np.arange(16) * len(powers) // 16) if len(powers) >= 16 else np.ones(1)
        duty = powers.mean() ** 2 / (np.mean(powers**2) + 1e-300)
        return cls(echoes, pilots, steps, delay, float(duty) if duty < _FILLED else 1.0)


class _Work(NamedTuple):
    size: int
    forward: Plan
    inverse: Plan
    seen: np.ndarray  # The residual against the pilot,
    left: np.ndarray  # and what the phases so far leave of that.
    source: np.ndarray
    spectrum: np.ndarray
    runs: np.ndarray
    tail: np.ndarray


@inner_kernel
def _against_pilot(planes: np.ndarray, pilot: np.ndarray, out: np.ndarray) -> None:
    mix_down(planes, pilot, _STEP, out)


@helper
def _small_turn(angle: np.ndarray) -> np.ndarray:
    """exp(-j angle) - 1, in lanes."""
    square = angle * angle
    return square * (square * (1 / 24) - 0.5) + times_j(angle * (square * (1 / 6) - 1))


@helper
def _improve(work: _Work, steps: np.ndarray, duty: float, back: complex, phases: np.ndarray) -> tuple[complex, float]:
    """Turn the sums back by the gain and the phases so far, and write the phases that would leave none of them.

    Returns the gain that is left, less 1, and the variance of that.
    """
    count, runs, overlaps, sums = work.size // _STEP, work.runs, every(0.0), every(0j)
    for run in range(len(runs)):
        r, m = take(work.seen, run * LANES), take(steps, run * LANES)
        r = (r + (r + m) * _small_turn(real(take(phases, run * LANES)))) * back + m * (back - 1)
        put(work.left, run * LANES, r)
        runs[run], overlaps = total(real(r) * real(r)), overlaps + real(m)
    overlap, usual = np.float64(total(overlaps)), plateau(runs, quantile(runs[:: len(runs) // 32 + 1], 1 - 0.7 * duty))
    for run in range(len(runs)):
        r = take(work.left, run * LANES) * (count / overlap * min((_PACKET * usual + 1e-30) / runs[run], 1))
        put(work.source, run * LANES, head(real(take(phases, run * LANES)) + duty * imag(r), count - run * LANES))
        sums += r
    change = complex(total(sums)) / count
    return change, float(usual * duty * len(runs) / overlap**2 - change.real**2 / count)


@helper
def _low_pass(spectrum: np.ndarray, noise: float, band: int) -> int:
    """Keep the cells on each side of zero over which the phase's spectrum stands out of `noise`, or `band` of them."""
    first = max(band, 2)
    while first < len(spectrum) // 2:
        last = min(first + max(first // 4, 24), len(spectrum) // 2)
        above = 0
        for value in spectrum[first:last]:  # By count, so that a mover's one strong cell does not decide.
            above += value.real**2 + value.imag**2 > _WORTH * noise
        if above < (last - first) * (0.5 if band else 0.75):
            break
        band = first = last
    parts = spectrum.view(np.float32)
    parts[:2], parts[2 * band : len(parts) + 2 - 2 * band] = 0, 0
    for side in (parts[: 2 * band], parts[len(parts) + 2 - 2 * band :]):
        for n in range(len(side)):
            side[n] *= np.float32(1 / len(spectrum))
    return band


@helper
def _turn_back(
    planes: np.ndarray, frame: np.ndarray, fixed: np.ndarray, phases: np.ndarray, back: complex, tail: np.ndarray
) -> None:
    """r += (frame + m) (exp(-j phase) back - 1). Within a step, the phase is a parabola with the means of three."""
    whole, offsets = len(frame) // _STEP, take(_OFFSETS, 0)
    for n in range(len(frame) - whole * _STEP):
        tail[n] = frame[whole * _STEP + n]
    before = middle = phases[0].real
    for step in range(-(-len(frame) // _STEP)):
        after, n = phases[min(step + 1, whole - 1)].real, step * _STEP
        rise, bend = (after - before) * np.float32(0.5), (after + before) * np.float32(0.5) - middle
        turn = _small_turn(middle + offsets * rise + (offsets * offsets - 1 / 12) * bend) * back + (back - 1)
        put(planes, n, take(planes, n) + ((take(frame, n) if step < whole else take(tail, 0)) + take(fixed, n)) * turn)
        before, middle = middle, after


@helper
def _follow(planes: np.ndarray, frame: np.ndarray, fixed: Fixed, channel: int, past: tuple, work: _Work) -> int:
    """Clean one look, going on from what is known of it. Returns the band over which its phase is followed."""
    known, phases, free = past
    gain, band, first, known.gain = known.gain or 1 + 0j, known.band * (known.gain != 0), known.gain == 0, 0
    phases[: len(phases) * first] = 0
    mix_down(planes, fixed.pilots[channel], _STEP, work.seen[: work.size // _STEP])
    for attempt in range(_PASSES + 1 if first else _PASSES - 1):
        change, variance = _improve(work, fixed.steps[channel], fixed.duty, 1 / gain, phases)
        gain *= 1 + change * free
        if not 0.5 < abs(gain) < 2:  # The scene has changed, and is learned anew.
            return 0
        if first and not attempt and abs(change) ** 2 > _DRIFTED * variance:
            continue  # The phase noise is measured against what is left without this.
        transform(work.forward, work.source, work.spectrum)
        band = _low_pass(work.spectrum, variance * (fixed.duty * (work.size // _STEP)) ** 2, band)
        if not band:
            if first and not attempt:
                return 0
            break
        transform(work.inverse, work.spectrum, phases)
    known.gain, known.band = gain, band
    _turn_back(planes, frame, fixed.echoes[channel], phases, 1 / gain, work.tail)
    return band


@inner_kernel
def _clean(batch: Batch, samples: np.ndarray, frames: np.ndarray, fixed: Fixed, past: tuple, work: _Work) -> None:
    """Strong movers can hide the phase noise. So a look that was not worth it is tried again once those are out."""
    for frame in frames:
        now, free = batch.state[frame], True
        now.leakage = fixed.delay
        for echo in batch.echoes[frame, : now.count]:  # If the fit corrects the leakage, the gain must not undo that.
            free &= max(abs(echo.delay - fixed.delay), abs(echo.doppler)) > 0.3
        for look, planes in enumerate(batch.residuals[frame]):
            channel, known = look % batch.model.channels, past[0][frame, look]
            if fixed.steps[channel, 0] and (known.gain or now.noise < known.noise / 2):
                known.noise = now.noise
                if _follow(planes, samples[frame, look], fixed, channel, (known, past[1][frame, look], free), work):
                    now.pilot = 1


class PhaseNoise:
    """Follows the phase in those looks of one `Fit`'s frames where that is worth the pilot's noise."""

    def __init__(self, fit: Fit) -> None:
        cells, runs = fast_size(-(-fit.size // _STEP)), -(-(fit.size // _STEP) // LANES)
        self._fit, self._known = fit, np.zeros(fit.dc.shape, _KNOWN)
        self._phases, (seen, source, spectrum) = aligned((*self._known.shape, cells), "c8"), aligned((3, cells), "c8")
        plans, small = (plan(cells), plan(cells, inverse=True)), (aligned(runs), aligned(_STEP, np.complex64))
        self._work = _Work(fit.size, *plans, seen, aligned((2, cells)), source, spectrum, *small)

    def start(self, fixed: Fixed | None) -> None:
        self._fixed = fixed if self._fit.size >= _STEP * LANES else None
        if self._fixed:
            self._known[:] = 0, 0, np.inf

    def __call__(self, frames: np.ndarray) -> None:
        """Clean these frames' residuals, which have just been made."""
        if self._fixed:
            _clean(self._fit.batch, self._fit.samples, frames, self._fixed, (self._known, self._phases), self._work)

"""Measure the phase of a strong echo through one look, with that echo as the pilot.

If the echo x has the phase noise p, the residual holds j p(n) x(n). Multiplied by the conjugate of the echo's peak
sequence and low-passed, that gives p(n). The chirp is left out because another echo's chirp times ours is a slow tone,
which would pass for phase noise. x conj(peak sequence) is not constant, so the estimate is iterated, on sums over
short *steps* of samples.
"""

from typing import NamedTuple

import numpy as np

from .._compute.fft import fast_size
from .._compute.kernel import helper, inner_kernel
from .._compute.lanes import COUNTING, LANES, aligned, every, head, imag, mix_down, put, real, take, times_j, total
from .._compute.plans import Plan, plan, transform
from .._fit.conditions import PHASE_STEP
from .levels import plateau, quantile
from .sidebands import Assessment, Spectra, assess, keep_phase_noise

SHORTEST_LOOK = 32 * PHASE_STEP
_OFFSETS = (COUNTING + np.float32(0.5)) / np.float32(PHASE_STEP) - np.float32(
    0.5
)  # Of the samples in a step, in steps.
_STRONGEST_STEP = 1.7  # Of the mean. A stronger step of the pilot is damped, since from 2 the passes would diverge.
_BURST = 6.0  # A run of LANES steps with this many times the usual power holds a burst, and counts for less.
_DRIFTED = 100.0  # The energy of a change of gain, over its variance, from which it is followed.
_LARGEST_PHASE = np.pi / 2  # Radians, up to which `small_turn` holds.
_SAMPLED_RUNS = 32
_QUIET = 0.3  # The share of the runs that is taken to lie under their usual power.
_DUTY_PARTS = 16
_STEADY_DUTY = 0.85  # A waveform that fills more of the frame than this fills all of it.


class Work(NamedTuple):
    steps: int  # In a look.
    duty: float  # The share of a look that the waveform fills.
    forward: Plan
    inverse: Plan
    seen: np.ndarray  # The residual against the pilot, summed over each step,
    left: np.ndarray  # and what the new gain and phases leave of that.
    expected: np.ndarray  # The echo against the pilot, where nothing is blanked.
    series: np.ndarray  # phase + j gain
    spectrum: np.ndarray
    phases: np.ndarray  # Their real parts are the new phases.
    damping: np.ndarray  # The weight of each step.
    runs: np.ndarray  # The power of each LANES steps of `left`.
    spectra: Spectra

    @classmethod
    def empty(cls, size: int, length: int, duty: float, widest_offset: float) -> "Work":
        cells = step_count(size)
        seen, left, expected, series, spectrum, phases = (
            aligned(cells + LANES, np.complex64)[:cells] for _ in range(6)
        )
        damping = aligned(cells + LANES)
        runs = aligned(-(-(size // PHASE_STEP) // LANES))
        spectra = Spectra.empty(cells, cells * PHASE_STEP / length, widest_offset)
        plans = plan(cells), plan(cells, inverse=True)
        return cls(
            size // PHASE_STEP, duty, *plans, seen, left, expected, series, spectrum, phases, damping, runs, spectra
        )


class Estimate(NamedTuple):
    """The new phases are in `Work.phases`."""

    gain: complex  # By which the echo is stronger than its model.
    drifted: bool  # That gain differs from 1 by more than chance.
    removed: int  # The bands that the phases cover.
    assessment: Assessment
    cell_noise: float  # The mean power that white noise gives a cell of the phase's spectrum.
    overlap: float  # The sum of the echo against the pilot.


def step_count(size: int) -> int:
    """With room for the transform."""
    return fast_size(-(-size // PHASE_STEP))


@inner_kernel
def sum_steps(planes: np.ndarray, pilot: np.ndarray, out: np.ndarray) -> None:
    mix_down(planes, pilot, PHASE_STEP, out)


def duty_of(pilot: np.ndarray) -> float:
    """The share of a look that a complex `pilot` fills."""
    powers = np.array([np.sum(np.abs(part) ** 2, dtype=float) for part in np.array_split(pilot, _DUTY_PARTS)])
    duty = powers.mean() ** 2 / np.mean(powers**2)
    return float(duty) if duty < _STEADY_DUTY else 1.0


@helper
def small_turn(angles: np.ndarray) -> np.ndarray:
    """exp(j angles) - 1, in lanes."""
    squares = angles * angles
    return squares * (squares * (1 / 24) - 0.5) + times_j(angles * (1 - squares * (1 / 6)))


@helper
def phases_in_step(phases: np.ndarray, step: int, steps: int) -> np.ndarray:
    """In lanes: the parabola whose means over this step and its neighbours are their phases."""
    last = steps - 1
    before, middle, after = phases[min(max(step - 1, 0), last)], phases[min(step, last)], phases[min(step + 1, last)]
    rise = (after - before) * np.float32(0.5)
    bend = (after + before) * np.float32(0.5) - middle
    offsets = take(_OFFSETS, 0)
    return middle + offsets * rise + (offsets * offsets - 1 / 12) * bend


@helper
def _improve(
    work: Work, old_phases: np.ndarray, overlap: float, blanked: float, gain: complex
) -> tuple[complex, float]:
    """Turn the sums back by the new gain and phases, and fill `work.series` with the phases that would leave nothing.

    `blanked` is the share of the steps that are.
    Returns the gain that is still left, less 1, and the variance of its real part.
    """
    runs, back = work.runs, 1 / gain
    for run in range(len(runs)):
        n = run * LANES
        expected = take(work.expected, n)
        whole = take(work.seen, n) + expected
        turn = small_turn(take(old_phases, n) - real(take(work.phases, n)))
        left = ((take(work.seen, n) + whole * turn) * back + expected * (back - 1)) * take(work.damping, n)
        put(work.left, n, left)
        runs[run] = total(real(left) * real(left))
    silent = 1 - (1 - blanked) * work.duty
    usual = plateau(runs, quantile(runs[:: len(runs) // _SAMPLED_RUNS + 1], silent + _QUIET * (1 - silent)))
    sums = every(0j)
    for run in range(len(runs)):
        n = run * LANES
        weight = min((_BURST * usual + 1e-30) / runs[run], 1)
        left = take(work.left, n) * (weight * work.steps / overlap)
        series = real(take(work.phases, n)) + work.duty * imag(left) + times_j(work.duty * real(left))
        put(work.series, n, head(series, work.steps - n))
        sums += left
    change = complex(total(sums)) / work.steps
    variance = usual * (1 - silent) * len(runs) / overlap**2 - change.real**2 / work.steps
    return change, max(float(variance), 1e-30)


@helper
def _begin(echo_steps: np.ndarray, old_phases: np.ndarray, work: Work) -> tuple[float, float]:
    """Fill the work space for the first pass. Returns the sum of `echo_steps`, and the share that is blanked."""
    steps, seen, expected, damping, phases = work.steps, work.seen, work.expected, work.damping, work.phases
    overlap = 1e-300
    for step in range(steps):
        overlap += echo_steps[step].real
    strongest = np.float32(_STRONGEST_STEP * overlap / steps / work.duty)
    for step in range(steps):
        damping[step] = strongest / max(echo_steps[step].real, strongest)
    for n in range(0, steps, LANES):
        put(expected, n, head(take(echo_steps, n), steps - n))
        put(phases, n, take(old_phases, n))
    blanked = 0
    for step in range(steps):
        if seen[step].real == 0 and seen[step].imag == 0 and expected[step] != 0:
            expected[step] = 0
            blanked += 1
    return overlap, blanked / steps


@helper
def estimate(
    planes: np.ndarray,
    pilot: np.ndarray,
    echo_steps: np.ndarray,
    old_phases: np.ndarray,
    follow: bool,
    passes: int,
    work: Work,
) -> Estimate:
    """From a look's residual, out of which the `old_phases` have been taken.

    `echo_steps` is the echo against the pilot. Unless it is to `follow` the phase, this only assesses its spectrum.
    """
    mix_down(planes, pilot, PHASE_STEP, work.seen[: work.steps])
    overlap, blanked = _begin(echo_steps, old_phases, work)
    change, variance = _improve(work, old_phases, overlap, blanked, 1 + 0j)
    gain = 1 + change
    drifted = abs(change) ** 2 > _DRIFTED * variance
    removed = 0
    for attempt in range(passes):
        if attempt or drifted:  # The phase noise is measured against what is left without the drift.
            change, variance = _improve(work, old_phases, overlap, blanked, gain)
            gain *= 1 + change
        transform(work.forward, work.series, work.spectrum)
        cell_noise = variance * (work.duty * work.steps) ** 2
        assessment = assess(work.spectrum, cell_noise, work.spectra)
        removed = assessment.worth_removing if follow else 0
        if not removed:
            break
        keep_phase_noise(work.spectrum, work.spectra, removed, assessment.wide_gain_level)
        transform(work.inverse, work.spectrum, work.phases)
    if not removed:
        work.phases[:] = 0
    return Estimate(gain, drifted, removed, assessment, cell_noise, overlap)


@helper
def are_small(work: Work) -> bool:
    """Whether the phases of the last `estimate` can be used. Those that have diverged cannot."""
    small = 0
    for step in range(work.steps):
        small += abs(work.phases[step].real) < _LARGEST_PHASE
    return small == work.steps


@helper
def energy_removed(planes: np.ndarray, echo: np.ndarray, old_phases: np.ndarray, work: Work) -> float:
    """By how much the phases of the last `estimate` would lower the residual's energy, in place of the old ones.

    The pilot is only half of the echo, so where two strong echoes look alike a new estimate can be the worse one.
    """
    mix_down(planes, echo, PHASE_STEP, work.seen[: work.steps])
    mix_down(echo, echo, PHASE_STEP, work.left[: work.steps])
    phases, seen, energies, expected = work.phases, work.seen, work.left, work.expected
    removed = 0.0
    for step in range(work.steps):
        change = phases[step].real - old_phases[step] if expected[step].real != 0 else np.float32(0)
        removed += change * (seen[step].imag + seen[step].imag - change * energies[step].real)
    return removed


@helper
def remove_line(work: Work) -> None:
    """From the phases of the last `estimate`, by least squares over the steps that are not blanked.

    Their mean and their slope are the echo's phase and Doppler, which are for the fit to find.
    """
    weight = by_time = by_square = phase = phase_by_time = 0.0
    for step in range(work.steps):
        own = max(work.expected[step].real, 0.0)
        weight += own
        by_time += own * step
        by_square += own * step * step
        phase += own * work.phases[step].real
        phase_by_time += own * step * work.phases[step].real
    slope = (weight * phase_by_time - by_time * phase) / (weight * by_square - by_time**2 + 1e-300)
    start = (phase - slope * by_time) / (weight + 1e-300)
    for step in range(work.steps):
        work.phases[step] -= start + slope * step

"""Phase noise and drift: measure them on the leakage, and turn the frame back.

The learned fixed echoes m are in every frame, so a residual r holds j phase(n) m(n). Multiplied by the conjugate of a
pilot and low-passed, that gives phase(n). The pilot is m without its chirps: a mover's chirp times ours is a slow tone,
which would pass for phase noise. m conj(pilot) is not constant, so the estimate is iterated, on sums of a few samples.
"""

import itertools
from typing import NamedTuple

import numpy as np

from .._fft import Transform, fast_size
from .._fit.fit import Fit
from .._kernel import helper, inner_kernel

_STEP = 8  # Samples to one of the phase, so it is followed out to 1/16 of the sample rate.
_CHUNK = 1024
_RUN, _PACKET = 4, 6.0  # Steps whose amplitudes are this many times too restless hold a packet, and count for less.
_WORTH = 1.2  # A band is followed while the phase's median spectrum is this far over the noise's mean.
_DRIFTED = 100.0  # The energy of a change of gain, in noise powers, from which it is followed.
_FILLED = 0.85
_PASSES = 3  # Each gains about 12 dB.


class Fixed(NamedTuple):
    """What `Clutter` has subtracted from the frames, and the pilot. All three are indexed [channel, part, n]."""

    echoes: np.ndarray
    pilots: np.ndarray
    steps: np.ndarray  # The echoes against the pilot, as `_against_pilot` sums them. Zeros where it is too weak.
    delay: float  # Of the strongest.
    duty: float  # The share of the frame that they fill.

    @classmethod
    def of(cls, echoes: np.ndarray, pilots: np.ndarray, delay: float) -> "Fixed":
        steps = np.zeros((len(echoes), 2, echoes.shape[2] // _STEP), np.float32)
        for channel, out in enumerate(steps):
            _against_pilot(echoes[channel], pilots[channel], np.empty((4, _CHUNK), np.float32), out)
        powers = np.array([part.sum() for part in np.array_split(steps[:, 0].sum(axis=0, dtype=float), 16)])
        duty = powers.mean() ** 2 / (np.mean(powers**2) + 1e-300)
        return cls(echoes, pilots, steps, delay, duty if duty < _FILLED else 1.0)


@inner_kernel
def _against_pilot(planes: np.ndarray, pilot: np.ndarray, scratch: np.ndarray, out: np.ndarray) -> None:
    """Sum r conj(pilot) over every _STEP samples."""
    for start in range(0, pilot.shape[1], _CHUNK):
        c, s, x, y = pilot[0, start : start + _CHUNK], pilot[1, start:], planes[0, start:], planes[1, start:]
        real, imag = scratch[0], scratch[1]
        for n in range(len(c)):
            real[n], imag[n] = x[n] * c[n] + y[n] * s[n], y[n] * c[n] - x[n] * s[n]
        for level in range(6):  # Each part is halved three times.
            part, times = divmod(level, 3)
            source, target = (
                scratch[times + 1 if times else part],
                out[part, start // _STEP :] if times == 2 else scratch[times + 2],
            )
            for n in range(len(c) >> (times + 1)):
                target[n] = source[2 * n] + source[2 * n + 1]


@helper
def _small_turn(angle: np.float32) -> complex:
    """exp(-j angle) - 1"""
    square = angle * angle
    return complex(
        square * (square * np.float32(1 / 24) - np.float32(0.5)), angle * (square * np.float32(1 / 6) - np.float32(1))
    )


@inner_kernel
def _improve(
    seen: np.ndarray,
    steps: np.ndarray,
    duty: float,
    back: complex,
    phases: np.ndarray,
    left: np.ndarray,
    out: np.ndarray,
) -> tuple:
    """Turn the sums back by the gain and the phases so far, and write the phases that would leave none of them.

    Returns the gain that is left, less 1, and the variance of that.
    """
    count, whole, more = steps.shape[1], np.complex64(back), np.complex64(back - 1)
    real, imag, powers, overlap = left[0], left[1], left[2, : count // _RUN], np.float32(0)
    for n in range(count):
        r, m = complex(seen[0, n], seen[1, n]), complex(steps[0, n], steps[1, n])
        r = (r + (r + m) * _small_turn(phases[n].real)) * whole + m * more
        real[n], imag[n], overlap = r.real, r.imag, overlap + m.real
    for run in range(len(powers)):
        n = _RUN * run
        powers[run] = real[n] ** 2 + real[n + 1] ** 2 + real[n + 2] ** 2 + real[n + 3] ** 2
    usual = np.float32(np.inf)
    for _ in range(4):
        total = np.float32(0)
        for run in range(len(powers)):
            total += min(powers[run], np.float32(4) * usual)
        usual = total / np.float32(len(powers))
    x, y, scale, most = 0.0, 0.0, np.float32(count) / overlap, np.float32(_PACKET) * usual + np.float32(1e-30)
    for run in range(len(powers)):
        weight = scale if powers[run] < most else scale * most / powers[run]
        for n in range(_RUN * run, _RUN * run + _RUN):
            x, y, out[n] = x + weight * real[n], y + weight * imag[n], phases[n].real + duty * weight * imag[n]
    return complex(x, y) / count, usual * len(powers) / overlap**2 - (x / count) ** 2 / count


@inner_kernel
def _low_pass(spectrum: np.ndarray, noise: float, band: int, out: np.ndarray) -> int:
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
    for cell in range(len(out)):
        out[cell] = 0
    for cell in range(1, band):
        gain = np.float32(1 / len(out))
        out[cell], out[len(out) - cell] = spectrum[cell] * gain, spectrum[len(out) - cell] * gain
    return band


@inner_kernel
def _turn_back(
    planes: np.ndarray, frame: np.ndarray, fixed: np.ndarray, phases: np.ndarray, back: complex, scratch: np.ndarray
) -> None:
    """r += (frame + m) (exp(-j phase) back - 1), for a small phase."""
    angles, whole, more, last = scratch[0], np.complex64(back), np.complex64(back - 1), fixed.shape[1] // _STEP - 1
    for start in range(0, fixed.shape[1], _CHUNK):
        c, s, x, y = fixed[0, start : start + _CHUNK], fixed[1, start:], planes[0, start:], planes[1, start:]
        parts = frame[2 * start :]
        for index in range(-(-len(c) // _STEP)):  # A parabola with the means of three steps.
            at = min(start // _STEP + index, last)
            before, middle, after = phases[max(at - 1, 0)].real, phases[at].real, phases[min(at + 1, last)].real
            rise, bend = (after - before) * np.float32(0.5), (after + before) * np.float32(0.5) - middle
            target = angles[index * _STEP :]
            for n in range(len(angles) * _STEP // _CHUNK):
                offset = np.float32(np.int32(n)) * np.float32(1 / _STEP) - np.float32(0.5 - 0.5 / _STEP)
                target[n] = middle + offset * rise + (offset * offset - np.float32(1 / 12)) * bend
        for n in range(len(c)):
            change = complex(parts[2 * n] + c[n], parts[2 * n + 1] + s[n]) * (_small_turn(angles[n]) * whole + more)
            x[n], y[n] = x[n] + change.real, y[n] + change.imag


class PhaseNoise:
    """Follows the phase in those looks of one `Fit`'s frames where that is worth the pilot's noise."""

    def __init__(self, fit: Fit) -> None:
        cells, steps = fast_size(-(-fit.size // _STEP)), fit.size // _STEP
        self._fit, self._forward, self._inverse = fit, Transform(1, cells), Transform(1, cells, inverse=True)
        self._seen, self._left = np.zeros((2, steps), np.float32), np.zeros((3, steps), np.float32)
        self._scratch, self._still = np.zeros((4, _CHUNK), np.float32), np.zeros(cells, np.complex64)
        self.start(None)

    def start(self, fixed: Fixed | None) -> None:
        self._fixed = fixed if self._fit.size >= _STEP * _RUN else None
        self._known: dict[tuple, tuple[complex, np.ndarray, int] | None] = {}  # The gain, the phases and the band.

    def _follow(self, plane: int, again: bool, fixed: Fixed) -> None:
        """A plane that was not worth it at first is left alone."""
        fit, channel, first = self._fit, plane % self._fit.layout.channels, (plane, again) not in self._known
        if not (
            known := (1 + 0j, self._still, 0)
            if first and fixed.steps[channel, 0, 0]
            else self._known.get((plane, again))
        ):
            return
        (gain, phases, band), source, self._known[plane, again] = known, self._forward.source[0], None
        _against_pilot(fit.planes[plane], fixed.pilots[channel], self._scratch, self._seen)
        for attempt in range(_PASSES + 1 if first else _PASSES - 1):
            change, variance = _improve(
                self._seen, fixed.steps[channel], fixed.duty, 1 / gain, phases, self._left, source
            )
            if not 0.5 < abs(gain := gain * (1 + change)) < 2:  # The scene has changed, and is learned anew.
                return
            if first and not attempt and abs(change) ** 2 > _DRIFTED * variance:
                continue  # The phase noise is measured against what is left without this.
            noise = variance * (fixed.duty * self._seen.shape[1]) ** 2
            if not (band := _low_pass(self._forward(1)[0], noise, band, self._inverse.source[0])):
                if first and not attempt:
                    return
                break
            phases = self._inverse(1)[0]
        self._known[plane, again] = gain, phases.copy(), band
        _turn_back(
            fit.planes[plane],
            fit.samples[divmod(plane, fit.looks)],
            fixed.echoes[channel],
            phases,
            1 / gain,
            self._scratch,
        )
        if band:
            fit.state["pilot"][plane // fit.looks] = fixed.delay

    def __call__(self, frames: list[int], again: bool = False) -> None:
        """Clean these frames' residuals, which have just been made or, with `again`, cleaned once already."""
        if self._fixed:
            for frame, look in itertools.product(frames, range(self._fit.looks)):
                self._follow(frame * self._fit.looks + look, again, self._fixed)

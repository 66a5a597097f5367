"""Phase noise and drift: measure them on the leakage, and turn the frame back.

The learned fixed echoes m are in every frame, so a residual r holds j phase(n) m(n). Multiplied by the conjugate of a
pilot and low-passed, that gives phase(n). The pilot is m without its chirps: a mover's chirp times ours is a slow tone,
which would pass for phase noise.
"""

from typing import NamedTuple

import numpy as np

from .._fft import Transform, fast_size
from .._fit.fit import Fit
from .._kernel import inner_kernel, kernel
from .levels import energy_of

_STEP = 8  # Samples to one of the phase, so it is followed out to 1/16 of the sample rate.
_CHUNK = 1024
_WORTH = 1.7  # A band is followed while the phase's spectrum is this far over the noise's.
_DRIFTED = 100.0  # The energy of a change of gain, in noise powers, from which it is followed.
_FIRST_PASSES = 3
_KEPT = 0.9  # The pilot's own noise joins an echo's chirp, which costs about this.
_WORK = 2.5


class Fixed(NamedTuple):
    """What `Clutter` has subtracted from the frames, and the pilot. Both are indexed [channel, part, sample]."""

    echoes: np.ndarray
    pilots: np.ndarray
    overlaps: np.ndarray  # For each channel, the inner product of the two.
    delay: float  # Of the strongest.


@kernel
def _against_pilot(planes: np.ndarray, pilot: np.ndarray, out: np.ndarray) -> tuple[float, float]:
    """Sum r conj(pilot) over every _STEP samples. Returns the sum of its real part, and the energy of that."""
    values, total, energy = np.empty((2, _CHUNK), np.float32), 0.0, 0.0
    for start in range(0, pilot.shape[1], _CHUNK):
        c, s, x, y = pilot[0, start : start + _CHUNK], pilot[1, start:], planes[0, start:], planes[1, start:]
        imag, part, square = values[0], np.float32(0), np.float32(0)
        for n in range(len(c)):
            real, imag[n] = x[n] * c[n] + y[n] * s[n], y[n] * c[n] - x[n] * s[n]
            part, square = part + real, square + real * real
        total, energy, count = total + part, energy + square, len(c)
        for level in range(3):
            source, target, count = values[level % 2], values[1 - level % 2], count // 2
            for n in range(count):
                target[n] = source[2 * n] + source[2 * n + 1]
        target = out[start // _STEP :]
        for n in range(count):
            target[n] = values[1, n]
    return total, energy


@kernel
def _band(spectrum: np.ndarray, noise: float) -> int:
    """The cells on each side of zero over which the phase's spectrum stands out of `noise`."""
    band, first = 0, 2
    while first < len(spectrum) // 2:
        last = min(first + max(first // 4, 24), len(spectrum) // 2)
        above = 0
        for value in spectrum[first:last]:  # By count, so that a mover's one strong cell does not decide.
            above += value.real**2 + value.imag**2 > 0.7 * _WORTH * noise
        if above < (last - first) * (0.5 if band else 0.75):
            break
        band = first = last
    return band


@inner_kernel
def _low_pass(spectrum: np.ndarray, band: int, gain: float, out: np.ndarray) -> None:
    out[:] = 0
    for cell in range(-band + 1 if band else 0, max(band, 1)):
        out[cell] = spectrum[cell] * np.float32(gain * (1 + 4.9 * (cell / len(out)) ** 2))  # Undoes the steps' droop.


@kernel
def _turn_back(planes: np.ndarray, fixed: np.ndarray, phases: np.ndarray, mean: complex) -> float:
    """r = (r + m) exp(-j phase) mean - m, for a small phase. Returns the energy of the result."""
    angles, energy, size = np.empty(_CHUNK, np.float32), 0.0, fixed.shape[1]
    offsets = (np.arange(_STEP).astype(np.float32) - np.float32(_STEP - 1) / 2) / np.float32(2 * _STEP)
    whole, more = np.complex64(mean), np.complex64(mean - 1)
    for start in range(0, size, _CHUNK):
        c, s, x, y = fixed[0, start : start + _CHUNK], fixed[1, start:], planes[0, start:], planes[1, start:]
        for index in range(len(c) // _STEP):
            at = start // _STEP + index
            middle, rise = phases[at].real, phases[min(at + 1, len(phases) - 1)].real - phases[max(at - 1, 0)].real
            target = angles[index * _STEP :]
            for n in range(_STEP):
                target[n] = middle + rise * offsets[n]
        part = np.float32(0)
        for n in range(len(c)):
            square = angles[n] * angles[n]
            small = complex(
                square * (square * np.float32(1 / 24) - np.float32(0.5)),
                angles[n] * (square * np.float32(1 / 6) - np.float32(1)),
            )
            r, m = complex(x[n], y[n]), complex(c[n], s[n])
            r = (r + (r + m) * small) * whole + m * more
            x[n], y[n] = r.real, r.imag
            part += r.real * r.real + r.imag * r.imag
        energy += part
    return energy


class PhaseNoise:
    """Follows the phase in those looks of one `Fit`'s frames where that is worth the pilot's noise."""

    def __init__(self, fit: Fit) -> None:
        cells = fast_size(-(-fit.size // _STEP))
        self._fit, self._forward, self._inverse = fit, Transform(1, cells), Transform(1, cells, inverse=True)
        self._bands: dict[int, dict[int, int]] = {}  # By frame and plane.
        self._fixed: Fixed | None = None

    def _measure(self, plane: int) -> tuple[complex, float]:
        """The change in the fixed echoes' gain, and its variance. The phase's spectrum stays in the transform."""
        assert self._fixed
        channel = plane % self._fit.layout.channels
        real, energy = _against_pilot(self._fit.planes[plane], self._fixed.pilots[channel], self._forward.source[0])
        overlap, total = self._fixed.overlaps[channel], complex(real, self._forward(1)[0, 0].real)
        return total / overlap, max(energy - real * real / self._fit.size, 0) / overlap**2

    def _correct(self, plane: int, band: int, change: complex) -> float:
        """Turn one plane back by what `_measure` found. Returns the energy left."""
        assert self._fixed
        channel = plane % self._fit.layout.channels
        spectrum, scale = self._forward.result[0], self._fixed.overlaps[channel] * abs(1 + change)
        spectrum[0] = 0
        cells = len(spectrum) * _STEP / self._fit.size
        _low_pass(spectrum, band, 1 / (scale * cells), self._inverse.source[0])
        return _turn_back(self._fit.planes[plane], self._fixed.echoes[channel], self._inverse(1)[0], 1 / (1 + change))

    def start(self, frames: np.ndarray, fixed: Fixed | None) -> None:
        """Clean the fit's `frames`, which have no echoes yet."""
        fit, self._fixed = self._fit, fixed
        self._bands.clear()
        for frame in frames.tolist() if fixed else ():
            now = fit.state[frame]
            for plane in range(frame * fit.looks, (frame + 1) * fit.looks):
                self._start_plane(frame, plane)
            if fixed and frame in self._bands:
                now["pilot"], now["noise"] = fixed.delay, max(now["energy"] / fit.looks / fit.size, now["floor"])
            if any(self._bands.get(frame, {}).values()):
                now["kept"] = _KEPT

    def _start_plane(self, frame: int, plane: int) -> None:
        assert self._fixed
        fit, now = self._fit, self._fit.state[frame]
        if not self._fixed.overlaps[plane % fit.layout.channels] > 0:
            return
        change, variance = self._measure(plane)
        now["work"] += _WORK / 3 / fit.looks
        if not 0.5 < abs(1 + change) < 2:  # The scene has changed, and is learned anew.
            return
        before = energy_of(fit.planes[plane], fit.size)
        if abs(change) ** 2 > _DRIFTED * variance:  # The phase noise is measured against what is left without this.
            self._correct(plane, 0, change)
            self._bands.setdefault(frame, {})[plane] = 0
            change, variance = self._measure(plane)
        overlap = self._fixed.overlaps[plane % fit.layout.channels]
        for _ in range(_FIRST_PASSES):
            if not (
                band := max(
                    _band(self._forward.result[0], variance * overlap**2), self._bands.get(frame, {}).get(plane, 0)
                )
            ):
                break
            self._bands.setdefault(frame, {})[plane] = band
            self._correct(plane, band, change)
            change, variance = self._measure(plane)
            now["work"] += _WORK / fit.looks
        if plane in self._bands.get(frame, {}):
            now["energy"] += energy_of(fit.planes[plane], fit.size) - before

    def __call__(self, frame: int) -> None:
        """Clean the frame again."""
        fit, now = self._fit, self._fit.state[frame]
        for plane, band in self._bands.get(frame, {}).items():
            before = energy_of(fit.planes[plane], fit.size)
            now["energy"] += self._correct(plane, band, self._measure(plane)[0]) - before
            now["work"] += _WORK / fit.looks

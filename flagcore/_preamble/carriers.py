"""Take DC and carriers out of a segment of the stream, before it is searched.

A carrier is a line that stands out of the levelled spectrum. Its complex amplitude is fitted as a polynomial in
time, and subtracted. Then the next line is sought.

A head that is itself much like a tone must not be taken for one. With such a head, a line is a carrier only if it
lasts through the segment, which is over ten heads long, and the polynomial is a straight line.
"""

import numpy as np
import scipy.ndimage

from .._compute.kernel import inner_kernel
from .heads import TONAL, strongest_tone
from .levels import STEP

ROUNDS = 8  # The most lines that are taken out of a segment.
NO_LINE = -1
_SIGNIFICANT = 16.0  # Over the mean bin. Noise does that in one bin of e^16, or nine million.
_HARMFUL = 1 / 24  # Of the energy. A weaker carrier costs under 0.2 dB.
_OVER_OWN = 1.5  # Heads that repeat back to back make lines too. A carrier is this much stronger than those.
_LASTING = 0.75  # The share of a segment in which a lasting line must show. Packets may mask it in the rest.
_LASTING_HEADS = 3  # And the least time in which that can be told, in heads.
_VOTE_STEPS = 9  # Over which it is told whether a carrier is on. A harmful one then shows by 2 deviations.
_REWEIGHTINGS = 3
_DEGREE = 7  # Follows a carrier that drifts, or beats with another, by about a bin.
_STEPS_A_DEGREE = 16  # Each degree takes one sample's worth of the packets away, so at most 0.4 % of them.
_WITHIN_STEP = ((np.arange(STEP) - (STEP - 1) / 2) / STEP).astype(np.complex64)  # From its middle, in steps.
_ROUNDING = 1e-11  # Of a step's energy. What a subtraction leaves under this is single precision's error.


@inner_kernel
def _find_lines(spectra: np.ndarray, ratios: np.ndarray, bins: np.ndarray) -> None:
    """The highest bin of each spectrum, if it passes that spectrum's ratio to the mean bin, or else NO_LINE."""
    for segment in range(len(spectra)):
        parts = spectra[segment]
        size = len(parts) // 2
        total = np.float32(0)
        for n in range(2 * size):
            total += parts[n] * parts[n]
        highest = np.float32(ratios[segment] * total / size)
        passed = 0
        for n in range(size):
            passed |= parts[2 * n] * parts[2 * n] + parts[2 * n + 1] * parts[2 * n + 1] > highest
        bins[segment] = NO_LINE
        for n in range(size if passed else 0):
            power = parts[2 * n] * parts[2 * n] + parts[2 * n + 1] * parts[2 * n + 1]
            if power > highest:
                highest = power
                bins[segment] = n


def _tones(frequencies: np.ndarray, steps: int) -> np.ndarray:
    """[segment, step, n]: a unit tone at each segment's frequency."""
    turns = 2j * np.pi * frequencies[:, None]
    coarse = np.exp(turns * STEP * np.arange(steps)).astype(np.complex64)
    fine = np.exp(turns * np.arange(STEP)).astype(np.complex64)
    return coarse[:, :, None] * fine[:, None, :]


def _energies(samples: np.ndarray) -> np.ndarray:
    parts = samples.view(np.float32)
    return np.einsum("skn,skn->sk", parts, parts).astype(float)


def _correlations(samples: np.ndarray, tones: np.ndarray) -> np.ndarray:
    return np.einsum("skn,skn->sk", samples, tones.conj()).astype(complex)


def _frequency_errors(correlations: np.ndarray) -> np.ndarray:
    """From the phase that a line gains over a sixth of the segment, which is unambiguous for two bins each way."""
    lag = max(correlations.shape[1] // 6, 1)
    gained = np.sum(correlations[:, lag:] * correlations[:, :-lag].conj(), axis=1)
    return np.angle(gained) / (2 * np.pi * lag * STEP)


def _polynomials(values: np.ndarray, weights: np.ndarray, degree: int) -> np.ndarray:
    """The weighted least-squares polynomial through each row, at each step."""
    basis = np.polynomial.legendre.legvander(np.linspace(-1, 1, values.shape[1]), degree)
    weighted = (weights / (weights.sum(axis=1, keepdims=True) + 1e-300))[:, None, :] * basis.T
    normal = weighted @ basis + 1e-9 * np.eye(degree + 1)
    parts = values.view(float).reshape(*values.shape, 2)
    return (basis @ np.linalg.solve(normal, weighted @ parts)).view(complex)[..., 0]


class Carriers:
    """Finds and subtracts lines in such a way that these heads, of shape (rows, length), are spared."""

    def __init__(self, heads: np.ndarray) -> None:
        length = heads.shape[1]
        own_share = max(strongest_tone(head)[1] for head in heads)
        self.tonal = own_share >= TONAL
        # A tonal head gathers all of a carrier's energy, so for it every significant line is harmful.
        self._harmful = 0.0 if self.tonal else max(_HARMFUL, _OVER_OWN * own_share)
        self._vote_steps = length // (2 * STEP) | 1 if self.tonal else _VOTE_STEPS
        self.history = _LASTING_HEADS * length if self.tonal else 0  # Samples needed before a segment's own.

    def find(self, spectra: np.ndarray, filled: np.ndarray) -> np.ndarray:
        """The bin of each spectrum's line, or NO_LINE. `filled` counts the samples of the stream in each."""
        bins = np.empty(len(spectra), np.int64)
        _find_lines(spectra.view(np.float32), np.maximum(self._harmful * filled, _SIGNIFICANT), bins)
        return bins

    def subtract(self, segments: np.ndarray, frequencies: np.ndarray, within: np.ndarray) -> np.ndarray:
        """Take the line near each frequency out of each of `segments`, in place. Returns which of them changed.

        `within` is [segment, step], and false before the stream's start and after its end. Zeros stay zeros.
        """
        scales = np.abs(segments.view(np.float32)).max(axis=1).clip(1e-37)[:, None, None]
        samples = segments.reshape(len(segments), -1, STEP) * (1 / scales)
        present = samples != 0
        steps = samples.shape[1]
        energies = _energies(samples)
        counts = np.count_nonzero(present, axis=2)
        degree = 1 if self.tonal else min(_DEGREE, 1 + steps // _STEPS_A_DEGREE)
        amplitudes = _correlations(samples, _tones(frequencies, steps)) / np.sqrt(energies + 1e-30)
        # A tonal head pulls the first estimate of the frequency further than a straight line can make up for.
        for _ in range(2 if self.tonal else 1):
            frequencies = frequencies + _frequency_errors(amplitudes)
            tones = _tones(frequencies, steps) * present
            amplitudes, on = self._fit(_correlations(samples, tones), energies, counts, degree)
        if self.tonal:
            on = within & self._is_lasting(on, within)[:, None]

        slopes = np.where(on, np.gradient(amplitudes, axis=1), 0).astype(np.complex64)
        amplitudes = np.where(on, amplitudes, 0).astype(np.complex64)
        tones *= amplitudes[:, :, None] + slopes[:, :, None] * _WITHIN_STEP
        samples -= tones
        samples[_energies(samples) < _ROUNDING * energies] = 0
        changed = on.any(axis=1)
        segments[changed] = (samples * scales).reshape(segments.shape)[changed]
        return changed

    def _fit(
        self, correlations: np.ndarray, energies: np.ndarray, counts: np.ndarray, degree: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The line's amplitude at each step, and whether it is on there.

        This is least squares, reweighted by what each step has left, so that a loud packet has little say.
        """
        measured = correlations / counts.clip(1)
        shares = np.abs(measured) ** 2 * counts / (energies + 1e-30)
        weights = counts.astype(float) if self.tonal else shares**2  # It may be keyed, so start where it dominates.
        for _ in range(_REWEIGHTINGS):
            amplitudes = _polynomials(measured, weights, degree)
            saved = 2 * (amplitudes.conj() * correlations).real - counts * np.abs(amplitudes) ** 2
            left = np.maximum(energies - saved, 1e-6 * energies) + 1e-30
            if self.tonal:  # The head's own tone leaves little too, and must not draw the fit to itself.
                left = np.maximum(left, np.median(left, axis=1, keepdims=True))
                weights = counts / left
            else:
                weights = counts / left * self._is_on(saved)
        return amplitudes, self._is_on(saved)

    def _is_lasting(self, on: np.ndarray, within: np.ndarray) -> np.ndarray:
        seen = within.sum(axis=1)
        return (np.sum(on & within, axis=1) >= _LASTING * seen) & (seen * STEP >= self.history)

    def _is_on(self, saved: np.ndarray) -> np.ndarray:
        """Where subtracting the line lowers the energy of the steps around."""
        return scipy.ndimage.convolve1d(saved, np.ones(self._vote_steps), axis=1, mode="constant") > 0

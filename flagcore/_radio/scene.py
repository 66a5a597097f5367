"""Tell the scene from the radio, in a recording that is to be calibrated on.

The radio's response is smooth but for its ripple, and each fixed target is a delayed copy of it:

    received(f) / sent(f) = polynomial(f) (1 + the radio's own echoes) (1 + the targets)

where an echo is gain exp(-j 2 pi f delay). Echoes and powers of f are added by matching pursuit, and refined together
by Gauss-Newton steps. A sharp filter's ringing would pass for a train of echoes. But it lies at the band's edges, so
where the whole band needs many more echoes than its middle does, only the middle is believed.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.linalg

_WHOLE, _MIDDLE = 0.995, 0.7  # Shares of the received energy: the two parts of the band that are fitted.
_MANY_MORE = 1.5  # Times as many echoes. The whole band also resolves more, by the ratio of the widths.
_MOST_CELLS = 1024  # Neighbouring bins are averaged into so many. Delays are then seen up to 500 samples.
_MOST_ECHOES = 64
_CROWD = 20  # Echoes. Of so many, some are too close for the middle of the band to say what they do at its edges.
_MOST_TERMS = 13  # Of the polynomial.
_SIGNIFICANT = 20.0  # Noise powers that an echo must explain. Noise does so once in 100 000 recordings.
_DEEPEST = 1e-9  # Of the direct path's power. Single precision leaves errors below this.
_GRID = 8  # Delays that are tried in each cell of resolution.
_STEPS = 3
# In cells of resolution, of which one is a sample for the whole band:
_NEAREST = 1.0  # from the direct path,
_CLOSEST = 0.3  # and from another echo, where a new one is looked for.

# Ripple in a radio's response is an echo too. A reflection within the radio is near and strong, and the ripple of a
# digital filter has an echo on each side of the direct path.
_NEAR = 8.0  # Samples
_RIPPLE = 0.012  # The least gain of such a reflection, for each sample of delay: -26 dB up to 4, and -20 dB at 8.
_PAIRED = 0.5  # The least that the echo on the other side has of its amplitude, and the most samples that it is off.


class Scene(NamedTuple):
    """The echoes around a direct path: `delays` in samples after it, and `gains` over its own."""

    delays: np.ndarray
    gains: np.ndarray
    is_target: np.ndarray  # The others belong to the radio.

    def response(self, frequencies: np.ndarray) -> np.ndarray:
        """The factor that the targets put on the radio's response, at frequencies in cycles a sample."""
        targets = zip(self.delays[self.is_target], self.gains[self.is_target], strict=True)
        echoes = (gain * np.exp(-2j * np.pi * frequencies * delay) for delay, gain in targets)
        return sum(echoes, np.ones(len(frequencies), complex))


class _Band(NamedTuple):
    """A part of the band, in cells of one width. `values` is `weights` times the response, plus white noise."""

    frequencies: np.ndarray
    values: np.ndarray
    weights: np.ndarray
    width: float

    @classmethod
    def of(cls, received: np.ndarray, sent: np.ndarray, share: float) -> "_Band":
        energy = np.cumsum(np.abs(received) ** 2)
        low, high = np.searchsorted(energy, energy[-1] * (1 + np.array([-share, share])) / 2).tolist()
        step = (high - low) // _MOST_CELLS + 1
        cells = max((high - low) // step, 1)

        def summed(values: np.ndarray) -> np.ndarray:
            return values[low : low + cells * step].reshape(cells, step).sum(axis=1)

        powers = np.abs(sent) ** 2
        powers += _DEEPEST**2 * powers.mean()
        frequencies = summed(powers * np.fft.fftshift(scipy.fft.fftfreq(len(sent)))) / summed(powers)
        weights = np.sqrt(summed(powers))
        return cls(frequencies, summed(received * sent.conj()) / weights, weights, cells * step / len(sent))


class _Fit:
    def __init__(self, band: _Band, reach: float | None) -> None:
        self._band = band
        self._reach = reach
        across = 2 * (band.frequencies - band.frequencies.mean()) / band.width
        self._powers = band.weights[:, None] * np.polynomial.legendre.legvander(across, _MOST_TERMS - 1)
        self.terms = np.linalg.lstsq(self._powers[:, :3], band.values, rcond=None)[0]
        self.delays = np.zeros(0)
        self.gains = np.zeros(0, complex)
        self._is_target = np.zeros(0, bool)
        self._evaluate()

    def _evaluate(self) -> None:
        self._ramps = np.exp(-2j * np.pi * np.outer(self._band.frequencies, self.delays))
        self._direct = self._powers[:, : len(self.terms)] @ self.terms
        self._radio = 1 + self._ramps @ (self.gains * ~self._is_target)
        self._targets = 1 + self._ramps @ (self.gains * self._is_target)
        self._residual = self._band.values - self._direct * self._radio * self._targets
        self.energy = float(np.vdot(self._residual, self._residual).real)

    def _by_terms(self, count: int) -> np.ndarray:
        return self._powers[:, :count] * (self._radio * self._targets)[:, None]

    def refine(self) -> None:
        """One Gauss-Newton step in every unknown, unless that makes the fit worse."""
        other_factor = np.where(self._is_target, self._radio[:, None], self._targets[:, None])
        by_gains = self._direct[:, None] * other_factor * self._ramps
        by_delays = -2j * np.pi * self._band.frequencies[:, None] * by_gains * self.gains
        linear = np.hstack([self._by_terms(len(self.terms)), by_gains])
        slopes = np.hstack([linear, 1j * linear, by_delays])
        gram = (slopes.conj().T @ slopes).real
        gram[np.diag_indices_from(gram)] *= 1 + _DEEPEST
        pulls = (slopes.conj().T @ self._residual).real
        step = scipy.linalg.lu_solve(scipy.linalg.lu_factor(gram), pulls)
        real, imaginary, later = np.split(step, [linear.shape[1], 2 * linear.shape[1]])
        terms, gains = np.split(real + 1j * imaginary, [len(self.terms)])

        before = self.terms, self.gains, self.delays
        energy = self.energy
        for share in (1, 1 / 4, 1 / 16, 0):
            self.terms = before[0] + share * terms
            self.gains = before[1] + share * gains
            self.delays = before[2] + share * later
            self._evaluate()
            if self.energy <= energy:
                return

    def best_echo(self) -> tuple[float, float, complex]:
        """The energy that one more echo would explain, and its delay and gain."""
        band, cells = self._band, len(self._residual)
        size = scipy.fft.next_fast_len(_GRID * cells)
        delays = scipy.fft.fftfreq(size, band.width / cells)
        direct = self._direct * self._radio
        matched = self._residual * direct.conj()
        peaks = np.abs(scipy.fft.ifft(matched, size))
        peaks[np.abs(delays) * band.width < _NEAREST] = 0
        for delay in self.delays:
            peaks[np.abs(delays - delay) * band.width < _CLOSEST] = 0
        delay = float(delays[peaks.argmax()])
        whole = np.vdot(direct, direct).real
        gain = matched @ np.exp(2j * np.pi * band.frequencies * delay) / whole
        return abs(gain) ** 2 * whole, delay, gain

    def gain_of_terms(self) -> float:
        """The energy that the polynomial's next two terms would explain."""
        basis = np.linalg.qr(self._by_terms(len(self.terms) + 2))[0]
        return float(np.sum(np.abs(basis[:, len(self.terms) :].conj().T @ self._residual) ** 2))

    def grow(self) -> bool:
        """Add an echo or two terms, whichever explains more. Returns False if neither stands out of the noise."""
        by_echo, delay, gain = self.best_echo()
        by_terms = self.gain_of_terms()
        # What repeats in every frame, such as distortion, counts as noise too. So the residual itself measures it.
        noise = np.median(np.abs(self._residual) ** 2) / math.log(2)
        least = max(_SIGNIFICANT * noise, _DEEPEST * np.vdot(self._direct, self._direct).real)
        if not max(by_echo, by_terms) > least:
            return False
        if by_terms > by_echo:
            self.terms = np.r_[self.terms, 0, 0]
        else:
            self.delays = np.r_[self.delays, delay]
            self.gains = np.r_[self.gains, gain]
        self._sort_echoes()
        return True

    def _sort_echoes(self) -> None:
        distances = np.abs(self.delays)
        # A polynomial of n terms can follow an echo whose phase turns by n radians from the band's middle to its edge.
        is_resolved = distances * self._band.width > max(len(self.terms) / np.pi, _NEAREST)
        is_own = _is_ripple(self.delays, self.gains) if self._reach is None else distances <= self._reach
        self._is_target = is_resolved & ~is_own
        self._evaluate()

    def scene(self, most: int) -> Scene:
        """With so many echoes at the most."""
        most = min(most, (len(self._residual) - 2 * _MOST_TERMS) // 4)
        while len(self.delays) < most and self.grow():
            for _ in range(_STEPS):
                self.refine()
        self._sort_echoes()
        for _ in range(_STEPS if len(self.delays) else 0):
            self.refine()
        return Scene(self.delays, self.gains, self._is_target)


def _is_ripple(delays: np.ndarray, gains: np.ndarray) -> np.ndarray:
    sizes = np.abs(gains)
    is_opposite = np.abs(delays[:, None] + delays) < _PAIRED
    is_alike = np.minimum(sizes[:, None], sizes) > _PAIRED * np.maximum(sizes[:, None], sizes)
    is_paired = (is_opposite & is_alike).any(axis=1)
    is_reflection = (np.abs(delays) <= _NEAR) & (sizes >= _RIPPLE * np.maximum(np.abs(delays), _NEAR / 2))
    return is_reflection | is_paired


def scene_in(received: np.ndarray, sent: np.ndarray, reach: float | None) -> Scene:
    """From two spectra in rising frequency, between which the direct path lies within a sample of delay 0.

    The echoes within `reach` samples are the radio's. With None, those are that look like ripple.
    """
    middle = _Fit(_Band.of(received, sent, _MIDDLE), reach).scene(_CROWD)
    whole = _Fit(_Band.of(received, sent, _WHOLE), reach)
    if len(middle.delays) == _CROWD:
        return whole.scene(_MOST_ECHOES)
    plausible = int(_MANY_MORE * len(middle.delays)) + 1  # One may be too near for the middle to resolve.
    scene = whole.scene(plausible + 1)
    return scene if len(scene.delays) <= plausible else middle

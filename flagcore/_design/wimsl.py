"""The design problem: a set's masked sidelobes as a function of its peak sequences."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from .._common.checks import real
from .._sequences.ambiguity import Zone
from .._sequences.curtains import Curtain, curtain_rows, pad_rows


@dataclasses.dataclass(frozen=True)
class Weights:
    """The paper's weights, with its defaults.

    alpha: auto- against cross-ambiguity. rho: the curtain-peak terms at the origin.
    beta: sidelobes against the penalty that holds p_r^H p_s at epsilon.
    """

    alpha: float = 0.5
    rho: float = 1.0
    beta: float = 0.01
    epsilon: float = 1.0

    def __post_init__(self) -> None:
        real("alpha", self.alpha, 0, 1)
        real("rho", self.rho, 1, 1e3)
        real("beta", self.beta, 1e-6, 1)
        real("epsilon", self.epsilon, 0.1, 1)


class Problem:
    """Fixed curtains and a zone. Peaks are (M, N) arrays: `sent` is the paper's P^s, `expected` its P^r."""

    def __init__(self, zone: Zone, curtains: Sequence[Curtain], pad: int, weights: Weights) -> None:
        self.zone, self.pad, self.weights = zone, pad, weights
        self.rates = [xi for xi, _ in curtains]
        self.burst = slice(pad, pad + zone.length)
        self.origin = zone.peaks(len(curtains))
        self.chirps, self.extended_chirps = curtain_rows(zone.length, curtains, pad)
        own = np.eye(len(curtains))[:, :, None, None]
        self.pair_weights = weights.alpha * own + (1 - weights.alpha) * (1 - own)
        # A chirp's auto-ambiguity is known (Theorems 1 and 2): unit magnitude on the curtain, zero elsewhere.
        self.curtain = np.zeros((len(curtains), len(curtains), len(zone.delays), len(zone.dopplers)), complex)
        for m, (xi, q) in enumerate(curtains):
            delay = zone.delays[:, None]
            phase = delay * (xi * (delay + 2 * pad) - q) % (2 * zone.length)
            self.curtain[m, m] = (zone.dopplers == xi * delay) * np.exp(1j * np.pi / zone.length * phase)

    def flags(self, sent: np.ndarray, expected: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The transmit and reference rows, (curtain + peak) / sqrt(2)."""
        return (
            (self.chirps + pad_rows(sent, self.pad)) / np.sqrt(2),
            (self.extended_chirps + pad_rows(expected, self.pad)) / np.sqrt(2),
        )

    def overlap(self, peaks: np.ndarray) -> np.ndarray:
        """c^H p for each row."""
        return np.einsum("mn,mn->m", self.chirps[:, self.burst].conj(), peaks)

    def errors(self, sent: np.ndarray, expected: np.ndarray) -> np.ndarray:
        """The complex terms that WImSL squares: twice the ambiguity, less the ideal curtain and peak."""
        errors = 2 * self.zone.ambiguity(*self.flags(sent, expected)) - self.curtain
        errors[self.origin] = self.weights.rho * (self.overlap(sent) + self.overlap(expected).conj())
        return errors

    def wimsl(self, errors: np.ndarray) -> float:
        """The paper's G."""
        return float(np.sum(self.pair_weights * np.abs(errors) ** 2))

    def gradients(self, sent: np.ndarray, expected: np.ndarray, slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Gradients of Re sum(conj(slopes) errors) by `sent` and by `expected`."""
        at_origin = self.weights.rho * slopes[self.origin][:, None]
        slopes = np.sqrt(2) * slopes
        slopes[self.origin] = 0
        by_sent, by_expected = self.zone.gradients(*self.flags(sent, expected), slopes)
        chirps = self.chirps[:, self.burst]
        return by_sent[:, self.burst] + at_origin * chirps, by_expected[:, self.burst] + at_origin.conj() * chirps


def peak_gain(sent: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """p_r^H p_s for each row."""
    return np.einsum("mn,mn->m", expected.conj(), sent)


def constant_modulus(peaks: np.ndarray) -> np.ndarray:
    return np.exp(1j * np.angle(peaks)) / np.sqrt(peaks.shape[1])


def unit_energy(peaks: np.ndarray) -> np.ndarray:
    return peaks / np.linalg.norm(peaks, axis=1, keepdims=True)

"""The direction of an echo, from its amplitudes on the virtual elements of an array."""

from collections.abc import Sequence

import numpy as np

_BEAMS_PER_LOBE = 16
_GRATING_LOBE = 0.98  # Of the main lobe's power. Another lobe as high as this cannot be told from it.
_NEWTON_STEPS = 3
_LONGEST_STEP = 0.05  # In the sine.
# An element is dead if it has under this share of the strongest one's power,
_DEAD = 0.01
_WEAK = 0.1  # or under this share,
_IN_THE_NOISE = 6.0  # and under so many noise powers.
_UNKNOWN_SINE = 0.7  # The deviation of the sine where one element is left, which tells no direction.


def _unambiguous_sine(rates: np.ndarray, step: float) -> float:
    """Half of the way to the first grating lobe."""
    offsets = np.arange(0, 2, step / 8)
    pattern = np.abs(np.exp(1j * np.outer(offsets, rates)).mean(axis=1)) ** 2
    inner = pattern[1:-1]
    lobes = offsets[1:-1][(inner > _GRATING_LOBE) & (inner > pattern[:-2]) & (inner >= pattern[2:])]
    return min(lobes[0] / 2, 1.0) if len(lobes) else 1.0


class Array:
    """An echo from theta has the phase 2 pi (p_receive + p_transmit) sin(theta), with positions in wavelengths.

    Where directions look alike, the one nearest to straight ahead is reported.
    """

    def __init__(self, antennas: Sequence[float] | None, transmit_antennas: Sequence[float] | None) -> None:
        positions = np.add.outer(transmit_antennas or [0.0], antennas or [0.0]).ravel()
        self._rates = 2 * np.pi * (positions - positions.mean())  # Of each element's phase, by the sine.
        step = 1 / (_BEAMS_PER_LOBE * max(np.ptp(positions), 1))
        self._reach = _unambiguous_sine(self._rates, step)
        self._sines = np.linspace(-self._reach, self._reach, int(2 * self._reach / step) + 2)
        self._beams = np.exp(-1j * np.outer(self._rates, self._sines))

    @property
    def unambiguous_deg(self) -> float:
        """Directions further than this from straight ahead look like nearer ones."""
        return float(np.degrees(np.arcsin(self._reach)))

    def __call__(self, amplitudes: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Angles and their standard deviations in degrees, from amplitudes[echo, element] with the variance `noise`.

        The third result says which elements are dead. Those are left out.
        """
        powers = np.abs(amplitudes) ** 2
        strongest = powers.max(axis=1, keepdims=True)
        dead = powers < np.maximum(_DEAD * strongest, np.minimum(_WEAK * strongest, _IN_THE_NOISE * noise[:, None]))
        amplitudes = np.where(dead, 0, amplitudes)
        sines, beams = self._best_beams(amplitudes)
        deviations = self._deviations(amplitudes, beams, dead, noise)

        has_direction = np.count_nonzero(~dead, axis=1) > 1
        sines = np.where(has_direction, np.clip(sines, -1, 1), 0.0)
        deviations = np.where(has_direction, deviations, _UNKNOWN_SINE)
        widest = np.arcsin(np.clip(np.abs(sines) + deviations, -1, 1))
        narrowest = np.arcsin(np.clip(np.abs(sines) - deviations, -1, 1))
        return np.degrees(np.arcsin(sines)), np.degrees(widest - narrowest) / 2, dead

    def _best_beams(self, amplitudes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The sine at which each echo's beam is strongest, by Newton's method from a grid, and that beam."""
        sines = self._sines[np.abs(np.einsum("ep,ps->es", amplitudes, self._beams)).argmax(axis=1)]
        for _ in range(_NEWTON_STEPS):
            terms = amplitudes * np.exp(-1j * sines[:, None] * self._rates)
            beams, first, second = (np.sum(terms * (-1j * self._rates) ** order, axis=1) for order in range(3))
            curvature = np.minimum(np.abs(first) ** 2 + (beams.conj() * second).real, -1e-300)
            sines = sines - np.clip((beams.conj() * first).real / curvature, -_LONGEST_STEP, _LONGEST_STEP)
        return sines, beams

    def _deviations(self, amplitudes: np.ndarray, beams: np.ndarray, dead: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """Of each sine. What a plane wave does not explain is noise too, such as phases that were never calibrated."""
        elements = np.count_nonzero(~dead, axis=1)
        sizes = np.abs(amplitudes) + 1e-30
        # A line through the phases leaves elements - 2 real degrees of freedom.
        misfit = (np.sum(sizes, axis=1) ** 2 - np.abs(beams) ** 2) / elements / np.maximum(elements / 2 - 1, 0.5)
        beyond_chance = (misfit > (2 + 20 / elements) * noise) & (elements > 2)
        noise = np.where(beyond_chance, misfit, noise)
        centres = sizes @ self._rates / sizes.sum(axis=1)
        levers = np.where(dead, 0, (self._rates - centres[:, None]) ** 2)
        return np.sqrt(noise / 2 * levers.sum(axis=1)) / (np.sum(sizes * levers, axis=1) + 1e-300)

"""The direction of an echo, from its amplitudes on the paths of an array."""

from collections.abc import Sequence

import numpy as np

_ALIKE = 0.98  # Of the main lobe's power. Another lobe as high as this cannot be told from it.
_DEAD, _NOISY = 0.01, 0.1  # Of the strongest path's power. A path under the first, or the second and lost in noise.


class Array:
    """An echo from theta has the phase 2 pi (p_receive + p_transmit) sin(theta), with places in wavelengths."""

    def __init__(self, antennas: Sequence[float] | None, transmit_antennas: Sequence[float] | None) -> None:
        places = np.add.outer(transmit_antennas or [0.0], antennas or [0.0]).ravel()
        self._rates = 2 * np.pi * (places - places.mean())
        step = 1 / (16 * max(np.ptp(places), 1))
        # Where directions look alike, the one nearest to straight ahead is reported.
        apart = np.arange(0, 2, step / 8)
        pattern = np.abs(np.exp(1j * np.outer(apart, self._rates)).mean(axis=1)) ** 2
        lobes = apart[1:-1][(pattern[1:-1] > _ALIKE) & (pattern[1:-1] > pattern[:-2]) & (pattern[1:-1] >= pattern[2:])]
        self._reach = min(lobes[0] / 2, 1.0) if len(lobes) else 1.0
        self._sines = np.linspace(-self._reach, self._reach, int(2 * self._reach / step) + 2)
        self._beams = np.exp(-1j * np.outer(self._rates, self._sines))

    @property
    def unambiguous_deg(self) -> float:
        """Directions further than this from straight ahead look like nearer ones."""
        return float(np.degrees(np.arcsin(self._reach)))

    def __call__(self, amplitudes: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Angles and their standard deviations in degrees, from (echoes, paths) amplitudes with variance `noise`.

        Also which paths are dead. Those are left out.
        """
        rates, powers = self._rates, np.abs(amplitudes) ** 2
        top = powers.max(axis=1, keepdims=True)
        dead = powers < np.maximum(_DEAD * top, np.minimum(_NOISY * top, 6 * noise[:, None]))
        amplitudes, paths = amplitudes * ~dead, np.count_nonzero(~dead, axis=1)
        sines = self._sines[np.abs(np.einsum("ep,ps->es", amplitudes, self._beams)).argmax(axis=1)]
        for _ in range(3):  # Newton's method on the beam's power.
            terms = amplitudes * np.exp(-1j * sines[:, None] * rates)
            beam, first, second = (np.sum(terms * (-1j * rates) ** order, axis=1) for order in range(3))
            curvature = np.minimum(np.abs(first) ** 2 + (beam.conj() * second).real, -1e-300)
            sines = sines - np.clip((beam.conj() * first).real / curvature, -0.05, 0.05)
        # What a plane wave does not explain is noise too, such as that of phases that were never calibrated.
        sizes = np.abs(amplitudes) + 1e-30
        misfit = (np.sum(sizes, axis=1) ** 2 - np.abs(beam) ** 2) / paths / np.maximum(paths / 2 - 1, 0.5)
        noise = np.where((misfit > (2 + 20 / paths) * noise) & (paths > 2), misfit, noise)
        levers = (rates - (sizes @ rates / sizes.sum(axis=1))[:, None]) ** 2 * ~dead
        spread = np.sqrt(noise / 2 * levers.sum(axis=1)) / (np.sum(sizes * levers, axis=1) + 1e-300)
        sines, spread = sines * (paths > 1), np.where(paths > 1, spread, 0.7)  # One path tells no direction.
        sines = np.clip(sines, -1, 1)
        widest, narrowest = (np.arcsin(np.clip(np.abs(sines) + sign * spread, -1, 1)) for sign in (1, -1))
        return np.degrees(np.arcsin(sines)), np.degrees(widest - narrowest) / 2, dead

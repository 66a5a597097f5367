"""The direction of an echo, from its amplitudes on the paths of an array."""

from collections.abc import Sequence

import numpy as np

_ALIKE = 0.98  # Of the main lobe's power. Another lobe as high as this cannot be told from it.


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

    def __call__(self, amplitudes: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Angles and their standard deviations in degrees, from (echoes, paths) amplitudes with variance `noise`."""
        rates, paths = self._rates, len(self._rates)
        sines = self._sines[np.abs(np.einsum("ep,ps->es", amplitudes, self._beams)).argmax(axis=1)]
        for _ in range(3):  # Newton's method on the beam's power.
            terms = amplitudes * np.exp(-1j * sines[:, None] * rates)
            beam, first, second = (np.sum(terms * (-1j * rates) ** order, axis=1) for order in range(3))
            curvature = np.minimum(np.abs(first) ** 2 + (beam.conj() * second).real, -1e-300)
            sines = sines - np.clip((beam.conj() * first).real / curvature, -0.05, 0.05)
        # What a plane wave does not explain is noise too, such as that of phases that were never calibrated.
        energy = np.abs(beam) ** 2 / paths
        misfit = (np.sum(np.abs(amplitudes) ** 2, axis=1) - energy) / max(paths - 1.5, 0.5)
        noise = np.where(misfit > (2 + 12 / paths) * noise, misfit, noise) if paths > 2 else noise
        spread = np.sqrt(noise * paths / (2 * energy * np.sum(rates**2) + 1e-300))
        sines = np.clip(sines, -1, 1)
        widest, narrowest = (np.arcsin(np.clip(np.abs(sines) + sign * spread, -1, 1)) for sign in (1, -1))
        return np.degrees(np.arcsin(sines)), np.degrees(widest - narrowest) / 2

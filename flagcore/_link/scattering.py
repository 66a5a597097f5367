"""Where the channel's power lies in delay and Doppler, from the pilot alone.

The maps of the last few frames, this one among them, give the statistics that an MMSE estimate of the taps needs. They
never depend on what was decoded, so a run of bad frames cannot spoil them.
"""

import math

import numpy as np
import scipy.linalg
import scipy.ndimage

from .._echo.waveforms import Waveforms
from .pilot_map import PilotMap
from .spread import SKIRT, Spread, delay_basis

_MEMORY = 2**14  # Samples that are averaged over. A clock that is 50 ppm off drifts by 0.8 samples in so many.
_MOST_WEIGHT = 0.5  # Of a frame in the averages, however long ago the one before it was.
_DEVIATIONS = 5  # By which a delay or a Doppler must stand over the noise. The taper makes that about 4 true ones.
_SIDELOBES = 0.3  # Of the noise. The pilot's own, beyond its zone, are the same in each frame and never average out.
_SIDELOBE_MARGIN = 2.0  # Over their mean power. Those of several paths may add in phase.
_IGNORED = 0.01  # The share of the power that may lie beyond each end of the delays and of the Dopplers.
_WEAKEST_SHAPE = 0.002  # Of the channel's power.
_LEAST_WIDTH = 0.5  # Bins of Doppler on each side of the centre: half of a cell.


class Scattering:
    """It sees delays up to `reach` samples and Dopplers up to `doppler_reach` bins, on each side of zero."""

    def __init__(self, waveforms: Waveforms, row: int, max_delay: int, max_doppler: int) -> None:
        # A lock may begin on a path at one end of the channel, and moves to its middle from there.
        self.reach = max_delay + 2 * SKIRT
        self.doppler_reach = math.ceil(1.5 * max_doppler) + 2
        self._delays = np.arange(-self.reach, self.reach + 1)
        self._dopplers = np.arange(-self.doppler_reach, self.doppler_reach + 1)
        self._pilot_map = PilotMap(waveforms, row, self._delays, self._dopplers)
        self._sidelobes = _sidelobe_profile(self._pilot_map.of_one_path())
        self._frames_remembered = _MEMORY / waveforms.length
        self.forget()

    def forget(self) -> None:
        """The noise's mean is taken out of both averages, so a cell that is empty holds about zero."""
        self._map = np.zeros((len(self._dopplers), len(self._delays)), np.float32)
        self._covariance = np.zeros((len(self._delays), len(self._delays)), np.complex64)
        self._frames = 0
        self._variance = 1.0  # Of the averages, over that of one frame.

    def move(self, delay: int, doppler: int) -> None:
        """From now on, frames are cut `delay` samples later and turned back by `doppler` more bins."""
        self._map = _shifted(self._map, doppler, delay)
        self._covariance = _shifted(self._covariance, delay, delay)

    def update(self, frame: np.ndarray, frames_since: int) -> Spread | None:
        """Take in one period, `frames_since` after the last. Returns None while nothing stands over the noise."""
        cells = self._pilot_map(frame)
        powers = _tapered_powers(cells)
        noise = _median(powers) / math.log(2)  # Most cells are empty, and their powers are exponential.

        self._frames += 1
        weight = max(1 / self._frames, min(frames_since / self._frames_remembered, _MOST_WEIGHT))
        self._variance = (1 - weight) ** 2 * self._variance + weight**2
        self._map += weight * (powers - noise - self._map)
        deviation = noise * math.sqrt(self._variance + _SIDELOBES**2)
        profile = self._map.sum(axis=0)
        sidelobes = np.convolve(np.maximum(profile, 0), self._sidelobes, "same")
        paths = _occupied(profile - _SIDELOBE_MARGIN * sidelobes, deviation * math.sqrt(len(self._dopplers)))
        if not len(paths):
            return None
        bins = _occupied(self._map[:, paths].sum(axis=1), deviation * math.sqrt(len(paths)))
        if not len(bins):
            return None

        in_band = cells[bins[0] : bins[-1] + 1]
        covariance = in_band.T @ in_band.conj()
        covariance.flat[:: len(covariance) + 1] -= len(in_band) * noise
        self._covariance += weight * (covariance - self._covariance)

        first_path, last_path = self._delays[paths[[0, -1]]].tolist()
        delays, basis = delay_basis(first_path, last_path, self.reach)
        taps = slice(delays[0] + self.reach, delays[-1] + self.reach + 1)
        shapes, shape_powers = self._shapes(basis.T @ self._covariance[taps, taps] @ basis, len(in_band), noise)
        if not len(shape_powers):
            return None
        lowest, highest = self._dopplers[bins[[0, -1]]].tolist()
        width = max((highest - lowest) / 2, _LEAST_WIDTH)
        return Spread(first_path, last_path, delays, basis @ shapes, shape_powers, (lowest + highest) / 2, width)

    def _shapes(self, covariance: np.ndarray, bins: int, noise: float) -> tuple[np.ndarray, np.ndarray]:
        """The covariance's eigenvectors that stand over the noise, and their eigenvalues.

        With r dimensions to each snapshot, noise alone reaches (1 + sqrt(r))^2 times its mean (Marchenko-Pastur).
        """
        powers, shapes = scipy.linalg.eigh(covariance, check_finite=False, driver="evd")
        ratio = len(powers) * self._variance / bins
        noise_edge = bins * noise * ((1 + math.sqrt(ratio)) ** 2 - 1)
        kept = powers > max(noise_edge, _WEAKEST_SHAPE * powers.sum())
        return shapes[:, kept], powers[kept]


def _tapered_powers(cells: np.ndarray) -> np.ndarray:
    """As if the frame had a Hann window, at the same noise. Without one, a path between two bins leaks into ten."""
    tapered = cells.copy()
    tapered[1:] -= cells[:-1] / 2
    tapered[:-1] -= cells[1:] / 2
    return (tapered.real**2 + tapered.imag**2) * (2 / 3)


def _sidelobe_profile(cells: np.ndarray) -> np.ndarray:
    """From the map of a path at its middle, the share of that path's power which shows at each other delay.

    The map reaches beyond the Flag's zone, where the sidelobes are high. What all delays share is counted as noise.
    """
    profile = np.sum(np.abs(cells) ** 2, axis=0)
    profile[len(profile) // 2] = 0
    return np.maximum(profile - _median(profile), 0)


def _median(values: np.ndarray) -> float:
    return float(np.partition(values.ravel(), values.size // 2)[values.size // 2])


def _occupied(profile: np.ndarray, deviation: float) -> np.ndarray:
    """The indices at which a power profile stands over the noise, but for those at its faint ends."""
    indices = np.flatnonzero(profile > _DEVIATIONS * deviation)
    powers = profile[indices]
    up_to = np.cumsum(powers)
    total = powers.sum()
    return indices[(up_to > _IGNORED * total) & (up_to - powers < (1 - _IGNORED) * total)]


def _shifted(values: np.ndarray, rows: int, columns: int) -> np.ndarray:
    """out[i, j] = values[i + rows, j + columns], or zero beyond the edges."""
    return scipy.ndimage.shift(values, (-rows, -columns), order=0)

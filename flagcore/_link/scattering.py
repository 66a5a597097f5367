"""Where the channel's power lies in delay and Doppler, from the pilot alone.

Each frame is sounded against the Flag's peak sequence, whose map has no curtain. The maps of the last few frames,
this one among them, give the statistics that an MMSE estimate of the taps needs. They never depend on what was decoded.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.ndimage

from .._compute.lanes import planes_of
from .._echo.waveforms import Waveforms
from .._fit.responses import Responses

_MEMORY = 2**15  # Samples that are averaged over. A clock that is 50 ppm off drifts by 1.6 samples in so many.
_DEVIATIONS = 4  # By which a delay or a Doppler must stand over the noise.
_IGNORED = 0.01  # The share of the power that may lie beyond each end of the delays and of the Dopplers.
_TAILS = 6  # Taps on each side of the paths. A path between samples has about 1 % of its power further out.
_WEAKEST_SHAPE = 0.002  # Of the channel's power.
_DOPPLER_MARGIN = 0.5  # Bins: half of a cell.


class Spread(NamedTuple):
    """The taps at `delays` are a sum of `shapes[delay, shape]`, which fade independently with these mean `powers`.

    Their Dopplers lie within `doppler_width` of `doppler_centre`, in bins.
    """

    delays: np.ndarray
    shapes: np.ndarray
    powers: np.ndarray
    doppler_centre: float
    doppler_width: float


class Scattering:
    """It sees delays up to `reach` samples and Dopplers up to `doppler_reach` bins, on each side of zero."""

    def __init__(self, waveforms: Waveforms, row: int, pilot: np.ndarray, max_delay: int, max_doppler: int) -> None:
        # A lock may begin on a path at one end of the channel, and moves to its middle from there.
        self.reach = max_delay + _TAILS
        self.doppler_reach = math.ceil(1.5 * max_doppler) + 2
        self._delays = np.arange(-self.reach, self.reach + 1)
        self._dopplers = np.arange(-self.doppler_reach, self.doppler_reach + 1)

        length = waveforms.length
        peak = waveforms.peak(row)
        reference = peak / np.vdot(pilot, peak)  # A path of gain 1 then gives a cell of 1.
        ends = (-self.reach, self.reach)
        self._responses = Responses.exact(reference[None, None], length, ends, length, self.doppler_reach)
        cycles = self._dopplers / length
        times = self._responses.centre + self._responses.hop * np.arange(self._responses.blocks)
        across_blocks = np.exp(-2j * np.pi * np.outer(cycles, times)) / self._responses.gain(cycles)[:, None]
        self._across_blocks = across_blocks.astype(np.complex64)
        self._least_weight = min(length / _MEMORY, 1.0)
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

    def update(self, frame: np.ndarray) -> Spread | None:
        """Take in one period of samples. Returns None while nothing stands over the noise."""
        responses = self._responses(planes_of(frame[None]), np.zeros(1, np.int64))[0]
        cells = self._across_blocks @ responses
        powers = cells.real**2 + cells.imag**2
        noise = _median(powers) / math.log(2)  # Most cells are empty, and their powers are exponential.

        self._frames += 1
        weight = max(1 / self._frames, self._least_weight)
        self._variance = (1 - weight) ** 2 * self._variance + weight**2
        self._map += weight * (powers - noise - self._map)
        deviation = noise * math.sqrt(self._variance)
        paths = _occupied(self._map.sum(axis=0), deviation * math.sqrt(len(self._dopplers)))
        if not len(paths):
            return None
        bins = _occupied(self._map[:, paths].sum(axis=1), deviation * math.sqrt(len(paths)))
        if not len(bins):
            return None

        in_band = cells[bins[0] : bins[-1] + 1]
        covariance = in_band.T @ in_band.conj()
        covariance.flat[:: len(covariance) + 1] -= len(in_band) * noise
        self._covariance += weight * (covariance - self._covariance)

        taps = slice(max(paths[0] - _TAILS, 0), paths[-1] + _TAILS + 1)
        shapes, shape_powers = self._shapes(taps, len(in_band), noise)
        if not len(shape_powers):
            return None
        lowest, highest = self._dopplers[bins[[0, -1]]].tolist()
        width = (highest - lowest) / 2 + _DOPPLER_MARGIN
        return Spread(self._delays[taps], shapes, shape_powers, (lowest + highest) / 2, width)

    def _shapes(self, taps: slice, bins: int, noise: float) -> tuple[np.ndarray, np.ndarray]:
        """The covariance's eigenvectors that stand over the noise, and their eigenvalues.

        With r dimensions to each snapshot, noise alone reaches (1 + sqrt(r))^2 times its mean (Marchenko-Pastur).
        """
        powers, shapes = scipy.linalg.eigh(self._covariance[taps, taps], check_finite=False, driver="evd")
        ratio = len(powers) * self._variance / bins
        noise_edge = bins * noise * ((1 + math.sqrt(ratio)) ** 2 - 1)
        kept = powers > max(noise_edge, _WEAKEST_SHAPE * powers.sum())
        return shapes[:, kept], powers[kept]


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

"""The carriers and the narrow stations in what a channel's model leaves of a look."""

from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.ndimage

from .._echo.ramps import shifted

_BANDS = 16  # The spectrum's floor is the median of each.
_MEDIAN_BINS = 128  # The most that a median is taken of.
_LINE_OVER_FLOOR = 25.0  # Noise passes this in one bin of 7e10.
_STATION_OVER_FLOOR = 3.0  # Beside such a line, in a mean of five bins.
_SKIRT = 8  # Bins on each side of a line.
_PURE = 0.8  # A line is a carrier if one tone has this share of the power within its skirts.
_MOST_CARRIERS = 6
_PRECISION = 1e-9  # Of the mean power, in single precision.


class Narrow(NamedTuple):
    """What was found, and its carriers in cycles a sample. It is `pure` if it is those alone."""

    samples: np.ndarray
    carriers: list[float]
    pure: bool

    @property
    def found(self) -> bool:
        return bool(self.carriers) or not self.pure


def narrow_part(residual: np.ndarray, harmless: float, cut_stations: bool, tails: float = 0.0, edge: int = 0) -> Narrow:
    """Carriers are fitted one by one, and then, with `cut_stations`, other lines are cut out of the spectrum.

    Lines with a `harmless` energy are left. So are those within `edge` bins of the band's edge that have no more than
    paths' `tails` have.
    """
    size = len(residual)
    found, carriers = np.zeros(size, np.complex64), list[float]()
    at_edge = slice(max(size // 2 - edge, 0), size // 2 + edge)
    while True:
        left = (residual - found).astype(np.complex64, copy=False)
        spectrum = scipy.fft.fft(left)
        powers = spectrum.real**2 + spectrum.imag**2
        over_floor = powers / _floor(powers)
        lines = over_floor > _LINE_OVER_FLOOR
        if powers[at_edge][lines[at_edge]].sum() < tails * size:
            lines[at_edge] = False
        if not powers[lines].sum() > harmless * size:
            return Narrow(found, carriers, pure=True)
        peak = int(np.argmax(powers * lines))
        cycles = _frequency(left, spectrum, peak)
        carrier = shifted(np.ones(size, np.complex64), cycles)
        total = np.vdot(carrier, left)
        around = powers.take(np.arange(peak - _SKIRT, peak + _SKIRT + 1), mode="wrap").sum()
        if abs(total) ** 2 < _PURE * around or len(carriers) == _MOST_CARRIERS:
            break
        found += carrier * np.complex64(total / size)
        carriers.append(cycles)
    if not cut_stations:
        return Narrow(found, carriers, pure=True)
    raised = scipy.ndimage.uniform_filter1d(over_floor, 5, mode="wrap") > _STATION_OVER_FLOOR
    labels = scipy.ndimage.label(raised | lines)[0]
    energies = np.bincount(labels, powers * lines)
    stations = energies[labels] > min(harmless * size, energies.max() / 2)
    return Narrow(found + scipy.fft.ifft(spectrum * stations), carriers, pure=False)


def _floor(powers: np.ndarray) -> np.ndarray:
    """The mean power of the noise at each bin. Beside a step in it, as at a filter's edge, the higher side counts.

    A rise that is narrower than a quarter of the band is a station's skirt, and is not followed.
    """
    width = max(len(powers) // _BANDS, 1)
    bands = powers[: len(powers) // width * width].reshape(-1, width)[:, :: max(width // _MEDIAN_BINS, 1)]
    middle = bands.shape[1] // 2
    medians = np.partition(bands, middle, axis=1)[:, middle]
    opened = scipy.ndimage.grey_opening(medians, 5, mode="wrap")
    highest = scipy.ndimage.maximum_filter1d(opened, 3, mode="wrap")
    floor = np.resize(np.repeat(highest, width), len(powers)) / np.float32(np.log(2))
    return floor + np.float32(_PRECISION * powers.mean()) + np.finfo(np.float32).tiny


def _frequency(residual: np.ndarray, spectrum: np.ndarray, peak: int) -> float:
    """Of a tone near the bin `peak`: from three bins, and then from the phase between the two halves."""
    size = len(residual)
    below, top, above = spectrum.take([peak - 1, peak, peak + 1], mode="wrap").astype(complex)
    cycles = (peak + np.clip(((below - above) / (2 * top - below - above)).real, -0.5, 0.5)) / size
    turned = shifted(residual, -cycles)
    turn = complex(turned[size // 2 :].sum()) * complex(turned[: size // 2].sum()).conjugate()
    return float(cycles + np.angle(turn) / (np.pi * size))

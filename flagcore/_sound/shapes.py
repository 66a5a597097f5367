"""The taps that one path gives, at any delay between samples."""

from collections.abc import Callable

import numpy as np
import scipy.fft
import scipy.interpolate

_PLACES = 4  # In a sample, at which a shape is measured. A spline
_DEGREE = 5  # of this degree errs by under -90 dB between them.
_BEYOND = 4  # Samples past the fitted taps.
_AT_ONCE = 32  # Looks


def taps_of_paths(taps: np.ndarray, delays: np.ndarray, period: int) -> np.ndarray:
    """[tap, path]: the taps, at whole delays, of paths of unit gain. They are a sinc that repeats with the period."""
    apart = (taps[:, None] - delays + period / 2) % period - period / 2
    centre = 0.0 if period % 2 else -0.5 / period  # Of the band, whose lowest bin has no twin in an even period.
    return np.sinc(apart) / np.sinc(apart / period) * np.exp(2j * np.pi * centre * apart)


class Shapes:
    """For a waveform that fills the band."""

    def __init__(self, period: int) -> None:
        self._period = period

    def taps(self, taps: np.ndarray, delays: np.ndarray) -> np.ndarray:
        """[tap, path]: the taps, at whole delays, of paths of unit gain."""
        return taps_of_paths(taps, delays, self._period)

    def overlaps(self, delays: np.ndarray) -> np.ndarray:
        """[path, path]: the correlations of what these paths deliver. Each path's own is 1."""
        return taps_of_paths(delays, delays, self._period)

    def frequencies(self, count: int) -> np.ndarray:
        """So many, spread evenly over the band that is sounded, in cycles a sample."""
        return (np.arange(count) + 0.5) / count - 0.5


class NarrowShapes(Shapes):
    """For a waveform with these `powers` by frequency, which leave a part of the band empty.

    The taps then show the channel only through the rest, so each path spreads over several, with high sidelobes.
    """

    def __init__(self, powers: np.ndarray, reach: int) -> None:
        super().__init__(len(powers))
        self._powers = powers / powers.mean()
        self._correlation = _by_lag(self._powers, reach)

    def overlaps(self, delays: np.ndarray) -> np.ndarray:
        return self._correlation(delays[:, None] - delays)

    def frequencies(self, count: int) -> np.ndarray:
        shares = np.cumsum(scipy.fft.fftshift(self._powers)) / self._period
        bins = np.searchsorted(shares, (np.arange(count) + 0.5) / count)
        return (bins - self._period // 2) / self._period


class FilteredShapes(NarrowShapes):
    """For a solver that passes so much of each frequency, whatever the delay."""

    def __init__(self, powers: np.ndarray, passed: np.ndarray, fitted: range) -> None:
        super().__init__(powers, len(fitted) + 2 * _BEYOND)
        self._response = _by_lag(passed, len(fitted) + 2 * _BEYOND)

    def taps(self, taps: np.ndarray, delays: np.ndarray) -> np.ndarray:
        return self._response(taps[:, None] - delays)


class MeasuredShapes(NarrowShapes):
    """For any other. `sound` gives its taps[path, fitted delay] for paths of unit gain at some delays."""

    def __init__(self, powers: np.ndarray, sound: Callable[[np.ndarray], np.ndarray], fitted: range) -> None:
        super().__init__(powers, len(fitted) + 2 * _BEYOND)
        delays = np.arange(_PLACES * (fitted[0] - _BEYOND), _PLACES * (fitted[-1] + _BEYOND) + 1) / _PLACES
        taps = np.concatenate([sound(some) for some in np.array_split(delays, -(-len(delays) // _AT_ONCE))])
        self._by_delay = scipy.interpolate.make_interp_spline(delays, taps.astype(complex), _DEGREE)
        self._first = fitted[0]

    def taps(self, taps: np.ndarray, delays: np.ndarray) -> np.ndarray:
        return self._by_delay(delays).T[taps - self._first]


def _by_lag(spectrum: np.ndarray, reach: int) -> scipy.interpolate.BSpline:
    """Its inverse transform, at any lag within `reach`."""
    lags = np.arange(-reach, reach + 1)
    parts = np.arange(_PLACES) / _PLACES
    turns = 2j * np.pi * scipy.fft.fftfreq(len(spectrum))
    values = [scipy.fft.ifft(spectrum * np.exp(turns * part)).take(lags, mode="wrap") for part in parts]
    return scipy.interpolate.make_interp_spline((lags[:, None] + parts).ravel(), np.ravel(values, "F"), _DEGREE)

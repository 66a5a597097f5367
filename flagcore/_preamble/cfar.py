"""The power that a preamble's correlation must have, given the residual: what its fit leaves of the samples.

Noise with the autocorrelation r gives a head with the autocorrelation R the mean power sum(r[lag] conj(R[lag])).
Summed over many lags, that allows for noise of any colour. But for a narrow head it then rests on few independent
samples, or *cells*, and needs a high threshold. So there is a ladder of estimates, from coarse to fine:

    rung 0      White noise, even in time. This is the normalised matched filter.
    rung 1      White noise, weighted in time by the head's power.
    rungs 2...  The same, summed out to lags of 1, 2, 4 and so on.
    the last    All the lags, under a Parzen window, which keeps the estimate positive.

The correlation must pass rung 0 and each rung that the residual shows to be needed, or else the last rung, which alone
discounts a signal outside the head's band or time. If the last rung has plenty of cells, it is the only one.

A narrow head's own echoes look like noise in its band. So it also passes if it is most of all that is there, and more
than a signal in half its band could give by chance. At the onset of a burst, to be most of it is enough: a payload
gives such a chance at every sample, but has only one onset.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.ndimage
import scipy.optimize
import scipy.signal

from .._compute.kernel import helper
from .._echo.region import Region
from .._search.threshold import exceedance
from .shapes import HEAD, Shapes

_PLENTY = 128  # Cells. With so many, estimating the noise costs under 0.5 dB at a pfa of 1e-9.
_ENOUGH = 40  # And with so many, 1.5 dB.
_SMOOTH = 16  # Symbols, over which the head's power is taken as even.
_LAG_SYMBOLS = 32  # Parzen's window over these reads noise in the head's band at most 3 % low.
_MOST_LAGS = 512
_WHITE = 0.1  # A head whose other lags hold less than this, beside 1 at lag 0, gathers noise of every colour alike.
# The deviations by which a rung must stand over a coarser one, to be needed. With few cells, to take white noise
# for coloured costs far more.
_DEVIATIONS, _DEVIATIONS_OF_FEW = 2.0, 4.5
_LEAST_EXCESS = 0.1  # And by this share.
MOSTLY_HEAD = 1.5  # A head with this times the residual's energy is 60 % of all that is there.
_QUIET = 0.25  # Of the residual's power. With less before the head, the residual came with it.
_OCCUPIED = 0.99  # The share of a head's energy that lies in what is called its band.
_SECOND_CHANCE = math.log(4)  # Where the last rung is a second way to pass, it gets a quarter of the false alarms.


class Ladder(NamedTuple):
    """A threshold is a multiple of its own rung's estimate of the noise."""

    envelopes: np.ndarray  # [row, n]: the head's smoothed magnitude over the window, at unit energy.
    weights: np.ndarray  # [row, rung, lag]: of the weighted residual's autocorrelation.
    cells: np.ndarray  # [row, rung]
    thresholds: np.ndarray  # [row, rung]
    ceilings: np.ndarray  # [row]: the multiple of rung 0 that is enough, whatever the others say.
    levels: np.ndarray  # [row]: the threshold for noise that is known.


def _level(pfa: float, bins: float, information: np.ndarray) -> float:
    """What known noise passes with the chance `pfa` for each sample, at any offset within `bins` on each side."""

    def excess(level: float) -> float:
        one, two = (exceedance(level, Region(0, starts, -bins, bins), information) for starts in (1, 2))
        return math.log(max(two - one, 1e-300) / pfa)

    return scipy.optimize.brentq(excess, 2, 200) if excess(2) > 0 else 2.0


def _envelopes(shapes: Shapes, oversample: int) -> np.ndarray:
    powers = np.array([np.mean(tables[:, HEAD] ** 2, axis=0, dtype=float).sum(axis=0) for tables in shapes.tables])
    inner = slice(shapes.margin, shapes.margin + shapes.length)
    powers[:, inner] = scipy.ndimage.uniform_filter1d(powers[:, inner], _SMOOTH * oversample, mode="reflect")
    return np.sqrt(np.maximum(powers, 0))


def autocorrelations(heads: np.ndarray) -> np.ndarray:
    """[row, lag], from 1 at lag 0."""
    length = heads.shape[1]
    spectra = np.abs(scipy.fft.fft(heads.astype(complex), 2 * length)) ** 2
    return scipy.fft.ifft(spectra)[:, :length] / spectra.mean(axis=1, keepdims=True)


def _lag_windows(correlations: np.ndarray) -> np.ndarray:
    """[rung, lag]. Rung 0 has a row too, though it is measured without the envelope."""
    length = correlations.shape[1]
    # The samples to a symbol, which a plain set does not state, are the width of the autocorrelation's main lobe.
    width = 2 * np.sum(np.abs(correlations[:, : length // 16]) ** 2, axis=1).max() - 1
    lags = min(round(_LAG_SYMBOLS * width), length // 4, _MOST_LAGS)
    parzen = scipy.signal.get_window("parzen", 2 * lags + 1, fftbins=False)[lags:]
    if 2 * np.sum(np.abs(parzen * correlations[:, : lags + 1])[:, 1:] ** 2, axis=1).max() < _WHITE:
        return np.ones((2, 1))
    reaches = [0, 0, *(2**power for power in range(int(math.log2(lags)) - 1))]
    return np.array([*(np.arange(lags + 1) <= reach for reach in reaches), parzen])


def _bandwidths(heads: np.ndarray) -> np.ndarray:
    """The least share of all frequencies that holds nearly all of each head's energy."""
    powers = np.abs(scipy.fft.fft(heads, 2 * heads.shape[1])) ** 2
    gathered = np.cumsum(np.sort(powers)[:, ::-1], axis=1, dtype=float)
    return np.mean(gathered < _OCCUPIED * gathered[:, -1:], axis=1)


def _energy_ratio(levels: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """The ratio of a head's energy to the residual's that noise passes as seldom as known noise passes `levels`.

    With n cells left, it passes r with the chance (1 + r)^-n. Fitting the gain, start and frequency uses up about 3.
    """
    return np.expm1(levels / np.maximum(cells - 3, 1))


def ladder_of(heads: np.ndarray, shapes: Shapes, oversample: int, pfa: float, max_offset: float) -> Ladder:
    """`pfa` is for each sample and all the rows together."""
    envelopes = _envelopes(shapes, oversample)
    correlations = autocorrelations(heads)
    windows = _lag_windows(correlations)
    weights = windows * correlations[:, None, : windows.shape[1]].conj()
    cells_in_time = np.sum(envelopes**2, axis=1) ** 2 / np.sum(envelopes**4, axis=1)
    cells = cells_in_time[:, None] / (2 * np.sum(np.abs(weights) ** 2, axis=2) - 1)
    cells[:, 0] = shapes.length
    weights[:, :, 1:] *= 2  # For the negative lags.

    bins = max_offset * shapes.length
    levels = np.array([_level(pfa / len(heads), bins, each.mean(axis=0)) for each in shapes.information])
    wanted = np.repeat(levels[:, None], len(windows), axis=1)
    wanted[cells[:, -1] < _PLENTY, -1] += _SECOND_CHANCE
    in_half_the_band = np.minimum(cells_in_time, shapes.length) * _bandwidths(heads) / 2
    ceilings = shapes.length * np.maximum(_energy_ratio(levels, in_half_the_band), MOSTLY_HEAD)
    return Ladder(envelopes.astype(np.float32), weights, cells, cells * _energy_ratio(wanted, cells), ceilings, levels)


@helper
def lagged(window: np.ndarray, size: int, lag: int) -> complex:
    """The autocorrelation of `size` samples, given as [real or imaginary part, n]."""
    a, b, c, d = window[0, lag:], window[1, lag:], window[0], window[1]
    real = imag = np.float32(0)
    for n in range(size - lag):
        real += a[n] * c[n] + b[n] * d[n]
        imag += b[n] * c[n] - a[n] * d[n]
    return complex(real, imag)


@helper
def measure_noise(
    ladder: Ladder, row: int, residual: np.ndarray, margin: int, length: int, weighted: np.ndarray, noises: np.ndarray
) -> None:
    """Fill `noises` with each rung's estimate. `weighted` is room for a copy of the residual."""
    envelope = ladder.envelopes[row]
    even = np.float32(0)
    for part in range(2):
        given, made, inner = residual[part], weighted[part], residual[part, margin:]
        for n in range(len(envelope)):
            made[n] = given[n] * envelope[n]
        for n in range(length):
            even += inner[n] * inner[n]
    noises[0] = even / length + 1e-30
    for rung in range(1, len(noises)):
        noises[rung] = 1e-30
    for lag in range(ladder.weights.shape[2]):
        correlation = lagged(weighted, len(envelope), lag)
        for rung in range(1, len(noises)):
            noises[rung] += (ladder.weights[row, rung, lag] * correlation).real
    noises[-1] = max(noises[-1], 1e-5 * noises[1])  # Under that, rounding could have made it negative.


@helper
def required_power(ladder: Ladder, row: int, noises: np.ndarray, before: float) -> float:
    """`before` is the mean power of the samples that lead up to the head."""
    cells, thresholds = ladder.cells[row], ladder.thresholds[row]
    by_last = thresholds[-1] * noises[-1]
    if cells[-1] >= _PLENTY:
        return by_last
    required = thresholds[0] * noises[0]
    trusted = 0
    for rung in range(1, len(noises)):
        deviation = np.sqrt(max(1 / cells[rung] - 1 / cells[trusted], 0.0))
        is_coloured = trusted > 0
        excess = deviation * (_DEVIATIONS if is_coloured or cells[rung] >= _ENOUGH else _DEVIATIONS_OF_FEW)
        stands_out = noises[rung] > noises[trusted] * (1 + max(excess, _LEAST_EXCESS))
        # The rung that stood out may still have read low.
        follows = is_coloured and (rung == trusted + 1 or cells[rung] >= _ENOUGH)
        if stands_out or follows:
            required = max(required, thresholds[rung] * noises[rung])
        if stands_out:
            trusted = rung
    is_onset = before < _QUIET * noises[0]
    ceiling = max(thresholds[0], MOSTLY_HEAD * cells[0]) if is_onset else ladder.ceilings[row]
    return min(required, by_last, ceiling * noises[0])

"""The wideband ambiguity function: the inner product of two echoes, of which the faster walks past the other."""

import numpy as np
import scipy.fft

from .._compute.kernel import kernel

_FINE = 32  # Points in a sample. The waveform is a straight line between them, to -69 dB.


@kernel
def _sum_products(fine: np.ndarray, size: int, roll: int, stretch: float, out: np.ndarray) -> None:
    """Fill `out[step, lag]`, whose steps are centred on zero and whose lags begin there.

    `fine` is one period of the waveform, with as much again on each side as the lags reach.
    """
    steps, lags = out.shape
    stride = _FINE // 4  # Each echo is half of a lag from the middle.
    reach = stride * lags
    period = len(fine) - 2 * reach - 1
    for index in range(steps):
        cycles = (index - steps // 2) / 2
        for n in range(size):
            time = (n - (size - 1) / 2) / size
            half_walk = stretch * cycles * time / 2
            slower = (_FINE * (n - roll - half_walk)) % period
            faster = (_FINE * (n - roll + half_walk)) % period
            one, one_past = int(slower) % period + reach, np.float32(slower % 1)
            other, other_past = int(faster) % period + reach, np.float32(faster % 1)
            phase = np.complex64(np.exp(2j * np.pi * cycles * time))
            for lag in range(lags):
                earlier = fine[one] + one_past * (fine[one + 1] - fine[one])
                later = fine[other] + other_past * (fine[other + 1] - fine[other])
                out[index, lag] += earlier.conjugate() * later * phase
                one += stride
                other -= stride


def wideband_page(spectrum: np.ndarray, size: int, roll: int, stretch: float, lags: int, steps: int) -> np.ndarray:
    """[lag, step], as a page of `reference.Table.cells`, for the waveform with this spectrum.

    Both counts are odd. Echoes are never more than half of a period apart, so lags well beyond that stay zero.
    """
    period = len(spectrum)
    padded = np.zeros(_FINE * period, np.complex64)
    padded[np.rint(scipy.fft.fftfreq(period) * period).astype(int)] = spectrum
    half = np.zeros((steps, lags // 2 + 1), np.complex64)
    needed = min(half.shape[1], period + 8)
    reach = _FINE // 4 * needed
    fine = (_FINE * scipy.fft.ifft(padded)).take(np.arange(-reach, len(padded) + reach + 1), mode="wrap")
    sums = np.zeros((steps, needed), np.complex64)
    _sum_products(fine, size, roll, float(stretch), sums)
    half[:, :needed] = sums
    return np.vstack([half[::-1, :0:-1].conj().T, half.T])

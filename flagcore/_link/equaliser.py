"""A linear MMSE equaliser with soft cancellation, on short overlapping blocks.

Each block is equalised in frequency, as if the channel stood still in it. Only the residual passes through the filter,
so the better the symbols are known, the less that assumption and the filter's own noise gain cost.
"""

import functools

import numpy as np
import scipy.fft
from numpy.lib.stride_tricks import sliding_window_view

from .._compute.fft import fast_size
from .scattering import Spread

_LEAST_GAIN = 1e-6  # Keeps the variance finite where the channel has faded to nothing.


@functools.lru_cache(maxsize=64)
def _fourier_matrix(size: int) -> np.ndarray:
    return scipy.fft.fft(np.eye(size, dtype=np.complex64))


class Equaliser:
    """For blocks of `hop` symbols, in a channel that is a sum of the spread's shapes."""

    def __init__(self, spread: Spread, hop: int) -> None:
        self._hop = hop
        # The filter is longer than the channel. It is given the channel's length on each side of a block.
        self._size = fast_size(hop + 2 * max(len(spread.delays), int(np.abs(spread.delays).max())))
        self._spectra = spread.shapes.T @ _fourier_matrix(self._size)[spread.delays]

    def __call__(
        self, residual: np.ndarray, gains: np.ndarray, variances: np.ndarray, noise: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Unbiased estimates of how far each symbol is from what was assumed, and the variance of each block's.

        `gains` is [block, shape], and `variances[block]` says how uncertain the assumed symbols were.
        """
        margin = (self._size - self._hop) // 2
        padded = np.zeros(len(residual) + 2 * margin, np.complex64)
        padded[margin:-margin] = residual
        spectra = scipy.fft.fft(sliding_window_view(padded, self._size)[:: self._hop])

        responses = gains @ self._spectra
        powers = responses.real**2 + responses.imag**2
        weights = 1 / (variances[:, None] * powers + noise)
        own_gains = np.maximum((powers * weights).mean(axis=1), _LEAST_GAIN)  # From each symbol to its own estimate.
        spectra *= responses.conj()
        spectra *= weights
        corrections = scipy.fft.ifft(spectra, overwrite_x=True)[:, margin:-margin] / own_gains[:, None]
        return corrections.ravel(), 1 / own_gains - variances

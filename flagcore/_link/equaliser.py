"""A linear MMSE equaliser with soft cancellation, on short overlapping blocks.

Each block is equalised in frequency, as if the channel stood still in it. Only the residual passes through the filter,
so the better the symbols are known, the less that assumption and the filter's own noise gain cost.
"""

import numpy as np
import scipy.fft

from .._compute.fft import fast_size
from .._compute.kernel import inner_kernel
from .._compute.lanes import LANES, aligned, conj, put, squared, take
from .._compute.plans import Plan, plan, transform
from .spread import SKIRT, Spread

_LEAST_GAIN = 1e-6  # Keeps the variance finite where the channel has faded to nothing.


class Equaliser:
    """For blocks of `hop` symbols, in a channel that is a sum of the spread's shapes."""

    def __init__(self, spread: Spread, hop: int) -> None:
        # The filter is longer than the channel. It is given the channel's length on each side of a block.
        length = max(spread.last_path, 0) - min(spread.first_path, 0) + 4 * SKIRT
        size = fast_size(hop + 2 * length)
        self._margin = (size - hop) // 2
        self._plans = plan(size), plan(size, inverse=True)
        wrapped = np.zeros((size, len(spread.powers)), np.complex64)
        np.add.at(wrapped, spread.delays % size, spread.shapes)
        self._spectra = np.ascontiguousarray(scipy.fft.fft(wrapped, axis=0).T)
        self._work = aligned((3, size), np.complex64)
        self._powers = aligned((2, size))

    def __call__(
        self, residual: np.ndarray, gains: np.ndarray, variances: np.ndarray, noise: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Unbiased estimates of how far each symbol is from what was assumed, and the variance of each block's.

        `gains` is [block, shape], and `variances[block]` says how uncertain the assumed symbols were.
        """
        padded = np.zeros(len(residual) + 2 * self._margin, np.complex64)
        padded[self._margin : -self._margin] = residual
        corrections = np.empty_like(residual)
        errors = np.empty_like(variances)
        channel = gains, self._spectra, variances, np.float32(noise)
        _equalise(padded, channel, self._plans, self._work, self._powers, corrections, errors)
        return corrections, errors


@inner_kernel
def _equalise(
    padded: np.ndarray,
    channel: tuple,
    plans: tuple[Plan, Plan],
    work: np.ndarray,
    real_work: np.ndarray,
    corrections: np.ndarray,
    errors: np.ndarray,
) -> None:
    gains, spectra, variances, noise = channel
    forward, inverse = plans
    piece, spectrum, response = work[0], work[1], work[2]
    powers, weights = real_work[0], real_work[1]
    size = len(piece)
    hop = len(corrections) // len(gains)
    margin = (size - hop) // 2
    for block in range(len(gains)):
        for n in range(0, size, LANES):
            put(piece, n, take(padded, block * hop + n))
            channel_here = take(spectra[0], n) * gains[block, 0]
            for shape in range(1, len(spectra)):
                channel_here += take(spectra[shape], n) * gains[block, shape]
            put(response, n, channel_here)
            put(powers, n, squared(channel_here))
        transform(forward, piece, spectrum)

        variance = variances[block]
        passed = np.float32(0)
        for n in range(size):
            weights[n] = np.float32(1) / (variance * powers[n] + noise)
            passed += powers[n] * weights[n]
        own_gain = max(float(passed) / size, _LEAST_GAIN)  # From each symbol to its own estimate.
        errors[block] = 1 / own_gain - variance

        for n in range(0, size, LANES):
            put(spectrum, n, take(spectrum, n) * conj(take(response, n)) * take(weights, n))
        transform(inverse, spectrum, piece)
        for n in range(0, hop, LANES):
            put(corrections, block * hop + n, take(piece, margin + n) * (1 / (size * own_gain)))

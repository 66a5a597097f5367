"""Sums of lag products against the zone's Doppler ramps, exp(j 2 pi doppler n / N), and their adjoints."""

import numpy as np
import scipy.fft


class ByFft:
    """A whole transform of each line, of which the zone's bins are kept."""

    def __init__(self, length: int, frame: int, dopplers: np.ndarray) -> None:
        self._length, self._frame, self._bins = length, frame, dopplers % length

    def forward(self, products: np.ndarray) -> np.ndarray:
        """(..., L) to (..., dopplers). It overwrites `products`."""
        n = self._length
        for start in range(n, self._frame, n):  # The ramp repeats after N samples.
            tail = products[..., start : start + n]
            products[..., : tail.shape[-1]] += tail
        return scipy.fft.ifft(products[..., :n], norm="forward", overwrite_x=True)[..., self._bins]

    def adjoint(self, weights: np.ndarray) -> np.ndarray:
        n, negative = self._length, len(self._bins) // 2
        spectra = np.zeros((*weights.shape[:-1], n), complex)
        spectra[..., : negative + 1] = weights[..., negative:]
        spectra[..., n - negative :] += weights[..., :negative]
        ramps = scipy.fft.fft(spectra, overwrite_x=True)
        if self._frame == n:
            return ramps
        return np.concatenate([ramps] * (self._frame // n) + [ramps[..., : self._frame % n]], axis=-1)


class ByBlocks:
    """For a few bins of a long line. Over a short block the ramps barely turn, so a few shapes span them all."""

    def __init__(self, length: int, frame: int, dopplers: np.ndarray) -> None:
        self._frame, self._block = frame, min(length // (2 * len(dopplers)), 4096)
        within, starts = np.arange(self._block), np.arange(0, frame, self._block)
        shapes, sizes, mixes = np.linalg.svd(np.exp(2j * np.pi / length * np.outer(within, dopplers)), False)
        rank = np.count_nonzero(sizes > 1e-10 * sizes[0])  # The error is 200 dB down.
        self._shapes = np.ascontiguousarray(shapes[:, :rank] * sizes[:rank])
        turns = np.exp(2j * np.pi / length * np.outer(starts, dopplers))
        self._mixes = (turns[:, None] * mixes[:rank]).reshape(-1, len(dopplers))

    def forward(self, products: np.ndarray) -> np.ndarray:
        lines, whole = products.shape[:-1], self._frame // self._block * self._block
        moments = products[..., :whole].reshape(*lines, -1, self._block) @ self._shapes
        last = products[..., whole:] @ self._shapes[: self._frame - whole]
        moments = np.concatenate([moments.reshape(*lines, -1), last], axis=-1)
        return moments[..., : len(self._mixes)] @ self._mixes

    def adjoint(self, weights: np.ndarray) -> np.ndarray:
        moments = (weights.conj() @ self._mixes.T).conj().reshape(-1, self._shapes.shape[1])
        return (moments @ self._shapes.T.conj()).reshape(*weights.shape[:-1], -1)[..., : self._frame]


def doppler_sums(length: int, frame: int, dopplers: np.ndarray) -> ByFft | ByBlocks:
    few = len(dopplers) <= min(length // 256, 257)
    return (ByBlocks if few else ByFft)(length, frame, dopplers)

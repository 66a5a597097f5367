"""Noise of a given spectrum, as a stream with no seams."""

from collections.abc import Callable

import numpy as np
import scipy.fft


class ShapedNoise:
    """Complex noise whose power at each frequency, in cycles a sample, follows `shape`, and whose mean power is 1.

    Pieces twice as long as a call's overlap by half, under a window whose square sums to 1.
    """

    def __init__(self, size: int, shape: Callable[[np.ndarray], np.ndarray], random: np.random.Generator) -> None:
        powers = shape(scipy.fft.fftfreq(2 * size))
        self._gains, self._random = np.sqrt(powers / powers.sum() / 2).astype(np.float32), random
        self._window = np.sin(np.pi * (np.arange(2 * size) + 0.5) / (2 * size)).astype(np.float32)
        self._tail = np.zeros(size, np.complex64)
        self()

    def __call__(self) -> np.ndarray:
        white = self._random.standard_normal(2 * len(self._gains), np.float32).view(np.complex64)
        head, tail = np.split(scipy.fft.ifft(white * self._gains, norm="forward") * self._window, 2)
        head += self._tail
        self._tail = tail
        return head

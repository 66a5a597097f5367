"""One low-pass filter for both streams, which takes a few per cent off the edges of the band.

A signal that reaches half of the sample rate has no short interpolator. Its echo between samples has tails that fall as
1 / delay, so that 100 taps would cancel the leakage by only 24 dB, and each radio treats those frequencies differently.
Behind this filter the tails are short, and the same filter at a fractional delay interpolates exactly.
"""

import math

import numpy as np
import scipy.fft
import scipy.signal
import scipy.special

from .._compute.lanes import LANES, aligned
from .cut import Cut
from .overlap_save import OverlapSave

_STOP_BAND_DB = 75.0
_RESPONSE_POINTS = 4096


def low_pass(reach: int, delay: float = 0.0, response: np.ndarray | None = None) -> np.ndarray:
    """A Kaiser-windowed sinc whose stop band begins at half of the rate, as weights for `OverlapSave`.

    It delays by a part of a sample, and has a radio's `response`, which is in rising frequency.
    """
    transition = (_STOP_BAND_DB - 8) / (2.285 * 2 * np.pi * 2 * reach)  # Kaiser's formula, in cycles a sample.
    width = 1 - transition
    times = np.arange(-reach, reach + 1) + delay
    inside = np.sqrt(np.maximum(1 - (times / (reach + 1)) ** 2, 0))
    beta = scipy.signal.kaiser_beta(_STOP_BAND_DB)
    weights = width * np.sinc(width * times) * scipy.special.i0(beta * inside) / scipy.special.i0(beta)
    if response is None:
        return weights
    frequencies = scipy.fft.fftfreq(_RESPONSE_POINTS)
    gains = np.interp(frequencies, np.sort(scipy.fft.fftfreq(len(response))), response)
    return scipy.fft.fft(scipy.fft.ifft(weights, _RESPONSE_POINTS) * gains)[: len(weights)]


def exponent_of(frame: np.ndarray) -> int | None:
    """The power of two that brings a frame's peak to between 1/2 and 1. None if a sample is not finite."""
    parts = frame.view(frame.real.dtype)
    peak = max(float(parts.max()), -float(parts.min()))
    if not math.isfinite(peak):
        return None
    return min(-math.frexp(peak)[1], np.finfo(parts.dtype).maxexp - 1)


class Band:
    """Passes one frame at a time through any of some `filters`, from its sample `first` on, for `count` samples."""

    def __init__(self, cut: Cut, first: int, count: int, filters: list[np.ndarray]) -> None:
        self.noise_gain = float(np.sum(np.abs(filters[0]) ** 2))
        self._first = first
        self._blocks = OverlapSave(count, len(filters[0]))
        self._responses = [self._blocks.response(each) for each in filters]
        self._padded = aligned(cut.reach + cut.span + self._blocks.block + LANES, np.complex64)
        self.frame = self._padded[cut.reach :][: cut.span]  # As it was loaded, times its gain.

    def load(self, frame: np.ndarray, exponent: int) -> float:
        """With a gain of 2^`exponent`, which changes no digit. Returns its energy behind that gain."""
        parts = self.frame.view(np.float32)
        given = frame.view(frame.real.dtype)
        np.multiply(given, given.dtype.type(2.0**exponent), out=parts, casting="same_kind")
        self._blocks.load(self._padded, self._first)
        return float(np.dot(parts, parts))

    def write(self, out: np.ndarray, which: int = 0, gain: float = 1.0) -> None:
        """The frame behind one of the filters."""
        self._blocks.filter(self._responses[which] * np.float32(gain), out)

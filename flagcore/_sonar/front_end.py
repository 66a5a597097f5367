"""From a microphone's real samples to complex frames, which may begin between samples and follow another clock.

A frame is filtered to the band, sampled at the player's own instants, and mixed down. An echo's Doppler shift takes it
a little past the band's edge. The filter lets that through, and it folds over, as it does in the detector's model.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.signal

from .signal import BAND, LENGTH, PASS_HZ, STOP_HZ

_TAIL_S = 4 / (STOP_HZ - PASS_HZ)  # After which the filter's response is 80 dB down.
_CLOCK_SLACK = 2e-3  # By which a frame may be longer than it should be.
_STEP_PRECISION = 1e-6  # A step that is off by half of this changes a frame by -80 dB.


@functools.lru_cache(maxsize=8)
def _chirp_z(lines: int, turn: complex) -> scipy.signal.CZT:
    """values[n] = the sum over k of lines[k] exp(turn k n)"""
    return scipy.signal.CZT(lines, LENGTH, np.exp(turn))


class Tuning(NamedTuple):
    """Where a frame lies, and how it is filtered."""

    start: float  # In samples of the microphone.
    step: float  # The same, from one of the frame's samples to the next.
    channel: int
    equaliser: np.ndarray | float = 1.0  # At `FrontEnd.offsets`.

    def later(self, samples: float) -> "Tuning":
        """By so many of the frame's own samples."""
        return self._replace(start=self.start + samples * self.step)


class FrontEnd:
    """Keeps the samples that are still needed, as (channels, samples)."""

    def __init__(self, sample_rate: float, carrier: float) -> None:
        self.sample_rate = sample_rate
        self.step = sample_rate / BAND
        self.cycles = carrier / BAND  # Of the carrier, in one of the frame's samples.
        self._tail = math.ceil(_TAIL_S * sample_rate)
        self._size = scipy.fft.next_fast_len(math.ceil(LENGTH * self.step * (1 + _CLOCK_SLACK)) + 2 * self._tail, True)
        offsets = scipy.fft.rfftfreq(self._size, 1 / sample_rate) - carrier
        self._bins = np.flatnonzero(np.abs(offsets) < STOP_HZ)
        self.offsets = offsets[self._bins]  # Hz from the carrier.
        beyond = np.clip((np.abs(self.offsets) - PASS_HZ) / (STOP_HZ - PASS_HZ), 0, 1)
        self._filter = np.cos(np.pi / 2 * beyond) ** 2 / self._size

        self._pieces: list[np.ndarray] = []
        self._first = 0  # The index of their first sample,
        self.end = 0  # and of the one after their last.

    @property
    def channels(self) -> int:
        return len(self._pieces[0]) if self._pieces else 0

    def append(self, samples: np.ndarray) -> None:
        self._pieces.append(samples)
        self.end += samples.shape[1]

    def holds(self, tuning: Tuning) -> bool:
        """Whether all of this frame's samples have come."""
        return math.floor(tuning.start) - self._tail + self._size <= self.end

    def forget_before(self, tuning: Tuning) -> None:
        first = min(math.floor(tuning.start) - self._tail, self.end)
        if first > self._first:
            self._pieces = [self.samples(first, self.end)]
            self._first = first

    def samples(self, first: int, end: int) -> np.ndarray:
        if len(self._pieces) > 1:
            self._pieces = [np.concatenate(self._pieces, axis=1)]
        return self._pieces[0][:, first - self._first : end - self._first]

    def frame(self, tuning: Tuning) -> np.ndarray:
        first = math.floor(tuning.start) - self._tail
        heard = self.samples(first, first + self._size)[tuning.channel]
        lines = scipy.fft.rfft(heard)[self._bins] * self._filter * tuning.equaliser
        # Sum that Fourier series at the frame's instants. Only the middle line's phase needs the exact step.
        turn = 2j * np.pi / self._size
        rounded = self.step * (1 + _STEP_PRECISION * round((tuning.step / self.step - 1) / _STEP_PRECISION))
        transform = _chirp_z(len(lines), turn * rounded)
        values = transform(lines * np.exp(turn * self._bins * (tuning.start - first)))
        middle = len(lines) // 2
        turns = turn * (self._bins[middle] * tuning.step - middle * rounded) - 2j * np.pi * self.cycles
        return values * np.exp(turns * np.arange(LENGTH))

    def frames(self, tuning: Tuning, count: int) -> np.ndarray:
        return np.array([self.frame(tuning.later(index * LENGTH)) for index in range(count)])

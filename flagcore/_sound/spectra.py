"""Doppler spectra by Welch's method, over the runs of frames that follow each other."""

import collections
import itertools
from collections.abc import Iterator

import numpy as np
import scipy.fft

_SEGMENT_FRAMES = 16
_LEAST_SEGMENT = 64  # Snapshots
_LEAST_RUN = 4  # Snapshots
_ENOUGH = 0.5  # Of the frames.


def segment_frames(instants: int, joined: bool) -> int:
    """The frames in a segment. They are `joined` if their instants are evenly spaced, as those of bursts are not."""
    return max(_SEGMENT_FRAMES, _LEAST_SEGMENT // instants) if joined else 1


def _segments(numbers: np.ndarray, frames: int) -> Iterator[slice]:
    """They overlap by three quarters. A run that is too short for one is a segment by itself.

    Short runs blur the spectrum, so they are used only as far as the longer ones hold too few of the frames.
    """
    edges = np.r_[0, np.flatnonzero(np.diff(numbers) != 1) + 1, len(numbers)]
    longest_first = np.sort(np.diff(edges))[::-1]
    enough = np.searchsorted(np.cumsum(longest_first), _ENOUGH * len(numbers))
    shortest = min(longest_first[enough], frames)
    for first, end in itertools.pairwise(edges.tolist()):
        if end - first >= shortest:
            for start in range(first, max(end - frames, first) + 1, max(frames // 4, 1)):
                yield slice(start, min(start + frames, end))


class Welch:
    """For the frames with these `numbers`, of so many `instants` each. Spectra are in rising frequency, and sum to the
    mean power. Each rests on `looks` independent values.
    """

    def __init__(self, numbers: np.ndarray, instants: int, frames: int) -> None:
        self.size, self._instants = 2 * frames * instants, instants
        self._segments = [each for each in _segments(numbers, frames) if self._count(each) >= _LEAST_RUN]
        self._counts = collections.Counter(map(self._count, self._segments))
        self._snapshots = max(sum(map(self._count, self._segments)), 1)
        self._windows = {count: self._window(count) for count in self._counts}
        squares = sum(times * count**2 for count, times in self._counts.items())
        self.looks = max(self._snapshots**2 / max(squares, 1) / 2, 1)  # Overlapping segments count by half.

    def _count(self, segment: slice) -> int:
        return (segment.stop - segment.start) * self._instants

    def _window(self, count: int) -> np.ndarray:
        window = np.hanning(count + 2)[1:-1]
        return window * np.sqrt(count / self.size) / np.linalg.norm(window)

    def _mean(self, total: np.ndarray) -> np.ndarray:
        return scipy.fft.fftshift(total, axes=-1) / self._snapshots

    def of(self, series: np.ndarray) -> np.ndarray:
        """From [frame, instant, antenna pair, item] to [item, frequency], as a mean over the antenna pairs."""
        total = np.zeros((series.shape[-1], self.size))
        for segment in self._segments:
            snapshots = series[segment].reshape(-1, *series.shape[2:])
            spectra = scipy.fft.fft(snapshots.T * self._windows[len(snapshots)].astype(np.float32), self.size)
            total += np.mean(spectra.real**2 + spectra.imag**2, axis=1)
        return self._mean(total)

    def of_window(self) -> np.ndarray:
        """What a tap of 1 that stands still gives."""
        total = np.zeros(self.size)
        for count, times in self._counts.items():
            total += times * np.abs(scipy.fft.fft(self._windows[count], self.size)) ** 2
        return self._mean(total)

    def widening(self, powers: np.ndarray) -> float:
        """What the windows add to the variance of the spectrum of a series with these `powers[frame, instant]`.

        It is in cycles a snapshot, squared. The sum of |(w h)'|^2 is that of w^2 |h'|^2, less that of w w'' |h|^2.
        """
        squares = scipy.fft.fftfreq(self.size) ** 2
        bends = {
            count: window * scipy.fft.ifft(squares * scipy.fft.fft(window, self.size))[:count].real
            for count, window in self._windows.items()
        }
        added = total = 0.0
        for segment in self._segments:
            some = powers[segment].ravel()
            added += bends[len(some)] @ some
            total += self._windows[len(some)] ** 2 @ some
        return added / total if total > 0 else 0.0

    def of_noise(self, covariance: np.ndarray) -> np.ndarray:
        """For noise with this covariance between a frame's instants. Each frame's noise is its own."""
        levels, shapes = np.linalg.eigh(covariance)
        shapes = (shapes * np.sqrt(np.maximum(levels, 0))).T
        total = np.zeros(self.size)
        for count, times in self._counts.items():
            parts = self._windows[count].reshape(-1, 1, self._instants) * shapes
            total += times * np.sum(np.abs(scipy.fft.fft(parts, self.size)) ** 2, axis=(0, 1))
        return self._mean(total)

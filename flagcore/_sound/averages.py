"""Running sums over a stream's taps, in flat memory: their power, their spectra, and an even sample of them."""

import copy

import numpy as np
import scipy.fft

from .solvers import Solver

_SEGMENT_FRAMES, _LEAST_SEGMENT, _LEAST_RUN = 16, 64, 4  # The last two are snapshots.
_MOST_KEPT = 2**20  # Taps


class Spectra:
    """Welch's sums: of each delay's spectrum, of what noise adds to one with a mean of 1, and of the window's own."""

    def __init__(self, size: int, delays: int, noise_shape: np.ndarray) -> None:
        self.power, self.noise, self.window = np.zeros((delays, size)), np.zeros(size), np.zeros(size)
        self.snapshots = self.segments = 0
        levels, shapes = np.linalg.eigh(noise_shape)
        self._shapes, self._known = (shapes * np.sqrt(np.maximum(levels, 0))).T, dict[int, tuple[np.ndarray, ...]]()

    def add(self, taps: np.ndarray) -> None:
        """One segment, as [snapshot, path, delay]."""
        count, size = len(taps), len(self.noise)
        if count not in self._known:
            window = np.hanning(count + 2)[1:-1]
            window *= np.sqrt(count / size) / np.linalg.norm(window)
            parts = window.reshape(-1, 1, len(self._shapes)) * self._shapes  # Each frame's noise is its own.
            noise = np.sum(np.abs(scipy.fft.fft(parts, size)) ** 2, axis=(0, 1))
            self._known[count] = window.astype(np.float32), noise, np.abs(scipy.fft.fft(window, size)) ** 2
        window, noise, own = self._known[count]
        spectra = scipy.fft.fft(taps.T * window, size)
        self.power = self.power + np.mean(spectra.real**2 + spectra.imag**2, axis=1)
        self.noise, self.window = self.noise + noise, self.window + own
        self.snapshots, self.segments = self.snapshots + count, self.segments + 1


class Averages:
    """Taps come as [frame, instant, path, delay]. Frames are `joined` if their instants are evenly spaced."""

    def __init__(self, solver: Solver, delays: int, joined: bool) -> None:
        instants = len(solver.instants)
        self._frames = max(_SEGMENT_FRAMES, _LEAST_SEGMENT // instants) if joined else 1
        self._spectra = Spectra(2 * self._frames * instants, delays, solver.noise_shape)
        self.power, self.noise, self.frames = np.zeros(delays), np.zeros(delays), 0
        self._run: list[np.ndarray] = []
        self._next, self._summed = -1, False  # The frame that would go on with the run, and whether it gave a segment.
        self._kept: list[np.ndarray] = []
        self.stride, self._seen, self._held = 1, 0, 0

    def add(self, numbers: np.ndarray, taps: np.ndarray, noise: np.ndarray, records: np.ndarray) -> None:
        """`noise` is [frame, delay], and `records` holds the same snapshots, to keep some of."""
        self.power += np.mean(taps.real**2 + taps.imag**2, axis=(1, 2)).sum(axis=0, dtype=float)
        self.noise, self.frames = self.noise + noise.sum(axis=0), self.frames + len(taps)
        for number, frame in zip(numbers.tolist(), taps, strict=True):
            if number != self._next:
                self._end_run(self._spectra)
                self._run, self._summed = [], False
            self._run.append(frame)
            self._next = number + 1
            if len(self._run) == self._frames:
                self._spectra.add(np.concatenate(self._run))
                self._run, self._summed = self._run[max(self._frames // 4, 1) :], True
        both = np.empty(len(records), [("record", records.dtype), ("linear", np.complex128, taps.shape[2:])])
        both["record"], both["linear"] = records, taps.reshape(-1, *taps.shape[2:])
        self._keep(both)

    def _end_run(self, spectra: Spectra) -> None:
        if not self._summed and sum(map(len, self._run)) >= _LEAST_RUN:
            spectra.add(np.concatenate(self._run))

    def spectra(self) -> Spectra:
        self._end_run(spectra := copy.copy(self._spectra))
        return spectra

    def _keep(self, records: np.ndarray) -> None:
        self._kept.append(some := records[-self._seen % self.stride :: self.stride].copy())
        self._seen, self._held = self._seen + len(records), self._held + len(some)
        while len(self._kept) > 256 or (self._held > 256 and self._held * records["linear"][0].size > _MOST_KEPT):
            step = 1 if len(self._kept) > 256 else 2
            self._kept, self.stride = [self.kept()[::step].copy()], self.stride * step
            self._held = len(self._kept[0])

    def kept(self) -> np.ndarray:
        """Every `stride`-th snapshot: its `record`, and the `linear` taps that the sums are of."""
        return np.concatenate(self._kept)

"""The published two-step rule, kept faithful as a baseline: whole bins, one threshold and no subtraction."""

import math

import numpy as np

from .._fft import Transform
from .._sets import SequenceSet
from .curtains import CURTAIN
from .finder import FOUND, Result, Task
from .fit import Fit
from .peaks import PeakSearch
from .waveforms import Waveforms


class PaperFinder:
    """`grid` > 1 then moves each detection to the best point of a grid that many times finer."""

    def __init__(self, task: Task, batch: int, sequences: SequenceSet, response: np.ndarray | None, grid: int):
        size = sequences.frame_length
        self._task, self._grid, self._length = task, grid, sequences.length
        self._references = Waveforms(sequences, size if sequences.periodic else 2 * size, response, sequences.reference)
        self._rows = task.rows
        self._at_zero = {row: self._references.stream(row, 0)[:size].conj() for row in self._rows}
        self._variances = {row: np.diag(np.linalg.inv(task.waveforms.information(row))) / 2 for row in self._rows}
        self._transform, self._peaks = (Transform(1, self._length), PeakSearch(self._references, task.region, 1))
        self.fit = Fit(task.waveforms, batch, 1)  # It only measures the frames.

    def __call__(self, frames: np.ndarray) -> Result:
        found, saturated = [], 0
        active = self.fit.start(frames)
        state = self.fit.state[: len(frames)]
        for frame in active:
            # The paper's threshold is a power, which its step 2 adds to an amplitude. Both are amplitudes here.
            threshold = math.sqrt(-state["noise"][frame] * math.log(self._task.pfa))
            peaks = [peak for row in self._rows for peak in self._two_steps(frames, frame, row, threshold)]
            peaks.sort(key=lambda peak: -abs(peak[3]))
            saturated += len(peaks) > self._task.max_targets
            peaks = [self._measure(frames[frame], *peak[:3]) for peak in peaks[: self._task.max_targets]]
            left = state["energy"][frame] - sum(abs(peak[3]) ** 2 for peak in peaks)
            noise = state["noise"][frame] = max(left, 1e-4 * state["energy"][frame]) / frames.shape[1]
            for row, delay, doppler, amplitude in peaks:
                stds = np.sqrt(self._variances[row] * noise / abs(amplitude) ** 2 + 1 / (12 * self._grid**2))
                if abs(doppler) >= self._task.notch:
                    found.append((frame, row, delay, doppler, amplitude, noise, *stds))
        return Result.of(self.fit, np.array(found, FOUND), saturated)

    def _two_steps(self, frames: np.ndarray, frame: int, row: int, threshold: float) -> list[tuple]:
        length, region, path = self._length, self._task.region, self._peaks.path
        xi = int(path.rates[row])

        # Step 1: the line at zero delay, which crosses every curtain.
        product = frames[frame] * self._at_zero[row]
        self._transform.source[0] = np.pad(product, (0, -len(product) % length)).reshape(-1, length).sum(axis=0)
        low, high = region.tones(xi)
        tones = np.arange(math.ceil(low), math.floor(high) + 1)[:length]
        heights = np.abs(self._transform(1)[0, tones % length])
        order = np.argsort(-heights)[: 4 * self._task.max_targets]

        # Step 2: along each curtain, the points that stand a threshold above the mean of the others.
        peaks, delays = [], path.first + np.arange(path.lags)
        for tone in tones[order[heights[order] > threshold]]:
            line = np.abs(self._peaks.lines(frames, np.array([(0, frame, row, tone, 0)], CURTAIN))[0, : path.lags])
            dopplers = (tone + xi * delays + length // 2) % length - length // 2
            standing = line > threshold + (line.sum() - line) / (len(line) - 1)
            standing &= (region.min_delay <= delays) & (delays <= region.max_delay)
            standing &= (region.min_doppler <= dopplers) & (dopplers <= region.max_doppler)
            peaks += [(row, delays[lag], dopplers[lag], line[lag]) for lag in np.flatnonzero(standing)]
        return peaks

    def _measure(self, frame: np.ndarray, row: int, delay: float, doppler: float) -> tuple:
        """The highest point of the fine grid within three quarters of a bin, and its amplitude."""
        size, reach = len(frame), 3 * self._grid // 4
        offsets, times = np.arange(-reach, reach + 1) / self._grid, np.arange(size) - (size - 1) / 2
        products = np.array([frame * self._references.stream(row, delay + step)[:size].conj() for step in offsets])
        cells = np.array([products @ np.exp(-2j * np.pi * (doppler + step) / self._length * times) for step in offsets])
        across, along = np.unravel_index(np.argmax(np.abs(cells)), cells.shape)
        return row, delay + offsets[along], doppler + offsets[across], cells[across, along]

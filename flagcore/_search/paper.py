"""The published two-step rule, kept faithful as a baseline: whole bins, one threshold and no subtraction."""

import math

import numpy as np
import scipy.fft

from .._clean.phase_noise import Fixed
from .._compute.fft import Transform
from .._echo.ramps import delayed
from .._echo.waveforms import Waveforms
from .._fit.echoes import Limits
from .._fit.fit import Fit
from .._sequences.sets import SequenceSet
from .peaks import PeakSearch
from .task import Task


class PaperFinder:
    """`grid` > 1 then moves each detection to the best point of a grid that many times finer."""

    def __init__(self, task: Task, batch: int, sequences: SequenceSet, response: np.ndarray | None, grid: int):
        size = sequences.frame_length
        self._task, self._grid, self._length = task, grid, sequences.length
        self._references = Waveforms(sequences, size if sequences.periodic else 2 * size, response, sequences.reference)
        self._rows = task.rows
        self._at_zero = {row: self._references.stream(row, 0)[:size].conj() for row in self._rows}
        self._variances = {row: np.diag(np.linalg.inv(task.waveforms.information(row))) / 2 for row in self._rows}
        self._transform = Transform(1, self._length)
        self._peaks = PeakSearch(self._references, task.region, 1, task.layout)
        self.fit = Fit(task.waveforms, batch, task.max_targets, Limits(0.0, math.inf, math.inf))
        self.fit.subtracted = False

    def __call__(self, frames: np.ndarray, fixed: Fixed | None = None) -> Fit:
        """The echoes go in the fit, unsubtracted and with no limit to their `power`: this rule has judged them."""
        active, frames, state = self.fit.start(frames), frames.reshape(-1, self.fit.size), self.fit.state
        for frame in active:
            # The paper's threshold is a power, which its step 2 adds to an amplitude. Both are amplitudes here.
            threshold = math.sqrt(-state["noise"][frame] * math.log(self._task.pfa))
            peaks = [peak for row in self._rows for peak in self._two_steps(frames, frame, row, threshold)]
            peaks.sort(key=lambda peak: -abs(peak[3]))
            state["stopped"][frame] = state["missed"][frame] = len(peaks) > self._task.max_targets
            peaks = [self._measure(frames[frame], *peak[:3]) for peak in peaks[: self._task.max_targets]]
            left = state["energy"][frame] - sum(abs(peak[3]) ** 2 for peak in peaks)
            noise = state["noise"][frame] = max(left, 1e-4 * state["energy"][frame]) / frames.shape[1]
            state["count"][frame] = len(peaks)
            self.fit.amplitudes[frame, : len(peaks), 0, 0] = [peak[3] for peak in peaks]
            for echo, (row, delay, doppler, amplitude) in zip(self.fit.echoes[frame], peaks, strict=False):
                echo["row"], echo["delay"], echo["doppler"] = row, delay, doppler
                echo["energy"], echo["power"] = abs(amplitude) ** 2, math.inf
                variances = self._variances[row] / abs(amplitude) ** 2 + 1 / (12 * self._grid**2 * noise)
                echo["delay_variance"], echo["doppler_variance"] = variances
        return self.fit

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
            line = np.abs(self._peaks.line(self.fit, frame, row, tone))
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
        late = scipy.fft.ifft([delayed(self._references.spectra[row], delay + step) for step in offsets])[:, :size]
        turns = np.vander(np.exp(-2j * np.pi / self._grid / self._length * times), len(offsets), increasing=True)
        slowest = frame * np.exp(-2j * np.pi * (doppler + offsets[0]) / self._length * times)
        cells = (turns.T * slowest) @ late.conj().T
        across, along = np.unravel_index(np.argmax(np.abs(cells)), cells.shape)
        return row, delay + offsets[along], doppler + offsets[across], cells[across, along]

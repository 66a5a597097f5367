"""The published two-step rule, kept faithful as a baseline: whole bins, one threshold and no subtraction."""

import math
from typing import NamedTuple

import numpy as np
import scipy.fft

from .._clean.learned import LearnedClutter
from .._compute.fft import Transform
from .._echo.ramps import delayed
from .._echo.waveforms import Waveforms
from .._fit.residuals import Residuals
from .._fit.solution import Solution
from .._sequences.sets import SequenceSet
from .peaks import PeakSearch
from .task import Task

_CURTAINS_PER_TARGET = 4
_LEAST_LEFT = 1e-4  # Of a frame's energy. Whole bins cannot tell a lower noise from what they miss of an echo.


class _Peak(NamedTuple):
    row: int
    delay: float
    doppler: float
    amplitude: complex


class PaperSearch:
    """It takes the place of a `Pursuit`. `grid` > 1 moves each detection to the best point of a finer grid."""

    def __init__(self, task: Task, batch: int, sequences: SequenceSet, response: np.ndarray | None, grid: int):
        size = sequences.frame_length
        self._task = task
        self._grid = grid
        self._length = sequences.length
        self._references = Waveforms(sequences, size if sequences.periodic else 2 * size, response, sequences.reference)
        self._at_zero_delay = {row: self._references.stream(row, 0)[:size].conj() for row in task.rows}
        self._variances = {row: np.diag(np.linalg.inv(task.waveforms.information(row))) / 2 for row in task.rows}
        self._transform = Transform(1, self._length)
        self._peaks = PeakSearch(self._references, task.region, 1, task.layout)
        self.solution = Solution.empty(Residuals(task.waveforms, batch, colour=task.noise_gain), task.max_targets)

    def load(self, samples: np.ndarray) -> np.ndarray:
        """As `Pursuit.load`."""
        self.solution.clear()
        usable = self.solution.residuals.load(samples)
        self.solution.outcomes["noise"] = self.solution.residuals.levels["noise"]
        return usable

    def __call__(self, samples: np.ndarray, clutter: LearnedClutter | None = None) -> Solution:
        """The echoes are not subtracted, and have no limit to their `power`: this rule has judged them."""
        for frame in self.load(samples).tolist():
            self._search(frame)
        return self.solution

    def _search(self, frame: int) -> None:
        task, (residuals, echoes, _, outcomes, _) = self._task, self.solution
        samples, energy = residuals.samples[frame, 0], residuals.levels["energy"][frame]
        # The paper's threshold is a power, which its step 2 adds to an amplitude. Both are amplitudes here.
        threshold = math.sqrt(-energy / len(samples) * math.log(task.pfa))
        peaks = [peak for row in task.rows for peak in self._two_steps(frame, row, threshold)]
        peaks.sort(key=lambda peak: -abs(peak.amplitude))
        outcomes["missed"][frame] = len(peaks) > task.max_targets
        peaks = [self._on_finer_grid(samples, peak) for peak in peaks[: task.max_targets]]

        left = energy - sum(abs(peak.amplitude) ** 2 for peak in peaks)
        noise = task.noise_gain * max(left, _LEAST_LEFT * energy) / len(samples)
        outcomes["noise"][frame] = noise
        echoes.counts[frame] = len(peaks)
        for slot, peak in enumerate(peaks):
            echoes.amplitudes[frame, slot, 0, 0] = peak.amplitude
            echo = echoes.records[frame, slot]
            echo["row"], echo["delay"], echo["doppler"] = peak.row, peak.delay, peak.doppler
            echo["energy"] = abs(peak.amplitude) ** 2
            echo["power"] = math.inf
            echo["pending"] = True
            by_grid = 1 / (12 * self._grid**2 * noise)
            echo["delay_variance"], echo["doppler_variance"] = self._variances[peak.row] / echo["energy"] + by_grid

    def _two_steps(self, frame: int, row: int, threshold: float) -> list[_Peak]:
        length, region, points = self._length, self._task.region, self._peaks.points
        residuals = self.solution.residuals
        xi = int(points.slopes[row])

        # Step 1: the line at zero delay, which crosses every curtain.
        product = residuals.samples[frame, 0] * self._at_zero_delay[row]
        self._transform.source[0] = np.pad(product, (0, -len(product) % length)).reshape(-1, length).sum(axis=0)
        low, high = region.tones(xi)
        tones = np.arange(math.ceil(low), math.floor(high) + 1)[:length]
        heights = np.abs(self._transform(1)[0, tones % length])
        highest = np.argsort(-heights)[: _CURTAINS_PER_TARGET * self._task.max_targets]

        # Step 2: along each curtain, the points that stand a threshold above the mean of the others.
        peaks = []
        delays = points.first + np.arange(points.lags)
        for tone in tones[highest[heights[highest] > threshold]]:
            line = np.abs(self._peaks.line(residuals, frame, row, tone))
            dopplers = (tone + xi * delays + length // 2) % length - length // 2
            mean_of_others = (line.sum() - line) / (len(line) - 1)
            standing = (line > threshold + mean_of_others) & region.holds(delays, dopplers)
            peaks += [_Peak(row, delays[lag], dopplers[lag], line[lag]) for lag in np.flatnonzero(standing)]
        return peaks

    def _on_finer_grid(self, samples: np.ndarray, peak: _Peak) -> _Peak:
        """The highest point of the fine grid within three quarters of a bin, with its complex amplitude."""
        size, reach = len(samples), 3 * self._grid // 4
        offsets = np.arange(-reach, reach + 1) / self._grid
        times = np.arange(size) - (size - 1) / 2
        spectrum = self._references.spectra[peak.row]
        references = scipy.fft.ifft([delayed(spectrum, peak.delay + offset) for offset in offsets])[:, :size]
        turns = np.vander(np.exp(-2j * np.pi / self._grid / self._length * times), len(offsets), increasing=True)
        at_slowest = samples * np.exp(-2j * np.pi * (peak.doppler + offsets[0]) / self._length * times)
        cells = (turns.T * at_slowest) @ references.conj().T
        faster, later = np.unravel_index(np.argmax(np.abs(cells)), cells.shape)
        return _Peak(peak.row, peak.delay + offsets[later], peak.doppler + offsets[faster], cells[faster, later])

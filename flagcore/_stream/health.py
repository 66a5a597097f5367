"""The stream's totals and levels, and one plain warning for each thing that is wrong with it.

Levels are taken at set places in the stream, so that nothing here depends on how it was cut into chunks.
"""

import logging
import math

import numpy as np

from .._common.units import decibels
from .._fit.solution import Solution
from .._report.reporter import Report
from .clipping import CLIPPING, clipped_share

_CLIPPING_PROBE = 4096  # Samples
_COSTLY = 0.25  # The blanked share of time and frequency from which interference earns a warning: 1.2 dB.
_INTERFERENCE_MEMORY = 64  # Frames
_TOTALS = ("frames", "detections", "invalid_frames", "shed_frames", "saturated_frames", "gaps", "lost_samples")


class Health:
    """`excerpt` keeps the first channel's samples from the last checkpoint. The levels come from its first `probe`."""

    def __init__(self, probe: int, excerpt: int) -> None:
        self.totals = dict.fromkeys(_TOTALS, 0)
        self.input_power = self.noise_power = math.nan
        self.clipped_share = self.interference_share = 0.0
        self.warnings: dict[str, str] = {}  # By topic.
        self._probe, self._excerpt = probe, np.empty(excerpt, np.complex64)
        self._filled = self.excerpt_start = 0
        self._open = True

    def warn(self, topic: str, message: str) -> None:
        if topic not in self.warnings:
            self.warnings[topic] = message
            logging.getLogger("flagcore").warning(message)

    @property
    def excerpt(self) -> np.ndarray:
        return self._excerpt[: self._filled]

    def checkpoint(self) -> None:
        """The next samples begin a new excerpt."""
        self._open = True

    def listen(self, samples: np.ndarray, index: int) -> None:
        """Hear the stream's samples from `index` on."""
        if self._open or (self._filled < self._probe and index != self.excerpt_start + self._filled):
            self._open, self._filled, self.excerpt_start = False, 0, index
        before = self._filled
        if before < len(self._excerpt) and index == self.excerpt_start + before:
            self._filled = min(before + len(samples), len(self._excerpt))
            with np.errstate(over="ignore", invalid="ignore"):
                self._excerpt[before : self._filled] = samples[: self._filled - before]
            if before < self._probe <= self._filled:
                self._measure(self._excerpt[: self._probe])

    def _measure(self, samples: np.ndarray) -> None:
        with np.errstate(over="ignore", invalid="ignore"):
            power = float(np.einsum("n,n", samples.view(np.float32), samples.view(np.float32))) / len(samples)
        if math.isfinite(power):
            weight, self.input_power = 1.0 if math.isnan(self.input_power) else 0.5, power
            self.clipped_share += weight * (clipped_share(samples[-_CLIPPING_PROBE:]) - self.clipped_share)
            if self.clipped_share > CLIPPING:
                self.warn("clipping", f"the input is clipping ({self.clipped_share:.1%} of samples): lower the gain")

    def count_frames(self, valid: int, invalid: int) -> None:
        self.totals["frames"] += valid
        self.totals["invalid_frames"] += invalid
        if invalid:
            self.warn("invalid", "the input holds NaN or infinite samples: their frames are dropped")

    def count(self, solution: Solution, report: Report) -> None:
        """Take in one batch."""
        frames = solution.geometry.frames
        valid = np.flatnonzero(np.isfinite(solution.input_energy))
        self.count_frames(len(valid) * frames, (solution.frames - len(valid)) * frames)
        self.totals["saturated_frames"] += int(np.count_nonzero(report.saturated)) * frames
        self.totals["detections"] += len(report.records)
        blanked = solution.blanked[valid]
        if len(valid):
            colour = solution.residuals.levels["colour"][valid[-1]]
            self.noise_power = float(solution.noise[valid[-1]] / colour / (1 - blanked[-1]))
        for share in blanked.tolist() if self.interference_share or np.count_nonzero(blanked) else ():
            self.interference_share += (share - self.interference_share) * min(frames / _INTERFERENCE_MEMORY, 0.5)
            self.interference_share *= self.interference_share > 1e-5
            if self.interference_share > _COSTLY:
                self.warn(
                    "interference",
                    "interference takes a quarter of the time and band, which costs over 1 dB: try another carrier",
                )

    def silence(self, locked: bool | None) -> str:
        """Why there has been no detection, where no set has been seen in the stream."""
        if self.input_power == 0:
            reason = "no signal: the input is all zeros"
        elif locked is False:
            reason = "no lock: sync finds no direct path"
        else:
            reason = "no signal: no echo of this set is in the zone"
        level = f" (input level {decibels(self.input_power):.0f} dB)" if self.input_power > 0 else ""
        return f"{reason}{level}. Check the transmitter, the set, the gains and the timing"

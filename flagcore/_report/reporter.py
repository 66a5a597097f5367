"""From a batch's fit to detection records, in the user's units."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._common.records import DETECTION
from .._fit.fit import Fit
from .._frames.framing import Frames
from .._search.task import Task
from .angles import Array
from .selection import Rules, select


class Report(NamedTuple):
    """Of one batch. The records' `time_s` and their metres are still to be filled in."""

    records: np.ndarray
    starts: np.ndarray  # The stream index of each record's frame.
    saturated: np.ndarray  # For each of the fit's frames.
    dead: np.ndarray | None = None  # [record, path]: whether the echo is missing there.


class Reporter:
    def __init__(self, task: Task, antennas: Sequence[float] | None, transmit_antennas: Sequence[float] | None) -> None:
        self._rules, self._layout, self._waveforms = Rules.of(task), task.layout, task.waveforms
        self.array = Array(antennas, transmit_antennas) if task.layout.paths > 1 else None

    def __call__(self, fit: Fit, frames: Frames) -> Report:
        found, saturated = select(fit, self._rules, frames.late)
        layout, waveforms, out = self._layout, self._waveforms, np.empty(len(found), DETECTION)
        if not len(found):
            return Report(out, frames.starts[:0], saturated)
        firsts = found["frame"] * layout.frames
        out["frame"], out["frames"], out["sequence"] = frames.numbers[firsts], layout.frames, found["row"]
        for name in ("delay", "doppler", "delay_std", "doppler_std"):
            out[name] = found[name]
        out["snr_db"] = 10 * np.log10(found["energy"] / found["noise"])
        to_start = -np.pi * (layout.span(waveforms.frame_length) - 1) / waveforms.length  # From the middle.
        own = fit.amplitudes[found["frame"], found["echo"], 0, 0]
        turns = np.exp(1j * to_start * found["doppler"]) / waveforms.norms[found["row"]]
        # NumPy's complex product rounds a lone value differently, so the last bit would depend on the chunks.
        out["amplitude_re"] = own.real * turns.real - own.imag * turns.imag
        out["amplitude_im"] = own.real * turns.imag + own.imag * turns.real
        out["angle_deg"] = out["angle_std_deg"] = np.nan
        dead = None
        if self.array:
            echoes = fit.echoes[found["frame"], found["echo"]]
            noise = found["noise"] / layout.frames * np.maximum(echoes["energy"] / echoes["power"], 1)
            paths = fit.amplitudes[found["frame"], found["echo"], 0]
            out["angle_deg"], out["angle_std_deg"], dead = self.array(paths, noise)
        return Report(out, frames.starts[firsts], saturated, dead)

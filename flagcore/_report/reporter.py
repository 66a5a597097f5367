"""From a batch's solution to detection records, in the user's units."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._common.records import DETECTION
from .._fit.solution import Solution
from .._frames.framing import Frames
from .._search.task import Task
from .angles import Array
from .selection import Wanted, select
from .sign_flips import SignFlips


class Report(NamedTuple):
    """Of one batch. The records' `time_s` and their metres are still to be filled in."""

    records: np.ndarray
    starts: np.ndarray  # The stream index of each record's frame.
    saturated: np.ndarray  # For each of the solution's frames.
    dead: np.ndarray | None = None  # [record, element]: whether the echo is missing there.


class Reporter:
    def __init__(self, task: Task, antennas: Sequence[float] | None, transmit_antennas: Sequence[float] | None) -> None:
        self._wanted = Wanted.of(task)
        self._geometry = geometry = task.geometry
        self._norms = task.waveforms.norms
        self._sign_flips = SignFlips(task.waveforms, geometry) if task.may_carry_data else None
        self.array = Array(antennas, transmit_antennas) if geometry.elements > 1 else None

    def __call__(self, solution: Solution, frames: Frames) -> Report:
        geometry = self._geometry
        echoes = self._sign_flips(solution) if self._sign_flips else solution.echoes
        found, saturated = select(solution, echoes, self._wanted, frames.late)
        records = np.empty(len(found), DETECTION)
        if not len(found):
            return Report(records, frames.starts[:0], saturated)

        first_frames = found["frame"] * geometry.frames
        records["frame"] = frames.numbers[first_frames]
        records["frames"] = geometry.frames
        records["sequence"] = found["row"]
        for name in ("delay", "doppler", "delay_std", "doppler_std"):
            records[name] = found[name]
        records["snr_db"] = 10 * np.log10(found["energy"] / found["noise"])

        # The fit's amplitudes are at the CPI's middle, for a waveform of unit energy. The user's are at its start.
        amplitudes = echoes.amplitudes[found["frame"], found["slot"], 0]
        to_start = -np.pi * (geometry.span - 1) / geometry.length
        gains = np.exp(1j * to_start * found["doppler"]) / self._norms[found["row"]]
        first_path = amplitudes[:, 0]
        # NumPy's complex product rounds a lone value differently, so the last bit would depend on the chunks.
        records["amplitude_re"] = first_path.real * gains.real - first_path.imag * gains.imag
        records["amplitude_im"] = first_path.real * gains.imag + first_path.imag * gains.real

        records["angle_deg"] = records["angle_std_deg"] = np.nan
        dead = None
        if self.array:
            fitted = echoes.records[found["frame"], found["slot"]]
            variances = found["noise"] / geometry.frames * np.maximum(fitted["energy"] / fitted["power"], 1)
            records["angle_deg"], records["angle_std_deg"], dead = self.array(amplitudes, variances)
        return Report(records, frames.starts[first_frames], saturated, dead)

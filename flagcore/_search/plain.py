"""The search of a plain set. It has no curtains, so every cycle maps the region."""

import functools
from collections.abc import Iterator

import numpy as np

from .._echo.sweep import TWIN
from .._fit.reference import Reference
from .._fit.solution import Solution
from .map import Map
from .outside import SweptPlane, sharpened
from .proposal import Proposal
from .task import Task, table_error

_OFF_GRID = 0.8  # The least share of its power that a peak shows in the map.
_SIDELOBE_MARGIN = 2.5  # Over the highest sidelobe, for noise and for other echoes' sidelobes.
_WRAPPED_ERROR = 4.0  # The table's error over the frame's length, for each share of the frame that a delay wraps round.
_MOST_ERROR = 0.3  # Of an echo's power, over the threshold. With 1, no echo of a short code could pass its own error.

# A peak in the guard may be a sidelobe of an echo further out. The plane is swept for one that has
_GUARD_SHARE = 1 / 3  # this share of the highest peak's power,
_CLEAR = 14.0  # and so many noise powers, which a peak that a high pfa lets through has not.
_FAR_ECHO = 2.0  # What it finds there must be this much stronger than the map's highest peak.
_SWEPT_MARGIN = 16  # Doppler bins that the sweep covers beyond twice the region's.

# Of peaks that look alike, so much favour goes to one in the region, and so much less to the farthest from its middle.
_INSIDE_FAVOUR = 0.15
_DISTANCE_PENALTY = 0.05


class PlainSearch:
    """A `Search`. A cycle takes only the peaks that cannot be sidelobes of its highest one. The others wait."""

    def __init__(self, task: Task, solution: Solution) -> None:
        self._task = task
        self._solution = solution
        self.gate = _OFF_GRID * task.to_propose / task.layout.senders
        self.complete = np.zeros(len(solution.outcomes), bool)
        self._map = Map(task.whole, task.geometry, task.searched, lone=True)
        fastest = 2 * task.searched.max_doppler + _SWEPT_MARGIN
        self._plane = functools.cache(lambda: SweptPlane(task.waveforms, 0.0, fastest))
        _ = task.whole.table, task.sidelobe

    def start(self) -> None:
        """Nothing is kept from one cycle to the next."""

    def table_error(self, reference: Reference) -> float:
        """Chance overlaps grow with the main lobe."""
        waveforms = self._task.waveforms
        size = waveforms.frame_length
        wrapped = min(_WRAPPED_ERROR * waveforms.zone[0] / size, 1) / size
        share = (table_error(waveforms) + wrapped) * waveforms.widths[0] * waveforms.widths[1]
        return min(share, _MOST_ERROR / self._task.to_accept)

    def free_of_strong_echoes(self, frames: np.ndarray) -> np.ndarray:
        """That cannot be told without a map."""
        return frames[:0]

    def measure_curtain_noise(self, frames: np.ndarray) -> None:
        """There is none. `Colour` gives the noise as the waveform sees it."""

    def suspects(self, frames: np.ndarray) -> np.ndarray:
        """The map sees every echo."""
        return frames[:0]

    def propose_further(self, suspects: np.ndarray) -> Iterator[Proposal]:
        return iter(())

    def propose(self, frames: np.ndarray, troubled: np.ndarray) -> Iterator[Proposal]:
        candidates = np.concatenate([self._candidates(frame) for frame in frames.tolist()])
        yield Proposal(frames, candidates, self._task.whole)

    def _candidates(self, frame: int) -> np.ndarray:
        task, residuals = self._task, self._solution.residuals
        frames, noise = np.array([frame]), residuals.levels["noise"][frame]
        peaks = self._map(residuals, frames, np.full(1, self.gate * noise), task.capacity)
        peaks = peaks[np.abs(peaks["delay"] + 1e-3) <= task.waveforms.period / 2]  # Each delay of the period once.
        if not len(peaks):
            return peaks
        powers = peaks["power"]
        inside = task.reported.holds(peaks["delay"], peaks["doppler"])
        if task.sidelobe.level > TWIN:
            return peaks[[self._likeliest(peaks, inside)]]
        if powers[~inside].max(initial=0) > max(_GUARD_SHARE * powers.max(), _CLEAR * noise):
            far = self._plane()(residuals, frames)
            if len(far) and far["power"][0] * task.layout.frames > _FAR_ECHO * powers.max():
                return sharpened(residuals, task.whole, far)
        return peaks[powers >= _SIDELOBE_MARGIN * task.sidelobe.level * powers.max()]

    def _likeliest(self, peaks: np.ndarray, inside: np.ndarray) -> int:
        """Of peaks that may all be one echo's."""
        region = self._task.region
        middle = (region.min_delay + region.max_delay) / 2
        distances = np.abs(peaks["doppler"]) + np.abs(peaks["delay"] - middle) / self._task.geometry.samples_per_cell
        nearness = 1 - _DISTANCE_PENALTY * distances / (distances.max() + 1e-9)
        favour = np.where(inside, 1 + _INSIDE_FAVOUR, 1.0)
        return int(np.argmax(peaks["power"] * nearness * favour))

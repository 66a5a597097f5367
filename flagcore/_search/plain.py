"""The search of a plain set. It has no curtains, so every round is a map of the region."""

import functools

import numpy as np

from .._echo.sweep import TWIN
from .._fit.colour import Colour
from .finder import Finder
from .map import Map
from .outside import SweptPlane
from .task import Task

_WORTH_FITTING = 0.8  # Of the threshold. A peak of the map loses less than one of a line search.
_CLEAR = 14.0  # Noise powers. A lower peak, which a high pfa lets through, is not worth a search of the plane.
_MARGIN = 2.5  # Over the highest sidelobe, for noise and for other echoes' sidelobes.


class PlainFinder(Finder):
    """A round takes only the peaks that cannot be sidelobes of its highest one. The rest wait for its subtraction."""

    def __init__(self, task: Task, batch: int) -> None:
        super().__init__(task, batch)
        waveforms, size, self._colour = task.waveforms, task.waveforms.frame_length, Colour(task.waveforms)
        self._map, self._sidelobe = Map(task.whole, self.fit.model, task.searched, lone=True), task.sidelobe.level
        self._plane = functools.cache(lambda: SweptPlane(waveforms, 0.0, 2 * task.searched.max_doppler + 16))
        # The table is less true the more of a frame a delay wraps round, and chance overlaps grow with the main lobe.
        self._error = (self._error + min(4 * waveforms.zone[0] / size, 1) / size) * float(np.prod(waveforms.widths))
        self._level = _WORTH_FITTING * task.to_propose / task.layout.senders
        _ = task.whole.table

    def _listen(self, frames: np.ndarray) -> None:
        self._colour(self.fit, frames)

    def _round(self, frames: np.ndarray) -> np.ndarray:
        self._refresh(frames)
        return self._add(np.concatenate([self._guesses(frame) for frame in frames.tolist()]), frames)

    def _guesses(self, frame: int) -> np.ndarray:
        fit, task = self.fit, self._task
        guesses = self._map(fit, np.array([frame]), np.full(1, self._level * fit.state["noise"][frame]))
        guesses = guesses[np.abs(guesses["delay"] + 1e-3) <= task.waveforms.period / 2]  # Each delay once.
        powers, inside = guesses["power"], task.reported.holds(guesses["delay"], guesses["doppler"])
        if not len(powers):
            return guesses
        if self._sidelobe > TWIN:  # Of peaks that look alike, the one nearest to the region's middle.
            middle = (task.region.min_delay + task.region.max_delay) / 2
            apart = np.abs(guesses["doppler"]) + np.abs(guesses["delay"] - middle) / task.model.width
            return guesses[[np.argmax(powers * (1 - 0.05 * apart / (apart.max() + 1e-9)) * (1 + 0.15 * inside))]]
        if powers[~inside].max(initial=0) > max(powers.max() / 3, _CLEAR * fit.state["noise"][frame]):
            far = self._plane()(fit, np.array([frame]))  # The guard may hold the sidelobes of an echo further out.
            if len(far) and far["power"][0] * fit.layout.frames > 2 * powers.max():
                return fit.sharpen(task.whole, far)
        return guesses[powers >= _MARGIN * self._sidelobe * powers.max()]

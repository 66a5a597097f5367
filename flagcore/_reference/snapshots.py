"""The detector's pictures for a display, each with the map of its own frame that was sent."""

import copy
import dataclasses
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from .._detect.snapshots import Snapshot, Snapshots
from .._report.picture import Mapper
from .._search.task import Task
from .cut import Cut
from .frame import Searched


class SentSnapshots(Snapshots):
    def __init__(self, task: Task, cut: Cut, deliver: Callable[[Snapshot], None], wanted: Callable[[], bool]) -> None:
        def in_users_units(snapshot: Snapshot) -> None:
            axes = {"map_delay": snapshot["map_delay"] + cut.origin, "map_doppler": snapshot["map_doppler"] * cut.bin}
            deliver(snapshot | axes)

        super().__init__(task, in_users_units, wanted)

    def see(self, searched: Searched) -> None:
        if time.monotonic() >= self._due:
            reference = copy.copy(searched.task.whole)
            reference.planes = reference.planes.copy()  # The next frame overwrites the search's own.
            self.task = dataclasses.replace(searched.task, peak_sequence=reference)
            self((searched.frames, searched.solution, searched.report))

    def _draw(self, frame: Any) -> None:
        self._mapper = Mapper(self.task, curtains=False)
        super()._draw(frame)

    def _cleaned(self, frame: Any) -> np.ndarray:
        """Without the clutter. The tables from which to put the echoes back are gone."""
        return frame.samples

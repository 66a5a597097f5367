"""A look inside a running detector, a few times a second, for the display's view of the method."""

import time
from collections.abc import Callable

import numpy as np

from .curtains import CurtainSearch
from .detector import Detector
from .finder import GUARD, Result

_INTERVAL_S = 0.3
_INTERVAL_S_PER_SAMPLE = 4e-6  # Long frames are copied less often.


def watch(detector: Detector, deliver: Callable[[dict[str, np.ndarray]], None]) -> None:
    """Have `deliver` called with a recent frame, step 1's line over its noise, the gate, and the echoes found."""
    task, due = detector._task, 0.0
    row = max(task.row, 0)
    curtains = CurtainSearch(task.waveforms, task.region.widened(GUARD), 1, task.level)

    def look(frame: np.ndarray, result: Result) -> None:
        nonlocal due
        if time.monotonic() < due or not result.noise[-1] > 0 or np.isnan(result.energy[-1]):
            return
        due = time.monotonic() + max(_INTERVAL_S, _INTERVAL_S_PER_SAMPLE * len(frame))
        tones, powers, gate = curtains.line(frame, row)
        found = result.found[(result.found["frame"] == len(result.noise) - 1) & (result.found["row"] == row)]
        scale = np.float32(result.noise[-1] ** -0.5)
        line = {"tones": tones, "powers": powers * float(scale) ** 2, "gate": np.array([gate])}
        deliver(
            line
            | {"samples": frame * scale, "row": np.array([row]), "delay": found["delay"], "doppler": found["doppler"]}
        )

    detector._watcher = look

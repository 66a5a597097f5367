"""The signal's own time, which every view runs on: a recording may play faster or slower than it was made."""

from typing import Any

import numpy as np

from flagcore.support import is_finite

FRAME_S = 0.005  # What a frame is taken to last, while the sample rate is unknown.


class Clock:
    """`known` says whether its seconds are true ones."""

    def __init__(self) -> None:
        self.now, self.known, self._latest = -np.inf, True, -np.inf

    def times(self, detections: np.ndarray) -> np.ndarray:
        """Of some detections, which move the clock. If they lie before the last ones, a new stream has begun."""
        self.known = bool(np.isfinite(detections["time_s"]).all())
        times = detections["time_s"] if self.known else detections["frame"] * FRAME_S
        newest = float(np.nan_to_num(times, nan=-np.inf, neginf=-np.inf).max())
        self.now, self._latest = newest if newest < self._latest else max(self.now, newest), newest
        return times

    def follow(self, status: dict[str, Any]) -> None:
        """So that it runs while nothing is detected."""
        if is_finite(status.get("time_s")):
            self.now = max(self.now, status["time_s"])
        elif is_finite(status.get("frame")):
            self.now, self.known = max(self.now, status["frame"] * FRAME_S), False

    @property
    def scale(self) -> float:
        """The axis's units in a second."""
        return 1.0 if self.known else 1 / FRAME_S

    @property
    def label(self) -> str:
        return "Signal time (s)" if self.known else "Frames"

"""Tracks, as trails with their numbers."""

import collections
from typing import Any

import numpy as np
import pyqtgraph as pg

from .clock import Clock

_POINTS, _LIFE_S, _MOST = 100, 1.5, 64


class Trails:
    """Draws the tracks' fields `x` and `y` on a plot."""

    def __init__(self, plot: Any, x: str, y: str, clock: Clock) -> None:
        self._plot, self._clock, self._fields = plot, clock, ["track", x, y]
        self.tracks: dict[int, tuple[float, collections.deque, pg.TextItem]] = {}
        self._lines = pg.PlotCurveItem(pen=pg.mkPen("w", width=2), connect="finite")
        plot.addItem(self._lines, ignoreBounds=True)

    def add(self, tracks: np.ndarray) -> None:
        for number, x, y in tracks[self._fields].tolist() if set(self._fields) <= set(tracks.dtype.names or ()) else ():
            if number in self.tracks:
                _, trail, label = self.tracks[number]
            elif len(self.tracks) < _MOST and np.isfinite(x + y):
                trail, label = collections.deque(maxlen=_POINTS), pg.TextItem(f"#{number:.0f}", "w", anchor=(-0.2, 1.2))
                self._plot.addItem(label, ignoreBounds=True)
            else:
                continue
            trail.append((x, y))
            self.tracks[number] = self._clock.now, trail, label

    def expire(self) -> None:
        now = self._clock.now
        for number in [
            number for number, (seen, *_) in self.tracks.items() if now != seen and abs(now - seen) > _LIFE_S
        ]:
            self._plot.removeItem(self.tracks.pop(number)[2])

    def redraw(self) -> None:
        for _, trail, label in self.tracks.values():
            label.setPos(*trail[-1])
        joined = [point for _, trail, _ in self.tracks.values() for point in (*trail, (np.nan, np.nan))]
        self._lines.setVisible(bool(joined))
        if joined:
            self._lines.setData(*np.array(joined).T, connect="finite")

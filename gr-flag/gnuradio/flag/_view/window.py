"""The radar picture: detections and tracks on range and velocity, range against time, and the status line."""

import collections
import itertools
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import pyqtgraph as pg
from PyQt5 import QtCore, QtWidgets

from flagcore import FlagError, SequenceSet
from flagcore._records import status_line

from .dots import SNR_RANGE_DB, Dots, colour_map
from .method import MethodView

REDRAWS_A_SECOND = 8.0
DETECTION_FIELDS = ("delay", "doppler", "snr_db")
_HISTORY_S, _MOST_POINTS, _MOST_NEW = 10.0, 1500, 32
_HISTORY_INTERVAL_S = 0.45
_TRAIL_POINTS, _TRACK_LIFE_S, _MOST_TRACKS = 100, 1.5, 64


class RadarView(QtWidgets.QWidget):
    """Redraws on its own timer. Before each redraw it calls `poll`, which feeds it through the add methods."""

    def __init__(
        self,
        poll: Callable[[], Any],
        sequences: SequenceSet | None = None,
        fade: float = 2.0,
        rate: float = REDRAWS_A_SECOND,
    ) -> None:
        if not QtWidgets.QApplication.instance():
            raise FlagError("the display needs a Qt application: set the flowgraph's Generate Options to QT GUI")
        super().__init__()
        self._poll, self._fade = poll, fade
        self._points = np.zeros((0, 4))  # Arrival time, delay, Doppler and SNR.
        self._tracks: dict[int, tuple[float, collections.deque, pg.TextItem]] = {}
        self._axes: tuple = ()
        self._scale, self._history_due = np.ones(2), 0.0

        self.plane, self.history = pg.PlotWidget(), pg.PlotWidget()
        self.dots, self._past = Dots(9), Dots(3)
        self.plane.addItem(self.dots, ignoreBounds=True)
        self.history.addItem(self._past, ignoreBounds=True)
        self.trails = pg.PlotCurveItem(pen=pg.mkPen("w"), connect="finite")
        self.plane.addItem(self.trails)
        for plot, side in itertools.product((self.plane, self.history), ("left", "bottom")):
            axis = plot.getAxis(side)  # Drawn once and then copied, since Python draws them slowly.
            for item in (axis, axis.label):
                item.setCacheMode(QtWidgets.QGraphicsItem.DeviceCoordinateCache)
        self.history.setLabel("bottom", "Time (s)")
        self.history.setXRange(-_HISTORY_S, 0)
        bar = pg.ColorBarItem(SNR_RANGE_DB, width=12, colorMap=colour_map(), label="SNR (dB)", interactive=False)
        legend = pg.GraphicsLayoutWidget()
        legend.addItem(bar)
        legend.setFixedWidth(90)

        targets = QtWidgets.QWidget()
        row = QtWidgets.QHBoxLayout(targets)
        row.setSpacing(0)
        for widget, stretch in ((self.plane, 3), (self.history, 2), (legend, 0)):
            row.addWidget(widget, stretch)
        self.tabs, self.status = QtWidgets.QTabWidget(), QtWidgets.QLabel("Waiting for the detector")
        self.status.setSizePolicy(QtWidgets.QSizePolicy.Ignored, QtWidgets.QSizePolicy.Fixed)
        self.tabs.addTab(targets, "Targets")
        self._set_axes(16, 16, None, None)  # Until a status gives the zone.
        if sequences:
            self.method = MethodView(sequences)
            self.tabs.addTab(self.method, "Method")
            self._set_axes(sequences.max_delay, sequences.max_doppler, None, None)
        column = QtWidgets.QVBoxLayout(self)
        column.addWidget(self.tabs)
        column.addWidget(self.status)
        self.setMinimumSize(520, 300)
        self.setSizePolicy(QtWidgets.QSizePolicy.Expanding, QtWidgets.QSizePolicy.Expanding)

        self._timer = QtCore.QTimer(self)
        self._timer.timeout.connect(self.redraw)
        self._timer.start(round(min(1000 / rate, 60_000)))

    def _set_axes(self, *axes: Any) -> None:
        """The zone, and the size of its bins where they are known. A user's zoom lasts until these change."""
        if axes == self._axes or None in axes[:2]:
            return
        self._axes = max_delay, max_doppler, range_bin, velocity_bin = axes
        self._scale = np.array([range_bin or 1, velocity_bin or 1])
        far, fast = self._scale * (max_delay + 0.5, max_doppler + 0.5)
        distance = "Range (m)" if range_bin else "Delay (samples)"
        speed = "Velocity (m/s)" if velocity_bin else "Doppler (bins)"
        self.plane.setLabels(
            bottom=distance, left=f"\N{LEFTWARDS ARROW} receding &nbsp; {speed} &nbsp; approaching \N{RIGHTWARDS ARROW}"
        )
        self.plane.setRange(xRange=(-far, far), yRange=(-fast, fast))
        self.history.setLabel("left", distance)
        self.history.setYRange(-far, far)

    def show_status(self, status: dict[str, Any]) -> None:
        self._set_axes(*(status.get(name) for name in ("max_delay", "max_doppler", "range_bin_m", "velocity_bin_mps")))
        self.status.setText(status_line(status))

    def add_detections(self, detections: np.ndarray) -> None:
        """Of the detections that fall in one bin between two redraws, only the newest is kept."""
        points = np.column_stack(
            [np.full(len(detections), time.monotonic()), *(detections[f] for f in DETECTION_FIELDS)]
        )
        points = points[np.isfinite(points).all(axis=1)][::-1]
        _, newest = np.unique(np.rint(points[:, 1]) * 1e7 + np.rint(points[:, 2]), return_index=True)
        points = points[newest]
        self._points = np.concatenate([self._points, points[np.argsort(points[:, 3])[-_MOST_NEW:]]])[-_MOST_POINTS:]

    def add_tracks(self, tracks: np.ndarray) -> None:
        for number, distance, velocity in tracks[["track", "range_m", "velocity_mps"]].tolist():
            if number in self._tracks:
                _, trail, label = self._tracks[number]
            elif len(self._tracks) < _MOST_TRACKS:
                trail, label = (
                    collections.deque(maxlen=_TRAIL_POINTS),
                    pg.TextItem(f"#{number:.0f}", "w", anchor=(0, 1)),
                )
                self.plane.addItem(label, ignoreBounds=True)
            else:
                continue
            trail.append((distance, velocity))
            self._tracks[number] = time.monotonic(), trail, label

    def redraw(self) -> None:
        self._poll()
        now = time.monotonic()
        self._points = self._points[now - self._points[:, 0] < max(_HISTORY_S, self._fade)]
        for number in [number for number, (seen, *_) in self._tracks.items() if now - seen > _TRACK_LIFE_S]:
            self.plane.removeItem(self._tracks.pop(number)[2])
        if self.tabs.currentIndex():
            self.method.redraw()
            return
        age, (x, y), snr_db = (now - self._points[:, 0], (self._points[:, 1:3] * self._scale).T, self._points[:, 3])
        fresh = age < self._fade
        self.dots.set_points(x[fresh], y[fresh], snr_db[fresh], age[fresh] / self._fade)
        if now > self._history_due:
            self._history_due = now + _HISTORY_INTERVAL_S
            self._past.set_points(-age, x, snr_db, np.zeros_like(age))
        for _, trail, label in self._tracks.values():
            label.setPos(*trail[-1])
        joined = [point for _, trail, _ in self._tracks.values() for point in (*trail, (np.nan, np.nan))]
        self.trails.setVisible(bool(joined))
        if joined:
            self.trails.setData(*np.array(joined).T, connect="finite")

"""The first view: the range-Doppler map with detections and tracks on it, and range against time."""

import time
from typing import Any

import numpy as np
import pyqtgraph as pg
from PyQt5 import QtCore, QtWidgets

from flagcore.support import pooled

from .axes import Axes, colour_bar, extent, heat_image, new_plot
from .clock import Clock
from .dots import SNR_RANGE_DB, Dots, colour_map
from .trails import Trails

_HISTORY_S, _MOST_POINTS, _MOST_NEW = 10.0, 1500, 32
_HISTORY_INTERVAL_S = 0.45
_NEAREST = -2.0  # Samples: where the view starts, unless an echo lies nearer.


class TargetsView(QtWidgets.QWidget):
    clicked = QtCore.pyqtSignal(float)  # The delay, in samples.

    def __init__(self, fade: float, clock: Clock) -> None:
        super().__init__()
        self._clock = clock
        self._fade, self._axes, self._history_due = fade, Axes(), 0.0
        self._points = np.zeros((0, 4))  # Time, delay, Doppler and SNR.
        self._map: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None
        self._nearest, self._zoomed, self._cursor = _NEAREST, False, None

        self.plane, self.history, self.image = new_plot(), new_plot(), heat_image()
        self.dots, self._past = Dots(5), Dots(3)
        for plot, item in ((self.plane, self.image), (self.plane, self.dots), (self.history, self._past)):
            plot.addItem(item, ignoreBounds=True)
        self.truth = pg.ScatterPlotItem(symbol="s", size=15, pen=pg.mkPen("w"), brush=None)
        self.plane.addItem(self.truth, ignoreBounds=True)
        self.trails = Trails(self.plane, "range_m", "velocity_mps", clock)
        self.bar = colour_bar((0, 30), pg.colormap.get("inferno"), "The map: SNR (dB)")
        self.legend = pg.GraphicsLayoutWidget()
        self.legend.addItem(colour_bar(SNR_RANGE_DB, colour_map(), "The dots: SNR (dB)"))
        self.legend.ci.setContentsMargins(12, 0, 0, 40)
        self.legend.setFixedWidth(76)
        self.bar.setImageItem(self.image, insert_in=self.plane.getPlotItem())
        self.plane.getViewBox().sigRangeChangedManually.connect(self._note_zoom)
        self.plane.scene().sigMouseMoved.connect(self._note_cursor)
        self.plane.scene().sigMouseClicked.connect(self._note_click)

        self.automatic, self.negative = QtWidgets.QCheckBox("Automatic levels"), QtWidgets.QCheckBox("Negative range")
        self.low, self.high, self.reset = (
            QtWidgets.QSpinBox(),
            QtWidgets.QSpinBox(),
            QtWidgets.QPushButton("Reset zoom"),
        )
        self.readout = QtWidgets.QLabel()
        self.readout.setSizePolicy(QtWidgets.QSizePolicy.Ignored, QtWidgets.QSizePolicy.Fixed)
        self.automatic.setChecked(True)
        for box, level in ((self.low, 0), (self.high, 30)):
            box.setRange(-10, 120)
            box.setValue(level)
            box.setSuffix(" dB")
            box.setEnabled(False)
            box.valueChanged.connect(self._set_levels)
            self.automatic.toggled.connect(box.setDisabled)
        self.reset.clicked.connect(self.reset_zoom)
        self.negative.toggled.connect(self.reset_zoom)
        controls, plots, column = QtWidgets.QHBoxLayout(), QtWidgets.QHBoxLayout(), QtWidgets.QVBoxLayout(self)
        for widget in (self.automatic, self.low, self.high, self.negative, self.reset, self.readout):
            controls.addWidget(widget, widget is self.readout)
        plots.setSpacing(0)
        plots.addWidget(self.plane, 5)
        plots.addWidget(self.history, 2)
        plots.addWidget(self.legend)
        column.addLayout(controls)
        column.addLayout(plots)
        self.set_axes(self._axes)

    def _note_zoom(self) -> None:
        self._zoomed = True

    def _note_cursor(self, position: QtCore.QPointF) -> None:
        self._cursor = self.plane.getViewBox().mapSceneToView(position)
        self._read_out()

    def _note_click(self, event: Any) -> None:
        self.clicked.emit(self._axes.delay_of(self.plane.getViewBox().mapSceneToView(event.scenePos()).x()))

    def _read_out(self) -> None:
        if self._cursor is None:
            return
        place, axes, level = np.array([self._cursor.x(), self._cursor.y()]), self._axes, ""
        if self._map:
            cells, *bins = self._map
            apart = [
                np.abs(axis - value)
                for axis, value in zip(bins, (place - (axes.range_of(0), 0)) / axes.scale, strict=True)
            ]
            level = f", {cells[apart[0].argmin(), apart[1].argmin()]:.1f} dB" * bool(
                max(apart[0].min(), apart[1].min()) < 2
            )
        units = "m" if axes.range_bin_m else "samples", "m/s" if axes.velocity_bin_mps else "bins"
        self.readout.setText(f"{place[0]:.1f} {units[0]}, {place[1]:.2f} {units[1]}{level}")

    def _set_levels(self) -> None:
        self.bar.setLevels((self.low.value(), max(self.high.value(), self.low.value() + 1)))

    def reset_zoom(self) -> None:
        axes, self._zoomed = self._axes, False
        far, fast = axes.max_delay + 0.5, axes.scale[1] * (axes.max_doppler + 0.5)
        near, far = axes.range_of(-far if self.negative.isChecked() else max(self._nearest, -far)), axes.range_of(far)
        self.plane.setRange(xRange=(near, far), yRange=(-fast, fast), padding=0)
        self.history.setRange(xRange=(-_HISTORY_S * self._clock.scale, 0), yRange=(near, far), padding=0.01)
        self.history.setLabel("bottom", self._clock.label)

    def set_axes(self, axes: Axes) -> None:
        """A zoomed view keeps its bins when their size changes."""
        (left, right), (bottom, top) = np.array(self.plane.viewRange()) * (axes.scale / self._axes.scale)[:, None]
        self._axes = axes
        self.plane.setLabels(
            bottom=axes.distance,
            left=f"\N{LEFTWARDS ARROW} receding &nbsp; {axes.speed} &nbsp; approaching \N{RIGHTWARDS ARROW}",
        )
        self.history.setLabel("left", axes.distance)
        if self._zoomed:
            self.plane.setRange(xRange=(left, right), yRange=(bottom, top), padding=0)
        else:
            self.reset_zoom()
        if self._map:
            self.show_map(*self._map)

    def show_map(self, cells: np.ndarray, delay: np.ndarray, doppler: np.ndarray) -> None:
        """SNR in dB, of shape (delays, Dopplers), with its axes in samples and bins."""
        self._map = cells, delay, doppler = pooled(cells, delay, doppler)
        top = int(np.clip(5 * np.ceil(cells.max() / 5), 25, 120))
        if self.automatic.isChecked() and not self.high.value() - 10 <= top <= self.high.value():
            self.low.setValue(0)
            self.high.setValue(top)
        self.image.setImage(cells.astype(np.float32), autoLevels=False, levels=self.bar.levels())
        self.image.setRect(extent(self._axes.range_of(delay), doppler * self._axes.scale[1]))
        self._read_out()

    def show_truth(self, truth: np.ndarray) -> None:
        """Where a simulation has put its targets."""
        self.truth.setData(self._axes.range_of(truth["delay"]), truth["doppler"] * self._axes.scale[1])

    def add_detections(self, detections: np.ndarray, times: np.ndarray) -> None:
        """Of the detections that fall in one bin between two redraws, only the newest is kept."""
        points = np.column_stack([times, *(detections[f] for f in ("delay", "doppler", "snr_db"))])
        points = points[np.isfinite(points).all(axis=1)][::-1]
        _, newest = np.unique(np.rint(points[:, 1]) * 1e7 + np.rint(points[:, 2]), return_index=True)
        points = points[newest]
        self._points = np.concatenate([self._points, points[np.argsort(points[:, 3])[-_MOST_NEW:]]])[-_MOST_POINTS:]
        if len(points) and points[:, 1].min() < self._nearest + 1:
            self._nearest = points[:, 1].min() - 3
            if not self._zoomed:
                self.reset_zoom()

    def redraw(self) -> None:
        clock, axes = self._clock, self._axes
        age = clock.now - self._points[:, 0]
        self._points, age = (each[(age >= 0) & (age < max(_HISTORY_S, self._fade))] for each in (self._points, age))
        x, y, snr_db = axes.range_of(self._points[:, 1]), self._points[:, 2] * axes.scale[1], self._points[:, 3]
        fresh = age < self._fade
        self.dots.set_points(x[fresh], y[fresh], snr_db[fresh], age[fresh] / self._fade)
        if self.history.getAxis("bottom").labelText != clock.label:
            self.reset_zoom()
        if time.monotonic() > self._history_due:
            self._history_due = time.monotonic() + _HISTORY_INTERVAL_S
            self._past.set_points(-age * clock.scale, x, snr_db, np.zeros_like(age))
        self.trails.redraw()

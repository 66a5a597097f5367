"""The radar window: its tabs, the status line and the detector's warnings."""

import atexit
from collections.abc import Callable
from typing import Any

import numpy as np
import pyqtgraph as pg
from PyQt5 import QtCore, QtWidgets, sip

from flagcore import FlagError, SequenceSet
from flagcore.support import is_finite, replacing, status_line

from . import micro
from .axes import Axes
from .clock import Clock
from .method import MethodView
from .plan import PlanView
from .targets import TargetsView

REDRAWS_A_SECOND = 8.0
TRACK_FIELDS = ("track", "range_m", "velocity_mps", "x_m", "y_m")
_BUSY = 0.9  # The load from which the window warns,
_SETTLING_S = 2.0  # but not at first: learning the clutter takes more, briefly.


def _text_label(text: str = "") -> QtWidgets.QLabel:
    label = QtWidgets.QLabel(text)
    label.setTextFormat(QtCore.Qt.PlainText)
    label.setWordWrap(True)
    label.setSizePolicy(QtWidgets.QSizePolicy.Ignored, QtWidgets.QSizePolicy.Preferred)
    return label


@atexit.register
def _destroy_views() -> None:
    """PyQt's own clean-up walks its table of objects while it deletes them, and now and then crashes on plots."""
    for view in [widget for widget in QtWidgets.QApplication.allWidgets() if isinstance(widget, RadarView)]:
        sip.delete(view)


class RadarView(QtWidgets.QWidget):
    """Redraws on its own timer. Before each redraw it calls `poll`, which feeds it through the add and show methods."""

    def __init__(
        self,
        poll: Callable[[], Any],
        sequences: SequenceSet | None = None,
        fade: float = 2.0,
        rate: float = REDRAWS_A_SECOND,
    ) -> None:
        if not QtWidgets.QApplication.instance():
            raise FlagError("the display needs a Qt application: set the flowgraph's Generate Options to QT GUI")
        pg.mkQApp()  # Holds the application, so that it outlives `_destroy_views`.
        super().__init__()
        self._poll, self._axes, self._clock, self._first_s = poll, Axes(), Clock(), np.nan
        self.targets, self.micro, self.plan = (
            TargetsView(fade, self._clock),
            micro.MicroDopplerView(self._clock),
            PlanView(self._clock),
        )
        self.plane, self.history, self.dots = self.targets.plane, self.targets.history, self.targets.dots
        self.targets.clicked.connect(self.micro.choose)
        self.tabs = QtWidgets.QTabWidget()
        self.tabs.addTab(self.targets, "Targets")
        self.method = MethodView(sequences) if sequences and not sequences.plain else None
        if self.method:
            self.tabs.addTab(self.method, "Method")
        if sequences:
            self._set_axes(Axes(sequences.max_delay, sequences.max_doppler))
        self.tabs.addTab(self.micro, "Micro-Doppler")

        self.pause, self.save = QtWidgets.QPushButton("Pause"), QtWidgets.QPushButton("Save picture")
        self.pause.setCheckable(True)
        self.save.clicked.connect(self._ask_where_to_save)
        self.status, self.warnings = _text_label("Waiting for the detector"), _text_label()
        self.warnings.setStyleSheet("background: #ffe08a; color: black; padding: 3px")
        self.warnings.hide()
        bottom, column = QtWidgets.QHBoxLayout(), QtWidgets.QVBoxLayout(self)
        for widget in (self.status, self.pause, self.save):
            bottom.addWidget(widget, widget is self.status)
        column.addWidget(self.tabs, 1)
        column.addWidget(self.warnings)
        column.addLayout(bottom)
        self.setMinimumSize(560, 340)
        self.setSizePolicy(QtWidgets.QSizePolicy.Expanding, QtWidgets.QSizePolicy.Expanding)

        self._timer = QtCore.QTimer(self)
        self._timer.timeout.connect(self.redraw)
        self._timer.start(round(min(1000 / rate, 60_000)))

    def hasHeightForWidth(self) -> bool:
        """Otherwise the wrapped labels make Companion's scrolling window give the plots all the height they ask for."""
        return False

    def _set_axes(self, axes: Axes) -> None:
        if axes != self._axes:
            self._axes = axes
            for view in (self.targets, self.micro, self.plan):
                view.set_axes(axes)

    def wants_snapshots(self) -> bool:
        """Whether a view that needs the detector's pictures can be seen."""
        return (
            self.isVisible()
            and not self.window().isMinimized()
            and self.tabs.currentWidget() not in (self.micro, self.plan)
        )

    def wanted_detections(self) -> tuple[tuple[str, ...], int]:
        """The fields, and about how many of the newest detections, that the next redraw can use."""
        return (
            (micro.FIELDS, 2048) if self.micro.isVisible() else (("frame", "time_s", "delay", "doppler", "snr_db"), 64)
        )

    def show_status(self, status: dict[str, Any], notes: str = "") -> None:
        """`notes` joins the detector's warnings."""
        sizes: list[Any] = [status.get(name) for name in Axes._fields]
        sizes = [size if is_finite(size) and 0 <= size < 1e12 else None for size in sizes]
        if None not in sizes[:2]:
            self._set_axes(Axes(*sizes))
        self._clock.follow(status)
        self.status.setText(status_line(status))
        lines = [*str(status.get("warnings") or "").splitlines()[-4:], notes]
        now = status["time_s"] if is_finite(status.get("time_s")) else np.nan
        self._first_s = np.fmin(self._first_s, now)
        if is_finite(status.get("load")) and status["load"] > _BUSY and not now - self._first_s < _SETTLING_S:
            lines.append("the detector can hardly keep up with this sample rate")
        self.warn("\n".join(line[:400] for line in lines if line))

    def warn(self, text: str) -> None:
        self.warnings.setText(text)
        self.warnings.setVisible(bool(text))

    def add_detections(self, detections: np.ndarray) -> None:
        if not len(detections):
            return
        times = self._clock.times(detections)
        self.targets.add_detections(detections, times)
        if self.micro.isVisible():
            self.micro.add_detections(detections, times)

    def add_tracks(self, tracks: np.ndarray) -> None:
        self.targets.trails.add(tracks)
        self.plan.trails.add(tracks)
        if self.plan.trails.tracks and self.tabs.indexOf(self.plan) < 0:
            self.tabs.addTab(self.plan, "Plan")

    def save_picture(self, path: str) -> None:
        picture = QtCore.QBuffer()
        self.grab().save(picture, "JPG" if path.lower().endswith((".jpg", ".jpeg")) else "PNG")
        with replacing(path) as stream:
            stream.write(bytes(picture.data()))

    def _ask_where_to_save(self) -> None:
        if path := QtWidgets.QFileDialog.getSaveFileName(self, "Save picture", "radar.png", "Pictures (*.png *.jpg)")[
            0
        ]:
            try:
                self.save_picture(path)
            except FlagError as error:
                QtWidgets.QMessageBox.warning(self, "Save picture", str(error))

    def redraw(self) -> None:
        if self.pause.isChecked():
            return
        self._poll()
        for view in (self.targets, self.plan):
            view.trails.expire()
        self.micro.set_tracks(
            {int(number): trail[-1][0] for number, (_, trail, _) in self.targets.trails.tracks.items()}
        )
        self.tabs.currentWidget().redraw()

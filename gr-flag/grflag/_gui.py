"""The commands' windows: a remote stream's display, and the live demo with its sliders."""

import functools
import signal
from collections.abc import Callable
from typing import Any

import numpy as np
from gnuradio.flag._view.window import TRACK_FIELDS, RadarView
from PyQt5 import QtCore, QtWidgets

from flagcore import FlagError
from flagcore.support import is_finite, map_from_record

from ._subscriber import Subscriber

_NEWEST_LINES = 500  # Parsed at each redraw, however fast the stream is.


@functools.cache
def application() -> QtWidgets.QApplication:
    return QtWidgets.QApplication.instance() or QtWidgets.QApplication(["grflag"])


def show(window: QtWidgets.QWidget, title: str, seconds: float | None = None) -> None:
    """Run until the window closes, Ctrl-C is pressed or `seconds` have passed."""
    for number in (signal.SIGINT, signal.SIGTERM):  # The display's own timer lets Python see them.
        signal.signal(number, lambda *_: application().quit())
    if seconds:
        QtCore.QTimer.singleShot(round(1000 * seconds), application().quit)
    window.setWindowTitle(title)
    window.resize(1200, 680)
    window.show()
    application().exec_()


def stream_view(subscriber: Subscriber) -> RadarView:
    status: dict[str, Any] = {}

    def array(lines: list[bytes], names: tuple[str, ...], needed: tuple[str, ...]) -> np.ndarray:
        def number(value: Any) -> float:
            return value if is_finite(value) and abs(value) < 1e18 else np.nan

        rows = [
            tuple(number(record.get(name)) for name in names) for record in subscriber.parse(lines[-_NEWEST_LINES:])
        ]
        records = np.array(rows, [(name, float) for name in names])
        return records[np.isfinite([records[name] for name in needed if name in names]).all(axis=0)]

    def poll() -> None:
        lines: dict[str, list[bytes]] = {"detection": [], "track": [], "status": [], "map": []}
        damaged = subscriber.damaged
        for topic, more in subscriber.receive(0, most=2000):
            lines.get(topic, []).extend(more)
        for record in subscriber.parse(lines["map"][-1:]):
            try:
                view.targets.show_map(*map_from_record(record))
            except FlagError as error:
                subscriber.complain(f"it holds {error}")
        fields = view.wanted_detections()[0]
        view.add_detections(array(lines["detection"], fields, tuple(set(fields) - {"frame", "time_s", "doppler_hz"})))
        view.add_tracks(array(lines["track"], TRACK_FIELDS, TRACK_FIELDS[:3]))
        if (latest := subscriber.parse(lines["status"][-1:])) or subscriber.damaged > damaged:
            status.update(*latest)
            view.show_status(
                status, f"{subscriber.damaged} damaged or oversize messages were passed over" * bool(subscriber.damaged)
            )

    view = RadarView(poll)
    return view


def with_sliders(view: QtWidgets.QWidget, sliders: dict[str, tuple[int, int, int]], changed: Callable[..., Any]) -> Any:
    """A window with a slider for each (lowest, highest, first) above the view. `changed` gets all their values."""
    window = QtWidgets.QWidget()
    layout = QtWidgets.QGridLayout(window)
    controls: list[QtWidgets.QSlider] = []
    for row, (name, (lowest, highest, first)) in enumerate(sliders.items()):
        control, value = QtWidgets.QSlider(QtCore.Qt.Horizontal), QtWidgets.QLabel(str(first))
        control.setRange(lowest, highest)
        control.setValue(first)
        value.setMinimumWidth(40)
        control.valueChanged.connect(value.setNum)
        control.valueChanged.connect(lambda _: changed(*(each.value() for each in controls)))
        controls.append(control)
        for column, widget in enumerate((QtWidgets.QLabel(name), control, value)):
            layout.addWidget(widget, row, column)
    layout.addWidget(view, len(sliders), 0, 1, 3)
    return window

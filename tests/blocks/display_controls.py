"""Works the display's controls as a user would, on a stream from a socket. Run by test_display.py."""

import json
import sys
import time

import numpy as np
import zmq
from PyQt5 import QtCore, QtGui, QtTest, QtWidgets

import flagcore
from flagcore._common.records import map_to_line, to_lines
from grflag import _gui
from grflag._subscriber import Subscriber

application, socket = QtWidgets.QApplication([]), zmq.Context.instance().socket(zmq.XPUB)
socket.bind("tcp://127.0.0.1:*")
view = _gui.stream_view(Subscriber(socket.get_string(zmq.LAST_ENDPOINT)))
targets, status = (
    view.targets,
    {"max_delay": 16, "max_doppler": 8, "range_bin_m": 10, "velocity_bin_mps": 2, "frames": 1},
)
socket.recv()
view.resize(1200, 680)
view.show()


def send(topic, text, until):
    socket.send_multipart([topic.encode(), text.encode()])
    end = time.monotonic() + 30
    while not until():
        assert time.monotonic() < end, (topic, text[:99])
        QtTest.QTest.qWait(10)


def click(widget):
    QtTest.QTest.mouseClick(widget, QtCore.Qt.LeftButton, pos=QtCore.QPoint(8, widget.height() // 2))


def show_map(top):
    cells = np.zeros((65, 33))
    cells[42, 20] = top
    send(
        "map",
        map_to_line(cells, np.arange(-32, 33) / 2, np.arange(-16, 17) / 2),
        lambda: np.max(targets.image.image) == top,
    )


# Warnings are text, and damaged messages are counted.
send("status", json.dumps(status | {"warnings": "<b>no lock</b>", "load": 1.2}), view.warnings.isVisible)
assert "<b>no lock</b>" in view.warnings.text() and "keep up" in view.warnings.text()
for seconds, warned in ((0.5, False), (2.6, True)):  # A stream's first seconds may be busy.
    busy = json.dumps(status | {"warnings": f"at {seconds}", "load": 1.2, "time_s": seconds})
    send("status", busy, lambda seconds=seconds: f"at {seconds}" in view.warnings.text())
    assert ("keep up" in view.warnings.text()) == warned
assert view.warnings.textFormat() == QtCore.Qt.PlainText
for count, text in enumerate(("{", '{"cells": "AAAA", "delay": [0, 1, 99999999], "doppler": 3}', "x" * 2**25), 1):
    send("map", text, lambda count=count: f"{count} damaged" in view.warnings.text())

# Levels set themselves until they are fixed, and the cursor reads the map.
show_map(62)
assert targets.bar.levels() == (0, 65)
click(targets.automatic)
targets.high.setValue(40)
show_map(90)
assert targets.bar.levels() == (0, 40)
spot = targets.plane.mapFromScene(targets.plane.getViewBox().mapViewToScene(QtCore.QPointF(50, 4)))
still = QtCore.Qt.NoButton, QtCore.Qt.NoButton, QtCore.Qt.NoModifier
application.sendEvent(
    targets.plane.viewport(), QtGui.QMouseEvent(QtCore.QEvent.MouseMove, QtCore.QPointF(spot), *still)
)
assert targets.readout.text().endswith("m/s, 90.0 dB"), targets.readout.text()

# Zoom lasts through a retune, until it is reset.
assert targets.plane.viewRange()[0] == [-20, 165]
wheel = QtGui.QWheelEvent(
    spot, spot, QtCore.QPoint(), QtCore.QPoint(0, 600), *still[1:], QtCore.Qt.NoScrollPhase, False
)
application.sendEvent(targets.plane.viewport(), wheel)
zoomed = np.array(targets.plane.viewRange())
assert np.ptp(zoomed[0]) < 100
send("status", json.dumps(status | {"velocity_bin_mps": 4, "frames": 2}), lambda: "2 frames" in view.status.text())
np.testing.assert_allclose(targets.plane.viewRange(), zoomed * [[1], [2]])
click(targets.reset)
assert targets.plane.viewRange() == [[-20, 165], [-34, 34]]
click(targets.negative)
assert targets.plane.viewRange()[0][0] == -165

# Pause holds the picture, which can be saved.
click(view.pause)
send("status", json.dumps(status | {"frames": 3}), lambda: True)
QtTest.QTest.qWait(400)
assert "2 frames" in view.status.text()
QtWidgets.QFileDialog.getSaveFileName = lambda *_: (sys.argv[1], "")
click(view.save)
assert QtGui.QImage(sys.argv[1]).size() == view.size()
click(view.pause)

# Tracks with angles bring the plan view.
track = {"track": 4, "range_m": 50, "velocity_mps": 1, "x_m": -30, "y_m": 40}
send("track", json.dumps(track), lambda: view.tabs.indexOf(view.plan) > 0)
assert list(view.plan.trails.tracks[4][1]) == [(-30, 40)]

# A walker's feet reach from rest to twice its speed.
units = {"sample_rate": 156250, "carrier": 5.8e9}
walker = {"range_m": 5000, "velocity_mps": 1.4, "snr_db": 45, "kind": "walker"}
detector = flagcore.Detector("n1024", **units)
found = detector.process(flagcore.simulate("n1024", [walker], frames=300, **units))
send("status", json.dumps(detector.status()), lambda: "300 frames" in view.status.text())
view.tabs.setCurrentWidget(view.micro)
for part in np.array_split(found, 8):
    send("detection", to_lines(part), lambda part=part: view.micro._column == int(part["time_s"][-1] / 0.025))
energy = np.cumsum(np.sum(10 ** (view.micro.image.image / 10), axis=0))
speeds = [
    view.micro.image.mapToView(QtCore.QPointF(0, row)).y()
    for row in np.searchsorted(energy, [0.02 * energy[-1], 0.98 * energy[-1]])
]
assert -0.3 < speeds[0] < 0.4 and 2.4 < speeds[1] < 3.1, speeds

# Companion puts the display in a scrolling window, and it must still fit.
area, page = QtWidgets.QScrollArea(widgetResizable=True), QtWidgets.QWidget()
QtWidgets.QVBoxLayout(page).addWidget(view)
area.setWidget(page)
area.resize(1000, 500)
area.show()
QtTest.QTest.qWait(100)
assert view.height() < 500
view.close()

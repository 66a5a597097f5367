"""Shows one target in the display, closes the window, and prints what was drawn as JSON. Run by test_display.py."""

import json
import sys
import time

import numpy as np
import pyqtgraph as pg
from gnuradio import blocks, flag, gr
from PyQt5 import QtCore, QtWidgets

from grflag import _gui
from grflag._subscriber import Subscriber

distance, velocity, remote = float(sys.argv[1]), float(sys.argv[2]), sys.argv[3] == "remote"
application = QtWidgets.QApplication([])
graph, detector, tracker = gr.top_block(), flag.detector("n1024", pfa=1e-12), flag.tracker(rate=500)
channel = flag.channel("n1024", [(distance, velocity, 58)], sample_rate=1e7, carrier=77e9)
graph.connect(flag.transmitter("n1024"), blocks.throttle(8, 3e5), channel, detector)
block = flag.zmq_sink("tcp://127.0.0.1:*") if remote else flag.display("n1024")
for port in ("detections", "status", "method"):
    graph.msg_connect(detector, port, block, port)
graph.msg_connect(detector, "detections", tracker, "detections")
graph.msg_connect(tracker, "tracks", block, "tracks")
view = (
    _gui.stream_view(Subscriber(block.address, ("detection", "status", "track", "map"))) if remote else block.qwidget()
)


def spin(condition):
    end = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < end
        application.processEvents(QtCore.QEventLoop.AllEvents, 20)
        time.sleep(0.01)


def green_spot(plot):
    """The middle of the pixels in the colour of a strong echo, on the axes and as a share of the plot's size."""
    image = plot.grab().toImage()
    blue, green, red, _ = pg.functions.ndarray_from_qimage(image).astype(int).transpose(2, 0, 1)
    rows, columns = np.nonzero((green > 200) & (red < 100) & (blue < 150))
    point, box = QtCore.QPointF(columns.mean(), rows.mean()), plot.getViewBox()
    place, centre = box.mapSceneToView(point), box.sceneBoundingRect().center()
    return {"x": place.x(), "y": place.y(), "right": point.x() > centre.x(), "up": point.y() < centre.y()}


view.resize(1100, 640)
view.show()
graph.start()
spin(lambda: "frames" in view.status.text() and view.targets.trails.tracks and len(view.dots.points) > 12)
spin(lambda: view.targets.image.image is not None)
heat = view.targets.image
hottest = heat.mapToView(QtCore.QPointF(*np.add(np.unravel_index(heat.image.argmax(), heat.image.shape), 0.5)))
warm = np.argwhere(heat.image > 20)
drawn = {
    "plane": green_spot(view.plane),
    "history": green_spot(view.history),
    "hottest": [hottest.x(), hottest.y(), float(heat.image.max())],
    "warm": np.ptp(warm, axis=0).tolist(),
    "nearest": view.plane.viewRange()[0][0],
    "label": view.plane.getAxis("left").labelText,
    "tracks": [item.toPlainText() for item in view.plane.getPlotItem().items if isinstance(item, pg.TextItem)],
}
if not remote:
    view.tabs.setCurrentIndex(1)
    view.method.show_map.setChecked(True)
    spin(lambda: view.method.image.image is not None)
    tones, levels = view.method.line.getData()
    drawn["tone"] = float(tones[levels.argmax()])
    delays, along = view.method.along.getData()
    drawn["along"] = float(delays[along.argmax()])
    drawn["map"] = [int(index) for index in divmod(view.method.image.image.argmax(), 17)]
    drawn["peak"] = np.ravel(view.method.peaks.getData()).tolist()
QtCore.QTimer.singleShot(0, view.close)
application.exec_()
graph.stop()
graph.wait()
print(json.dumps(drawn))

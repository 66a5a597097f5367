import math
from typing import Any

import numpy as np
import pmt
from gnuradio import gr

from flagcore import FlagError
from flagcore.support import positive

from ._block import Block, guarded
from ._messages import from_time, to_records, to_status
from ._overtaking import StatusQueue

_MOST_EMPTY = 100  # Messages for one silence. gr-radar's tracker has given up long before.


class radar_messages(Block, gr.basic_block):
    """Turns `detections` into gr-radar's messages on the port `radar`: a frame's `rx_time`, `range` and `velocity`.

    gr-radar's tracker ends a track only on empty messages. Connect the detector's `status` too, and the frames with no
    detection give those. The detector needs a sample rate and a carrier, since the units are metres and m/s.

    Parameters
    ----------
    rate : float, optional
        The most messages to pass on in a second of the signal. gr-radar's plots cannot draw thousands.

    Examples
    --------
    >>> graph, detector, converter = gr.top_block(), flag.detector("n1024"), flag.radar_messages(rate=10)
    >>> graph.msg_connect(detector, "detections", converter, "detections")
    >>> graph.msg_connect(detector, "status", converter, "status")
    """

    def __init__(self, *, rate: float | None = None) -> None:
        self._interval, self._last = 0.0 if rate is None else 1 / positive("rate", rate), -math.inf
        gr.basic_block.__init__(self, "flag_radar_messages", None, None)
        self._radar = self._output("radar")
        self._listen("detections", self._on_detections)
        self._listen("status", self._on_status)
        self._statuses, self._group = StatusQueue(), 1
        self._next, self._time = 0, 0.0  # The first frame that no message has covered, and the last time.

    def _on_start(self, rewired: bool) -> None:
        self._statuses = StatusQueue()

    def _publish(self, time: float, ranges: list[float], velocities: list[float]) -> None:
        if not 0 <= time - self._last < self._interval:
            self._last = time
            vectors = {"range": ranges, "velocity": velocities}
            items = {"rx_time": from_time(time, 0)} | {
                key: pmt.init_f32vector(len(each), each) for key, each in vectors.items()
            }
            self.message_port_pub(
                self._radar, pmt.list3(*(pmt.list2(pmt.intern(key), item) for key, item in items.items()))
            )

    def _pass_to(self, frame: int, time: float) -> None:
        """The frames before this one, which begins at `time`, hold no more detections."""
        if not self._statuses.first and (empty := (frame - self._next) // self._group) > 0:
            for each in np.linspace(self._time or time, time, empty + 2)[1:-1][:: -(-empty // _MOST_EMPTY)].tolist():
                self._publish(each, [], [])
            self._next, self._time = self._next + empty * self._group, time

    def _catch_up(self, detections: int = 0) -> None:
        if status := self._statuses.pop(detections):
            self._pass_to(status["frame"], status["time_s"])

    @guarded
    def _on_status(self, message: Any) -> None:
        status = to_status(message)
        if self._statuses.first:  # The frames before a block joins are not its to cover.
            self._next = max(self._next, status.get("frame", 0))
        self._statuses.put(status)
        self._catch_up()

    @guarded
    def _on_detections(self, message: Any) -> None:
        detections = to_records(message, ("frame", "frames", "time_s", "range_m", "velocity_mps"))
        if np.isnan(detections["velocity_mps"]).any():
            raise FlagError("gr-radar needs metres: give the detector a sample rate and a carrier")
        for frame in filter(len, np.split(detections, np.flatnonzero(np.diff(detections["frame"])) + 1)):
            number, time = int(frame["frame"][0]), float(frame["time_s"][0])
            self._group = int(frame["frames"][0]) if "frames" in (frame.dtype.names or ()) else 1
            self._pass_to(number, time)
            self._publish(time, frame["range_m"].tolist(), frame["velocity_mps"].tolist())
            self._next, self._time = number + self._group, time
        self._catch_up(len(detections))

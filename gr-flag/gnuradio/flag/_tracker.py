import logging
from typing import Any

import numpy as np
from gnuradio import gr

from flagcore import Tracker

from ._block import Block, guarded
from ._messages import from_columns, to_records, to_status
from ._overtaking import StatusQueue


class tracker(Block, gr.basic_block):
    """Turns the messages on its port `detections` into `tracks`. The keywords are those of `flagcore.Tracker`.

    Connect the detector's `status` too. It tells the tracker that time has passed, so that tracks can end when nothing
    is detected.

    Examples
    --------
    >>> graph, tracker = gr.top_block(), flag.tracker(rate=5)
    >>> detector = flag.detector("n4096", sample_rate=10e6, carrier=77e9)
    >>> for port in ("detections", "status"):
    ...     graph.msg_connect(detector, port, tracker, port)
    """

    def __init__(self, **options: Any) -> None:
        self._core = Tracker(**options)
        self._baseline = options.get("baseline", 0)
        gr.basic_block.__init__(self, "flag_tracker", None, None)
        self._tracks = self._output("tracks")
        self._statuses = StatusQueue()
        self._listen("detections", self._on_detections)
        self._listen("status", self._on_status)

    def _publish(self, records: np.ndarray) -> None:
        if len(records):
            self.message_port_pub(self._tracks, from_columns(records))

    def _on_start(self, rewired: bool) -> None:
        self._statuses = StatusQueue()
        if not rewired:
            self._core.reset()

    def _catch_up(self, detections: int = 0) -> None:
        if status := self._statuses.pop(detections):
            self._publish(self._core.advance(status["time_s"]))

    @guarded
    def _on_detections(self, message: Any) -> None:
        detections = to_records(message)
        self._publish(self._core.process(detections))
        self._catch_up(len(detections))

    @guarded
    def _on_status(self, message: Any) -> None:
        self._statuses.put(status := to_status(message))
        if (theirs := status.get("baseline_m", self._baseline)) != self._baseline:
            self._baseline = theirs
            logging.getLogger("flagcore").warning(
                "the detector's baseline is %s m: give the tracker the same, or x and y are wrong", theirs
            )
        self._catch_up()

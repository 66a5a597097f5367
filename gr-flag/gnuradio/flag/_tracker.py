from typing import Any

import numpy as np
import pmt
from gnuradio import gr

from flagcore import Tracker

from ._block import Block, guarded
from ._messages import from_columns, to_records

_TIME, _COUNT = pmt.intern("time_s"), pmt.intern("detections")


class tracker(Block, gr.basic_block):
    """Turns `detections` into `tracks`. The keywords are those of flagcore.Tracker.

    Connect the detector's `status` too: it is the clock by which tracks coast and end when nothing is detected.
    """

    def __init__(self, **options: Any) -> None:
        self._core = Tracker(**options)
        gr.basic_block.__init__(self, "flag_tracker", None, None)
        self._tracks = self._output("tracks")
        self._seen = 0
        self._clock: tuple[int, float] | None = None  # The latest status: its count of detections, and its time.
        self._listen("detections", self._on_detections)
        self._listen("status", self._on_status)

    def _publish(self, records: np.ndarray) -> None:
        if len(records):
            self.message_port_pub(self._tracks, from_columns(records))

    def _catch_up(self) -> None:
        """A status can overtake detections on the other port, so its time waits for them."""
        if self._clock and self._seen >= self._clock[0]:
            self._publish(self._core.advance(self._clock[1]))
            self._clock = None

    @guarded
    def _on_detections(self, message: Any) -> None:
        detections = to_records(message)
        self._seen += len(detections)
        self._publish(self._core.process(detections))
        self._catch_up()

    @guarded
    def _on_status(self, message: Any) -> None:
        if pmt.is_number(time := pmt.dict_ref(message, _TIME, pmt.PMT_NIL)):
            self._clock = pmt.to_long(pmt.dict_ref(message, _COUNT, pmt.from_long(0))), pmt.to_double(time)
            self._catch_up()

import math
from typing import Any

import numpy as np
import pmt
from gnuradio import gr

from flagcore import FlagError
from flagcore._checks import positive

from ._block import Block, guarded
from ._messages import from_time, to_records


class radar_messages(Block, gr.basic_block):
    """Turns `detections` into gr-radar's messages on the port `radar`: rx_time, range and velocity for a frame.

    gr-radar's plots cannot draw thousands of frames a second, so `rate` limits how many a second are passed on.
    """

    def __init__(self, *, rate: float | None = None) -> None:
        self._interval, self._last = 0.0 if rate is None else 1 / positive("rate", rate), -math.inf
        gr.basic_block.__init__(self, "flag_radar_messages", None, None)
        self._radar = self._output("radar")
        self._listen("detections", self._on_detections)

    @guarded
    def _on_detections(self, message: Any) -> None:
        detections = to_records(message, ("frame", "time_s", "range_m", "velocity_mps"))
        if np.isnan(detections["velocity_mps"]).any():
            raise FlagError("gr-radar needs metres: give the detector a sample rate and a carrier")
        for frame in filter(len, np.split(detections, np.flatnonzero(np.diff(detections["frame"])) + 1)):
            if 0 <= frame["time_s"][0] - self._last < self._interval:
                continue
            self._last = float(frame["time_s"][0])
            ranges, velocities = (
                pmt.init_f32vector(len(frame), frame[name].tolist()) for name in ("range_m", "velocity_mps")
            )
            items = {"rx_time": from_time(self._last, 0), "range": ranges, "velocity": velocities}
            self.message_port_pub(
                self._radar, pmt.list3(*(pmt.list2(pmt.intern(key), item) for key, item in items.items()))
            )

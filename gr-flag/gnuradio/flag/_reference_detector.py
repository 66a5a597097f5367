from typing import Any

import numpy as np

from flagcore import ReferenceDetector
from flagcore.support import ReferenceBlockOptions, takes

from ._block import guarded
from ._detector import Detecting


class reference_detector(Detecting):
    """Finds the echoes of a signal that never repeats. Input 0 is what was heard, and input 1 what was sent.

    With `antennas` there is an input for each, and what was sent comes last. The streams must begin together,
    unless `start_time` says when the first sample was sent. Where `rx_time` says that the receiver has lost samples,
    as many of those that were sent are passed over.

    Message outputs: `detections`, `status` and, for a display, `method`. Connect a UHD sink's `async_msgs` to the
    message input `radio`, to be warned of underflows.

    Examples
    --------
    >>> graph, radar = gr.top_block(), flag.reference_detector(4096, max_delay=16, max_doppler=4)
    >>> sender, echo = flag.modulator("n4096"), blocks.delay(gr.sizeof_gr_complex, 5)
    >>> graph.connect(sender, echo, (radar, 0))
    >>> graph.connect(sender, (radar, 1))
    """

    _lossless_inputs = 1

    @takes(ReferenceBlockOptions)
    def __init__(self, frame_length: int, **options: Any) -> None:
        shed = options.pop("shed", False)
        super().__init__(ReferenceDetector(frame_length, **options), options, shed)
        self._waiting = 0, 0  # The samples of heard and of sent that the last call left.
        self._start_time = options.get("start_time")

    def _on_start(self, rewired: bool) -> None:
        super()._on_start(rewired)
        if self._start_time is not None and not self._came:
            self._inputs.begin_at(self._start_time)

    def _process(self, samples: np.ndarray) -> np.ndarray:
        return self._core.process(samples[:-1], samples[-1])

    def _check_place(self, count: int) -> None:
        """A frame may begin anywhere."""

    def _warn_of_underflow(self) -> None:
        self._core.warn(
            "transmit underflow: the radio ran out of samples, and was silent for a moment. Unless the sink has a "
            "start time, the streams are now out of step. If it recurs, lower the rate or turn on shed"
        )

    @guarded
    def general_work(self, input_items: list[np.ndarray], output_items: list[np.ndarray]) -> int:
        ends = [self.nitems_read(port) + len(input_items[port]) for port in (0, self._channels - 1)]
        result = super().general_work(input_items, output_items)
        self._waiting = ends[0] - self.nitems_read(0), ends[1] - self.nitems_read(self._channels - 1)
        return result

    def _on_end(self) -> None:
        """A stream that runs out ends the flowgraph. One that is stopped may well leave samples waiting."""
        heard, sent = self._waiting
        if heard != sent and self.detail().done() and not self.error:
            shorter, longer = ("heard", "sent") if heard < sent else ("sent", "heard")
            self._core.warn(
                f"heard and sent differ in length: {shorter} ended first, and {abs(heard - sent)} or more samples of "
                f"{longer} were not searched"
            )
        super()._on_end()

from typing import Any

import numpy as np

from flagcore import Detector, SequenceSet
from flagcore._common.files import PathLike
from flagcore._common.options import BlockOptions, takes
from flagcore._common.records import joined

from ._block import guarded
from ._messages import from_columns
from ._receiver import LARGEST_CALL, Receiver


class Detecting(Receiver):
    """The message outputs and the setters of a block whose core gives detections."""

    def __init__(self, core: Any, options: dict[str, Any], shed: bool) -> None:
        super().__init__(core, options, shed)
        self._detections, self._method = map(self._output, ("detections", "method"))
        self._most = LARGEST_CALL

    def _on_start(self, rewired: bool) -> None:
        super()._on_start(rewired)
        if self._connected(self._method):
            self._core.watch(self._publish_snapshot, lambda: self._is_watched(self._method))

    def _on_stop(self) -> None:
        super()._on_stop()
        self._core.watch(None)

    def set_pfa(self, pfa: float) -> None:
        self._core.adjust(pfa=pfa)

    def set_dynamic_range(self, dynamic_range: float) -> None:
        self._core.adjust(dynamic_range=dynamic_range)

    def set_carrier(self, carrier: float | None) -> None:
        self._core.adjust(carrier=carrier)

    def set_clutter(self, clutter: bool) -> None:
        self._core.adjust(clutter=clutter)

    def _publish_snapshot(self, snapshot: dict[str, np.ndarray]) -> None:
        if self._called:  # The last one may come after the flowgraph has stopped.
            self.message_port_pub(self._method, from_columns(snapshot))

    def forecast(self, noutput_items: int, ninputs: int) -> list[int]:
        self._most = noutput_items  # The scheduler's limit for the next call.
        return [1] * ninputs

    @guarded
    def general_work(self, input_items: list[np.ndarray], output_items: list[np.ndarray]) -> int:
        if (found := self._take(input_items, self._most)) and self._connected(self._detections):
            self.message_port_pub(self._detections, from_columns(joined(found)))
        if self._connected(self._status):
            self._publish_status()
        return 0


class detector(Detecting):
    """Finds echoes in a complex stream, with one input for each of its `antennas`.

    Message outputs: `detections`, `status` and, for a display, `method`. Connect a UHD sink's `async_msgs` to the
    message input `radio`, to be warned of underflows.
    """

    @takes(BlockOptions)
    def __init__(self, sequences: SequenceSet | PathLike, **options: Any) -> None:
        shed = options.pop("shed", False)
        super().__init__(Detector(sequences, **options), options, shed)

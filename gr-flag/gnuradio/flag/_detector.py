from typing import Any

import numpy as np

from flagcore import Detector, SequenceSet
from flagcore.support import BlockOptions, PathLike, joined, takes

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
        """Change the probability of a false alarm, from the next frame."""
        self._core.adjust(pfa=pfa)

    def set_dynamic_range(self, dynamic_range: float) -> None:
        """Change how many dB below the strongest echo a detection may be, from the next frame."""
        self._core.adjust(dynamic_range=dynamic_range)

    def set_carrier(self, carrier: float | None) -> None:
        """Change the carrier frequency in Hz, from the next frame."""
        self._core.adjust(carrier=carrier)

    def set_clutter(self, clutter: bool) -> None:
        """Turn the removal of fixed echoes on or off, from the next frame."""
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
    """Finds echoes in a complex64 stream, with one input for each of its `antennas`.

    The message output `detections` carries a PMT dict from each field's name to a vector, with an entry for each
    detection. The fields are those of `flagcore.detect`, such as `range_m`, `velocity_mps` and `snr_db`. `status`
    carries the totals and levels, and `method` the range-Doppler map for a display. Connect a UHD sink's
    `async_msgs` to the message input `radio`, to be warned of underflows.

    Examples
    --------
    >>> graph, detector = gr.top_block(), flag.detector("n1024")
    >>> channel = flag.channel("n1024", [(900, 25, 30)], sample_rate=2e6, carrier=24e9)
    >>> graph.connect(flag.transmitter("n1024"), blocks.head(gr.sizeof_gr_complex, 10 * 1024), channel, detector)
    >>> graph.run()
    >>> detector.status()["detections"]
    10
    """

    @takes(BlockOptions)
    def __init__(self, sequences: SequenceSet | PathLike, **options: Any) -> None:
        shed = options.pop("shed", False)
        super().__init__(Detector(sequences, **options), options, shed)

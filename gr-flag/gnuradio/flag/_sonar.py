from typing import Any

import numpy as np
from gnuradio import gr

from flagcore import Sonar

from ._block import Block, guarded
from ._messages import from_columns, from_status


class sonar(Block, gr.sync_block):
    """Finds what moves in a room, from an audio source that hears a `sonar_player`.

    The arguments are those of `flagcore.Sonar`. Message outputs: `detections`, `tracks`, `status` and, for a display,
    `method`.

    Examples
    --------
    >>> graph = gr.top_block()
    >>> graph.connect(flag.sonar_player(), flag.sonar())  # In a room, an audio sink and source stand between them.
    """

    def __init__(
        self,
        sample_rate: float = 48000,
        *,
        carrier: float = 19000.0,
        wave_speed: float = 343.0,
        clutter: bool = True,
        pfa: float = 1e-6,
    ) -> None:
        self._core = Sonar(sample_rate, carrier=carrier, wave_speed=wave_speed, clutter=clutter, pfa=pfa)
        gr.sync_block.__init__(self, "flag_sonar", [np.float32], None)
        self._detections, self._tracks, self._status, self._method = map(
            self._output, ("detections", "tracks", "status", "method")
        )
        self._totals: tuple = ()

    def status(self) -> dict[str, Any]:
        """What the `status` port carries."""
        return self._core.status()

    def _on_start(self, rewired: bool) -> None:
        """What was lost since the last stop is a dropout like any other."""
        if self._connected(self._method):
            self._core.watch(self._publish_snapshot, lambda: self._is_watched(self._method))

    def _on_stop(self) -> None:
        self._core.watch(None)

    def _on_end(self) -> None:
        if not self.error:
            self._publish(self._core.finish())

    def _publish_snapshot(self, snapshot: dict[str, np.ndarray]) -> None:
        if self._open:  # The last one may come after the flowgraph has stopped.
            self.message_port_pub(self._method, from_columns(snapshot))

    @guarded
    def work(self, input_items: list[np.ndarray], output_items: list[np.ndarray]) -> int:
        self._publish(self._core.process(input_items[0]))
        return len(input_items[0])

    def _publish(self, detections: np.ndarray) -> None:
        for port, records in ((self._detections, detections), (self._tracks, self._core.tracks())):
            if len(records):
                self.message_port_pub(port, from_columns(records))
        status = self._core.status()
        totals = tuple(status[name] for name in ("frames", "dropped_frames", "unlocked_frames", "warnings"))
        if totals != self._totals:
            self._totals = totals
            self.message_port_pub(self._status, from_status(status))

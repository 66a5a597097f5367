import gc
import math
import time
from typing import Any

import numpy as np
import pmt
from gnuradio import gr

from flagcore import Detector, FlagError
from flagcore._checks import is_finite
from flagcore._detect import snapshots
from flagcore._sets import Sequences

from ._block import LARGE_BUFFER, Block, guarded
from ._messages import from_columns, from_status

_TAGS = [pmt.intern(key) for key in ("rx_rate", "rx_freq", "rx_time")]  # The rate comes first: time needs it.
_MOST_LAG_S = 0.05
LARGEST_CALL = 4 * LARGE_BUFFER  # Samples. Reached only under a backlog, where it spreads each message's cost.


class detector(Block, gr.sync_block):
    """Finds echoes in a complex stream. Message ports: `detections`, `status` and, for the display, `method`.

    The keywords are those of flagcore.Detector. With `shed`, a live stream that comes faster than it can be
    searched loses whole frames, which are counted, rather than overflowing the radio.
    """

    def __init__(self, sequences: Sequences, *, shed: bool = False, **options: Any) -> None:
        self._core = Detector(sequences, **options)
        gc.collect()  # Loading the kernels makes a full collection due. In mid-stream it would stall for 0.1 s.
        gr.sync_block.__init__(self, "flag_detector", [np.complex64], None)
        self._detections, self._status, self._method = map(self._output, ("detections", "status", "method"))
        self._shed, self._behind_s, self._called = shed, 0.0, 0.0
        self._totals: tuple[int, ...] = ()
        self._status_due = 0.0
        self.set_output_multiple(LARGEST_CALL)  # This enlarges the input buffer.

    def start(self) -> bool:
        self.set_output_multiple(1)  # Left as it was, it would strand the stream's tail.
        self._called = time.monotonic()
        self._core._restart()  # A stop or a lock has emptied the buffers.
        if self._connected(self._method):
            snapshots.watch(self._core, self._publish_snapshot)
        self._publish_status()  # So that a stream that never begins is seen to be empty.
        return True

    def stop(self) -> bool:
        self.set_output_multiple(LARGEST_CALL)  # For the buffer of the next start.
        if not self.error:
            self._core.finish()
        return True

    def status(self) -> dict[str, Any]:
        """What the `status` port carries."""
        return self._core.status()

    def _publish_snapshot(self, snapshot: dict[str, np.ndarray]) -> None:
        self.message_port_pub(self._method, from_columns(snapshot))

    @guarded
    def work(self, input_items: list[np.ndarray], output_items: list[np.ndarray]) -> int:
        samples, origin, done = input_items[0], self.nitems_read(0), 0
        shed = self._surplus(len(samples)) if self._shed else 0
        tags = [tag for key in _TAGS for tag in self.get_tags_in_window(0, 0, len(samples), key)]
        found = []
        for tag in [*sorted(tags, key=lambda tag: tag.offset), None]:
            end = tag.offset - origin if tag else len(samples)
            if done < min(shed, end):
                self._core._shed(min(shed, end) - done)
            if max(done, shed) < end:
                found.append(self._core.process(samples[max(done, shed) : end]))
            if tag:
                self._follow(pmt.symbol_to_string(tag.key), pmt.to_python(tag.value))
            done = end
        if any(map(len, found)) and self._connected(self._detections):
            self.message_port_pub(self._detections, from_columns(np.concatenate(found)))
        if self._connected(self._status):
            self._publish_status()
        return len(samples)

    def _follow(self, key: str, value: Any) -> None:
        if key == "rx_time" and isinstance(value, tuple) and len(value) == 2:
            self._core.set_time(*value)
        elif key == "rx_time" or not is_finite(value):
            raise FlagError(f"cannot read the tag {key} = {value!r}")
        elif key == "rx_rate":
            self._core.tune(sample_rate=value)
        else:
            self._core.tune(carrier=value)

    def _surplus(self, waiting: int) -> int:
        """How many of the waiting samples to shed: some, if the buffer is filling and we are behind the clock."""
        rate, now = self._core._clock.rate, time.monotonic()
        if not rate:
            return 0
        crowded = waiting > LARGE_BUFFER // 4
        self._behind_s = max(self._behind_s + now - self._called - waiting / rate, 0) if crowded else 0.0
        self._called = now
        share = min(self._behind_s / _MOST_LAG_S, 0.98)
        return math.floor(share * waiting) if share > 0.1 else 0

    def _publish_status(self) -> None:
        """Whenever a total changes, since any call may be the last and a message from stop() can be lost."""
        status, now = self._core.status(), time.monotonic()
        totals = status["frames"], status["dropped_frames"]
        if totals != self._totals or now > self._status_due:
            self._totals, self._status_due = totals, now + 1
            self.message_port_pub(self._status, from_status(status))

"""What the detector and sounder blocks share: a radio's tags, its lost samples, shedding and the status."""

import gc
import math
import threading
import time
from typing import Any

import numpy as np
import pmt
from gnuradio import gr

from ._block import LARGE_BUFFER, Block, guarded
from ._inputs import Inputs, Time, Told, read_tags
from ._messages import from_status

LARGEST_CALL = 4 * LARGE_BUFFER  # Samples. Reached only under a backlog, where it spreads each message's cost.
_SHED_FROM, _SHED_TO = 0.7, 0.35  # Shares of the input buffer.
_SLICE = LARGE_BUFFER // 2  # The most that one call searches while shedding is allowed, so that it is never late.
_GATHER_S = 0.06  # The longest that samples wait until each worker has several frames.
_PATIENCE_S = 5.0  # For the first sample, beyond the start time.
_FRAME = pmt.intern("frame_start")
_SILENCE = "transmit underflow: the radio ran out of samples, and was silent for a moment. "
_TIMED = "A sink with a start time keeps its frames on the clock, so no range has shifted. If it recurs, lower the rate"
_UNTIMED = "If the sink has no start time, its frames have shifted, and every range with them: give it one, or use sync"
_LATE = "the transmitter's start time had passed when its first samples reached the radio: raise start_time"
_STARTED_AGAIN = (
    "the flowgraph was started again, and its first sample is taken to begin a frame. Unless the source began again "
    "too, every range has shifted. Use sync, or a source with rx_time"
)


class Receiver(Block, gr.basic_block):
    """Feeds a flagcore.Detector or Sounder from a radio's streams, with a message input `radio` and an output `status`.

    A block with a stream output makes `rate` items of `signature` for each sample.
    """

    _lossless_inputs = 0  # That follow the antennas' own, and come from no radio.

    def __init__(
        self, core: Any, options: dict[str, Any], shed: bool, signature: Any = None, rate: float = 1.0
    ) -> None:
        self._core, self._shed, antennas = core, shed, options.get("antennas")
        gc.collect()  # Loading the kernels makes a full collection due. In mid-stream it would stall for 0.1 s.
        shared = options.get("workers", 1) > 1  # Workers need several frames each, and so a longer queue.
        self._slice, self._buffer = _SLICE * (4 if shared else 1), LARGEST_CALL * (4 if shared else 2)
        self._enough = shared * options.get("workers", 1) * LARGE_BUFFER
        self._channels = (1 if antennas is None else max(len(antennas), 1)) + self._lossless_inputs
        gr.basic_block.__init__(self, f"flag_{type(self).__name__}", [np.complex64] * self._channels, signature)
        self._status = self._output("status")
        self._listen("radio", self._on_radio)
        start = options.get("start_time")
        self._patience_s = _PATIENCE_S + (start if isinstance(start, int | float) and start < 60 else 0)
        self._timed, self._sync = start is not None, bool(options.get("sync"))
        self._follows, self._unsure, self._underflowed = options.get("follow_time", True), False, False
        self._came = self._stamped = False  # Whether any sample has, and any rx_time.
        self._epoch: Time | None = None
        self._totals: tuple = ()
        self._behind_s = self._called = self._status_due = 0.0
        self._begun, self._read, self._multiple = threading.Event(), 0, max(round(rate * self._buffer / 2), 1)
        self.set_relative_rate(rate)
        self.set_output_multiple(self._multiple)  # This enlarges the input buffer.

    def _on_start(self, rewired: bool) -> None:
        self.set_output_multiple(1)  # Left as it was, it would strand the stream's tail.
        self._inputs = Inputs(self._channels, self._lossless_inputs if self._follows else 0)
        self._called, self._begun = 0.0, threading.Event()
        self._longest, self._gathered = 0, False
        if rewired:
            self._core.lose_place()
        else:
            self._core.restart()
        self._unsure = self._came and not (rewired or self._sync)
        self._marked = False  # Whether the core has been told of a frame_start tag since this start.
        self._totals = ()
        self._publish_status()  # So that a stream that never begins is seen to be empty.
        threading.Thread(target=self._await_samples, args=(self._begun,), daemon=True).start()

    def _on_stop(self) -> None:
        self._begun.set()
        self._called = 0.0
        self.set_output_multiple(self._multiple)  # For the buffer of the next start.

    def _on_end(self) -> None:
        if not self.error:
            self._core.finish()

    def status(self) -> dict[str, Any]:
        """What the `status` port carries."""
        return self._core.status()

    def _await_samples(self, begun: threading.Event) -> None:
        """With no samples nothing calls the block, so a thread of its own must notice."""
        if not begun.wait(self._patience_s):
            self._core.warn(
                f"no samples have come in {self._patience_s:g} s: the radio's start time may have passed before the "
                "flowgraph began. Raise start_time, and check that the source is connected and running"
            )
            self._publish_status()

    @guarded
    def _on_radio(self, message: Any) -> None:
        """After an underflow, a timed sink reports each late packet that it drops as a time error."""
        if "underflow" in (text := pmt.write_string(message)):
            self._underflowed = True
            self._warn_of_underflow()
        elif "time_error" in text and not self._underflowed:
            self._core.warn(_LATE)

    def _warn_of_underflow(self) -> None:
        self._core.warn(_SILENCE + (_TIMED if self._timed else _UNTIMED))

    def _check_place(self, count: int) -> None:
        """Our transmitter begins a frame again. A stamp places the frames if it has an earlier time to count from."""
        stamped = any(told.key == "rx_time" for _, told in read_tags(self, 0, 1))
        by_clock = stamped and self._stamped and self._follows
        if not (by_clock or self.get_tags_in_window(0, 0, count, _FRAME)):
            self._core.warn(_STARTED_AGAIN)

    def _look_for_mark(self, count: int, most: int) -> int:
        """Tell the core of a frame_start tag on the next sample. Returns how many to take: up to a later tag."""
        tags = self.get_tags_in_window(0, 0, count, _FRAME)
        if not tags:
            return most
        ahead = min(tag.offset for tag in tags) - self.nitems_read(0)
        if ahead:
            return min(ahead, most)
        self._core.mark_frame()
        self._marked = True
        return most

    def _take(self, input_items: list[np.ndarray], most: int) -> list[np.ndarray]:
        """Consume up to `most` samples. Returns the records that they give."""
        self._begun.set()
        if self._gather(min(map(len, input_items))):
            return []
        if self._unsure:
            self._check_place(len(input_items[0]))
        self._unsure, self._came = False, True
        if not self._marked:
            most = self._look_for_mark(len(input_items[0]), most)
        found, shed = [], self._surplus(min(map(len, input_items)))
        items = [each[: min(most, shed + self._slice) if self._shed else most] for each in input_items]
        for event in self._inputs(self, items, self._core):
            if isinstance(event, Told):
                self._follow(*event)
                continue
            self._core.shed(passed := min(shed, event.shape[1]))
            shed -= passed
            if len(records := self._process(event[:, passed:])):
                found.append(records)
        return found

    def _process(self, samples: np.ndarray) -> np.ndarray:
        """Of shape (inputs, count)."""
        return self._core.process(samples)

    def _gather(self, waiting: int) -> bool:
        """Wait, once in a row, for `enough` samples: no more than half of what the buffer is known to hold."""
        rate, self._longest = self._core.sample_rate or 0.0, max(self._longest, waiting)
        missing = min(self._enough, self._longest / 2, _GATHER_S * rate) - waiting
        self._gathered = missing > 0 and not self._gathered
        if self._gathered:
            time.sleep(missing / rate)
        return self._gathered

    def _follow(self, key: str, value: Any) -> None:
        if key == "rx_time":
            self._core.set_time(value[0], value[1], self._epoch)
            self._stamped = True
        elif key == "frame_epoch":
            self._epoch = value
        else:
            self._core.tune(**{"sample_rate" if key == "rx_rate" else "carrier": value})

    def _surplus(self, waiting: int) -> int:
        """How many of the waiting samples to shed: some, if the buffer is nearly full and we are behind the clock.

        A source that is faster than the clock, such as a file, keeps the buffer full without making us late.
        """
        rate, now, read = self._core.sample_rate, time.monotonic(), self.nitems_read(0)
        if self._called and rate and waiting > _SLICE:
            self._behind_s = max(self._behind_s + now - self._called - (read - self._read) / rate, 0)
        else:
            self._behind_s = 0.0
        self._called, self._read = now, read
        late = (
            self._shed
            and rate
            and waiting > _SHED_FROM * self._buffer
            and self._behind_s * rate > _SHED_TO * self._buffer
        )
        return math.floor(waiting - _SHED_TO * self._buffer) if late else 0

    def _publish_status(self) -> None:
        """Whenever a total changes, since any call may be the last and a message from stop() can be lost."""
        status, now = self._core.status(), time.monotonic()
        totals = status["frames"], status["dropped_frames"], status["warnings"]
        if totals != self._totals or now > self._status_due:
            self._totals, self._status_due = totals, now + 1
            self.message_port_pub(self._status, from_status(status))

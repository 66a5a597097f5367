import logging
from typing import Any

import numpy as np
import pmt
from gnuradio import gr

from flagcore.support import real, whole

from ._block import Block, guarded
from ._inputs import read_tags
from ._messages import from_time

_TIME = pmt.intern("rx_time")
_LONGEST_UNSTAMPED = 4096  # Samples. If a link loses some, the frames are misaligned until the next stamp.


class timestamps(Block, gr.sync_block):
    """Passes a radio's complex stream on and repeats its tags, so that a detector can join the stream at any time.

    The block adds the tag `frame_epoch`, which is the time at which frame 0 began. Give the detector
    `start_time="tagged"`, and put this block before any resampler.

    Parameters
    ----------
    start_time : float, optional
        When frame 0 began, in seconds on the radio's clock. The default is the time of the stream's first sample.
    interval : int
        The samples between repeats of `rx_rate`, `rx_freq` and `frame_epoch`. `rx_time` comes at least every 4096.

    Examples
    --------
    >>> at_the_radio = flag.timestamps(start_time=1.5)
    >>> across_the_network = flag.detector("n1024", start_time="tagged")
    """

    def __init__(self, *, start_time: float | None = None, interval: int = 65536) -> None:
        self._interval, self._known = whole("interval", interval, 1024, 2**40), dict[str, Any]()
        self._epoch = None if start_time is None else from_time(real("start_time", start_time, 0, 1e15), 0)
        self._stamped = 0  # The sample that the last rx_time belongs to.
        gr.sync_block.__init__(self, "flag_timestamps", [np.complex64], [np.complex64])

    def _on_start(self, rewired: bool) -> None:
        self._known.pop("rx_time", None)  # Samples were lost with the buffers, and only the radio knows how many.
        if rewired and not self._epoch:
            logging.getLogger("flagcore").warning(
                "timestamps has joined a running flowgraph, so its first sample may begin no frame: give it start_time"
            )

    def _repeat(self, offset: int) -> None:
        if not {"rx_time", "rx_rate"} <= set(self._known):
            return
        seconds, fraction = self._known["rx_time"]
        self.add_item_tag(
            0, offset, _TIME, from_time(seconds, fraction + (offset - self._stamped) / self._known["rx_rate"])
        )
        if not offset % self._interval:
            tags = {key: pmt.from_double(value) for key, value in self._known.items() if key in ("rx_rate", "rx_freq")}
            for key, value in (tags | {"frame_epoch": self._epoch}).items():
                self.add_item_tag(0, offset, pmt.intern(key), value)

    @guarded
    def work(self, input_items: list[np.ndarray], output_items: list[np.ndarray]) -> int:
        count, origin = len(output_items[0]), self.nitems_read(0)
        output_items[0][:] = input_items[0][:count]
        tags = read_tags(self, 0, count)
        steps = self._interval, min(self._interval, _LONGEST_UNSTAMPED)
        for place in sorted({count}.union(*(range(-origin % step, count, step) for step in steps))):
            while tags and tags[0][0] <= place:
                at, (key, self._known[key]) = tags.pop(0)
                if key == "rx_time":
                    self._stamped = origin + at
                    if not (self._epoch and any(self._known[key])):  # A time of exactly 0 is from no radio's clock.
                        self._epoch = from_time(*self._known[key])
            if place < count:
                self._repeat(origin + place)
        return count

import math
from typing import Any

import numpy as np
import pmt
from gnuradio import gr

from flagcore import SequenceSet, Sounder, load
from flagcore.support import PathLike, SounderBlockOptions, takes

from ._block import LARGE_BUFFER, guarded
from ._messages import from_count, from_time
from ._receiver import Receiver


class sounder(Receiver):
    """Puts out the channel's taps, as one vector for each snapshot: by receiver, then transmitter, and then delay.

    `delay` holds the taps' delays, and `vector_length` the vector's size. The first snapshot, and each after a gap, is
    tagged with its `sample` in the input and with `rx_time` and `rx_rate`. The message ports are as the detector's.

    Examples
    --------
    >>> graph, sounder = gr.top_block(), flag.sounder("n1024", min_delay=0, max_delay=7, max_doppler=0)
    >>> graph.connect(flag.transmitter("n1024"), sounder, blocks.vector_sink_c(sounder.vector_length))
    >>> sounder.vector_length
    8
    """

    @takes(SounderBlockOptions)
    def __init__(self, sequences: SequenceSet | PathLike, **options: Any) -> None:
        flags, shed = load(sequences), options.pop("shed", False)
        core = Sounder(flags, **options)
        self._ready = core.process(np.zeros(0, np.complex64))
        self.delay, self.vector_length = core.delay, math.prod(self._ready.dtype["taps"].shape)
        self._period = int(options.get("period") or flags.frame_length) * int(options.get("oversample", 1))
        super().__init__(core, options, shed, [(np.complex64, (self.vector_length,))], core.snapshots / self._period)
        self.set_tag_propagation_policy(gr.TPP_DONT)
        self._count, self._frame_start = 0, -math.inf  # Snapshots put out, and the sample of the last frame's first.

    def channel(self) -> Any:
        """The statistics so far, as flagcore.Sounder gives them. Call it once the flowgraph has stopped."""
        return self._core.channel()

    def forecast(self, noutput_items: int, ninputs: int) -> list[int]:
        return [0 if len(self._ready) else 1] * ninputs

    @guarded
    def general_work(self, input_items: list[np.ndarray], output_items: list[np.ndarray]) -> int:
        if not len(self._ready):
            self._ready = np.concatenate([self._ready, *self._take(input_items, 2 * LARGE_BUFFER)])
            if self._connected(self._status):
                self._publish_status()
        out, each = output_items[0], self._core.snapshots
        some, self._ready = self._ready[: len(out)], self._ready[len(out) :]
        out[: len(some)] = some["taps"].reshape(len(some), *out.shape[1:])
        for index in range(-self._count % each, len(some), each):
            sample, time = int(some["sample"][index]), float(some["time_s"][index])
            if abs(sample - self._frame_start - self._period) > 2 + 2e-4 * self._period:  # More than a clock drifts.
                self._tag(self.nitems_written(0) + index, sample, time)
            self._frame_start = sample
        self._count += len(some)
        return len(some)

    def _tag(self, offset: int, sample: int, time: float) -> None:
        tags = {"sample": from_count(sample)}
        if rate := self._core.sample_rate:
            tags |= {
                "rx_time": from_time(max(time, 0), 0),
                "rx_rate": pmt.from_double(rate * self._core.snapshots / self._period),
            }
        for key, value in tags.items():
            self.add_item_tag(0, offset, pmt.intern(key), value)

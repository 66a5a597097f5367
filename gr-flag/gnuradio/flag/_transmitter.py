from collections.abc import Sequence

import numpy as np
import pmt
from gnuradio import gr

from flagcore import SequenceSet, load
from flagcore._checks import OptionError, check_places, positive, real
from flagcore._files import PathLike

from ._block import LARGE_BUFFER, Block, guarded
from ._messages import from_time

_FRAME, _TIME, _FIRST, _LAST = (pmt.intern(key) for key in ("frame_start", "tx_time", "tx_sob", "tx_eob"))


class transmitter(Block, gr.sync_block):
    """Repeats one sequence of a set, with a `frame_start` tag on each frame's first sample.

    `start_time` adds UHD's `tx_time` tag. With `bursts`, only the frames are sent, each timed and marked
    with `tx_sob` and `tx_eob`, and the radio is silent for the rest of the `period`.
    With `transmit_antennas`, there is an output for each place, and output i sends row i.
    The default `amplitude` is 0.7, or less where the radio would then clip between the samples.
    """

    def __init__(
        self,
        sequences: SequenceSet | PathLike,
        sequence: int = 0,
        *,
        amplitude: float | None = None,
        period: int | None = None,
        oversample: int = 1,
        sample_rate: float | None = None,
        start_time: float | None = None,
        bursts: bool = False,
        transmit_antennas: Sequence[float] | None = None,
    ) -> None:
        flags = load(sequences)
        if len(places := check_places("transmit_antennas", transmit_antennas) or ()) > flags.count:
            raise OptionError("transmit_antennas", f"gives {len(places)} places, but the set has {flags.count} row(s)")
        rows = range(len(places)) or [sequence]
        samples = np.array(
            [flags.samples(row, amplitude=amplitude, period=period, oversample=oversample) for row in rows]
        )
        self._start_time = None if start_time is None else real("start_time", start_time, 0, 1e15)
        self._bursts, self._interval = bursts, 0.0
        if bursts:
            if flags.periodic or sample_rate is None or start_time is None:
                raise OptionError("bursts", "needs an aperiodic set, a sample_rate and a start_time")
            self._interval = samples.shape[1] / positive("sample_rate", sample_rate)
            samples = samples[:, : flags.frame_length * int(oversample)]
        gr.sync_block.__init__(self, "flag_transmitter", None, [np.complex64] * len(rows))
        self._size = samples.shape[1]
        self._repeats = np.tile(samples, 1 + -(-(2**15) // self._size))
        self.set_output_multiple(LARGE_BUFFER)  # Few calls, however little the next block takes at a time.

    @guarded
    def work(self, input_items: list[np.ndarray], output_items: list[np.ndarray]) -> int:
        for port, out in enumerate(output_items):
            self._send(port, out)
        return len(output_items[0])

    def _send(self, port: int, out: np.ndarray) -> None:
        # After a stop or a lock, a flowgraph counts from zero, and so begins with a frame.
        size, sent, repeats = self._size, self.nitems_written(port), self._repeats[port]
        step = len(repeats) - size
        for start in range(0, len(out), step):
            piece = out[start : start + step]
            piece[:] = repeats[sent % size :][: len(piece)]

        tag = self.gateway.add_item_tag
        frames = range(-(-sent // size), -(-(sent + len(out)) // size))
        mark = gr.tag_t()  # One tag, moved along: making each anew would cost as much as the samples.
        mark.key, mark.value = _FRAME, pmt.PMT_T
        for frame in frames:
            mark.offset = frame * size
            tag(port, mark)
        if self._start_time is not None:
            for frame in frames if self._bursts else range(not sent):
                tag(port, frame * size, _TIME, from_time(self._start_time, frame * self._interval))
                tag(port, frame * size, _FIRST, pmt.PMT_T)
        if self._bursts:
            for frame in range(sent // size, (sent + len(out)) // size):
                tag(port, (frame + 1) * size - 1, _LAST, pmt.PMT_T)

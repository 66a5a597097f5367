import numpy as np
import pmt
from gnuradio import gr

from flagcore._checks import OptionError, positive, real
from flagcore._radio.oversampling import AMPLITUDE, transmit_period
from flagcore._sets import Sequences, load

from ._block import LARGE_BUFFER, Block, guarded
from ._messages import from_time

_FRAME, _TIME, _FIRST, _LAST = (pmt.intern(key) for key in ("frame_start", "tx_time", "tx_sob", "tx_eob"))


class transmitter(Block, gr.sync_block):
    """Repeats one sequence of a set, with a `frame_start` tag on each frame's first sample.

    `start_time` adds UHD's `tx_time` tag. With `bursts`, only the frames are sent, each timed and marked
    with `tx_sob` and `tx_eob`, and the radio is silent for the rest of the `period`.
    """

    def __init__(
        self,
        sequences: Sequences,
        sequence: int = 0,
        *,
        amplitude: float = AMPLITUDE,
        period: int | None = None,
        oversample: int = 1,
        sample_rate: float | None = None,
        start_time: float | None = None,
        bursts: bool = False,
    ) -> None:
        flags = load(sequences)
        samples = transmit_period(flags, sequence, amplitude, period, oversample)
        self._start_time = None if start_time is None else real("start_time", start_time, 0, 1e15)
        self._bursts, self._interval = bursts, 0.0
        if bursts:
            if flags.periodic or sample_rate is None or start_time is None:
                raise OptionError("bursts", "needs an aperiodic set, a sample_rate and a start_time")
            self._interval = len(samples) / positive("sample_rate", sample_rate)
            samples = samples[: flags.frame_length * int(oversample)]
        gr.sync_block.__init__(self, "flag_transmitter", None, [np.complex64])
        self._size = len(samples)
        self._repeats = np.tile(samples, 1 + -(-(2**15) // len(samples)))
        self.set_output_multiple(LARGE_BUFFER)  # Few calls, however little the next block takes at a time.

    @guarded
    def work(self, input_items: list[np.ndarray], output_items: list[np.ndarray]) -> int:
        # After a stop or a lock, a flowgraph counts from zero, and so begins with a frame.
        out, size, sent = output_items[0], self._size, self.nitems_written(0)
        step = len(self._repeats) - size
        for start in range(0, len(out), step):
            piece = out[start : start + step]
            piece[:] = self._repeats[sent % size :][: len(piece)]

        tag = self.gateway.add_item_tag
        frames = range(-(-sent // size), -(-(sent + len(out)) // size))
        mark = gr.tag_t()  # One tag, moved along: making each anew would cost as much as the samples.
        mark.key, mark.value = _FRAME, pmt.PMT_T
        for frame in frames:
            mark.offset = frame * size
            tag(0, mark)
        if self._start_time is not None:
            for frame in frames if self._bursts else range(not sent):
                tag(0, frame * size, _TIME, from_time(self._start_time, frame * self._interval))
                tag(0, frame * size, _FIRST, pmt.PMT_T)
        if self._bursts:
            for frame in range(sent // size, (sent + len(out)) // size):
                tag(0, (frame + 1) * size - 1, _LAST, pmt.PMT_T)
        return len(out)

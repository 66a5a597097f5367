import functools
import logging
from collections.abc import Sequence
from typing import Any

import numpy as np
import pmt
from gnuradio import gr

from flagcore import OptionError, SequenceSet, load
from flagcore.support import PathLike, check_places, positive, real

from ._block import Block, guarded
from ._messages import from_time

_FRAME, _TIME, _FIRST, _LAST = (pmt.intern(key) for key in ("frame_start", "tx_time", "tx_sob", "tx_eob"))
# Items. A UHD sink holds its input until its send returns, so the next part must be able to wait beside it.
_BUFFER, _PARTS = 2**20, 16


class transmitter(Block, gr.sync_block):
    """A complex source that repeats one sequence of a set, with a `frame_start` tag on each frame's first sample.

    Parameters
    ----------
    sequences : SequenceSet, path or str
        A set, its file or a built-in name.
    sequence : int
        The index of the sequence to send.
    amplitude : float, optional
        The magnitude of the highest sample, with full scale as 1. The default is 0.7, or less if the radio would then
        clip between the samples.
    period : int, optional
        For an aperiodic set, the samples from one burst to the next.
    oversample : int
        Radio samples for each sample of the set.
    sample_rate : float, optional
        In Hz. It is needed to time bursts, and to time frames after `lock` and `unlock`.
    start_time : float, optional
        When to send the first sample, in seconds on the radio's clock. It becomes UHD's `tx_time` tag.
    bursts : bool
        Send only the frames, each with `tx_time`, `tx_sob` and `tx_eob`, so that the radio is silent in between. This
        needs an aperiodic set, `sample_rate` and `start_time`.
    transmit_antennas : list of float, optional
        Antenna positions in wavelengths. There is an output for each, and output i sends sequence i.

    Examples
    --------
    >>> graph, sink = gr.top_block(), blocks.vector_sink_c()
    >>> graph.connect(flag.transmitter("n1024"), blocks.head(gr.sizeof_gr_complex, 2048), sink)
    >>> graph.run()
    >>> [tag.offset for tag in sink.tags()]
    [0, 1024]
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
            raise OptionError(
                "transmit_antennas", f"gives {len(places)} positions, but the set has {flags.count} sequence(s)"
            )
        rows = range(len(places)) or [sequence]
        self._rows = [functools.partial(flags.samples, row, period=period, oversample=oversample) for row in rows]
        samples = np.array([row(amplitude=amplitude) for row in self._rows])
        self._size, self._buffer = samples.shape[1], _BUFFER
        self._start_time = None if start_time is None else real("start_time", start_time, 0, 1e15)
        self._bursts, self._interval = bursts, self._size / positive("sample_rate", sample_rate) if sample_rate else 0.0
        if bursts:
            if flags.periodic or sample_rate is None or start_time is None:
                raise OptionError("bursts", "needs an aperiodic set, a sample_rate and a start_time")
            self._size = flags.frame_length * int(oversample)
        self._next = self._repeated(samples)
        self._repeats, self._before, self._sent = self._next, 0, 0  # `_before` counts the frames of earlier starts.
        gr.sync_block.__init__(self, "flag_transmitter", None, [np.complex64] * len(rows))
        self._on_stop()

    def set_amplitude(self, amplitude: float | None) -> None:
        """Change the amplitude from the next frame that is made. Frames that wait in the buffers are sent first."""
        self._next = self._repeated(np.array([row(amplitude=amplitude) for row in self._rows]))

    def _repeated(self, samples: np.ndarray) -> np.ndarray:
        return np.tile(samples[:, : self._size], 1 + -(-(2**15) // self._size))

    def set_max_output_buffer(self, *arguments: Any) -> None:
        """Companion's Maxoutbuf."""
        self.gateway.set_max_output_buffer(*arguments)
        self._buffer = min(max(int(arguments[-1]), 2), _BUFFER) if arguments[-1] > 0 else _BUFFER
        self._on_stop()

    def _on_stop(self) -> None:
        self.set_output_multiple(self._buffer // 2)  # Only this gives every start the whole buffer.

    def _on_start(self, rewired: bool) -> None:
        """It begins a frame again. What waited in the buffers is lost, and the times go on from after that."""
        self.set_output_multiple(max(self._buffer // _PARTS, 1))  # Few calls, however little the next block takes.
        self._before, self._sent = (self._before - (-self._sent // self._size)) * rewired, 0
        if self._before and self._start_time is not None and not self._interval:
            logging.getLogger("flagcore").warning(
                "the transmitter cannot time its frames after a lock without a sample_rate: ranges may have shifted"
            )

    @guarded
    def work(self, input_items: list[np.ndarray], output_items: list[np.ndarray]) -> int:
        sent, count, latest = self._sent, len(output_items[0]), self._next
        change = min(-sent % self._size, count)
        for port, out in enumerate(output_items):
            self._fill(out[:change], self._repeats[port], sent)
            self._fill(out[change:], latest[port], 0)
            self._tag(port, sent, count)
        self._repeats, self._sent = latest if change < count else self._repeats, sent + count
        return count

    def _fill(self, out: np.ndarray, repeats: np.ndarray, first: int) -> None:
        step = len(repeats) - self._size
        for start in range(0, len(out), step):
            piece = out[start : start + step]
            piece[:] = repeats[first % self._size :][: len(piece)]

    def _tag(self, port: int, sent: int, count: int) -> None:
        tag, size = self.gateway.add_item_tag, self._size
        frames = range(-(-sent // size), -(-(sent + count) // size))
        mark = gr.tag_t()  # One tag, moved along: making each anew would cost as much as the samples.
        mark.key, mark.value = _FRAME, pmt.PMT_T
        for frame in frames:
            mark.offset = frame * size
            tag(port, mark)
        if self._start_time is not None and (self._interval or not self._before):
            for frame in frames if self._bursts else range(not sent):
                tag(port, frame * size, _TIME, from_time(self._start_time, (self._before + frame) * self._interval))
                tag(port, frame * size, _FIRST, pmt.PMT_T)
        if self._bursts:
            for frame in range(sent // size, (sent + count) // size):
                tag(port, (frame + 1) * size - 1, _LAST, pmt.PMT_T)

import logging
from typing import Any

import numpy as np
import pmt
from gnuradio import gr

from flagcore import FlagError, Modulator, SequenceSet
from flagcore.support import PathLike, whole

from ._block import WORK_DONE, Block, guarded
from ._pdus import to_packet


class modulator(Block, gr.sync_block):
    """Sends the PDUs that reach its port `pdus` over a continuous Flag, with idle frames while there are none.

    The arguments are those of `flagcore.modulate`. A PDU is refused if it is not bytes, if it has over 65531 of them,
    or if `queue_bytes` are already waiting. That is logged and counted in `refused`, and the link goes on.

    The stream has no end, unless `until_done` is set. It then ends once a block that sends it PDUs has finished, as a
    file's reader does, and all of them have gone out.

    Examples
    --------
    >>> graph, sender = gr.top_block(), flag.modulator("n4096", modulation="16qam")
    >>> graph.connect(sender, blocks.throttle(gr.sizeof_gr_complex, 1e6), flag.demodulator("n4096"))
    """

    def __init__(
        self,
        sequences: SequenceSet | PathLike,
        modulation: str = "qpsk",
        *,
        sequence: int = 0,
        amplitude: float = 0.7,
        oversample: int = 1,
        queue_bytes: int = 2**26,
        until_done: bool = False,
    ) -> None:
        self._core = Modulator(sequences, modulation, sequence=sequence, amplitude=amplitude, oversample=oversample)
        self._queue_bytes = whole("queue_bytes", queue_bytes, 1, 2**40)
        self._until_done = until_done
        self._unsent = np.zeros(0, np.complex64)  # The rest of a frame.
        self._was_idle = False  # That frame. A stream must end with an idle one.
        self.refused = 0
        gr.sync_block.__init__(self, "flag_modulator", None, [np.complex64])
        self._listen("pdus", self._queue)

    @property
    def waiting(self) -> int:
        """Bytes that are queued and in no frame yet."""
        return self._core.waiting

    @guarded
    def _queue(self, message: Any) -> None:
        try:
            if self.waiting >= self._queue_bytes:
                raise FlagError(f"{self.waiting} bytes are waiting, so packets come faster than the link sends them")
            self._core.send(to_packet(message))
        except FlagError as error:
            self.refused += 1
            if self.refused.bit_count() == 1:  # The 1st, 2nd, 4th and so on, so that a flood does not fill the log.
                logging.getLogger("flagcore").warning("flag.modulator has refused %d PDU(s): %s", self.refused, error)

    def _has_sent_all(self) -> bool:
        """GNU Radio sets `finished` when a sender ends, and may do so before it has handed over the last PDUs."""
        no_more_come = self.finished() and self.empty_p(pmt.intern("pdus"))
        return no_more_come and self._was_idle and not self.waiting

    @guarded
    def work(self, input_items: list[np.ndarray], output_items: list[np.ndarray]) -> int:
        """One frame at most, so that a PDU which has just come goes into the next."""
        if not len(self._unsent):
            if self._until_done and self._has_sent_all():
                return WORK_DONE
            self._was_idle = not self.waiting
            self._unsent = self._core.frame()
        count = min(len(output_items[0]), len(self._unsent))
        output_items[0][:count] = self._unsent[:count]
        self._unsent = self._unsent[count:]
        return count

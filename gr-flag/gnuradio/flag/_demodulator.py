from typing import Any

import numpy as np
from gnuradio import gr

from flagcore import Demodulator, SequenceSet
from flagcore.support import PathLike

from ._block import LARGE_BUFFER, Block, guarded
from ._messages import from_status
from ._pdus import from_packet

_LARGEST_CALL = 2**16  # Samples. Under a backlog, packets still come out as they are decoded.
_TOTALS = ("packets", "lost_packets", "frames", "failed_frames", "locked")


class demodulator(Block, gr.sync_block):
    """Puts out, on its port `pdus`, the packets that a `modulator` sent. Each has passed its CRC-32.

    The arguments are those of `flagcore.Demodulator`. The port `status` carries that object's status whenever one of
    its counts or the lock changes.

    Examples
    --------
    >>> graph, receiver, packets = gr.top_block(), flag.demodulator("n4096"), blocks.message_debug()
    >>> graph.connect(flag.modulator("n4096"), receiver)  # One complex64 stream.
    >>> graph.msg_connect(receiver, "pdus", packets, "store")
    """

    def __init__(
        self,
        sequences: SequenceSet | PathLike,
        *,
        sequence: int = 0,
        oversample: int = 1,
        max_delay: int | None = None,
        max_doppler: int | None = None,
    ) -> None:
        self._core = Demodulator(
            sequences, sequence=sequence, oversample=oversample, max_delay=max_delay, max_doppler=max_doppler
        )
        self._totals: list[Any] = []
        gr.sync_block.__init__(self, "flag_demodulator", [np.complex64], None)
        self._pdus = self._output("pdus")
        self._status = self._output("status")
        self.set_output_multiple(LARGE_BUFFER)  # This enlarges the input buffer, so a radio can wait out a hard frame.

    def status(self) -> dict[str, Any]:
        """What the `status` port carries."""
        return self._core.status()

    def _on_start(self, rewired: bool) -> None:
        self.set_output_multiple(1)  # Left as it was, it would strand the stream's tail.

    def _on_stop(self) -> None:
        self.set_output_multiple(LARGE_BUFFER)  # For the buffer of the next start.

    def _on_end(self) -> None:
        if not self.error:
            self._publish(self._core.finish())

    @guarded
    def work(self, input_items: list[np.ndarray], output_items: list[np.ndarray]) -> int:
        samples = input_items[0][:_LARGEST_CALL]
        self._publish(self._core.process(samples))
        return len(samples)

    def _publish(self, packets: list[bytes]) -> None:
        for packet in packets:
            self.message_port_pub(self._pdus, from_packet(packet))
        if self._connected(self._status):
            status = self._core.status()
            totals = [status[name] for name in _TOTALS]
            if totals != self._totals:
                self._totals = totals
                self.message_port_pub(self._status, from_status(status))

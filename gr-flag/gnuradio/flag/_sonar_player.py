import threading

import numpy as np
from gnuradio import gr

from flagcore import sonar_signal

from ._block import Block, guarded

_FADE_S = 0.25
_DRAIN_S = 0.75  # Of silence after a fade, which fills GNU Radio's buffer and the sound card's.
_PATIENCE_S = 2.0
_PIECE = 2048  # Samples. The sound card's own pieces would mean a call to Python every 10 ms.


class sonar_player(Block, gr.sync_block):
    """Puts out `flagcore.sonar_signal`, whose arguments it takes, for an audio sink. It fades in at each start.

    Call `fade_out` before the flowgraph is stopped, or the sound ends with a click.

    Examples
    --------
    >>> graph, sound = gr.top_block(), blocks.vector_sink_f()
    >>> graph.connect(flag.sonar_player(), blocks.head(gr.sizeof_float, 48000), sound)  # One second, as float32.
    >>> graph.run()
    """

    def __init__(self, sample_rate: int = 48000, *, carrier: float = 19000.0, amplitude: float = 0.2) -> None:
        self._loop = sonar_signal(0, sample_rate=sample_rate, carrier=carrier, amplitude=amplitude)
        gr.sync_block.__init__(self, "flag_sonar_player", None, [np.float32])
        self.set_output_multiple(_PIECE)
        self._fade, self._drain = _FADE_S * sample_rate, _DRAIN_S * sample_rate
        self._played = 0
        self._silent_from = np.inf
        self._ending, self._drained = threading.Event(), threading.Event()

    def _on_start(self, rewired: bool) -> None:
        self._played = 0
        self._silent_from = np.inf
        self._ending.clear()
        self._drained.clear()

    def _on_stop(self) -> None:
        self._drained.set()

    def fade_out(self) -> None:
        """Returns once the loudspeaker is silent, after about a second. Silence follows until the next start."""
        self._ending.set()
        self._drained.wait(_PATIENCE_S)

    @guarded
    def work(self, input_items: list[np.ndarray], output_items: list[np.ndarray]) -> int:
        (out,) = output_items
        if self._ending.is_set():
            self._silent_from = min(self._silent_from, self._played + self._fade)
        if self._played > self._silent_from + self._drain:
            self._drained.set()
        indices = self._played + np.arange(len(out))
        risen = np.clip(np.minimum(indices, self._silent_from - indices) / self._fade, 0, 1)
        out[:] = self._loop[indices % len(self._loop)] * np.sin(np.pi / 2 * risen) ** 2
        self._played += len(out)
        return len(out)

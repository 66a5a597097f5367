"""Play the sonar's sound and record, through GNU Radio's audio blocks."""

import collections
import contextlib
import threading
from collections.abc import Iterator
from typing import Any

import numpy as np
from gnuradio import audio, blocks, flag, gr

from flagcore import FlagError

_GATHER_S = 0.05
_PATIENCE_S = 10.0  # With no samples.
_PIECE = 2048  # Samples. The sound card's own pieces would mean a call to Python every 10 ms.
_MOST_PIECES = 250  # That wait to be searched: 10 s or more. Older ones are lost, which is a dropout like any other.


class _Collector(gr.sync_block):
    def __init__(self) -> None:
        gr.sync_block.__init__(self, "collector", [np.float32], None)
        self.set_output_multiple(_PIECE)
        self.pieces: collections.deque[np.ndarray] = collections.deque(maxlen=_MOST_PIECES)

    def work(self, input_items: list[np.ndarray], output_items: list[np.ndarray]) -> int:
        self.pieces.append(input_items[0].copy())
        return len(input_items[0])


def _opened(kind: Any, what: str, sample_rate: int, device: str) -> Any:
    try:
        return kind(sample_rate, device, True)
    except (RuntimeError, ValueError):
        raise FlagError(
            f"cannot open the {what} {device or 'default'!r}: there is none, or another program holds it. Name another "
            "with --input-device or --output-device, or play --save-signal's file and record it some other way"
        ) from None


def _recorded(collector: _Collector, stopping: threading.Event) -> Iterator[np.ndarray]:
    waited_s = 0.0
    while not stopping.wait(_GATHER_S):
        waited_s = 0.0 if collector.pieces else waited_s + _GATHER_S
        if waited_s > _PATIENCE_S:
            raise FlagError(f"the microphone has given no samples for {_PATIENCE_S:g} s: is it still connected?")
        if collector.pieces:
            yield np.concatenate([collector.pieces.popleft() for _ in range(len(collector.pieces))])[None]


@contextlib.contextmanager
def playing(
    stopping: threading.Event, input_device: str, output_device: str, sample_rate: int = 48000, **signal: float
) -> Iterator[Iterator[np.ndarray]]:
    """Yields the microphone's samples, as (1, count), until `stopping` is set. `signal` is for the player."""
    player, collector, graph = flag.sonar_player(sample_rate, **signal), _Collector(), gr.top_block()
    loudspeakers = _opened(audio.sink, "loudspeaker", sample_rate, output_device)
    graph.connect(_opened(audio.source, "microphone", sample_rate, input_device), collector)
    graph.connect(player, loudspeakers)
    if loudspeakers.input_signature().max_streams() != 1:  # With two loudspeakers, every echo would come twice.
        graph.connect(blocks.null_source(gr.sizeof_float), (loudspeakers, 1))
    try:
        graph.start()
    except RuntimeError as error:
        raise FlagError(f"the sound card cannot play and record at {sample_rate} Hz: {error}") from None
    try:
        yield _recorded(collector, stopping)
    finally:
        player.fade_out()
        graph.stop()
        graph.wait()

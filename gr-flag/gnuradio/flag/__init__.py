"""GNU Radio blocks for radar, packet detection and channel sounding, with Flag sequences or any known waveform."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ._channel import channel
    from ._demodulator import demodulator
    from ._detector import detector
    from ._display import display
    from ._modulator import modulator
    from ._preamble_detector import preamble_detector
    from ._radar_messages import radar_messages
    from ._reference_detector import reference_detector
    from ._sonar import sonar
    from ._sonar_player import sonar_player
    from ._sounder import sounder
    from ._timestamps import timestamps
    from ._tracker import tracker
    from ._transmitter import transmitter
    from ._zmq_sink import zmq_sink

__all__ = [
    "channel",
    "demodulator",
    "detector",
    "display",
    "modulator",
    "preamble_detector",
    "radar_messages",
    "reference_detector",
    "sonar",
    "sonar_player",
    "sounder",
    "timestamps",
    "tracker",
    "transmitter",
    "zmq_sink",
]


def __getattr__(name: str) -> Any:
    """Each block loads on first use, so that a headless flowgraph never imports Qt."""
    if name not in __all__:
        raise AttributeError(f"module 'gnuradio.flag' has no attribute {name!r}")
    return getattr(importlib.import_module(f"._{name}", __name__), name)


def __dir__() -> list[str]:
    return __all__

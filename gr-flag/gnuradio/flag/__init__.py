"""GNU Radio blocks for Flag-sequence radar. docs/blocks.md describes each."""

import importlib
from typing import Any

__all__ = ["channel", "detector", "display", "radar_messages", "tracker", "transmitter", "zmq_sink"]


def __getattr__(name: str) -> Any:
    """Each block loads on first use, so that a headless flowgraph never imports Qt."""
    if name not in __all__:
        raise AttributeError(f"module 'gnuradio.flag' has no attribute {name!r}")
    return getattr(importlib.import_module(f"._{name}", __name__), name)


def __dir__() -> list[str]:
    return __all__

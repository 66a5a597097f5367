"""What every block needs in order to be safe in GNU Radio's scheduler."""

import functools
import inspect
import logging
import threading
import weakref
from collections.abc import Callable
from typing import Any

import pmt
from gnuradio import gr

from flagcore import FlagError

LARGE_BUFFER = 2**18  # Items. The scheduler's usual 8192 would spend most of the time calling Python.
WORK_DONE = -1
_inside_other_blocks: set["Block"] = set()
_listeners: "weakref.WeakSet[Block]" = weakref.WeakSet()


class Block:
    """Mixed in before a GNU Radio block class. `error` holds whatever ended the flowgraph."""

    error: Exception | None = None
    _flowgraph: Callable[[], Any] = staticmethod(lambda: None)

    def to_basic_block(self) -> Any:
        """GNU Radio calls this on connecting, keeps no reference, and crashes if the block is then collected.

        So the flowgraph that is connecting is made to hold one. A hierarchical block can be collected while
        it still runs, so a block inside one is kept for good.
        """
        frame = inspect.currentframe()
        while frame and not isinstance(frame.f_locals.get("self"), gr.top_block | gr.hier_block2):
            frame = frame.f_back
        owner = frame.f_locals["self"] if frame else None
        if isinstance(owner, gr.top_block):
            vars(owner).setdefault("_flag_blocks", set()).add(self)
            self._flowgraph = weakref.ref(owner)
        else:
            _inside_other_blocks.add(self)
        return super().to_basic_block()  # type: ignore[misc]

    def _fail(self, error: Exception) -> None:
        if self.error is None:
            self.error = error
            cause = error if isinstance(error, FlagError) else repr(error)
            logging.getLogger("flagcore").error("flag.%s: %s. Stopping the flowgraph.", type(self).__name__, cause)
            if flowgraph := self._flowgraph():
                threading.Thread(target=flowgraph.stop).start()

    def _listen(self: Any, port: str, handler: Callable[[Any], None]) -> None:
        self.message_port_register_in(pmt.intern(port))
        self.set_msg_handler(pmt.intern(port), handler)
        _listeners.add(self)

    def _output(self: Any, port: str) -> Any:
        self.message_port_register_out(pmt.intern(port))
        return pmt.intern(port)

    def _connected(self: Any, port: Any) -> bool:
        return not pmt.is_null(self.message_subscribers(port))

    def _is_watching(self) -> bool:
        """Whether anybody sees the pictures that this block is sent."""
        return True

    def _is_watched(self: Any, port: Any) -> bool:
        """Whether a block on this port is watching. One that is not ours is taken to be."""
        ours: dict[str, Any] = {block.alias(): block for block in list[Any](_listeners)}
        subscribers = self.message_subscribers(port)
        names = [pmt.symbol_to_string(pmt.car(pmt.nth(index, subscribers))) for index in range(pmt.length(subscribers))]
        return any(name not in ours or ours[name]._is_watching() for name in names)


def guarded(method: Callable[..., Any]) -> Callable[..., Any]:
    """For work functions and message handlers: an exception there would leave the flowgraph hanging."""

    @functools.wraps(method)
    def wrapper(self: Block, *arguments: Any) -> Any:
        try:
            return method(self, *arguments)
        except Exception as error:
            self._fail(error)
            return WORK_DONE

    return wrapper

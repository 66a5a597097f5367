"""What every block needs in order to be safe in GNU Radio's scheduler."""

import functools
import logging
import threading
import weakref
from collections.abc import Callable
from typing import Any

import pmt

from flagcore import FlagError

from ._flowgraph import keep

LARGE_BUFFER = 2**18  # Items. The scheduler's usual 8192 would spend most of the time calling Python.
WORK_DONE = -1
_listeners: "weakref.WeakSet[Block]" = weakref.WeakSet()


class Block:
    """Mixed in before a GNU Radio block class. `error` holds whatever ended the flowgraph."""

    error: Exception | None = None
    _keeper: Callable[[], Any] = staticmethod(lambda: None)
    _rewiring = _open = False  # Between lock and unlock, and between the stream's beginning and its end.

    def to_basic_block(self) -> Any:
        """GNU Radio calls this on connecting."""
        if keeper := keep(self):
            self._keeper = weakref.ref(keeper)
        return super().to_basic_block()  # type: ignore[misc]

    def start(self) -> bool:
        rewired, self._rewiring, self._open = self._rewiring, False, True
        self._on_start(rewired)
        return True

    def stop(self) -> bool:
        self._on_stop()
        if not self._rewiring:
            self._close()
        return True

    def _close(self) -> None:
        if self._open:
            self._open = False
            self._on_end()

    def _on_start(self, rewired: bool) -> None:
        """Every buffer is empty, and items are counted from 0. If `rewired`, the flowgraph was running before."""

    def _on_stop(self) -> None:
        """The scheduler stops, for good or for a rewiring."""

    def _on_end(self) -> None:
        """The stream has ended."""

    def _fail(self, error: Exception) -> None:
        if self.error is None:
            self.error = error
            cause = error if isinstance(error, FlagError) else repr(error)
            logging.getLogger("flagcore").error("flag.%s: %s. Stopping the flowgraph.", type(self).__name__, cause)
            if flowgraph := (keeper := self._keeper()) and keeper.flowgraph():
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

import json
import re
import threading
import weakref
from typing import Any

import zmq
from gnuradio import gr

from flagcore import FlagError
from flagcore.support import ADDRESS, map_to_line, real, to_lines

from ._block import Block, guarded
from ._messages import to_map, to_records, to_status

_QUEUED_MESSAGES = 256  # For each subscriber. One that falls further behind loses messages.
_RECORDS_A_MESSAGE = 256
_LINGER_MS = 500


def _close(socket: Any) -> None:
    socket.close()
    socket.context.term()


class zmq_sink(Block, gr.basic_block):
    """Publishes its message ports `detections`, `status`, `tracks` and `method` on a ZMQ PUB socket.

    Each message has two parts: a topic, and one or more lines of JSON. The topics are `detection`, `status`, `track`
    and `map`. The range-Doppler map is made and sent only while some subscriber asks for `map` by name. A slow
    subscriber loses messages, and never slows the flowgraph. The stream has no authentication.

    Parameters
    ----------
    address : str
        Where to bind. The port `*` picks a free one.
    wait : float
        A subscriber misses what is sent before it joins. The flowgraph's start waits up to this many seconds for one.

    Attributes
    ----------
    address : str
        The address that was bound.

    Examples
    --------
    >>> graph, detector, sink = gr.top_block(), flag.detector("n1024"), flag.zmq_sink("tcp://127.0.0.1:*")
    >>> graph.msg_connect(detector, "detections", sink, "detections")
    >>> sink.address.startswith("tcp://127.0.0.1:")
    True
    """

    def __init__(self, address: str = ADDRESS, *, wait: float = 0.0) -> None:
        self.address, self._wait = address, real("wait", wait, 0, 1e6)
        self._socket: Any = None
        self._bind()
        gr.basic_block.__init__(self, "flag_zmq_sink", None, None)
        self._lock, self._stopped = threading.Lock(), threading.Event()
        self._status: Any = None
        self._listen("detections", self._on_detections)
        self._listen("tracks", self._on_tracks)
        self._listen("status", self._on_status)
        self._listen("method", self._on_method)

    def _bind(self) -> None:
        if (port := re.search(r"^tcp://.*:(\d+)$", str(self.address))) and int(port[1]) > 65535:
            raise FlagError(f"{self.address}: cannot publish there: a port is at most 65535")
        # To subscribers an XPUB socket is a PUB socket. It also tells us what they subscribe to.
        socket = zmq.Context().socket(zmq.XPUB)
        socket.sndhwm, socket.linger = _QUEUED_MESSAGES, _LINGER_MS
        try:
            socket.bind(self.address)
        except (zmq.ZMQError, TypeError) as error:
            _close(socket)
            raise FlagError(f"{self.address}: cannot publish there: {error}") from None
        # A context that is collected together with its open socket waits for it for ever.
        self._unbind = weakref.finalize(self, _close, socket)
        self._map_wanted = False
        self._socket, self.address = socket, socket.get_string(zmq.LAST_ENDPOINT)

    def _on_start(self, rewired: bool) -> None:
        try:
            if self._socket is None:
                self._bind()
        except FlagError as error:
            self._fail(error)
            return
        if self._wait and not rewired and self._socket.poll(1000 * self._wait):
            while self._socket.poll(50):  # Its other topics follow at once.
                self._is_watching()
        self._stopped = threading.Event()
        threading.Thread(target=self._beat, args=(self._stopped,), daemon=True).start()

    def _on_stop(self) -> None:
        self._stopped.set()

    def _on_end(self) -> None:
        self._send_status(final=True)
        with self._lock:
            self._socket = None
        self._unbind()

    def _is_watching(self) -> bool:
        with self._lock:
            while self._socket and self._socket.poll(0):
                if (change := self._socket.recv())[1:] == b"map":
                    self._map_wanted = change[0] == 1
            return self._map_wanted

    def _beat(self, stopped: threading.Event) -> None:
        while not stopped.wait(1):
            self._is_watching()  # Or what subscribers tell us would pile up.
            self._send_status(final=False)

    def _send(self, topic: bytes, text: str, final: bool = False) -> None:
        with self._lock:
            if self._socket and (final or topic != b"status" or not self._stopped.is_set()):
                self._socket.send_multipart([topic, text.encode()])

    @guarded
    def _send_status_message(self, message: Any, final: bool) -> None:
        self._send(b"status", json.dumps(to_status(message) | {"final": final}) + "\n", final)

    def _send_status(self, final: bool) -> None:
        if self._status is not None:
            self._send_status_message(self._status, final)

    def _send_records(self, topic: bytes, message: Any) -> None:
        records = to_records(message)
        for first in range(0, len(records), _RECORDS_A_MESSAGE):
            self._send(topic, to_lines(records[first : first + _RECORDS_A_MESSAGE]))

    @guarded
    def _on_detections(self, message: Any) -> None:
        self._send_records(b"detection", message)

    @guarded
    def _on_tracks(self, message: Any) -> None:
        self._send_records(b"track", message)

    @guarded
    def _on_method(self, message: Any) -> None:
        if self._is_watching():
            self._send(b"map", map_to_line(*to_map(message)))

    def _on_status(self, message: Any) -> None:
        self._status = message

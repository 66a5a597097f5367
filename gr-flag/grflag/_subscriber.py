"""The receiving end of the ZMQ stream. It needs no GNU Radio."""

import logging
from collections.abc import Iterable, Iterator
from typing import Any

import zmq

from flagcore import FlagError
from flagcore.support import ADDRESS, from_line

_LARGEST_MESSAGE, _LARGEST_HEARD = 2**24, 2**28  # Bytes. One is passed over, and the other ends the connection.


class Subscriber:
    def __init__(self, address: str, topics: Iterable[str] = ("",)) -> None:
        self._socket: Any = zmq.Context.instance().socket(zmq.SUB)
        self._socket.setsockopt(zmq.LINGER, 0)
        self._socket.setsockopt(zmq.MAXMSGSIZE, _LARGEST_HEARD)
        self._address, self.damaged = address, 0  # Messages and lines that were passed over.
        for topic in topics:
            self._socket.subscribe(topic)
        try:
            self._socket.connect(address)
        except zmq.ZMQError as error:
            self._socket.close()
            raise FlagError(f"{address}: not an address to listen on, such as {ADDRESS} ({error})") from None

    def receive(self, wait_s: float, most: int = 200) -> Iterator[tuple[str, list[bytes]]]:
        """The (topic, lines) of up to `most` messages, waiting up to `wait_s` for the first."""
        for index in range(most):
            if not self._socket.poll(0 if index else 1000 * wait_s):
                return
            if len(parts := self._socket.recv_multipart()) != 2:
                self.complain(f"it has {len(parts)} parts, not 2")
            elif len(parts[1]) > _LARGEST_MESSAGE:
                self.complain(f"it is over {_LARGEST_MESSAGE >> 20} MiB")
            else:
                yield parts[0].decode(errors="replace"), parts[1].splitlines()

    def parse(self, lines: list[bytes]) -> list[dict]:
        records = []
        for line in filter(bytes.strip, lines):
            try:
                records.append(from_line(line))
            except FlagError as error:
                self.complain(f"a line is {error}")
        return records

    def complain(self, cause: str) -> None:
        self.damaged += 1
        if self.damaged == 1:
            logging.getLogger("flagcore").warning("%s: skipping a message that is not ours: %s", self._address, cause)

    def close(self) -> None:
        self._socket.close()

"""The receiving end of the ZMQ stream. It needs no GNU Radio."""

import logging
from collections.abc import Iterable, Iterator
from typing import Any

import zmq

from flagcore import FlagError
from flagcore._records import ADDRESS, from_line

_LARGEST_MESSAGE = 2**26


class Subscriber:
    def __init__(self, address: str, topics: Iterable[str] = ("",)) -> None:
        self._socket: Any = zmq.Context.instance().socket(zmq.SUB)
        self._socket.setsockopt(zmq.LINGER, 0)
        self._socket.setsockopt(zmq.MAXMSGSIZE, _LARGEST_MESSAGE)
        self._address, self._warned = address, False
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
            if len(parts := self._socket.recv_multipart()) == 2:
                yield parts[0].decode(errors="replace"), parts[1].splitlines()
            else:
                self._complain(f"it has {len(parts)} parts, not 2")

    def parse(self, lines: list[bytes]) -> list[dict]:
        records = []
        for line in filter(bytes.strip, lines):
            try:
                records.append(from_line(line))
            except FlagError as error:
                self._complain(f"a line is {error}")
        return records

    def _complain(self, cause: str) -> None:
        if not self._warned:
            self._warned = True
            logging.getLogger("flagcore").warning("%s: skipping a message that is not ours: %s", self._address, cause)

    def close(self) -> None:
        self._socket.close()

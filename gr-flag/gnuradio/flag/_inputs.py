"""A block's inputs as runs of samples that were taken together, with what their tags say between the runs."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pmt

from flagcore import FlagError
from flagcore.support import is_finite

Time = tuple[int, float]
_KEYS = [pmt.intern(key) for key in ("rx_rate", "rx_freq", "frame_epoch", "rx_time")]  # Time needs the others first.
_REPEATED = 2**18  # Samples between the stamps that are passed on, of a run that agree.


class Told(NamedTuple):
    """A tag: `key` is rx_rate, rx_freq, frame_epoch or rx_time."""

    key: str
    value: Any


def read_tags(block: Any, port: int, count: int) -> list[tuple[int, Told]]:
    """The tags on the next `count` samples of an input, by their place among those."""
    tags, origin = (
        [tag for key in _KEYS for tag in block.get_tags_in_window(port, 0, count, key)],
        block.nitems_read(port),
    )
    found = [(tag.offset - origin, Told(pmt.symbol_to_string(tag.key), pmt.to_python(tag.value))) for tag in tags]
    for _, (key, value) in found:
        is_time = isinstance(value, tuple) and len(value) == 2 and all(map(is_finite, value))
        if not (is_time if key in ("rx_time", "frame_epoch") else is_finite(value)):
            raise FlagError(f"cannot read the tag {key} = {value!r}")
    return sorted(found, key=lambda pair: pair[0])


class Inputs:
    """Where one input has lost more samples than another, the other's are passed over, so that they stay aligned.

    The last inputs are `lossless` until they show times of their own: they lose nothing when the first input does.
    Their first sample has the first input's first time, or the one that `begin_at` gives.
    """

    def __init__(self, count: int, lossless: int = 0) -> None:
        self._lossless = set(range(count - lossless, count))
        self._start: Time | None = None
        self._stamps: list[Time | None] = [None] * count  # Each input's last rx_time.
        self._since = [0] * count  # Its samples since then.
        self._untold = False
        self._agreed = [0] * count  # How many of its stamps in a row told nothing new.

    def begin_at(self, seconds: float) -> None:
        self._start = int(seconds), seconds % 1

    def _news(self, port: int, tags: list[tuple[int, Told]], rate: float | None) -> list[tuple[int, Told]]:
        """Each stamp cuts the stream, and short pieces are slow to search. So most of those that agree are left out."""
        news, stamp, place = [], self._stamps[port], -self._since[port]
        epochs = {at for at, told in tags if told.key == "frame_epoch"}  # A detector may be waiting for one.
        for at, told in tags:
            if told.key == "rx_time":
                elapsed = (told.value[0] - stamp[0] + (told.value[1] - stamp[1])) * rate if stamp and rate else np.nan
                self._agreed[port] = (self._agreed[port] + 1) * bool(abs(elapsed - (at - place)) < 0.01)
                if self._agreed[port] > 2 and at - place < _REPEATED and at not in epochs:
                    continue
                stamp, place = told.value, at
            news.append((at, told))
        return news

    def _leads(self, rate: float | None) -> list[int]:
        """By how many samples each input's next one is later than the earliest. One with no times follows the first."""
        if not (rate and (first := self._stamps[0])):
            return [0] * len(self._stamps)
        places = [
            round((stamp[0] - first[0] + (stamp[1] - first[1])) * rate) + since if stamp else self._since[0]
            for stamp, since in zip(self._stamps, self._since, strict=True)
        ]
        return [place - min(places) for place in places]

    def _stamp(self, port: int, time: Time, rate: float | None) -> None:
        self._stamps[port], self._since[port], self._untold = time, 0, True
        self._lossless.discard(port)
        for other in self._lossless if port == 0 else ():
            if self._start and rate and any(time) and not self._stamps[other]:  # A time of 0 is no radio's.
                self._stamps[other] = self._start
            # It takes the first input's first time, and that of a clock which has been set back.
            elif not (rate and self._stamps[other]) or self._leads(rate)[other] > self._leads(rate)[0]:
                self._stamps[other], self._since[other] = time, 0

    def __call__(self, block: Any, items: list[np.ndarray], core: Any) -> Iterator[np.ndarray | Told]:
        """Yields arrays of shape (inputs, count), and tags. Consumes what it has gone through."""
        tags = [
            self._news(port, read_tags(block, port, len(each)), core.sample_rate) for port, each in enumerate(items)
        ]
        done = [0] * len(items)
        while all(used < len(each) for used, each in zip(done, items, strict=True)):
            for port, waiting in enumerate(tags):
                while waiting and waiting[0][0] == done[port]:
                    if (told := waiting.pop(0)[1]).key == "rx_time":
                        self._stamp(port, told.value, core.sample_rate)
                    elif port == 0:
                        yield told
            clear = [
                (waiting[0][0] if waiting else len(each)) - used
                for waiting, each, used in zip(tags, items, done, strict=True)
            ]
            if any(leads := self._leads(core.sample_rate)):
                steps = [min(max(leads) - lead, room) for lead, room in zip(leads, clear, strict=True)]
            else:
                if self._untold:
                    since, stamp = min(pair for pair in zip(self._since, self._stamps, strict=True) if pair[1])
                    assert stamp
                    yield Told("rx_time", (stamp[0], stamp[1] + since / (core.sample_rate or np.inf)))
                self._untold, steps = False, [min(clear)] * len(items)
                pieces = [each[used : used + steps[0]] for each, used in zip(items, done, strict=True)]
                yield pieces[0][None] if len(pieces) == 1 else np.array(pieces)
            for port, step in enumerate(steps):
                done[port], self._since[port] = done[port] + step, self._since[port] + step
        for port, used in enumerate(done):
            block.consume(port, used)

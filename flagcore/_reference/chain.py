"""Share the frames of two streams among the workers."""

import concurrent.futures
import functools
import itertools
import os
from collections.abc import Iterator

import numpy as np

from .._compute.threads import on_one_thread
from .._radio.stage import Stage
from .._stream.settings import Settings
from .cut import Cut
from .frame import FrameSearch, Result
from .framing import Pair, PairFramer


def searches_for(settings: Settings, cut: Cut) -> list[FrameSearch]:
    """One for each worker. Each has searched a frame, so that no kernel is left to load once the stream runs."""
    searches = [FrameSearch(settings, cut) for _ in range(settings.workers)]
    for search in searches:
        on_one_thread(search)(_rehearsal(cut, settings.layout.channels))
    return searches


def _rehearsal(cut: Cut, channels: int) -> Pair:
    """Leakage and a mover."""
    sent, noise = np.random.default_rng(0).standard_normal((2, 2 * cut.span), np.float32).view(np.complex64)
    mover = np.exp(2j * np.pi * np.arange(cut.span) / cut.length).astype(np.complex64)
    return Pair(0, np.tile(sent * (100 + mover) + noise, (channels, 1)), sent)


class PairChain:
    """It stands where a detector's `Chain` does. `task` and `reporter` are those of a signal that fills its frames."""

    def __init__(self, settings: Settings, cut: Cut) -> None:
        self._cut = cut
        self.stages: list[Stage] = []
        self.adopt(searches_for(settings, cut))
        self.reset()

    def adopt(self, searches: list[FrameSearch]) -> None:
        self._searches = searches
        self.task, _, self.reporter = searches[0].search_for((1.0, 1.0))

    def tune(self, sample_rate: float | None, carrier: float | None) -> None:
        """The search depends on neither."""

    def reset(self) -> None:
        self.framer = PairFramer(self._cut)

    def __call__(self, heard: np.ndarray, sent: np.ndarray) -> Iterator[tuple[FrameSearch, Result]]:
        """Each frame that these samples complete, in order, with the search that still holds it."""
        pairs = self.framer(heard, sent)
        while some := list(itertools.islice(pairs, len(self._searches))):
            yield from zip(self._searches, self._search(some), strict=False)

    @on_one_thread
    def _search(self, pairs: list[Pair]) -> list[Result]:
        jobs = zip(self._searches[1:], pairs[1:], strict=False)
        others = [_helpers(os.getpid(), len(self._searches)).submit(search, pair) for search, pair in jobs]
        return [self._searches[0](pairs[0])] + [other.result() for other in others]


@functools.cache
def _helpers(process: int, workers: int) -> concurrent.futures.ThreadPoolExecutor:
    """A forked child has none of its parent's threads, so each `process` has its own."""
    return concurrent.futures.ThreadPoolExecutor(workers)

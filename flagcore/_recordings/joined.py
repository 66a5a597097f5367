"""Several recordings as the channels of one."""

from collections.abc import Iterator

import numpy as np

from .._checks import FlagError
from .recording import Event, Gap, Recording, Retune, note


def _side_by_side(name: str, streams: list[Iterator[Event]]) -> Iterator[Event]:
    heads: list[Event | None] = [np.zeros((1, 0))] * len(streams)
    while True:
        for index, stream in enumerate(streams):
            while isinstance(head := heads[index], Retune) or (isinstance(head, np.ndarray) and not head.size):
                if isinstance(head, Retune) and not index:
                    yield head
                heads[index] = next(stream, None)
        if any(head is None for head in heads):
            if any(isinstance(head, np.ndarray) for head in heads):
                note(name, "the channels differ in length: read to the end of the shortest")
            return
        pieces = [head for head in heads if isinstance(head, np.ndarray)]
        if len(pieces) == len(heads):
            count = min(piece.shape[1] for piece in pieces)
            yield np.concatenate([piece[:, :count] for piece in pieces])
            heads = [piece[:, count:] for piece in pieces]
        elif pieces or np.ptp([head.samples for head in heads if isinstance(head, Gap)]) > 0.5:
            raise FlagError(f"{name}: the channels' gaps differ, so they were not recorded together")
        else:
            assert heads[0] is not None
            yield heads[0]
            heads = [np.zeros((1, 0))] * len(streams)


def join(recordings: list[Recording]) -> Recording:
    first, name = recordings[0], ", ".join(dict.fromkeys(each.name for each in recordings))
    if len(recordings) == 1:
        return first
    if len(rates := {each.sample_rate for each in recordings} - {None}) > 1:
        raise FlagError(f"{name}: the channels differ in sample rate")
    places = [(each, channel) for each in recordings for channel in range(each.channels)]

    def produce(channels: list[int]) -> Iterator[Event]:
        return _side_by_side(name, [places[index][0].events([places[index][1]]) for index in channels])

    samples = min(each.samples or 0 for each in recordings) or None
    return Recording(name, produce, len(places), samples, next(iter(rates), None), first.carrier, first.start_time)

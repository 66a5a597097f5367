"""Several recordings as the channels of one."""

import math
from collections.abc import Iterator

import numpy as np

from .._common.checks import FlagError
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


def _without(count: int, events: Iterator[Event]) -> Iterator[Event]:
    """The events after the first `count` samples, lost ones included."""
    left: float = count
    for event in events:
        if left > 0 and isinstance(event, Gap):
            event, left = event._replace(samples=max(event.samples - left, 0)), left - event.samples
            if not event.samples:
                continue
        elif left > 0 and isinstance(event, np.ndarray):
            event, left = event[:, round(left) :], left - event.shape[1]
        yield event


def join(recordings: list[Recording]) -> Recording:
    first, name = recordings[0], ", ".join(dict.fromkeys(each.name for each in recordings))
    if len(recordings) == 1:
        return first
    if len(rates := {each.sample_rate for each in recordings} - {None}) > 1:
        raise FlagError(f"{name}: the channels differ in sample rate")
    places = [(each, channel) for each in recordings for channel in range(each.channels)]

    starts = [each.first_index or 0 for each, _ in places]
    if not (
        all(each.metadata for each in recordings) or all(each.first_index and not each.metadata for each in recordings)
    ):
        starts = [0] * len(places)
    elif max(starts) - min(starts) >= min(each.samples or math.inf for each in recordings):
        note(name, "by their times the channels share no sample, so they are lined up by their first samples")
        starts = [0] * len(places)

    def produce(channels: list[int]) -> Iterator[Event]:
        """Frames are counted from the earliest start, and what only some channels hold is lost."""
        latest = max(starts[index] for index in channels)
        if latest > min(starts):
            yield Gap(latest - min(starts))
        streams = [_without(latest - starts[index], places[index][0].events([places[index][1]])) for index in channels]
        yield from _side_by_side(name, streams)

    samples, earliest = min(each.samples or 0 for each in recordings) or None, places[starts.index(min(starts))][0]
    said = next(iter(rates), None), first.carrier, earliest.start_time
    return Recording(name, produce, len(places), samples, *said, epoch=earliest.epoch)

"""Other people's signals."""

import itertools
from collections.abc import Iterator

import numpy as np

from .._common.checks import FlagError
from .._echo.ramps import shifted
from .._recordings.sources import open_source
from .radio import Radio
from .wander import ShapedNoise

_PACKET, _KEY = (100, 2000), (100, 600)  # The shortest and longest, in samples.
_STATION_WIDTH, _MOST_REPLAYED = 0.01, 2**24


def _switch(size: int, lengths: tuple[int, int], share: float, random: np.random.Generator) -> Iterator[np.ndarray]:
    """For each period, whether a signal that is on for `share` of the time is on at each sample."""
    ahead = np.zeros(0, bool)
    while True:
        while len(ahead) < size:
            on = int(np.exp(random.uniform(*np.log(lengths))))
            ahead = np.r_[ahead, np.zeros(int(random.uniform(0, 2) * on * (1 / share - 1)), bool), np.ones(on, bool)]
        yield ahead[:size]
        ahead = ahead[size:]


def _packets(size: int, share: float, random: np.random.Generator) -> Iterator[np.ndarray]:
    for on in _switch(size, _PACKET, share, random):
        samples = np.zeros(size, np.complex64)
        samples[on] = random.standard_normal(2 * np.count_nonzero(on), np.float32).view(np.complex64) / np.sqrt(2)
        yield samples


def _station(size: int, random: np.random.Generator) -> Iterator[np.ndarray]:
    centre = random.uniform(-0.4, 0.4)
    noise = ShapedNoise(
        size, lambda frequencies: 1.0 * (abs(frequencies - centre) <= _STATION_WIDTH / 2 + 0.5 / size), random
    )
    return (noise() for _ in itertools.count())


def _keyed(size: int, random: np.random.Generator) -> Iterator[np.ndarray]:
    cycles = random.uniform(-0.4, 0.4)
    for index, on in enumerate(_switch(size, _KEY, 0.5, random)):
        yield shifted(on.astype(np.complex64), cycles, index * size)


def _replay(size: int, radio: Radio) -> Iterator[np.ndarray]:
    """The start of a recording, over and over, at a mean power of 1."""
    assert radio.air is not None
    pieces, recording = [np.zeros(0, np.complex64)], open_source(radio.air)
    for event in recording.events([0]):
        if sum(map(len, pieces)) >= _MOST_REPLAYED:
            break
        if isinstance(event, np.ndarray):
            pieces.append(event[0].astype(np.complex64))
    samples = np.concatenate(pieces)
    if not len(samples) or not 0 < (power := np.mean(np.abs(samples) ** 2, dtype=float)) < np.inf:
        raise FlagError(f"{recording.name}: air needs a recording with some finite signal in it")
    return (
        samples.take(np.arange(first, first + size), mode="wrap") / np.sqrt(power) for first in itertools.count(0, size)
    )


class Air:
    """Each signal comes from a direction of its own."""

    def __init__(self, radio: Radio, size: int, places: np.ndarray, random: np.random.Generator) -> None:
        makers = [
            (radio.packets_db, lambda: _packets(size, radio.packet_share, random)),
            (radio.station_db, lambda: _station(size, random)),
            (radio.keyed_db, lambda: _keyed(size, random)),
            (None if radio.air is None else radio.air_db, lambda: _replay(size, radio)),
        ]
        self._signals = [
            (10 ** (level / 20) * np.exp(2j * np.pi * places * random.uniform(-1, 1))[:, None], make())
            for level, make in makers
            if level is not None
        ]

    def add(self, received: np.ndarray, noise: float) -> None:
        for gains, signal in self._signals:
            received += (gains * np.sqrt(noise)).astype(np.complex64) * next(signal)

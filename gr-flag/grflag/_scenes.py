"""Random scenes with known truth, and the scoring of detections against it."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from flagcore import SequenceSet, score
from flagcore._simulate.channel import Channel, Echo

Scene = list[Echo]
Simulate = Callable[[SequenceSet, Sequence[Scene], int], np.ndarray]
_TRUTH = np.dtype([("frame", "i8"), ("sequence", "i8"), ("delay", "f8"), ("doppler", "f8")])


class Zone(NamedTuple):
    """In place of a set, for scenes that several sets share."""

    max_delay: int
    max_doppler: int


def simulate(flags: SequenceSet, scenes: Sequence[Scene], seed: int) -> np.ndarray:
    """One frame for each scene, in unit noise."""
    channel = Channel(flags, flags.frame_length, seed=seed)
    return np.concatenate([channel(flags.transmit, scene) for scene in scenes])


def anywhere(random: np.random.Generator, flags: SequenceSet | Zone, snr_db: float, row: int = 0) -> Echo:
    return Echo(flags.max_delay * random.uniform(-1, 1), flags.max_doppler * random.uniform(-1, 1), snr_db, row)


def scattered(random: np.random.Generator, flags: SequenceSet, snrs_db: Sequence[float], apart: float = 2) -> Scene:
    scene: Scene = []
    while len(scene) < len(snrs_db):
        echo = anywhere(random, flags, snrs_db[len(scene)])
        if all(np.hypot(echo.delay - other.delay, echo.doppler - other.doppler) >= apart for other in scene):
            scene.append(echo)
    return scene


def pair(
    random: np.random.Generator, flags: SequenceSet | Zone, snrs_db: tuple[float, float], offset: Callable[[], complex]
) -> Scene:
    """Two echoes in the zone. `offset` draws delay + j doppler from the first to the second."""
    while True:
        first, step = anywhere(random, flags, snrs_db[0]), offset()
        second = Echo(first.delay + step.real, first.doppler + step.imag, snrs_db[1])
        if abs(second.delay) <= flags.max_delay and abs(second.doppler) <= flags.max_doppler:
            return [first, second]


def near_and_far(random: np.random.Generator, flags: SequenceSet | Zone, strong_db: float = 70) -> Scene:
    return pair(
        random, flags, (strong_db, 20), lambda: (2 + random.exponential(3)) * np.exp(2j * np.pi * random.random())
    )


def shared_curtain(random: np.random.Generator, flags: SequenceSet) -> Scene:
    along = complex(1, flags.curtains[0][0])
    return pair(random, flags, (60, 20), lambda: along * random.choice([-1, 1]) * (1.5 + random.exponential(5)))


def close_pair(random: np.random.Generator, flags: SequenceSet) -> Scene:
    return pair(random, flags, (35, 35), lambda: np.exp(2j * np.pi * random.random()))


def crowd(random: np.random.Generator, flags: SequenceSet) -> Scene:
    return scattered(random, flags, random.uniform(22, 45, 8).tolist(), apart=1.5)


def several_users(random: np.random.Generator, flags: SequenceSet) -> Scene:
    return [anywhere(random, flags, snr_db, row) for row, snr_db in enumerate(random.permutation([22, 35, 55]))]


def person(random: np.random.Generator, delay: float) -> Scene:
    """35 to 40 dB, spread over 5 delays and 7 Dopplers around `delay`."""
    along, across = (cells.ravel() for cells in np.mgrid[-2:3, -3:4])
    powers = 10 ** (-(along**2 / 15 + across**2 / 30) + random.normal(0, 0.2, len(along)))
    levels = 10 * np.log10(powers / powers.sum()) + random.uniform(35, 40)
    places = np.c_[along + delay, across + random.uniform(-4, 4)] + random.uniform(-0.3, 0.3, (len(along), 2))
    return [Echo(later, faster, level) for (later, faster), level in zip(places.tolist(), levels.tolist(), strict=True)]


def strays(found: np.ndarray, scenes: Sequence[Scene], reach: tuple[float, float]) -> int:
    """The detections with no echo within `reach` in delay and Doppler."""
    return sum(
        not any(
            abs(echo.delay - delay) <= reach[0] and abs(echo.doppler - doppler) <= reach[1] for echo in scenes[frame]
        )
        for frame, delay, doppler in found[["frame", "delay", "doppler"]].tolist()
    )


HARD_SCENES: dict[str, Callable[..., Scene]] = {
    scene.__name__: scene for scene in (near_and_far, shared_curtain, close_pair, crowd, several_users)
}


def match(
    found: np.ndarray, scenes: Sequence[Scene], within: float = 0.5
) -> tuple[list[tuple[Echo, np.void]], int, int]:
    """The (truth, detection) pairs, the misses and the ghosts. Frame k of `found` belongs to scene k."""
    echoes = [(frame, echo) for frame, scene in enumerate(scenes) for echo in scene]
    truth = np.array([(frame, echo.row, echo.delay, echo.doppler) for frame, echo in echoes], _TRUTH)
    result = score(found, truth, within=within, integrate=1)
    return [(echoes[true][1], found[seen]) for true, seen in result.pairs.tolist()], result.missed, result.ghosts

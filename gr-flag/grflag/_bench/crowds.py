"""The cost of frames that are crowded, disturbed or hostile. Every timed run's detections are checked."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

import flagcore
from flagcore import Detector, SequenceSet
from flagcore._simulate.channel import Channel, Echo
from flagcore._simulate.radio import Radio

from .. import _scenes
from . import peers
from .core import SET
from .memory import resident_mb
from .rows import Row
from .timing import Rival, Workload, detecting, take_turns, transform

_FRAMES = 64


def costs(length: int, rivals: dict[str, Rival], rounds: int) -> dict[str, tuple[float, float]]:
    """Each rival's transforms a frame, and its rate."""
    rates = take_turns({"transform": transform(length), **rivals}, rounds)
    return {name: (rates["transform"] / rates[name], rates[name]) for name in rivals}


def crowd_rows(rounds: int) -> Iterator[Row]:
    flags = flagcore.load(SET)
    for count, most, allowed in ((8, 60, 0.02), (16, 100, 0.02), (64, 600, 0.04)):
        work = Workload.of(flags, count, _FRAMES)

        def check(found: np.ndarray, work: Workload = work, faults: float = allowed * count * _FRAMES) -> bool:
            return sum(_scenes.match(found, work.scenes)[1:]) < faults

        cost, rate = costs(
            flags.length, {"crowd": detecting(flags, work.samples, check, max_targets=max(count, 16))}, rounds
        )["crowd"]
        yield Row(f"{count} echoes" + ", with max_targets=64" * (count > 16), cost, "FFT-equivalents", rate, high=most)


def long_frame_rows(rounds: int) -> Iterator[Row]:
    flags = flagcore.load("radio65536")
    for count, most in ((0, 1.2), (1, 5), (8, 16), (16, 24), (64, 100)):
        work = Workload.of(flags, count, 32 if count < 64 else 8)

        def check(found: np.ndarray, work: Workload = work) -> bool:
            return sum(_scenes.match(found, work.scenes)[1:]) <= 0.01 * sum(map(len, work.scenes))

        timed = detecting(flags, work.samples, check, max_targets=max(count, 16))
        cost, rate = costs(flags.length, {"crowd": timed}, 2 * rounds)["crowd"]
        yield Row(
            f"radio65536, {count} echoes" + ", with max_targets=64" * (count > 16),
            cost,
            "FFT-equivalents",
            rate,
            high=most,
        )


def interference_rows(rounds: int, air: Sequence[Path]) -> Iterator[Row]:
    flags = flagcore.load(SET)
    noise, n = flagcore.simulate(flags, frames=_FRAMES), np.arange(_FRAMES * flags.length)
    streams = {
        "a narrowband interferer": flagcore.simulate(flags, frames=_FRAMES, station_db=25),
        "FM": noise + 18 * np.exp(2j * np.pi * 0.2 * n + 5j * np.sin(2 * np.pi * 0.002 * n)),
        "a sweep": noise + 18 * np.exp(1j * np.pi * (n % 30011) ** 2 / 30011),
        **{path.name: flagcore.read(path, channel=0).samples for path in air},
    }
    rivals = {
        name: detecting(flags, samples.astype(np.complex64), lambda found: len(found) <= 1)
        for name, samples in streams.items()
    }
    if not air:
        yield Row.skipped("No echo, but real air", "recording: give --air")
    rates = take_turns({"empty": Workload.of(flags, 0).core(), **rivals}, rounds)
    for name in rivals:
        yield Row(f"No echo, but {name}", rates["empty"] / rates[name], "x empty", rates[name], high=10)


def _hostile(flags: SequenceSet) -> dict[str, tuple[list[_scenes.Scene], np.ndarray]]:
    random = np.random.default_rng(0)

    def made(
        scenes: list[_scenes.Scene], sent: np.ndarray = flags.transmit, **faults: Any
    ) -> tuple[list[_scenes.Scene], np.ndarray]:
        channel = Channel(flags, flags.length, radio=Radio(**faults))
        return scenes, np.concatenate([channel(sent, scene) for scene in scenes])

    def strong(delay: float) -> list[_scenes.Scene]:
        return [[Echo(delay + random.uniform(0, 60), random.uniform(-10, 10), 80)] for _ in range(_FRAMES // 2)]

    def many(low: float, high: float, count: int = 200) -> list[_scenes.Scene]:
        return [
            _scenes.scattered(random, flags, random.uniform(low, high, count).tolist(), 0) for _ in range(_FRAMES // 2)
        ]

    other = flagcore.design(flags.length, flags.max_delay, flags.max_doppler, seed=5, iterations=0).transmit
    return {
        "80 dB, uncalibrated": made(strong(0), rolloff_db=14, ripple=0.2),
        "the same outside the zone": made(strong(100), rolloff_db=14, ripple=0.2),
        "the same with packets": made(strong(0), rolloff_db=14, ripple=0.2, packets_db=40),
        "another set at 80 dB": ([[]] * (_FRAMES // 2), made(strong(0), other)[1]),
        "200 echoes of 30 dB": made(many(30, 30)),
        "200 echoes of 20 to 60 dB": made(many(20, 60)),
        "30 echoes, packets and a narrowband interferer": made(many(30, 40, 30), packets_db=25, station_db=25),
        # The dearest of 600 random mixes of echoes, front ends and interference, climbing from the dearest so far.
        "8 of 60 to 80 dB, uncalibrated, in busy air": made(
            many(60, 80, 8), rolloff_db=14, packets_db=40, station_db=25, keyed_db=20
        ),
    }


def worst_rows(rounds: int, with_gnuradio: bool) -> Iterator[Row]:
    """What is reported must lie by an echo, which an uneven response smears over several delays.

    And nine frames in ten must have a report by their strongest echo, where that is in the zone.
    """
    flags = flagcore.load(SET)
    hostile = _hostile(flags)

    def checked(scenes: list[_scenes.Scene], samples: np.ndarray) -> Rival:
        reach, inside = (20, 1) if len(scenes[0]) < 10 else (1, 1), scenes[0] and scenes[0][0].delay <= flags.max_delay
        strongest = [
            [echo for echo in scene if echo.snr_db > max(each.snr_db for each in scene) - 3] for scene in scenes
        ]

        def check(found: np.ndarray) -> bool:
            seen = {seen["frame"] for _, seen in _scenes.match(found, strongest, 1)[0]}
            return _scenes.strays(found, scenes, reach) <= 0.04 * len(found) and (
                len(seen) >= 0.9 * len(scenes) or not inside
            )

        return detecting(flags, samples, check)

    rivals = {name: checked(*made) for name, made in hostile.items()}
    measured = costs(flags.length, rivals | ({"bank": peers.filter_bank(flags)} if with_gnuradio else {}), rounds)
    worst = max(rivals, key=lambda name: measured[name][0])
    for name in rivals:
        yield Row(
            f"Hostile: {name}",
            measured[name][0],
            "FFT-equivalents",
            measured[name][1],
            high=600,
            note="the worst" * (name == worst),
        )
    if with_gnuradio:
        yield Row(
            "Beside the worst: the bank of GNU Radio FFT filters",
            measured["bank"][0],
            "FFT-equivalents",
            measured["bank"][1],
        )
    detector, sizes = Detector(flags), []
    for _ in range(4 * rounds + 4):
        detector.process(hostile[worst][1])
        sizes.append(resident_mb())
    yield Row("Memory on the worst, last run over second", sizes[-1] / sizes[1], "x", high=1.02)


def room_rows(rounds: int) -> Iterator[Row]:
    flags, random = flagcore.load("n65536"), np.random.default_rng(0)
    people = [(_scenes.person(random, 12), _scenes.person(random, 40)) for _ in range(8)]
    scenes = [first + second for first, second in people]

    def check(found: np.ndarray) -> bool:
        seen = [
            len(found[found["frame"] == frame])
            - _scenes.strays(found[found["frame"] == frame], [cells] * len(scenes), (1, 1))
            for frame, pair in enumerate(people)
            for cells in pair
        ]
        return min(seen) > 0 and not _scenes.strays(found, scenes, (1, 1))

    cost, rate = costs(flags.length, {"room": detecting(flags, _scenes.simulate(flags, scenes, 1), check)}, rounds)[
        "room"
    ]
    yield Row("A room with two people, N = 65536", cost, "FFT-equivalents", rate, high=500)

"""Integration over frames, and several antennas: what each gains and what it costs."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

import flagcore
from flagcore import Detector, SequenceSet
from flagcore._simulate.channel import Channel, Echo

from .. import _scenes
from .core import SET
from .quality import cramer_rao, ninety_percent
from .rows import Row
from .timing import detecting, take_turns

K = 16
FOUR: dict[str, Any] = {"antennas": [0, 0.5, 1, 1.5]}
TWO_BY_TWO: dict[str, Any] = {"antennas": [0, 0.5], "transmit_antennas": [0, 1]}


def _samples(flags: SequenceSet, scenes: Sequence[_scenes.Scene], integrate: int = 1, **array: Any) -> np.ndarray:
    """A group of frames for each scene."""
    channel = Channel(flags, flags.length, seed=1, **array)
    return np.concatenate([channel(flags.transmit, scene) for scene in scenes for _ in range(integrate)], axis=-1)


def _matched(
    flags: SequenceSet, scenes: Sequence[_scenes.Scene], within: float = 0.5, **options: Any
) -> tuple[list, int, int]:
    found = flagcore.detect(flags, _samples(flags, scenes, **options), **options)
    found["frame"] //= found["frames"]
    return _scenes.match(found, scenes, within)


def _anywhere(random: np.random.Generator, flags: SequenceSet, snrs_db: Sequence[float]) -> list[_scenes.Scene]:
    return [[_scenes.anywhere(random, flags, snr_db)._replace(angle_deg=random.uniform(-50, 50))] for snr_db in snrs_db]


def _sensitivity(flags: SequenceSet, count: int, gain_db: float, **options: Any) -> float:
    random = np.random.default_rng(0)
    snrs = random.uniform(12, 18, count)
    pairs, _, _ = _matched(flags, _anywhere(random, flags, (snrs - gain_db).tolist()), **options)
    return ninety_percent(snrs, [seen["frame"] for _, seen in pairs]) - gain_db


def integration_rows(count: int) -> Iterator[Row]:
    flags, random = flagcore.load(SET), np.random.default_rng(0)
    gain = _sensitivity(flags, 3 * count, 0) - _sensitivity(flags, count, 11.5, integrate=K)
    yield Row(f"integrate={K}: gain in SNR for 90 % detection", gain, "dB", low=11)
    detector, alarms = Detector(flags, integrate=K, pfa=0.05), 0
    for _ in range(2 * count):
        alarms += len(detector.process(random.standard_normal(2 * K * flags.length, np.float32).view(np.complex64))) > 0
    yield Row(f"integrate={K}: false alarms at pfa 0.05", alarms / (2 * count) / 0.05, "x asked", low=0.5, high=1.5)
    pairs = [
        [echo, echo._replace(doppler=echo.doppler - 0.2 * np.sign(echo.doppler))]
        for (echo,) in _anywhere(random, flags, [25] * (count // 4))
    ]
    hits = np.bincount([seen["frame"] for _, seen in _matched(flags, pairs, 0.06, integrate=K)[0]])
    yield Row(
        f"integrate={K}: two movers 0.2 bin apart, both found",
        100 * np.count_nonzero(hits == 2) / len(pairs),
        "%",
        low=95,
    )
    errors = [
        (seen["delay"] - echo.delay, seen["doppler"] - echo.doppler)
        for echo, seen in _matched(flags, _anywhere(random, flags, [15] * count), integrate=K)[0]
    ]
    ratios = np.mean(np.square(errors), axis=0) / cramer_rao(flags, 15, frames=K)
    yield Row(f"integrate={K}: worst MSE", ratios.max(), "x bound", high=1.26)


def antenna_rows(count: int) -> Iterator[Row]:
    random = np.random.default_rng(0)
    for name, flags, array in (
        ("Four receivers", flagcore.load(SET), FOUR),
        ("2 x 2", flagcore.load("trio1024"), TWO_BY_TWO),
    ):
        pairs, misses, ghosts = _matched(flags, _anywhere(random, flags, [20] * count), **array)
        truth, seen, stds = np.radians(
            [(echo.angle_deg, found["angle_deg"], found["angle_std_deg"]) for echo, found in pairs]
        ).T
        bound = 1 / (2 * 100 * (2 * np.pi) ** 2 * 4 * np.var(FOUR["antennas"]))
        yield Row(
            f"{name}: MSE of sin(angle)", np.mean((np.sin(seen) - np.sin(truth)) ** 2) / bound, "x bound", high=1.5
        )
        yield Row(f"{name}: angle errors over angle_std_deg", np.std((seen - truth) / stds), "x", low=0.8, high=1.2)
        yield Row(f"{name}: misses and further detections", misses + ghosts, "", high=0)
    flags = flagcore.load(SET)
    yield Row(
        "Four receivers: gain in SNR for 90 % detection",
        _sensitivity(flags, 3 * count, 0) - _sensitivity(flags, 2 * count, 5, **FOUR),
        "dB",
        low=4.5,
    )
    flags, angles = flagcore.load("n65536"), (-8.0, 12.0)
    room = [
        [
            echo._replace(angle_deg=angle)
            for delay, angle in zip((12, 40), angles, strict=True)
            for echo in _scenes.person(random, delay)
        ]
        for _ in range(3)
    ]
    found = flagcore.detect(flags, _samples(flags, room, **FOUR), **FOUR)
    people = [
        (found[(found["frame"] == frame) & (abs(found["delay"] - delay) < 8)], angle)
        for frame in range(3)
        for delay, angle in zip((12, 40), angles, strict=True)
    ]
    yield Row(
        "Four receivers: the room's two people, worst angle",
        max(abs(cells["angle_deg"][0] - angle) if len(cells) else 90 for cells, angle in people),
        "degrees",
        high=3,
    )


def cost_rows(rounds: int) -> Iterator[Row]:
    flags, random = flagcore.load(SET), np.random.default_rng(0)
    for name, scenes in (("no echo", [list[Echo]()] * 16), ("one echo", _anywhere(random, flags, [30] * 16))):
        one, four, echoes = _samples(flags, scenes, K), _samples(flags, scenes, K, **FOUR), len(scenes[0]) * 16
        rivals = {
            "plain": detecting(flags, one, lambda found, echoes=echoes: len(found) == K * echoes),  # type: ignore[misc]
            f"integrate={K}": detecting(flags, one, lambda found, echoes=echoes: len(found) == echoes, integrate=K),  # type: ignore[misc]
            "Four receivers": detecting(flags, four, lambda found, echoes=echoes: len(found) == K * echoes, **FOUR),  # type: ignore[misc]
        }
        rates = take_turns(rivals, 2 * rounds)
        for option, most in ((f"integrate={K}", 3), ("Four receivers", 4)):
            yield Row(
                f"{option}, {name}, over one frame of one channel",
                rates["plain"] / rates[option],
                "x",
                rates[option],
                high=most,
            )

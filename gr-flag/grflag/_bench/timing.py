"""Fair timing: rivals take turns on the same core, and every run's result is checked."""

import contextlib
import os
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from flagcore import Detector, SequenceSet, score, simulate
from flagcore._compute.fft import Transform

from .. import _scenes

_SCENE_SAMPLES = 2**20


class WrongResult(Exception):
    """A timed run did not find what was there."""


class Rival(NamedTuple):
    """`prepare` is not timed. It returns the timed call, whose result `check` must accept.

    `finds` is off for what is no receiver of ours, such as a peer or the transform.
    """

    samples: int
    prepare: Callable[[], Callable[[], Any]]
    check: Callable[[Any], Any]
    finds: bool = True


def run_once(name: str, rival: Rival) -> float:
    """Its rate in MS/s."""
    call = rival.prepare()
    began = time.perf_counter()
    result = call()
    seconds = time.perf_counter() - began
    if not rival.check(result):
        raise WrongResult(f"{name}: the timed run's detections are wrong")
    return rival.samples / seconds / 1e6


def detecting(flags: SequenceSet, samples: np.ndarray, check: Callable[[np.ndarray], Any], **options: Any) -> Rival:
    """A detector on these samples. To find nothing is right only if it searched every frame, and can find an echo."""
    detector = Detector(flags, **options)

    def prepare() -> Callable[[], np.ndarray]:
        detector.reset()
        return lambda: detector.process(samples)

    def is_awake() -> bool:
        searched = detector.status()["frames"] == samples.shape[-1] // flags.frame_length
        radio: dict[str, Any] = {"frames": options.get("integrate", 1), "antennas": options.get("antennas")}
        probe, truth = simulate(flags, [(3.3, 1.2, 30)], truth=True, **radio)
        detector.reset()
        return searched and score(detector.process(probe), truth).found == 1

    return Rival(samples.shape[-1], prepare, lambda found: check(found) and (len(found) or is_awake()))


def take_turns(rivals: dict[str, Rival], rounds: int) -> dict[str, float]:
    """Each rival's median rate in MS/s, with the machine's drift from round to round taken out."""
    rates: dict[str, list[float]] = {name: [] for name in rivals}
    for _ in range(rounds):
        for name, rival in rivals.items():
            rates[name].append(run_once(name, rival))
    pace = np.exp(np.log(list(rates.values())).mean(axis=0))
    return {name: float(np.median(runs / pace) * np.median(pace)) for name, runs in rates.items()}


ALL_CORES = (
    sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") and hasattr(os, "sched_setaffinity") else []
)


@contextlib.contextmanager
def on_cores(cores: slice) -> Iterator[None]:
    """Keep this thread, and the threads and processes that it starts, to some of the machine's cores."""
    if not ALL_CORES:
        yield
        return
    before = os.sched_getaffinity(0)
    os.sched_setaffinity(0, ALL_CORES[cores] or ALL_CORES)
    try:
        yield
    finally:
        os.sched_setaffinity(0, before)


class Workload(NamedTuple):
    """Frames with random off-grid 30 dB echoes."""

    flags: SequenceSet
    scenes: list[_scenes.Scene]
    samples: np.ndarray

    @classmethod
    def of(cls, flags: SequenceSet, targets: int, frames: int = 0) -> "Workload":
        random = np.random.default_rng(targets)
        frames = frames or max(_SCENE_SAMPLES // flags.length, 2)
        scenes = [_scenes.scattered(random, flags, [30] * targets) for _ in range(frames)]
        return cls(flags, scenes, _scenes.simulate(flags, scenes, seed=1))

    def is_found(self, found: np.ndarray, repeats: int = 1) -> bool:
        return _scenes.match(found, self.scenes * repeats, within=0.1)[1:] == (0, 0)

    def core(self, repeats: int = 1, **options: Any) -> Rival:
        return detecting(
            self.flags, np.tile(self.samples, repeats), lambda found: self.is_found(found, repeats), **options
        )


def transform(length: int) -> Rival:
    """The unit of cost: a measured, batched complex64 pyFFTW transform whose data stays in the cache."""
    rows = max(2**15 // length, 1)
    plan, calls = Transform(rows, length, measure=True), max(4 * _SCENE_SAMPLES // (rows * length), 1)
    plan.source[:] = 1
    return Rival(
        calls * rows * length,
        lambda: lambda: [plan(rows) for _ in range(calls)][-1],
        lambda spectra: np.allclose(spectra[:, 0], length),
        finds=False,
    )

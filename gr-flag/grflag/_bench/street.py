"""The street: a walker and a car, among trees, walls and packets, under a B210's leakage and phase noise."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

import flagcore
from flagcore import Detector, Tracker
from flagcore._simulate import presets

from .crowds import costs
from .rows import Row
from .timing import Rival, detecting, on_cores, take_turns

SET, _SECONDS = "radio65536", 1.5


@functools.cache
def options() -> dict[str, Any]:
    """As the manual says: calibrate on a cable, and remove the clutter."""
    calibration = flagcore.calibrate(SET, flagcore.simulate(SET, scene="cable", frames=60))
    return {"calibration": calibration, "clutter": True, "sample_rate": 10e6, "carrier": 5.8e9}


def samples_of(seed: int, **more: Any) -> np.ndarray:
    return flagcore.simulate(SET, scene="street", seed=seed, frames=round(_SECONDS * 10e6 / 65536), **more)


def track_faults(tracks: np.ndarray, seed: int) -> int:
    """After the first half second: movers that do not have just one track, there at every report, and other tracks."""
    tracks, faults = tracks[tracks["time_s"] >= 0.5], 0
    mine = np.zeros(len(tracks), bool)
    for target in presets.scene("street", seed)[0][:2]:
        velocity, gained = target["velocity_mps"], target["acceleration"] * tracks["time_s"]
        own = np.abs(tracks["range_m"] - target["range_m"] + (velocity + gained / 2) * tracks["time_s"]) < 6
        own &= np.abs(tracks["velocity_mps"] - velocity - gained) < 1.2
        number = np.bincount(tracks["track"][own], minlength=1).argmax()
        faults += np.count_nonzero(own & (tracks["track"] == number)) < 0.9 * max(len(set(tracks["time_s"])), 1)
        mine |= tracks["track"] == number
    return int(faults) + len(set(tracks["track"][~mine]))


def faults(found: np.ndarray, seed: int) -> int:
    tracker = Tracker()
    return track_faults(np.r_[tracker.process(found), tracker.finish()], seed)


def quality_rows(seeds: int) -> Iterator[Row]:
    results = np.zeros((2, 2), int)
    for seed in range(seeds):
        samples = samples_of(seed)
        for result, integrate in zip(results, (1, 16), strict=True):
            detector = Detector(SET, integrate=integrate, **options())
            result += faults(detector.process(samples), seed), detector.status()["warnings"] is not None
    for (wrong, warned), name in zip(results, ("The street", "The street, integrate=16"), strict=True):
        yield Row(f"{name}: wrong tracks in {seeds} layouts", wrong, "", high=0)
        yield Row(f"{name}: layouts with a warning", warned, "", high=0)


def cost_rows(rounds: int, seeds: int) -> Iterator[Row]:
    """From the first frame, so with the learning of the clutter. Each figure is the mean over the layouts."""
    flags, measured = flagcore.load(SET), []
    for seed in range(seeds):
        samples = samples_of(seed)

        def timed(samples: np.ndarray = samples, seed: int = seed, **more: int) -> Rival:
            return detecting(flags, samples, lambda found: not faults(found, seed), **options(), **more)

        one = timed()
        single, grouped = costs(flags.length, {"street": one, "integrated": timed(integrate=16)}, rounds).values()
        with on_cores(slice(2)):
            rates = take_turns({"one": one, "two": timed(workers=2)}, rounds)
        measured.append([single, grouped, (rates["two"] / rates["one"], rates["two"])])
    single, grouped, parallel = np.mean(measured, axis=0)
    yield Row("The street, with calibration and clutter", single[0], "FFT-equivalents", single[1], high=16)
    yield Row("The same with integrate=16", grouped[0], "FFT-equivalents", grouped[1], high=16)
    yield Row("The street on two cores, over one", parallel[0], "x faster", parallel[1], low=1.7)

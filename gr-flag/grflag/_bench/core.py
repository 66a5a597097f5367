"""The cost of the bare detector and tracker."""

import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

import flagcore
from flagcore import Detector, SequenceSet, Tracker
from flagcore._simulate.channel import Channel, Echo
from flagcore._simulate.radio import Radio

from .. import _scenes
from .peers import line_by_line
from .rows import Row
from .timing import Rival, Workload, WrongResult, detecting, on_cores, take_turns, transform

SET = "n4096"


def _any_set(length: int, max_delay: int, max_doppler: int) -> SequenceSet:
    """The detector's cost does not depend on the sidelobes, so no design is needed."""
    return flagcore.design(length, max_delay, max_doppler, iterations=0)


def _cost(work: Workload, rounds: int) -> tuple[float, float]:
    rates = take_turns({"transform": transform(work.flags.length), "flag": work.core()}, rounds)
    return rates["transform"] / rates["flag"], rates["flag"]


def frame_rows(rounds: int) -> Iterator[Row]:
    for name, targets, most in (("Empty frame", 0, 5), ("One off-grid target", 1, 16), ("Three targets", 3, 50)):
        cost, rate = _cost(Workload.of(flagcore.load(SET), targets), 3 * rounds)
        yield Row(f"{name}, N = 4096, zone 64 x 16", cost, "FFT-equivalents", rate, high=most)
    work = Workload.of(_any_set(4096, 128, 128), 1)
    rates = take_turns({"flag": work.core(), "lines": line_by_line(work.flags)}, rounds)
    name = "Against line-by-line search, zone 128 x 128"
    yield Row(name, rates["flag"] / rates["lines"], "x faster", rates["flag"], low=15)


def scaling_rows(rounds: int, longest: int) -> Iterator[Row]:
    costs = {}
    for length in (2**power for power in (10, 12, 14, 16, 18, 20) if 2**power <= longest):
        costs[length], rate = _cost(Workload.of(_any_set(length, 64, 16), 1), rounds)
        yield Row(f"One target, N = {length}", costs[length], "FFT-equivalents", rate)
    yield Row(f"Highest cost up to N = {longest}, over N = 1024", max(costs.values()) / costs[1024], "x", high=2)
    zones = {"small": Workload.of(flagcore.load(SET), 1), "large": Workload.of(_any_set(4096, 256, 64), 1)}
    rates = take_turns({name: work.core() for name, work in zones.items()}, rounds)
    yield Row("Zone 256 x 64, over 64 x 16", rates["small"] / rates["large"], "x", rates["large"], high=2)


def radio_rows(rounds: int) -> Iterator[Row]:
    """A mover under leakage and clutter, through a poor front end on its own clock, against a perfect radio."""
    flags, frames, mover = flagcore.load(SET), 512, Echo(21.3, 4.4, 30)

    def record(scene: _scenes.Scene, count: int, **faults: float) -> np.ndarray:
        radio = Radio(hardware_delay=100.3, rolloff_db=14, ripple=0.2, leakage_db=65, **faults)  # type: ignore[arg-type]
        channel = Channel(flags, flags.length, radio=radio)
        return np.concatenate([channel(flags.transmit, scene) for _ in range(count)])

    detector = Detector(flags, sync=True, calibration=flagcore.calibrate(flags, record([], 50)), clutter=True)
    samples = record([mover], frames + 128, scatterers=10, clock_ppm=20, carrier_offset=3.7)

    def prepare() -> Callable[[], np.ndarray]:
        detector.reset()
        detector.process(samples[: 128 * flags.length])  # Lock and learn first: the steady state is what is timed.
        return lambda: detector.process(samples[128 * flags.length :])

    def check(found: np.ndarray) -> bool:
        found["frame"] -= 127
        return _scenes.match(found, [[mover]] * frames, within=0.15)[1:] == (0, 0)

    both = [[Echo(0, 0, 65), mover]] * 256
    rivals = {
        "radio": Rival(frames * flags.length, prepare, check),
        "the same two echoes": Workload(flags, both, _scenes.simulate(flags, both, 1)).core(2),
        "the mover alone": Workload.of(flags, 1).core(2),
    }
    rates = take_turns(rivals, 2 * rounds)
    # Sync needs a direct path, so the plain detector's like-for-like stream has two echoes.
    for name, most in (("the same two echoes", 2), ("the mover alone", None)):
        cost = rates[name] / rates["radio"]
        yield Row(f"Sync, calibration, clutter, over {name}", cost, "x", rates["radio"], high=most)


def parallel_rows(rounds: int) -> Iterator[Row]:
    work = Workload.of(flagcore.load(SET), 1)
    with on_cores(slice(2)):
        one, two = work.core(8), work.core(8, workers=2)
        expected = one.prepare()().tobytes()
        rates = take_turns(
            {"one": one, "two": two._replace(check=lambda found: len(found) and found.tobytes() == expected)}, rounds
        )
    yield Row("Two cores, over one", rates["two"] / rates["one"], "x faster", rates["two"], low=1.5)
    movers = [(10.5, 2.3, 30), (30.2, -5.4, 30), (50, 7.7, 30)]
    samples, truth = flagcore.simulate(
        SET, movers, frames=8 * len(work.scenes), leakage_db=70, scatterers=10, truth=True
    )
    expected = Detector(SET, clutter=True).process(samples).tobytes()

    def check(found: np.ndarray) -> bool:
        return found.tobytes() == expected and flagcore.score(found, truth).missed <= 16 * len(movers)

    with on_cores(slice(2)):
        rivals = {
            str(workers): detecting(work.flags, samples, check, clutter=True, workers=workers) for workers in (1, 2)
        }
        rates = take_turns(rivals, rounds // 2)
    yield Row("The same with clutter and three movers", rates["2"] / rates["1"], "x faster", rates["2"], low=1.2)


def tracker_rows(rounds: int) -> Iterator[Row]:
    flags = flagcore.load(SET)
    scenes = [[Echo(10.5, 2, 30), Echo(30.2, -5, 30), Echo(50, 7.7, 30)]] * 1024
    work = Workload(flags, scenes, _scenes.simulate(flags, scenes, 1))
    found = Detector(flags, sample_rate=10e6, carrier=77e9).process(work.samples)
    tracking = Rival(
        len(work.samples),
        lambda: lambda: Tracker().process(found),
        lambda out: len(set(out["track"])) == 3,
        finds=False,
    )
    rates = take_turns({"detector": work.core(), "tracker": tracking}, rounds)
    yield Row(
        "Tracker, over the detector, three targets",
        rates["tracker"] / rates["detector"],
        "x faster",
        rates["tracker"],
        low=1,
    )


def start_rows(rounds: int, longest: int) -> Iterator[Row]:
    """In a new process, with wisdom and compiled code saved: from loading the set to a detector that is ready."""
    script = (
        "import sys, time; from flagcore import Detector, simulate; began = time.perf_counter(); "
        "detector = Detector(sys.argv[1]); took = time.perf_counter() - began; "
        "print(took, len(detector.process(simulate(sys.argv[1], [(3.3, 1.2, 30)], frames=1))))"
    )
    with tempfile.TemporaryDirectory() as folder:
        for length in (4096, longest):
            _any_set(length, 32, 32).save(path := Path(folder, "set.npz"))
            runs = [subprocess.check_output([sys.executable, "-c", script, path]).split() for _ in range(rounds + 1)]
            if any(int(found) != 1 for _, found in runs):
                raise WrongResult("a new detector did not find its echo")
            yield Row(f"Ready to detect, N = {length}", min(float(took) for took, _ in runs), "s", high=1)

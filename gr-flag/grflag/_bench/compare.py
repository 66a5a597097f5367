"""Several waveforms on the same scenes: the measurements of `grflag compare`."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from flagcore import Detector, SequenceSet, measure
from flagcore._design.weil import is_prime

from .. import _scenes
from .quality import cramer_rao, ninety_percent
from .timing import Rival, take_turns, transform

DETECTION_DB, ERROR_DB, STRONG_DB = np.arange(8.0, 19), np.arange(20.0, 61, 10), np.arange(30.0, 91, 10)
STEPS = len(DETECTION_DB) + len(ERROR_DB) + len(STRONG_DB) + 1
QUOTED_DB = 30.0, 60.0  # The table's SNR for the errors, and its strong echo.
_MOST_SAMPLES = 2**22  # Simulated at once.


@dataclasses.dataclass
class Result:
    """The lists follow DETECTION_DB, ERROR_DB and STRONG_DB. An error or a bound is (delay, doppler), as an RMS."""

    name: str
    length: int
    true_papr_db: float
    warning: str | None
    snr_for_90_percent_db: float | None
    detected: list[float]
    errors: list[list[float] | None]
    bounds: list[list[float]]
    weak_found: list[float]
    ghosts_a_frame: list[float]
    transforms: float | None


def nearest_length(family: str, length: int) -> int:
    if family == "m-sequence":
        return 2 ** max(round(math.log2(length)), 5) - 1
    return length if family == "ofdm" else next(filter(is_prime, range(max(length, 17), 0, -1)))


def _run(detector: Detector, flags: SequenceSet, scenes: list[_scenes.Scene], seed: int) -> tuple[list[Any], int]:
    """The pairs of an echo and its detection, and the ghosts."""
    detector.reset()
    step = max(_MOST_SAMPLES // flags.frame_length, 1)
    found = [
        detector.process(_scenes.simulate(flags, scenes[first : first + step], seed + first))
        for first in range(0, len(scenes), step)
    ]
    pairs, _, ghosts = _scenes.match(np.concatenate(found), scenes, within=1)
    return pairs, ghosts


def _cost(detector: Detector, flags: SequenceSet, scenes: list[_scenes.Scene]) -> float | None:
    """In transforms a frame. None if the echoes were not found, since that run would be no fair rival.

    The transform is of the nearest power of two. One of a prime length is slow, and would flatter its set.
    """
    scenes = scenes[: max(2**20 // flags.frame_length, 2)]
    samples, misses = _scenes.simulate(flags, scenes, 1), []

    def prepare() -> Callable[[], np.ndarray]:
        detector.reset()
        return lambda: detector.process(samples)

    def check(found: np.ndarray) -> bool:
        misses.append(_scenes.match(found, scenes, within=1)[1])
        return True

    rivals = {
        "transform": transform(2 ** round(math.log2(flags.frame_length))),
        "own": Rival(len(samples), prepare, check),
    }
    rates = take_turns(rivals, 5)
    return rates["transform"] / rates["own"] if max(misses) <= 0.1 * len(scenes) else None


def measure_set(
    name: str, flags: SequenceSet, zone: _scenes.Zone, frames: int, pfa: float, seed: int, tick: Callable[[], None]
) -> Result:
    """The scenes depend on the seed and the zone alone. `tick` is called STEPS times."""
    detector, random = Detector(flags, pfa=pfa, **zone._asdict()), np.random.default_rng(seed)

    def singles(snr_db: float) -> list[_scenes.Scene]:
        return [[_scenes.anywhere(random, zone, snr_db)] for _ in range(frames)]

    def run(scenes: list[_scenes.Scene]) -> tuple[list[Any], int]:
        result = _run(detector, flags, scenes, int(random.integers(2**32)))
        tick()
        return result

    hits = [[seen["frame"] for _, seen in run(singles(snr_db))[0]] for snr_db in DETECTION_DB]
    trials = [index * frames + frame for index, found in enumerate(hits) for frame in found]
    reached = len(hits[-1]) >= 0.9 * frames > len(hits[0])
    errors = []
    for snr_db in ERROR_DB:
        off = [(seen["delay"] - echo.delay, seen["doppler"] - echo.doppler) for echo, seen in run(singles(snr_db))[0]]
        errors.append(np.sqrt(np.mean(np.square(off), axis=0)).tolist() if off else None)
    beside = [run([_scenes.near_and_far(random, zone, level) for _ in range(frames)]) for level in STRONG_DB]
    metrics, cost = measure(flags), _cost(detector, flags, singles(30))
    tick()
    return Result(
        name,
        flags.length,
        metrics.true_papr_db,
        metrics.warning,
        float(ninety_percent(np.repeat(DETECTION_DB, frames), trials)) if reached else None,
        [len(found) / frames for found in hits],
        errors,
        [[math.sqrt(abs(least)) for least in cramer_rao(flags, snr_db)] for snr_db in ERROR_DB],
        [sum(echo.snr_db == 20 for echo, _ in pairs) / frames for pairs, _ in beside],
        [ghosts / frames for _, ghosts in beside],
        cost,
    )


def draw(results: list[Result], zone: _scenes.Zone, path: str) -> None:
    from .._plots import new_figure, save

    figure, ((found, delay, doppler), (weak, papr, cost)) = new_figure(2, 3, 4.2, 3.3)
    labels = [f"{result.name} ({result.length})".replace("$", r"\$") for result in results]
    for index, result in enumerate(results):
        style = {"color": f"C{index}", "marker": "osd^v<>p"[index % 8], "markersize": 4, "fillstyle": "none"}
        found.plot(DETECTION_DB, 100 * np.array(result.detected), **style)
        errors = np.array([error or (math.nan, math.nan) for error in result.errors]) / result.bounds
        for axes, ratios in zip((delay, doppler), errors.T, strict=True):
            axes.plot(ERROR_DB, ratios, **style)
        weak.plot(STRONG_DB, 100 * np.array(result.weak_found), **style)
    found.legend(found.lines, labels, fontsize="small")
    found.set(title="One echo", xlabel="SNR (dB)", ylabel="Found (%)")
    for axes, what in ((delay, "delay"), (doppler, "Doppler")):
        axes.axhline(1, color="k", linestyle=":")
        axes.set(title=f"Error of {what}", xlabel="SNR (dB)", ylabel="RMS error over its own bound")
        axes.set_ylim(0, max(axes.get_ylim()[1], 2))
    weak.set(title="A 20 dB echo beside a strong one", xlabel="The strong echo (dB)", ylabel="Found (%)", ylim=(0, 105))
    bars = (papr, "true_papr_db", "True PAPR", "dB"), (cost, "transforms", "Cost with one echo", "Transforms a frame")
    for axes, field, title, unit in bars:
        values, places = [getattr(result, field) or math.nan for result in results], range(len(results))
        axes.bar_label(axes.barh(places, values, color=[f"C{place}" for place in places]), fmt="%.1f", padding=2)
        axes.set(title=title, xlabel=unit, yticks=places, yticklabels=labels, ylim=(len(results) - 0.4, -0.6))
        axes.margins(x=0.15)
    for axes in (found, delay, doppler, weak):
        axes.grid(alpha=0.3)
    figure.suptitle(f"The same scenes, in the zone {zone.max_delay} x {zone.max_doppler}")
    save(figure, path)

"""Several waveforms on the same scenes: the measurements of `grflag compare`."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from flagcore import Detector, SequenceSet, measure
from flagcore._design.weil import is_prime

from .. import _scenes
from . import intervals
from .quality import cramer_rao, ninety_percent
from .timing import Rival, run_once, transform

DETECTION_DB, ERROR_DB, STRONG_DB = np.arange(8.0, 19), np.arange(20.0, 61, 10), np.arange(30.0, 91, 10)
STEPS = len(DETECTION_DB) + len(ERROR_DB) + len(STRONG_DB) + 1
QUOTED_DB = 30.0, 60.0  # The table's SNR for the errors, and its strong echo.
_WEAK_DB = 20
_WITHIN = 1.0  # Samples and bins. A report that is further from its echo is an outlier.
_MOST_SAMPLES = 2**22  # Simulated at once.
_TIMED_SAMPLES = 2**19  # In a timed run: enough to hide the call, and short enough that some runs go undisturbed.
_MOST_TIMED_FRAMES = 128  # A whole batch of the detector's.
_TIMED_SPELLS, _RUNS_A_SPELL = 5, 6

Interval = list[float]  # [low, high], at 95 %.


@dataclasses.dataclass
class Result:
    """The lists follow DETECTION_DB, ERROR_DB and STRONG_DB. An error or a bound is (delay, doppler), as an RMS in
    samples and bins. `errors` are those of each frame's strongest report, however far off it is.
    """

    name: str
    length: int
    true_papr_db: float
    warning: str | None
    snr_for_90_percent_db: float | None = None
    snr_for_90_percent_interval: Interval | None = None
    detected: list[float] = dataclasses.field(default_factory=list)
    detected_intervals: list[Interval] = dataclasses.field(default_factory=list)
    errors: list[list[float] | None] = dataclasses.field(default_factory=list)
    error_intervals: list[list[Interval] | None] = dataclasses.field(default_factory=list)
    errors_without_outliers: list[list[float] | None] = dataclasses.field(default_factory=list)
    bounds: list[list[float]] = dataclasses.field(default_factory=list)
    outliers: list[float] = dataclasses.field(default_factory=list)  # As a share of the frames.
    outlier_intervals: list[Interval] = dataclasses.field(default_factory=list)
    unreported: list[float] = dataclasses.field(default_factory=list)  # The share of frames with no report at all.
    weak_found: list[float] = dataclasses.field(default_factory=list)
    weak_found_intervals: list[Interval] = dataclasses.field(default_factory=list)
    ghosts_a_frame: list[float] = dataclasses.field(default_factory=list)
    ghost_intervals: list[Interval] = dataclasses.field(default_factory=list)
    transforms: float | None = None
    transforms_range: list[float] | None = None  # The least and the most, over the spells of timing.


def nearest_length(family: str, length: int) -> int:
    if family == "m-sequence":
        return 2 ** max(round(math.log2(length)), 5) - 1
    return length if family == "ofdm" else next(filter(is_prime, range(max(length, 17), 0, -1)))


def _rms(errors: np.ndarray) -> list[float] | None:
    return np.sqrt(np.mean(errors**2, axis=0)).tolist() if len(errors) else None


def _snr_for_90_percent(found: np.ndarray) -> float:
    """`found` is [frame, level]."""
    return float(ninety_percent(np.tile(DETECTION_DB, len(found)), np.flatnonzero(found).tolist()))


class Trial:
    """One set's measurements. The scenes depend on the seed and the zone alone. `tick` is called STEPS times."""

    def __init__(
        self, flags: SequenceSet, zone: _scenes.Zone, frames: int, pfa: float, seed: int, tick: Callable[[], None]
    ) -> None:
        self._flags = flags
        self._zone = zone
        self._frames = frames
        self._detector = Detector(flags, pfa=pfa, **zone._asdict())
        self._random = np.random.default_rng(seed)
        self._tick = tick

    def measure(self, name: str) -> Result:
        metrics = measure(self._flags)
        result = Result(name, self._flags.length, metrics.true_papr_db, metrics.warning)
        self._sensitivity(result)
        for snr_db in ERROR_DB:
            self._accuracy(snr_db, result)
        for strong_db in STRONG_DB:
            self._weak_beside(strong_db, result)
        self._cost(result)
        self._tick()
        return result

    def _singles(self, snr_db: float, frames: int) -> list[_scenes.Scene]:
        return [[_scenes.anywhere(self._random, self._zone, snr_db)] for _ in range(frames)]

    def _detect(self, scenes: list[_scenes.Scene]) -> np.ndarray:
        self._detector.reset()
        seed = int(self._random.integers(2**32))
        step = max(_MOST_SAMPLES // self._flags.frame_length, 1)
        found = [
            self._detector.process(_scenes.simulate(self._flags, scenes[first : first + step], seed + first))
            for first in range(0, len(scenes), step)
        ]
        self._tick()
        return np.concatenate(found)

    def _sensitivity(self, result: Result) -> None:
        found = np.zeros((self._frames, len(DETECTION_DB)), bool)
        for level, snr_db in enumerate(DETECTION_DB):
            scenes = self._singles(snr_db, self._frames)
            pairs, _, _ = _scenes.match(self._detect(scenes), scenes, _WITHIN)
            found[[seen["frame"] for _, seen in pairs], level] = True
            result.detected.append(len(pairs) / self._frames)
            result.detected_intervals.append(intervals.of_share(len(pairs), self._frames))
        if result.detected[0] < 0.9 <= result.detected[-1]:
            result.snr_for_90_percent_db = _snr_for_90_percent(found)
            result.snr_for_90_percent_interval = intervals.by_jackknife(_snr_for_90_percent, found)

    def _accuracy(self, snr_db: float, result: Result) -> None:
        scenes = self._singles(snr_db, self._frames)
        found = self._detect(scenes)
        found = found[np.argsort(-found["snr_db"], kind="stable")]
        frames, strongest = np.unique(found["frame"], return_index=True)
        truth = np.array([(echo.delay, echo.doppler) for (echo,) in scenes])
        errors = np.c_[found["delay"], found["doppler"]][strongest] - truth[frames]
        is_outlier = np.any(np.abs(errors) > _WITHIN, axis=1)
        outliers = int(np.count_nonzero(is_outlier))
        result.errors.append(_rms(errors))
        result.error_intervals.append([intervals.of_rms(each) for each in errors.T] if len(errors) else None)
        result.errors_without_outliers.append(_rms(errors[~is_outlier]))
        result.bounds.append([math.sqrt(abs(least)) for least in cramer_rao(self._flags, snr_db)])
        result.outliers.append(outliers / self._frames)
        result.outlier_intervals.append(intervals.of_share(outliers, self._frames))
        result.unreported.append(1 - len(frames) / self._frames)

    def _weak_beside(self, strong_db: float, result: Result) -> None:
        scenes = [_scenes.near_and_far(self._random, self._zone, strong_db) for _ in range(self._frames)]
        pairs, _, ghosts = _scenes.match(self._detect(scenes), scenes, _WITHIN)
        weak = sum(1 for echo, _ in pairs if echo.snr_db == _WEAK_DB)
        result.weak_found.append(weak / self._frames)
        result.weak_found_intervals.append(intervals.of_share(weak, self._frames))
        result.ghosts_a_frame.append(ghosts / self._frames)
        result.ghost_intervals.append(intervals.of_rate(ghosts, self._frames))

    def _cost(self, result: Result) -> None:
        """In transforms a frame. It is left out if the echoes were not found, since that run would be no fair rival.

        Whatever else the machine does can only slow a run, so the fastest run of each side counts. The transform is of
        the nearest power of two. One of a prime length is slow, and would flatter its set.
        """
        self._random = np.random.default_rng(0)  # The same frames, whatever the seed.
        scenes = self._singles(30, min(max(_TIMED_SAMPLES // self._flags.frame_length, 2), _MOST_TIMED_FRAMES))
        samples = _scenes.simulate(self._flags, scenes, 1)
        misses = []

        def prepare() -> Callable[[], np.ndarray]:
            self._detector.reset()
            return lambda: self._detector.process(samples)

        def check(found: np.ndarray) -> bool:
            misses.append(_scenes.match(found, scenes, _WITHIN)[1])
            return True

        rivals = transform(2 ** round(math.log2(self._flags.frame_length))), Rival(len(samples), prepare, check)
        rates = [[run_once("compare", rival) for rival in rivals] for _ in range(_TIMED_SPELLS * _RUNS_A_SPELL)]
        transforms, own = np.reshape(rates, (_TIMED_SPELLS, _RUNS_A_SPELL, 2)).max(axis=1).T
        if max(misses) <= 0.1 * len(scenes):
            result.transforms = float(transforms.max() / own.max())
            result.transforms_range = [float(min(transforms / own)), float(max(transforms / own))]


def _draw_curves(result: Result, index: int, panels: dict[str, Any]) -> None:
    """Each curve lies in the band of its 95 % interval."""
    colour = f"C{index}"

    def curve(panel: str, levels: np.ndarray, values: Any, bands: Any, scale: float = 1.0) -> None:
        marker = "osd^v<>p"[index % 8]
        panels[panel].plot(levels, scale * np.array(values), color=colour, marker=marker, ms=4, fillstyle="none")
        panels[panel].fill_between(levels, *scale * np.transpose(bands), color=colour, alpha=0.15, linewidth=0)

    curve("found", DETECTION_DB, result.detected, result.detected_intervals, 100)
    curve("outliers", ERROR_DB, result.outliers, result.outlier_intervals, 100)
    curve("weak", STRONG_DB, result.weak_found, result.weak_found_intervals, 100)
    curve("ghosts", STRONG_DB, result.ghosts_a_frame, result.ghost_intervals)
    for axis, panel in enumerate(("delay", "doppler")):
        errors = [pair[axis] if pair else math.nan for pair in result.errors]
        curve(panel, ERROR_DB, errors, [pair[axis] if pair else [math.nan] * 2 for pair in result.error_intervals])
        panels[panel].plot(ERROR_DB, [pair[axis] for pair in result.bounds], color=colour, linestyle=":")


def draw(results: list[Result], zone: _scenes.Zone, path: str) -> None:
    from .._plots import new_figure, save

    figure, axes = new_figure(2, 4, 3.7, 3.3)
    names = "found", "delay", "doppler", "outliers", "weak", "ghosts", "papr", "cost"
    panels = dict(zip(names, np.ravel(axes), strict=True))
    labels = [f"{result.name} ({result.length})".replace("$", r"\$") for result in results]
    for index, result in enumerate(results):
        _draw_curves(result, index, panels)
    panels["found"].legend(panels["found"].lines, labels, fontsize="small")
    panels["found"].set(title="One echo", xlabel="SNR (dB)", ylabel="Found (%)")
    for panel, title, unit in (("delay", "Delay", "samples"), ("doppler", "Doppler", "bins")):
        panels[panel].set(title=f"{title}, and its bound (dotted)", xlabel="SNR (dB)", yscale="log")
        panels[panel].set_ylabel(f"RMS error ({unit})")
    panels["outliers"].set(title="Over a sample or a bin off", xlabel="SNR (dB)", ylabel="Outliers (%)")
    strong = "The strong echo (dB)"
    panels["weak"].set(title=f"A {_WEAK_DB} dB echo beside a strong one", xlabel=strong, ylabel="Found (%)")
    panels["weak"].set_ylim(0, 105)
    panels["ghosts"].set(title="Ghosts in those scenes", xlabel=strong, ylabel="A frame")
    for name in names[:6]:
        panels[name].grid(alpha=0.3)

    bars = (
        ("papr", "true_papr_db", "True PAPR", "dB"),
        ("cost", "transforms", "Cost with one echo", "FFT-equivalents a frame"),
    )
    places = range(len(results))
    for name, field, title, unit in bars:
        values = [getattr(result, field) or math.nan for result in results]
        drawn = panels[name].barh(places, values, color=[f"C{place}" for place in places])
        panels[name].bar_label(drawn, fmt="%.1f", padding=2)
        panels[name].set(title=title, xlabel=unit, yticks=places, yticklabels=labels, ylim=(len(results) - 0.4, -0.6))
        panels[name].margins(x=0.2)
    figure.suptitle(f"The same scenes, in the zone {zone.max_delay} x {zone.max_doppler}, with 95 % intervals")
    save(figure, path)

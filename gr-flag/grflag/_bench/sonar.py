"""The sonar in random rooms, each with a waving hand and a walker."""

import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from flagcore import Sonar, sonar_signal

from .acoustic_room import Room, Score
from .rows import Row
from .timing import WrongResult

_SECONDS, _ROOMS = 8.0, 10
_PLAYED_AT = 48000
_CHUNK = 1024  # Samples that come at once, as from a sound card.
_CASES: dict[str, tuple[float, dict[str, Any]]] = {
    "one sound card": (48000.0, {}),
    "a phone at 44.1 kHz, 80 ppm fast": (44100.0, {"clock_ppm": 80.0}),
    "quiet, echoes up to -6 dB": (48000.0, {"snr_db": 70.0, "fixed_db": -6.0}),
}


class Run(NamedTuple):
    score: Score
    false_tracks: int
    frame_s: float
    load: float  # Processor time over the recording's.


def _run(room: Room, rate: float) -> Run:
    heard = room.record(sonar_signal(0, sample_rate=_PLAYED_AT), _PLAYED_AT, _SECONDS, rate)
    sonar = Sonar(rate)
    began = time.process_time()
    pieces = [sonar.process(heard[first : first + _CHUNK]) for first in range(0, len(heard), _CHUNK)]
    found = np.concatenate([*pieces, sonar.finish()])
    load = (time.process_time() - began) / _SECONDS
    if len(set(found["frame"])) < 2:
        raise WrongResult("the sonar found nothing")
    frame_s = float(np.ptp(found["time_s"]) / np.ptp(found["frame"]))
    return Run(room.score(found, frame_s, _SECONDS), room.false_tracks(sonar.tracks()), frame_s, load)


def quality_rows(scale: float) -> Iterator[Row]:
    """Each row gives the worst of the rooms."""
    for case, (rate, changes) in _CASES.items():
        runs = [_run(Room.with_hand_and_walker(100 + seed, **changes), rate) for seed in range(round(_ROOMS * scale))]
        for index, mover in enumerate(("hand", "walker")):
            shares = [100 * run.score.found[index] for run in runs]
            yield Row(f"Sonar, {case}: the {mover}", min(shares), "%", low=90, note=f"mean {np.mean(shares):.1f}")
        yield Row(f"Sonar, {case}: ghosts", max(run.score.ghosts for run in runs), "a frame", high=0.1)
        yield Row(f"Sonar, {case}: false tracks", sum(run.false_tracks for run in runs), "", high=0)


def cost_rows(rounds: int) -> Iterator[Row]:
    for case, (rate, changes) in _CASES.items():
        runs = [_run(Room.with_hand_and_walker(100 + seed, **changes), rate) for seed in range(rounds)]
        if min(min(run.score.found) for run in runs) < 0.8:
            raise WrongResult(f"the sonar missed its movers: {case}")
        yield Row(f"Sonar, {case}: load", 100 * max(run.load for run in runs), "% of a core", high=10)
    yield Row("Sonar: a frame", 1e3 * runs[0].frame_s, "ms", high=70)

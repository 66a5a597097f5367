"""What the tracker costs as its tracks grow in number."""

from collections.abc import Iterator

import numpy as np

from flagcore import Tracker

from .rows import Row
from .timing import Rival, take_turns

_COUNTS = (20, 200, 2000)
_FRAMES, _FRAME_S = 20, 0.05
_APART_M = 50.0  # On average, so that every scene is as crowded as the next.


def _tracking(count: int) -> Rival:
    """Movers at random ranges and speeds, each detected in every frame. Its rate counts frames."""
    random = np.random.default_rng(count)
    times = _FRAME_S * np.arange(_FRAMES)[:, None]
    velocities = random.uniform(-20, 20, count)
    fields = {
        "time_s": times,
        "range_m": random.uniform(0, _APART_M * count, count) - velocities * times,
        "velocity_mps": velocities,
    }
    columns = [np.broadcast_to(column, (_FRAMES, count)).flatten() for column in fields.values()]
    detections = np.rec.fromarrays(columns, [(name, float) for name in fields])
    for name, deviation in (("range_m", 0.1), ("velocity_mps", 0.05)):
        detections[name] += random.normal(0, deviation, len(detections))
    return Rival(
        _FRAMES,
        lambda: lambda: Tracker().process(detections),
        lambda tracks: len(set(tracks["track"])) == count,
        finds=False,
    )


def scaling_rows(rounds: int) -> Iterator[Row]:
    rates = take_turns({str(count): _tracking(count) for count in _COUNTS}, rounds)
    for count in _COUNTS[1:]:
        fewer = count // 10
        yield Row(f"Tracker, {count} tracks over {fewer}", rates[str(fewer)] / rates[str(count)], "x the cost", high=13)

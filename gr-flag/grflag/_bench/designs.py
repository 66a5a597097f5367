"""What the default designer reaches, and how long it takes."""

import resource
import time
from collections.abc import Iterator
from typing import Any

import flagcore

from .rows import Row


def _cases(longest: int) -> Iterator[tuple[tuple[int, int, int], dict[str, Any], float, float]]:
    """The size, the kind, the dB to reach and the seconds allowed."""
    for count in (1, 3):
        for periodic in (True, False):
            for asymmetric in (False, True):
                goal = 30 if count == 3 else 90 if periodic else 60
                yield ((509, 10, 10), {"count": count, "periodic": periodic, "asymmetric": asymmetric}, goal, 10)
    yield (1021, 10, 10), {"count": 3, "asymmetric": True}, 55, 30
    for length, seconds in ((2**16, 45), (2**20, 600)):
        if length <= longest:
            yield (length, 32, 32), {}, 70, seconds


def rows(longest: int) -> Iterator[Row]:
    for size, kind, goal, allowed in _cases(longest):
        began = time.perf_counter()
        flags = flagcore.design(*size, **kind)
        seconds, metrics = time.perf_counter() - began, flagcore.measure(flags)
        words = ("periodic" if flags.periodic else "aperiodic", "asymmetric" if kind.get("asymmetric") else "symmetric")
        name = f"N = {flags.length}, M = {flags.count}, {', '.join(words)}"
        cross = "" if metrics.cross_db is None else f"cross {metrics.cross_db:.1f}, "
        note = f"{cross}PAPR {metrics.papr_db:.2f}, LPG {metrics.lpg_db:.2f}"
        yield Row(name, min(metrics.pmmsr_db, metrics.cross_db or metrics.pmmsr_db), "dB", low=goal, note=note)
        yield Row(f"{name}: time", seconds, "s", high=allowed)
    yield Row("Peak memory", resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6, "GB", high=2)

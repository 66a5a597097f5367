"""What the default designer reaches, and how long it takes."""

import time
from collections.abc import Iterator
from typing import Any

import numpy as np

import flagcore

from .memory import peak_mb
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


def _amplified_db(name: str) -> float:
    """The SNR that a set delivers through an amplifier with a hard limit, which its true peak just reaches."""
    flags = flagcore.load(name)
    wave = flags.samples(amplitude=0.9, oversample=16)
    wave /= np.abs(wave).max()
    received = np.tile(wave[::16], 64) + flagcore.simulate(flags, frames=64)
    return float(flagcore.detect(flags, received)["snr_db"].mean())


def _free_rows(longest: int) -> Iterator[Row]:
    for size, count, papr_db, allowed in (
        ((4096, 64, 16), 1, 2.5, 30),
        ((1021, 10, 10), 3, 3.3, 20),
        ((65536, 64, 32), 1, 2.5, 120),
    ):
        if size[0] < longest:
            began = time.perf_counter()
            flags = flagcore.design(*size, count=count)
            seconds, metrics, name = (
                time.perf_counter() - began,
                flagcore.measure(flags),
                "N = {}, zone {} x {}, M = {}".format(*size, count),
            )
            yield Row(name, min(metrics.pmmsr_db, metrics.cross_db or metrics.pmmsr_db), "dB", low=110)
            yield Row(f"{name}: true PAPR", metrics.true_papr_db, "dB", high=papr_db)
            yield Row(f"{name}: LPG", metrics.lpg_db, "dB", low=-0.1)
            yield Row(f"{name}: time", seconds, "s", high=allowed)
    old, new = _amplified_db("n4096"), _amplified_db("radio4096")
    yield Row(
        "radio4096 over n4096, through one peak-limited amplifier",
        new - old,
        "dB",
        low=4,
        note=f"SNR {new:.1f} and {old:.1f} dB",
    )


def rows(longest: int) -> Iterator[Row]:
    yield from _free_rows(longest)
    for size, kind, goal, allowed in _cases(longest):
        began = time.perf_counter()
        flags = flagcore.design(*size, **kind)
        seconds, metrics = time.perf_counter() - began, flagcore.measure(flags)
        words = ("periodic" if flags.periodic else "aperiodic", "asymmetric" if kind.get("asymmetric") else "symmetric")
        name = f"N = {flags.length}, M = {flags.count}, {', '.join(words)}"
        cross = "" if metrics.cross_db is None else f"cross {metrics.cross_db:.1f}, "
        note = f"{cross}true PAPR {metrics.true_papr_db:.2f}, LPG {metrics.lpg_db:.2f}"
        yield Row(name, min(metrics.pmmsr_db, metrics.cross_db or metrics.pmmsr_db), "dB", low=goal, note=note)
        yield Row(f"{name}: time", seconds, "s", high=allowed)
    yield Row("Peak memory", peak_mb() / 1e3, "GB", high=2)

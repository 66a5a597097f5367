"""Plain sets: an m-sequence and OFDM in the simulator, and GPS through a real front end (PocketSDR, BSD-2-Clause)."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

import flagcore

from .. import _scenes
from . import quality
from .crowds import costs
from .rows import Row
from .timing import Workload

_GROUP, _SAMPLES, _HERTZ = 10, 1.5, 200


def cost_rows(rounds: int) -> Iterator[Row]:
    for zone in ((24, 8), (64, 32)):
        work = Workload.of(flagcore.waveform("ofdm", *zone, length=65536), 1, 32)
        cost, rate = costs(65536, {"plain": work.core()}, rounds)["plain"]
        yield Row(f"A plain set of 65536, one echo, zone {zone[0]} x {zone[1]}", cost, "FFT-equivalents", rate, high=10)


def quality_rows(scale: float) -> Iterator[Row]:
    frames = int(2000 * scale)
    for name, length in (("m-sequence", 2047), ("ofdm", 2048)):
        flags, random = flagcore.waveform(name, 24, 8, length=length), np.random.default_rng(0)
        rate = quality.false_alarm_rate(flags, 10 * frames, pfa=1e-2)
        yield Row(f"{name}: false alarms at pfa 0.01", rate / 1e-2, "x asked", low=0.5, high=1.5)
        worst = max(
            (np.mean(quality.errors(flags, snr, frames)[0][:, :2] ** 2, axis=0) / quality.cramer_rao(flags, snr)).max()
            for snr in (20, 30, 40, 50)
        )
        yield Row(f"{name}: worst MSE, 20 to 50 dB", worst, "x bound", high=1.3)
        scenes = [_scenes.near_and_far(random, flags, 60) for _ in range(frames // 2)]
        pairs, _, ghosts = _scenes.match(flagcore.detect(flags, _scenes.simulate(flags, scenes, 3)), scenes)
        share = 100 * sum(echo.snr_db == 20 for echo, _ in pairs) / len(scenes)
        yield Row(f"{name}: a 20 dB echo beside a 60 dB one", share, "% found", low=98, note=f"{ghosts} ghosts")


def gps_rows(path: Path) -> Iterator[Row]:
    if not path.exists():
        yield Row.skipped("GPS", path)
        return
    data = np.load(path, allow_pickle=False)
    codes, rate = flagcore.waveform(data["references"], 2000, 5), float(data["rate"])
    found = flagcore.detect(codes, data["samples"], sample_rate=rate, sequence="all", integrate=_GROUP)
    period, rows = codes.length, found["sequence"]
    late = (found["delay"] - data["delay"][rows] + period / 2) % period - period / 2
    right = (np.abs(late) <= _SAMPLES) & (np.abs(found["doppler_hz"] - data["doppler_hz"][rows]) <= _HERTZ)
    groups = [len(set(found["frame"][right & (rows == row)])) for row in range(codes.count)]
    seen = sum(2 * count >= len(data["samples"]) // period // _GROUP for count in groups)
    yield Row("GPS: satellites in half of the CPIs or more", seen, "of six", low=5, note=f"CPIs: {groups}")
    copies = f"{right.sum() - sum(groups)} of the right ones are second copies in their CPI"
    yield Row("GPS: other reports", 100 * np.sum(~right) / max(right.sum(), 1), "% of those", high=20, note=copies)

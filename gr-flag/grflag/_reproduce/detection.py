"""The paper's detection experiments: ROC, segmented Golay processing, and MSE against the bounds."""

import functools
import math
from typing import Any

import numpy as np
import scipy.fft

import flagcore
from flagcore import Detector, SequenceSet
from flagcore._common.units import Scale

from .. import _scenes
from .._bench.quality import cramer_rao, false_alarm_rate
from .ambiguities import Tables

# Each receiver's designer and detection method. HWS and AP-MM sequences go through the paper's own rule.
RECEIVERS = {
    "HWS": ("hws", "paper"),
    "paper": ("apmm", "paper"),
    "flag": ("lbfgs", "flag"),
    "exhaustive": ("lbfgs", "exhaustive"),
}
SCALE = Scale.of(509, 10e6, 77e9)
ROC_SNR_DB, GOLAY_SNR_DB, GOLAY_PFA = 14, 26, 1e-5
SEGMENTS, SEGMENT = 8, 256
_GRID = 16


@functools.cache
def _sequences(designer: str, length: int, max_doppler: int, seed: int) -> SequenceSet:
    if designer == "lbfgs":
        return flagcore.design(length, 10, max_doppler, method="lbfgs", seed=seed, iterations=100)
    if designer == "hws" and length == SEGMENTS * SEGMENT:
        length = 2053  # The nearest prime.
    options: dict[str, Any] = {"asymmetric": designer == "apmm", "curtains": [(1, length % 2)], "iterations": 60}
    return flagcore.design(length, 10, max_doppler, method=designer, seed=seed, **options)


def _scenes_of(frames: int, snr_db: float, max_doppler: float, seed: int) -> list[_scenes.Scene]:
    """One target a frame, within 75 m."""
    places = np.random.default_rng(seed).uniform(-1, 1, (frames, 2)) * (75 / SCALE.range_m, max_doppler)
    return [[_scenes.Echo(delay, doppler, snr_db)] for delay, doppler in places]


def _detection_rate(found: np.ndarray, scenes: list[_scenes.Scene]) -> float:
    """The share of frames whose strongest detection is within one bin of the target."""
    _, strongest = np.unique(found["frame"], return_index=True)
    return len(_scenes.match(found[strongest], scenes, within=1)[0]) / len(scenes)


def roc(receiver: str, frames: int, seed: int) -> Tables:
    designer, method = RECEIVERS[receiver]
    flags, scenes = (
        _sequences(designer, 509, 10, seed),
        _scenes_of(frames, ROC_SNR_DB, 150 / SCALE.velocity_mps, seed),
    )
    samples, rows = _scenes.simulate(flags, scenes, seed), []
    for pfa in (0.3, 0.2, 0.1, 0.06, 0.03, 0.02) if method == "paper" else (0.5, 0.2, 0.05, 1e-2, 3e-3, 1e-3):
        alarms = false_alarm_rate(flags, 5 * frames, seed, pfa=pfa, method=method)
        rate = _detection_rate(Detector(flags, pfa=pfa, method=method).process(samples), scenes)
        rows.append({"receiver": receiver, "asked_pfa": pfa, "false_alarm_rate": alarms, "detection_rate": rate})
    return {"roc": rows}


def _segmented_golay(scenes: list[_scenes.Scene], seed: int) -> float:
    """Correlate each of the alternating Golay segments, then transform across them."""
    first = second = np.ones(1)
    while len(first) < SEGMENT:
        first, second = np.r_[first, second], np.r_[first, -second]
    size = SEGMENTS * SEGMENT
    code = np.tile(np.r_[first, second], SEGMENTS // 2) / math.sqrt(size)
    delays, dopplers = np.arange(-10, 11), scipy.fft.fftfreq(4 * SEGMENTS) * SEGMENTS
    references = np.array([np.roll(code, delay) for delay in delays])
    random, hits, spectrum = np.random.default_rng(seed), 0, np.fft.fft(code)
    for (echo,) in scenes:
        wave = np.fft.ifft(spectrum * np.exp(-2j * np.pi * scipy.fft.fftfreq(size) * echo.delay))
        frame = 10 ** (echo.snr_db / 20) * wave * np.exp(2j * np.pi * echo.doppler * np.arange(size) / size)
        frame += random.standard_normal(2 * size).view(complex) / math.sqrt(2)
        powers = np.abs(np.fft.fft((references * frame).reshape(-1, SEGMENTS, SEGMENT).sum(axis=2), len(dopplers))) ** 2
        row, column = np.unravel_index(powers.argmax(), powers.shape)
        near = max(abs(delays[row] - echo.delay), abs(dopplers[column] - echo.doppler)) <= 1
        hits += bool(near and powers.max() > math.log(powers.size / GOLAY_PFA))
    return hits / len(scenes)


def against_golay(receiver: str, frames: int, seed: int) -> Tables:
    rows = []
    for max_doppler in (1, 2, 3, 4, 5, 6, 8, 12, 16):
        scenes = _scenes_of(frames, GOLAY_SNR_DB, max_doppler, seed)
        if receiver in RECEIVERS:
            designer, method = RECEIVERS[receiver]
            flags = _sequences(designer, SEGMENTS * SEGMENT, 16, seed)
            found = Detector(flags, pfa=GOLAY_PFA, method=method).process(_scenes.simulate(flags, scenes, seed))
        rate = _detection_rate(found, scenes) if receiver in RECEIVERS else _segmented_golay(scenes, seed)
        rows.append({"receiver": receiver, "doppler_per_segment": max_doppler / SEGMENTS, "detection_rate": rate})
    return {"golay": rows}


def mean_squared_errors(receiver: str, frames: int, seed: int) -> Tables:
    """Of each frame's strongest detection, however wrong. The bounds come with the `flag` rows."""
    designer, method = RECEIVERS[receiver]
    flags, rows = _sequences(designer, 509, 10, seed), []
    detector = Detector(flags, method=method, pfa=1e-3, max_targets=1, paper_grid=_GRID)

    def row(name: str, snr_db: int, bins: np.ndarray, detected: float | None = None) -> dict[str, Any]:
        errors = {"range_mse_m2": bins[0] * SCALE.range_m**2, "speed_mse_m2s2": bins[1] * SCALE.velocity_mps**2}
        return {"receiver": name, "snr_db": snr_db, **errors, "detected_share": detected}

    for snr_db in range(15, 51, 5):
        scenes = _scenes_of(frames, snr_db, 150 / SCALE.velocity_mps, seed + snr_db)
        detector.reset()
        if len(found := detector.process(_scenes.simulate(flags, scenes, seed + snr_db))):
            truth = np.array([scenes[frame][0][:2] for frame in found["frame"]])
            errors = np.column_stack([found["delay"], found["doppler"]]) - truth
            rows.append(row(receiver, snr_db, np.mean(errors**2, axis=0), len(found) / frames))
        if receiver == "flag":
            rows.append(row("Cramer-Rao bound", snr_db, cramer_rao(flags, snr_db)))
            rows.append(row("sampling bound", snr_db, np.full(2, 1 / (12 * _GRID**2))))
    return {"mse": rows}

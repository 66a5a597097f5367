"""The paper's detection experiments: ROC, segmented Golay processing, and MSE against the bounds."""

import math
from typing import Any

import numpy as np
import scipy.constants
import scipy.fft

import flagcore
from flagcore import Detector, SequenceSet

from .. import _scenes
from .._bench.quality import false_alarm_rate
from .ambiguities import Tables
from .designs import CURTAINS

# Each receiver's sequence design and detection method.
RECEIVERS = {
    "HWS": ("hws", "paper"),
    "AP-MM symmetric": ("symmetric", "paper"),
    "AP-MM asymmetric": ("asymmetric", "paper"),
    "flag": ("default", "flag"),
    "exhaustive": ("default", "exhaustive"),
}
AGAINST_GOLAY = ("AP-MM asymmetric", "flag", "segmented Golay")
LENGTH, SAMPLE_RATE, CARRIER = 509, 10e6, 77e9
MAX_RANGE_M, MAX_VELOCITY_MPS = 75, 150
RANGE_BIN_M = scipy.constants.c / (2 * SAMPLE_RATE)
VELOCITY_BIN_MPS = scipy.constants.c * SAMPLE_RATE / (2 * LENGTH * CARRIER)
ROC_SNR_DB, GOLAY_SNR_DB, GOLAY_PFA = 14, 26, 1e-5
SEGMENTS, SEGMENT = 8, 256
_GRID = 16  # The paper's oversampling of delay and Doppler.


def _sequences(design: str, length: int, max_doppler: int, curtains: list, iterations: int, seed: int) -> SequenceSet:
    """Our default design of one sequence, or one of the paper's with these curtains. The first sequence is sent."""
    if design == "default":
        return flagcore.design(length, 10, max_doppler, seed=seed)
    options: dict[str, Any] = {"method": "hws"}
    if design != "hws":
        start = "weil" if length == LENGTH else "random"  # Weil sequences need a prime length.
        options = {"method": "apmm", "asymmetric": design == "asymmetric", "start": start, "iterations": iterations}
    return flagcore.design(length, 10, max_doppler, curtains=curtains, seed=seed, **options)


def roc_and_mse(receiver: str, roc_frames: int, mse_frames: int, quick: bool, seed: int) -> Tables:
    """Figs. 5 and 7. As in the paper, its sequences are the sets of three that Fig. 4 designs."""
    design, _ = RECEIVERS[receiver]
    flags = _sequences(design, LENGTH, 10, CURTAINS[3][::-1], 30 if quick else 600, seed)
    return {"roc": _roc(receiver, flags, roc_frames, seed), "mse": _errors(receiver, flags, mse_frames, seed)}


def _scenes_of(frames: int, snr_db: float, max_doppler: float, seed: int) -> list[_scenes.Scene]:
    """One target a frame, anywhere between the bins."""
    places = np.random.default_rng(seed).uniform(-1, 1, (frames, 2)) * (MAX_RANGE_M / RANGE_BIN_M, max_doppler)
    return [[_scenes.Echo(delay, doppler, snr_db)] for delay, doppler in places]


def _detection_rate(found: np.ndarray, scenes: list[_scenes.Scene]) -> float:
    """The share of frames whose strongest detection is within one bin of the target."""
    _, strongest = np.unique(found["frame"], return_index=True)
    return len(_scenes.match(found[strongest], scenes, within=1)[0]) / len(scenes)


def _roc(receiver: str, flags: SequenceSet, frames: int, seed: int) -> list[dict[str, Any]]:
    _, method = RECEIVERS[receiver]
    scenes = _scenes_of(frames, ROC_SNR_DB, MAX_VELOCITY_MPS / VELOCITY_BIN_MPS, seed)
    samples, rows = _scenes.simulate(flags, scenes, seed), []
    for pfa in (0.3, 0.2, 0.1, 0.06, 0.03, 0.02) if method == "paper" else (0.5, 0.2, 0.05, 1e-2, 3e-3, 1e-3):
        alarms = false_alarm_rate(flags, 5 * frames, seed, pfa=pfa, method=method)
        rate = _detection_rate(Detector(flags, pfa=pfa, method=method).process(samples), scenes)
        rows.append({"receiver": receiver, "asked_pfa": pfa, "false_alarm_rate": alarms, "detection_rate": rate})
    return rows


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
    """Fig. 6."""
    if receiver in RECEIVERS:
        design, method = RECEIVERS[receiver]
        flags = _sequences(design, SEGMENTS * SEGMENT, 16, [(1, 0)], 60, seed)
    rows = []
    for max_doppler in (1, 2, 3, 4, 5, 6, 8, 12, 16):
        scenes = _scenes_of(frames, GOLAY_SNR_DB, max_doppler, seed)
        if receiver in RECEIVERS:
            found = Detector(flags, pfa=GOLAY_PFA, method=method).process(_scenes.simulate(flags, scenes, seed))
            rate = _detection_rate(found, scenes)
        else:
            rate = _segmented_golay(scenes, seed)
        rows.append({"receiver": receiver, "doppler_per_segment": max_doppler / SEGMENTS, "detection_rate": rate})
    return {"golay": rows}


def _errors(receiver: str, flags: SequenceSet, frames: int, seed: int) -> list[dict[str, Any]]:
    """The MSE of each frame's strongest detection, with and without the outliers, which are over a bin off.

    The bounds come with the rows of `flag`.
    """
    detector = Detector(flags, method=RECEIVERS[receiver][1], pfa=1e-3, max_targets=1, paper_grid=_GRID)
    squared_bins, rows = np.array([RANGE_BIN_M, VELOCITY_BIN_MPS]) ** 2, []

    def add(name: str, snr_db: int, of_all: np.ndarray, of_inliers: np.ndarray, **counts: int) -> None:
        row: dict[str, Any] = {"receiver": name, "snr_db": snr_db}
        row["range_mse_m2"], row["speed_mse_m2s2"] = of_all * squared_bins
        row["range_inlier_mse_m2"], row["speed_inlier_mse_m2s2"] = of_inliers * squared_bins
        rows.append(row | dict.fromkeys(("frames", "detected", "outliers")) | counts)

    for snr_db in range(15, 51, 5):
        scenes = _scenes_of(frames, snr_db, MAX_VELOCITY_MPS / VELOCITY_BIN_MPS, seed + snr_db)
        detector.reset()
        if len(found := detector.process(_scenes.simulate(flags, scenes, seed + snr_db))):
            truth = np.array([scenes[frame][0][:2] for frame in found["frame"]])
            squares = (np.column_stack([found["delay"], found["doppler"]]) - truth) ** 2
            inliers = squares[squares.max(axis=1) <= 1]
            counts = {"frames": frames, "detected": len(found), "outliers": len(found) - len(inliers)}
            add(receiver, snr_db, squares.mean(axis=0), inliers.mean(axis=0), **counts)
        if receiver == "flag":
            cramer_rao, sampling = flagcore.cramer_rao_bound(flags, snr_db), np.full(2, 1 / (12 * _GRID**2))
            add("Cramer-Rao bound", snr_db, cramer_rao, cramer_rao)
            add("sampling bound", snr_db, sampling, sampling)
    return rows

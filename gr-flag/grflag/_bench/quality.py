"""Detection quality: false alarms, sensitivity, accuracy and the hard scenes."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import scipy.optimize
import scipy.special

import flagcore
from flagcore import Detector, SequenceSet
from flagcore._echo.waveforms import Waveforms

from .. import _scenes
from .rows import Row


def cramer_rao(flags: SequenceSet, snr_db: float, frames: int = 1) -> np.ndarray:
    """The least variances of (delay, doppler) in bins, with the echo's complex amplitude unknown.

    `snr_db` is that of one of the `frames`. The phase between frames tells the Doppler, and nothing of the delay.
    """
    information = frames * Waveforms(flags, flags.frame_length).information(0)
    information[1, 1] += frames * (2 * np.pi * flags.frame_length / flags.length) ** 2 * np.var(np.arange(frames))
    return np.diag(np.linalg.inv(information)) / (2 * 10 ** (snr_db / 10))


def false_alarm_rate(flags: SequenceSet, frames: int, seed: int = 0, **options: Any) -> float:
    """The share of noise frames with any detection. Each frame has its own level, from 1e-4 to 1e3."""
    random, detector, alarms = np.random.default_rng(seed), Detector(flags, **options), 0
    for first in range(0, frames, 500):
        noise = random.standard_normal((min(500, frames - first), 2 * flags.frame_length), np.float32)
        noise *= 10 ** random.uniform(-4, 3, (len(noise), 1)).astype(np.float32)
        alarms += len(set(detector.process(noise.view(np.complex64).ravel())["frame"]))
    return alarms / frames


def snr_for_90_percent(
    flags: SequenceSet, frames: int, seed: int = 0, simulate: _scenes.Simulate = _scenes.simulate, **options: Any
) -> float:
    """From a probit fit to echoes of 10 to 18 dB. One seed gives every method the same frames."""
    random = np.random.default_rng(seed)
    snrs = random.uniform(10, 18, frames)
    scenes = [[_scenes.anywhere(random, flags, snr)] for snr in snrs]
    pairs, _, _ = _scenes.match(Detector(flags, **options).process(simulate(flags, scenes, seed)), scenes)
    return ninety_percent(snrs, [seen["frame"] for _, seen in pairs])


def ninety_percent(snrs: np.ndarray, found: Sequence[int]) -> float:
    """The SNR for 90 % detection, by a probit fit to trials of these SNRs, of which the `found` ones succeeded."""
    signs = 2 * np.isin(np.arange(len(snrs)), found) - 1
    amplitudes, ninety = 10 ** (snrs / 20), scipy.special.ndtri(0.9)
    fit = scipy.optimize.minimize(
        lambda p: -scipy.special.log_ndtr(signs * (ninety + p[1] * (amplitudes - p[0]))).sum(), [5, 1.4]
    )
    return 20 * np.log10(fit.x[0])


def sensitivity_loss(flags: SequenceSet, pfa: float, noise_frames: int, frames: int, **more: Any) -> float:
    """dB that `flag` needs beyond the exhaustive search, with that search set to the same measured false alarms."""
    matched = pfa
    if noise_frames:
        rates = [false_alarm_rate(flags, noise_frames, pfa=pfa, method=method) for method in ("flag", "exhaustive")]
        matched = pfa * rates[0] / rates[1]
    return snr_for_90_percent(flags, frames, pfa=pfa, **more) - snr_for_90_percent(
        flags, frames, pfa=matched, method="exhaustive", **more
    )


def errors(
    flags: SequenceSet, snr_db: float, frames: int, simulate: _scenes.Simulate = _scenes.simulate, **options: Any
) -> tuple[np.ndarray, np.ndarray]:
    """The (delay, doppler, snr_db) errors of single echoes, and their detections."""
    random = np.random.default_rng(round(snr_db))
    scenes = [[_scenes.anywhere(random, flags, snr_db)] for _ in range(frames)]
    pairs, _, _ = _scenes.match(Detector(flags, **options).process(simulate(flags, scenes, 1)), scenes, within=1)
    rows = [(seen["delay"] - e.delay, seen["doppler"] - e.doppler, seen["snr_db"] - e.snr_db) for e, seen in pairs]
    return np.array(rows).reshape(-1, 3), np.array([seen for _, seen in pairs])


def scene_faults(flags: SequenceSet, name: str, frames: int, simulate: _scenes.Simulate = _scenes.simulate) -> float:
    """Misses plus ghosts, as a share of the targets."""
    random = np.random.default_rng(len(name))
    scenes = [_scenes.HARD_SCENES[name](random, flags) for _ in range(frames)]
    found = Detector(flags, sequence="all" if name == "several_users" else 0).process(simulate(flags, scenes, 2))
    _, misses, ghosts = _scenes.match(found, scenes)
    return (misses + ghosts) / sum(map(len, scenes))


def rows(sets: list[str], scale: float) -> Iterator[Row]:
    """The full table for each set. `scale` multiplies the numbers of frames."""
    for name in sets:
        flags, frames = flagcore.load(name), int(2000 * scale)
        for pfa in (1e-2, 1e-3):
            rate = false_alarm_rate(flags, int(scale * 200 / pfa), pfa=pfa)
            yield Row(f"{name}: false alarms at pfa {pfa:g}", rate / pfa, "x asked", low=0.5, high=1.5)
        for pfa, noise_frames in ((1e-2, max(10 * frames, 3000)), (1e-6, 0)):
            loss = sensitivity_loss(flags, pfa, noise_frames, 3 * frames)
            yield Row(f"{name}: loss to exhaustive at pfa {pfa:g}", loss, "dB", high=0.5)
        measured = {snr_db: errors(flags, snr_db, frames) for snr_db in (20, 30, 40, 50)}
        worst = max((np.mean(e[:, :2] ** 2, axis=0) / cramer_rao(flags, snr)).max() for snr, (e, _) in measured.items())
        yield Row(f"{name}: worst MSE, 20 to 50 dB", worst, "x bound", high=1.26)
        bias = max(abs(e[:, 2].mean()) for e, _ in measured.values())
        yield Row(f"{name}: worst bias of snr_db", bias, "dB", high=0.5)
        for scene in _scenes.HARD_SCENES:
            if scene != "several_users" or flags.count >= 3:
                share = scene_faults(flags, scene, frames // 2)
                yield Row(f"{name}: {scene.replace('_', ' ')}", 100 * share, "% wrong", high=2)

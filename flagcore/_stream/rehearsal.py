"""Load every kernel that a stream can need before its first sample, rather than while a radio's buffer fills.

A kernel is compiled for types, not for sizes. So a short stream of a small set, with every kind of trouble in it,
serves for any detector with the same stages.
"""

import dataclasses
import functools
from typing import Any

import numpy as np

from .._compute.kernel import compiling_aside
from .._echo.ramps import delayed, shifted
from .._echo.waveforms import Waveforms
from .._fit.echoes import CANDIDATE
from .._fit.minor_cycle import MinorCycle
from .._fit.single import SingleEchoFit
from .._radio.calibration import Calibration
from .._sequences.sets import fingerprint, load, one_period
from . import diagnosis
from .chain import Chain
from .settings import Settings, settle

_SET, _FRAMES = "n1024", 4
_SOUND = {"sample_rate": 400.0, "carrier": 4e4, "wave_speed": 343.0}  # With these, echoes walk.
_DRIFT = 0.02  # Samples a frame: enough for sync to stretch frames and mend their edges.


def _stream(oversample: int, clutter: bool) -> np.ndarray:
    """Runs of frames: leakage on a drifting clock, and then with movers, a carrier, interference and phase noise."""
    random, flags = np.random.default_rng(0), load(_SET)
    spectrum = np.fft.fft(one_period(flags.transmit[0], flags.length, oversample)).astype(np.complex64)
    size, runs = len(spectrum) * _FRAMES, []
    for run in range(8 if clutter else 6):
        leakage = np.concatenate([np.fft.ifft(delayed(spectrum, _DRIFT * (run * _FRAMES + k))) for k in range(_FRAMES)])
        samples = (3000 * leakage + random.standard_normal(2 * size).view(complex)).astype(np.complex64)
        mover = np.roll(samples - 2900 * leakage.astype(np.complex64), 5)
        samples += shifted(mover, 3.3 * _FRAMES / size) * (run > 2)
        for delay in range(-15, 15, 2) if run == 2 else ():  # So many echoes are mapped.
            samples += shifted(
                np.roll(50 * leakage.astype(np.complex64), delay * oversample), (delay % 5 + 1.3) * _FRAMES / size
            )
        samples += 30 * (run == 3) * np.exp(0.7j * np.arange(size))
        samples += 100 * (run == 4) * (np.arange(size) % 1000 < 150) * random.standard_normal(2 * size).view(complex)
        samples += 100 * (run == 5) * np.exp(1j * np.pi * np.arange(size) ** 2 / 30000)
        runs.append(samples * np.exp(0.05j * (run > 5) * np.repeat(random.standard_normal(size // 32), 32)))
    return np.concatenate(runs).astype(np.complex64)


def search_without_the_fit() -> None:
    """Reach most other kernels. This is for a process of its own, since it leaves the minor cycle switched off."""
    MinorCycle.__call__ = lambda *_: None  # type: ignore[method-assign, assignment]
    for _ in Chain(settle(load(_SET), {"clutter": True}))(_stream(1, clutter=True)[None]):
        pass


@functools.cache
def _load_the_fit() -> None:
    """It takes half of the time that compiling does, so another process does the rest meanwhile."""
    waveforms = Waveforms(load(_SET), 1024)
    with compiling_aside(f"from {__name__} import search_without_the_fit as search; search()"):
        fit = SingleEchoFit(waveforms)
        fit.residuals.load(waveforms.stream(0, 0).astype(np.complex64))
        fit(np.zeros(1, CANDIDATE))


@functools.cache
def _rehearse(plain: bool, channels: int, oversample: int, clutter: bool, **options: Any) -> None:
    flags, samples = load(_SET), _stream(oversample, clutter)
    flags = dataclasses.replace(flags, curtains=()) if plain else flags
    if channels > 1:
        flat = Calibration(np.ones((channels, flags.length), complex), fingerprint(flags), None, oversample, 0, 1)
        options |= {"antennas": np.arange(channels) / 2, "calibration": flat}
    chain = Chain(settle(flags, options | {"oversample": oversample, "clutter": clutter}))
    for _ in chain(np.tile(samples, (channels, 1))):
        pass
    diagnosis.Spotter(chain.task.waveforms, oversample)(samples)


def rehearse(settings: Settings) -> None:
    _load_the_fit()
    _rehearse(
        settings.sequences.plain,
        min(settings.layout.channels, 2),
        min(settings.oversample, 2),
        settings.clutter,
        method="paper" if settings.method == "paper" else "flag",
        integrate=min(settings.integrate, 2),
        sync=settings.sync,
        **(_SOUND if settings.stretch else {}),
    )

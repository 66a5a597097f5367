"""Which frames the statistics rest on: not those that interference has covered, nor those in which nothing was sent."""

import numpy as np
import scipy.ndimage

from . import statistics
from .solvers import Solver

_SPOILED_OVER_NOISE = 4.0  # A frame is left out if its noise is this far over the median,
_SPOILED_OVER_SIGNAL = 0.002  # and is also this share of the channel's power.
_OUTAGE = 1e-3  # Of the usual power. One path with Rayleigh fading is so weak in one frame of a thousand.
_LEFT_OVER = 10.0  # So many times as much may lie before the first frame that is heard, or after the last.
_FEWEST_HEARD = 3  # Frames. Fewer may stand out of the noise by chance.


def unspoiled(frames: np.ndarray, solver: Solver, gain: float) -> np.ndarray:
    """Of `frames` as `Analysis` takes them."""
    by_tap = np.array([np.mean(np.abs(taps).astype(float) ** 2, axis=(0, 1)) for taps in frames["taps"]])
    tap_noise = gain**2 * np.outer(frames["noise"], solver.tap_noise.mean(axis=0))
    looks = frames["taps"].shape[2] * statistics.independent_looks(solver.noise_shape)
    silent = _silences(by_tap, tap_noise, looks)
    sent = ~scipy.ndimage.binary_dilation(silent)  # The frames beside a silence hold a part of it.
    sent = sent if sent.any() else ~silent

    usual_noise = np.median(frames["noise"][sent])
    usual_power = np.median(by_tap[sent].sum(axis=1))
    return frames[
        sent & (frames["noise"] <= max(_SPOILED_OVER_NOISE * usual_noise, _SPOILED_OVER_SIGNAL * usual_power))
    ]


def _silences(powers: np.ndarray, noise: np.ndarray, looks: float) -> np.ndarray:
    """The frames with no signal, from `powers[frame, tap]` and their `noise`.

    Such a frame may be a fade. It is none if it is far deeper than fades go, or if the signal is yet to begin or is
    over. That shows only if the signal is heard in most frames between, and not in all the others taken together.
    """
    signals = statistics.without_noise(powers, noise, looks).sum(axis=1)
    if np.count_nonzero(signals) < _FEWEST_HEARD:
        return np.zeros(len(signals), bool)
    faint = _OUTAGE * np.average(signals, weights=signals)  # Silence has no say in that mean.
    silent = powers.sum(axis=1) < faint
    heard = np.flatnonzero(signals > faint)
    if 2 * len(heard) > heard[-1] - heard[0]:
        for outside in (slice(heard[0]), slice(heard[-1] + 1, None)):
            if count := len(powers[outside]):
                left = statistics.without_noise(
                    powers[outside].mean(axis=0), noise[outside].mean(axis=0), looks * count
                )
                silent[outside] |= left.sum() < _LEFT_OVER * faint
    return silent

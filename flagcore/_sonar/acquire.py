"""Learn from half a second of the direct path what a calibration would: the latency, the clock and the response."""

import itertools
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.optimize

from .front_end import FrontEnd, Tuning
from .likeness import CYCLES, best_lag, is_broken, likeness
from .lock import SETTLING_FRAMES
from .signal import BAND, LENGTH, PASS_HZ

FRAMES = 16
DIRECT_DELAY = -56  # Where the direct path is put: at the zone's near end, so that all of the zone lies beyond it.
_CLEAR = 10 / LENGTH  # The share of a frame that the direct path must have. Noise has that in one frame of 50.
_HIGHEST_ORDER = 4  # Of the polynomial that is the logarithm of the response. It is a straight line, unless
_SIGNIFICANT = 9.0  # each further term explains so many times what the echoes beside the direct path would let it.
_EXACT = 1e-6  # Of the direct path's energy. A better fit is no better.
_MOST_BOOST = 10.0  # By which the equaliser raises a part of the band, noise and all, over the strongest part.


class Survey(NamedTuple):
    """Of `FRAMES` frames, on the channel that hears them best."""

    channel: int
    heard: int  # Frames with a direct path, at the delay that it had in the one before.
    unusable: int  # Frames until the room has settled after the last one that has none, or is broken.
    turn: float  # Radians from frame to frame, if all are usable.


def survey(front_end: FrontEnd, start: float, sent: np.ndarray) -> Survey:
    """`sent` is the spectrum of what is played."""
    surveys = []
    for channel in range(front_end.channels):
        frames = front_end.frames(Tuning(start, front_end.step, channel), FRAMES)
        lags, matches = zip(*(best_lag(each, sent) for each in scipy.fft.fft(frames)), strict=True)
        is_heard = np.array([1 - match.unexplained > _CLEAR for match in matches])
        stays = np.abs((np.diff(lags) + LENGTH / 2) % LENGTH - LENGTH / 2) < 1
        gains, changes = np.transpose([likeness(frame, last) for last, frame in itertools.pairwise(frames)])
        usual = float(np.median(changes.real))
        after_silence = np.flatnonzero(~is_heard) + 1 + SETTLING_FRAMES
        after_breaks = [index + 2 for index, change in enumerate(changes.real) if is_broken(change, usual)]
        unusable = max([0, *after_silence, *after_breaks])
        surveys.append(
            (usual, Survey(channel, int(np.sum(stays & is_heard[1:])), int(unusable), float(np.angle(gains.sum()))))
        )
    return min(surveys, key=lambda each: (-each[1].heard, each[0]))[1]


def _on_players_clock(front_end: FrontEnd, tuning: Tuning, turn: float) -> Tuning:
    """Frames that turn by so much from one to the next are too long, by that part of a cycle of the carrier."""
    return tuning._replace(step=tuning.step / (1 + turn / (2 * np.pi * front_end.cycles * LENGTH)))


def _fit_response(heard: np.ndarray, sent: np.ndarray, order: int) -> tuple[np.ndarray, float]:
    """heard = sent * exp(a polynomial) + the rest. Returns its coefficients, and the energy of the rest."""
    basis = np.polynomial.legendre.legvander(2 * CYCLES, order)

    def rest(parts: np.ndarray) -> np.ndarray:
        return (heard - sent * np.exp(basis @ parts.view(complex))).view(float)

    fit = scipy.optimize.least_squares(rest, np.zeros(2 * order + 2), method="lm")
    return fit.x.view(complex), 2 * fit.cost + _EXACT * LENGTH


def _direct_path(heard: np.ndarray, sent: np.ndarray) -> tuple[float, np.ndarray]:
    """From two spectra: the strongest path's delay, and the coefficients of its response's logarithm.

    Those are of Legendre polynomials, over the band from -1 to 1.
    """
    lag, (gain, _) = best_lag(heard, sent)
    at_zero = heard * np.exp(2j * np.pi * CYCLES * lag) / gain
    fits = [_fit_response(at_zero, sent, order) for order in range(1, _HIGHEST_ORDER + 1)]
    coefficients, _ = min(fits, key=lambda fit: LENGTH * np.log(fit[1]) + _SIGNIFICANT * len(fit[0]))
    coefficients[0] += np.log(gain)
    return lag, coefficients


def _equaliser(coefficients: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """The inverse of that response, at so many Hz from the carrier."""
    logarithm = np.polynomial.legendre.legval(np.clip(offsets, -PASS_HZ, PASS_HZ) / (BAND / 2), coefficients)
    weakest = logarithm.real.max() - np.log(_MOST_BOOST)
    return np.exp(-np.maximum(logarithm.real, weakest) - 1j * logarithm.imag)


def weak_end(equaliser: np.ndarray | float) -> int:
    """1 if the top of the band is as good as missing, -1 if the bottom is, and else 0."""
    gains = np.abs(np.atleast_1d(equaliser))
    return int(np.sign(gains[-1] - gains[0])) if gains.max() > 0.99 * _MOST_BOOST * gains.min() else 0


def tune(front_end: FrontEnd, start: float, found: Survey, sent: np.ndarray) -> Tuning:
    """The first frame from `start` on in which the direct path is flat, has unit energy and lies at `DIRECT_DELAY`."""
    tuning = _on_players_clock(front_end, Tuning(start, front_end.step, found.channel), found.turn)
    frames = front_end.frames(tuning, FRAMES - 1)
    mean = frames.mean(axis=0)
    phases = np.angle(frames @ mean.conj())
    tuning = _on_players_clock(front_end, tuning, np.polyfit(np.arange(len(phases)), phases, 1)[0])
    delay, coefficients = _direct_path(scipy.fft.fft(mean), sent)
    return tuning.later((delay - DIRECT_DELAY) % LENGTH)._replace(equaliser=_equaliser(coefficients, front_end.offsets))

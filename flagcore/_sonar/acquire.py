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

FRAMES = 18
_LEAST_STEADY = 12  # Of those.
_STEADY = 0.3  # By which such a frame's complex gain may be off.
_FADED_IN = 0.9  # Of the usual amplitude, which the first frame must have.
STRIDE = 4  # Frames to go on by after a failure. A sound that had begun within them would have been found.
DIRECT_DELAY = -56  # Where the direct path is put: at the zone's near end, so that all of the zone lies beyond it.
_CLEAR = 10 / LENGTH  # The share of a frame that the direct path must have. Noise has that in one frame of 50.
_HIGHEST_ORDER = 4  # Of the polynomial that is the logarithm of the response. It is a straight line, unless
_SIGNIFICANT = 9.0  # each further term explains so many times what the echoes beside the direct path would let it.
_EXACT = 1e-6  # Of the direct path's energy. A better fit is no better.
_MOST_BOOST = 10.0  # By which the equaliser raises a part of the band, noise and all, over the strongest part.


class Survey(NamedTuple):
    """Of `FRAMES` frames, on the channel that hears them best."""

    heard: int  # Frames with a direct path, at the delay that it had in the one before.
    tuning: Tuning  # Roughly on the player's clock.


class Found(NamedTuple):
    passed: int  # Frames before the first that shows the whole room.
    tuning: Tuning  # Of that frame. Its direct path is flat, has unit energy and lies at `DIRECT_DELAY`.
    frames: np.ndarray  # Some of those that follow it, to learn the room from.


def survey(front_end: FrontEnd, start: float, sent: np.ndarray) -> Survey:
    """`sent` is the spectrum of what is played."""
    ranked = []
    for channel in range(front_end.channels):
        tuning = Tuning(start, front_end.step, channel)
        frames = front_end.frames(tuning, FRAMES)
        lags, matches = zip(*(best_lag(each, sent) for each in scipy.fft.fft(frames)), strict=True)
        is_clear = np.array([1 - match.unexplained > _CLEAR for match in matches])
        stays = np.abs((np.diff(lags) + LENGTH / 2) % LENGTH - LENGTH / 2) < 1
        heard = int(np.sum(is_clear[1:] & (stays | is_clear.all())))  # Of two equal paths, either may be the stronger.
        change = np.median([likeness(frame, last).unexplained for last, frame in itertools.pairwise(frames)])
        ranked.append((-heard, change, Survey(heard, _on_players_clock(front_end, tuning, _usual_turn(frames)))))
    return min(ranked, key=lambda each: each[:2])[2]


def _usual_turn(frames: np.ndarray) -> float:
    """In radians, from one frame to the next."""
    return float(np.median(np.angle(np.sum(frames[1:] * frames[:-1].conj(), axis=1))))


def _steady(frames: np.ndarray) -> np.ndarray:
    """The indices of the frames that are like their median."""
    median = np.median(frames.real, axis=0) + 1j * np.median(frames.imag, axis=0)
    gains, changes = np.transpose([likeness(frame, median) for frame in frames])
    is_whole = [not is_broken(change, np.median(changes.real)) for change in changes.real]
    return np.flatnonzero(is_whole & (np.abs(gains - 1) < _STEADY))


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


def find(front_end: FrontEnd, surveyed: Survey, sent: np.ndarray) -> Found | None:
    """None unless most of the frames are steady. A bang, or the sound's beginning, may spoil the others."""
    if surveyed.heard < _LEAST_STEADY:
        return None
    # The survey's turn is that of the band's loudest part, which is a little off the carrier.
    tuning = _on_players_clock(front_end, surveyed.tuning, _usual_turn(front_end.frames(surveyed.tuning, FRAMES - 1)))
    frames = front_end.frames(tuning, FRAMES - 1)
    if len(steady := _steady(frames)) < _LEAST_STEADY:
        return None
    mean = frames[steady].mean(axis=0)
    turn = np.polyfit(steady, np.angle(frames[steady] @ mean.conj()), 1)[0]
    delay, coefficients = _direct_path(scipy.fft.fft(mean), sent)
    tuning = _on_players_clock(front_end, tuning, turn).later((delay - DIRECT_DELAY) % LENGTH)
    tuning = tuning._replace(equaliser=_equaliser(coefficients, front_end.offsets))

    frames = front_end.frames(tuning, FRAMES - 2)
    if len(steady := _steady(frames)) < _LEAST_STEADY:
        return None
    sizes = np.linalg.norm(frames[steady], axis=1)
    steady = steady[np.argmax(sizes > _FADED_IN * np.median(sizes)) :]
    passed = int(steady[0])
    # The room's last echoes may still have been on their way in the first of them.
    return Found(passed, tuning.later(passed * LENGTH), frames[steady[SETTLING_FRAMES - 1 :]])

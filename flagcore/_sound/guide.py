"""What `sync` needs to know of a whole channel: where its first path is, and how far it has moved."""

import cmath
import collections
import math

import numpy as np
import scipy.fft

from .._detect.detector import Detector
from .._frames.flywheel import Offset
from .._stream.settings import Settings
from . import statistics
from .paths import Paths, sharpen
from .quiet import quietly
from .solvers import Solver

_DYNAMIC_RANGE_DB = 30  # As for the first arrival.
_FARTHEST_LEAD = 256  # Samples by which the first path may come before the strongest, if the zone has so many.
_LEAST_RESPONSE = 0.01  # Of the radio's mean power gain. Where it passes less, it is not divided by.

_MOST_TAPS = 64  # That are watched.
_BAND = 0.425  # Cycles a sample, on each side. Beyond it the taps are untrue, since paths' tails are cut off.
_GRID = 8  # Places in a sample, for the profile.
_FINE = 16  # Shifts in a sample that are tried.
_FLOOR = 1e-3  # Of the channel's power, in each tap. It sets how sharp the profile becomes.
_SEED = 1e-3  # Of the mean power of a place. Each keeps so much, so that a new path can grow there.
_MEMORY = 256  # Frames
_STALE = 0.25  # The profile is renewed when this share of the frames that it rests on are new,
_STEPS = 5  # by so many steps.
_YOUNG = 16  # Frames
_LONGEST_DRIFT = 0.6  # Samples between two corrections. A longer move is a jump,
_JUMP_GAIN = 3.0  # if it explains the frames so much better than no move.
_LOST_AFTER = 8  # Frames without a channel.
_NOISE_RISE = 1.5  # A frame has none if its residual is so many times the usual,
_SPILLED = 0.25  # and holds this share of the channel's usual power too.
_DOUBTED = 12  # Frames, up to the one in which a jump or a loss is noticed.
_MOST_DOUBTS = 2**16


class FirstPathFinder:
    def __init__(self, settings: Settings) -> None:
        flags = settings.sequences
        reach = min(flags.max_delay, _FARTHEST_LEAD, flags.frame_length // 4)
        with quietly():
            self._detector = Detector(
                flags,
                sequence=settings.row,
                max_delay=reach,
                dynamic_range=_DYNAMIC_RANGE_DB,
                max_targets=32,
            )
        self._equaliser = None
        if (response := settings.response()) is not None:
            powers = np.abs(response) ** 2
            self._equaliser = np.fft.ifftshift(response.conj() / np.maximum(powers, _LEAST_RESPONSE * powers.mean()))

    def __call__(self, frame: np.ndarray) -> tuple[float, float] | None:
        """The first path's delay, and the mean Doppler of all the paths."""
        if self._equaliser is not None:
            frame = scipy.fft.ifft(scipy.fft.fft(frame) * self._equaliser)
        with quietly():
            self._detector.reset()
            echoes = self._detector.process(frame)
        if not len(echoes):
            return None
        powers = echoes["amplitude_re"].astype(float) ** 2 + echoes["amplitude_im"].astype(float) ** 2
        first = statistics.first_arrival(Paths(echoes["delay"].astype(float), powers))
        return first, float(np.average(echoes["doppler"], weights=powers))


class ChannelGuide:
    """Learns the power-delay profile from the taps, and finds the shift under which new taps are most likely.

    That weighs every path, and is blind to their fading. It works on the channel's gains over the band, where a shift
    is a phase ramp. Snapshots are `step` samples apart, and a bin is a cycle in `length` samples.
    """

    def __init__(self, finder: FirstPathFinder, solver: Solver, step: float, length: int) -> None:
        self._finder, self._solver = finder, solver
        self._bins_per_radian = length / step / (2 * np.pi)
        self._taps = slice(_MOST_TAPS)
        if len(solver.fitted) > _MOST_TAPS and 0 in solver.fitted:  # The paths begin at delay 0.
            first = max(solver.fitted.index(0) - _MOST_TAPS // 4, 0)
            self._taps = slice(first, first + _MOST_TAPS)
        self._count = count = max(len(solver.fitted[self._taps]), 8)
        bins = np.arange(-math.floor(_BAND * count), math.floor(_BAND * count) + 1)
        self._frequencies, self._lags = bins / count, bins[:, None] - bins
        self._transform = np.exp(-2j * np.pi * np.outer(np.arange(len(solver.fitted[self._taps])), self._frequencies))
        self._vectors = np.exp(-2j * np.pi * np.outer(self._frequencies, np.arange(count * _GRID) / _GRID))
        self._tap_noise = solver.tap_noise.mean(axis=0)[self._taps]
        self._least_power = self._tap_noise * statistics.threshold(statistics.independent_looks(solver.noise_shape))
        self._size = solver.functions.shape[1]
        self._doubted: collections.deque[int] = collections.deque(maxlen=_MOST_DOUBTS)
        self.forget()

    def forget(self) -> None:
        self._mean = np.zeros(self._lags.shape, complex)  # The covariance of the gains, with each epoch moved back.
        self._mean_noise = 0.0
        self._profile = np.ones(self._vectors.shape[1])
        self._inverse = np.eye(len(self._lags), dtype=complex)  # Of the covariance that the profile stands for.
        self._learned = self._unmodelled = 0
        self._last: tuple[int, np.ndarray] | None = None
        self._begin_lock()

    def _begin_lock(self) -> None:
        self._empty = 0
        self._usual: tuple[float, float] | None = None  # The noise power, and the taps' power.
        self._begin_epoch()

    def _begin_epoch(self) -> None:
        self._sum = np.zeros(self._lags.shape, complex)
        self._noise = 0.0
        self._numbers: list[int] = []
        self._turn = 0j
        self._jump: Offset | None = None

    @property
    def lost(self) -> bool:
        return self._empty >= _LOST_AFTER

    def origin(self, frame: np.ndarray) -> tuple[float, float] | None:
        self._begin_lock()
        return self._finder(frame)

    def see(self, number: int, taps: np.ndarray, noise: float) -> None:
        """The solver's taps[instant, antenna pair, fitted delay] of a frame, and its noise power."""
        taps = taps[..., self._taps].astype(complex)
        powers = np.mean(taps.real**2 + taps.imag**2, axis=(0, 1))
        if not self._holds_channel(powers, noise):
            self._empty += 1
            if self.lost:
                self._doubted.append(number)
            return
        self._empty = 0
        gains = taps.reshape(-1, taps.shape[-1]) @ self._transform
        covariance = gains.T @ gains.conj() / len(gains)
        self._jump = self._find_jump(number, covariance)
        if self._jump:
            self._doubted.append(number)
            return
        self._sum += covariance
        self._noise += noise * self._tap_noise.sum()
        self._numbers.append(number)
        if len(taps) > 1:
            self._turn += np.vdot(taps[:-1], taps[1:])
        elif self._last and self._last[0] == number - 1:
            self._turn += np.vdot(self._last[1], taps)
        self._last = number, taps

    def _holds_channel(self, powers: np.ndarray, noise: float) -> bool:
        """It does not if no tap stands out, or if much of the usual power has moved from the taps to the residual."""
        if not np.any(powers > noise * self._least_power):
            return False
        usual_noise, usual_power = self._usual or (noise, powers.sum())
        if noise > _NOISE_RISE * usual_noise + _SPILLED * usual_power / self._size:
            return False
        self._usual = usual_noise + (noise - usual_noise) / _YOUNG, usual_power + (powers.sum() - usual_power) / _YOUNG
        return True

    def is_trusted(self, numbers: np.ndarray) -> np.ndarray:
        """Whether each frame lay on the time base. Those just before a jump or a loss was noticed may not have."""
        doubted = np.sort([*self._doubted, np.inf])
        return doubted[np.searchsorted(doubted, numbers)] - numbers >= _DOUBTED

    def offset(self) -> Offset | None:
        offset, count = self._jump, len(self._numbers)
        if count and not offset:
            covariance = self._sum / count
            delay = self._best_shift(covariance, _LONGEST_DRIFT)[0] if self._learned else 0.0
            power = np.trace(covariance).real
            weight = count * power / max(np.trace(self._mean).real, power)
            doppler = cmath.phase(self._turn) * self._bins_per_radian
            offset = Offset(sum(self._numbers) / count, delay, doppler, weight, jumped=False)
            ramp = np.exp(2j * np.pi * self._frequencies * delay)
            self._learn(covariance * np.outer(ramp, ramp.conj()), self._noise / count, count)
        self._begin_epoch()
        return offset

    def _learn(self, covariance: np.ndarray, noise: float, count: int) -> None:
        if not self._learned:
            self._profile *= covariance.diagonal().real.mean() / len(self._profile)
        self._learned = min(self._learned + count, _MEMORY)
        self._mean += (covariance - self._mean) * count / self._learned
        self._mean_noise += (noise - self._mean_noise) * count / self._learned
        self._unmodelled += count
        if self._unmodelled < _STALE * self._learned:
            return
        self._unmodelled = 0
        identity = np.eye(len(self._mean))
        floor = _FLOOR * self._count * float(self._mean.diagonal().real.mean())
        white = self._mean_noise + floor
        seeded = self._profile + _SEED * self._profile.mean()
        self._profile = sharpen(seeded, self._vectors, self._mean + floor * identity, white, _STEPS)
        self._inverse = np.linalg.inv((self._vectors * self._profile) @ self._vectors.conj().T + white * identity)

    def _find_jump(self, number: int, covariance: np.ndarray) -> Offset | None:
        if self._learned < _YOUNG:
            return None
        # If the frame fits the model, tr(C^-1 R) is at most about the size of C.
        if np.vdot(self._inverse, covariance).real < _JUMP_GAIN * len(covariance) / 2:
            return None
        delay, cost = self._best_shift(covariance, math.inf)
        if self._best_shift(covariance, _LONGEST_DRIFT)[1] < _JUMP_GAIN * cost:
            return None
        return Offset(number, delay, 0.0, 1.0, jumped=True)

    def _best_shift(self, covariance: np.ndarray, reach: float) -> tuple[float, float]:
        """The delay within `reach` that leaves the least of tr(C^-1 R), for the model C and this R, and that least."""
        size = self._count * _FINE
        products, lags = (self._inverse.T * covariance).ravel(), self._lags.ravel() % size
        by_lag = np.bincount(lags, products.real, size) + 1j * np.bincount(lags, products.imag, size)
        costs = scipy.fft.ifft(by_lag, norm="forward").real
        shifts = scipy.fft.fftfreq(size, 1 / self._count)
        best = int(np.argmin(np.where(np.abs(shifts) <= reach, costs, np.inf)))
        before, least, after = costs.take([best - 1, best, best + 1], mode="wrap")
        curvature = before - 2 * least + after
        between = min(max((before - after) / (2 * curvature), -0.5), 0.5) if curvature > 0 else 0.0
        return float(shifts[best] + between / _FINE), float(least)

"""A room between a loudspeaker and a microphone, made by resampling the played sound in time.

It shares nothing with the detector's model or the simulator: no baseband, no frames and no Doppler shift. Each path is
the sound as it was one travel time ago.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.ndimage

SPEED = 343.0  # m/s
_FINE = 8  # The sound is interpolated to so many times its rate, and a cubic spline goes between those points.
_FIXED_ECHOES, _NEAREST_M, _FARTHEST_M = 60, 0.1, 12.0
_SLOPE_DB = -1.5e-3  # The loudspeaker's, in a hertz,
_SLOPE_FROM_HZ = 16e3  # above this.
_MAINS_HZ = 50.0
_DIRECT_RMS = 0.03  # Of full scale.
_MOVING_MPS, _NEAR_M, _NEAR_MPS = 0.15, 0.04, 0.1  # A slower mover need not be found, and how well any other must be.
_GHOST_M, _GHOST_MPS = 0.08, 0.2  # A report that is further from every mover is a ghost, and so is a second one.


class Mover(NamedTuple):
    """It swings between two ranges, with a top speed of `speed`."""

    near_m: float
    far_m: float
    speed: float
    level_db: float  # Over the direct path.
    phase: float

    def range_m(self, times: np.ndarray) -> np.ndarray:
        swing = (self.far_m - self.near_m) / 2
        return self.near_m + swing * (1 + np.sin(self.speed / swing * times + self.phase))

    def velocity_mps(self, times: np.ndarray) -> np.ndarray:
        """Positive as it approaches."""
        return (self.range_m(times - 5e-4) - self.range_m(times + 5e-4)) / 1e-3


class Score(NamedTuple):
    found: list[float]  # For each mover: the share of the frames in which it moves.
    ghosts: float  # In a frame.


@dataclasses.dataclass(frozen=True)
class Room:
    """`snr_db` is the direct path's over the white noise in 4 kHz. `clock_ppm` is how fast the recorder runs."""

    movers: tuple[Mover, ...]
    seed: int = 0
    latency_s: float = 0.07
    snr_db: float = 45.0
    clock_ppm: float = 0.0
    fixed_db: float = -12.0  # The strongest that a fixed echo can be. They fall with range.

    @classmethod
    def with_hand_and_walker(cls, seed: int, **changes: float) -> "Room":
        random = np.random.default_rng([seed, 0])
        hand = Mover(0.3, 0.6, random.uniform(0.6, 1), -24.0, random.uniform(0, 2 * np.pi))
        walker = Mover(1.0, 2.2, random.uniform(0.6, 1), -38.0, random.uniform(0, 2 * np.pi))
        return cls((hand, walker), seed, **changes)

    def loudspeaker(self, frequencies: np.ndarray) -> np.ndarray:
        return 10 ** (_SLOPE_DB * np.maximum(frequencies - _SLOPE_FROM_HZ, 0) / 20)

    def fixed_echoes(self) -> tuple[np.ndarray, np.ndarray]:
        """The delays and amplitudes of the direct path and the fixed echoes."""
        random = np.random.default_rng([self.seed, 1])
        ranges = random.uniform(_NEAREST_M, _FARTHEST_M, _FIXED_ECHOES)
        sizes = 10 ** ((self.fixed_db - random.uniform(0, 10, _FIXED_ECHOES)) / 20) / np.sqrt(np.maximum(ranges, 1))
        return np.r_[0, 2 * ranges / SPEED], np.r_[1, sizes * random.choice([-1, 1], _FIXED_ECHOES)]

    def record(self, loop: np.ndarray, loop_rate: float, seconds: float, rate: float = 48000.0) -> np.ndarray:
        """What the microphone hears, from the moment that a player begins to repeat `loop`."""
        frequencies = scipy.fft.rfftfreq(len(loop), 1 / loop_rate)
        lines = scipy.fft.rfft(loop.astype(float)) * self.loudspeaker(frequencies)
        lines *= _DIRECT_RMS / scipy.fft.irfft(lines, len(loop)).std()
        fine = scipy.ndimage.spline_filter1d(_FINE * scipy.fft.irfft(lines, _FINE * len(loop)), mode="grid-wrap")
        times = np.arange(round(seconds * rate)) / rate

        def path(delay: np.ndarray | float) -> np.ndarray:
            sent = times / (1 + 1e-6 * self.clock_ppm) - self.latency_s - delay
            places = sent * loop_rate * _FINE % len(fine)
            return scipy.ndimage.map_coordinates(fine, [places], mode="grid-wrap", prefilter=False) * (sent >= 0)

        heard = sum(amplitude * path(delay) for delay, amplitude in zip(*self.fixed_echoes(), strict=True))
        for mover in self.movers:
            bounced = times - mover.range_m(times) / SPEED
            heard = heard + 10 ** (mover.level_db / 20) * path(2 * mover.range_m(bounced) / SPEED)
        hum = sum(3 * _DIRECT_RMS / order * np.sin(2 * np.pi * order * _MAINS_HZ * times) for order in range(1, 8))
        noise = _DIRECT_RMS * 10 ** (-self.snr_db / 20) * np.sqrt(rate / 2 / 4000)
        return heard + hum + np.random.default_rng([self.seed, 2]).normal(0, noise, len(times))

    def score(self, found: np.ndarray, frame_s: float, seconds: float) -> Score:
        """Of detections, against the truth in the middle of their frames. Every frame of the recording counts."""
        middles = found["time_s"] + frame_s / 2
        first_start = found["time_s"][0] % frame_s if len(found) else 0.0
        every_middle = np.arange(first_start, seconds - frame_s, frame_s) + frame_s / 2
        shares, is_explained = [], np.zeros(len(found), bool)
        for mover in self.movers:
            off_m = np.abs(found["range_m"] - mover.range_m(middles))
            off_mps = np.abs(found["velocity_mps"] - mover.velocity_mps(middles))
            is_hit = (off_m < _NEAR_M) & (off_mps < _NEAR_MPS) & (np.abs(mover.velocity_mps(middles)) > _MOVING_MPS)
            moving = np.count_nonzero(np.abs(mover.velocity_mps(every_middle)) > _MOVING_MPS)
            shares.append(len(np.unique(found["frame"][is_hit])) / max(moving, 1))
            nearby = np.flatnonzero((off_m < _GHOST_M) & (off_mps < _GHOST_MPS) & ~is_explained)
            is_explained[nearby[np.unique(found["frame"][nearby], return_index=True)[1]]] = True
        return Score(shares, np.count_nonzero(~is_explained) / len(every_middle))

    def false_tracks(self, tracks: np.ndarray) -> int:
        """Those that mostly lie by no mover."""
        apart = [np.abs(tracks["range_m"] - mover.range_m(tracks["time_s"])) for mover in self.movers]
        is_true = np.min(apart, axis=0, initial=np.inf) < _GHOST_M
        return sum(is_true[tracks["track"] == number].mean() < 0.5 for number in np.unique(tracks["track"]))

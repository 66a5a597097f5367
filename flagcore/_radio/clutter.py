"""Learn the echoes that never move, and subtract them before the search.

Subtracting the previous frame would also remove every mover on a whole Doppler bin. So only the zero-Doppler
response over the zone's delays is learned, from frames whose movers have been subtracted first.
"""

import math

import numpy as np
import scipy.fft
import scipy.linalg

from .._checks import OptionError
from .._detect.fit import Fit
from .._detect.region import Region
from .._detect.waveforms import Waveforms
from .._kernel import kernel

MOST_TAPS = 4096
_GUARD = 16  # Delays learned beyond the zone, for the front end's own spread.
_TAILS = 12  # Taps at half samples. They carry the slow tails of echoes that lie between samples.
_WARM_UP = 8
_LONGEST_EPOCH = 64


def notch(memory: int) -> float:
    """Doppler bins around zero in which an echo is learned as clutter."""
    return min(2 / memory, 0.25)


@kernel
def _subtract(frames: np.ndarray, response: np.ndarray) -> None:
    for frame in frames:
        first = 0
        while first < len(frame) and frame[first] == 0:
            first += 1
        if first < len(frame):  # Silence holds no clutter to take away.
            for n in range(len(frame)):
                frame[n] -= response[n]


@kernel
def _add_frames(frames: np.ndarray, chosen: np.ndarray, total: np.ndarray) -> None:
    for index in chosen:
        frame = frames[index]
        for n in range(len(total)):
            total[n] += frame[n]


class StaticSpace:
    """Least-squares projection of a frame on zero-Doppler echoes at the region's delays."""

    def __init__(self, waveforms: Waveforms, region: Region) -> None:
        period, self._size = waveforms.period, waveforms.frame_length
        low, high = math.floor(region.min_delay) - _GUARD, math.ceil(region.max_delay) + _GUARD
        tails = np.floor((low + high + (high - low - _GUARD) * np.cos(np.linspace(0, np.pi, _TAILS))) / 2)
        self._taps = np.unique(np.r_[2 * np.arange(low, high + 1), 2 * tails.astype(int) + 1] % (2 * period))
        if (taps := len(self._taps) * waveforms.count) > MOST_TAPS:
            raise OptionError("clutter", f"can learn {MOST_TAPS} delays, not {taps}: narrow the delays searched")
        self._bins = np.rint(scipy.fft.fftfreq(period) * period).astype(int)
        self._spectra = waveforms.spectra.astype(complex)
        apart = self._taps[:, None] - self._taps
        gram = np.block([[self._lags(b * a.conj())[apart] for b in self._spectra] for a in self._spectra])
        self._factor = scipy.linalg.cho_factor(gram + 1e-10 * np.eye(taps))
        # The Gram matrix is that of a whole period. Where a frame is only part of one, iteration makes up for it.
        self._rounds = 1 if period == self._size else 6

    def _lags(self, product: np.ndarray) -> np.ndarray:
        """A correlation at every half sample, from its spectrum."""
        wide = np.zeros(2 * len(product), complex)
        wide[self._bins] = product
        return 2 * scipy.fft.ifft(wide, overwrite_x=True)

    def project(self, frame: np.ndarray) -> np.ndarray:
        count, period = self._spectra.shape
        static = np.zeros(self._size, complex)
        for _ in range(self._rounds):
            spectrum = scipy.fft.fft(frame - static, period)
            seen = np.concatenate([self._lags(spectrum * row.conj())[self._taps] for row in self._spectra])
            taps = np.zeros((count, 2 * period), complex)
            taps[:, self._taps] = scipy.linalg.cho_solve(self._factor, seen, check_finite=False).reshape(count, -1)
            responses = scipy.fft.fft(taps, overwrite_x=True)[:, self._bins]
            static += scipy.fft.ifft(np.sum(responses * self._spectra, axis=0))[: self._size]
        return static


class Clutter:
    """The mean static response of the last `memory` frames or so, renewed after set counts of frames."""

    def __init__(self, waveforms: Waveforms, region: Region, memory: int, period: int) -> None:
        self._space, self._memory = StaticSpace(waveforms, region), memory
        # A mover that turns under half a cycle a frame averages out, and is left in: subtracting it would
        # also take away any static echo at its delay, which would then never be learned.
        self._slow = max(0.5 * waveforms.length / period, notch(memory))
        self._response, self._sum = np.zeros((2, waveforms.frame_length), np.complex64)
        self.reset()

    def reset(self) -> None:
        self._response[:] = self._sum[:] = 0
        self._learned = self._summed = 0
        self.epoch_left = min(_WARM_UP, self._memory)

    @property
    def ready(self) -> bool:
        return self._learned > 0

    def subtract(self, frames: np.ndarray) -> None:
        _subtract(frames, self._response)

    def learn(self, fit: Fit) -> None:
        """Take in the batch that `fit` holds: at most `epoch_left` frames, with the response subtracted."""
        count = len(fit.frames)
        state, echoes = fit.state[:count], fit.echoes[:count]
        spread = np.sqrt(state["noise"][:, None] * echoes["doppler_variance"])
        moving = np.abs(echoes["doppler"]) >= np.clip(4 * spread, self._slow, 0.5)
        moving |= echoes["row"] == fit.carrier_row
        usable = np.flatnonzero(state["input"] > 0)
        _add_frames(fit.without(moving), usable, self._sum)
        self._summed, self.epoch_left = self._summed + len(usable), self.epoch_left - len(usable)
        if not self.epoch_left:
            self._learned = min(self._learned + self._summed, self._memory)
            self._response += self._space.project(self._sum / self._learned)
            self._sum[:], self._summed = 0, 0
            self.epoch_left = max(min(self._learned // 2, self._memory // 2, _LONGEST_EPOCH), 1)

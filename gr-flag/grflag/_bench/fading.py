"""A doubly selective channel between two radios, for the link's rows. It can tell a receiver its true response."""

from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.signal

PATHS, SPREAD = 6, 10  # Of equal mean power, at random delays within so many samples.
_CFO = 0.011  # Cycles a sample.
_SAMPLES_TO_A_SLIP = 200_000  # The two clocks differ by 5 ppm.
_LATEST_START = 8192
_RAYS = 32  # To a path with Jakes' spectrum.
_ROW = 512  # A gain is worked out as a matrix with rows of so many samples.


class Fading(NamedTuple):
    """Each path's gain is a sum of rays. `dopplers`, in cycles a sample, and `amplitudes` are [path, ray]."""

    delays: np.ndarray
    dopplers: np.ndarray
    amplitudes: np.ndarray
    snr_db: float
    seed: int

    @classmethod
    def of(cls, snr_db: float, doppler: float, seed: int, jakes: bool = True) -> "Fading":
        """Without `jakes`, a path has one Doppler and one Rayleigh amplitude. The mean power gain is 1."""
        random, shape = np.random.default_rng(seed), (PATHS, _RAYS if jakes else 1)
        amplitudes = random.standard_normal(shape) + 1j * random.standard_normal(shape)
        dopplers = doppler * np.cos(random.uniform(0, 2 * np.pi, shape))
        return cls(random.uniform(0, SPREAD, PATHS), dopplers, amplitudes / np.linalg.norm(amplitudes), snr_db, seed)

    def gains(self, count: int) -> np.ndarray:
        """[path, sample]"""
        turns = 2j * np.pi * self.dopplers
        coarse = self.amplitudes[:, None] * np.exp(turns[:, None] * np.arange(0, count, _ROW)[:, None])
        fine = np.exp(turns[..., None] * np.arange(_ROW))
        return (coarse.astype(np.complex64) @ fine.astype(np.complex64)).reshape(PATHS, -1)[:, :count]

    def faded(self, sent: np.ndarray) -> np.ndarray:
        """The paths alone, with `sent` brought to unit mean power."""
        size = scipy.fft.next_fast_len(len(sent) + _ROW)
        spectrum = scipy.fft.fft((sent / np.sqrt(np.mean(np.abs(sent) ** 2))).astype(np.complex64), size)
        slopes = np.exp(-2j * np.pi * np.outer(self.delays, scipy.fft.fftfreq(size))).astype(np.complex64)
        return np.sum(self.gains(size) * scipy.fft.ifft(spectrum * slopes), axis=0)

    def noisy(self, samples: np.ndarray) -> np.ndarray:
        noise = np.random.default_rng([self.seed, 1]).standard_normal(2 * len(samples)).view(complex)
        return (samples + noise * np.sqrt(10 ** (-self.snr_db / 10) / 2)).astype(np.complex64)

    def heard(self, sent: np.ndarray) -> np.ndarray:
        """By another radio: at any start, and with a CFO and a clock error of either sign."""
        random = np.random.default_rng([self.seed, 2])
        cfo_sign, clock_sign = random.choice([-1, 1], 2)
        late = np.pad(self.faded(sent), (random.integers(_LATEST_START), 0))
        slips = -(-len(late) // _SAMPLES_TO_A_SLIP)
        size = slips * _SAMPLES_TO_A_SLIP
        drifting = scipy.signal.resample(np.pad(late, (0, size - len(late))), size + clock_sign * slips)[: len(late)]
        return self.noisy(drifting * np.exp(2j * np.pi * cfo_sign * _CFO * np.arange(len(drifting))))

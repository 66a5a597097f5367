"""The contract's signal model, one period of the stream at a time."""

import cmath
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.fft

from .._checks import real, whole
from .._fft import Transform
from .._ramps import delay_spectrum, shifted
from .._sets import SequenceSet
from .radio import Radio


class Echo(NamedTuple):
    """Delay and Doppler are in the set's own samples and bins, whatever the oversampling."""

    delay: float
    doppler: float
    snr_db: float
    row: int = 0


class Channel:
    """Delays are exact for a stream that repeats, and each echo's Doppler phase runs on from frame to frame.

    `noise` is the power per sample that every SNR refers to. With `noiseless` it is not added.
    """

    def __init__(
        self,
        sequences: SequenceSet,
        period: int,
        oversample: int = 1,
        noise: float = 1.0,
        noiseless: bool = False,
        seed: int = 0,
        radio: Radio | None = None,
    ) -> None:
        self.size, self._length, self._factor = period * oversample, sequences.length * oversample, oversample
        self._noise, self._noiseless = real("noise", noise, 1e-20, 1e20), noiseless
        self.radio = radio = radio or Radio()
        self._random = np.random.default_rng(whole("seed", seed, 0, 2**63))
        self._static = [] if radio.leakage_db is None else [Echo(0, 0, radio.leakage_db)]
        for _ in range(int(radio.scatterers)):
            self._static.append(Echo(self._random.uniform(0, sequences.max_delay), 0, self._random.uniform(30, 55)))
        self._phases: list[float] = []  # In cycles, for the static echoes and then the targets.
        self._response = radio.response(scipy.fft.fftfreq(self.size))
        self._sent, self._start = np.zeros(0), 0
        self._synthesise = _synthesiser(self.size, 1 - 1e-6 * radio.clock_ppm)

    def _take(self, sent: np.ndarray) -> None:
        """Keep each row's spectrum as it arrives, at the energy that is 0 dB."""
        self._sent = sent.copy()
        spectra = scipy.fft.fft(sent) * self._response
        energies = np.sum(np.abs(spectra) ** 2, axis=1, keepdims=True) * self.size
        self._spectra = (spectra * np.sqrt(self._noise / np.where(energies > 0, energies, np.inf))).astype(np.complex64)

    def __call__(self, sent: np.ndarray, echoes: Sequence[Echo]) -> np.ndarray:
        """What is received during one period. `sent` is each transmitter's period, of shape (rows, size)."""
        if not np.array_equal(sent, self._sent):
            self._take(sent)
        scene, radio = [*self._static, *echoes], self.radio
        self._phases += self._random.random(max(len(scene) - len(self._phases), 0)).tolist()
        slip = radio.hardware_delay + (1e-6 * radio.clock_ppm * self._start) % self.size
        spectra: dict[float, np.ndarray] = {}  # Echoes with one Doppler shift share a transform.
        for index, (delay, doppler, snr_db, row) in enumerate(scene):
            cycles, part = (doppler + radio.carrier_offset) / self._length, np.empty(self.size, np.complex64)
            amplitude = cmath.rect(10 ** (snr_db / 20), 2 * math.pi * self._phases[index])
            delay_spectrum(self._spectra[row], float(delay * self._factor + slip), amplitude, part)
            spectra[cycles] = spectra[cycles] + part if cycles in spectra else part
            self._phases[index] = (self._phases[index] + cycles * self.size) % 1
        self._start += self.size

        received = np.zeros(self.size, np.complex64)
        if not self._noiseless:
            self._random.standard_normal(dtype=np.float32, out=received.view(np.float32))
            received *= np.float32(math.sqrt(self._noise / 2))
        for cycles, spectrum in spectra.items():
            received += shifted(self._synthesise(spectrum), cycles)
        return radio.digitise(received, self._noise)


def _synthesiser(size: int, step: float) -> Callable[[np.ndarray], np.ndarray]:
    """Sums a spectrum's tones at the times n * step: an inverse FFT, or a chirp-z transform if the clock is off."""
    if step != 1:
        from scipy.signal import CZT

        chirp_z = CZT(size, w=np.exp(2j * np.pi * step / size))
        return lambda spectrum: shifted(chirp_z(np.fft.fftshift(spectrum)).astype("c8"), -(size // 2) * step / size)
    transform = Transform(1, size, inverse=True)

    def inverse(spectrum: np.ndarray) -> np.ndarray:
        transform.source[0] = spectrum
        return transform(1)[0]

    return inverse

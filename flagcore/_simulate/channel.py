"""The signal model, one period of the stream at a time."""

import cmath
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.fft

from .._common.checks import real, whole
from .._compute.fft import Transform
from .._echo.ramps import delay_spectrum, delayed, shifted
from .._sequences.sets import SequenceSet
from .air import Air
from .radio import Oscillators, Radio
from .replay import Measured, Replay

_TOLERANCE = 1e-5  # Of an echo's amplitude, at which its Taylor series in delay is cut.


class Echo(NamedTuple):
    """Delay and Doppler are in the set's own samples and bins, whatever the oversampling.

    `parts` makes it a body: each part's further delay and its complex gain, both (parts, instants over the period).
    """

    delay: float
    doppler: float
    snr_db: float
    row: int = 0
    angle_deg: float = 0.0
    parts: tuple[np.ndarray, np.ndarray] | None = None


@functools.lru_cache(maxsize=4)
def _between(size: int, instants: int) -> tuple[np.ndarray, np.ndarray]:
    """For each sample: the last of some even instants over the period, and how far it lies towards the next."""
    before, past = np.divmod(np.arange(size) * (instants - 1), size)
    return before, (past / size).astype(np.complex64)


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
        sample_rate: float | None = None,
        antennas: Sequence[float] | None = None,
        transmit_antennas: Sequence[float] | None = None,
        replay: Measured | None = None,
    ) -> None:
        self.size, self._length, self._factor = period * oversample, sequences.length * oversample, oversample
        self._noise, self._noiseless = real("noise", noise, 1e-20, 1e20), noiseless
        self.radio = radio = radio or Radio()
        self._places, self._senders, self._one_row = np.array(antennas or [0.0]), transmit_antennas, antennas is None
        self._random = np.random.default_rng(whole("seed", seed, 0, 2**63))
        others = np.random.default_rng([int(seed), 1])
        self._static = [] if radio.leakage_db is None else [Echo(0, 0, radio.leakage_db)]
        for _ in range(int(radio.scatterers)):
            delay, snr_db = self._random.uniform(0, sequences.max_delay), self._random.uniform(30, 55)
            self._static.append(Echo(delay, 0, snr_db, 0, others.uniform(-60, 60)))
        self._phases: list[float] = []  # In cycles, for the static echoes and then the targets.
        self.turns: list[float] = []  # The targets' phases as the latest period began.
        self._frequencies = scipy.fft.fftfreq(self.size)
        self._by_delay = (-2j * np.pi * self._frequencies).astype(np.complex64)
        self._skews = radio.skews(len(self._places), self._frequencies)
        self._sent, self._start, self.late = np.zeros(0), 0, 0.0  # Each sample is taken `late` after its index's time.
        self._synthesise = _synthesiser(self.size, 1 - 1e-6 * radio.clock_ppm)
        self._oscillators = Oscillators(radio, self.size, sample_rate, others)
        self._air = Air(radio, self.size, self._places, others)
        self._replay = replay and Replay(replay, self.size, oversample, round(radio.hardware_delay))

    def _take(self, sent: np.ndarray) -> None:
        """Keep each row's spectrum as it arrives, at the energy that is 0 dB."""
        self._sent = sent.copy()
        spectra = self.radio.amplify(scipy.fft.fft(sent)) * self.radio.response(self._frequencies)
        self._as_sent = (spectra[: len(self._senders or [0])] / self.size).astype(np.complex64)
        energies = np.sum(np.abs(spectra) ** 2, axis=1, keepdims=True) * self.size
        self._spectra = (spectra * np.sqrt(self._noise / np.where(energies > 0, energies, np.inf))).astype(np.complex64)

    def _spectrum(self, echo: Echo, gain: complex, slip: float) -> np.ndarray:
        spectrum, sine = self._spectra[echo.row], math.sin(math.radians(echo.angle_deg))
        if self._senders:
            turns = np.exp(2j * np.pi * sine * np.array(self._senders)).astype(np.complex64)
            spectrum = np.sum(turns[:, None] * self._spectra[: len(turns)], axis=0)
        out = np.empty(self.size, np.complex64)
        delay_spectrum(spectrum, float(echo.delay * self._factor + slip), gain, out)
        return out

    def _body(self, spectrum: np.ndarray, delays: np.ndarray, gains: np.ndarray) -> Iterator[np.ndarray]:
        """The terms of a body's echo: around each whole delay, the waveform's derivatives times their envelopes."""
        centres, (before, past) = np.rint(delays.mean(axis=1)), _between(self.size, delays.shape[1])
        for centre in np.unique(centres):
            term, offsets, weights = (
                delayed(spectrum, centre),
                (delays - centre)[centres == centre],
                gains[centres == centre],
            )
            for order in range(1, 32):
                envelope = weights.sum(axis=0).astype(np.complex64)
                yield self._synthesise(term) * (envelope.take(before) + np.diff(envelope).take(before) * past)
                weights = weights * offsets / order
                if np.abs(weights).max() * (np.pi / self._factor) ** order / math.sqrt(2 * order + 1) < _TOLERANCE:
                    break
                term = term * self._by_delay

    @property
    def _slip(self) -> float:
        """The samples by which the radio delays this period."""
        return self.radio.hardware_delay - self.late + (1e-6 * self.radio.clock_ppm * self._start) % self.size

    def _replayed(self, replay: Replay) -> np.ndarray:
        """The replay itself delays by the radio's whole samples, which is exact for any stream."""
        slip = self._slip - round(self.radio.hardware_delay)
        received = replay(np.array([self._synthesise(delayed(row, slip)).copy() for row in self._as_sent]))
        for channel, skew in enumerate(self._skews):
            if len(skew) > 1:
                received[channel] = scipy.fft.ifft(scipy.fft.fft(received[channel]) * skew)
        return np.array([shifted(row, self.radio.carrier_offset / self._length, self._start) for row in received])

    def _echoes(self, scene: list[Echo], channel: int, out: np.ndarray) -> None:
        radio, skew, slip = self.radio, self._skews[channel], self._slip
        spectra: dict[float, np.ndarray] = {}  # Points with one Doppler shift share a transform.
        for echo, phase in zip(scene, self._phases, strict=False):
            cycles = (echo.doppler + radio.carrier_offset) / self._length
            phase += self._places[channel] * math.sin(math.radians(echo.angle_deg))
            part = self._spectrum(echo, cmath.rect(10 ** (echo.snr_db / 20), 2 * math.pi * phase), slip)
            if echo.parts:
                out += shifted(
                    sum(self._body(part * skew, echo.parts[0] * self._factor, echo.parts[1]), 0 * out), cycles
                )
            else:
                spectra[cycles] = spectra[cycles] + part if cycles in spectra else part
        for cycles, spectrum in spectra.items():
            out += shifted(self._synthesise(spectrum * skew if channel else spectrum), cycles)

    def __call__(self, sent: np.ndarray, echoes: Sequence[Echo]) -> np.ndarray:
        """What is received during one period: (size,), or (channels, size) with antennas. `sent` is (rows, size)."""
        if not np.array_equal(sent, self._sent):
            self._take(sent)
        scene, received = [*self._static, *echoes], np.zeros((len(self._places), self.size), np.complex64)
        self._phases += self._random.random(max(len(scene) - len(self._phases), 0)).tolist()
        for channel, out in enumerate(received):
            self._echoes(scene, channel, out)
        if self._replay:
            received += self._replayed(self._replay)
        self.turns = self._phases[len(self._static) : len(scene)]
        for index, echo in enumerate(scene):
            self._phases[index] = (
                self._phases[index] + (echo.doppler + self.radio.carrier_offset) / self._length * self.size
            ) % 1
        self._start += self.size
        self._oscillators.turn(received)
        self._air.add(received, self._noise)
        if not self._noiseless:
            noise = self._random.standard_normal((len(received), 2 * self.size), np.float32)
            received += (noise * np.float32(math.sqrt(self._noise / 2))).view(np.complex64)
        return self.radio.digitise(received[0] if self._one_row else received, self._noise)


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

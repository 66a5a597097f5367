"""The faults of a real radio, for testing without one."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np
import scipy.fft

from .._common.checks import MAX_PERIOD, OptionError, positive, real, whole
from .._common.files import PathLike
from .wander import ShapedNoise

# The shape of a synthesiser's phase noise where only its size is given: flat within a loop bandwidth of 100 kHz.
_PROFILE = ((1e3, 0.0), (1e5, 0.0), (2e5, -8.0), (1e6, -35.0), (1e7, -55.0))


@dataclasses.dataclass(frozen=True, kw_only=True)
class Radio:
    """
    hardware_delay: samples added to every echo, whole or not.
    rolloff_db, ripple: the loss at the band's edge, and gain ripple such as 0.2.
    leakage_db: the SNR of a direct path. scatterers: this many fixed echoes, of 30 to 55 dB.
    dc_db: DC power over the noise. iq_gain_db, iq_phase_deg: IQ imbalance.
    carrier_offset: the CFO, in bins, which adds to every Doppler shift.
    clock_ppm: how fast the receiver's clock runs.
    phase_noise: between the two synthesisers, as (Hz, dBc/Hz) pairs. phase_noise_deg: its size, rms.
    drift_db, drift_deg: how far gain and phase wander in about a second, rms.
    distortion_db: the amplifier's third-order distortion, over the signal.
    channel_skew: each further channel gets a phase of its own, and a delay of up to this many samples.
    packets_db, packet_share: wideband packets over the noise while they last, and their share of the time.
    station_db, keyed_db: the power of a narrowband and of an on-off keyed interferer, over the band's noise.
    air, air_db: a recording to add, over and over, and its mean power over the noise.
    full_scale, bits: clipping of I and Q, and quantisation.
    drops: (sample, count) pairs that are lost. A count need not be whole.
    """

    hardware_delay: float = 0.0
    rolloff_db: float = 0.0
    ripple: float = 0.0
    leakage_db: float | None = None
    scatterers: int = 0
    dc_db: float | None = None
    iq_gain_db: float = 0.0
    iq_phase_deg: float = 0.0
    carrier_offset: float = 0.0
    clock_ppm: float = 0.0
    phase_noise: Sequence[tuple[float, float]] = ()
    phase_noise_deg: float | None = None
    drift_db: float = 0.0
    drift_deg: float = 0.0
    distortion_db: float | None = None
    channel_skew: float | None = None
    packets_db: float | None = None
    packet_share: float = 0.1
    station_db: float | None = None
    keyed_db: float | None = None
    air: PathLike | np.ndarray | None = None
    air_db: float = 10.0
    full_scale: float | None = None
    bits: int | None = None
    drops: Sequence[tuple[int, float]] = ()

    def __post_init__(self) -> None:
        real("hardware_delay", self.hardware_delay, 0, MAX_PERIOD)
        real("rolloff_db", self.rolloff_db, 0, 100)
        real("ripple", self.ripple, 0, 0.9)
        whole("scatterers", self.scatterers, 0, 10_000)
        real("iq_gain_db", self.iq_gain_db, -20, 20)
        real("iq_phase_deg", self.iq_phase_deg, -45, 45)
        real("carrier_offset", self.carrier_offset, -MAX_PERIOD, MAX_PERIOD)
        real("clock_ppm", self.clock_ppm, -1000, 1000)
        real("packet_share", self.packet_share, 1e-4, 1)
        real("drift_db", self.drift_db, 0, 10)
        real("drift_deg", self.drift_deg, 0, 360)
        limits = {"phase_noise_deg": (0, 30), "distortion_db": (-200, -15), "channel_skew": (0, 1000)}
        for name in ("leakage_db", "dc_db", "packets_db", "station_db", "keyed_db", "air_db", *limits):
            if getattr(self, name) is not None:
                real(name, getattr(self, name), *limits.get(name, (-200, 200)))
        if self.full_scale is not None:
            positive("full_scale", self.full_scale)
        if self.bits is not None and whole("bits", self.bits, 2, 24) and self.full_scale is None:
            raise OptionError("bits", "needs a full scale to divide into steps")
        checks = {
            "drops": (
                "(sample, count)",
                lambda at, count: (whole("drops", at, 0, 2**60), real("drops", count, 1, 2**60)),
            ),
            "phase_noise": (
                "(Hz, dBc/Hz)",
                lambda hz, level: (positive("phase_noise", hz), real("phase_noise", level, -300, 0)),
            ),
        }
        for name, (form, check) in checks.items():
            try:
                object.__setattr__(self, name, sorted(check(*pair) for pair in getattr(self, name)))
            except TypeError:
                raise OptionError(name, f"must be a list of {form} pairs, not {getattr(self, name)!r}") from None

    def skews(self, channels: int, frequencies: np.ndarray) -> list[np.ndarray]:
        """Each channel's gain over the first's. It belongs to the radio, so no seed changes it."""
        skews = [np.ones(1, np.complex64)] * channels
        for channel in range(1, channels * (self.channel_skew is not None)):
            phase, delay = np.random.default_rng(channel).uniform(-1, 1, 2)
            skews[channel] = np.exp(1j * np.pi * (phase - 2 * frequencies * delay * self.channel_skew)).astype(
                np.complex64
            )
        return skews

    def amplify(self, spectra: np.ndarray) -> np.ndarray:
        """The rows' spectra after an amplifier that compresses the waveform between the samples too."""
        if self.distortion_db is None:
            return spectra
        size = spectra.shape[1]
        bins, wide = np.rint(scipy.fft.fftfreq(size) * size).astype(int), np.zeros((len(spectra), 2 * size), complex)
        wide[:, bins] = spectra
        waves = scipy.fft.ifft(wide)
        cubes, energies = (
            scipy.fft.fft(waves * np.abs(waves) ** 2)[:, bins],
            np.sum(np.abs(spectra) ** 2, axis=1, keepdims=True),
        )
        cubes -= spectra * np.sum(cubes * spectra.conj(), axis=1, keepdims=True) / (energies + 1e-300)
        sizes = np.sqrt(energies / (np.sum(np.abs(cubes) ** 2, axis=1, keepdims=True) + 1e-300))
        return spectra - 10 ** (self.distortion_db / 20) * sizes * cubes

    def response(self, frequencies: np.ndarray) -> np.ndarray:
        """Gain at frequencies in cycles a sample: a roll-off to the band's edge, and ripple from a reflection."""
        rolloff = 10 ** (-self.rolloff_db / 20 * (2 * frequencies) ** 4)
        return rolloff * (1 + self.ripple * np.exp(-2j * np.pi * 3.4 * frequencies + 1j))

    def digitise(self, samples: np.ndarray, noise: float) -> np.ndarray:
        """The receiver's faults: DC, IQ imbalance, clipping and quantisation. Works in place."""
        if self.dc_db is not None:
            samples += math.sqrt(noise) * 10 ** (self.dc_db / 20) * (0.8 + 0.6j)
        if self.iq_gain_db or self.iq_phase_deg:
            skew = math.radians(self.iq_phase_deg)
            samples.imag = 10 ** (self.iq_gain_db / 20) * (
                samples.imag * math.cos(skew) + samples.real * math.sin(skew)
            )
        if self.full_scale is not None:
            parts = samples.view(np.float32)
            np.clip(parts, -self.full_scale, self.full_scale, out=parts)
            if self.bits is not None:
                step = self.full_scale / (2 ** (self.bits - 1) - 1)
                parts[:] = np.rint(parts / step) * step
        return samples


class Oscillators:
    """Phase noise, and the slow drift of gain and phase. Every echo and channel gets the same."""

    def __init__(self, radio: Radio, size: int, sample_rate: float | None, random: np.random.Generator) -> None:
        self._radio, self._size, self._rate, self._start = radio, size, sample_rate, 0
        self._noise, self._rms = None, math.radians(radio.phase_noise_deg or 0)
        self._rates, self._starts = random.uniform(0.05, 0.4, (2, 3, 1)), random.random((2, 3, 1))
        for name in ("phase_noise", "phase_noise_deg", "drift_db", "drift_deg"):
            if getattr(radio, name) and not sample_rate:
                raise OptionError(name, "needs a sample rate")
        if sample_rate and (radio.phase_noise or self._rms):
            hertz, levels = np.transpose(radio.phase_noise or _PROFILE)

            def density(frequencies: np.ndarray) -> np.ndarray:
                return 10 ** (np.interp(np.log(np.abs(frequencies) * sample_rate + 1e-9), np.log(hertz), levels) / 10)

            self._noise = ShapedNoise(size, density, random)
            self._rms = self._rms or math.sqrt(density(scipy.fft.fftfreq(2 * size)).mean() * sample_rate)

    def turn(self, received: np.ndarray) -> None:
        radio = self._radio
        if not (self._rate and (self._noise or radio.drift_db or radio.drift_deg)):
            return
        instants, samples = np.linspace(0, self._size, 9), np.arange(self._size)
        wander = (
            np.sin(2 * np.pi * (self._rates * (self._start + instants) / self._rate + self._starts)).sum(axis=1) / 1.22
        )
        gains = np.interp(samples, instants, 10 ** (radio.drift_db * wander[0] / 20)).astype(np.float32)
        phases = np.interp(samples, instants, math.radians(radio.drift_deg) * wander[1]).astype(np.float32)
        if self._noise:
            phases += np.float32(math.sqrt(2) * self._rms) * self._noise().real
        received *= gains * (np.cos(phases) + np.complex64(1j) * np.sin(phases))
        self._start += self._size

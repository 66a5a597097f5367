"""The sounder on fading channels with known taps and spreads, and on a phone's sonar."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.fft
import scipy.signal

import flagcore
from flagcore import SequenceSet, Sounder

from .crowds import costs
from .rows import Row
from .timing import Rival

SET = "radio4096"
ZONE: dict[str, Any] = {"min_delay": 0, "max_delay": 24, "max_doppler": 8}
FIVE = (0, 2, 5, 11, 19), (0, -3, -6, -9, -12)  # Delays in samples, and powers in dB.
# 3GPP TR 38.901, Table 7.7.2-1: delays over their rms spread, and powers in dB.
TDL_A = (
    (0, 0.3819, 0.4025, 0.5868, 0.461, 0.5375, 0.6708, 0.575, 0.7618, 1.5375, 1.8978, 2.2242, 2.1718,
     2.4942, 2.5119, 3.0582, 4.081, 4.4579, 4.5695, 4.7966, 5.0066, 5.3043, 9.6586),
    (-13.4, 0, -2.2, -4, -6, -8.2, -9.9, -10.5, -7.5, -15.9, -6.6, -16.7, -12.4, -15.2, -10.8,
     -11.3, -12.7, -16.2, -18.3, -18.9, -16.6, -19.9, -29.7),
)  # fmt: skip
INTERFERERS = ("dc", "carrier", "packets", "station", "keyed")
_RAYS = 24
_FINE, _COARSE = 32, 32  # Places in a sample for the waveform, and samples between those for the fading.


class Fading(NamedTuple):
    """Each path is a sum of rays of one strength, from all around. The paths' powers sum to 1."""

    delays: np.ndarray
    gains: np.ndarray  # [path, ray]
    dopplers: np.ndarray  # [path, ray], in bins
    length: int

    @classmethod
    def of(
        cls, flags: SequenceSet, delays: Sequence[float], levels_db: Sequence[float], fastest: float, seed: int
    ) -> "Fading":
        random, powers = np.random.default_rng(seed), 10 ** (np.array(levels_db) / 10)
        angles = 2 * np.pi * (np.arange(_RAYS) + random.random((len(delays), _RAYS))) / _RAYS
        gains = np.sqrt(powers / powers.sum() / _RAYS)[:, None] * np.exp(2j * np.pi * random.random(angles.shape))
        return cls(np.array(delays), gains, fastest * np.cos(angles), flags.length)

    def at(self, samples: np.ndarray) -> np.ndarray:
        """[sample, path]"""
        return np.einsum(
            "pr,spr->sp", self.gains, np.exp(2j * np.pi / self.length * samples[:, None, None] * self.dopplers)
        )

    def received(self, flags: SequenceSet, frames: int, snr_db: float) -> np.ndarray:
        size, spectrum = (
            flags.length,
            scipy.fft.fft(flags.transmit[0] / np.sqrt(np.mean(np.abs(flags.transmit[0]) ** 2))),
        )
        total = flagcore.simulate(flags, frames=frames, noise_db=-snr_db).reshape(frames, size)
        for delay, gains, dopplers in zip(self.delays, self.gains, self.dopplers, strict=True):
            starts = gains * np.exp(2j * np.pi * np.outer(np.arange(frames), dopplers))
            tap = starts @ np.exp(2j * np.pi / size * np.outer(dopplers, np.arange(size)))
            total += tap * scipy.fft.ifft(spectrum * np.exp(-2j * np.pi * scipy.fft.fftfreq(size) * delay))
        return total.ravel()

    def errors_db(self, taps: np.ndarray, samples: np.ndarray, instants: int) -> np.ndarray:
        """For each instant of a frame, where the paths lie on whole delays and the taps begin at 0."""
        taps = taps.copy()
        taps[:, self.delays.astype(int)] -= self.at(samples)
        return 10 * np.log10(np.sum(np.abs(taps) ** 2, axis=1).reshape(-1, instants).mean(axis=0))


def spread(values: Any, powers: Any) -> float:
    return float(np.sqrt(np.cov(np.ravel(values), aweights=np.ravel(powers), ddof=0)))


def _spread_rows(name: str, channel: Any, delay: float, doppler: float, within: tuple[float, float]) -> Iterator[Row]:
    pairs = ("delay", channel.rms_delay_spread / delay), ("Doppler", channel.rms_doppler_spread / doppler)
    for (what, ratio), limit in zip(pairs, within, strict=True):
        yield Row(f"{name}: error of the {what} spread", 100 * (ratio - 1), "%", low=-limit, high=limit)


def _fading_rows(name: str, channel: Any, fading: Fading, within: tuple[float, float]) -> Iterator[Row]:
    powers = np.abs(fading.gains) ** 2
    return _spread_rows(
        name, channel, spread(fading.delays, powers.sum(axis=1)), spread(fading.dopplers, powers), within
    )


def stock_rows(frames: int) -> Iterator[Row]:
    """Its `mags` are amplitudes. It draws each path as a sinc that is cut to the filter's length."""
    from gnuradio import channels

    from .world import through

    flags, delays, amplitudes, fastest = flagcore.load(SET), [3.0, 4.4, 7.7, 12.2], [1.0, 0.8, 0.6, 0.4], 5.0
    block = channels.selective_fading_model(8, fastest / flags.length, False, 0, 1, delays, amplitudes, 20)
    samples = through(block, np.tile(flagcore.preamble(flags), frames))
    channel = flagcore.sound(flags, samples + flagcore.simulate(flags, frames=frames, noise_db=-30), **ZONE)
    return _spread_rows(
        "GNU Radio's fading model", channel, spread(delays, np.square(amplitudes)), fastest / np.sqrt(2), (10, 10)
    )


def phone_rows(path: Path) -> Iterator[Row]:
    """From PracticalAcousticSensing (MIT). Its author takes the strongest echo in the same span of delays."""
    if not path.exists():
        yield Row.skipped("A phone's sonar", path)
        return
    data, direct, hand = np.load(path, allow_pickle=False), 2507, slice(17, 35)
    chirp = flagcore.waveform(data["reference"], 4410, 0)
    units: dict[str, Any] = {"sample_rate": float(data["rate"]), "wave_speed": 343}
    channel = flagcore.sound(chirp, data["samples"], min_delay=direct + 67, max_delay=direct + 883, **units)
    ranges = channel.range_m[np.abs(channel.taps).argmax(axis=1)] - direct * chirp.bins(**units).range_m
    yield Row(
        "A phone's sonar: the hand within 2 cm",
        int(np.sum(np.abs(ranges[hand] - data["range_m"][hand]) <= 0.02)),
        "of 18",
        low=15,
    )


def fixed_paths(flags: SequenceSet, paths: Sequence[tuple[float, float, complex]], frames: int) -> np.ndarray:
    """Without noise. Each path is a delay, a Doppler and a gain on the first row at unit mean power."""
    row = flags.transmit[0] / np.sqrt(np.mean(np.abs(flags.transmit[0]) ** 2))
    spectrum, frequencies = scipy.fft.fft(row), scipy.fft.fftfreq(len(row))
    turns = 2j * np.pi * np.arange(frames * len(row)) / flags.length
    total = np.zeros(len(turns), complex)
    for delay, doppler, gain in paths:
        late = scipy.fft.ifft(spectrum * np.exp(-2j * np.pi * frequencies * delay))
        total += gain * np.tile(late, frames) * np.exp(turns * doppler)
    return total


def between_radios(flags: SequenceSet, fading: Fading, frames: int, ppm: float, late: float, cfo: float) -> np.ndarray:
    """Without noise. The receiver's clock is `ppm` fast and `late` samples off, and its carrier `cfo` bins off."""
    row = flags.transmit[0] / np.sqrt(np.mean(np.abs(flags.transmit[0]) ** 2))
    fine = scipy.signal.resample(row.astype(complex), _FINE * len(row))
    samples = np.arange(frames * len(row))
    coarse = np.arange(0, len(samples) + _COARSE, _COARSE)
    total = np.zeros(len(samples), complex)
    for delay, gains in zip(fading.delays, fading.at(coarse).T, strict=True):
        places = (samples / (1 + 1e-6 * ppm) + late - delay) * _FINE
        total += np.interp(samples, coarse, gains) * np.interp(places, np.arange(len(fine)), fine, period=len(fine))
    return total * np.exp(2j * np.pi * cfo * samples / flags.length)


def interference(flags: SequenceSet, kind: str, level_db: float, frames: int, seed: int) -> np.ndarray:
    """One of INTERFERERS, with this power while it is on."""
    if kind == "carrier":
        cycles = np.random.default_rng(seed).uniform(-0.45, 0.45)
        return 10 ** (level_db / 20) * np.exp(2j * np.pi * cycles * np.arange(frames * flags.frame_length))
    options: dict[str, Any] = {f"{kind}_db": level_db}
    return flagcore.simulate(flags, frames=frames, noiseless=True, seed=seed, **options)


def _spread_errors(channel: Any, paths: Sequence[tuple[float, float, complex]]) -> tuple[float, float]:
    delays, dopplers, gains = np.array(paths).T
    powers = np.abs(gains) ** 2
    return (
        abs(channel.rms_delay_spread - spread(delays.real, powers)),
        abs(channel.rms_doppler_spread - spread(dopplers.real, powers)),
    )


def _worst_rows(name: str, errors: list[tuple[float, float]], most: float) -> Iterator[Row]:
    worst = np.max(errors, axis=0)
    yield Row(f"{name}: worst error of the delay spread", 100 * worst[0], "% of a sample", high=100 * most)
    yield Row(f"{name}: worst error of the Doppler spread", 100 * worst[1], "% of a bin", high=100 * most)


def robustness_rows(frames: int) -> Iterator[Row]:
    """Random scenes of three paths between samples, a sample or more apart and within 15 dB, of which one moves."""
    flags, random = flagcore.load(SET), np.random.default_rng(0)
    sounder = Sounder(flags, **ZONE)

    def errors(snr_db: float, more: Any = 0) -> tuple[float, float]:
        delays = np.sort(random.uniform(0, 22, 3)) + np.arange(3)
        dopplers = random.permutation([0, 0, random.uniform(-7, 7)])
        gains = 10 ** (random.uniform(-15, 0, 3) / 20) * np.exp(2j * np.pi * random.random(3))
        paths = list(zip(delays, dopplers, gains / np.linalg.norm(gains), strict=True))
        noise = flagcore.simulate(flags, frames=frames, noise_db=-snr_db, seed=int(random.integers(2**32)))
        sounder.reset()
        sounder.process(fixed_paths(flags, paths, frames) + noise + more)
        return _spread_errors(sounder.channel(), paths)

    yield from _worst_rows("Three paths, at 0 to 60 dB", [errors(snr_db) for snr_db in range(0, 61, 5)], 0.1)
    for kind in INTERFERERS:
        found = [errors(25, interference(flags, kind, level, frames, level + 12)) for level in (-12, 0, 10, 20)]
        yield from _worst_rows(f"The same with {kind} at -12 to 20 dB", found, 0.1)


def two_radio_rows(frames: int) -> Iterator[Row]:
    """Rayleigh paths out to 100 Hz at 10 MS/s, with a weaker first one, against one clock and no sync."""
    flags = flagcore.load(SET)
    zone: dict[str, Any] = {"min_delay": -4, "max_delay": 24, "max_doppler": 1}
    fading = Fading.of(flags, [0, 2.4, 5.7, 11.2], [-6, 0, -2, -8], 100 * flags.length / 10e6, 2)
    noise = flagcore.simulate(flags, frames=frames, noise_db=-30)
    one_clock = flagcore.sound(flags, between_radios(flags, fading, frames, 0, 0, 0) + noise, **zone)
    channel = flagcore.sound(flags, between_radios(flags, fading, frames, 2, 1234.3, -2) + noise, sync=True, **zone)
    name = "Two radios with no line of sight"
    yield from _spread_rows(name, channel, one_clock.rms_delay_spread, one_clock.rms_doppler_spread, (3, 10))
    yield Row(f"{name}: frames before the lock, or lost", frames - len(channel.taps) // 4, "frames", high=10)


def quality_rows(frames: int, with_gnuradio: bool, phone: Path) -> Iterator[Row]:
    flags = flagcore.load(SET)
    fading = Fading.of(flags, *FIVE, 7, 0)
    channel = flagcore.sound(flags, fading.received(flags, frames, 30), **ZONE)
    errors = fading.errors_db(channel.taps, channel.sample, len(channel.taps) // frames)
    yield Row("Five fading taps: error", 10 * np.log10(np.mean(10 ** (errors / 10))), "dB", high=-34)
    yield Row("Five fading taps: error at a frame's edges", errors.max(), "dB", high=-34)
    yield from _fading_rows("Five fading taps", channel, fading, (3, 5))
    channel = flagcore.sound(flags, fading.received(flags, frames, 0), **ZONE)
    yield from _fading_rows("The same at 0 dB a sample", channel, fading, (3, 5))
    for samples in (0.5, 1.0, 2.4):
        fading = Fading.of(flags, np.multiply(TDL_A[0], samples).tolist(), TDL_A[1], 5, 1)
        channel = flagcore.sound(flags, fading.received(flags, frames, 30), **ZONE)
        yield from _fading_rows(f"TDL-A with a spread of {samples:g} samples", channel, fading, (10, 10))
    if with_gnuradio:
        yield from stock_rows(frames)
    yield from phone_rows(phone)


def cost_rows(rounds: int) -> Iterator[Row]:
    flags, frames = flagcore.load("radio65536"), 32
    for fastest, troubles in ((0, {"": 4}), (8, {"": 24, "carrier": 60, "packets": 600})):
        sounder = Sounder(flags, min_delay=0, max_delay=31, max_doppler=fastest)
        fading = Fading.of(flags, *FIVE, 7 * fastest / 8, 0)
        received = fading.received(flags, frames, 30)
        for trouble, most in troubles.items():
            samples = received + interference(flags, trouble, 10, frames, 0) if trouble else received
            rival = _sounding(sounder, samples.astype(np.complex64), fading, frames, -25 if trouble else -40)
            cost, rate = costs(flags.length, {"sounding": rival}, 1 if trouble == "packets" else rounds)["sounding"]
            name = (
                f"The same with {trouble} at 10 dB"
                if trouble
                else f"Sounding 32 delays of radio65536, max_doppler={fastest}"
            )
            yield Row(name, cost, "FFT-equivalents", rate, high=most)


def _sounding(sounder: Sounder, samples: np.ndarray, fading: Fading, frames: int, most_error_db: float) -> Rival:
    def prepare() -> Callable[[], np.ndarray]:
        sounder.reset()
        return lambda: sounder.process(samples)

    def check(found: np.ndarray) -> bool:
        if len(found) != frames * sounder.snapshots:
            return False
        return fading.errors_db(found["taps"], found["sample"], sounder.snapshots).max() < most_error_db

    return Rival(len(samples), prepare, check)

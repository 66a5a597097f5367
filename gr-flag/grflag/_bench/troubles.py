"""Scenes that tempt a detector to report echoes that are not there. Each trouble's level, place and duty is random.

Every scene also holds a weak mover, so a detector cannot pass by reporting nothing.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

import flagcore
from flagcore import SequenceSet

Random = np.random.Generator
Target = tuple[float, float, float]  # Delay, Doppler and SNR in dB.

WEAK_MOVER_DB = 26.0
SETTLING_FRAMES = 48  # `clutter` learns in these, and they are not scored.
_APART = 3.0  # Cells between targets that are meant to be apart.
_B210: dict[str, Any] = {"radio": "b210", "rolloff_db": 0, "ripple": 0, "sample_rate": 10e6}  # As if calibrated.


@dataclasses.dataclass
class Scene:
    """A stream with its truth. The first target is the weak mover."""

    sequences: SequenceSet
    samples: np.ndarray
    targets: list[Target]
    options: dict[str, Any] = dataclasses.field(default_factory=dict)
    first_scored: int = 0
    loud: np.ndarray | None = None  # For each sample: whether an interferer is on.
    cell: float = 1.0  # The main lobe's width in delay.

    def add_interferer(self, signal: np.ndarray, loud: np.ndarray | None) -> "Scene":
        self.samples = self.samples + signal.astype(np.complex64)
        if loud is not None:
            self.loud = loud if self.loud is None else self.loud | loud
        return self


def _place(random: Random, flags: SequenceSet, others: list[Target], snr_db: float, cell: float = 1.0) -> Target:
    """A mover anywhere in the zone that is clear of the others, and of zero Doppler."""
    while True:
        delay = random.uniform(-1, 1) * flags.max_delay
        doppler = random.choice([-1, 1]) * random.uniform(1, flags.max_doppler)
        if all(np.hypot((delay - other[0]) / cell, doppler - other[1]) > _APART for other in others):
            return delay, doppler, snr_db


def _movers(random: Random, flags: SequenceSet, *levels_db: float, cell: float = 1.0) -> list[Target]:
    """The weak mover and others. The weak one has a delay of its own, which is not the leakage's either."""
    while True:
        targets: list[Target] = []
        for snr_db in (WEAK_MOVER_DB, *levels_db):
            targets.append(_place(random, flags, targets, snr_db, cell))
        other_delays = np.array([0.0, *(delay for delay, _, _ in targets[1:])])
        if np.abs(other_delays - targets[0][0]).min() > cell:
            return targets


def _seed(random: Random) -> int:
    return int(random.integers(2**31))


def _amplitude(random: Random, lowest_db: float, highest_db: float) -> float:
    return 10 ** (random.uniform(lowest_db, highest_db) / 20)


def _keying(random: Random, count: int, length: int, duty: float) -> np.ndarray:
    return np.repeat(random.random(count // length + 1) < duty, length)[:count]


def _white(random: Random, count: int) -> np.ndarray:
    return random.standard_normal(2 * count, np.float32).view(np.complex64) * np.float32(0.5**0.5)


def keyed_carrier(random: Random, scene: Scene) -> Scene:
    count = len(scene.samples)
    on = _keying(random, count, int(random.integers(100, 600)), random.uniform(0.2, 0.55))
    carrier = np.exp(2j * np.pi * random.uniform(-0.45, 0.45) * np.arange(count))
    return scene.add_interferer(_amplitude(random, 20, 40) * carrier * on, on)


def sweep(random: Random, scene: Scene) -> Scene:
    period = int(random.integers(10_000, 50_000))
    time = np.arange(len(scene.samples)) % period
    chirp = np.exp(random.choice([-1j, 1j]) * np.pi * time**2 / period)
    return scene.add_interferer(_amplitude(random, 15, 30) * chirp, None)


def packets(random: Random, scene: Scene) -> Scene:
    count = len(scene.samples)
    on = _keying(random, count, int(random.integers(100, 1000)), random.uniform(0.05, 0.25))
    return scene.add_interferer(_amplitude(random, 15, 35) * _white(random, count) * on, on)


def time_slots(random: Random, scene: Scene) -> Scene:
    """As a TDD link. Its period gives each echo high Doppler sidelobes, once the slots are blanked."""
    count, period = len(scene.samples), int(scene.sequences.length / random.uniform(1.5, 12))
    on = np.arange(count) % period < random.uniform(0.2, 0.55) * period
    return scene.add_interferer(_amplitude(random, 15, 35) * _white(random, count) * on, on)


def pulses(random: Random, scene: Scene) -> Scene:
    """As ADS-B at two samples a bit: messages of 120 bits, each a pulse in one of its two samples."""
    count, message = len(scene.samples), 240
    on = _keying(random, count, message, random.uniform(0.05, 0.4))
    early = random.random(count // 2) < 0.5
    chips = np.stack([early, ~early], axis=1).ravel()
    levels = np.repeat(10 ** (random.uniform(0, 30, count // message + 1) / 20), message)[:count]
    carrier = np.exp(2j * np.pi * random.uniform(-0.05, 0.05) * np.arange(count))
    return scene.add_interferer(levels * carrier * chips * on, on)


def _in_noise(random: Random, flags: SequenceSet, frames: int, targets: list[Target]) -> Scene:
    return Scene(flags, flagcore.simulate(flags, targets, frames=frames, seed=_seed(random)), targets)


def _with_leakage(random: Random, flags: SequenceSet, frames: int, targets: list[Target], leakage_db: float) -> Scene:
    """Through a B210, with a few fixed echoes."""
    fixed = [(random.uniform(0, flags.max_delay), 0, random.uniform(35, 55)) for _ in range(3)]
    samples = flagcore.simulate(
        flags, targets + fixed, frames=frames + SETTLING_FRAMES, leakage_db=leakage_db, seed=_seed(random), **_B210
    )
    return Scene(flags, samples, targets, {"clutter": True}, SETTLING_FRAMES)


def leakage_under_interference(random: Random, flags: SequenceSet, frames: int) -> Scene:
    scene = _with_leakage(random, flags, frames, _movers(random, flags, random.uniform(30, 50)), random.uniform(65, 80))
    return (keyed_carrier if random.random() < 0.5 else sweep)(random, scene)


def echoes_under_a_keyed_carrier(random: Random, flags: SequenceSet, frames: int) -> Scene:
    targets = _movers(random, flags, *random.uniform(35, 50, 2))
    return keyed_carrier(random, _in_noise(random, flags, frames, targets))


def echoes_under_time_slots(random: Random, flags: SequenceSet, frames: int) -> Scene:
    targets = _movers(random, flags, *random.uniform(35, 60, 2))
    return time_slots(random, _in_noise(random, flags, frames, targets))


def strong_mover(random: Random, flags: SequenceSet, frames: int) -> Scene:
    """In half of the scenes its phase noise is its own, as a far echo's is. The leakage then tells nothing of it."""
    targets = _movers(random, flags, random.uniform(60, 75))
    if random.random() < 0.5:
        return _with_leakage(random, flags, frames, targets, 75)
    scene = _with_leakage(random, flags, frames, targets[:1], 75)
    own = {"phase_noise_deg": random.uniform(0.5, 1.9), "sample_rate": 10e6, "seed": _seed(random)}
    scene.samples += flagcore.simulate(flags, targets[1:], frames=frames + SETTLING_FRAMES, noiseless=True, **own)
    scene.targets = targets
    return scene


def mover_that_leaves(random: Random, flags: SequenceSet, frames: int) -> Scene:
    """Scored from the frame after it has left. Half of such movers lie near a whole bin, so they do not average out."""
    weak, (delay, doppler, snr_db) = _movers(random, flags, random.uniform(45, 55))
    if random.random() < 0.5:
        doppler = round(doppler) + random.uniform(-0.1, 0.1)
    scene = _with_leakage(random, flags, frames, [weak], random.uniform(70, 76))
    scene.first_scored = int(random.integers(10, SETTLING_FRAMES))
    mover = flagcore.simulate(flags, [(delay, doppler, snr_db)], frames=scene.first_scored, noiseless=True)
    scene.samples[: len(mover)] += mover
    return scene


def blanked_pulses(random: Random, flags: SequenceSet, frames: int) -> Scene:
    return pulses(random, _in_noise(random, flags, frames, _movers(random, flags)))


def integrated_leakage(random: Random, flags: SequenceSet, frames: int) -> Scene:
    integrate = int(random.choice([4, 8, 16]))
    scene = _with_leakage(random, flags, 4 * frames, _movers(random, flags), random.uniform(65, 85))
    scene.options["integrate"] = integrate
    return scene


@functools.cache
def _narrow_set(length: int, samples_a_chip: int) -> SequenceSet:
    """Noise that fills one part in `samples_a_chip` of the band."""
    spectrum = np.exp(2j * np.pi * np.random.default_rng(samples_a_chip).random(length))
    spectrum[np.abs(np.fft.fftfreq(length, 1.0)) > 0.5 / samples_a_chip] = 0
    return flagcore.waveform(np.fft.ifft(spectrum), 64, 16)


def narrow_set_under_leakage(random: Random, flags: SequenceSet, frames: int) -> Scene:
    samples_a_chip = int(random.choice([2, 4, 8]))
    narrow = _narrow_set(flags.length, samples_a_chip)
    scene = _with_leakage(random, narrow, frames, _movers(random, narrow, cell=samples_a_chip), random.uniform(60, 80))
    scene.cell = samples_a_chip
    return scene


def data_bits(random: Random, flags: SequenceSet, frames: int) -> Scene:
    """As GPS: a code whose sign may flip every 20 periods, in groups of ten."""
    code = _narrow_set(flags.length, 2)
    targets = _movers(random, code, random.uniform(12, 30), cell=2)
    frames = 40 * max(frames // 10, 1)
    scene = _in_noise(random, code, frames, targets[:1])
    bit = 20 * code.length
    signs = np.repeat(random.choice([-1, 1], frames // 20 + 1), bit)[random.integers(bit) :][: len(scene.samples)]
    scene.samples += (signs * flagcore.simulate(code, targets[1:], frames=frames, noiseless=True)).astype(np.complex64)
    return dataclasses.replace(scene, targets=targets, options={"integrate": 10}, cell=2)


def pair_in_delay(random: Random, flags: SequenceSet, frames: int) -> Scene:
    weak, (delay, doppler, snr_db) = _movers(random, flags, random.uniform(40, 60))
    other = (delay - np.sign(delay) * random.uniform(0.5, 0.6), doppler, snr_db - random.uniform(0, 10))
    return _in_noise(random, flags, frames, [weak, (delay, doppler, snr_db), other])


def combined(random: Random, flags: SequenceSet, frames: int) -> Scene:
    """A scene with leakage, under two kinds of interference."""
    scenes = strong_mover, mover_that_leaves, strong_mover
    scene = scenes[random.integers(len(scenes))](random, flags, frames)
    interferers = keyed_carrier, sweep, packets, pulses
    for index in random.choice(len(interferers), 2, replace=False):
        scene = interferers[index](random, scene)
    return scene


SCENES: dict[str, Callable[[Random, SequenceSet, int], Scene]] = {
    "leakage under an on-off keyed interferer or a sweep": leakage_under_interference,
    "strong echoes under an on-off keyed interferer": echoes_under_a_keyed_carrier,
    "strong echoes under periodic packets": echoes_under_time_slots,
    "a mover of 60 to 75 dB, with phase noise": strong_mover,
    "a mover that leaves the learned clutter": mover_that_leaves,
    "blanked pulses": blanked_pulses,
    "distorted leakage, integrated": integrated_leakage,
    "a narrow plain set under leakage": narrow_set_under_leakage,
    "data bits on a code, integrated": data_bits,
    "two echoes 0.55 sample apart": pair_in_delay,
    "troubles combined": combined,
}

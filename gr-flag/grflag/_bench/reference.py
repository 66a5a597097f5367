"""The radar on its own data. The scenes are made here with plain NumPy, and share no code with the detector."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.fft

import flagcore

from .crowds import costs
from .memory import resident_mb
from .rows import Row
from .timing import Rival

Signal = Callable[[np.random.Generator, int], np.ndarray]
_LEAKAGE_DB = 85
_FIXED_ECHOES, _FIXED_DB = 10, (40, 60)
_MOVERS_DB = (24, 45)
_SCENE_SAMPLES = 2**19
_BEYOND = 4096  # Samples that are sent before a scene and after it, so that no delay wraps round into it.
_TRUTH = np.dtype([("frame", "i8"), ("delay", "f8"), ("doppler", "f8"), ("snr_db", "f8")])


def ofdm(carriers: int, used: int, prefix: int, pilots: Sequence[int] = ()) -> Signal:
    """Fresh 16-QAM on the `used` carriers around the middle of the band. The `pilots` are 2.5 dB up, and fixed."""

    def signal(random: np.random.Generator, count: int) -> np.ndarray:
        symbols = count // (carriers + prefix) + 1
        cells = np.zeros((symbols, carriers), complex)
        cells[:, np.arange(used) - used // 2] = random.choice([-3.0, -1.0, 1.0, 3.0], (symbols, 2 * used)).view(complex)
        cells[:, list(pilots)] = 3 + 3j
        waves = scipy.fft.ifft(cells)
        return np.c_[waves[:, carriers - prefix :], waves].ravel()[:count]

    return signal


def noise(band: float = 1.0, centre: float = 0.0) -> Signal:
    """Gaussian, in that share of the band around a `centre` in cycles a sample."""

    def signal(random: np.random.Generator, count: int) -> np.ndarray:
        inside = np.abs(scipy.fft.fftfreq(count) - centre) <= band / 2
        return scipy.fft.ifft(random.standard_normal(2 * count).view(complex) * inside)

    return signal


def link(random: np.random.Generator, count: int) -> np.ndarray:
    """Our own, whose pilot repeats every 4096 samples."""
    packets = [random.bytes(500) for _ in range(count // 4000 + 1)]
    return flagcore.modulate("radio4096", packets)[:count].astype(complex)


def bursts(signal: Signal, longest: int, longest_silence: int) -> Signal:
    """Of random lengths, with random silences between."""

    def bursty(random: np.random.Generator, count: int) -> np.ndarray:
        pairs = 10 * count // longest + 1
        lengths = random.integers([longest // 5, 0], [longest, longest_silence], (pairs, 2))
        return signal(random, count) * np.repeat(np.tile([1, 0], pairs), lengths.ravel())[:count]

    return bursty


class Scene(NamedTuple):
    """Movers of 24 and 45 dB at random places, new in each frame. SNRs are those of a frame of mean power."""

    signal: Signal = ofdm(1024, 824, 128)
    length: int = 65536
    zone: tuple[int, int] = (64, 16)
    clutter: bool = True
    movers_db: Sequence[float] = _MOVERS_DB
    dopplers: tuple[float, float] | None = None  # The slowest and the fastest. By default, the whole zone.

    def detector(self, **options: Any) -> flagcore.ReferenceDetector:
        max_delay, max_doppler = self.zone
        return flagcore.ReferenceDetector(
            self.length, max_delay=max_delay, max_doppler=max_doppler, clutter=self.clutter, **options
        )

    def make(self, seed: int, frames: int = 0) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """What was heard, what was sent, and the movers."""
        random, length = np.random.default_rng(seed), self.length
        frames = frames or max(_SCENE_SAMPLES // length, 1)
        count = frames * length
        sent = self.signal(random, scipy.fft.next_fast_len(count + 2 * _BEYOND))
        sent = sent / np.sqrt(np.mean(np.abs(sent) ** 2) * length)
        heard = random.standard_normal(2 * count).view(complex) / np.sqrt(2)
        if self.clutter:
            delays = np.r_[
                random.uniform(0.2, 0.8) + random.integers(4), random.uniform(0, self.zone[0], _FIXED_ECHOES)
            ]
            levels = np.r_[_LEAKAGE_DB, random.uniform(*_FIXED_DB, _FIXED_ECHOES)]
            heard += _through(sent, delays, _gains(random, levels))[_BEYOND:][:count]

        truth = np.zeros((frames, len(self.movers_db)), _TRUTH)
        truth["frame"], truth["snr_db"] = np.arange(frames)[:, None], self.movers_db
        truth["delay"] = random.uniform(0, self.zone[0], truth.shape)
        slowest, fastest = self.dopplers or (0, self.zone[1])
        truth["doppler"] = random.uniform(slowest, fastest, truth.shape) * random.choice([-1, 1], truth.shape)
        for frame, delay, doppler, snr_db in truth.ravel().tolist():
            around = sent[frame * length :][: length + 2 * _BEYOND]
            echo = _through(around, [delay], _gains(random, [snr_db]))[_BEYOND:][:length]
            heard[frame * length :][:length] += echo * np.exp(2j * np.pi * doppler * np.arange(length) / length)
        return heard.astype(np.complex64), sent[_BEYOND:][:count].astype(np.complex64), truth.ravel()


def _gains(random: np.random.Generator, levels_db: Any) -> np.ndarray:
    return 10 ** (np.array(levels_db) / 20) * np.exp(2j * np.pi * random.random(len(levels_db)))


def _through(samples: np.ndarray, delays: Any, gains: np.ndarray) -> np.ndarray:
    """The sum of paths whose delays are ideal over the whole band."""
    frequencies = scipy.fft.fftfreq(scipy.fft.next_fast_len(len(samples)))
    response = sum(gain * np.exp(-2j * np.pi * frequencies * delay) for delay, gain in zip(delays, gains, strict=True))
    return scipy.fft.ifft(scipy.fft.fft(samples, len(frequencies)) * response)


def _rival(scene: Scene, frames: int) -> Rival:
    heard, sent, truth = scene.make(0, frames)
    detector = scene.detector()

    def prepare() -> Callable[[], np.ndarray]:
        detector.reset()
        return lambda: detector.process(heard, sent)

    def check(found: np.ndarray) -> bool:
        result = flagcore.score(found, truth)
        return result.found >= 0.9 * len(truth) and result.ghosts <= 0.02 * len(truth)

    return Rival(len(heard), prepare, check)


def cost_rows(rounds: int) -> Iterator[Row]:
    scene = Scene()
    rivals = {
        "two movers in clutter": _rival(scene, 16),
        "the same in bursts": _rival(scene._replace(signal=bursts(scene.signal, 20000, 20000)), 16),
        "eight movers of 30 dB in clutter": _rival(scene._replace(movers_db=[30] * 8), 8),
    }
    for index, (name, (cost, rate)) in enumerate(costs(scene.length, rivals, rounds).items()):
        yield Row(f"Radar on OFDM, {name}", cost, "FFT-equivalents", rate, high=None if index else 40)

    heard, sent, _ = scene.make(1)
    detector = scene.detector()
    sizes = []
    for _ in range(20 * rounds):
        detector.process(heard, sent)
        sizes.append(resident_mb())
    frames = detector.status()["frames"]
    yield Row("Radar on OFDM: growth in memory", sizes[-1] - sizes[2], "MB", high=2, note=f"in {frames} frames")


_SCENES = {
    "OFDM": Scene(),
    "OFDM with no guard bands or prefix": Scene(ofdm(1024, 1024, 0)),
    "OFDM of 64 carriers, with 4 pilots and a prefix of 16": Scene(ofdm(64, 52, 16, (-21, -7, 7, 21))),
    "OFDM with a pilot on every eighth carrier": Scene(ofdm(256, 200, 32, range(-96, 100, 8))),
    "Our own link": Scene(link),
    "Noise": Scene(noise()),
    "Noise in an eighth of the band": Scene(noise(1 / 8, 0.1)),
    "Bursts of OFDM": Scene(bursts(Scene().signal, 20000, 20000)),
    "OFDM with no clutter": Scene(clutter=False),
    "OFDM, frames of 10007": Scene(length=10007),
    "OFDM, frames of 1024 in the zone 16 x 8": Scene(ofdm(64, 52, 16), 1024, (16, 8)),
    "OFDM, movers of 0.3 to 1 bin": Scene(dopplers=(0.3, 1.0)),
}


def _scores(scene: Scene, frames: int, **options: Any) -> tuple[int, int, int, int]:
    """Found, missed, ghosts and frames, in at least so many frames of fresh scenes."""
    detector = scene.detector(**options)
    totals = np.zeros(4, int)
    for seed in itertools.count():
        heard, sent, truth = scene.make(seed)
        detector.reset()
        result = flagcore.score(detector.process(heard, sent), truth)
        totals += result.found, result.missed, result.ghosts, detector.status()["frames"]
        if totals[-1] >= frames:
            break
    return tuple(totals.tolist())


def quality_rows(scale: float) -> Iterator[Row]:
    for name, scene in _SCENES.items():
        found, missed, ghosts, frames = _scores(scene, int(200 * scale))
        note = f"{ghosts} ghosts in {frames} frames"
        yield Row(f"{name}: movers of 24 and 45 dB", 100 * found / (found + missed), "% found", low=97, note=note)
    for name in ("OFDM", "Our own link", "Bursts of OFDM"):
        _, _, ghosts, frames = _scores(_SCENES[name], int(1000 * scale), pfa=0.1)
        note = f"{ghosts} in {frames} frames"
        yield Row(f"{name}: ghosts beside the movers at pfa 0.1", ghosts / frames / 0.1, "x asked", high=1.5, note=note)

"""Detection quality on a real radio and in real air: interference, phase noise, motion and overflows."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

import flagcore
from flagcore import Detector, SequenceSet, Simulator

from .. import _scenes
from .rows import Row

UNITS: dict[str, Any] = {"sample_rate": 10e6, "carrier": 5.8e9}
_INTERFERENCE: dict[str, dict[str, Any]] = {
    "packets": {"packets_db": 30},
    "a narrowband interferer": {"station_db": 25},
    "both": {"packets_db": 30, "station_db": 25},
    "an on-off keyed interferer": {"keyed_db": 40},
}


def _one_echo_each(flags: SequenceSet, frames: int, snr_db: float) -> tuple[list[_scenes.Scene], np.ndarray]:
    """Scenes, and their samples with no noise."""
    random, simulator = np.random.default_rng(0), Simulator(flags, noiseless=True)
    scenes, pieces = [[_scenes.anywhere(random, flags, snr_db)] for _ in range(frames)], []
    for scene in scenes:
        simulator.set_targets([scene[0][:3]])
        pieces += simulator.step()
    return scenes, np.concatenate(pieces, axis=1)[0]


def interference_rows(frames: int, air: Sequence[Path]) -> Iterator[Row]:
    flags = flagcore.load("n4096")
    scenes, echoes = _one_echo_each(flags, frames, 22)
    for name, options in _INTERFERENCE.items():
        _, misses, ghosts = _scenes.match(
            flagcore.detect(flags, echoes + flagcore.simulate(flags, frames=frames, **options)), scenes
        )
        yield Row(f"22 dB under {name}: found", 100 - 100 * misses / frames, "%", low=90)
        yield Row(f"22 dB under {name}: ghosts", 100 * ghosts / frames, "in 100", high=1)
    if not air:
        yield Row.skipped("24 dB in real air", "recording: give --air")
    for path in air:
        heard = flagcore.read(path, channel=0).samples
        heard = heard[: len(heard) // flags.length * flags.length]
        powers = np.var(heard.reshape(-1, flags.length // 64, 64), axis=2)
        quiet = powers < 2 * np.quantile(powers, 0.2)
        counted, (scenes, echoes) = quiet.mean(axis=1) >= 0.5, _one_echo_each(flags, len(powers), 24)
        pairs, _, ghosts = _scenes.match(flagcore.detect(flags, heard / np.sqrt(powers[quiet].mean()) + echoes), scenes)
        found = 100 * np.count_nonzero(counted[[seen["frame"] for _, seen in pairs]]) / max(counted.sum(), 1)
        yield Row(f"24 dB in {path.name}: found", found, "%", low=90, note=f"of {counted.sum()} frames")
        yield Row(f"24 dB in {path.name}: ghosts", ghosts, "", high=0)


def harder_air_rows(folder: Path) -> Iterator[Row]:
    """Recordings that are loud for most of the time, scaled so that their quietest fifth has unit power."""
    if not folder.exists():
        yield Row.skipped("24 dB in busier air", folder)
    for path in sorted(folder.glob("*.c[su]*")):
        heard = flagcore.read(path, channel=0).samples
        heard = heard[: len(heard) // 4096 * 4096]
        powers = np.sort(np.mean(np.abs(heard.reshape(-1, 64)) ** 2, axis=1))
        heard, scenes = (
            heard / np.sqrt(powers[: len(powers) // 5].mean()),
            [[_scenes.Echo(17.4, -6.3, 24)]] * (len(heard) // 4096),
        )
        hits = ghosts = 0
        for seed in range(8):
            echo = flagcore.simulate("n4096", [scenes[0][0][:3]], frames=len(scenes), noiseless=True, seed=seed)
            pairs, _, strays = _scenes.match(flagcore.detect("n4096", heard + echo), scenes)
            hits, ghosts = hits + len(pairs), ghosts + strays
        yield Row(
            f"24 dB in {path.name}: ghosts", ghosts, "", high=0, note=f"found in {hits} of {8 * len(scenes)} frames"
        )


def phase_noise_rows(frames: int) -> Iterator[Row]:
    random, movers = np.random.default_rng(0), [(30.4, -7.3, 22), (5.6, 0.36, 30), (47.2, 12.8, 50)]
    fixed = [(random.uniform(0, 64), 0, random.uniform(35, 60)) for _ in range(20)]
    radio: dict[str, Any] = {"radio": "b210", "leakage_db": 88, "rolloff_db": 0, "ripple": 0, **UNITS}
    found = flagcore.detect(
        "n65536", flagcore.simulate("n65536", movers + fixed, frames=32 + frames, **radio), clutter=True
    )
    found = found[found["frame"] >= 32]
    found["frame"] -= 32
    pairs, misses, ghosts = _scenes.match(found, [[_scenes.Echo(*mover) for mover in movers]] * frames)
    yield Row("88 dB of leakage with phase noise: missed", 100 * misses / (3 * frames), "%", high=5)
    yield Row("The same: ghosts", ghosts / frames, "a frame", high=0.05)
    yield Row(
        "The same: noise up",
        np.mean([echo.snr_db - seen["snr_db"] for echo, seen in pairs if echo.snr_db > 25]),
        "dB",
        high=1.5,
    )


def _one_path_rows(name: str, found: np.ndarray, frames: int) -> Iterator[Row]:
    weak = found["snr_db"] < np.array([found["snr_db"][found["frame"] == frame].max() for frame in found["frame"]]) - 40
    with_weak = len(set(found["frame"][weak]))
    yield Row(f"{name}: detections", (len(found) - with_weak) / frames, "a frame", low=0.97, high=1.03)
    yield Row(f"{name}: a 20 dB echo beside it found", 100 * with_weak / frames, "%", low=90)


def motion_rows(frames: int, with_gnuradio: bool) -> Iterator[Row]:
    for name, velocity, acceleration in (("70 dB at 45 m/s", 45, 0), ("70 dB, braking at 10 m/s2", 25, -10)):
        strong = {"range_m": 500, "velocity_mps": velocity, "snr_db": 70, "acceleration": acceleration}
        weak = {"range_m": 535, "velocity_mps": velocity - 4, "snr_db": 20, "acceleration": acceleration}
        samples = flagcore.simulate("n65536", [strong, weak], frames=frames, move=True, **UNITS)
        yield from _one_path_rows(name, flagcore.detect("n65536", samples), frames)
    if with_gnuradio:
        yield from _stock_channel_rows(8 * frames)
        yield Row("A noiseless path that fades slowly: detections", slow_fading(30) / 30, "a frame", low=1, high=1)


def through(block: Any, samples: np.ndarray) -> np.ndarray:
    from gnuradio import blocks, gr

    graph, sink = gr.top_block(), blocks.vector_sink_c()
    graph.connect(blocks.vector_source_c(samples), block, sink)
    graph.run()
    return np.array(sink.data(), np.complex64)


def slow_fading(frames: int, name: str = "n65536") -> int:
    """The detections of one path through GNU Radio's Fading Model, with no noise to hide the fit's errors."""
    from gnuradio import channels

    clean = flagcore.simulate(name, [(20.3, 2.2, 60)], frames=frames, noiseless=True)
    return len(flagcore.detect(name, through(channels.fading_model(8, 1e-7, False, 4.0, 5), clean)))


def _stock_channel_rows(frames: int) -> Iterator[Row]:
    """The Channel Model's resampler is true over half of the band, which is what `oversample=2` uses.

    The weak echo passes the Fading Model by, so that it stays at 20 dB.
    """
    from gnuradio import channels

    for name, block, factor in (
        ("Fading Model", channels.fading_model(8, 2e-6, True, 4, 0), 1),
        ("Channel Model, 10 ppm, oversample=2", channels.channel_model(0, 0, 1 + 10e-6), 2),
        ("Channel Model, 10 ppm", channels.channel_model(0, 0, 1 + 10e-6), 1),
    ):
        echoes, size = [(20.3, 2.2, 70), (22.8, 3.1, 20)], 4096 * factor
        passing = 1 if "Fading" in name else 2
        clean = flagcore.simulate("n4096", echoes[:passing], frames=frames + 2, noiseless=True, oversample=factor)
        samples = through(block, clean)[size : size * (frames + 1)]
        samples += flagcore.simulate("n4096", echoes[passing:], frames=frames, oversample=factor)
        yield from _one_path_rows(name, flagcore.detect("n4096", samples, oversample=factor), frames)


def overflow_rows() -> Iterator[Row]:
    random, mover = np.random.default_rng(0), (21.3, 4.4, 40)
    drops = [(int(at), random.uniform(100, 9000)) for at in 4096 * (60 + 40 * np.arange(12) + random.random(12))]
    for clutter in (False, True):
        simulator = Simulator(
            "n4096", [mover], drops=drops, **({"leakage_db": 70, "scatterers": 10} if clutter else {})
        )
        detector, pieces, time_s = Detector("n4096", sample_rate=10e6, clutter=clutter), [], 0.0
        for piece in (piece for _ in range(600) for piece in simulator.step()):
            if isinstance(piece, np.ndarray):
                detector.set_time(1_800_000_000, time_s)
                pieces.append(detector.process(piece))
            time_s += (piece.shape[1] if isinstance(piece, np.ndarray) else piece) / 10e6
        error = np.abs(np.concatenate(pieces)["delay"] - mover[0]).max()
        yield Row(
            f"A dozen overflows, clutter {'on' if clutter else 'off'}: worst delay error", error, "samples", high=0.05
        )

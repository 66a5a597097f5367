"""A measured room with two people in it, as a channel. Its cells come from OpenRadar (Apache-2.0)."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import scipy.fft
import scipy.ndimage

import flagcore
from flagcore import SequenceSet

from .crowds import costs
from .rows import Row
from .timing import Rival, detecting

SET, _PEAK_DB, _WITHIN_DB = "radio65536", 28.0, 4.0
_TIMED_POSITIONS, _TIMED_FRAMES = 12, 16
_CROSS = scipy.ndimage.generate_binary_structure(2, 1)  # A peak is higher than its four neighbours.


def cells_in(path: Path) -> np.ndarray:
    """The amplitude at each [delay, Doppler + 30], for the first antenna, with nothing that stands still."""
    cells = np.load(path, allow_pickle=False)["cells"][0] / 2
    cells[:, cells.shape[1] // 2] = 0
    return cells


def through(flags: SequenceSet, cells: np.ndarray, place: tuple[float, float], frames: int, seed: int) -> np.ndarray:
    """Frames in unit noise, with the room's first delay and middle Doppler at `place`."""
    size, taps = flags.length, np.zeros((cells.shape[1], flags.length), complex)
    taps[:, : len(cells)] = cells.T
    spectrum = scipy.fft.fft(flags.transmit[0]) * np.exp(-2j * np.pi * scipy.fft.fftfreq(size) * place[0])
    echoes = scipy.fft.ifft(scipy.fft.fft(taps) * spectrum) / np.linalg.norm(flags.transmit[0])
    dopplers = np.arange(cells.shape[1]) - cells.shape[1] // 2 + place[1]
    frame = np.sum(echoes * np.exp(2j * np.pi / size * np.outer(dopplers, np.arange(size))), axis=0)
    return (np.tile(frame, frames) + flagcore.simulate(flags, frames=frames, seed=seed)).astype(np.complex64)


def score(found: np.ndarray, cells: np.ndarray, place: tuple[float, float], frames: int) -> tuple[float, float]:
    """The share of the true peaks that are reported, and that of the reports which are invented or too strong."""
    levels = 10 * np.log10(np.abs(cells) ** 2 + 1e-9)
    delays, dopplers = np.indices(cells.shape)
    near = np.abs(found["delay"][:, None, None] - place[0] - delays) <= 1
    near &= np.abs(found["doppler"][:, None, None] - place[1] - dopplers + cells.shape[1] // 2) <= 1
    excess = found["snr_db"][:, None, None] - levels
    peaks = (levels > _PEAK_DB) & (levels == scipy.ndimage.maximum_filter(levels, footprint=_CROSS))
    hits = (near & (np.abs(excess) <= _WITHIN_DB))[:, peaks]
    seen = np.mean([hits[found["frame"] == frame].any(axis=0) for frame in range(frames)])
    return float(seen), float(np.mean(~(near & (excess <= _WITHIN_DB)).any(axis=(1, 2)))) if len(found) else 0.0


def _positions(count: int) -> list[tuple[float, float]]:
    """Of the room's first delay and middle Doppler: zero, and then anywhere that keeps the room in the zone."""
    random = np.random.default_rng(0)
    return [(0.0, 0.0), *((random.uniform(-64, 20), random.uniform(-15, 15)) for _ in range(count - 1))]


def quality_rows(path: Path, places: int) -> Iterator[Row]:
    if not path.exists():
        yield Row.skipped("The measured room", path)
        return
    flags, cells, scores = flagcore.load(SET), cells_in(path), []
    for index, place in enumerate(_positions(places)):
        scores.append(score(flagcore.detect(flags, through(flags, cells, place, 8, index)), cells, place, 8))
    seen, wrong = 100 * np.transpose(scores)
    where = f"the worst of {places} positions"
    yield Row("The measured room: peaks reported", seen.min(), "%", low=90, note=where)
    yield Row("The measured room: reports invented or too strong", wrong.max(), "%", high=5, note=where)


def cost_rows(path: Path, rounds: int) -> Iterator[Row]:
    if not path.exists():
        yield Row.skipped("The measured room", path)
        return
    flags, cells = flagcore.load(SET), cells_in(path)

    def timed(place: tuple[float, float], seed: int) -> Rival:
        def check(found: np.ndarray) -> bool:
            seen, wrong = score(found, cells, place, _TIMED_FRAMES)
            return seen >= 0.9 and wrong <= 0.05

        return detecting(flags, through(flags, cells, place, _TIMED_FRAMES, seed), check)

    measured = [
        costs(flags.length, {"room": timed(place, seed)}, rounds)["room"]
        for seed, place in enumerate(_positions(_TIMED_POSITIONS))
    ]
    cost, rate = max(measured)
    note = f"the worst of {len(measured)} positions"
    yield Row(f"The measured room, {SET}", cost, "FFT-equivalents", rate, high=40, note=note)

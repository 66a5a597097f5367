"""Streams of packets with known truth, and a search of every start and frequency to judge ours by."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.fft

import flagcore

SET, OFFSET = "preamble256", 0.12
_TAILS = 128  # Samples on each side of a packet, for its fractional delay.


class Stream(NamedTuple):
    """In unit noise. `truth` has the fields of a preamble's record."""

    samples: np.ndarray
    truth: np.ndarray

    @classmethod
    def of(
        cls,
        snrs_db: Sequence[float] | np.ndarray,
        seed: int = 0,
        payload: int = 1000,
        gaps: tuple[int, int] = (0, 200),
        offsets: tuple[float, float] = (-OFFSET, OFFSET),
    ) -> "Stream":
        """Each preamble starts between samples, and QPSK of its own power follows it at once."""
        random, head, count = np.random.default_rng(seed), flagcore.preamble(SET), len(snrs_db)
        steps = len(head) + payload + 1 + random.integers(gaps[0], gaps[1] + 1, count)
        fields = {
            "start": _TAILS + np.cumsum(steps) - steps + random.random(count),
            "frequency": random.uniform(*offsets, count),
            "phase": random.uniform(-np.pi, np.pi, count),
            "amplitude": np.sqrt(10 ** (np.asarray(snrs_db) / 10) / len(head)),
        }
        samples = random.standard_normal(2 * (steps.sum() + 4096)).view(complex) / np.sqrt(2)
        size = len(head) + payload + 2 * _TAILS
        length = scipy.fft.next_fast_len(2 * size)
        for start, frequency, phase, amplitude in zip(*fields.values(), strict=True):
            spectrum = scipy.fft.fft(np.r_[head, qpsk(random, payload)], length)
            late = _TAILS + start % 1
            wave = scipy.fft.ifft(spectrum * np.exp(-2j * np.pi * scipy.fft.fftfreq(length) * late))[:size]
            turns = np.exp(1j * (phase + 2 * np.pi * frequency * (np.arange(size) - late)))
            samples[int(start) - _TAILS :][:size] += amplitude * wave * turns
        return cls(
            samples.astype(np.complex64), np.rec.fromarrays(list(fields.values()), [(name, float) for name in fields])
        )

    def match(self, starts: np.ndarray, within: float = 1.0) -> tuple[np.ndarray, np.ndarray, int]:
        """The indices of the packets that were found and of their reports, and the count of other reports."""
        if not len(starts):
            return np.zeros(0, int), np.zeros(0, int), 0
        true = self.truth["start"]
        after = np.searchsorted(starts, true - within).clip(max=len(starts) - 1)
        hits = np.flatnonzero(np.abs(starts[after] - true) <= within)
        return hits, after[hits], len(starts) - len(hits)

    def is_found(self, starts: np.ndarray) -> bool:
        return len(self.match(starts)[0]) == len(starts) == len(self.truth)


def qpsk(random: np.random.Generator, count: int) -> np.ndarray:
    return np.exp(0.5j * np.pi * (random.integers(0, 4, count) + 0.5))


def find(finder: flagcore.PreambleDetector, samples: np.ndarray) -> np.ndarray:
    return np.concatenate(list(finder.stream(samples)))


def exhaustive(stream: Stream, threshold: float) -> list[int]:
    """The packets whose correlation, over its window's power, passes `threshold` within a bin of their place.

    The grid is an eighth of a sample by an eighth of a bin. A higher peak elsewhere is not held against it.
    """
    head = flagcore.preamble(SET)
    size, steps, found = len(head), np.arange(-8, 9) / 8, []
    times, turns = np.arange(2 * size), -2j * np.pi * scipy.fft.fftfreq(8 * size)
    heads = scipy.fft.ifft(scipy.fft.fft(head, 8 * size) * np.exp(np.outer(size // 2 + steps, turns)))[:, : 2 * size]
    ramps = np.exp(-2j * np.pi * np.outer(times, steps) / size)
    for index, (start, frequency) in enumerate(stream.truth[["start", "frequency"]].tolist()):
        window = stream.samples[round(start) - size // 2 :][: 2 * size] * np.exp(-2j * np.pi * frequency * times)
        top = np.abs((heads.conj() * window) @ ramps).max() ** 2
        found += [index] * bool(top > threshold * np.sum(np.abs(window[size // 2 :][:size]) ** 2))
    return found


def bounds(stream: Stream) -> np.ndarray:
    """The mean Cramer-Rao variances of start, frequency and phase, from the signal model's own derivatives."""
    head = np.pad(flagcore.preamble(SET), 1024).astype(complex)
    slope = scipy.fft.ifft(scipy.fft.fft(head) * 2j * np.pi * scipy.fft.fftfreq(len(head)))
    variances = []
    for frequency, amplitude in stream.truth[["frequency", "amplitude"]][:200].tolist():
        by = [
            -slope - 2j * np.pi * frequency * head,
            2j * np.pi * (np.arange(len(head)) - 1024) * head,
            1j * head,
            head,
        ]
        variances.append(np.diag(np.linalg.inv(2 * amplitude**2 * (np.conj(by) @ np.transpose(by)).real))[:3])
    return np.mean(variances, axis=0)

"""Why a stream gives no detection, or too many: the likely cause, and its remedy."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.fft

from .._echo.waveforms import Waveforms
from .._fit.single import SingleEchoFit
from .._fit.solution import Solution
from .._frames.oversampling import Decimator
from .._search.outside import plane_search
from .._search.task import Task
from .._sequences.curtains import chirp
from .._sequences.sets import SequenceSet, built_in_names, fingerprint, load


class Sighting(NamedTuple):
    delay: float  # From the first sample, in the set's samples.
    doppler: float
    snr: float


class Spotter:
    """Finds the strongest clear echo anywhere in the first frames of some samples."""

    def __init__(self, waveforms: Waveforms, oversample: int) -> None:
        size = waveforms.frame_length
        self._level = math.log(size * waveforms.length * waveforms.count) + 14
        self._fit = SingleEchoFit(waveforms)
        self._search, self._decimator = plane_search(waveforms, self._level), Decimator(size, oversample, 0, 1)
        self._windows = 1 if size == waveforms.length else 64  # Any window of a periodic stream holds a whole frame.

    def __call__(self, samples: np.ndarray) -> Sighting | None:
        residuals, decimator = self._fit.residuals, self._decimator
        seen = []
        for start in range(0, len(samples) - decimator.size + 1, decimator.size // 2)[: self._windows]:
            usable = residuals.load(decimator(samples[start : start + decimator.size].astype(np.complex64)))
            if not len(usable):
                continue
            (found,), (echo,), _, (leftover,) = self._fit(self._search(residuals, usable))
            if found and (snr := echo["energy"] * residuals.geometry.size / leftover) > self._level:
                seen.append(Sighting(float(echo["delay"]) + start / decimator.factor, float(echo["doppler"]), snr))
        return max(seen, key=lambda each: each.snr, default=None)


def _has_chirp(sequences: SequenceSet, samples: np.ndarray) -> bool:
    """Whether some row's chirp may be in the first samples. This is far cheaper than a Spotter."""
    if len(samples := samples[: sequences.length]) < sequences.length or not np.isfinite(samples).all():
        return False
    lines = (
        np.abs(scipy.fft.fft(samples * chirp(len(samples), curtain).conj())) ** 2 for curtain in sequences.curtains
    )
    return any(line.max() > (math.log(len(line)) + 4) * line.mean() for line in lines)


def _other_sets(own: SequenceSet, oversample: int, samples: np.ndarray) -> Iterator[tuple[float, str]]:
    """The SNR and name of each other built-in set that is in the samples."""
    for name in built_in_names():
        other = load(name)
        likely = fingerprint(other) != fingerprint(own) and (oversample > 1 or _has_chirp(other, samples))
        if likely and (seen := Spotter(Waveforms(other, other.frame_length), oversample)(samples)):
            yield seen.snr, name


def _in_its_frame(task: Task, delay: float, oversample: int, offset: int) -> float:
    """A delay that was counted from a sample `offset` into a frame."""
    return math.remainder(delay + offset / oversample, task.layout.spacing)


def outside_taps(task: Task, oversample: int, samples: np.ndarray, offset: int) -> str | None:
    """For a sounder: says so if the strongest path in `samples` lies outside the region."""
    if not (samples.any() and (place := Spotter(task.waveforms, oversample)(samples))):
        return None
    delay = _in_its_frame(task, place.delay, oversample, offset)
    if task.region.widened(1, 0.5).holds(delay, place.doppler):
        return None
    return (
        f"the strongest path, at delay {delay:.1f} and Doppler {place.doppler:.1f}, is outside what is sounded, and "
        "leaks into the taps. Widen the delays or max_doppler, use sync (--sync), or calibrate"
    )


def find_set(
    task: Task, sequences: SequenceSet, oversample: int, samples: np.ndarray, offset: int, others: bool
) -> str | None:
    """What is in `samples`, whose first lies `offset` samples into a frame. `others` tries the built-in sets too."""
    if not samples.any():
        return None
    spotter, region = Spotter(task.waveforms, oversample), task.region
    place, (snr, name) = (
        spotter(samples),
        max(_other_sets(sequences, oversample, samples) if others else (), default=(0, "")),
    )
    if snr > (1.1 * place.snr if place else 0):  # Sets that were designed from one seed can be much alike.
        return f"no detection: the stream holds another set, {name}. Name that set instead"
    if place:
        delay = _in_its_frame(task, place.delay, oversample, offset)
        if region.holds(delay, place.doppler):
            return "no detection: there are only echoes of another sequence, or fixed echoes that clutter removes"
        return (
            f"no detection: the set is there, but the echo at delay {delay:.1f}, Doppler {place.doppler:.1f} "
            "is outside the search. If the stream starts in mid-frame, use sync (--sync). If that is the radio's "
            "delay, calibrate"
        )
    if spotter(samples.conj()):
        return "no detection: I and Q are swapped. Swap them back with swap_iq (--swap-iq)"
    return None


def saturation(solution: Solution, frame: int, max_targets: int, calibrated: bool, clutter: bool) -> str:
    """Why a frame held more than could be reported."""
    echoes = solution.echoes.of(frame)
    cause = f"the scene holds more than max_targets ({max_targets}) allows for: raise it, or search less of the zone"
    if len(echoes) > 2:
        top = echoes[echoes["energy"].argmax()]
        beside = (np.abs(echoes["doppler"] - top["doppler"]) < 0.5) & (np.abs(echoes["delay"] - top["delay"]) < 12)
        if top["energy"] > 1e4 * solution.noise[frame] and beside.mean() > 0.6:
            remedy = "calibrate again" if calibrated else "calibrate"
            cause = f"an uneven response smears a strong echo over its neighbours: {remedy}, or lower dynamic_range"
        elif not clutter and np.mean(np.abs(echoes["doppler"]) < 0.1) > 0.6:
            cause = "most of the echoes do not move: turn on clutter, or raise max_targets"
    return f"frames are saturated, and only their strongest echoes are reported. Most likely {cause}"

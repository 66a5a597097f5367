"""Find a strong echo anywhere in the plane, by both line searches at great length, or by a sweep."""

import functools
import math

import numpy as np

from .._echo.layout import Layout
from .._echo.region import Region
from .._echo.sweep import delays_of, sweep
from .._echo.waveforms import Waveforms
from .._fit import patches
from .._fit.echoes import CANDIDATE
from .._fit.reference import Reference
from .._fit.residuals import Residuals
from .curtains import CurtainSearch
from .peaks import PeakSearch
from .task import GUARD, Task

_NEAR = 1 / 8  # Of the plane's width. A radio's own delay is short, so most echoes lie there, and are cheaper to find.
_SWEPT = 2**19  # Bins times the period that a sweep covers on each side, unless the zone has more.
_MOST_CURTAINS = 4
# A tone that is further under the best than this share of its amplitude, and so many of the noise's, cannot beat it.
_RIVAL_SHARE = 0.97
_RIVAL_NOISE = 2.0
# Along a ridge the slowest peak is taken: one at this many bins loses half of this share of its power.
_SLOW_BINS = 8.0
_SLOW_FAVOUR = 0.3
# An echo under so many thresholds, and raises the noise by under this share, is not worth the whole plane.
_HARMLESS_THRESHOLDS = 8.0
_HARMLESS_SHARE = 0.025
_TURNS_PER_CELL = 4


class CurtainPlane:
    """In the first look of one frame at a time.

    With a `share` under 1, it covers only that share of the delays and Dopplers, around zero. `smeared` also takes a
    curtain whose peak hardly stands out, as when the clocks slip within a frame.
    """

    def __init__(self, waveforms: Waveforms, threshold: float, share: float = 1, smeared: bool = False) -> None:
        self._least_peak = 0.0 if smeared else 1.0  # A peak's power over its tone's. A mere chirp gives half.
        delays = share * min(waveforms.period / 2, waveforms.frame_length)
        dopplers = share * waveforms.length / 2
        region = Region(-delays, delays, -dopplers, dopplers)
        self._curtains = CurtainSearch(waveforms, region, threshold, Layout())
        self._peaks = PeakSearch(waveforms, region, max(2, self._curtains.phases), Layout(), threshold)

    def __call__(self, residuals: Residuals, frames: np.ndarray) -> np.ndarray:
        """The best candidate in the one frame, if there is any."""
        curtains = self._curtains(residuals, frames).curtains
        if len(curtains):
            amplitudes = np.sqrt(curtains["power"])
            least = _RIVAL_SHARE * amplitudes[0] - _RIVAL_NOISE * math.sqrt(residuals.levels["noise"][frames[0]])
            curtains = curtains[amplitudes >= least][:_MOST_CURTAINS]
        peaks = self._peaks(residuals, curtains)
        peaks = peaks[np.greater(peaks["power"], self._least_peak * curtains["power"])]
        return peaks[np.argsort(-peaks["power"])[:1]]


class SweptPlane:
    """The same for a plain set, up to the `fastest` Doppler."""

    def __init__(self, waveforms: Waveforms, threshold: float, fastest: float | None = None) -> None:
        self._waveforms = waveforms
        self._threshold = threshold
        fastest = fastest or max(waveforms.zone[1] + GUARD, _SWEPT / waveforms.period / waveforms.count)
        self._fastest = min(fastest, waveforms.length / 2)
        self._delays = delays_of(waveforms.period)

    def __call__(self, residuals: Residuals, frames: np.ndarray) -> np.ndarray:
        best = np.zeros(1, CANDIDATE)
        best_merit = 0.0
        means = []
        for doppler, powers in sweep(self._waveforms, residuals.looks(frames[0], 1)[0], -self._fastest, self._fastest):
            means.append(powers.mean())
            row, phase, lag = np.unravel_index(powers.argmax(), powers.shape)
            power = float(powers[row, phase, lag])
            merit = power * (1 - _SLOW_FAVOUR * abs(doppler) / (abs(doppler) + _SLOW_BINS))
            if merit > best_merit:
                best_merit = merit
                fitted_row = row if residuals.geometry.senders == 1 else 0
                best[0] = frames[0], fitted_row, self._delays[phase, lag], doppler, power
        return best if best["power"][0] > self._threshold * np.mean(means) else best[:0]


def plane_search(waveforms: Waveforms, threshold: float, smeared: bool = False) -> CurtainPlane | SweptPlane:
    """Its call gives the best candidate in the first look of one frame, if that passes the threshold."""
    if waveforms.plain:
        return SweptPlane(waveforms, threshold)
    return CurtainPlane(waveforms, threshold, smeared=smeared)


def sharpened(residuals: Residuals, reference: Reference, candidates: np.ndarray) -> np.ndarray:
    """Candidates from the first frame of a CPI, moved to the best of the whole CPI's finer Dopplers."""
    geometry = residuals.geometry
    if not len(candidates) or geometry.frames == 1:
        return candidates
    middle = patches.LAGS // 2
    either_side = patches.from_samples(residuals, reference, candidates)[..., middle - 1 : middle + 1]
    by_frame = either_side.reshape(len(candidates), geometry.elements, geometry.frames, -1, 2).sum(axis=3)
    turns = _TURNS_PER_CELL * geometry.frames
    powers = np.sum(np.abs(np.fft.fft(by_frame, turns, axis=2)) ** 2, axis=1).max(axis=2)
    candidates["doppler"] += np.fft.fftfreq(turns, geometry.spacing / geometry.length)[powers.argmax(axis=1)]
    candidates["power"] = powers.max(axis=1) / geometry.frames / reference.share
    return candidates


class OutsideSearch:
    """For a clear curtain with no peak in the region. Its echo would raise the noise, and hide weaker ones."""

    def __init__(self, task: Task) -> None:
        waveforms = task.waveforms
        self._whole = task.whole
        self._plane = functools.cache(lambda share: CurtainPlane(waveforms, 2 * task.to_propose, share))
        zone_is_small = 2 * max(map(abs, task.region.widened(GUARD))) < _NEAR * waveforms.length / 2
        self._shares = (_NEAR, 1.0) if zone_is_small else (1.0,)
        self._harmless = min(_HARMLESS_THRESHOLDS * task.to_propose, _HARMLESS_SHARE * waveforms.frame_length)
        if task.prepared:
            for share in self._shares:
                self._plane(share)

    def __call__(self, residuals: Residuals, frames: np.ndarray, tones: np.ndarray) -> np.ndarray:
        """At most one candidate for each of the frames, whose clear curtains have the powers `tones`."""
        found = [np.zeros(0, CANDIDATE)]
        for frame, tone in zip(frames.tolist(), tones.tolist(), strict=True):
            is_harmless = tone < self._harmless * residuals.levels["noise"][frame]
            for share in self._shares[:1] if is_harmless else self._shares:
                far = self._plane(share)(residuals, np.array([frame]))
                if len(far) and far["power"][0] * residuals.geometry.looks > tone:
                    found.append(far)
                    break
        return sharpened(residuals, self._whole, np.concatenate(found))

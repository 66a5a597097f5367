"""Find a strong echo anywhere in the plane, by both line searches at great length, or by a sweep."""

import functools
import math

import numpy as np

from .._compute.lanes import joined
from .._echo.layout import Layout
from .._echo.region import Region
from .._echo.sweep import delays_of, sweep
from .._echo.waveforms import Waveforms
from .._fit.echoes import GUESS
from .._fit.fit import Fit
from .curtains import CurtainSearch
from .peaks import PeakSearch
from .task import GUARD, Task

_NEAR = 1 / 8  # Of the plane's width. A radio's own delay is short, so most echoes lie there, and are cheaper to find.
_SWEPT = 2**19  # Bins times the period that a sweep covers on each side, unless the zone has more.


class _CurtainPlane:
    """In the first look of one frame at a time.

    With a `share` under 1, it covers only that share of the delays and Dopplers, around zero. `smeared` also takes a
    curtain whose peak hardly stands out, as when the clocks slip within a frame.
    """

    def __init__(
        self, waveforms: Waveforms, level: float, batch: int = 1, share: float = 1, smeared: bool = False
    ) -> None:
        self._least = 0.0 if smeared else 1.0  # A peak's power over its tone's. A bare chirp gives half.
        delays, dopplers = share * min(waveforms.period / 2, waveforms.frame_length), share * waveforms.length / 2
        region = Region(-delays, delays, -dopplers, dopplers)
        self._curtains = CurtainSearch(waveforms, region, batch, level, Layout())
        self._peaks = PeakSearch(waveforms, region, max(2, self._curtains.phases), Layout(), level)

    def __call__(self, fit: Fit, active: np.ndarray) -> np.ndarray:
        curtains = self._curtains(fit, active)
        if len(curtains):  # A tone far below the best cannot beat it.
            noise = fit.state["noise"][active[0]]
            amplitudes = np.sqrt(curtains["power"])
            curtains = curtains[amplitudes >= 0.97 * amplitudes[0] - 2 * math.sqrt(noise)][:4]
        guesses = self._peaks(fit, curtains)
        guesses = guesses[np.greater(guesses["power"], self._least * curtains["power"])]
        return guesses[np.argsort(-guesses["power"])[:1]]


class SweptPlane:
    """The same for a plain set, up to the `fastest` Doppler."""

    def __init__(self, waveforms: Waveforms, level: float, fastest: float | None = None) -> None:
        self._waveforms, self._level = waveforms, level
        fastest = fastest or max(waveforms.zone[1] + 2, _SWEPT / waveforms.period / waveforms.count)
        self._fastest, self._delays = min(fastest, waveforms.length / 2), delays_of(waveforms.period)

    def __call__(self, fit: Fit, active: np.ndarray) -> np.ndarray:
        frame, best, score, means = joined(fit.residuals[active[0], 0], fit.size), np.zeros(1, GUESS), 0.0, []
        for doppler, powers in sweep(self._waveforms, frame, -self._fastest, self._fastest):
            (row, *place), top = np.unravel_index(powers.argmax(), powers.shape), float(powers.max())
            means.append(powers.mean())
            if (own := top * (0.7 + 0.3 / (1 + abs(doppler) / 8))) > score:  # Along a ridge, the slowest.
                best[0], score = (
                    (active[0], row * (fit.layout.senders == 1), self._delays[tuple(place)], doppler, top),
                    own,
                )
        return best[: int(best["power"][0] > self._level * np.mean(means))]


def plane_search(waveforms: Waveforms, level: float, smeared: bool = False) -> _CurtainPlane | SweptPlane:
    """Its call gives the best guess in the first look of one frame, if that passes `level`."""
    return SweptPlane(waveforms, level) if waveforms.plain else _CurtainPlane(waveforms, level, smeared=smeared)


class OutsideSearch:
    """For a clear curtain with no peak in the region. Its echo would raise the noise, and hide weaker ones."""

    def __init__(self, task: Task, batch: int, prepared: bool) -> None:
        waveforms, self._whole = task.waveforms, task.whole
        self._plane = functools.cache(lambda share: _CurtainPlane(waveforms, 2 * task.to_propose, batch, share))
        near = 2 * max(map(abs, task.region.widened(GUARD))) < _NEAR * waveforms.length / 2
        self._shares = (_NEAR, 1.0) if near else (1.0,)
        self._harmless = min(8 * task.to_propose, 0.025 * waveforms.frame_length)  # Not worth the whole plane.
        for share in self._shares if prepared else ():
            self._plane(share)

    def __call__(self, fit: Fit, frames: np.ndarray, tones: np.ndarray) -> np.ndarray:
        """At most one guess for each frame, whose clear curtain has the power `tones[frame]`."""
        found = [np.zeros(0, GUESS)]
        for frame in frames.tolist():
            for share in self._shares[: 1 if tones[frame] < self._harmless * fit.state["noise"][frame] else 2]:
                far = self._plane(share)(fit, np.array([frame]))
                if len(far) and far["power"][0] * fit.looks > tones[frame]:
                    found.append(far)
                    break
        return fit.sharpen(self._whole, np.concatenate(found))

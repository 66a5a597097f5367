"""Ways to propose each frame's next echoes: the Flag method's two line searches, or every line of the zone.

A search takes a `Fit` and the frames to look at, and returns guesses frame by frame.
"""

import math
from collections.abc import Callable

import numpy as np

from .._echo.layout import Layout
from .._echo.region import Region
from .._echo.waveforms import Waveforms
from .._fit.echoes import GUESS
from .._fit.fit import Fit
from .._kernel import brief_kernel
from .carriers import room_for_carriers
from .curtains import CURTAIN, CurtainSearch, delay_phases
from .peaks import PeakSearch
from .task import GUARD, Task

Search = Callable[[Fit, np.ndarray], np.ndarray]
_WORTH_REFINING = 0.6  # Of the threshold: the most that a guess loses by lying between searched points.
_NEAR = 1 / 8
_LONGEST_PREPARED = 2**17  # For longer frames, the search of the whole plane takes seconds to set up.


@brief_kernel
def promising(guesses: np.ndarray, state: np.ndarray, level: float) -> np.ndarray:
    """The guesses that may reach `level` noise powers once refined, sorted in place by frame and falling power."""
    total, spare = 0, np.empty(1, GUESS)
    for guess in guesses:
        if guess.power > _WORTH_REFINING * level * state[guess.frame].noise:
            spare[0], place = guess, total
            while place and (guesses[place - 1].frame, -guesses[place - 1].power) > (spare[0].frame, -spare[0].power):
                guesses[place] = guesses[place - 1]
                place -= 1
            guesses[place] = spare[0]
            total += 1
    return guesses[:total]


class PlaneSearch:
    """Both lines at great length, in the first look of one frame at a time: finds the strongest echo anywhere.

    With a `share` under 1, it covers only that share of the delays and Dopplers, around zero. `smeared` also takes a
    curtain whose peak hardly stands out, as when the clocks slip within a frame.
    """

    def __init__(
        self, waveforms: Waveforms, level: float, curtains: int = 0, share: float = 1.0, smeared: bool = False
    ) -> None:
        self._least = 0.0 if smeared else 1.0  # A peak's power over its tone's. A bare chirp gives half.
        delays, dopplers = share * min(waveforms.period / 2, waveforms.frame_length), share * waveforms.length / 2
        region = Region(-delays, delays, -dopplers, dopplers)
        fewest = curtains * delay_phases(waveforms, region)
        self._curtains = CurtainSearch(waveforms, region, 1, level, Layout(), fewest=fewest)
        self._peaks = PeakSearch(waveforms, region, max(2, self._curtains.phases), Layout(), level)

    def __call__(self, fit: Fit, active: np.ndarray) -> np.ndarray:
        curtains = self._curtains(fit, active)[0]
        if len(curtains):  # A tone far below the best cannot beat it.
            noise = fit.state["noise"][active[0]]
            amplitudes = np.sqrt(curtains["power"])
            curtains = curtains[amplitudes >= 0.97 * amplitudes[0] - 2 * math.sqrt(noise)][:4]
        guesses = self._peaks(fit, curtains)
        guesses = guesses[np.greater(guesses["power"], self._least * curtains["power"])]
        return guesses[np.argsort(-guesses["power"])[:1]]


@brief_kernel
def _unexplained(
    curtains: np.ndarray, guesses: np.ndarray, strongest: np.ndarray, state: np.ndarray, level: float
) -> np.ndarray:
    """(frame, its best curtain or -1, its best guess or -1) for the frames with a clear tone that no guess explains.

    An echo's peak has twice the power of its tone. A curtain whose peak lies elsewhere gives half.
    """
    best = np.full((len(strongest), 3), -1)
    for index in range(len(curtains) - 1, -1, -1):
        entry = best[curtains[index].frame]
        entry[1] = index
        if entry[2] < 0 or guesses[index].power > guesses[entry[2]].power:
            entry[2] = index
    total = 0
    for frame, (_, curtain, guess) in enumerate(best):
        clear = level * state[frame].noise
        searched, promised = (curtains[curtain].power, guesses[guess].power) if curtain >= 0 else (0.0, 0.0)
        if promised < 1.2 * strongest[frame] and strongest[frame] > (1 if searched > clear else 1.5) * clear:
            best[total, 0], best[total, 1], best[total, 2] = frame, curtain, guess
            total += 1
    return best[:total]


class FlagSearch:
    """Find the region's curtains, and then the peak along each.

    A clear curtain with no peak would hide weaker ones, so it is explained too: as an echo outside the region, or
    else as a bare chirp, such as another set's.
    """

    def __init__(self, task: Task, batch: int) -> None:
        waveforms, region, self._senders = task.waveforms, task.region.widened(GUARD), task.layout.senders
        self._waveforms, self._level = waveforms, task.to_propose
        self._curtains = CurtainSearch(waveforms, region, batch, self._level, task.layout, task.row)
        self._peaks = PeakSearch(
            waveforms, region, max(2, self._curtains.phases), task.layout, self._level / self._senders
        )
        self._planes: dict[float, PlaneSearch] = {}
        # A radio's own delay is short, so most echoes outside the region are near it, and cheaper to find.
        near = 2 * max(map(abs, region)) < _NEAR * waveforms.length / 2
        self._harmless = min(8 * self._level, 0.025 * waveforms.frame_length)  # Too weak to be worth the whole plane.
        self._shares = (_NEAR, 1.0) if near else (1.0,)
        for share in self._shares if waveforms.frame_length <= _LONGEST_PREPARED else ():
            self._plane(share)

    def _plane(self, share: float) -> PlaneSearch:
        if share not in self._planes:
            self._planes[share] = PlaneSearch(self._waveforms, 2 * self._level, 1, share)
        return self._planes[share]

    def _outside(self, fit: Fit, frame: int, least: float) -> np.ndarray:
        """One guess, or none, for an echo of over `least` energy that may lie outside the region."""
        now = fit.state[frame]
        for share in self._shares:
            if share > _NEAR and self._shares[0] < share and least < self._harmless * now["noise"]:
                break
            before = now["work"]
            far = self._plane(share)(fit, np.array([frame]))
            now["work"] = before + (now["work"] - before) / fit.looks
            if len(far) and far["power"][0] * fit.looks > least:
                return fit.sharpen(far)
        return far[:0]

    def __call__(self, fit: Fit, active: np.ndarray) -> np.ndarray:
        curtains, strongest = self._curtains(fit, active)
        guesses = self._peaks(fit, curtains)
        more = []
        for frame, curtain, guess in _unexplained(curtains, guesses, strongest, fit.state, self._level).tolist():
            now = fit.state[frame]
            if now["work"] > fit.limits.ceiling:
                now["stopped"] = 1
            elif len(
                far := self._outside(fit, frame, max(guesses["power"][guess] if guess >= 0 else 0, strongest[frame]))
            ):
                more.append(far)
            elif curtain >= 0 and not guesses["power"][curtain] and curtains["alone"][curtain]:
                _, row, tone, _, power, _ = curtains[curtain].item()
                if room_for_carriers(fit.echoes[frame, : now["count"]], fit.rows) > 0:
                    more.append(fit.sharpen(np.array([(frame, fit.rows + row, 0.0, tone, power)], GUESS)))
        guesses = np.concatenate([guesses, *more]) if more else guesses
        if self._senders > 1:  # A target found through any sender is fitted through all, as row 0.
            guesses["row"] *= guesses["row"] >= fit.rows
        return guesses


class ExhaustiveSearch:
    """The baseline: a correlation for every half cell of Doppler, at every half sample of delay."""

    def __init__(self, task: Task) -> None:
        waveforms, region, layout = task.waveforms, task.region.widened(GUARD), task.layout
        self._peaks = PeakSearch(waveforms, region, 2, layout, along_curtain=False)
        steps = 2 * max(layout.span(waveforms.frame_length) // waveforms.length, 1)
        dopplers = np.arange(math.ceil(steps * region.min_doppler), math.floor(steps * region.max_doppler) + 1) / steps
        rows = waveforms.count // layout.senders
        self._lines = np.zeros(rows * len(dopplers), CURTAIN)
        self._lines["row"], self._lines["tone"] = np.repeat(np.arange(rows), len(dopplers)), np.tile(dopplers, rows)
        self._lines["turn"] = np.tile(dopplers, rows) * layout.spacing / waveforms.length

    def __call__(self, fit: Fit, active: np.ndarray) -> np.ndarray:
        """Each frame's highest cell."""
        best = np.zeros(len(active), GUESS)
        for slot, frame in enumerate(active):
            self._lines["frame"] = frame
            guesses = self._peaks(fit, self._lines)
            best[slot] = guesses[guesses["power"].argmax()]
        return best

"""Ways to propose each frame's next echo: the Flag method's two line searches, or every line of the zone."""

import math

import numpy as np

from .._kernel import brief_kernel
from .curtains import CURTAIN, CurtainSearch, delay_phases
from .fit import GUESS, Fit
from .peaks import PeakSearch
from .region import Region
from .waveforms import Waveforms


@brief_kernel
def no_guesses(active: np.ndarray) -> np.ndarray:
    guesses = np.zeros(len(active), GUESS)
    for slot, frame in enumerate(active):
        guesses[slot].frame = frame
    return guesses


class TwoStepSearch:
    """Find the curtains, then the peak along each."""

    def __init__(self, waveforms: Waveforms, region: Region, batch: int, level: float, row: int = -1) -> None:
        self._curtains = CurtainSearch(waveforms, region, batch, level, row)
        self._peaks = PeakSearch(waveforms, region, max(2, delay_phases(waveforms, region)))

    def __call__(self, fit: Fit, active: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The guesses, the curtains that were searched, and each frame's strongest tone."""
        curtains, strongest = self._curtains(fit.residuals, active, fit.echoes, fit.state)
        guesses = no_guesses(active)
        self._peaks(fit.residuals, curtains, guesses)
        return guesses, curtains, strongest


class PlaneSearch(TwoStepSearch):
    """The same two lines at their full length, for one frame at a time: finds a strong echo anywhere."""

    def __init__(self, waveforms: Waveforms, level: float) -> None:
        delays, dopplers = min(waveforms.period / 2, waveforms.frame_length), waveforms.length / 2
        super().__init__(waveforms, Region(-delays, delays, -dopplers, dopplers), 1, level)


@brief_kernel
def _unexplained(
    guesses: np.ndarray, curtains: np.ndarray, strongest: np.ndarray, state: np.ndarray, level: float
) -> np.ndarray:
    """The frames with a clear tone that their guess does not explain.

    An echo's peak has twice the power of its tone. A curtain whose peak lies elsewhere gives half.
    """
    searched = np.zeros(len(guesses))
    for curtain in curtains:
        searched[curtain.slot] = max(searched[curtain.slot], curtain.power)
    slots, total = np.empty(len(guesses), np.int64), 0
    for slot, guess in enumerate(guesses):
        clear = level * state[guess.frame].noise
        if guess.power < 1.2 * strongest[slot] and (searched[slot] > clear or strongest[slot] > 1.5 * clear):
            slots[total] = slot
            total += 1
    return slots[:total]


class FlagSearch:
    """Two line searches over the region. An echo from outside it is found too, rather than left as a ghost."""

    def __init__(self, waveforms: Waveforms, region: Region, batch: int, level: float, row: int) -> None:
        self._waveforms, self._level = waveforms, level
        self._near = TwoStepSearch(waveforms, region, batch, level, row)
        self._far: PlaneSearch | None = None  # Built on first need: many streams never have one.

    def __call__(self, fit: Fit, active: np.ndarray) -> np.ndarray:
        guesses, curtains, strongest = self._near(fit, active)
        for slot in _unexplained(guesses, curtains, strongest, fit.state, self._level):
            self._far = self._far or PlaneSearch(self._waveforms, 2 * self._level)
            far = self._far(fit, active[slot : slot + 1])[0][0]
            if far["power"] > guesses["power"][slot]:
                guesses[slot] = far
        return guesses


class ExhaustiveSearch:
    """The baseline: a correlation for every half bin of Doppler, at every half sample of delay."""

    def __init__(self, waveforms: Waveforms, region: Region) -> None:
        self._peaks = PeakSearch(waveforms, region, 2, along_curtain=False)
        dopplers = np.arange(math.ceil(2 * region.min_doppler), math.floor(2 * region.max_doppler) + 1) / 2
        self._lines = np.zeros(waveforms.count * len(dopplers), CURTAIN)
        self._lines["row"] = np.repeat(np.arange(waveforms.count), len(dopplers))
        self._lines["tone"] = np.tile(dopplers, waveforms.count)

    def __call__(self, fit: Fit, active: np.ndarray) -> np.ndarray:
        guesses = no_guesses(active)
        for slot, frame in enumerate(active):
            self._lines["slot"], self._lines["frame"] = slot, frame
            self._peaks(fit.residuals, self._lines, guesses)
        return guesses

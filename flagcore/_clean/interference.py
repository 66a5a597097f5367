"""Other people's signals. Narrow ones are cut out of the spectrum, and what still stands out in time is blanked."""

import functools
from typing import Any

import numpy as np

from .._echo.region import Region
from .._echo.waveforms import Waveforms
from .._fit.fit import Fit
from .bursts import Bursts
from .levels import energy_of
from .narrow import Narrow

_LONGEST_PREPARED = 2**17  # For longer frames, the short-time transform is set up when it is first needed.


class Interference:
    """The masks of one `Fit`'s frames. `level` is the detection threshold, in noise powers."""

    def __init__(self, fit: Fit, waveforms: Waveforms, region: Region, level: float) -> None:
        self._fit, self._narrow = fit, functools.cache(lambda: Narrow(fit, waveforms, region, level))
        if fit.size <= _LONGEST_PREPARED:
            self._narrow()
        self._bursts = Bursts(fit, (waveforms.frame_length - waveforms.length) // 2)
        self._masks: dict[int, list[tuple[Any, int, Any]]] = {}  # By frame: who made each, its plane, and the mask.
        self._done: set[int] = set()

    def start(self) -> None:
        self._masks.clear()
        self._done.clear()

    def find(self, frame: int, survey: np.ndarray, early: bool) -> float:
        """Mask the frame's disturbed looks. Returns the energy that this removes.

        An `early` call comes before any echo is subtracted, and spares whatever may be one. One more may follow.
        """
        if frame in self._done:
            return 0.0
        fit, now = self._fit, self._fit.state[frame]
        self._done.update(() if early else (frame,))
        before, quiet = now["energy"], float(0.25 + 0.75 * now["masked"])  # What has been cut is not the floor.
        for look in np.flatnonzero(survey["uneven" if early else "disturbed"]).tolist():
            plane, energy = frame * fit.looks + look, float(survey["energy"][look])
            if survey["coloured"][look]:
                narrow = self._narrow()
                energy = self._add(frame, plane, narrow, narrow.find(plane, quiet, None if early else energy), energy)
            self._add(frame, plane, self._bursts, self._bursts.find(plane, quiet), energy)
        return before - now["energy"]

    def _add(self, frame: int, plane: int, maker: Any, found: tuple[Any, float, float], energy: float) -> float:
        """Keep and apply a mask that was `found` in a plane of this `energy`. Returns the energy that is left."""
        (mask, share, work), now, left = found, self._fit.state[frame], energy
        if share:
            self._masks.setdefault(frame, []).append((maker, plane, mask))
            left, more = maker.cut(plane, mask)
            taken = share * (1 - now["masked"]) / self._fit.looks
            now["masked"], now["kept"], work = (
                now["masked"] + taken,
                now["kept"] * (1 - taken / (1 - now["masked"])),
                work + more,
            )
        now["energy"], now["work"] = now["energy"] + left - energy, now["work"] + work / self._fit.looks
        return left

    def __call__(self, frame: int) -> None:
        """Cut the frame's masks out again."""
        fit, now = self._fit, self._fit.state[frame]
        for maker, plane, mask in self._masks.get(frame, ()):
            before = energy_of(fit.planes[plane], fit.size)
            left, work = maker.cut(plane, mask)
            now["energy"], now["work"] = now["energy"] + left - before, now["work"] + work / fit.looks

"""Other people's signals. Narrow ones are cut out of the spectrum, and what still stands out in time is blanked."""

import functools
from typing import Any

import numpy as np

from .._echo.region import Region
from .._echo.waveforms import Waveforms
from .._fit.fit import Fit
from .bursts import Bursts
from .narrow import Narrow


class Interference:
    """The masks of one `Fit`'s frames. `level` is the detection threshold, in noise powers."""

    def __init__(self, fit: Fit, waveforms: Waveforms, region: Region, level: float, prepared: bool) -> None:
        self._fit, self._narrow = fit, functools.cache(lambda: Narrow(fit, waveforms, region, level))
        # To cut where a narrow or pulsed waveform lies would leave nothing of it. Its `Colour` allows for such noise.
        self._wide, self._steady = waveforms.widths[0] < 1.5, not (waveforms.pulsed and waveforms.widths[1] > 1.2)
        if prepared and self._wide:
            self._narrow()
        self._bursts = Bursts(fit, (waveforms.frame_length - waveforms.length) // 2)
        self._masks: dict[int, list[tuple[Any, int, Any]]] = {}  # By frame: who made each, its plane, and the mask.
        self._done: set[int] = set()

    def start(self) -> None:
        self._masks.clear()
        self._done.clear()

    def find(self, frame: int, survey: np.ndarray, early: bool) -> bool:
        """Mask the frame's disturbed looks. Returns whether that has cut anything.

        An `early` call comes before any echo is subtracted, and spares whatever may be one. One more may follow.
        """
        if frame in self._done:
            return False
        fit, now = self._fit, self._fit.state[frame]
        self._done.update(() if early else (frame,))
        before, quiet = now["masked"], float(0.25 + 0.75 * now["masked"])  # What has been cut is not the floor.
        for look in survey["uneven" if early else "disturbed"].nonzero()[0].tolist():
            plane, energy = frame * fit.looks + look, None if early else float(survey["energy"][look])
            if survey["coloured"][look] and self._wide:
                self._add(frame, plane, self._narrow(), *self._narrow().find(plane, quiet, energy))
            if self._steady:
                self._add(frame, plane, self._bursts, *self._bursts.find(plane, quiet))
        return bool(now["masked"] > before)

    def _add(self, frame: int, plane: int, maker: Any, mask: Any, share: float, work: float) -> None:
        now, looks = self._fit.state[frame], self._fit.looks
        if share:
            self._masks.setdefault(frame, []).append((maker, plane, mask))
            work += maker.cut(plane, mask)
            now["ragged"][int(maker is self._bursts)] += maker.sidelobe(mask, share) / (looks * self._fit.layout.frames)
            now["masked"] += share * (1 - now["masked"]) / looks
        now["work"] += work / looks

    def narrowed(self, frames: list[int]) -> list[int]:
        """Those of the frames that have a mask in frequency."""
        return [frame for frame in frames if any(mask[0] is not self._bursts for mask in self._masks.get(frame, ()))]

    def __call__(self, frames: list[int], bursts: bool = True) -> None:
        """Cut these frames' masks out again."""
        for frame in frames if self._masks else ():
            masks = [mask for mask in self._masks.get(frame, ()) if bursts or mask[0] is not self._bursts]
            self._fit.state["work"][frame] += sum(maker.cut(*mask) for maker, *mask in masks) / self._fit.looks

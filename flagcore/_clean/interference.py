"""Other people's signals. Carriers are subtracted, narrow signals cut out of the spectrum, and the rest blanked."""

import functools

import numpy as np

from .._echo.region import Region
from .._echo.waveforms import Waveforms
from .._fit.fit import Fit
from .bursts import Bursts
from .carriers import Carriers
from .levels import Mask
from .narrow import Narrow
from .survey import SIGNS, SURVEY, survey_frames


def spoilt(now: np.ndarray) -> np.ndarray:
    """For the state of one frame or several: whether a station lies on the pilot. That copes with packets itself."""
    return (now["leakage"] < np.inf) & (now["ragged"][..., 0] > 0)


class Interference:
    """What has been found in one `Fit`'s frames. `level` is the detection threshold, in noise powers."""

    def __init__(self, fit: Fit, waveforms: Waveforms, region: Region, level: float, prepared: bool) -> None:
        self._fit, self._looks, self._carriers = fit, np.zeros(fit.dc.shape, SURVEY), Carriers(fit.size)
        self._narrow = functools.cache(lambda: Narrow(waveforms, region, level / fit.looks))
        self._bursts = Bursts(fit.size, (fit.size - waveforms.length) // 2)
        # To cut where a narrow or pulsed waveform lies would leave nothing of it. Its `Colour` allows for such noise.
        self._wide, self._steady = waveforms.widths[0] < 1.5, not (waveforms.pulsed and waveforms.widths[1] > 1.2)
        if prepared and self._wide:
            self._narrow()
        self.start()

    def start(self) -> None:
        self._rates: dict[int, np.ndarray] = {}  # By frame, as are the others.
        self._masks: dict[int, list[Mask]] = {}
        self._done: set[int] = set()
        self._seen = np.full(self._fit.count, -1.0)

    def survey(self, frames: np.ndarray, sign: str) -> np.ndarray:
        """Those of the frames that show one of the SIGNS in any look."""
        signs = np.zeros((len(SIGNS), len(frames)), bool)
        survey_frames(self._fit.batch, frames, self._seen, self._looks, signs)
        return frames[signs[SIGNS.index(sign)]]

    def find_carriers(self, frames: np.ndarray) -> np.ndarray:
        """Until some are found, or masked. Returns the frames that have any, whose residuals must be made anew."""
        tonal = sorted(set(self.survey(frames, "tonal").tolist()) - self._rates.keys() - self._done)
        found = {frame: self._carriers.find(self._fit.residuals[frame, 0]) for frame in tonal}
        self._rates |= (found := {frame: rates for frame, rates in found.items() if len(rates)})
        return np.array(list(found), np.int64)

    def mask(self, frame: int, early: bool) -> bool:
        """Mask the frame's disturbed looks. Returns whether that has cut anything.

        An `early` call comes before any echo is subtracted, and spares whatever may be one. One more may follow.
        """
        if frame in self._done:
            return False
        self._done.update(() if early else (frame,))
        now, looks = self._fit.state[frame], self._looks[frame]
        before, quiet = now["masked"], float(0.25 + 0.75 * now["masked"])  # What has been cut is not the floor.
        for look in looks["disturbed"].nonzero()[0].tolist():
            planes, energy = self._fit.residuals[frame, look], None if early else float(looks["energy"][look])
            if looks["coloured"][look] and self._wide:
                self._note(frame, self._narrow()(planes, quiet, energy))
            if early and now["masked"] > before and spoilt(now):
                continue  # Phase noise looks like packets, and must go first.
            if self._steady and (looks["uneven"][look] or not early):
                self._note(frame, self._bursts(planes, quiet))
        return bool(now["masked"] > before)

    def _note(self, frame: int, mask: Mask) -> None:
        now, looks = self._fit.state[frame], self._fit.looks
        if mask.share:
            self._masks.setdefault(frame, []).append(mask)
            now["ragged"][mask.axis] += mask.sidelobe / (looks * self._fit.layout.frames)
            now["masked"] += mask.share * (1 - now["masked"]) / looks

    def cut_carriers(self, frames: np.ndarray) -> None:
        for frame in self._rates.keys() & frames.tolist() if self._rates else ():
            self._carriers.cut(self._fit.residuals[frame], self._rates[frame], self._fit.dc[frame])

    def cut_for_pilot(self, frames: np.ndarray) -> None:
        if self._masks:
            self.cut(frames[spoilt(self._fit.state[frames])])

    def cut(self, frames: np.ndarray) -> None:
        """Apply these frames' masks again."""
        for frame in frames.tolist() if self._masks else ():
            for mask in self._masks.get(frame, ()):
                mask.cut()

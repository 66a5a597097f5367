"""Other people's signals in a batch of frames: which carriers to subtract, and what to blank."""

import contextlib
import functools
import math
from collections.abc import Iterator

import numpy as np

from .._echo.region import Region
from .._echo.waveforms import Waveforms
from .._fit.solution import Solution
from .bursts import Bursts
from .carriers import Carriers
from .mask import Mask
from .narrowband import Narrowband
from .survey import Sign, Survey

QUIET = 0.25  # The share of a look that is taken to lie under the noise floor.
# To blank where a waveform lies that is narrower or shorter than this would leave nothing of it. Its main lobe is then
# so many samples or bins wide. `Colour` allows for such noise instead.
_NARROW_WAVEFORM = 1.5
_SHORT_WAVEFORM = 1.2


class Interference:
    """It keeps `solution.conditions.blanking` and `solution.dc`."""

    def __init__(self, solution: Solution, waveforms: Waveforms, region: Region, prepared: bool) -> None:
        geometry = solution.geometry
        self._solution = solution
        self._planes = solution.residuals.planes
        self.survey = Survey(solution.residuals)
        self._carriers = Carriers(geometry.size)
        self._bursts = Bursts(geometry.size, (geometry.size - geometry.length) // 2)
        self._narrowband = functools.cache(lambda: Narrowband(waveforms, region))
        self._fills_band = waveforms.widths[0] < _NARROW_WAVEFORM
        self._fills_frame = not (waveforms.pulsed and waveforms.widths[1] > _SHORT_WAVEFORM)
        if prepared and self._fills_band:
            self._narrowband()

    def start(self) -> None:
        """A new batch has been loaded."""
        self._rates: dict[int, np.ndarray] = {}  # Of each frame's carriers.
        self._masks: dict[int, list[tuple[int, Mask]]] = {}  # Of each frame, with the look that each cuts.
        self._finished: set[int] = set()  # The frames whose blanking is final.
        self.survey.start()
        self._solution.conditions.blanking[:] = 0
        self._solution.dc[:] = 0

    def unfinished(self, frames: np.ndarray) -> np.ndarray:
        return frames[~np.isin(frames, list(self._finished))] if self._finished and len(frames) else frames

    def disturbed_frames(self) -> list[int]:
        """Those that have carriers, or still looked disturbed once they had been searched."""
        return [*self._rates, *self._finished]

    def find_carriers(self, frames: np.ndarray) -> np.ndarray:
        """Returns the frames in which some are newly found. Their residuals must be made anew."""
        found = []
        for frame in self.unfinished(self.survey(frames, Sign.TONAL)).tolist():
            if frame not in self._rates and len(rates := self._carriers.find(self._planes[frame, 0])):
                self._rates[frame] = rates
                found.append(frame)
        return np.array(found, np.int64)

    def blank(self, frames: np.ndarray, searched: bool) -> np.ndarray:
        """Blank the disturbed looks of these frames. Returns those of which anything was cut.

        Until a frame has been `searched`, whatever may be an echo is spared. After that its blanking is final.
        """
        blanked = []
        for frame in self.unfinished(self.survey(frames, Sign.DISTURBED)).tolist():
            masks = []
            for look, signs in enumerate(self.survey.looks["signs"][frame].tolist()):
                planes, quiet = self._planes[frame, look], self._quiet_share(frame, look)
                if signs & Sign.COLOURED and self._fills_band:
                    masks.append((look, self._narrowband()(planes, quiet, only_steady=not searched)))
                if signs & (Sign.DISTURBED if searched else Sign.BURSTY) and self._fills_frame:
                    masks.append((look, self._bursts(planes, quiet)))
            if searched:
                self._finished.add(frame)
            if self._add(frame, masks):
                blanked.append(frame)
        return np.array(blanked, np.int64)

    @contextlib.contextmanager
    def without_narrowband(self, frames: np.ndarray) -> Iterator[np.ndarray]:
        """Within this, all that is narrowband is blanked. Yields the frames that had any.

        Their residuals must be made anew afterwards.
        """
        frames = self.unfinished(self.survey(frames, Sign.COLOURED)) if self._fills_band else frames[:0]
        earlier_masks = {frame: list(self._masks.get(frame, ())) for frame in frames.tolist()}
        earlier_blanking = self._solution.conditions.blanking[frames]
        for frame in earlier_masks:
            for look in np.flatnonzero(self.survey.looks["signs"][frame] & Sign.COLOURED).tolist():
                mask = self._narrowband()(self._planes[frame, look], self._quiet_share(frame, look))
                self._add(frame, [(look, mask)])
        yield frames
        self._masks |= earlier_masks
        self._solution.conditions.blanking[frames] = earlier_blanking

    def remove(self, frames: np.ndarray) -> None:
        """Take what has been found out of these frames' residuals, which have just been made."""
        if not (self._rates or self._masks):
            return
        for frame in frames.tolist():
            if frame in self._rates:
                self._carriers.subtract(self._planes[frame], self._rates[frame], self._solution.dc[frame])
            for _, mask in self._masks.get(frame, ()):
                mask.apply()

    def _kept(self, frame: int, look: int) -> float:
        """The share of a look that has not been blanked."""
        return math.prod(1 - mask.share for own, mask in self._masks.get(frame, ()) if own == look)

    def _quiet_share(self, frame: int, look: int) -> float:
        """What has been blanked lies under the floor too."""
        return 1 - (1 - QUIET) * self._kept(frame, look)

    def _add(self, frame: int, masks: list[tuple[int, Mask]]) -> bool:
        """Returns whether any of the masks cuts anything."""
        looks = self._solution.geometry.looks
        blanking = self._solution.conditions.blanking[frame]
        masks = [(look, mask) for look, mask in masks if mask.share]
        for look, mask in masks:
            blanking["share"] += mask.share * self._kept(frame, look) / looks
            # Under a steady or periodic interferer, the frames of a CPI add these sidelobes as they add the echo.
            blanking["delay_sidelobe"] += mask.delay_sidelobe / looks
            blanking["doppler_sidelobe"] += mask.doppler_sidelobe / looks
            self._masks.setdefault(frame, []).append((look, mask))
        return bool(masks)

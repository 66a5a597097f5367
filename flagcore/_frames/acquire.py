"""Find the frames in a stream whose timing and carrier offset are unknown."""

import math

from .._echo.waveforms import Waveforms
from .direct import EchoMeter
from .fixes import Fix
from .framing import Window
from .oversampling import Decimator

MOST_DRIFT = 2e-4  # Between two radios' clocks: 200 ppm.


class Acquirer:
    """Searches one period after another, from the stream index `cursor`, for the strongest echo.

    `first_sighting` is the first of the whole stream.
    """

    def __init__(self, waveforms: Waveforms, meter: EchoMeter, decimator: Decimator, period: int) -> None:
        self._meter, self._decimator, self._period = meter, decimator, period
        # Any window of a periodic stream holds a whole frame. A burst must be looked for through the period.
        span = 1 if waveforms.frame_length == waveforms.length else period
        self._offsets = range(0, span, decimator.size // 2)
        self._zone = waveforms.zone[0] * decimator.factor, 2 * waveforms.zone[1]
        self.first_sighting: Fix | None = None
        self.restart(0)

    def restart(self, cursor: int) -> None:
        self.cursor = cursor
        self._earlier: Fix | None = None

    def can_search(self, window: Window) -> bool:
        return self.cursor + self._offsets[-1] + self._decimator.size <= window.end

    def search(self, window: Window, multipath: bool) -> tuple[Fix | None, float | None]:
        """Go through one period. Returns its echo, and the drift in samples if that bears out the period before.

        With `multipath`, the two may be different paths of one fading channel. The drift is then unknown, and 0.
        """
        sightings = filter(None, (self._sight(window, self.cursor + offset) for offset in self._offsets))
        # Of the windows that see a burst, the one that holds most of it measures it best.
        seen = max(sightings, key=lambda fix: fix.energy * (1 - abs(fix.delay) / self._decimator.size), default=None)
        earlier, self._earlier = self._earlier, seen
        self.first_sighting = self.first_sighting or seen
        self.cursor += self._period
        if not (seen and earlier):
            return seen, None
        drift = math.remainder(seen.start - earlier.start + seen.delay - earlier.delay, self._period)
        if abs(drift) < 1 + MOST_DRIFT * self._period and abs(seen.doppler - earlier.doppler) < 1:
            return seen, drift
        if multipath and abs(drift) <= self._zone[0] and abs(seen.doppler - earlier.doppler) <= self._zone[1]:
            return seen, 0.0
        return seen, None

    def _sight(self, window: Window, start: int) -> Fix | None:
        frame = self._decimator(window.cut(start, self._decimator.size)[:1])
        if not (echo := self._meter.strongest(frame)):
            return None
        delay, noise = echo.delay * self._decimator.factor, echo.leftover / frame.shape[-1]
        return Fix(0, echo.row, start, delay, echo.doppler, echo.amplitude, noise)

"""Say when the two streams are out of step, from their cross-correlation over several frames."""

import math

import numpy as np
import scipy.fft

from .._echo.region import Region
from .._stream.gain import at_ordinary_level
from .._stream.health import Health
from .cut import Cut
from .frame import Result
from .framing import Pair

_EXCERPT = 2**18  # Samples, or two frames. The streams can be compared at any offset that is shorter.
_REST = 64  # Excerpts from one look to the next, which costs as much as the search of one or two.
_EXPLAINED = 0.5  # Of what was heard. A zone that explains this much holds the strongest path.
_CLEAR = 14.0  # Noise then passes for a path in one look of a million.
_ZONE_MARGIN = 2  # Samples


class StepChecker:
    """It looks only while the zone explains little of what is heard, so a stream with leakage costs nothing."""

    def __init__(self, cut: Cut, region: Region, health: Health) -> None:
        self._health = health
        self._earliest, self._latest = min(region.min_delay, 0), max(region.max_delay, 0)
        self._offset = cut.offset
        self._group = cut.span // cut.length
        self._wanted = max(_EXCERPT // cut.span, 2)
        self._excerpt: list[Pair] = []
        self._resting = 0
        self.has_seen_path = False
        self.compared = 0  # The most samples in which a look has found no path.

    def see(self, result: Result) -> None:
        pair, searched = result.pair, result.searched
        if searched and searched.explained > _EXPLAINED and self._is_in_zone(searched.clutter_delay - self._offset):
            self._excerpt, self._resting, self.has_seen_path = [], 0, True
            return
        self._resting -= 1
        is_next = not self._excerpt or self._excerpt[-1].number + self._group == pair.number
        if result.exponent is None or not is_next:
            self._excerpt = []
        if result.exponent is not None and self._resting < 0 and "step" not in self._health.warnings:
            self._excerpt.append(Pair(pair.number, pair.heard[0].copy(), pair.sent.copy()))
            if len(self._excerpt) == self._wanted:
                self.look()

    def _is_in_zone(self, delay: float) -> bool:
        return self._earliest - _ZONE_MARGIN <= delay <= self._latest + _ZONE_MARGIN

    def look(self) -> None:
        """At the frames that have been gathered."""
        if not self._excerpt:
            return
        _, *streams = zip(*self._excerpt, strict=True)
        heard, sent = (np.concatenate(frames) for frames in streams)
        self._excerpt, self._resting = [], _REST * self._wanted
        delay = _strongest_path(heard, sent)
        self.has_seen_path |= delay is not None
        if delay is None:
            self.compared = max(self.compared, len(sent))
        elif not self._is_in_zone(delay := delay - self._offset):
            late, early = ("heard", "sent") if delay > 0 else ("sent", "heard")
            self._health.warn(
                "step",
                f"the streams are out of step: the strongest path has a delay of {delay} samples, outside the zone of "
                f"{self._earliest:g} to {self._latest:g}. Delay {early} by {abs(delay)} samples, or drop as many from "
                f"the start of {late}",
            )


def _strongest_path(heard: np.ndarray, sent: np.ndarray) -> int | None:
    """The delay of the strongest fixed path, if it stands out of the noise."""
    size = scipy.fft.next_fast_len(2 * len(sent))
    heard, sent = (at_ordinary_level(each).astype(complex) for each in (heard, sent))
    spectra = scipy.fft.fft([heard - heard.mean(), sent - sent.mean()], size)  # DC would correlate at every delay.
    powers = np.abs(scipy.fft.ifft(spectra[0] * spectra[1].conj())) ** 2
    # What chance gives at each delay: the two streams' powers where they overlap, scaled to the mean.
    envelopes = scipy.fft.rfft(np.abs([heard, sent]) ** 2, size)
    chance = scipy.fft.irfft(envelopes[0] * envelopes[1].conj(), size)
    best = int(powers.argmax())
    if not powers[best] * chance.sum() > (math.log(size) + _CLEAR) * chance[best] * powers.sum() > 0:
        return None
    return best if 2 * best < size else best - size

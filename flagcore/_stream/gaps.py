"""Check against the signal the gaps that a recording's times suggest: those times may be a host's, or too coarse."""

import collections
import functools
import math
from collections.abc import Iterator

import numpy as np

from .._echo.waveforms import Waveforms
from .._recordings.recording import Event, Gap, note
from .diagnosis import Sighting, Spotter
from .gain import at_ordinary_level


class EchoFinder:
    """Finds the strongest echo in an excerpt of any level. `size` samples are sure to hold a whole frame."""

    def __init__(self, waveforms: Waveforms, period: int, oversample: int) -> None:
        self._waveforms = waveforms
        self._oversample = oversample
        periodic = waveforms.frame_length == waveforms.length
        self.size = (period if periodic else period + 2 * waveforms.frame_length) * oversample

    @functools.cached_property
    def _spotter(self) -> Spotter:
        return Spotter(self._waveforms, self._oversample)

    def __call__(self, samples: np.ndarray) -> Sighting | None:
        return self._spotter(at_ordinary_level(samples))


class GapChecker:
    """The strongest echo before a gap and after it must lie at the same delay. That gives the gap, modulo a period."""

    def __init__(self, name: str, waveforms: Waveforms, period: int, oversample: int) -> None:
        self._name = name
        self._factor = oversample
        self._period = period * oversample
        self._finder = EchoFinder(waveforms, period, oversample)
        self._size = self._finder.size
        self._said: set[str] = set()

    def _say(self, topic: str, message: str) -> None:
        if topic not in self._said:
            self._said.add(topic)
            note(self._name, message)

    def _judge(self, claimed: float, before: np.ndarray, after: np.ndarray) -> float:
        one, other = self._finder(before), self._finder(after)
        if not (one and other and abs(one.doppler - other.doppler) < 0.5):
            trusted = "wrong" not in self._said
            self._say(
                "unchecked",
                "a gap rests on capture times alone, with no echo to check it by: "
                "if they come from a host's clock, ranges after it are wrong",
            )
            return claimed * trusted
        seen = (one.delay - other.delay) * self._factor - len(before)
        slack = 4 * self._factor * math.sqrt(0.15 / one.snr + 0.15 / other.snr) + 0.01
        if abs(error := math.remainder(seen - claimed, self._period)) < slack or (not claimed and abs(error) < 0.75):
            return claimed
        gap = 0.0 if abs(math.remainder(seen, self._period)) < max(slack, 0.75) else claimed + error
        gap += self._period * (gap < 0)
        if abs(gap - claimed) > 1:
            counts = f"they suggest a gap of {claimed:.0f} samples, and the signal shows {gap:.0f}, which is used"
            self._say("wrong", f"the capture times come from a host's clock, or are too coarse: {counts}")
        return round(gap) if abs(gap - round(gap)) < slack else gap

    def __call__(self, events: Iterator[Event]) -> Iterator[Event]:
        ahead: collections.deque[Event] = collections.deque()
        before = np.zeros(0, np.complex64)
        while (event := ahead.popleft() if ahead else next(events, None)) is not None:
            if isinstance(event, Gap) and event.doubtful:
                while sum(each.shape[1] for each in ahead if isinstance(each, np.ndarray)) < self._size:
                    if (later := next(events, None)) is None:
                        break
                    ahead.append(later.copy() if isinstance(later, np.ndarray) else later)
                after = [each[0, : self._size] for each in ahead if isinstance(each, np.ndarray)]
                event = Gap(self._judge(event.samples, before, np.concatenate([before[:0], *after])[: self._size]))
            if isinstance(event, np.ndarray):
                before = np.concatenate(
                    [before[max(len(before) + event.shape[1] - self._size, 0) :], event[0, -self._size :]]
                )
            elif isinstance(event, Gap) and event.samples:
                before = before[:0]
            yield event

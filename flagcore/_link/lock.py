"""Frames from a stream of symbols whose timing, carrier and level are unknown.

While frames decode, the lock follows the middle of the channel by whole samples and whole bins. What is left over, of
the clocks' drift and of the carrier offset, is a part of the channel. So nothing is resampled. After a frame that
fails, the pilot is searched for anew. A new lock goes back to the frame in which the search began.
"""

import math
from typing import NamedTuple

import numpy as np

from .._echo.waveforms import Waveforms
from .acquire import PilotSearch, Place
from .conditioning import conditioned
from .layout import Span
from .scattering import Scattering
from .spread import Spread

_LEAST_MOVE = 2  # Samples or bins. The channel's middle is not known more finely.


class Frame(NamedTuple):
    start: int  # In the stream.
    heard: np.ndarray  # With its margins, at unit power and without the carrier offset.
    carrier: int  # That offset, in bins.
    in_step: bool  # Whether it is cut and tuned just as the last frame that was sounded.


class Lock:
    """It is `locked` once the place that the search gave has shown a channel. A bare carrier can pass the search."""

    def __init__(self, waveforms: Waveforms, row: int, scattering: Scattering, span: Span) -> None:
        self._length = waveforms.length
        self._search = PilotSearch(waveforms, row)
        self._scattering = scattering
        self._span = span
        self._look_back = self._length + span.margin
        self.locks = 0
        self.restart()

    def restart(self) -> None:
        """Begin a stream, with silence before it."""
        self._pieces = [np.zeros(self._look_back, np.complex128)]  # The stream's latest symbols.
        self._end = 0
        self._start = 0  # Of the next frame, or of the next search.
        self._earliest = -self._length // 2  # Where a new lock's first frame may begin.
        self._in_doubt = True
        self._has_place = False
        self.locked = False
        self.unsounded = 0  # Frames since the last that was sounded.
        self._tune(0)

    def append(self, symbols: np.ndarray) -> None:
        self._pieces.append(symbols.astype(np.complex128))
        self._end += len(symbols)

    @property
    def ready(self) -> bool:
        return self._start - self._span.margin + self._span.size <= self._end

    def pop(self) -> Frame | None:
        """The next frame that is complete. Call `confirm` if it decodes."""
        while self.ready and self._in_doubt:
            self._find()
        if not self.ready:
            return None
        start = self._start
        heard = self._cut(start - self._span.margin, self._span.size) * self._derotation
        self._in_doubt = True
        self._earliest = start + self._scattering.reach
        self._start += self._length
        self.unsounded += 1
        return Frame(start, heard, self._carrier, self._in_step)

    def sound(self, frame: Frame) -> Spread | None:
        """The channel in the frame that was popped last, if it holds one. The next is cut around its middle."""
        spread = self._scattering.update(frame.heard[self._span.frame], self.unsounded)
        self.unsounded = 0
        self._in_step = True
        if spread:
            self.locks += not self.locked
            self.locked = True
            self._centre_on(spread)
        return spread

    def confirm(self) -> None:
        self._in_doubt = False

    def _cut(self, start: int, count: int) -> np.ndarray:
        if len(self._pieces) > 1:
            needed = self._end - (self._start - self._look_back)
            self._pieces = [np.concatenate(self._pieces)[-needed:]]
        (held,) = self._pieces
        first = start - (self._end - len(held))
        return conditioned(held[first : first + count])

    def _find(self) -> None:
        """Search one period. If the pilot is not where the lock has it, a new lock begins."""
        place = self._search(self._cut(self._start, self._length))
        if place is None:
            self.locked = False
            self._start += self._length
        elif not (self._has_place and self._agrees_with(place)):
            self.locked = False
            self._scattering.forget()
            self._tune(place.doppler)
            self._start += place.delay
            if self._start - self._length >= self._earliest:
                self._start -= self._length
        self._has_place = place is not None
        self._in_doubt = not self._has_place

    def _agrees_with(self, place: Place) -> bool:
        late = math.remainder(place.delay, self._length)
        off_tune = math.remainder(place.doppler - self._carrier, self._length)
        return abs(late) <= self._scattering.reach and abs(off_tune) <= self._scattering.doppler_reach

    def _centre_on(self, spread: Spread) -> None:
        delay = _move_towards((spread.first_path + spread.last_path) / 2)
        doppler = _move_towards(spread.doppler_centre)
        if delay or doppler:
            self._scattering.move(delay, doppler)
            self._start += delay
            self._tune(self._carrier + doppler)

    def _tune(self, carrier: int) -> None:
        self._carrier = carrier
        self._in_step = False
        cycles = carrier / self._length * np.arange(self._span.size)
        self._derotation = np.exp(-2j * np.pi * cycles).astype(np.complex64)


def _move_towards(offset: float) -> int:
    return int(offset) if abs(offset) >= _LEAST_MOVE else 0

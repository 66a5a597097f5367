"""Frames from a stream of symbols whose timing, carrier and level are unknown.

While frames decode, the lock follows the middle of the channel by whole samples and whole bins. What is left over, of
the clocks' drift and of the carrier offset, is a part of the channel. So nothing is resampled. After a frame that
fails, the pilot is searched for anew. A new lock goes back to the frame in which the search began.
"""

import math
from typing import NamedTuple

import numpy as np

from .._echo.waveforms import Waveforms
from .._frames.framing import Window
from .acquire import PilotSearch, Place
from .scattering import Scattering, Spread

_LEAST_MOVE = 2  # Samples or bins. The channel's middle is not known more finely.


class Frame(NamedTuple):
    start: int  # In the stream.
    heard: np.ndarray  # With its margins, at unit power and without the carrier offset.
    carrier: int  # That offset, in bins.
    spread: Spread


class Lock:
    """Each frame is given as `span` samples, in which it begins at `margin`."""

    def __init__(self, waveforms: Waveforms, row: int, scattering: Scattering, span: int, margin: int) -> None:
        self._length = waveforms.length
        self._search = PilotSearch(waveforms, row)
        self._scattering = scattering
        self._span = span
        self._margin = margin
        self._look_back = self._length + margin
        self._window = Window(1, 2 * (self._look_back + span))
        self.locks = 0
        self.restart()

    def restart(self) -> None:
        """Begin a stream, with silence before it."""
        self._window.start = self._window.end = -self._look_back
        self._window.append(np.zeros((1, self._look_back), np.complex64), -self._look_back)
        self._start = 0  # Of the next frame, or of the next search.
        self._earliest = -self._length // 2  # Where a new lock's first frame may begin.
        self._in_doubt = True
        self.locked = False
        self._tune(0)

    def append(self, symbols: np.ndarray) -> int:
        """Takes as many as there is room for, and returns how many. `pop` makes more room."""
        return self._window.append(symbols[None], self._start - self._look_back)

    @property
    def ready(self) -> bool:
        return self._start - self._margin + self._span <= self._window.end

    def pop(self) -> Frame | None:
        """The next frame that is complete and holds a channel. Call `confirm` if it decodes."""
        while self.ready:
            if self._in_doubt:
                self._find()
                continue
            start = self._start
            heard = _levelled(self._window.cut(start - self._margin, self._span)[0]) * self._derotation
            spread = self._scattering.update(heard[self._margin : self._margin + self._length])
            self._in_doubt = True
            self._earliest = start + self._scattering.reach
            self._start += self._length
            if spread:
                frame = Frame(start, heard, self._carrier, spread)
                self._centre_on(spread)
                return frame
        return None

    def confirm(self) -> None:
        self._in_doubt = False

    def _find(self) -> None:
        """Search one period. If the pilot is not where the lock has it, a new lock begins."""
        place = self._search(_levelled(self._window.cut(self._start, self._length)[0]))
        if place is None:
            self._start += self._length
        elif not (self.locked and self._agrees_with(place)):
            self._scattering.forget()
            self._tune(place.doppler)
            self._start += place.delay
            if self._start - self._length >= self._earliest:
                self._start -= self._length
            self.locks += 1
        self.locked = place is not None
        self._in_doubt = not self.locked

    def _agrees_with(self, place: Place) -> bool:
        late = math.remainder(place.delay, self._length)
        off_tune = math.remainder(place.doppler - self._carrier, self._length)
        return abs(late) <= self._scattering.reach and abs(off_tune) <= self._scattering.doppler_reach

    def _centre_on(self, spread: Spread) -> None:
        delay = _move_towards((spread.delays[0] + spread.delays[-1]) / 2)
        doppler = _move_towards(spread.doppler_centre)
        if delay or doppler:
            self._scattering.move(delay, doppler)
            self._start += delay
            self._tune(self._carrier + doppler)

    def _tune(self, carrier: int) -> None:
        self._carrier = carrier
        self._derotation = np.exp(-2j * np.pi * carrier / self._length * np.arange(self._span)).astype(np.complex64)


def _move_towards(offset: float) -> int:
    return int(offset) if abs(offset) >= _LEAST_MOVE else 0


def _levelled(samples: np.ndarray) -> np.ndarray:
    """At unit power, without the receiver's DC, and with zero for NaN and infinity. Doubles hold any level's square."""
    wide = samples.astype(np.complex128)
    if not np.isfinite(np.vdot(wide, wide)):
        wide[~np.isfinite(wide)] = 0
    wide -= wide.mean()
    power = np.vdot(wide, wide).real / len(wide)
    return (wide * (1 / math.sqrt(power or 1))).astype(np.complex64)

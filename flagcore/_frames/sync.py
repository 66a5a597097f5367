"""Framing for radios with no shared clock: lock on the direct path and make it delay 0, Doppler 0."""

import cmath
import collections
import itertools
import math
from typing import NamedTuple

import numpy as np

from .._echo.ramps import turn
from .._echo.waveforms import Waveforms
from .._fit.echoes import GUESS, Limits
from .._fit.fit import Fit
from .._fit.reference import Reference
from .._search import threshold
from .._search.outside import plane_search
from .align import Aligner
from .edges import EdgeMender
from .framing import Frames, Window
from .oversampling import Decimator

_SETTLING = 2  # Frames measured before any is passed on: drift and carrier offset take two to learn.
_HISTORY = 32
_EPOCH_SAMPLES = 2**17  # The prediction is renewed at least this often.
_MOST_DRIFT = 2e-4


class Fix(NamedTuple):
    """The direct path as measured in the window that begins at stream index `start`."""

    number: int
    row: int
    start: int
    delay: float  # Samples of the stream.
    doppler: float
    amplitude: complex
    leftover: float  # The window's energy that the direct path does not explain.

    @property
    def energy(self) -> float:
        return abs(self.amplitude) ** 2


class Sync:
    """A Framer that follows the strongest echo of the first channel.

    Frames are cut where a prediction puts them, and then aligned on their own measurement. The prediction
    is renewed after set counts of frames, never by chunk, so that the output does not depend on chunking.
    """

    def __init__(self, waveforms: Waveforms, decimator: Decimator, channels: int, period: int, batch: int) -> None:
        self._decimator, self._size, self._period = decimator, decimator.size, period
        self._length = waveforms.length * decimator.factor
        size = waveforms.frame_length
        level = math.log(size * waveforms.length * waveforms.count) + 12  # Noise passes it once in 1000 frames.
        self._to_accept = threshold.against_residual(level, size)
        self._fit, self._aligner = Fit(waveforms, batch, 1, Limits(0.0, math.inf, math.inf)), Aligner(size)
        self._reference = Reference(waveforms, (0, 0))
        self._mender = EdgeMender(waveforms, decimator, self._aligner)
        self._search = plane_search(waveforms, threshold.against_frame(level, size), smeared=True)
        self._frames = np.zeros((batch, channels, self._size), np.complex64)
        self._whole_frames = waveforms.frame_length == waveforms.length
        self._longest_epoch = min(max(_EPOCH_SAMPLES // size, 1), _HISTORY)
        self.window = Window(channels, max(self._size * (batch + 1), period + 2 * self._size))
        self.number = self.dropped = self.unlocked = 0
        self._history: collections.deque[Fix] = collections.deque(maxlen=_HISTORY)
        self.first_sighting: Fix | None = None
        self.late = 0.0
        self._base: Fix | None = None
        self._step = float(period)
        self._lose(0)

    @property
    def locked(self) -> bool:
        return len(self._history) >= self._settling

    @property
    def drift(self) -> float:
        """Samples by which the direct path comes later in each period. It is known once there is a prediction."""
        return self._step - self._period

    @property
    def _stretch(self) -> float:
        return self._step / self._period - 1

    @property
    def slip(self) -> float:
        """Samples of drift within a frame. It is known once there is a prediction."""
        return abs(self._stretch) * self._size / self._decimator.factor

    @property
    def offsets(self) -> tuple[float, float]:
        """While locked: the direct path's carrier offset in bins, and how fast our clock runs, in ppm."""
        return (self._doppler, 1e6 * self._stretch) if self.locked else (math.nan, math.nan)

    @property
    def direct_path(self) -> Fix:
        """As it was last measured. There is one while locked."""
        return self._history[-1]

    @property
    def next_start(self) -> int:
        return self._start(self.number)[0] if self._base else self._cursor

    def append(self, samples: np.ndarray) -> int:
        return self.window.append(samples, self.next_start)

    def skip(self, count: int, late: float) -> None:
        """Samples were lost, and their count is known: the prediction carries over the gap."""
        self.window.skip(count)
        earlier, self.late = late - self.late, late
        if self._base and 0 <= count < 2**32:
            self._base = self._base._replace(delay=self._base.delay - earlier)
            self._history.extend(
                [self._history.popleft()._replace(delay=fix.delay - earlier) for fix in list(self._history)]
            )
            broken = max(math.floor((self.window.end - self.next_start) / self._step) - 1, 0)
            while self._start(self.number + broken)[0] < self.window.end:
                broken += 1
        else:
            broken = max(self.window.end // self._period - self.number, -self.number * (count < 0))
            self._lose(self.window.end)
        self.number, self.dropped = self.number + broken, max(self.dropped + broken, 0)

    def pop(self, limit: int) -> Frames | None:
        while True:
            if not self._base:
                if not self._acquire():
                    return None
            elif (frames := self._follow(limit)) is None or len(frames.numbers):
                return frames

    def _lose(self, cursor: int) -> None:
        self._cursor, self._base = cursor, None
        self._sighting: Fix | None = None
        self._history.clear()
        self._settling = _SETTLING

    def _pass_unlocked(self, number: int) -> None:
        self.unlocked += max(number - self.number, 0)
        self.number = max(number, self.number)

    def _start(self, number: int) -> tuple[int, float]:
        """The predicted start of a frame, as a stream index and a fraction."""
        assert self._base
        ahead = self._base.delay + (number - self._base.number) * self._step
        return self._base.start + round(ahead), ahead - round(ahead)

    def _predict_from(self, base: Fix, step: float, doppler: float) -> None:
        self._base, self._step, self._doppler = base, step, doppler
        self._epoch_left = min(len(self._history) - 1, self._longest_epoch) if self.locked else 1
        self._aligner.set_stretch(self._stretch)
        if not self._history:  # Slip biases each measurement, so more of them are needed.
            self._settling = _SETTLING + min(int(4 * self.slip), 4)

    def _fixes(self, first: int, starts: list[int], advances: list[float], doppler: float) -> list[Fix | None]:
        """What the fit holds for frames from number `first`, which had `advances` and `doppler` taken out."""
        states = self._fit.state[["count", "energy"]][: len(starts)].tolist()
        found = self._fit.echoes[: len(starts), 0]
        echoes = zip(
            *(found[name].tolist() for name in ("row", "delay", "doppler")),
            self._fit.amplitudes[: len(starts), 0, 0, 0].tolist(),
            strict=True,
        )
        factor = self._decimator.factor
        return [
            Fix(first + slot, row, starts[slot], delay * factor + advances[slot], doppler + shift, amplitude, leftover)
            if count
            else None
            for slot, ((count, leftover), (row, delay, shift, amplitude)) in enumerate(zip(states, echoes, strict=True))
        ]

    def _sight(self, start: int) -> Fix | None:
        """Search the whole plane of one window."""
        if len(active := self._fit.start(self._decimator(self.window.cut(start, self._size)[:1]))):
            self._fit.measure(self._reference, self._search(self._fit, active))
        fix = self._fixes(0, [start], [0.0], 0.0)[0]
        return fix if fix and fix.energy > self._to_accept * fix.leftover / self._fit.size else None

    def _acquire(self) -> bool:
        """Look through one period. Two sightings a period apart start the prediction. False: need more samples."""
        period = self._period
        starts = range(self._cursor, self._cursor + (1 if self._whole_frames else period), self._size // 2)
        if starts[-1] + self._size > self.window.end:
            return False
        # Of the windows that see a burst, the one that holds most of it measures it best.
        sightings = filter(None, map(self._sight, starts))
        seen = max(sightings, key=lambda fix: fix.energy * (1 - abs(fix.delay) / self._size), default=None)
        earlier, self._sighting, self.first_sighting = self._sighting, seen, self.first_sighting or seen
        self._cursor += period
        self._pass_unlocked(self._cursor // period)
        if seen and earlier:
            drift = math.remainder(seen.start - earlier.start + seen.delay - earlier.delay, period)
            if abs(drift) < 1 + _MOST_DRIFT * period and abs(seen.doppler - earlier.doppler) < 1:
                # Frame k is the one that begins in the k-th period of the stream.
                number = (seen.start + round(seen.delay) + 1) // period
                self._predict_from(seen._replace(number=number), period + drift, seen.doppler)
                while self._start(number)[0] < self._cursor:
                    number += 1
                self._renumber(number)
        return True

    def _renumber(self, first: int) -> None:
        """Go on from frame `first`, under a later number if that one has been used."""
        assert self._base
        self._base = self._base._replace(number=self._base.number + max(self.number - first, 0))
        self._pass_unlocked(first)

    def _broken(self, fix: Fix, fraction: float) -> bool:
        """Whether the direct path has jumped or vanished, or part of the frame belongs to another offset."""
        if abs(fix.delay - fraction) > self._decimator.factor or abs(fix.doppler - self._doppler) > 1:
            return True
        if fix.energy < self._to_accept / 3 * fix.leftover * self._decimator.factor / self._size:
            return True
        if not self._history:
            return False
        last = self._history[-1]
        energy, noise = last.energy, last.leftover / self._size * self._decimator.factor
        lost = 1 - abs(fix.amplitude) / abs(last.amplitude)  # A fade loses amplitude too, but leaves nothing over.
        return lost > 0.01 + 5 * math.sqrt(noise / energy) and fix.leftover - last.leftover > lost * energy / 2

    def _follow(self, limit: int) -> Frames | None:
        assert self._base
        cuts = []
        for number in range(self.number, self.number + min(limit, self._epoch_left, len(self._frames))):
            if (cut := self._start(number))[0] + self._size > self.window.end:
                break
            cuts.append(cut)
        if not cuts:
            return None
        for frame, (start, _) in zip(self._frames, cuts, strict=False):
            for samples, out in zip(self.window.cut(start, self._size), frame, strict=True):
                turn(samples, -self._doppler / self._length, (1 - self._size) / 2, 1 + 0j, out)
        factor, fractions = self._decimator.factor, np.array([fraction for _, fraction in cuts])
        advances = (fractions * (factor > 1)).tolist()
        frames = self._decimator(self._frames[: len(cuts)], np.repeat(advances, self._frames.shape[1]).tolist())
        usable = self._fit.start(np.ascontiguousarray(frames[:, 0]))
        guesses = np.zeros(len(usable), GUESS)
        guesses["frame"], guesses["row"] = usable, self._base.row
        guesses["delay"] = (fractions - advances)[guesses["frame"]]
        self._fit.measure(self._reference, guesses)

        first, was_locked = self.number, self.locked  # While settling, frames come one at a time.
        starts = [start for start, _ in cuts]
        fixes = self._check(cuts, self._fixes(first, starts, advances, self._doppler))
        good = len(fixes) * was_locked
        self.unlocked += self.number - first - good
        delays = [(fix.delay - advance) / factor if fix else 0.0 for fix, advance in zip(fixes, advances, strict=False)]
        phases = [fix.amplitude / abs(fix.amplitude) if fix else 1 + 0j for fix in fixes]
        for channel in frames[:good].swapaxes(0, 1):
            self._aligner(channel, delays, phases)
            for frame, fix in zip(channel, fixes, strict=False):
                if fix:
                    self._mender(frame, fix.row, fix.delay, self._stretch)
        self._epoch_left -= len(cuts)
        if self._base and not self._epoch_left:
            self._update()
        return Frames(np.arange(first, first + good), np.array(starts[:good]), frames[:good])

    def _check(self, cuts: list[tuple[int, float]], measured: list[Fix | None]) -> list[Fix | None]:
        """The fixes up to the first frame that loses the lock. A frame with NaN in it has none, and loses nothing."""
        fixes: list[Fix | None] = []
        invalid = np.isnan(self._fit.state["input"])
        for (start, fraction), fix, skipped in zip(cuts, measured, invalid.tolist(), strict=False):
            self.number += 1
            if not skipped and (not fix or self._broken(fix, fraction)):
                self._lose(start + self._size)
                break
            if fix:
                self._history.append(fix)
            fixes.append(fix)
        return fixes

    def _update(self) -> None:
        """Drift from the history's two ends; carrier offset from each frame, sharpened by the phase between them."""
        assert self._base
        if len(self._history) < 2:
            self._predict_from(self._history[-1] if self._history else self._base, self._step, self._doppler)
            return
        oldest, newest = self._history[0], self._history[-1]
        step = (newest.start - oldest.start + newest.delay - oldest.delay) / (newest.number - oldest.number)
        doppler = sum(fix.doppler for fix in self._history) / len(self._history)
        progress = sum(
            b.amplitude
            * a.amplitude.conjugate()
            * cmath.exp(-2j * math.pi * doppler * (b.start - a.start) / self._length)
            for a, b in itertools.pairwise(self._history)
            if b.number == a.number + 1
        )
        if abs(correction := cmath.phase(progress) / (2 * math.pi) * self._length / step) < 0.2:
            doppler += correction
        self._predict_from(newest, step, doppler)

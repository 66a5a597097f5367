"""Framing for radios with no shared clock: lock on the direct path and make it delay 0, Doppler 0."""

import collections
import math
from typing import NamedTuple

import numpy as np

from .._echo.ramps import turn
from .._echo.waveforms import Waveforms
from .acquire import MOST_DRIFT, Acquirer
from .align import Aligner
from .direct import Echo, EchoMeter
from .edges import EdgeMender
from .fixes import Fix, carrier_offset, frame_step, has_faded, is_torn
from .flywheel import Flywheel, Guide
from .framing import Frames, Window
from .lone import LoneFrameMeter
from .oversampling import Decimator

_SETTLING = 2  # Frames from whose fixes the drift and the carrier offset are first learned.
_MOST_EXTRA_SETTLING = 4  # Slip biases each measurement, so one more is taken for each quarter sample of it.
_LONE_ROUNDS = 6  # Of correcting a lock's first frame. A slip of two samples takes four.
_HISTORY = 32
_EPOCH_SAMPLES = 2**17  # The prediction is renewed at least this often.
_HOLDING_SNR = 1 / 3  # Of the SNR that it takes to lock.
_PROVEN = 16  # Frames. A path that has been steady for so long and then breaks has met a gap, and no fade.
_COASTING_EPOCH = 8  # The most frames between two corrections of the flywheel.
_SAME_PATH = 0.5  # Samples. A first path that is no farther from the echo that is followed is that echo.
_SAME_CARRIER = 1.0  # Bins. A new lock that is no farther from the flywheel's carrier goes on with that flywheel.
_LIKELY_DRIFT = 4e-5  # Between two plain crystals: 40 ppm.
_DC_MEMORY = 64  # Frames
_LONGEST_GAP = 2**32  # Samples that a prediction is carried over.


class Cut(NamedTuple):
    """A frame begins `fraction` of a sample after the stream index `start`."""

    start: int
    fraction: float


class Sync:
    """A Framer that follows the strongest echo of the first channel.

    Frames are cut where a prediction puts them, and then aligned on their own measurement. The prediction
    is renewed after set counts of frames, never by chunk, so that the output does not depend on chunking.

    A lock begins at the first sighting of the direct path. If the first whole frame *stands alone*, in that it holds
    that path all through and beyond doubt, it gives the carrier offset and the drift by itself, and is passed
    on at once. Otherwise two sightings must agree, and frames are passed on only when the prediction has settled.

    A sounder sets `guide`. Delay 0 is then the first path, which need not be the strongest. And if the strongest
    fades, the frames coast on a `Flywheel` for the rest of the lock.
    """

    def __init__(self, waveforms: Waveforms, decimator: Decimator, channels: int, period: int, batch: int) -> None:
        self._decimator, self._size, self._period = decimator, decimator.size, period
        self._length = waveforms.length * decimator.factor
        self._frame_length = waveforms.frame_length
        self._meter = EchoMeter(waveforms, batch)
        self._acquirer = Acquirer(waveforms, self._meter, decimator, period)
        self._lone_meter = LoneFrameMeter(waveforms)
        self._aligner = Aligner(waveforms.frame_length)
        self._mender = EdgeMender(waveforms, decimator, self._aligner)
        self._frames = np.zeros((batch, channels, self._size), np.complex64)
        self._longest_epoch = min(max(_EPOCH_SAMPLES // waveforms.frame_length, 1), _HISTORY)
        self._most_drift = 1 + MOST_DRIFT * period
        longest_wait = period + math.ceil(2 * self._most_drift) + 3 * self._size
        self.window = Window(channels, max(self._size * (batch + 2), longest_wait))
        self.number = self.dropped = self.unlocked = 0
        self.late = 0.0
        self.guide: Guide | None = None
        self._history: collections.deque[Fix] = collections.deque(maxlen=_HISTORY)
        self._step = float(period)
        self._last_flywheel: Flywheel | None = None  # It outlives its lock.
        self._dc, self._dc_frames = np.zeros((channels, 1), np.complex64), 0
        self._resuming = False  # Whether the last buffer had a lock, and this one has yet to be tried.
        self._lose(0)

    @property
    def locked(self) -> bool:
        return self._is_passing or self._resuming

    @property
    def _is_passing(self) -> bool:
        """Whether frames are being passed on."""
        return self._flywheel is not None or self._stood_alone or len(self._history) >= self._settling

    @property
    def coasting(self) -> bool:
        """Whether the frames follow the flywheel. The guide must then see them."""
        return self._flywheel is not None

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
        return abs(self._stretch) * self._frame_length

    @property
    def offsets(self) -> tuple[float, float]:
        """While locked: the direct path's carrier offset in bins, and how fast our clock runs, in ppm."""
        return (self._doppler, 1e6 * self._stretch) if self.locked else (math.nan, math.nan)

    @property
    def direct_path(self) -> Fix:
        """As it was last measured. There is one while locked, unless there is a guide."""
        return self._history[-1]

    @property
    def first_sighting(self) -> Fix | None:
        return self._acquirer.first_sighting

    @property
    def next_start(self) -> int:
        return self._cut(self.number).start if self._base else self._acquirer.cursor

    def append(self, samples: np.ndarray) -> int:
        # The flywheel may yet move the next frame back, by less than half of a frame.
        spare = self._size // 2 if self.guide else 0
        needed = min(self.next_start, self._acquirer.cursor) if self._provisional else self.next_start
        return self.window.append(samples, needed - spare)

    def restart(self) -> None:
        """The next sample may lie anywhere in the sequence, at any phase. Only the drift is kept."""
        self._resuming = self.locked
        self._last_flywheel = None
        self._lose(self.window.end)

    def skip(self, count: int, late: float) -> None:
        """Samples were lost, and their count is known: the prediction carries over the gap."""
        self.window.skip(count)
        earlier, self.late = late - self.late, late
        if self._base and self._is_sure and 0 <= count < _LONGEST_GAP:
            self._provisional = 0
            self._move(-earlier)
            broken = max(math.floor((self.window.end - self.next_start) / self._step) - 1, 0)
            while self._cut(self.number + broken).start < self.window.end:
                broken += 1
        else:
            fewest = -self.number if count < 0 else 0
            broken = max(self.window.end // self._period - self.number, fewest)
            self._lose(self.window.end)
        self.number += broken
        self.dropped = max(self.dropped + broken, 0)

    def pop(self, limit: int) -> Frames | None:
        """Up to `limit` of the frames that are complete."""
        while True:
            if self._flywheel and not self._epoch_left:
                self._steer(self._flywheel)
            if self._base and self._untried:
                if not self._next_cuts(1):
                    return None
                self._try_first_frame()
            elif self._base:
                frames = self._coast(self._flywheel, limit) if self._flywheel else self._follow(limit)
                if frames is None or len(frames.numbers):
                    return frames
            elif self._acquirer.can_search(self.window):
                self._acquire()
            else:
                return None

    # The prediction.

    def _cut(self, number: int) -> Cut:
        assert self._base
        ahead = self._base.delay + (number - self._base.number) * self._step
        return Cut(self._base.start + round(ahead), ahead - round(ahead))

    def _predict_from(self, base: Fix, step: float, doppler: float) -> None:
        self._base: Fix | None = base
        self._step, self._doppler = step, doppler
        self._aligner.set_stretch(self._stretch)

    def _move(self, samples: float) -> None:
        """Take every frame, past and future, to begin so much later."""
        assert self._base
        self._base = self._base._replace(delay=self._base.delay + samples)
        self._history = collections.deque([fix._replace(delay=fix.delay + samples) for fix in self._history], _HISTORY)
        if self._flywheel:
            self._flywheel.move(samples)

    def _lose(self, cursor: int) -> None:
        self._acquirer.restart(cursor)
        self._unused = cursor  # No frame that begins before this index is left to pass on.
        self._withdraw()

    def _withdraw(self) -> None:
        """Give up the prediction. The search goes on from where it stands, with its last sighting."""
        self._base = None
        self._history.clear()
        self._settling = _SETTLING
        self._untried = self._stood_alone = False  # Of the lock's first frame.
        self._provisional = 0  # Frames that must yet bear out a lock on one sighting.
        self._first_fix: Fix | None = None
        self._flywheel: Flywheel | None = None
        self._lead = 0.0  # The set's samples from delay 0 to the echo that is followed.

    @property
    def _is_sure(self) -> bool:
        return self._stood_alone or not self._provisional

    def _pass_unlocked(self, number: int) -> None:
        self.unlocked += max(number - self.number, 0)
        self.number = max(number, self.number)

    def _acquire(self) -> None:
        earliest = max(self._acquirer.cursor, self._unused)
        seen, drift = self._acquirer.search(self.window, multipath=self.guide is not None)
        if not seen or (drift is None and self._last_flywheel):
            self._resuming = False
            self._pass_unlocked(self._acquirer.cursor // self._period)
            return
        self._provisional = _SETTLING if drift is None else 0
        if drift is None:
            drift = self.drift if self._resuming else 0.0
        # Frame k is the one that begins in the k-th period of the stream.
        number = (seen.start + round(seen.delay) + 1) // self._period
        self._predict_from(seen._replace(number=number), self._period + drift, seen.doppler)
        self._epoch_left = 1
        self._untried = True
        first = number - 1
        while self._cut(first).start < earliest:
            first += 1
        cut = self._cut(first)
        self._pass_unlocked(first)
        self._base = seen._replace(number=self.number, start=cut.start, delay=cut.fraction)
        if self._last_flywheel and abs(seen.doppler - self._last_flywheel.doppler) > _SAME_CARRIER:
            self._last_flywheel = None
        if self.guide and not self._last_flywheel:
            self.guide.forget()

    def _try_first_frame(self) -> None:
        self._untried = self._resuming = False
        assert self._base
        as_sighted = self._base, self._step, self._doppler
        self._stood_alone = not self._last_flywheel and self._tune_on(self._cut(self.number))
        if not self._stood_alone:
            self._predict_from(*as_sighted)
        self._settling = _SETTLING + min(int(4 * self.slip), _MOST_EXTRA_SETTLING)
        if not self._is_sure:
            self._withdraw()

    def _tune_on(self, cut: Cut) -> bool:
        """Correct the carrier offset and the drift on this frame. Returns whether it stands alone."""
        for _ in range(_LONE_ROUNDS):
            assert self._base
            frames, fractions = self._take([cut])
            (echo,), _ = self._meter.near(frames[:, 0], self._base.row, fractions)
            fix = echo and self._fix_of(echo, cut, fractions[0])
            if not fix or self._is_broken(fix, cut) or fix.energy < self._meter.sure_snr * fix.noise:
                return False
            self._align(frames[:, :1], [cut], fractions, [fix])
            errors = self._lone_meter(frames[0, 0], fix.row)
            step = self._step + errors.stretch * self._period
            if abs(step - self._period) > self._most_drift:
                return False
            self._predict_from(self._base, step, self._doppler + errors.doppler)
            if errors.are_slight:
                break
        if errors.is_torn:
            return False
        return self._begin_alone_at_first_path(self.guide, frames[0, 0]) if self.guide else True

    # Cutting frames.

    def _next_cuts(self, limit: int) -> list[Cut]:
        """Of the frames in this epoch that are complete."""
        cuts = []
        for number in range(self.number, self.number + min(limit, self._epoch_left, len(self._frames))):
            cut = self._cut(number)
            if cut.start + self._size > self.window.end:
                break
            cuts.append(cut)
        return cuts

    def _take(self, cuts: list[Cut]) -> tuple[np.ndarray, np.ndarray]:
        """The frames at the set's rate, without the carrier offset, and the fraction of each cut that is left to do."""
        for frame, cut in zip(self._frames, cuts, strict=False):
            channels = self.window.cut(cut.start, self._size)
            for samples, out in zip(self._without_dc(channels) if self.guide else channels, frame, strict=True):
                turn(samples, -self._doppler / self._length, (1 - self._size) / 2, 1 + 0j, out)
        fractions = np.array([cut.fraction for cut in cuts])
        if self._decimator.factor == 1:
            return self._frames[: len(cuts)], fractions
        advances = np.repeat(fractions, self._frames.shape[1]).tolist()
        return self._decimator(self._frames[: len(cuts)], advances), np.zeros(len(cuts))

    def _without_dc(self, channels: np.ndarray) -> np.ndarray:
        """Taking out the carrier offset would turn the receiver's DC into a carrier, which costs far more to remove."""
        with np.errstate(all="ignore"):
            means = channels.mean(axis=1, keepdims=True)
        if np.isfinite(means).all():
            self._dc_frames = min(self._dc_frames + 1, _DC_MEMORY)
            self._dc += (means - self._dc) / self._dc_frames
        return channels - self._dc

    # Following the direct path.

    def _follow(self, limit: int) -> Frames | None:
        if not (cuts := self._next_cuts(limit)):
            return None
        first, was_locked = self.number, self._is_passing  # While settling, frames come one at a time.
        frames, fractions = self._take(cuts)
        fixes = self._measure(cuts, frames[:, 0], fractions)
        good = len(fixes) if was_locked else 0
        self.unlocked += self.number - first - good
        self._align(frames[:good], cuts, fractions, fixes)
        if self.guide and self._is_passing and not was_locked:
            self._begin_at_first_path(self.guide, frames[0, 0], fractions[0])
        if self._base and not self._flywheel:
            self._epoch_left -= len(cuts)
            if not self._epoch_left:
                self._renew_prediction()
        return Frames(np.arange(first, first + good), np.array([cut.start for cut in cuts[:good]]), frames[:good])

    def _measure(self, cuts: list[Cut], frames: np.ndarray, fractions: np.ndarray) -> list[Fix | None]:
        """The fixes up to the first frame that ends the following. A frame with NaN has none, and ends nothing."""
        assert self._base
        echoes, invalid = self._meter.near(frames, self._base.row, fractions + self._lead)
        fixes: list[Fix | None] = []
        for cut, fraction, echo, skipped in zip(cuts, fractions.tolist(), echoes, invalid, strict=True):
            fix = echo and self._fix_of(echo, cut, fraction)
            broken = not skipped and (not fix or self._is_broken(fix, cut))
            if broken and self._provisional:  # The drift may be more than one frame could show.
                self._withdraw()
                break
            self._provisional = max(self._provisional - 1, 0)
            if self.guide and self._is_fading(fix, broken):
                self._begin_coasting()
                break
            self.number += 1
            self._unused = cut.start + self._period // 2
            if broken:
                self._lose(cut.start + self._size)
                break
            if fix:
                self._history.append(fix)
                self._first_fix = self._first_fix or fix
            fixes.append(fix)
        return fixes

    def _fix_of(self, echo: Echo, cut: Cut, fraction: float) -> Fix:
        delay = cut.fraction + (echo.delay - self._lead - fraction) * self._decimator.factor
        noise = echo.leftover / self._frame_length
        return Fix(self.number, echo.row, cut.start, delay, self._doppler + echo.doppler, echo.amplitude, noise)

    def _is_broken(self, fix: Fix, cut: Cut) -> bool:
        """Whether the direct path has jumped or vanished, or part of the frame belongs to another offset."""
        if abs(fix.delay - cut.fraction) > self._decimator.factor or abs(fix.doppler - self._doppler) > 1:
            return True
        if fix.energy < _HOLDING_SNR * self._meter.clear_snr * fix.noise:
            return True
        return bool(self._history) and is_torn(fix, self._history[-1], self._frame_length)

    def _is_fading(self, fix: Fix | None, broken: bool) -> bool:
        if self._last_flywheel:
            return True
        if broken:
            return len(self._history) < _PROVEN
        return bool(fix and self._first_fix and has_faded(fix, self._first_fix))

    def _align(self, frames: np.ndarray, cuts: list[Cut], fractions: np.ndarray, fixes: list[Fix | None]) -> None:
        """In place, each frame on its own fix."""
        delays, phases = [], []
        for cut, fraction, fix in zip(cuts, fractions.tolist(), fixes, strict=False):
            delays.append(fraction + (fix.delay - cut.fraction) / self._decimator.factor if fix else 0.0)
            phases.append(fix.amplitude / abs(fix.amplitude) if fix else 1 + 0j)
        for channel in frames.swapaxes(0, 1):
            self._aligner(channel, delays, phases)
            for frame, fix in zip(channel, fixes, strict=False):
                if fix:
                    self._mender(frame, fix.row, fix.delay, self._stretch, self._lead)

    def _begin_at_first_path(self, guide: Guide, frame: np.ndarray, fraction: float) -> None:
        """`frame` was cut `fraction` of a sample before its predicted start."""
        if not (origin := guide.origin(frame)):
            if self._flywheel:  # Fast fading can make a sighting of a curtain alone, far from its path.
                self._lose(self._acquirer.cursor)
            return
        first_path, mean_doppler = origin
        if self._flywheel:
            self._move((first_path - fraction) * self._decimator.factor)
            self._flywheel.suggest(self._doppler + mean_doppler)
            return
        fix = self._history[-1]
        followed = fraction + (fix.delay - self._cut(fix.number).fraction) / self._decimator.factor
        if followed - first_path > _SAME_PATH:
            self._lead = followed - first_path
            self._move(-self._lead * self._decimator.factor)

    def _begin_alone_at_first_path(self, guide: Guide, frame: np.ndarray) -> bool:
        """`frame` is aligned on the strongest path. Returns whether it holds a first one."""
        if not (origin := guide.origin(frame)):
            return False
        if -origin[0] > _SAME_PATH:
            self._lead = -origin[0]
            self._move(-self._lead * self._decimator.factor)
            if self.next_start < self.window.start:  # Counted from there, this frame is not whole.
                self._pass_unlocked(self.number + 1)
                self._provisional = min(self._provisional, 1)
        return True

    def _renew_prediction(self) -> None:
        assert self._base
        history = self._history
        if len(history) >= (self._settling if self._stood_alone else 2):
            step = frame_step(history)
            self._predict_from(history[-1], step, carrier_offset(history, self._length, step))
        elif history:
            self._base = history[-1]
        is_settled = len(history) >= self._settling
        self._epoch_left = min(len(history) - 1, self._longest_epoch) if is_settled else 1

    # Coasting through fading.

    def _begin_coasting(self) -> None:
        assert self._base
        last = self._history[-1] if self._history else self._base
        place = last.start - last.number * self._period + last.delay
        if self._last_flywheel:
            self._last_flywheel.resume(last.number, place)
        # The first sightings may have been of different paths, so the drift that they gave may be wild.
        likely = _LIKELY_DRIFT * self._period
        drift = min(max(self.drift, -likely), likely)
        self._flywheel = self._last_flywheel or Flywheel(last.number, place, drift, self._doppler)
        self._last_flywheel = self._flywheel
        self._flywheel.set_phase(last.start, last.amplitude / abs(last.amplitude))
        self._coasted = self._provisional = 0
        self._epoch_left = 0

    def _steer(self, flywheel: Flywheel) -> None:
        assert self._base and self.guide
        if self.guide.lost:
            self._lose(max(self.next_start, self.window.start))
            return
        offset = self.guide.offset()
        if offset and self._coasted:  # The frames before that were aligned on the direct path.
            flywheel.correct(offset, self._decimator.factor)
            if offset.jumped:
                self._coasted = 1  # Short epochs again.
        base = self._base._replace(
            number=self.number, start=self.number * self._period, delay=flywheel.place(self.number)
        )
        self._predict_from(base, self._period + flywheel.drift, flywheel.doppler)
        if self.next_start < self.window.start:  # It has moved back into a gap.
            self.number += 1
            self.dropped += 1
        # An epoch is a quarter of the time that the drift rests on, so that its error stays small.
        self._epoch_left = min(max(self._coasted // 4, 1), _COASTING_EPOCH, self._longest_epoch)

    def _coast(self, flywheel: Flywheel, limit: int) -> Frames | None:
        if not (cuts := self._next_cuts(limit)):
            return None
        frames, fractions = self._take(cuts)
        phases = [flywheel.next_phase(cut.start, self._length) for cut in cuts]
        for channel in frames.swapaxes(0, 1):
            self._aligner(channel, fractions.tolist(), phases)
        numbers = np.arange(self.number, self.number + len(cuts))
        self.number += len(cuts)
        self._coasted += len(cuts)
        self._epoch_left -= len(cuts)
        return Frames(numbers, np.array([cut.start for cut in cuts]), frames)

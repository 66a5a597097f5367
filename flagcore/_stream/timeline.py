"""What the radio says of itself: when each sample was taken, at what rate and on what carrier."""

import math
from fractions import Fraction

from .._common.units import Scale
from .._frames.clock import Clock, Stamp
from .._frames.sync import Sync
from .chain import Chain
from .health import Health
from .settings import Settings

_ROUNDED = 0.05  # How far the rate that a radio can make may lie from the one that it was asked for.
_PLACE_LOST = (
    "the frame timing is lost, so nothing is reported: the flowgraph was rewired, and nothing says where in a frame "
    "its stream resumes. Use sync, or a source with rx_time and the detector's start_time"
)
_FAR_S = 1.0  # Among regular stamps, a longer jump waits for the next one to bear it out.


class Timeline:
    """Keeps one stream's frames on the radio's clock."""

    def __init__(self, settings: Settings, chain: Chain, health: Health) -> None:
        self._settings, self._chain, self._health = settings, chain, health
        self.clock, self.carrier = Clock(settings.sample_rate), settings.carrier
        self._period = settings.period * settings.oversample
        self._told_rate: float | None = None
        self._tuned: float | None = None
        self._mixer = 0.0  # The carrier at the antenna, less the radio's.
        self._late = 0.0  # The fraction of a sample that gaps have left over.
        self._moved = Fraction(0)  # How far stamps and restarts have moved the stream.
        self._guessed = 0  # The part of that which restarts have added since the last stamp.
        self._doubted: Stamp | None = None
        self._decision = math.inf  # The index at which a doubted stamp is believed, if no other has come.
        self._pace = math.nan  # The time between the last two stamps, in samples that came.
        self._epoch: Fraction | None = None  # Kept while the frames' place rests on one stamp alone.
        self.waiting = settings.start_time is not None and not settings.sync  # For the time that places the frames.
        self._placed = settings.sync
        self.lost = False  # Whether an unknown number of samples has gone missing, so that none can be searched.
        self._lost_at = 0  # The index at which that happened.
        self._clock_places = False  # Whether a stamp from before the loss is there to count from.
        self._marked: Fraction | None = None  # The place of a sample that the transmitter marked as a frame's first.
        self.opening: Fraction | None = None  # The place of the first stamp.

    @property
    def index(self) -> int:
        """Of the next sample."""
        return self._chain.framer.window.end

    @property
    def _place(self) -> Fraction:
        return self.index + Fraction(self._late)

    @property
    def _passed(self) -> float:
        """The samples that came or were skipped, as `Stamp.passed` counts them."""
        return float(self._place - self._moved)

    def scale(self) -> Scale:
        settings, rate = self._settings, self._settings.sample_rate or self.clock.rate
        return Scale.of(settings.sequences.length, rate, self.carrier, settings.oversample, settings.wave_speed)

    def room(self) -> float:
        """Samples are about to be searched. Returns how many may be, before this must be asked again."""
        if not self._placed:
            self._placed = True
            self._check_calibration(None)
        if self._doubted and self.index >= self._decision:
            stamp, self._doubted = self._doubted, None
            self._jump(stamp.place + self._place - self._moved - Fraction(stamp.passed))
            self.clock.keep(stamp, False)
        return self._decision - self.index if self._doubted else math.inf

    def advance(self, count: float | Fraction) -> int:
        """Move on by samples that will never come, or back. Returns the frames that this drops."""
        framer, before = self._chain.framer, self._chain.framer.dropped
        whole = round(Fraction(count) + Fraction(self._late))
        self._late += float(Fraction(count) - whole)
        self._late *= abs(self._late) > 1e-4
        framer.skip(whole, self._late)
        return framer.dropped - before

    def lose(self, count: float) -> None:
        if count:
            self.advance(count)
            self._count_loss(count)

    def _count_loss(self, count: float | Fraction) -> None:
        """A negative count takes back a loss that a stray stamp had claimed."""
        totals = self._health.totals
        totals["gaps"] = max(totals["gaps"] + (1 if count > 0 else -1), 0)
        totals["lost_samples"] = max(totals["lost_samples"] + round(count), 0)

    def restart(self) -> None:
        """Go on to the start of a frame, and of a group: none may span the break."""
        if isinstance(self._chain.framer, Sync):
            self._chain.framer.restart()
        self._go_to_multiple(self._period * self._settings.integrate)

    def _go_to_multiple(self, samples: int) -> None:
        count = -self.index % samples
        self.advance(count)
        self._moved += count
        self._guessed += count
        self.clock.spacing = 0
        self.lost = False

    def lose_place(self) -> None:
        """Sync finds the place again by itself. Otherwise a stamp or a mark must."""
        if not self.lost:
            self._clock_places = self.clock.last is not None
        if self._settings.sync:
            self.restart()
        else:
            self._go_to_multiple(self._period)
        self.lost = not self._settings.sync
        self._lost_at = self.index

    def pass_over(self, count: int) -> None:
        """Samples came while the place was lost. Their frames count as unlocked, and not as dropped."""
        framer = self._chain.framer
        frames = self.advance(count)
        framer.dropped -= frames
        framer.unlocked += frames
        if self.index - self._lost_at > self._period:  # A mark may come anywhere in the first period.
            self._health.warn("place", _PLACE_LOST)

    def mark_frame(self) -> None:
        """The next sample left the transmitter as a frame's first. A delay on the way keeps it from being ours."""
        if self.lost:
            self._go_on_like(self._marked or Fraction(0))
        elif self._marked is None and not self.waiting:
            self._marked = self._place

    def _samples_until_like(self, place: Fraction) -> Fraction:
        return (place - self._place) % self._period

    def _go_on_like(self, place: Fraction) -> None:
        """Move on until the next sample lies as far into its frame as the one at `place` did."""
        count = self._samples_until_like(place)
        self._move_to(self._place + count)
        self._guessed += round(count)
        self.lost = False

    def loop_would_move_frames(self) -> bool:
        """Whether it matters if the stream begins again at the next sample."""
        if self.opening is None or self._settings.sync or not self._settings.follow_time:
            return False
        return self.lost or self._samples_until_like(self.opening) != 0

    def loop(self, seconds: int, fraction: float) -> None:
        """The stream begins again, with its opening stamp. Frames are numbered on, and the old stamps are void."""
        assert self.opening is not None
        self._go_on_like(self.opening)
        self._guessed = 0
        self._doubted = self._epoch = None
        slack = self.clock.slack
        self.clock = Clock(self.clock.rate)
        self.clock.slack = slack
        self.clock.keep(Stamp(seconds, fraction, self._passed, self._place), False)

    def _move_to(self, place: Fraction) -> None:
        before = self._place
        self.advance(place - before)
        self._moved += self._place - before

    def _jump(self, place: Fraction) -> None:
        before, guessed, self._guessed = self._place, self._guessed, 0
        if abs(place - before) > 1e-3:
            self._move_to(place)
        if abs(lost := place - before + guessed) > 1e-3:
            self._count_loss(lost)

    def set_time(self, seconds: int, fraction: float, epoch: Fraction | None = None) -> None:
        given, clock = self._settings.start_time, self.clock
        epoch = Fraction(given) if epoch is None and isinstance(given, float) else epoch
        if epoch and not (seconds or fraction):  # A stream that begins at exactly 0 has no radio's clock.
            epoch = Fraction(0)
        if epoch is not None and clock.rate and not self._placed:
            self._epoch, self._placed, self.waiting = epoch, True, False
            self._check_calibration(clock.since(epoch, seconds, fraction))
            self._count_from(epoch, seconds, fraction)
            self.lost = False
        elif self.waiting or not self._settings.follow_time:
            return
        elif not clock.rate and self.index:
            self._health.warn("rate", "rx_time cannot reveal lost samples while the sample rate is unknown")
        elif clock.rate and clock.last:
            self._follow(Stamp(seconds, fraction, self._passed), clock.last, clock.rate)
            return
        clock.keep(Stamp(seconds, fraction, self._passed, self._place), False)
        if self.opening is None and not self.lost:
            self.opening = self._place

    def _count_from(self, epoch: Fraction, seconds: int, fraction: float) -> None:
        """The frames before this time were never in the stream, so they are not counted as dropped."""
        place, dropped = self.clock.since(epoch, seconds, fraction), self._chain.framer.dropped
        self._move_to(place if 0 <= place < 2**62 else place % self._period)
        self._chain.framer.dropped = dropped

    def _follow(self, stamp: Stamp, last: Stamp, rate: float) -> None:
        clock, epoch, self._epoch, self._doubted = self.clock, self._epoch, None, None
        rate = self._check_rate(stamp, last, rate)
        if not (found := clock.place(stamp)):
            if epoch is not None and stamp[:2] != last[:2] and clock.since(epoch, *stamp[:2]) >= stamp.passed:
                self._count_from(epoch, *stamp[:2])  # The opening stamp may have been the stray one.
            self._health.warn("clock", "rx_time went backwards: frames are counted on as if no sample was lost")
            clock.keep(stamp._replace(place=self._place), False)
            self._guessed = 0
            return
        stamp, lost = stamp._replace(place=found[0]), found[1]
        if clock.spacing and lost > _FAR_S * rate:
            self._health.warn("jump", f"rx_time jumped by {lost / rate:.3g} s: the next stamp must bear that out")
            self._doubted, self._decision = stamp, self.index + math.ceil(2 * clock.spacing) + 1
        else:
            self._jump(stamp.place)
            self.lost = self.lost and not self._clock_places
        clock.keep(stamp, not lost, believed=not self._doubted)

    def _check_rate(self, stamp: Stamp, last: Stamp, rate: float) -> float:
        """A resampler passes `rx_rate` on unchanged. Until two stamps have agreed, they pick the true rate."""
        count, clock = stamp.passed - last.passed, self.clock
        if self._pace == 1 or count < 100:
            return rate
        for each in (rate, self._settings.sample_rate, self._told_rate):
            if each and not clock.missing(last, stamp, each):
                clock.rate, self._pace = each, 1
                return each
        before, self._pace = self._pace, 1 + clock.missing(last, stamp, rate) / count
        whole = round(self._pace) if self._pace > 1 else 1 / max(round(1 / max(self._pace, 1e-3)), 1)
        if 0 < self._pace < 1000 and any(abs(self._pace - each) * count < 2 * each for each in (before, whole)):
            self._health.warn(
                "pace",
                f"the rx_time stamps and the sample rate disagree: they suggest {rate / self._pace:.6g} Hz, not "
                f"{rate:.6g} Hz. Behind a resampler, give sample_rate, or ranges are wrong",
            )
        return rate

    def _check_calibration(self, lag: Fraction | None) -> None:
        """`lag` is the samples from the epoch to the first one. None says that frames are counted from the first."""
        known = self._settings.calibration
        if known and (problem := known.origin_conflict(None if lag is None else float(lag), self._period)):
            self._health.warn("origin", problem)

    def set_rate(self, told: float) -> None:
        given, self._told_rate = self._settings.sample_rate, told
        resampled = bool(given and abs(told / given - 1) > _ROUNDED)
        self._report_conflict("sample rate", given, told)
        if self._settings.calibration:
            self._settings.calibration.check_rate(given if resampled else told)
        self.clock.slack = 1.0 if resampled else 0.5  # A resampler moves each tag to the nearest of its samples.
        if not (given and self._pace == 1 and self.clock.spacing):
            self.clock.set_rate(given if given and resampled else told, self._passed, self._place)
        self._tune_chain()

    def set_carrier(self, tuned: float) -> None:
        if tuned <= 0 or tuned == self._tuned:
            return
        if self._tuned is None:
            self._report_conflict("carrier", self.carrier, tuned)
            self._mixer = (self.carrier or tuned) - tuned
            self.carrier = self.carrier or tuned
        else:
            self.retune(tuned + self._mixer)
        self._tuned = tuned
        self._tune_chain()

    def retune(self, carrier: float | None) -> None:
        """The carrier at the antenna, until the radio next retunes. None is the radio's own."""
        self._mixer *= carrier is not None
        if (carrier := carrier or self._tuned) != self.carrier:
            self.carrier = carrier
            for stage in self._chain.stages:
                stage.retune()
            self._tune_chain()

    def _tune_chain(self) -> None:
        self._chain.tune(self._settings.sample_rate or self.clock.rate, self.carrier)

    def _report_conflict(self, name: str, given: float | None, reported: float) -> None:
        if given and not math.isclose(given, reported, rel_tol=1e-6):
            message = f"{name} conflict: the stream says {reported:.9g} Hz, but the {given:.9g} Hz given is used"
            self._health.warn(name, message)

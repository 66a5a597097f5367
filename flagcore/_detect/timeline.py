"""What the radio says of itself: when each sample was taken, at what rate and on what carrier."""

import math
from fractions import Fraction

from .._checks import positive, real
from .._frames.clock import Clock
from .._report.health import Health
from .._units import Scale
from .chain import Chain
from .settings import Settings


class Timeline:
    """Keeps one stream's frames on the radio's clock."""

    def __init__(self, settings: Settings, chain: Chain, health: Health) -> None:
        self._settings, self._chain, self._health = settings, chain, health
        self.clock, self._carrier = Clock(settings.sample_rate), settings.carrier
        self._tuned: float | None = None
        self._late = 0.0  # The fraction of a sample that gaps have left over.
        self.waiting = settings.start_time is not None and not settings.sync  # For the time that places the frames.

    @property
    def index(self) -> int:
        """Of the next sample."""
        return self._chain.framer.window.end

    def scale(self) -> Scale:
        rate = self._settings.sample_rate or self.clock.rate
        return Scale.of(self._settings.sequences.length, rate, self._carrier, self._settings.oversample)

    def advance(self, count: float | Fraction) -> int:
        """Move on by samples that will never come. Returns the frames that this drops."""
        framer, before = self._chain.framer, self._chain.framer.dropped
        whole = max(round(Fraction(count) + Fraction(self._late)), 0)
        self._late += float(Fraction(count) - whole)
        self._late *= abs(self._late) > 1e-4
        framer.skip(whole, self._late)
        return framer.dropped - before

    def lose(self, count: float) -> None:
        if count:
            self.advance(count)
            self._health.totals["gaps"] += 1
            self._health.totals["lost_samples"] += round(count)

    def set_time(self, seconds: int, fraction: float, epoch: Fraction | None = None) -> None:
        given = self._settings.start_time
        if epoch is None and isinstance(given, float):  # A stream that begins at exactly 0 has no radio's clock.
            epoch = Fraction(given if seconds or fraction else 0)
        if self.waiting:
            if epoch is None or not self.clock.rate:
                return
            place, period = (
                self.clock.since(epoch, seconds, fraction),
                self._settings.period * self._settings.oversample,
            )
            passed = self.advance(place if 0 <= place < 2**62 else place % period)
            self._chain.framer.dropped, self.waiting = self._chain.framer.dropped - passed, False
        elif not self._settings.follow_time:
            return
        elif not self.clock.rate and self.index:
            self._health.warn("rate", "rx_time cannot reveal lost samples while the sample rate is unknown")
        elif (missing := self.clock.missing(self.index, seconds, fraction)) < 0:
            self._health.warn("clock", "rx_time went backwards: frames are counted on as if no sample was lost")
        else:
            self.lose(missing)
        self.clock.stamp(self.index, seconds, fraction)

    def set_rate(self, rate: float) -> None:
        self.clock.set_rate(positive("sample_rate", rate), self.index)
        self._report_conflict("sample rate", self._settings.sample_rate, rate)
        if self._settings.calibration:
            self._settings.calibration.check_rate(rate)

    def set_carrier(self, carrier: float) -> None:
        if real("carrier", carrier) <= 0 or carrier == self._tuned:
            return
        if self._tuned is None:
            self._report_conflict("carrier", self._settings.carrier, carrier)
            self._carrier = self._settings.carrier or carrier
        else:
            self._carrier = (self._carrier or 0) + carrier - self._tuned
            for stage in self._chain.stages:
                stage.retune()
        self._tuned = carrier

    def _report_conflict(self, name: str, given: float | None, reported: float) -> None:
        if given and not math.isclose(given, reported, rel_tol=1e-6):
            message = f"{name} conflict: the stream says {reported:.9g} Hz, but the {given:.9g} Hz given is used"
            self._health.warn(name, message)

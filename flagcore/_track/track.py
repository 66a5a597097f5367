"""One track: a Kalman filter, and what it has seen of the target's habits."""

import math
from typing import NamedTuple

SWAY_MPS = 1.0  # How fast foliage can go.
_SLIP = 0.5  # Of the first velocity: by about this much, the range may fail to follow the Doppler.
_ADAPT = 0.1  # The weight of each detection in what is learned of a target's scatter.
_HABIT_S = 2.0  # Over which its velocities are averaged.
_CROSSING = 4.0  # The square of about how fast a target may move across the beam, in m/s.


class Plot(NamedTuple):
    """One detection. `snr_db` is 0, and `sine` NaN, where they are not known. `cell` is a range bin, or 0."""

    range: float
    velocity: float
    range_variance: float
    velocity_variance: float
    snr_db: float
    sine: float  # Of the angle.
    sine_variance: float
    cell: float
    hits: int  # What it counts for.


class Track:
    """The state is the range r, the velocity v and the slip s: the range falls at v - s.

    A carrier offset, or a simulator that moves nothing, gives Doppler without motion, and s learns that.
    """

    def __init__(self, plot: Plot, time: float, frame: int) -> None:
        self.r, self.v, self.rr, self.vv, self.snr_db, self.sine, self.sine_variance, self.cell, self.hits = plot
        self.s = self.rv = self.rs = self.vs = 0.0
        self.ss = _SLIP**2 * max(self.v**2 - 9 * self.vv, 0)
        self.time = self.seen = self.began = time
        self.born, self.id, self.looks = frame, 0, 1
        self.last = self.scatter = (0.0, 0.0)  # Of range and velocity: the last errors, and their excess variances.
        self.mean, self.square, self.weight, self.restless = self.v, self.v**2, 1.0, 0.0
        self.mean_variance, self.opposed = self.vv, 0.0  # The latter counts nearby detections that go the other way.
        self.swayed = False  # Whether it has been seen to move, but no faster than foliage.

    def predict(self, time: float, agility: float) -> None:
        step, self.time = max(time - self.time, 0.0), max(time, self.time)
        growth, closing = agility * step, self.vv - 2 * self.vs + self.ss
        self.r -= (self.v - self.s) * step
        self.rr += step * (step * closing - 2 * (self.rv - self.rs) + growth * step / 3)
        self.rv -= step * (self.vv - self.vs + growth / 2)
        self.rs -= step * (self.vs - self.ss)
        self.vv += growth
        self.ss += growth * self.s**2 / (self.v**2 + 1)  # A slip that is there changes with the velocity.
        self.sine_variance += _CROSSING * step * (step + 0.2) / (self.r**2 + 1)

    def distance(self, plot: Plot, body: tuple[float, float]) -> float:
        """The squared distance in standard deviations. `body` adds variances of range and velocity to the plot's."""
        rr = self.rr + plot.range_variance + self.scatter[0] + body[0] + (plot.cell / 8) ** 2
        vv = self.vv + plot.velocity_variance + self.scatter[1] + body[1]
        far, fast = plot.range - self.r, plot.velocity - self.v
        return (far * far * vv - 2 * far * fast * self.rv + fast * fast * rr) / (rr * vv - self.rv**2) + self.aside(
            plot.sine, plot.sine_variance
        )

    def aside(self, sine: float, variance: float) -> float:
        """The squared distance in angle, in standard deviations, or 0 with no angles."""
        distance = (sine - self.sine) ** 2 / (self.sine_variance + variance + 4e-4)
        return distance if distance == distance else 0.0

    def _correct(self, error: float, variance: float, with_r: float, with_v: float, with_s: float) -> None:
        """Take in one measurement, given its error's variance and its covariances with the state."""
        r, v, s = with_r / variance, with_v / variance, with_s / variance
        self.r, self.v, self.s = self.r + r * error, self.v + v * error, self.s + s * error
        self.rr, self.rv, self.rs = max(self.rr - r * with_r, 1e-18), self.rv - r * with_v, self.rs - r * with_s
        self.vv, self.vs, self.ss = (
            max(self.vv - v * with_v, 1e-18),
            self.vs - v * with_s,
            max(self.ss - s * with_s, 0.0),
        )

    def update(self, plot: Plot) -> None:
        """A spread target's detections scatter by more than their own deviations. Successive errors show how much."""
        far, fast = plot.range - self.r, plot.velocity - self.v
        ranges = (far - self.last[0]) ** 2 / 2 - 1.5 * (plot.range_variance + self.rr)
        speeds = (fast - self.last[1]) ** 2 / 2 - 1.5 * (plot.velocity_variance + self.vv)
        self._correct(far, self.rr + plot.range_variance + self.scatter[0], self.rr, self.rv, self.rs)
        self._correct(
            plot.velocity - self.v, self.vv + plot.velocity_variance + self.scatter[1], self.rv, self.vv, self.vs
        )
        old = self.scatter
        self.scatter = max(old[0] + _ADAPT * (ranges - old[0]), 0.0), max(old[1] + _ADAPT * (speeds - old[1]), 0.0)
        self.last = far, fast
        if plot.sine == plot.sine:
            gain = self.sine_variance / (self.sine_variance + plot.sine_variance) if self.sine == self.sine else 1.0
            self.sine = plot.sine if gain == 1 else self.sine + gain * (plot.sine - self.sine)
            self.sine_variance = gain * plot.sine_variance
        if not self.id:
            self._note_habits(plot)
        self.snr_db += 0.2 * (plot.snr_db - self.snr_db)
        self.hits, self.looks, self.seen, self.cell = self.hits + plot.hits, self.looks + 1, self.time, plot.cell

    def _note_habits(self, plot: Plot) -> None:
        kept = math.exp((self.seen - self.time) / _HABIT_S)
        self.weight, self.opposed = 1 + self.weight * kept, self.opposed * kept
        surprise = (plot.velocity - self.mean) ** 2 / (plot.velocity_variance * (1 + 1 / self.looks) + 1e-4)
        self.restless += (surprise - self.restless) / self.weight
        self.mean += (plot.velocity - self.mean) / self.weight
        self.square += (plot.velocity**2 - self.square) / self.weight
        self.mean_variance = (self.mean_variance * (self.weight - 1) ** 2 + plot.velocity_variance) / self.weight**2
        self.swayed |= 12 * self.mean_variance < self.mean**2 < SWAY_MPS**2

    def pass_by(self, plot: Plot) -> None:
        """A detection in its gate went to another track. Two tracks may share out a tree's swaying between them."""
        self.opposed += plot.velocity * self.mean < -0.3 * self.mean**2

    @property
    def travelled(self) -> float:
        """Metres that its Dopplers add up to lately, if they keep to one side. Or else 0."""
        seconds = min((self.seen - self.began) * self.looks / max(self.looks - 1, 1), _HABIT_S)
        return abs(self.mean) * seconds * (self.mean**2 > 0.7 * self.square and self.opposed < 0.15 * self.weight)

"""One track: a Kalman filter, and what it has seen of the target's habits."""

import math

from .plots import Plot
from .sizes import Sizes, usual_acceleration

SWAY_MPS = 1.0  # How fast foliage can go.
_SLIP = 0.5  # Of the first velocity: by about this much, the range may fail to follow the Doppler.
_SCATTER_WEIGHT = 0.1  # Of each plot, in what is learned of a target's scatter.
_SCATTER_MARGIN = 1.5  # Errors count as scatter only beyond this times their expected variance.
_EXTENT_MARGIN = 3.0  # And as a sign of an extended target only beyond this times.
_SNR_WEIGHT = 0.2  # Of each plot, in the track's SNR.
_BIN_SHARE = 1 / 8  # Of a range bin: how far an echo's centre wanders, however strong it is.
_ANGLE_SPREAD = 0.02**2  # The same for the sine of its angle, as a variance: about a degree.
_CROSSING_MPS = 2.0  # About how fast a target may move across the beam.
_CROSSING_S = 0.2  # And for how long it keeps to that.
_HABIT_S = 2.0  # Over which its velocities are averaged.
_LEAST_VARIANCE = 1e-18


class Habits:
    """Running means of a track's Dopplers, which tell a mover from foliage. They are kept until it is confirmed."""

    def __init__(self, plot: Plot) -> None:
        self.weight = 1.0  # The number of plots in the means.
        self.mean = plot.velocity
        self.mean_variance = plot.velocity_variance
        self.mean_square = plot.velocity**2
        self.restlessness = 0.0  # The mean squared departure from the mean, in the plots' own deviations.
        self.opposed = 0.0  # The number of nearby plots that went the other way.
        self.swayed = False  # Whether it has been seen to move, but no faster than foliage.

    def note(self, plot: Plot, seconds: float, looks: int) -> None:
        """A plot, so many seconds after the last of `looks` earlier ones."""
        kept = math.exp(-seconds / _HABIT_S)
        self.weight = 1 + self.weight * kept
        self.opposed *= kept
        surprise = (plot.velocity - self.mean) ** 2 / (plot.velocity_variance * (1 + 1 / looks) + 0.01**2)
        self.restlessness += (surprise - self.restlessness) / self.weight
        self.mean += (plot.velocity - self.mean) / self.weight
        self.mean_square += (plot.velocity**2 - self.mean_square) / self.weight
        self.mean_variance = (self.mean_variance * (self.weight - 1) ** 2 + plot.velocity_variance) / self.weight**2
        is_moving = self.mean**2 > 12 * self.mean_variance  # By 3.5 deviations.
        if is_moving and abs(self.mean) < SWAY_MPS:
            self.swayed = True

    def pass_by(self, plot: Plot) -> None:
        """A plot in the gate went to another track. Two tracks may share out a tree's swaying between them."""
        if plot.velocity * self.mean < -0.3 * self.mean**2:
            self.opposed += 1

    @property
    def keep_to_one_side(self) -> bool:
        return self.mean**2 > 0.7 * self.mean_square and self.opposed < 0.15 * self.weight


class Track:
    """The state is the range r, the velocity v and the slip s: the range falls at v - s. `rr`, `rv` and so on are their
    covariances.

    A carrier offset, or a simulator that moves nothing, gives Doppler without motion, and s learns that.
    """

    def __init__(self, plot: Plot, time: float, seen: float, acceleration: float | None) -> None:
        """The plot holds for `time`, and was made at `seen`. With no `acceleration`, that follows the speed."""
        self._acceleration = acceleration
        self.agility = (acceleration or usual_acceleration(abs(plot.velocity))) ** 2  # What a second adds to vv.
        self.r = plot.range
        self.v = plot.velocity
        self.s = 0.0
        self.rr = plot.range_variance
        self.vv = plot.velocity_variance
        self.ss = _SLIP**2 * max(self.v**2 - 9 * self.vv, 0)  # None, for a velocity within 3 deviations of rest.
        self.rv = self.rs = self.vs = 0.0
        self.sine = plot.sine
        self.sine_variance = plot.sine_variance
        self.time = time  # Of the state.

        self.id = 0  # Until it is confirmed.
        self.began = self.seen = seen
        self.looks = 1  # Its plots.
        self.hits = plot.hits
        self.snr_db = plot.snr_db
        self.range_bin = plot.range_bin
        self.habits = Habits(plot)
        # The variances by which a spread target's plots scatter beyond their own, and the last plot's errors.
        self.range_scatter = self.velocity_scatter = 0.0
        self._last_range_error = self._last_velocity_error = 0.0
        # The whole variances of those errors. If they are far over the plots' own, they are the target's extent.
        self._range_jitter = self._velocity_jitter = 0.0
        self.range_extent = self.velocity_extent = 0.0
        self.overlap: float | None = None  # The share of its recent plots that lay on a confirmed track's target.

    def ahead(self, step: float) -> tuple[float, float, float]:
        """r, rr and vv, `step` seconds on."""
        growth = self.agility * step
        closing_variance = self.vv - 2 * self.vs + self.ss
        rr = self.rr + step * (step * closing_variance - 2 * (self.rv - self.rs) + growth * step / 3)
        return self.r - (self.v - self.s) * step, rr, self.vv + growth

    def predict(self, time: float) -> None:
        step = time - self.time
        growth = self.agility * step
        self.r, self.rr, vv = self.ahead(step)
        self.rv -= step * (self.vv - self.vs + growth / 2)
        self.rs -= step * (self.vs - self.ss)
        self.vv = vv
        self.ss += growth * self.s**2 / (self.v**2 + 1)  # A slip that is there changes with the velocity.
        self.sine_variance += _CROSSING_MPS**2 * step * (step + _CROSSING_S) / (self.r**2 + 1)
        self.time = time

    def distance(self, plot: Plot, sizes: Sizes) -> float:
        """The squared Mahalanobis distance, where the plot may come from any part of the target."""
        rr = self.rr + self.range_scatter + sizes.range_variance + range_variance_in_gate(plot)
        vv = self.vv + self.velocity_scatter + sizes.velocity_variance + plot.velocity_variance
        far = plot.range - self.r
        fast = plot.velocity - self.v
        ahead = (far * far * vv - 2 * far * fast * self.rv + fast * fast * rr) / (rr * vv - self.rv**2)
        return ahead + self.aside(plot.sine, plot.sine_variance)

    def aside(self, sine: float, variance: float) -> float:
        """The squared distance in angle, in standard deviations, or 0 with no angles."""
        distance = (sine - self.sine) ** 2 / (self.sine_variance + variance + _ANGLE_SPREAD)
        return 0.0 if math.isnan(distance) else distance

    def update(self, plot: Plot, seen: float) -> None:
        """Take in a plot that holds for the state's time, and was made at `seen`."""
        range_error = plot.range - self.r
        velocity_error = plot.velocity - self.v
        # Successive errors differ by twice a plot's variance, whatever the track's own bias.
        range_jitter = (range_error - self._last_range_error) ** 2 / 2
        velocity_jitter = (velocity_error - self._last_velocity_error) ** 2 / 2
        range_excess = range_jitter - _SCATTER_MARGIN * (plot.range_variance + self.rr)
        velocity_excess = velocity_jitter - _SCATTER_MARGIN * (plot.velocity_variance + self.vv)
        self._note_extent(plot, range_jitter, velocity_jitter)
        self._last_range_error = range_error
        self._last_velocity_error = velocity_error

        self._correct(range_error, self.rr + plot.range_variance + self.range_scatter, self.rr, self.rv, self.rs)
        variance = self.vv + plot.velocity_variance + self.velocity_scatter
        self._correct(plot.velocity - self.v, variance, self.rv, self.vv, self.vs)
        if not math.isnan(plot.sine):
            self._correct_angle(plot)

        self.range_scatter = max(self.range_scatter + _SCATTER_WEIGHT * (range_excess - self.range_scatter), 0.0)
        self.velocity_scatter += _SCATTER_WEIGHT * (velocity_excess - self.velocity_scatter)
        self.velocity_scatter = max(self.velocity_scatter, 0.0)
        if not self.id:
            self.habits.note(plot, max(seen - self.seen, 0.0), self.looks)
        if not self._acceleration:
            self.agility = max(self.agility, usual_acceleration(abs(self.v)) ** 2)
        self.snr_db += _SNR_WEIGHT * (plot.snr_db - self.snr_db)
        self.range_bin = plot.range_bin
        self.hits += plot.hits
        self.looks += 1
        if seen > self.seen:
            self.seen = seen

    def _note_extent(self, plot: Plot, range_jitter: float, velocity_jitter: float) -> None:
        weight = max(1 / self.looks, _SCATTER_WEIGHT)
        self._range_jitter += weight * (range_jitter - self._range_jitter)
        self._velocity_jitter += weight * (velocity_jitter - self._velocity_jitter)
        margin = _EXTENT_MARGIN if plot.states_errors else 0.0
        self.range_extent = max(self._range_jitter - margin * plot.range_variance, 0.0)
        self.velocity_extent = max(self._velocity_jitter - margin * plot.velocity_variance, 0.0)

    def _correct(self, error: float, variance: float, with_r: float, with_v: float, with_s: float) -> None:
        """Take in one measurement, given its error's variance and its covariances with the state."""
        gain_r, gain_v, gain_s = with_r / variance, with_v / variance, with_s / variance
        self.r += gain_r * error
        self.v += gain_v * error
        self.s += gain_s * error
        self.rr = max(self.rr - gain_r * with_r, _LEAST_VARIANCE)
        self.vv = max(self.vv - gain_v * with_v, _LEAST_VARIANCE)
        self.ss = max(self.ss - gain_s * with_s, 0.0)
        self.rv -= gain_r * with_v
        self.rs -= gain_r * with_s
        self.vs -= gain_v * with_s

    def _correct_angle(self, plot: Plot) -> None:
        if math.isnan(self.sine):
            self.sine = plot.sine
            self.sine_variance = plot.sine_variance
        else:
            gain = self.sine_variance / (self.sine_variance + plot.sine_variance)
            self.sine += gain * (plot.sine - self.sine)
            self.sine_variance = gain * plot.sine_variance

    @property
    def travelled(self) -> float:
        """Metres that its Dopplers add up to lately, if they keep to one side. Or else 0."""
        if not self.habits.keep_to_one_side:
            return 0.0
        seconds = (self.seen - self.began) * self.looks / max(self.looks - 1, 1)
        return abs(self.habits.mean) * min(seconds, _HABIT_S)


def range_variance_in_gate(plot: Plot) -> float:
    return plot.range_variance + (_BIN_SHARE * plot.range_bin) ** 2

"""Targets as users give them, in bins or in metres, and the echo that each gives in each period."""

import dataclasses
import logging
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._common.checks import OptionError, one_of, real, whole
from .._common.stretch import modelled_stretch
from .._common.units import Scale
from .._sequences.sets import SequenceSet
from .bodies import KINDS
from .channel import Echo

MOST_TARGETS = 1000
_KEYS = {"delay", "range_m", "doppler", "velocity_mps", "snr_db", "sequence", "angle_deg", "acceleration", "kind"}
_INSTANTS = 257  # In a period, at which a body's parts are placed.


@dataclasses.dataclass(frozen=True)
class Target:
    """In samples and bins. `acceleration` is in m/s^2, and brings a target that it slows to rest."""

    delay: float
    doppler: float
    snr_db: float
    sequence: int
    angle_deg: float
    acceleration: float
    kind: str


def _parse(given: Any, flags: SequenceSet, scale: Scale, baseline: float) -> Target:
    if not isinstance(given, Mapping):
        if isinstance(given, str) or not hasattr(given, "__len__") or len(given) not in (3, 4):
            raise OptionError("each", f"must be (delay, doppler, snr_db) or a dict, not {given!r}")
        given = dict(zip(("delay", "doppler", "snr_db", "sequence"), given, strict=False))
    if unknown := set(given) - _KEYS:
        raise OptionError("a dict", f"has the unknown key {unknown.pop()!r}: use {', '.join(sorted(_KEYS))}")

    def in_bins(name: str, other: str, step: float, needs: str, limit: float, origin: float = 0.0) -> float:
        if (name in given) == (other in given):
            raise OptionError("each", f"needs one of {name} and {other}")
        if name in given:
            return real("Doppler" if name == "doppler" else name, given[name], -limit, limit)
        if math.isnan(step):
            raise OptionError(other, f"needs {needs}")
        return (real(other, given[other], -1e12, 1e12) - origin) / step

    target = Target(
        in_bins("delay", "range_m", scale.range_m, "a sample rate", 2**26, baseline / 2),
        in_bins("doppler", "velocity_mps", scale.velocity_mps, "a sample rate and a carrier", flags.length),
        real("SNR", given.get("snr_db"), -200, 200),
        whole("sequence", given.get("sequence", 0), 0, flags.count - 1),
        real("angle_deg", given.get("angle_deg", 0), -90, 90),
        real("acceleration", given.get("acceleration", 0), -1e4, 1e4),
        one_of("kind", given.get("kind", "point"), KINDS),
    )
    if (target.acceleration or target.kind != "point") and math.isnan(scale.velocity_mps):
        raise OptionError("a kind or an acceleration", "needs a sample rate and a carrier")
    if abs(target.delay) > flags.max_delay + 0.5 or abs(target.doppler) > flags.max_doppler + 0.5:
        units = "samples and bins" if "delay" in given else "metres and m/s, which is samples and bins of"
        logging.getLogger("flagcore").warning(
            "a target lies outside the zone (delay +-%d, Doppler +-%d). It was read as %s %g, %g%s",
            *(flags.max_delay, flags.max_doppler, units, target.delay, target.doppler),
            ": for metres, write 300m,25m/s,30dB or give range_m and velocity_mps" if "delay" in given else "",
        )
    return target


class _Mover:
    """One target's own clock and body."""

    def __init__(self, target: Target, random: np.random.Generator) -> None:
        self.target, self.time, self.start = target, 0.0, target.delay
        shares, self._offsets = KINDS[target.kind](random)
        self._gains = np.sqrt(shares)[:, None] * np.exp(2j * np.pi * random.random((len(shares), 1)))

    def travelled(self, times: np.ndarray, scale: Scale) -> np.ndarray:
        """Metres towards the radar."""
        velocity, acceleration = self.target.doppler * scale.velocity_mps, self.target.acceleration
        moving = np.minimum(times, -velocity / acceleration) if velocity * acceleration < 0 else times
        return moving * (velocity + acceleration * moving / 2)

    def echo(self, seconds: float, scale: Scale, move: bool, walks: bool) -> Echo:
        """Over the next `seconds`. Its phase follows its range, and with `move` so does its delay.

        One that `walks` without `move` does so within each period, and then starts again.
        """
        target, times = self.target, self.time + np.linspace(0, seconds, _INSTANTS)
        travelled, wavelength = self.travelled(times, scale), 2 * scale.velocity_mps / scale.doppler_hz
        doppler = (travelled[-1] - travelled[0]) / seconds / scale.velocity_mps
        offsets = self._offsets(times, travelled)
        bend = travelled - np.linspace(travelled[0], travelled[-1], _INSTANTS)  # What a steady Doppler leaves out.
        middle = travelled[_INSTANTS // 2]
        parts = (
            (offsets + (middle - travelled) * (move or walks)) / scale.range_m,
            self._gains * np.exp(4j * np.pi * (bend - offsets) / wavelength),
        )
        return Echo(
            self.start - middle * move / scale.range_m, doppler, target.snr_db, target.sequence, target.angle_deg, parts
        )


class Targets:
    """With `move`, each range follows its velocity, and a target that leaves the zone starts again."""

    def __init__(self, flags: SequenceSet, scale: Scale, move: bool, seed: int, baseline: float) -> None:
        self._baseline = baseline
        self._flags, self._scale, self._move, self._seed = flags, scale, move, seed
        self._stretch = modelled_stretch(scale, flags.length, flags.max_doppler)
        self._given: list[Target] = []
        self._movers: dict[int, _Mover] = {}

    def set(self, targets: Sequence[Any]) -> None:
        """Safe to call from another thread. A target whose range is given unchanged goes on from where it is."""
        if isinstance(targets, str | Mapping) or not hasattr(targets, "__len__") or len(targets) > MOST_TARGETS:
            raise OptionError("targets", f"must be a list of up to {MOST_TARGETS} targets, not {str(targets)[:60]}")
        try:
            self._given = [_parse(target, self._flags, self._scale, self._baseline) for target in targets]
        except OptionError as error:
            raise OptionError("targets", f"are unusable: {error}") from None

    def _steady(self, target: Target, seconds: float) -> Echo:
        """A point that has the same delay in the middle of every frame."""
        echo = Echo(target.delay, target.doppler, target.snr_db, target.sequence, target.angle_deg)
        if not self._stretch * target.doppler:
            return echo
        flags = self._flags
        middle = (flags.frame_length - 1) / 2 / flags.length
        lengths = np.linspace(0, seconds * self._scale.doppler_hz, _INSTANTS)[None] - middle
        return echo._replace(parts=(-self._stretch * target.doppler * lengths, np.ones_like(lengths)))

    def step(self, seconds: float) -> list[Echo]:
        """The echoes of the next period, which lasts `seconds`."""
        echoes, scale = [], self._scale
        for index, target in enumerate(self._given):
            if not (self._move or target.acceleration or target.kind != "point"):
                echoes.append(self._steady(target, seconds))
                continue
            mover = self._movers.get(index)
            place = (
                mover.start - self._move * mover.travelled(np.array([mover.time]), scale)[0] / scale.range_m
                if mover
                else math.inf
            )
            inside = min(target.delay, 0) <= place <= max(self._flags.max_delay, target.delay)
            if not (mover and inside and mover.target == target):
                goes_on = mover and inside and mover.target.delay == target.delay
                mover = self._movers[index] = _Mover(target, np.random.default_rng([self._seed, 2, index]))
                mover.start = place if goes_on else target.delay
            echoes.append(mover.echo(seconds, scale, self._move, self._stretch > 0))
            mover.time += seconds
        return echoes

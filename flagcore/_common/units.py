"""Bins to metres and seconds, and powers to dB."""

import math
from typing import NamedTuple

LIGHT = 299_792_458.0


class Scale(NamedTuple):
    """The size of one delay or Doppler bin. NaN where the sample rate or carrier is unknown."""

    range_m: float
    doppler_hz: float
    velocity_mps: float

    @classmethod
    def of(
        cls,
        length: int,
        sample_rate: float | None,
        carrier: float | None,
        oversample: int = 1,
        wave_speed: float | None = None,
    ) -> "Scale":
        rate, speed = (sample_rate or math.nan) / oversample, wave_speed or LIGHT
        return cls(speed / (2 * rate), rate / length, speed * rate / length / (2 * (carrier or math.nan)))


def decibels(power: float) -> float:
    """10 log10, with zero shown as -300 dB so that JSON can carry it."""
    return 10 * math.log10(max(power, 1e-30))

"""The faults of a real radio, for testing without one."""

import dataclasses
import math
from collections.abc import Iterator, Sequence

import numpy as np

from .._checks import MAX_PERIOD, OptionError, positive, real, whole
from .._recordings.recording import Gap


@dataclasses.dataclass(frozen=True, kw_only=True)
class Radio:
    """The defaults make a perfect radio. docs/radios.md describes each fault."""

    hardware_delay: float = 0.0
    rolloff_db: float = 0.0
    ripple: float = 0.0
    leakage_db: float | None = None
    scatterers: int = 0
    dc_db: float | None = None
    iq_gain_db: float = 0.0
    iq_phase_deg: float = 0.0
    carrier_offset: float = 0.0
    clock_ppm: float = 0.0
    full_scale: float | None = None
    bits: int | None = None
    drops: Sequence[tuple[int, int]] = ()

    def __post_init__(self) -> None:
        real("hardware_delay", self.hardware_delay, 0, MAX_PERIOD)
        real("rolloff_db", self.rolloff_db, 0, 100)
        real("ripple", self.ripple, 0, 0.9)
        whole("scatterers", self.scatterers, 0, 10_000)
        real("iq_gain_db", self.iq_gain_db, -20, 20)
        real("iq_phase_deg", self.iq_phase_deg, -45, 45)
        real("carrier_offset", self.carrier_offset, -MAX_PERIOD, MAX_PERIOD)
        real("clock_ppm", self.clock_ppm, -1000, 1000)
        for name in ("leakage_db", "dc_db"):
            if getattr(self, name) is not None:
                real(name, getattr(self, name), -200, 200)
        if self.full_scale is not None:
            positive("full_scale", self.full_scale)
        if self.bits is not None and whole("bits", self.bits, 2, 24) and self.full_scale is None:
            raise OptionError("bits", "needs a full scale to divide into steps")
        try:
            drops = sorted((whole("drops", at, 0, 2**60), whole("drops", count, 1, 2**60)) for at, count in self.drops)
        except TypeError:
            raise OptionError("drops", f"must be a list of (sample, count) pairs, not {self.drops!r}") from None
        object.__setattr__(self, "drops", drops)

    def response(self, frequencies: np.ndarray) -> np.ndarray:
        """Gain at frequencies in cycles a sample: a roll-off to the band's edge, and ripple from a reflection."""
        rolloff = 10 ** (-self.rolloff_db / 20 * (2 * frequencies) ** 4)
        return rolloff * (1 + self.ripple * np.exp(-2j * np.pi * 3.4 * frequencies + 1j))

    def digitise(self, samples: np.ndarray, noise: float) -> np.ndarray:
        """The receiver's faults: DC, IQ imbalance, clipping and quantisation. Works in place."""
        if self.dc_db is not None:
            samples += math.sqrt(noise) * 10 ** (self.dc_db / 20) * (0.8 + 0.6j)
        if self.iq_gain_db or self.iq_phase_deg:
            skew = math.radians(self.iq_phase_deg)
            samples.imag = 10 ** (self.iq_gain_db / 20) * (
                samples.imag * math.cos(skew) + samples.real * math.sin(skew)
            )
        if self.full_scale is not None:
            parts = samples.view(np.float32)
            np.clip(parts, -self.full_scale, self.full_scale, out=parts)
            if self.bits is not None:
                step = self.full_scale / (2 ** (self.bits - 1) - 1)
                parts[:] = np.rint(parts / step) * step
        return samples

    def deliver(self, samples: np.ndarray, start: int) -> Iterator[np.ndarray | Gap]:
        """The samples that begin at stream index `start`, with a Gap in place of those that are dropped."""
        done = 0
        for at, count in self.drops:
            first, last = max(at - start, done), min(at + count - start, len(samples))
            if first < last:
                if done < first:
                    yield samples[done:first]
                yield Gap(last - first)
                done = last
        if done < len(samples):
            yield samples[done:]

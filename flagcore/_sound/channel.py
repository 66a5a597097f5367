"""What a sounding gives: the taps, their statistics, and their file."""

import dataclasses
import math
from typing import Any

import numpy as np

from .._common.checks import OptionError, real, require_memory, whole
from .._common.files import PathLike
from .._common.units import Scale
from .._simulate.snapshots import Snapshots
from . import files
from .spectrogram import Spectrogram, spectrogram


@dataclasses.dataclass(frozen=True, eq=False)
class Channel:
    """y[n] = sum over d of taps(n, d) x[n - d] + noise, where x is the transmit row at unit mean power.

    `taps` is [snapshot, delay], or with antennas [snapshot, receiver, transmitter, delay]. `sample` is each snapshot's
    place in the stream, which jumps at a gap, and `time_s` the same by the radio's clock.

    The statistics are those of the paths that were fitted to the taps, which have the delays `path_delay` and the mean
    powers `path_power`. They are means over the antennas, and `mean_delay` is counted from `first_delay`. Delays
    are in the set's samples, Dopplers in bins, `coherence_time` in samples and `coherence_bandwidth` in cycles a
    sample. `scattering` is [delay, doppler]. `in_units()` gives them in seconds and hertz.
    """

    taps: np.ndarray = dataclasses.field(repr=False)
    sample: np.ndarray = dataclasses.field(repr=False)
    time_s: np.ndarray = dataclasses.field(repr=False)
    delay: np.ndarray = dataclasses.field(repr=False)
    range_m: np.ndarray = dataclasses.field(repr=False)
    power_delay_profile: np.ndarray = dataclasses.field(repr=False)
    path_delay: np.ndarray = dataclasses.field(repr=False)
    path_power: np.ndarray = dataclasses.field(repr=False)
    doppler: np.ndarray = dataclasses.field(repr=False)
    doppler_spectrum: np.ndarray = dataclasses.field(repr=False)
    scattering: np.ndarray = dataclasses.field(repr=False)
    noise_power: float  # Of one tap.
    first_delay: float
    mean_delay: float
    rms_delay_spread: float
    mean_doppler: float
    rms_doppler_spread: float
    coherence_bandwidth: float
    coherence_time: float
    k_factor_db: float
    power_db: float
    _length: int = dataclasses.field(repr=False)
    _oversample: int = dataclasses.field(repr=False)
    _scale: Scale = dataclasses.field(repr=False)

    def in_units(self) -> dict[str, Any]:
        """The statistics and the axes, as the file has them. NaN where the sample rate is unknown."""
        hertz = self._scale.doppler_hz
        seconds = 1 / (hertz * self._length)
        return {
            "power_db": self.power_db,
            "first_delay_s": self.first_delay * seconds,
            "mean_delay_s": self.mean_delay * seconds,
            "rms_delay_spread_s": self.rms_delay_spread * seconds,
            "mean_doppler_hz": self.mean_doppler * hertz,
            "rms_doppler_spread_hz": self.rms_doppler_spread * hertz,
            "coherence_bandwidth_hz": self.coherence_bandwidth / seconds,
            "coherence_time_s": self.coherence_time * seconds,
            "k_factor_db": self.k_factor_db,
            "sample_rate": self._oversample / seconds,
            "delay_s": self.delay * seconds,
            "path_delay_s": self.path_delay * seconds,
            "doppler_hz": self.doppler * hertz,
        }

    def _summary(self) -> dict[str, Any]:
        names = ["delay", "range_m", "power_delay_profile", "doppler", "doppler_spectrum", "scattering", "noise_power"]
        names += ["path_delay", "path_power"]
        return {name: getattr(self, name) for name in names} | self.in_units()

    def save(self, path: PathLike) -> None:
        """As .npz or .mat. A failure leaves any old file intact."""
        with files.writing(path) as writer:
            writer.add(taps=self.taps, sample=self.sample, time_s=self.time_s)
            writer.finish(self._summary())

    def taps_at(self, samples: Any) -> np.ndarray:
        """The taps at any rising `samples` of the stream, as [sample, ...] in place of [snapshot, ...].

        They follow a spline through the snapshots, and a straight line across a gap.
        """
        places = np.asarray(samples)
        if places.ndim != 1 or places.dtype.kind not in "iuf" or not len(places) or not np.isfinite(places).all():
            raise OptionError("samples", "must be a list of one or more finite numbers")
        if np.any(places[1:] < places[:-1]):
            raise OptionError("samples", "must rise")
        require_memory(24.0 * len(places) * self.taps[0].size, "interpolating these taps")
        return Snapshots(self.taps, self.sample).at(places)

    def spectrogram(self, delay: float, frames: int | None = None) -> Spectrogram:
        """The micro-Doppler picture at the nearest whole delay: `power[column, doppler]`, and its axes.

        A column rests on so many `frames`, which by default suits the length. One in a gap is NaN.
        """
        if not self.delay[0] - 0.5 <= real("delay", delay) <= self.delay[-1] + 0.5:
            raise OptionError("delay", f"must be from {self.delay[0]} to {self.delay[-1]} samples, not {delay!r}")
        series = self.taps[..., np.abs(self.delay - delay).argmin()].reshape(len(self.taps), -1)
        times = self.sample / (self._length * self._oversample)
        span = max(math.sqrt(np.ptp(times)), 1) if frames is None else whole("frames", frames, 1, 2**20)
        power, middles, doppler = spectrogram(series, times, span)
        sample = middles * self._length * self._oversample
        time_s = np.interp(sample, self.sample, self.time_s - self.time_s[0]) + self.time_s[0]
        scale = self._scale
        return Spectrogram(power, sample, time_s, doppler, doppler * scale.doppler_hz, doppler * scale.velocity_mps)

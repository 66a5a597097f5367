"""A radio's delay and frequency response, and the file that stores them."""

import dataclasses
import math
import os
from typing import Any

import numpy as np

from .._common import files
from .._common.checks import MAX_ANTENNAS, MAX_OVERSAMPLE, MAX_PERIOD, FlagError, OptionError, positive, real, whole
from .._sequences.sets import SequenceSet, built_in_names, fingerprint, load
from .scene import Scene

FORMAT, VERSION = "flag-calibration", 2
_FIELDS = ("set", "sample_rate", "oversample", "delay", "noise_gain")


@dataclasses.dataclass(frozen=True, eq=False)
class Calibration:
    """What `flagcore.calibrate` has learned.

    `response` is the complex gain over the band, in rising frequency: of shape (L,), or (channels, L) for several.
    `delay` is the first channel's, in samples of the radio. `snr_db` is that of one frame of the recording.
    `start_lag` is the samples from the transmitter's start, from which `delay` is counted, to the recording's first.
    With None, that start was not known, and `delay` is counted from the first sample.
    `scene` holds the other echoes that the first channel saw. The file keeps neither that nor `snr_db`.
    """

    response: np.ndarray = dataclasses.field(repr=False)
    set: str
    sample_rate: float | None
    oversample: int
    delay: float
    noise_gain: float
    transmit_phases: tuple[float, ...] = (0.0,)
    snr_db: float | None = None
    _name: str = dataclasses.field(default="calibration", repr=False)
    start_lag: float | None = None
    scene: Scene | None = dataclasses.field(default=None, repr=False)

    @property
    def responses(self) -> np.ndarray:
        """`response` with the shape (channels, L)."""
        return np.atleast_2d(self.response)

    def save(self, path: files.PathLike) -> None:
        """Write the calibration file. A failure leaves any old file intact."""
        meta = {"format": FORMAT, "version": 1} | {name: getattr(self, name) for name in (*_FIELDS, "start_lag")}
        if self.response.ndim > 1 or len(self.transmit_phases) > 1:  # One path needs nothing that version 1 lacks.
            meta |= {"version": 2, "transmit_phases": self.transmit_phases}
        files.write_store(path, meta, response=self.response.astype(np.complex64))

    @classmethod
    def of(cls, source: Any) -> "Calibration":
        """Open a calibration file. A Calibration passes through."""
        if isinstance(source, Calibration):
            return source
        if not isinstance(source, str | os.PathLike):
            raise OptionError("calibration", f"must be what calibrate returned or a path, not {type(source).__name__}")
        with files.parsing(source, "a calibration file"):
            meta = files.read_meta(source, FORMAT, VERSION, _FIELDS)
            response = files.read_store(source, ["response"])["response"]
            response = response[0] if response.ndim == 2 and len(response) == 1 else response
            rows = np.atleast_2d(response)
            if rows.ndim > 2 or len(rows) > MAX_ANTENNAS or not all(1e-6 < np.abs(row).max() < 1e6 for row in rows):
                raise FlagError("'response' must be a row of finite gains of a size near 1 for each channel")
            return cls(
                response,
                meta["set"],
                None if meta["sample_rate"] is None else positive("sample_rate", meta["sample_rate"]),
                whole("oversample", meta["oversample"], 1, MAX_OVERSAMPLE),
                real("delay", meta["delay"], -0.5, MAX_PERIOD),
                real("noise_gain", meta["noise_gain"], 1, 100),
                tuple(real("transmit_phases", phase) for phase in meta.get("transmit_phases", [0])),
                _name=str(source),
                start_lag=None if meta.get("start_lag") is None else real("start_lag", meta["start_lag"]),
            )

    def check(self, sequences: SequenceSet, oversample: int, channels: int) -> None:
        """Refuse a use for another set, oversampling factor or number of channels. One channel uses the first."""
        if self.set != fingerprint(sequences):
            raise FlagError(f"{self._name}: this calibration was made for another sequence set{self._which_set()}")
        if self.oversample != oversample:
            raise FlagError(
                f"{self._name}: this calibration was made with oversample {self.oversample}, not {oversample}"
            )
        if self.response.shape[-1] != sequences.frame_length:
            raise FlagError(f"{self._name}: 'response' must be {sequences.frame_length} finite gains of a size near 1")
        if channels not in (1, len(self.responses)):
            raise FlagError(f"{self._name}: this calibration has {len(self.responses)} channel(s), not {channels}")

    def _which_set(self) -> str:
        return next((f", {name}" for name in built_in_names() if fingerprint(load(name)) == self.set), "")

    def check_rate(self, rate: float | None) -> None:
        if rate and self.sample_rate and not math.isclose(rate, self.sample_rate, rel_tol=1e-6):
            made = f"this calibration was made at a sample rate of {self.sample_rate:.9g} Hz"
            raise FlagError(f"{self._name}: {made}, not {rate:.9g} Hz")

    def origin_conflict(self, lag: float | None, period: int) -> str | None:
        """What is wrong with using this on a stream that has this `start_lag`, if anything."""
        if self.start_lag is None and lag is not None and 0.5 < abs(lag) < period:
            return (
                f"{self._name}: this calibration was counted from a recording's first sample, unless it was given a "
                f"start time. This stream is counted from start_time, {lag:.1f} samples before its first: every delay "
                "may be off by that much. Record with usrp_cable and calibrate again, or give calibrate the start time"
            )
        if lag is None and self.start_lag is not None and abs(math.remainder(self.start_lag, period)) > 0.5:
            return (
                f"{self._name}: this calibration was counted from the transmitter's start, {self.start_lag:.1f} "
                "samples before the radio's first sample. This stream is counted from its first sample: every delay "
                "may be off by that much. Give start_time"
            )
        return None

    def phases_of(self, senders: int) -> np.ndarray:
        """Each transmitter's phase over the first's, in radians."""
        if len(self.transmit_phases) < senders:
            known = f"this calibration knows {len(self.transmit_phases)} transmitter(s), not {senders}"
            raise FlagError(f"{self._name}: {known}: calibrate while every sequence is sent")
        return np.array(self.transmit_phases[:senders])

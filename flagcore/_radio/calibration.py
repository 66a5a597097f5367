"""A radio's delay and frequency response, and the file that stores them."""

import dataclasses
import math

import numpy as np

from .. import _files
from .._checks import MAX_OVERSAMPLE, MAX_PERIOD, FlagError, positive, real, whole
from .._sets import SequenceSet, fingerprint

FORMAT, VERSION = "flag-calibration", 1
_FIELDS = ("set", "sample_rate", "oversample", "delay", "noise_gain")


@dataclasses.dataclass(frozen=True)
class Calibration:
    """docs/formats.md describes each field."""

    response: np.ndarray
    set: str
    sample_rate: float | None
    oversample: int
    delay: float
    noise_gain: float

    def save(self, path: _files.PathLike) -> None:
        meta = {"format": FORMAT, "version": VERSION} | {name: getattr(self, name) for name in _FIELDS}
        _files.write_npz(path, meta, response=self.response.astype(np.complex64))

    @classmethod
    def load(cls, path: _files.PathLike, sequences: SequenceSet, oversample: int) -> "Calibration":
        """Open a calibration, and refuse one that was made for another set or oversampling factor."""
        with _files.parsing(path, "a calibration file"):
            meta = _files.read_meta(path, FORMAT, VERSION, _FIELDS)
            if meta["set"] != fingerprint(sequences):
                raise FlagError("this calibration was made for another sequence set")
            if whole("oversample", meta["oversample"], 1, MAX_OVERSAMPLE) != oversample:
                raise FlagError(f"this calibration was made with oversample {meta['oversample']}, not {oversample}")
            response = _files.read_npz(path, ["response"])["response"]
            if response.shape != (sequences.frame_length,) or not 1e-6 < np.abs(response).max() < 1e6:
                raise FlagError(f"'response' must be {sequences.frame_length} finite gains of a size near 1")
            rate = None if meta["sample_rate"] is None else positive("sample_rate", meta["sample_rate"])
            delay, gain = (
                real("delay", meta["delay"], -0.5, MAX_PERIOD),
                real("noise_gain", meta["noise_gain"], 1, 100),
            )
            return cls(response, meta["set"], rate, oversample, delay, gain)

    def check_rate(self, rate: float | None, path: _files.PathLike) -> None:
        if rate and self.sample_rate and not math.isclose(rate, self.sample_rate, rel_tol=1e-6):
            raise FlagError(
                f"{path}: this calibration was made at a sample rate of {self.sample_rate:.9g} Hz, not {rate:.9g} Hz"
            )

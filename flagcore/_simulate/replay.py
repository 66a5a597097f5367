"""Replay a measured channel:  y[n] = sum over d of taps(n, d) x[n - d],  with the taps of a sounding."""

import dataclasses
import math
import os
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
from numpy.lib.stride_tricks import sliding_window_view

from .._common.checks import FlagError, OptionError, require_memory
from .._common.files import MAX_ARRAY_BYTES, parsing, read_npz
from .snapshots import Snapshots

_NAMES = ("taps", "sample", "delay", "sample_rate")
_AT_ONCE = 2**18  # Taps


@dataclasses.dataclass(frozen=True, eq=False)
class Measured:
    """`taps[snapshot, receiver, transmitter, delay]`, and each snapshot's `sample`. The delays rise in steps of 1."""

    taps: np.ndarray
    sample: np.ndarray
    first_delay: int
    sample_rate: float

    @classmethod
    def of(cls, source: Any) -> "Measured":
        """From what `sound` returned, or from its file."""
        if isinstance(source, cls):
            return source
        if isinstance(source, str | os.PathLike):
            with parsing(source, "a sounding"):
                return cls._checked(**_read(Path(source)))
        if not hasattr(source, "in_units"):
            raise OptionError("replay", f"must be what sound returned, or the path of its file, not {source!r:.60}")
        return cls._checked(source.taps, source.sample, source.delay, source.in_units()["sample_rate"])

    @classmethod
    def _checked(cls, taps: np.ndarray, sample: np.ndarray, delay: np.ndarray, sample_rate: Any) -> "Measured":
        sample, delay = np.ravel(sample).astype(np.int64), np.ravel(delay)
        if taps.ndim not in (2, 4) or not taps.size or (len(taps), taps.shape[-1]) != (len(sample), len(delay)):
            raise FlagError(f"taps of shape {taps.shape} do not fit {len(sample)} snapshots of {len(delay)} delays")
        if not np.isfinite(taps).all():
            raise FlagError("the taps hold NaN or infinity")
        if np.any(np.diff(sample) <= 0) or np.any(delay != round(float(delay[0])) + np.arange(len(delay))):
            raise FlagError("the snapshots' samples must rise, and the delays must be whole and rise in steps of 1")
        taps = taps if taps.ndim == 4 else taps[:, None, None]
        return cls(taps.astype(np.complex64), sample, int(delay[0]), float(np.ravel(sample_rate)[0]))

    @property
    def power(self) -> float:
        """The mean gain of an antenna pair."""
        return float(np.sum(np.abs(self.taps) ** 2, axis=3, dtype=float).mean())


def _read(path: Path) -> dict[str, np.ndarray]:
    if path.suffix.lower() != ".mat":
        return read_npz(path, _NAMES)
    shapes = {name: shape for name, shape, _ in scipy.io.whosmat(str(path))}
    for name in _NAMES:
        if name not in shapes:
            raise FlagError(f"has no entry '{name}'")
        if 8 * math.prod(shapes[name]) > MAX_ARRAY_BYTES:
            raise FlagError(f"'{name}' has shape {shapes[name]}, over the limit of {MAX_ARRAY_BYTES >> 20} MiB")
    arrays = scipy.io.loadmat(str(path), variable_names=_NAMES)
    return {name: arrays[name] for name in _NAMES}


class Replay:
    """One period of `size` samples at a time, from the one that holds the first snapshot, and over again at the end.

    Taps lie `oversample` samples apart, and `later` whole samples after their delays.
    """

    def __init__(self, measured: Measured, size: int, oversample: int, later: int) -> None:
        self._snapshots, self._shape = Snapshots(measured.taps, measured.sample), measured.taps.shape[1:]
        self._size, self._oversample = size, oversample
        self._first_period = int(measured.sample[0]) // size
        self._periods = int(measured.sample[-1]) // size + 1 - self._first_period
        first = measured.first_delay * oversample + later
        last = first + (measured.taps.shape[-1] - 1) * oversample
        self._span, self._last = last - first + 1, last
        self._past, self._future = max(last, 0), max(-first, 0)
        require_memory(32.0 * measured.taps[0, ..., 0].size * (size + self._past + self._future), "this replay")
        self._before: np.ndarray | None = None
        self._period = 0

    def __call__(self, sent: np.ndarray) -> np.ndarray:
        """From a period of each transmitter's stream to that of each receiver's.

        Taps before delay 0 need samples that have not come. For those, and before the start, the period repeats.
        """
        size = self._size
        if self._before is None:
            self._before = sent.take(np.arange(-self._past, 0), axis=1, mode="wrap")
        stream = np.hstack([self._before, sent, sent.take(np.arange(self._future), axis=1, mode="wrap")])
        self._before = stream[:, size : size + self._past]
        # [transmitter, n, delay]
        delayed = sliding_window_view(stream[:, self._past - self._last :], self._span, axis=1)
        delayed = delayed[:, :, :: -self._oversample]
        received = np.empty((self._shape[0], size), np.complex64)
        at_once = max(_AT_ONCE // math.prod(self._shape), 1)
        for first in range(0, size, at_once):
            end = min(first + at_once, size)
            taps = self._snapshots.at((self._first_period + self._period) * size + np.arange(first, end))
            received[:, first:end] = np.einsum("nrtd,tnd->rn", taps, delayed[:, first:end])
        self._period = (self._period + 1) % self._periods
        return received

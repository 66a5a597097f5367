"""Planned complex64 pyFFTW transforms, and the wisdom that makes planning quick the second time."""

import contextlib
import functools
import hashlib
import threading

import numpy as np

from .._common.checks import FlagError
from .._common.files import cache_folder, replacing
from .fftw import pyfftw

_GROUP = 2**12  # Samples in one call to FFTW: enough to hide the call, few enough to waste little.
_LONGEST_MEASURED = 2**16  # Longer transforms take seconds to measure, so their plans are estimated.
_WISDOM = "fftw-wisdom"
_NO_STORE = OSError, RuntimeError, FlagError  # RuntimeError: the user has no home folder.
planning = threading.RLock()


class Transform:
    """Unnormalised transforms of the rows of `source` into `result`, both of shape (rows, size).

    Every row goes through the same plan, so its result depends neither on how many rows are run with it
    nor, from two up, on `rows`.
    """

    def __init__(self, rows: int, size: int, inverse: bool = False, measure: bool = False) -> None:
        self._group = max(1, _GROUP // size // 8 * 8 if size % 8 else _GROUP // size) if rows > 1 else 1
        stride = self._group * size + -(self._group * size) % 8  # Keeps every group aligned like the first.
        groups = -(-rows // self._group)
        pitch = size if self._group > 1 else stride
        source, result = (
            pyfftw.zeros_aligned((groups * self._group, pitch), np.complex64, n=64)[:, :size] for _ in range(2)
        )
        self._executes = [
            planned(source[first : first + self._group], result[first : first + self._group], inverse, measure).execute
            for first in range(0, len(source), self._group)
        ]
        source[:] = 0  # Planning scribbles on it.
        self.source, self.result = source[:rows], result[:rows]

    def __call__(self, rows: int) -> np.ndarray:
        """Transform the first `rows` rows and return them. The next call overwrites the result."""
        for execute in self._executes[: -(-rows // self._group)]:
            execute()
        return self.result[:rows]


def fast_size(least: int) -> int:
    """The smallest multiple of 8 from `least` up that is a power of two times 1, 3 or 5."""
    return min(base << max(3, (-(-least // base) - 1).bit_length()) for base in (1, 3, 5))


def planned(source: np.ndarray, result: np.ndarray, inverse: bool, measure: bool = False) -> pyfftw.FFTW:
    effort = "FFTW_MEASURE" if measure or source.shape[-1] <= _LONGEST_MEASURED else "FFTW_ESTIMATE"
    direction = "FFTW_BACKWARD" if inverse else "FFTW_FORWARD"
    with planning:
        _load_wisdom_once()
        with contextlib.suppress(RuntimeError):
            return pyfftw.FFTW(source, result, direction=direction, flags=(effort, "FFTW_WISDOM_ONLY"))
        plan = pyfftw.FFTW(source, result, direction=direction, flags=(effort,))
        _save_wisdom()
        return plan


def _load_wisdom() -> None:
    """The store is a checksum line, then FFTW's text. A missing or damaged store is ignored."""
    with contextlib.suppress(*_NO_STORE), open(cache_folder() / _WISDOM, "rb") as stream:
        checksum, _, wisdom = stream.read(2**24).partition(b"\n")
        if checksum == hashlib.sha256(wisdom).hexdigest().encode():
            pyfftw.import_wisdom((b"", wisdom, b""))


_load_wisdom_once = functools.cache(_load_wisdom)


def _save_wisdom() -> None:
    """Merge with what other processes have saved. A read-only store only costs planning time."""
    _load_wisdom()
    wisdom = pyfftw.export_wisdom()[1]
    with contextlib.suppress(*_NO_STORE):
        cache_folder().mkdir(parents=True, exist_ok=True)
        with replacing(cache_folder() / _WISDOM) as stream:
            stream.write(hashlib.sha256(wisdom).hexdigest().encode() + b"\n" + wisdom)

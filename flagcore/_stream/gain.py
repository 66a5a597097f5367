"""Bring a stream of any scale into the range that single precision can work in.

The gain is a power of two, so it changes no digit of any result. For a stream at an ordinary level it is 1, and the
samples pass untouched.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np

from .._frames.framing import Window

# The kernels hold squares of sums over up to 2^26 samples, and of residuals 2^-24 of the peak, in a float32, which
# reaches from 2^-126 to 2^128. These peaks leave a factor of 2^15 in amplitude to spare at either end.
_LOWEST_PEAK = 2.0**-24
_HIGHEST_PEAK = 2.0**20
_LOWEST_SAMPLE = _LOWEST_PEAK / 2**8  # One sample of noise in 10 000 lies this far below its block's peak.
_LARGEST_EXPONENT = 1000  # So that the gain is itself a finite double.
_DB_PER_OCTAVE = 20 * math.log10(2)


def _peak(samples: np.ndarray) -> float:
    """The largest finite magnitude."""
    with np.errstate(over="ignore", invalid="ignore"):
        magnitudes = np.abs(samples)
    return float(magnitudes.max(initial=0, where=np.isfinite(magnitudes)))


def _is_ordinary(peak: float) -> bool:
    return _LOWEST_PEAK <= peak <= _HIGHEST_PEAK


def _exponent_for(peak: float) -> int:
    if _is_ordinary(peak):
        return 0
    return min(-math.frexp(peak)[1], _LARGEST_EXPONENT)


def _scaled(samples: np.ndarray, exponent: int) -> np.ndarray:
    if not exponent:
        return samples
    with np.errstate(over="ignore", invalid="ignore"):
        return (samples.astype(np.complex128) * 2.0**exponent).astype(np.complex64)


def at_ordinary_level(samples: np.ndarray) -> np.ndarray:
    """For an excerpt whose level does not matter."""
    return _scaled(samples, _exponent_for(_peak(samples)))


class Gain:
    """The gain 2^`exponent` of one stream, judged on the blocks of `span` samples that begin at `offset` + k `period`.

    A block is judged by its peak, just before its last sample is passed on, so the result does not depend on how
    the stream is cut into chunks. Once a stream has shown an ordinary level, a block is judged only if its first
    sample is out of the ordinary. So such a stream costs one look for each block.
    """

    def __init__(self, period: int, span: int, offset: int = 0) -> None:
        self.exponent = 0
        self.heard = False  # Whether any block so far has held more than silence.
        self._period = period
        self._span = span
        self._offset = offset
        self._open_block: list[np.ndarray] | None = None  # What has come of a block that will be judged.
        self._next_index: int | None = None

    @property
    def factor(self) -> float:
        """Divide an amplitude by this to have it at the stream's own scale."""
        return 2.0**self.exponent

    @property
    def db(self) -> float:
        return _DB_PER_OCTAVE * self.exponent

    def apply(
        self, samples: np.ndarray, window: Window, on_change: Callable[[np.ndarray], None] | None = None
    ) -> Iterator[np.ndarray]:
        """Yields `samples`, of shape (channels, count), times the gain. Append each piece to `window` before the next.

        When the gain changes, what `window` holds of the block is written again with the new gain, and
        `on_change` is given the block so far.
        """
        done = 0
        for end, block in self._blocks_to_judge(samples, window.end):
            peak = _peak(block)
            if peak and not _is_ordinary(peak * self.factor):
                yield _scaled(samples[:, done : end - 1], self.exponent)
                done = end - 1
                self.exponent = _exponent_for(peak)
                passed_on = _scaled(block[:, :-1], self.exponent)
                _overwrite_end(window, passed_on)
                if on_change:
                    on_change(passed_on)
            self.heard = self.heard or peak > 0
        yield _scaled(samples[:, done:], self.exponent)

    @property
    def _judges_every_block(self) -> bool:
        return self.exponent != 0 or not self.heard

    def _blocks_to_judge(self, samples: np.ndarray, index: int) -> Iterator[tuple[int, np.ndarray]]:
        """Each such block that ends within `samples`, whose first has the stream index `index`, and where it ends."""
        count = samples.shape[1]
        if index != self._next_index:  # After a gap, the rest of a block counts as one.
            self._open_block = [] if self._judges_every_block else None
        self._next_index = index + count

        first_start = (self._offset - index) % self._period
        unusual = _unusual(samples[0, first_start :: self._period])
        if not (unusual or self._judges_every_block or self._open_block is not None):
            return
        for number, start in enumerate(range(first_start - self._period, count, self._period), start=-1):
            end = start + self._span
            if start >= 0:
                self._open_block = [] if self._judges_every_block or number in unusual else None
            if self._open_block is None or end <= 0:
                continue
            part = samples[:, max(start, 0) : end]
            if end > count:
                self._open_block.append(part.copy())
            else:
                block = np.concatenate([*self._open_block, part], axis=1)
                self._open_block = None
                yield end, block


def _unusual(samples: np.ndarray) -> set[int]:
    """The places of the samples that suggest a level out of the ordinary. Zero and NaN suggest nothing."""
    magnitudes = np.abs(samples).tolist()
    return {place for place, size in enumerate(magnitudes) if size > _HIGHEST_PEAK or 0 < size < _LOWEST_SAMPLE}


def _overwrite_end(window: Window, samples: np.ndarray) -> None:
    """Replace the latest samples in a window, as far as it still holds them."""
    count = min(samples.shape[1], window.end - window.start)
    with np.errstate(over="ignore", invalid="ignore"):
        window.cut(window.end - count, count)[:] = samples[:, samples.shape[1] - count :]

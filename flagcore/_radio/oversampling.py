"""Send and receive a set at a multiple of its own rate, so that it stays inside a radio's flat band."""

from collections.abc import Sequence

import numpy as np
import scipy.fft

from .._checks import MAX_OVERSAMPLE, MAX_PERIOD, OptionError, real, whole
from .._fft import Transform
from .._ramps import delay_spectrum
from .._sets import SequenceSet, check_period

AMPLITUDE = 0.7  # Of full scale. The rest is room for the overshoot of the radio's own interpolation.


def check_oversample(factor: object, period: int) -> int:
    factor = whole("oversample", factor, 1, MAX_OVERSAMPLE)
    if factor * period > MAX_PERIOD:
        raise OptionError("oversample", f"makes a period of {factor * period} samples, over {MAX_PERIOD}")
    return factor


def one_period(row: np.ndarray, period: int, factor: int) -> np.ndarray:
    """What a transmitter repeats: the row and its silence, interpolated over the band [-fs/2, fs/2)."""
    if factor == 1:
        return np.pad(row, (0, period - len(row)))
    spectrum, negative = scipy.fft.fft(row, period), period // 2
    wide = np.zeros(period * factor, complex)
    wide[: period - negative], wide[-negative:] = spectrum[: period - negative], spectrum[-negative:]
    return scipy.fft.ifft(wide) * factor


def transmit_period(
    sequences: SequenceSet, sequence: int, amplitude: float, period: int | None, oversample: int
) -> np.ndarray:
    """One period of a set's row as complex64, scaled so that its highest sample is `amplitude`."""
    row = sequences.transmit[whole("sequence", sequence, 0, sequences.count - 1)]
    period = check_period(sequences, period)
    samples = one_period(row, period, check_oversample(oversample, period))
    return (samples * (real("amplitude", amplitude, 0, 1) / np.abs(samples).max())).astype(np.complex64)


class Decimator:
    """Frames of `factor` * L samples to frames of L, by cutting their spectrum.

    A Doppler shift pushes an echo up to `spill` bins over the band's edge. Those bins are folded back, as
    sampling at the set's own rate would fold them.
    """

    def __init__(self, frame_length: int, factor: int, spill: int, batch: int) -> None:
        self.factor, self.size, self._length = factor, frame_length * factor, frame_length
        self._spill = min(spill, frame_length // 2)
        if factor > 1:
            self._forward, self._inverse = (Transform(batch, self.size), Transform(batch, frame_length, inverse=True))

    def twin(self) -> "Decimator":
        """One for single frames, with buffers of its own."""
        return Decimator(self._length, self.factor, self._spill, 1)

    def __call__(self, frames: np.ndarray, advances: Sequence[float] = ()) -> np.ndarray:
        """`advances` moves each frame earlier by a fraction of a sample, which is exact only before the fold."""
        if self.factor == 1:
            return frames
        count, above = len(frames), self._length - self._length // 2 + self._spill
        below = self._length // 2 + self._spill
        with np.errstate(over="ignore", invalid="ignore"):
            np.multiply(frames, np.float32(1 / self.size), out=self._forward.source[:count])
            wide, narrow = self._forward(count), self._inverse.source[:count]
            for spectrum, advance in zip(wide, advances, strict=False):
                delay_spectrum(spectrum, -advance, 1 + 0j, spectrum)
            narrow[:, :above], narrow[:, above:] = wide[:, :above], 0
            narrow[:, -below:] += wide[:, -below:]
        return np.ascontiguousarray(self._inverse(count))

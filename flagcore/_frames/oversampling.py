"""Bring the frames of an oversampled stream back to the set's own rate."""

from collections.abc import Sequence

import numpy as np

from .._echo.ramps import delay_spectrum
from .._fft import Transform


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
        """`advances` moves each frame earlier by a fraction of a sample, which is exact only before the fold.

        The last index of `frames` is the sample.
        """
        if self.factor == 1:
            return frames
        shape, frames = frames.shape[:-1], frames.reshape(-1, self.size)
        count, above = len(frames), self._length - self._length // 2 + self._spill
        below = self._length // 2 + self._spill
        with np.errstate(over="ignore", invalid="ignore"):
            np.multiply(frames, np.float32(1 / self.size), out=self._forward.source[:count])
            wide, narrow = self._forward(count), self._inverse.source[:count]
            for spectrum, advance in zip(wide, advances, strict=False):
                delay_spectrum(spectrum, -advance, 1 + 0j, spectrum)
            narrow[:, :above], narrow[:, above:] = wide[:, :above], 0
            narrow[:, -below:] += wide[:, -below:]
        return np.ascontiguousarray(self._inverse(count)).reshape(*shape, -1)

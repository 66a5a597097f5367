"""Bring the frames of an oversampled stream back to the set's own rate."""

from collections.abc import Sequence

import numpy as np

from .._compute.fft import Transform
from .._compute.kernel import kernel
from .._echo.ramps import delay_spectrum

_LONGEST_TAIL = 2**15  # Bins on each side.


def _tail_basis(bins: np.ndarray, edge: float, size: int) -> np.ndarray:
    """Orthonormal rows that span what a signal within +-`edge` leaks into `bins`, when it is cut to `size` samples.

    A tone at f leaks as a constant plus cot(pi (bin - f) / size). A few tones, denser at the edges, stand for all.
    """
    inward = np.geomspace(2, edge + 2, int(np.log2(edge)) + 2) - 2
    shapes = 1 / np.tan(np.pi * (bins - np.r_[edge - inward, inward - edge][:, None]) / size)
    shapes = np.vstack([shapes, np.ones(len(bins))])
    shapes /= np.linalg.norm(shapes, axis=1, keepdims=True)
    weights, mixes = np.linalg.eigh(shapes @ shapes.T)
    kept = weights > 1e-5
    return ((mixes[:, kept] / np.sqrt(weights[kept])).T @ shapes).astype(np.float32)


@kernel
def _keep_tails(spectra: np.ndarray, bins: np.ndarray, basis: np.ndarray) -> None:
    """Replace each spectrum's `bins` by their projection on the rows of `basis`."""
    given, kept = np.empty((2, len(bins)), np.float32), np.empty((2, len(bins)), np.float32)
    for spectrum in spectra:
        for n, cell in enumerate(bins):
            given[0, n], given[1, n], kept[0, n], kept[1, n] = spectrum[cell].real, spectrum[cell].imag, 0, 0
        for row in basis:
            for part in range(2):
                values, out, weight = given[part], kept[part], np.float32(0)
                for n in range(len(row)):
                    weight += row[n] * values[n]
                for n in range(len(row)):
                    out[n] += weight * row[n]
        for n, cell in enumerate(bins):
            spectrum[cell] = complex(kept[0, n], kept[1, n])


class Decimator:
    """Frames of `factor` * L samples to frames of L, by cutting their spectrum.

    A Doppler shift pushes an echo up to `spill` bins over the band's edge. Those bins are folded back, as
    sampling at the set's own rate would fold them. It also breaks the frame's ends apart, which leaks further. Those
    tails are folded back too, without the noise around them.
    """

    def __init__(self, frame_length: int, factor: int, spill: int, batch: int) -> None:
        self.factor, self.size, self._length = factor, frame_length * factor, frame_length
        self._spill = min(spill, frame_length // 2)
        self._reach = min(spill + _LONGEST_TAIL, frame_length // 2) if spill else 0
        if factor > 1:
            beyond = np.arange(self._spill, self._reach)
            self._tails = np.r_[frame_length - frame_length // 2 + beyond, -1 - frame_length // 2 - beyond]
            self._basis = _tail_basis(self._tails, frame_length // 2 + self._spill - 2, self.size)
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
        count, above = len(frames), self._length - self._length // 2 + self._reach
        below = self._length // 2 + self._reach
        with np.errstate(over="ignore", invalid="ignore"):
            np.multiply(frames, np.float32(1 / self.size), out=self._forward.source[:count])
            # The transform pads rows of some lengths, and for those the kernel would be compiled a second time.
            wide, narrow = np.ascontiguousarray(self._forward(count)), self._inverse.source[:count]
            _keep_tails(wide, self._tails, self._basis)
            for spectrum, advance in zip(wide, advances, strict=False):
                delay_spectrum(spectrum, -advance, 1 + 0j, spectrum)
            narrow[:, :above], narrow[:, above:] = wide[:, :above], 0
            narrow[:, -below:] += wide[:, -below:]
        return np.ascontiguousarray(self._inverse(count)).reshape(*shape, -1)

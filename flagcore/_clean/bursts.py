"""Wideband interference, such as packets and clicks: blank the samples whose power stands well above the quiet ones."""

import numpy as np
import scipy.fft

from .._fit.fit import Fit
from .._kernel import inner_kernel, kernel
from .levels import plateau, quantile

_STEP = 4  # Samples that are blanked together.
_HIGH, _HIGH_ALONE = 3.0, 6.0  # The power of three steps, and of one, over the floor. Noise passes once in 100 000.
_MOST = 0.8  # Beyond this share, what stands out is more likely the signal.
_SAMPLED = 96
_FIND_WORK, _BLANK_WORK = 1.5, 0.1


@kernel
def _find(planes: np.ndarray, size: int, margin: int, quiet: float) -> np.ndarray:
    """The steps to blank. The floor is measured `margin` samples from the ends, where a burst is never silent."""
    powers, real, imag = np.zeros(size // _STEP + 2, np.float32), planes[0], planes[1]
    own, sample = powers[1:-1], np.empty(_SAMPLED, np.float32)
    for step in range(len(own)):
        for n in range(_STEP):
            own[step] += real[_STEP * step + n] ** 2 + imag[_STEP * step + n] ** 2
    three = (powers[:-2] + own + powers[2:]) * np.float32(1 / 3)
    for index in range(_SAMPLED):
        sample[index] = three[margin // _STEP + int((index + 0.5) / _SAMPLED * (len(own) - 2 * (margin // _STEP)))]
    floor = plateau(sample, quantile(sample, quiet))
    steps = np.flatnonzero((three > _HIGH * floor) | (own > _HIGH_ALONE * floor))
    return steps[: len(steps) * (floor > 0 and len(steps) < _MOST * len(own))]


@inner_kernel
def _blank(planes: np.ndarray, steps: np.ndarray) -> None:
    for step in steps:
        for n in range(_STEP * step, _STEP * step + _STEP):
            planes[0, n] = planes[1, n] = 0


class Bursts:
    """`padding` is the silence at each end of the set's frames."""

    def __init__(self, fit: Fit, padding: int) -> None:
        self._fit, self._margin = fit, min(2 * padding, fit.size // 2 - 2 * _STEP)

    def find(self, plane: int, quiet: float) -> tuple[np.ndarray, float, float]:
        """The mask for one of the fit's planes, the share of it that the mask takes, and the work done.

        `quiet` is the share of the time that lies under the floor.
        """
        steps = _find(self._fit.planes[plane], self._fit.size, self._margin, quiet)
        return steps, len(steps) * _STEP / self._fit.size, _FIND_WORK

    def sidelobe(self, steps: np.ndarray, share: float) -> float:
        """The highest that this mask gives an echo, within 64 bins of Doppler."""
        spectrum = scipy.fft.rfft(np.bincount(steps * (128 * _STEP) // self._fit.size, minlength=128))
        return float(np.abs(spectrum[1:]).max() * _STEP / self._fit.size) ** 2

    def cut(self, plane: int, steps: np.ndarray) -> float:
        """Returns the work done."""
        _blank(self._fit.planes[plane], steps)
        return _BLANK_WORK

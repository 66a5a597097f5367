"""Aligning takes a frame to be cyclic. It is not where bursts lie apart, or where the clocks slip within it.

The harm is small, but the direct path is strong. So a model of it goes through the same steps as the frames,
at a few fractional delays, and what the model loses is added back.
"""

import numpy as np

from .._compute.kernel import kernel
from .._echo.waveforms import Waveforms
from .._sequences.sets import one_period
from .align import Aligner
from .oversampling import Decimator

# Chebyshev points within half a sample, and the [power, node] coefficients of the polynomials through them.
_NODES = 0.5 * np.cos(np.pi * (np.arange(6) + 0.5) / 6)  # True to -60 dB of the error.
_LAGRANGE = np.linalg.inv(np.vander(_NODES, increasing=True))
_HARMLESS_SLIP = 0.002  # Samples in a frame. The error is then 54 dB below the direct path.


@kernel
def _mend(frame: np.ndarray, ideal: np.ndarray, losses: np.ndarray, lagrange: np.ndarray, fraction: float) -> None:
    amplitude = np.complex64(0)
    for n in range(len(frame)):
        amplitude += np.conj(ideal[n]) * frame[n]
    for node, loss in enumerate(losses):
        weight = 0.0
        for power in range(len(lagrange) - 1, -1, -1):
            weight = weight * fraction + lagrange[power, node]
        gain = np.complex64(weight * amplitude)
        for n in range(len(frame)):
            frame[n] += gain * loss[n]


class EdgeMender:
    def __init__(self, waveforms: Waveforms, decimator: Decimator, aligner: Aligner) -> None:
        self._waveforms, self._decimator, self._aligner = waveforms, decimator.twin(), aligner
        self._stretcher = Aligner(decimator.size)
        self._row, self._stretch, self._delay = -1, 0.0, 0.0

    def __call__(self, frame: np.ndarray, row: int, fraction: float, stretch: float, delay: float) -> None:
        """Mend an aligned frame that began `fraction` of a sample into its cut, and has the direct path at `delay`."""
        size = self._waveforms.frame_length
        if self._waveforms.period == size and abs(stretch) * size < _HARMLESS_SLIP:
            return
        if (row, delay) != (self._row, self._delay) or abs(stretch - self._stretch) > _HARMLESS_SLIP / size:
            self._row, self._stretch, self._delay = row, stretch, delay
            self._ideal = self._waveforms.stream(row, delay)[:size]
            self._stretcher.set_stretch(-stretch / (1 + stretch))
            self._losses = np.array([self._ideal - self._aligned_model(node) for node in _NODES])
        _mend(frame, self._ideal, self._losses, _LAGRANGE, fraction)

    def _aligned_model(self, fraction: float) -> np.ndarray:
        waveforms, factor = self._waveforms, self._decimator.factor
        period = one_period(waveforms.stream(self._row, self._delay + fraction / factor), waveforms.period, factor)
        model = period[None, : self._decimator.size].astype(np.complex64)
        self._stretcher(model, [0.0], [1 + 0j])
        model = self._decimator(model, [fraction])
        self._aligner(model, [fraction if factor == 1 else 0.0], [1 + 0j])
        return model[0]

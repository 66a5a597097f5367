"""Make every channel look like the first: the same delay, response and phase."""

import numpy as np

from .._compute.fft import Transform
from .._frames.align import multiply
from .._frames.framing import Frames
from .stage import Stage

_WEAKEST = 1e-3  # Of a channel's mean power gain. Below this there is nothing left to restore.


class Equaliser(Stage):
    """`responses` has the shape (channels, L), in rising frequency."""

    writes = True

    def __init__(self, responses: np.ndarray) -> None:
        size, others = responses.shape[1], responses[1:]
        gains = responses[0] * others.conj() / np.maximum(np.abs(others) ** 2, _WEAKEST)
        self._gains = (np.fft.ifftshift(gains, axes=1) / size).astype(np.complex64)
        self._forward, self._inverse = Transform(len(others), size), Transform(len(others), size, inverse=True)

    def __call__(self, frames: Frames) -> Frames:
        for others in frames.samples[:, 1:]:
            self._forward.source[:] = others
            for spectrum, gains, out in zip(self._forward(len(others)), self._gains, self._inverse.source, strict=True):
                multiply(spectrum, gains, out)
            others[:] = self._inverse(len(others))
        return frames

"""Integration in the two line searches. From one frame of a group to the next, an echo only turns in phase.

Step 1 transforms each tone across the frames, and keeps its best turn. Step 2 adds the frames up with that turn
undone, which makes one frame that holds the echo with all of the group's energy.
"""

import numpy as np

from .._echo.layout import Layout
from .._fft import Transform, fast_size
from .._kernel import helper, inner_kernel, kernel
from .spectra import highest, mean_power, vertex


@inner_kernel
def _transpose(
    spectra: np.ndarray, slot: int, layout: Layout, first: np.ndarray, last: np.ndarray, out: np.ndarray
) -> None:
    """out[(cell of each template in turn) * channels + channel, frame]"""
    templates, row = len(first), 0
    for template in range(templates):
        for cell in range(first[template], last[template] + 1):
            for channel in range(layout.channels):
                for frame in range(layout.frames):
                    look = (slot * layout.frames + frame) * layout.channels + channel
                    out[row, frame] = spectra[look * templates + template, cell]
                row += 1


@kernel
def _best_turns(
    results: np.ndarray, layout: Layout, first: np.ndarray, last: np.ndarray, powers: np.ndarray, turns: np.ndarray
) -> None:
    row, size = 0, results.shape[1]
    line = np.empty(size, np.float32)
    for template in range(len(first)):
        for cell in range(first[template], last[template] + 1):
            mean_power(results, row, 1, layout.channels, line)
            best, top = 0, highest(line)
            while line[best] < top:
                best += 1
            shift, power = vertex(line[best - 1], top, line[best + 1 - size])
            powers[template, cell], turns[template, cell] = power / layout.frames, (best + shift) / size
            row += layout.channels


class SlowTime:
    """For the cells from `first` to `last` of each template's line."""

    def __init__(self, layout: Layout, first: np.ndarray, last: np.ndarray) -> None:
        self._cells = layout, first, last
        self._transform = Transform(int(np.sum(last + 1 - first)) * layout.channels, fast_size(2 * layout.frames))

    def __call__(self, spectra: np.ndarray, count: int, powers: np.ndarray, turns: np.ndarray) -> None:
        """Write each cell's power at its best turn, and that turn in cycles a frame, at [slot, template, cell]."""
        for slot in range(count):
            _transpose(spectra, slot, *self._cells, self._transform.source)
            _best_turns(self._transform(len(self._transform.source)), *self._cells, powers[slot], turns[slot])


@helper
def _add_turned(planes: np.ndarray, turn: np.complex64, real: np.ndarray, imag: np.ndarray, start: int) -> None:
    x, y = planes[0, start:], planes[1, start:]
    for n in range(len(real)):
        real[n], imag[n] = real[n] + x[n] * turn.real - y[n] * turn.imag, imag[n] + x[n] * turn.imag + y[n] * turn.real


@inner_kernel
def fold(residuals: np.ndarray, curtains: np.ndarray, out: np.ndarray) -> None:
    """out[curtain * channels + channel] = sum_k residuals[its frame, k, channel] exp(-j 2 pi turn k) / sqrt(K)"""
    frames, channels, size = residuals.shape[1], residuals.shape[2], out.shape[2]
    for index in range(len(curtains) * channels):
        curtain = curtains[index // channels]
        step = np.exp(-2j * np.pi * curtain.turn)
        for start in range(0, size, 2048):
            real, imag, turn = (
                out[index, 0, start : start + 2048],
                out[index, 1, start : start + 2048],
                frames**-0.5 + 0j,
            )
            real[:], imag[:] = 0, 0
            for frame in range(frames):
                _add_turned(residuals[curtain.frame, frame, index % channels], np.complex64(turn), real, imag, start)
                turn *= step

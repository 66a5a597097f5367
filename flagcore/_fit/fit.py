"""`Fit`: the echoes found so far in a batch of frames, and what is left when they are subtracted."""

import numpy as np
import pyfftw

from .._echo.layout import Layout
from .._echo.waveforms import Waveforms
from .._kernel import inner_kernel
from . import refine
from .echoes import ECHO, STATE
from .passes import Blocks, split, subtract
from .refine import Batch, Limits
from .single import find_dopplers, measure
from .visit import Scratch
from .waves import Model

_PRECISION = 2e-11  # Of a frame's energy. Below this the residual is our own rounding, so it counts as noise.
_QUIETEST, _LOUDEST = 1e-30, 1e30  # Frame energies that single precision can work with.


@inner_kernel
def _start(frames: np.ndarray, planes: np.ndarray, state: np.ndarray, usable: np.ndarray) -> int:
    total, (count, looks, size) = 0, frames.shape
    for index in range(count):
        now, energy = state[index], 0.0
        for look in range(looks):
            energy += split(frames[index, look], planes[index * looks + look])
        now.count, now.energy, now.noise, now.floor = 0, energy, energy / (looks * size), energy / looks * _PRECISION
        now.kept, now.masked, now.strongest, now.work = 1, 0, 0, 0
        now.pilot = np.inf
        now.gained = now.crowded = now.unsubtracted = now.stopped = 0
        now.input = energy if energy < _LOUDEST else np.nan
        if _QUIETEST < energy < _LOUDEST:
            usable[total] = index
            total += 1
    return total


@inner_kernel
def _subtract_each(model: Model, residuals: np.ndarray, echoes: np.ndarray, frames: np.ndarray, work: Blocks) -> None:
    for index, frame in enumerate(frames):
        subtract(model, residuals[frame], echoes[index : index + 1], work)


class Fit:
    """Holds up to `batch` frames, with up to `capacity` echoes in each.

    `echoes[frame, :state["count"][frame]]` are a frame's echoes, and `residuals[frame]` is what they leave of it,
    indexed [frame of the group, channel, real or imaginary part, sample]. `planes` is the same memory with the first
    three indices joined. Each plane runs on a little past the frame's end.
    """

    def __init__(
        self, waveforms: Waveforms, batch: int, capacity: int, limits: Limits, layout: Layout | None = None
    ) -> None:
        self.layout = layout = layout or Layout()
        self.size, self.rows, self.limits = waveforms.frame_length, waveforms.count, limits
        self.carrier_row, self.count, self.looks = 2 * waveforms.count, 0, layout.frames * layout.channels
        self.echoes, self.state = np.zeros((batch, capacity), ECHO), np.zeros(batch, STATE)
        self.planes = pyfftw.zeros_aligned((batch * self.looks, 2, self.size + -self.size % 16 + 48), np.float32, n=64)
        self.residuals = self.planes.reshape(batch, layout.frames, layout.channels, 2, -1)
        self._model, self._first_look = Model.of(waveforms, layout), Model.of(waveforms, Layout())
        self._work = Scratch.of(self._model)
        self._batch = Batch(self._model, self.residuals, self.echoes, self.state, limits, self._work)

    def start(self, frames: np.ndarray) -> np.ndarray:
        """Begin with no echoes in complex64 frames, whose last index is the sample. Returns those that can be searched.

        The others are silent, or hold NaN or infinity.
        """
        frames = frames.reshape(frames.size // (self.looks * self.size), self.looks, self.size)
        self.count, usable = len(frames), np.empty(len(frames), np.int64)
        return usable[: _start(frames, self.planes, self.state, usable)]

    def add(self, guesses: np.ndarray) -> np.ndarray:
        """Refine, judge and subtract the guesses, which come frame by frame and best first.

        Returns the frames that are worth searching again: those that gained an echo, and may do more work.
        """
        gainers = np.empty(len(guesses), np.int64)
        return gainers[: refine.add_guesses(self._batch, guesses, gainers)] if len(guesses) else gainers

    def unclean(self, frames: np.ndarray) -> np.ndarray:
        """Those of the frames whose echoes have changed so much that their residuals must be cleaned again."""
        frames = frames.copy()
        return frames[: refine.unclean(self._batch, frames)] if len(frames) else frames

    def follow(self, frames: np.ndarray, removed: np.ndarray) -> None:
        """Refit frames whose residuals have been cleaned, which `removed` this much energy for the first time."""
        refine.follow(self._batch, frames, removed)

    def polish(self) -> None:
        """Finish the refinement that `add` leaves rough."""
        if np.count_nonzero(self.state["count"][: self.count]):
            refine.polish(self._batch, self.count)

    def measure(self, guesses: np.ndarray) -> None:
        """Refine each frame's one guess as its only echo, whatever its strength, and subtract nothing."""
        measure(self._batch, guesses)

    def doppler_blocks(self, reach: float) -> Blocks:
        """Work space for `find_dopplers`."""
        return Blocks.of(1, self._first_look, max(16, int(6 * reach) + 1))

    def find_dopplers(self, guesses: np.ndarray, reach: float, blocks: Blocks) -> None:
        """Correct guesses whose Doppler is known only to `reach` bins, from the first frame and channel."""
        find_dopplers(self._first_look, self.residuals, guesses, reach, self._work.group[:1], blocks)

    def sharpen(self, guesses: np.ndarray) -> np.ndarray:
        """Give guesses that were made from a group's first frame the finer Doppler that the whole group needs."""
        if self.layout.frames > 1 and len(guesses):
            reach = 0.5 * self._model.length / self.layout.spacing
            find_dopplers(self._model, self.residuals, guesses, reach, self._work.group[:1], self._work.blocks)
        return guesses

    def put_back(self, chosen: np.ndarray) -> None:
        """Add to the residuals again the echoes that `chosen`, a mask of shape (count, capacity), marks."""
        state = self.state[: self.count]
        frames, places = np.nonzero(
            chosen & (np.arange(chosen.shape[1]) < (state["count"] * (1 - state["unsubtracted"]))[:, None])
        )
        echoes = self.echoes[frames, places]
        echoes["amplitudes"] *= -1
        _subtract_each(self._model, self.residuals, echoes, frames.copy(), self._work.blocks)

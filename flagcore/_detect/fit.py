"""Step 3: the echoes found so far in a batch of frames, and what is left when they are subtracted."""

import numpy as np

from .._kernel import inner_kernel, kernel
from . import refine
from .waveforms import LAGRANGE, NODES, Waveforms

# A search's proposal for one frame. `power` is the energy that it would explain; 0 means no proposal.
GUESS = np.dtype([("frame", "i8"), ("row", "i8"), ("delay", "f8"), ("doppler", "f8"), ("power", "f8")])
_STATE = np.dtype([("count", "i8"), ("input", "f8"), ("energy", "f8"), ("noise", "f8"), ("floor", "f8")])
_PRECISION = 2e-11  # Of a frame's energy. Below this the residual is our own rounding, so it counts as noise.
_QUIETEST, _LOUDEST = 1e-30, 1e30  # Frame energies that single precision can work with.


@inner_kernel
def _energy(frame: np.ndarray) -> float:
    total = 0.0
    for start in range(0, len(frame), 4096):
        values, part = frame[start : start + 4096].view(np.float32), np.float32(0)
        for n in range(len(values)):
            part += values[n] * values[n]
        total += float(part)
    return total


@kernel
def _start(frames: np.ndarray, state: np.ndarray) -> np.ndarray:
    usable, total = np.empty(len(frames), np.int64), 0
    for index in range(len(frames)):
        now, energy = state[index], _energy(frames[index])
        now.count, now.energy, now.noise, now.floor = 0, energy, energy / frames.shape[1], energy * _PRECISION
        now.input = energy if energy < _LOUDEST else np.nan
        if _QUIETEST < energy < _LOUDEST:
            usable[total] = index
            total += 1
    return usable[:total]


class Fit:
    """`echoes[frame, :state["count"][frame]]` are a frame's echoes. A NaN `input` marks an invalid frame."""

    def __init__(self, waveforms: Waveforms, batch: int, capacity: int) -> None:
        size = waveforms.frame_length
        block = min(refine.LONGEST_BLOCK, 2 ** round(np.log2(size / refine.SEGMENTS)))
        self.carrier_row = waveforms.count
        self.echoes, self.state = np.zeros((batch, capacity), refine.ECHO), np.zeros(batch, _STATE)
        self._residuals = np.zeros((batch, size), np.complex64)
        self._model = refine.Model(waveforms.tables, LAGRANGE, waveforms.period, waveforms.length)
        self._work = refine.Scratch.of(capacity, block, len(NODES))
        self.frames = self.residuals = self._residuals

    def start(self, frames: np.ndarray) -> np.ndarray:
        """Begin a batch with no echoes. Returns the frames worth searching: finite and not silent."""
        self.frames = self.residuals = frames
        return _start(frames, self.state)

    def add(self, guesses: np.ndarray, threshold: float, dynamic_range: float = np.inf) -> np.ndarray:
        """Refine and subtract the guesses. Returns the frames that gained an echo: only theirs is a `residual`."""
        self.residuals = self._residuals
        searching = np.empty(len(guesses), np.int64)
        count = refine.try_guesses(
            self._model,
            self.frames,
            guesses,
            threshold,
            dynamic_range,
            self.echoes,
            self.state,
            self._residuals,
            self._work,
            searching,
        )
        return searching[:count]

    def measure(self, guesses: np.ndarray) -> None:
        """Refine each frame's guess as its only echo, whatever its strength, and leave no residual."""
        refine.measure(self._model, self.frames, guesses, self.echoes, self.state, self._residuals[0], self._work)

    def without(self, chosen: np.ndarray) -> np.ndarray:
        """The batch's frames less the echoes that `chosen`, a mask shaped like `echoes`, marks."""
        counts: np.ndarray = self.state["count"][: len(self.frames)]
        chosen = chosen & (np.arange(chosen.shape[1]) < counts[:, None])
        for frame in np.flatnonzero((chosen.sum(axis=1) < counts) | (counts == 0)):
            echoes = self.echoes[frame, chosen[frame]]
            refine.subtract(self._model, self.frames[frame], echoes, self._residuals[frame], self._work)
        return self._residuals[: len(self.frames)]

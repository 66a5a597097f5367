"""Measure one echo in a frame without subtracting it."""

import numpy as np

from .._kernel import inner_kernel, kernel
from .newton import improve
from .passes import Blocks, correlate
from .refine import Batch
from .waves import Model, power

_MOST_STEPS = 24


@inner_kernel
def _place(echo: np.record, guess: np.record) -> None:
    echo.row, echo.delay, echo.doppler, echo.moving = guess.row, guess.delay, guess.doppler, 0
    echo.drift = echo.fade = echo.swell = echo.bend = echo.tilt = 0


@inner_kernel
def measure(batch: Batch, guesses: np.ndarray) -> None:
    """Make each guess its frame's only echo, and move it to the top of its main lobe."""
    model, work = batch.model, batch.work
    for guess in guesses:
        found, now = batch.echoes[guess.frame, :1], batch.state[guess.frame]
        _place(found[0], guess)
        for _ in range(_MOST_STEPS):
            found[0].amplitudes[:] = 0
            correlate(model, batch.residuals[guess.frame], found, work.blocks)
            by_amplitude, by_place, moved = improve(model, found, work.blocks, work.equations)
            now.count, now.energy = 1, max(now.input - by_amplitude - by_place, now.floor * model.size)
            if moved < 0.02:
                break


@inner_kernel
def _best_turn(sums: np.ndarray, step: float, steps: int) -> tuple[int, float]:
    """Of the multiples of `step` radians up to `steps` either way, the one that the rows of `sums` turn by.

    Returns the multiple, and the power of the rows' sums once they are turned back.
    """
    best, highest = 0, 0.0
    for multiple in range(-steps, steps + 1):
        back, total = complex(np.cos(step * multiple), -np.sin(step * multiple)), 0.0
        for row in sums:
            value = 0j
            for index in range(len(row) - 1, -1, -1):
                value = value * back + row[index]
            total += power(value)
        if total > highest:
            best, highest = multiple, total
    return best, highest


@kernel
def find_dopplers(
    model: Model, residuals: np.ndarray, guesses: np.ndarray, reach: float, trial: np.ndarray, work: Blocks
) -> None:
    """Move each guess to the best Doppler within `reach` bins, in quarter cells, and give it the power there.

    A single frame shows the Doppler from block to block, and a group from frame to frame.
    """
    quarter = model.length / model.span / 4
    for guess in guesses:
        _place(trial[0], guess)
        correlate(model, residuals[guess.frame], trial, work)
        sums = work.sums.sum(axis=2) if model.frames > 1 else work.sums[:, 0].copy()
        apart = model.spacing if model.frames > 1 else work.width
        best, highest = _best_turn(sums, 2 * np.pi * quarter * apart / model.length, int(reach / quarter))
        guess.doppler, guess.power = guess.doppler + best * quarter, highest / model.frames

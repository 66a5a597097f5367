"""What the clutter stage tells the search of the frames that it has changed."""

from typing import NamedTuple

import numpy as np

from .._compute.lanes import aligned
from .._fit.conditions import PHASE_STEP
from .._fit.echoes import Echoes
from .._fit.inspection import Remainder
from .pilot import step_count, sum_steps


class Leakage(NamedTuple):
    """The learned clutter, as a pilot for the phase. Each array's first index is the channel."""

    echoes: np.ndarray  # Planes of all that was subtracted.
    pilots: np.ndarray  # Planes of the fixed echoes' peak sequences. Zeros where those are too weak.
    steps: np.ndarray  # The one against the other, summed over each step.
    has_pilot: np.ndarray
    delay: float  # Of the strongest fixed echo.

    @classmethod
    def of(cls, echoes: np.ndarray, pilots: np.ndarray, size: int, delay: float) -> "Leakage":
        steps = aligned((len(echoes), step_count(size)), np.complex64)
        for channel, out in enumerate(steps):
            sum_steps(echoes[channel], pilots[channel], out[: size // PHASE_STEP])
        return cls(echoes, pilots, steps, steps.any(axis=1), delay)


class LearnedClutter(NamedTuple):
    leakage: Leakage | None = None
    fixed_echoes: Echoes | None = None  # As one frame's: the strongest after the leakage.
    remainder: Remainder | None = None

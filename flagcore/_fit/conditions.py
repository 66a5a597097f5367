"""What the major cycle and the search have measured in a frame, beside its echoes. `disturbance` reads all of it."""

from typing import Any, NamedTuple

import numpy as np

from .._compute.kernel import inlined
from .._compute.lanes import LANES

# What has been cut out of a frame to remove interference.
BLANKING = np.dtype(
    [
        ("share", "f8"),  # Of time and frequency.
        ("delay_sidelobe", "f8"),  # The highest that this gives an echo along the delays, over the echo's power,
        ("doppler_sidelobe", "f8"),  # and along the Dopplers.
    ]
)

PHASE_STEP = LANES  # Samples to one value of a strong echo's phase, which is followed out to 1/16 of the sample rate.

# Offsets from a strong echo in Doppler bins, between which the level of its sidebands is taken to be even.
SIDEBAND_EDGES = np.r_[0, 10, 24, 48, 72, np.rint(96 * 1.25 ** np.arange(44))]
SIDEBAND_BANDS = len(SIDEBAND_EDGES) - 1

# The phase noise and fading of one strong echo, or of the leakage.
SIDEBANDS = np.dtype(
    [
        ("delay", "f8"),
        ("doppler", "f8"),
        ("present", "?"),
        ("removed", "i8"),  # The first so many bands have been taken out of the residual.
        ("levels", "f4", SIDEBAND_BANDS),  # The mean power that they give a cell at its delay.
    ],
    align=True,
)

CURTAIN_BANDS = 48

# The noise that one sequence's chirp sees on each curtain. A curtain is named by its *tone*, doppler - xi * delay,
# where xi is the chirp's slope. The other fields hold only where it has been `measured`.
CURTAIN_NOISE = np.dtype(
    [
        ("measured", "?"),
        ("xi", "f8"),
        ("first_tone", "f8"),
        ("band_width", "f8"),  # In Doppler bins.
        ("bands", "i8"),
        ("levels", "f4", CURTAIN_BANDS),
    ],
    align=True,
)


class Conditions(NamedTuple):
    """Of a batch, with the frame as each array's first index, or of one frame."""

    levels: Any  # Of `residuals.LEVELS`
    blanking: Any
    sidebands: np.ndarray  # One for each strong echo.
    curtain_noise: np.ndarray  # One for each sequence.

    @classmethod
    def clean(cls, levels: np.ndarray, rows: int, sources: int = 1) -> "Conditions":
        """Of frames that hold nothing but echoes and noise."""
        batch = len(levels)
        sidebands = np.zeros((batch, sources), SIDEBANDS)
        return cls(levels, np.zeros(batch, BLANKING), sidebands, np.zeros((batch, rows), CURTAIN_NOISE))


@inlined
def conditions_in(batch: Conditions, frame: int) -> Conditions:
    return Conditions(batch.levels[frame], batch.blanking[frame], batch.sidebands[frame], batch.curtain_noise[frame])

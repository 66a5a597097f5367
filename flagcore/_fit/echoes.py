"""The records that the search, the fit and the report hand to each other.

A frame is modelled as noise plus a sum of

    amplitude * u(n - delay) * exp(j 2 pi doppler (n - centre) / N)

where u has unit energy in one frame, and each path has an amplitude of its own. With M sequences, `row` says what u
is: 0 to M - 1 is an echo of that sequence, M to 2 M - 1 is its bare chirp, and 2 M is a constant, which the Doppler
shift makes a carrier. Only echoes have a delay, and only they are reported.

A strong echo may be seen to change within the frame. It is then `moving`, and with t from -1/2 to 1/2,

    delay becomes delay + drift t, and amplitude becomes amplitude (1 + fade t + swell t^2) exp(j bend t^2).

Its waveform then also gains j tilt du/d(delay), which is what a body that is not quite a point gives.

With integration, a "frame" of the fit is a whole group.
"""

import numpy as np

from .._echo.layout import MOST_PATHS

# A search's proposal. `power` is the energy that it promises to explain.
GUESS = np.dtype([("frame", "i8"), ("row", "i8"), ("delay", "f8"), ("doppler", "f8"), ("power", "f8")])

ECHO = np.dtype(
    [
        ("row", "i8"),
        ("delay", "f8"),
        ("doppler", "f8"),
        ("moving", "i8"),
        ("drift", "f8"),
        ("fade", "f8"),
        ("swell", "f8"),
        ("bend", "f8"),
        ("tilt", "f8"),
        ("energy", "f8"),  # Over all frames and paths.
        ("power", "f8"),  # The part of that which its neighbours could not explain by moving.
        ("around", "f8"),  # The mean power that is left at its delay, over the Dopplers around it.
        ("delay_variance", "f8"),  # Both variances are for unit noise.
        ("doppler_variance", "f8"),
        ("misfit", "f8"),  # An estimate of the energy that refining it again would explain.
        ("change", "f8"),  # The energy by which it has changed since the residual was last cleaned.
        ("amplitudes", "c16", (MOST_PATHS,)),  # Indexed sender * channels + channel.
    ],
    align=True,
)

STATE = np.dtype(
    [
        ("count", "i8"),  # Of the frame's echoes.
        ("input", "f8"),  # The frame's energy. NaN marks one with non-finite samples.
        ("energy", "f8"),  # The residual's energy.
        ("noise", "f8"),  # Power per sample, from the residual.
        ("floor", "f8"),  # The least that `noise` can be.
        ("kept", "f8"),  # The share of an echo's energy that cleaning the residual leaves.
        ("masked", "f8"),  # The share of time and frequency that interference takes.
        ("pilot", "f8"),  # The delay of the echo on which phase noise is measured, or infinity.
        ("strongest", "f8"),  # The highest energy of an echo.
        ("work", "f8"),  # Spent so far, in about the time of one transform for each frame and channel.
        ("gained", "i8"),  # Echoes kept in the last round.
        ("unsubtracted", "i8"),  # 1 where the paper's rule has found the echoes, and left them in the residual.
        ("crowded", "i8"),  # 1 if the last round saw several clear curtains.
        ("stopped", "i8"),  # 1 if the frame ran out of work or room while it still had candidates.
    ]
)

"""The records that the search, the fit and the report hand to each other.

A frame is modelled as noise plus a sum of echoes. With t from -1/2 to 1/2 over the frame, a point's echo is

    amplitude * u,    u = s(n - delay) exp(j 2 pi doppler (n - centre) / N)

where s has unit energy in one frame, and each path has an amplitude of its own. `row` says which sequence s is.

An echo that moves, brakes or fades within the frame, or comes from a small body, is *spread*. It has an amplitude for
each of five *shapes*: u, and its derivatives by delay, by Doppler, by both, and by Doppler twice.

With integration, a "frame" of the fit is a whole group. A *cell* is the main lobe's width, and derivatives are by
cells. For a Flag it is one sample of delay, and one cycle over the group: a bin, or a K-th of one.
"""

from typing import NamedTuple

import numpy as np

from .._echo.layout import Layout
from .._echo.waveforms import Waveforms

BY_DELAY, BY_DOPPLER = np.array([0, 1, 0, 1, 0]), np.array([0, 0, 1, 1, 2])  # The derivatives that make each shape.
SHAPES = len(BY_DELAY)

# A search's proposal. `power` is the energy that it promises to explain.
GUESS = np.dtype([("frame", "i8"), ("row", "i8"), ("delay", "f8"), ("doppler", "f8"), ("power", "f8")])

ECHO = np.dtype(
    [
        ("row", "i8"),
        ("delay", "f8"),
        ("doppler", "f8"),
        ("energy", "f8"),  # Over all frames and paths.
        ("power", "f8"),  # The part of that which its neighbours could not explain instead.
        ("spread", "f8"),  # What its other four shapes explain, or 0 for a point.
        ("around", "f8"),  # The residual's mean power at its delay, over the Dopplers around it.
        ("lacking", "f8"),  # The share of its amplitude that its peak sequence does not bear out: 1 for a mere chirp.
        ("pending", "i8"),  # 1 until it has been subtracted.
        ("delay_variance", "f8"),  # Both variances are for unit noise.
        ("doppler_variance", "f8"),
        ("patch", "i8"),  # While it is being fitted: the index of its correlations,
        ("tried", "i8"),  # 1 once its forms have been tried in this round,
        ("packed", "i8"),  # and 1 if it keeps its place, as a part of a large body.
    ]
)

STATE = np.dtype(
    [
        ("count", "i8"),  # Of the frame's echoes.
        ("input", "f8"),  # The frame's energy. NaN marks one with non-finite samples.
        ("energy", "f8"),  # The residual's energy.
        ("noise", "f8"),  # Power per sample, from the residual, as the waveform sees it.
        ("colour", "f8", 2),  # That noise over its mean across the band, and the same for the waveform's slope.
        ("masked", "f8"),  # The share of time and frequency that interference takes.
        ("ragged", "f8", 2),  # The share of an echo in the highest sidelobes that masks give it, in delay and Doppler.
        ("leakage", "f8"),  # The delay of the strongest echo that `clutter` has taken out, or infinity.
        ("pilot", "i8"),  # 1 if phase noise is being followed on that.
        ("strongest", "f8"),  # The highest energy of an echo.
        ("work", "f8"),  # Spent so far, in about the time of one transform of 4096 samples.
        ("rough", "i8"),  # 1 if the echoes must be fitted again, on fresh correlations.
        ("veiled", "i8"),  # 1 if the last fit left the curtains out.
        ("hop", "f8"),  # The length of the map's blocks, if the last fit was on patches cut from those.
        ("crowd", "i8"),  # 1 while it has so many echoes that only those which overlap are fitted against each other.
        ("stale", "f8"),  # By how much energy the echoes have changed since they were subtracted.
        ("stopped", "i8"),  # 1 if the frame ran out of work or room while it still had candidates,
        ("missed", "i8"),  # and 1 if one of those was clear, and at a delay of its own.
    ]
)


class Model(NamedTuple):
    """What the kernels need of `Waveforms` and `Layout`. `size` is the frame's length L, and `length` is N."""

    rows: int
    period: int
    length: int
    size: int
    frames: int
    spacing: int
    channels: int
    senders: int
    span: int
    cells: float  # In a bin.
    width: float  # Samples in a cell.
    effort: float  # The work of the fit, for each look, over what it would be in one frame of 4096 samples.

    @classmethod
    def of(cls, waveforms: Waveforms, layout: Layout) -> "Model":
        size, span = waveforms.frame_length, layout.span(waveforms.frame_length)
        (width, bins), cells = waveforms.widths, span / waveforms.length
        if waveforms.plain:
            cells = (bins**-2 + (layout.frames**2 - 1) * (layout.spacing / waveforms.length) ** 2) ** 0.5
        effort = min(4096 / (size * layout.frames * layout.channels), 1.0) ** 0.5
        shape = waveforms.count, waveforms.period, waveforms.length, size
        return cls(*shape, *layout, span, cells, width, effort)


class Limits(NamedTuple):
    threshold: float  # The energy that an echo must explain, in noise powers.
    dynamic_range: float  # A power ratio.
    ceiling: float  # Of a frame's work.


class Batch(NamedTuple):
    """What kernels see of a `Fit`. A *look* is one frame of a group on one channel."""

    model: Model
    limits: Limits
    echoes: np.ndarray  # [frame, echo]: the first `count` are in use.
    amplitudes: np.ndarray  # [frame, echo, shape, path]
    state: np.ndarray  # [frame]
    residuals: np.ndarray  # [frame, look], as planes with zeros after their ends: what the echoes leave

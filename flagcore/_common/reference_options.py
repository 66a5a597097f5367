"""The options of a radar on its own data: those of the detector that need no sequence set."""

import dataclasses
from collections.abc import Sequence
from typing import Any

from .options import Options, Shedding


@dataclasses.dataclass(frozen=True, kw_only=True)
class ReferenceOptions:
    """
    min_delay, max_delay: the delays that are searched, in samples. By default -64 to 64, or less in a short frame.
    max_doppler: in bins, on each side of zero. By default 16, or less in a short frame.
    clutter: cancel the leakage and the echoes that do not move, anew in each frame.
    clutter_frames: nothing slower than 2 / clutter_frames bins is reported, nor ever under 0.15 cycles in a CPI.
    calibration: what `calibrate` returned, or its file: the radio's delay and response, measured with any set.
    sample_rate, carrier: in Hz, for metres and m/s.
    wave_speed: in m/s, in place of the speed of light.
    baseline: metres from the transmitter to the receiver, with delay 0 at the direct path.
    antennas: the receivers' positions along a line, in wavelengths. `heard` then has the shape (channels, samples).
    swap_iq: exchange I and Q of what was heard.
    follow_time: keep the frames on the radio's clock when samples are lost.
    start_time: in seconds on the radio's clock, when the transmitter began frame 0. Nothing is searched before a time.
    pfa: the probability that a coherent processing interval (CPI) with no echo yields a detection.
    max_targets: the most echoes reported for a frame, up to 128. It also bounds the work for one.
    dynamic_range: in dB. Nothing this far below a frame's strongest echo is reported.
    integrate: the number of frames in a CPI.
    workers: threads. The output stays the same.
    """

    min_delay: float | None = None
    max_delay: float | None = None
    max_doppler: float | None = None
    clutter: bool = Options.clutter
    clutter_frames: int | None = None
    calibration: Any = None
    sample_rate: float | None = None
    carrier: float | None = None
    wave_speed: float | None = None
    baseline: float = Options.baseline
    antennas: Sequence[float] | None = None
    swap_iq: bool = Options.swap_iq
    follow_time: bool = Options.follow_time
    start_time: float | None = None
    pfa: float = Options.pfa
    max_targets: int = Options.max_targets
    dynamic_range: float = Options.dynamic_range
    integrate: int = Options.integrate
    workers: int = Options.workers


@dataclasses.dataclass(frozen=True, kw_only=True)
class ReferenceBlockOptions(Shedding, ReferenceOptions):
    """ """

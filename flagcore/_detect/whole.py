"""One call for a whole recording or array."""

import dataclasses
from typing import Any

import numpy as np

from .._common.checks import FlagError
from .._common.options import SourceOptions, pop_reading, takes
from .._common.records import DETECTION
from .._recordings.sources import Source
from .._sequences.sets import Sequences
from .detector import Detector
from .maps import Map


@takes(SourceOptions)
def detect(sequences: Sequences, source: Source, **options: Any) -> np.ndarray:
    """The detections in a recording or a complex array, as a structured array like that of `Detector.process`.

    A recording is streamed, and its sample rate, carrier and gaps are followed.

    >>> found = detect("n4096", simulate("n4096", [(20.3, -4.6, 30)], frames=4))
    >>> found[["frame", "delay", "doppler", "snr_db"]]
    """
    reading = pop_reading(options)
    return np.concatenate(
        [np.zeros(0, DETECTION), *filter(len, Detector(sequences, **options).stream(source, **reading))]
    )


@dataclasses.dataclass(frozen=True, kw_only=True)
class MapOptions(SourceOptions):
    """
    curtains: False draws each echo that was found as its peak alone, over what is left of the frame.
    """

    curtains: bool = True


@takes(MapOptions)
def delay_doppler_map(sequences: Sequences, source: Source, **options: Any) -> Map:
    """The heat map of a recording or a complex array: `.snr_db[delay, doppler]`, with the axes `.delay` and `.doppler`.

    A cell holds the `snr_db` that an echo there would be reported with, its power averaged over the frames:

        |sum_n y[n] conj(s(n - delay)) exp(-j 2 pi doppler n / N)|^2 / noise

    where s has unit energy. Noise alone gives 0 dB, and each echo's curtain lies 6 dB under its peak. The steps are
    half a sample and half a bin. This costs a hundred times what `detect` does.
    """
    reading, curtains = pop_reading(options), options.pop("curtains", True)
    detector = Detector(sequences, **options)
    result = detector.average_map(curtains=bool(curtains))
    for _ in detector.stream(source, **reading):
        pass
    if not (cells := result()).frames:
        raise FlagError("source holds no whole frame with any signal or noise in it, so there is no map")
    return cells

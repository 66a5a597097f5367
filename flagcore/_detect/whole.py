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
    """Find the echoes in a whole recording or array.

    Parameters
    ----------
    sequences : SequenceSet, path or str
        The set that was transmitted, its file or a built-in name.
    source : path or ndarray of complex, shape (samples,) or (channels, samples)
        A recording is streamed, so it may be larger than memory. Its sample rate, carrier and gaps are followed.

    Returns
    -------
    ndarray
        One record for each echo in each frame, strongest first, as `Detector.process` gives them. `delay` is in
        samples, `doppler` in bins, and `snr_db` is the echo's energy in one frame over the noise power per sample.
        `time_s`, `range_m` and `velocity_mps` are NaN while the sample rate or the carrier that they need is unknown.

    Examples
    --------
    >>> found = detect("n4096", simulate("n4096", [(20.3, -4.6, 50)], frames=2))
    >>> print(found["frame"], found["delay"].round(1), found["doppler"].round(1))
    [0 1] [20.3 20.3] [-4.6 -4.6]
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
    """The range-Doppler map of a whole recording or array, averaged in power over its frames.

    A cell holds the `snr_db` with which an echo there would be reported::

        |sum_n y[n] conj(s(n - delay)) exp(-j 2 pi doppler n / N)|^2 / noise

    where s has unit energy. Noise alone gives 0 dB, and each echo's curtain lies 6 dB under its peak. The map costs
    about a hundred times as much as `detect`.

    Parameters
    ----------
    sequences : SequenceSet, path or str
        The set that was transmitted, its file or a built-in name.
    source : path or ndarray of complex, shape (samples,) or (channels, samples)
        A recording or its samples.

    Returns
    -------
    Map
        `snr_db` has the shape (delays, Dopplers). Its axes are `delay` in samples and `doppler` in bins, both in steps
        of a half, or `range_m` and `velocity_mps`. `frames` is the number of frames that were averaged.

    Examples
    --------
    >>> cells = delay_doppler_map("n1024", simulate("n1024", [(3.5, -2, 40)], frames=2))
    >>> row, column = np.unravel_index(cells.snr_db.argmax(), cells.snr_db.shape)
    >>> print(cells.delay[row], cells.doppler[column], round(cells.snr_db.max()))
    3.5 -2.0 40
    """
    reading, curtains = pop_reading(options), options.pop("curtains", True)
    detector = Detector(sequences, **options)
    result = detector.average_map(curtains=bool(curtains))
    for _ in detector.stream(source, **reading):
        pass
    if not (cells := result()).frames:
        raise FlagError("source holds no whole frame with any signal or noise in it, so there is no map")
    return cells

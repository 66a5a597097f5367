"""Choose what to sound in a recording, where the set's whole zone is too much: by where its first frames have paths."""

import logging
import os
from pathlib import Path
from typing import Any

import numpy as np

from .._detect.detector import Detector
from .._echo.region import Region
from .._recordings.sources import Samples, Source
from .._sequences.sets import SequenceSet
from .._stream.settings import Settings
from .quiet import quietly
from .zone import default_region, is_possible, is_quick

LIMITS = ("min_delay", "max_delay", "max_doppler")
_FRAMES = 8  # With echoes, that are looked at,
_MOST_FRAMES = 64  # among the first so many.
_DYNAMIC_RANGE_DB = 35
_DOPPLER_MARGIN = 0.5  # Bins
_STILL = 0.05  # Bins. A path that turns so slowly loses under 1 % of its power to a fit that stands still.


def free_limits(options: dict[str, Any]) -> list[str]:
    return [name for name in LIMITS if options.get(name) is None]


def limits_of(region: Region) -> dict[str, float]:
    return {name: getattr(region, name) for name in LIMITS}


def _can_be_read_twice(source: Any) -> bool:
    if isinstance(source, str | os.PathLike):
        return str(source) != "-" and (Path(source).is_file() or not Path(source).exists())
    if isinstance(source, list | tuple):
        return all(map(_can_be_read_twice, source))
    return isinstance(source, np.ndarray | Samples)


def _first_echoes(flags: SequenceSet, source: Source, options: dict[str, Any], reading: dict[str, Any]) -> np.ndarray:
    detector = Detector(flags, dynamic_range=_DYNAMIC_RANGE_DB, **options)
    pieces = [detector.process(np.zeros(0, np.complex64))]
    for echoes in detector.stream(source, **reading):
        pieces.append(echoes)
        if len(np.unique(np.concatenate(pieces)["frame"])) >= _FRAMES or detector.status()["frames"] >= _MOST_FRAMES:
            break
    echoes = np.concatenate(pieces)
    return echoes[np.isin(echoes["frame"], np.unique(echoes["frame"])[:_FRAMES])]


def surveyed(settings: Settings, source: Source, options: dict[str, Any], reading: dict[str, Any]) -> dict[str, Any]:
    """The `options`, from which the `settings` came, with limits that hold the paths at the start of the source."""
    flags, rows, free = settings.sequences, settings.layout.senders, free_limits(options)
    if not free or is_quick(settings.region, rows, flags.length) or not _can_be_read_twice(source):
        return options
    with quietly():
        echoes = _first_echoes(flags, source, options, reading)
    if not len(echoes):
        return options
    first, last = float(echoes["delay"].min()), float(echoes["delay"].max())
    if settings.sync:  # The detector's delay 0 is the strongest path, and the sounder's is the first.
        first, last = 0.0, last - first
    fastest = float(np.abs(echoes["doppler"]).max()) + _DOPPLER_MARGIN
    is_still = (np.abs(echoes["doppler"]) < _STILL + 4 * echoes["doppler_std"]).all()
    for doppler in (fastest, 0.0) if is_still else (fastest,):  # A short frame may have no room for any.
        region = default_region(
            settings.region, free, rows, settings.waveforms(), Region(min(first, 0), last, -doppler, doppler)
        )
        if is_possible(region, rows, flags.length):
            return options | limits_of(region)
    logging.getLogger("flagcore").warning(
        "paths lie at delays up to %.0f and Dopplers up to %.0f, which is more than a frame of this set can sound: "
        "some are left out, and leak into the taps. Use a longer set",
        *(last, fastest),
    )
    return options

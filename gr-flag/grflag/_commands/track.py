import argparse
import contextlib
import math
import os
import sys
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from flagcore import FlagError, Tracker
from flagcore.support import is_finite

from .. import _tables
from .._terminal import TRACK_COLUMNS
from .arguments import add_baseline, frequency, integer, keywords

EXAMPLE = """grflag simulate n4096 --target 300m,25m/s,30dB --move --sample-rate 10M --carrier 77G -o car.sigmf-meta
grflag detect n4096 car.sigmf-meta -o found.csv
grflag track found.csv --plot tracks.png"""


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("detections", metavar="FILE", nargs="?", default="-", help="from grflag detect (default: standard input)")
    add("-o", "--output", metavar="FILE", help="write the tracks as .csv, .mat, .npy or .jsonl")
    add("--json", action="store_true", help="JSON Lines, on a terminal too")
    add("--plot", metavar="FILE", help="draw the tracks")
    add("--rate", type=frequency(0), metavar="HZ", help="records a second for each track (default 10)")
    add("--confirm-hits", type=integer, metavar="M", help="detections that confirm a track (default 5)")
    add("--confirm-frames", type=integer, metavar="N", help="frames in which they must come (default 8)")
    add("--coast", type=float, metavar="SECONDS", help="how long a track lives with no detection (default 0.3)")
    add(
        "--acceleration",
        type=float,
        metavar="M/S2",
        help="how much a velocity may change in a second (default 1, or 5 %% of a high speed)",
    )
    add("--range-std", type=float, metavar="M", help="an extended target's spread in range (default 1, less for sonar)")
    add("--velocity-std", type=float, metavar="M/S", help="the same for velocity (default 0.5, less for sonar)")
    add_baseline(parser)
    add(
        "--transmitter-deg",
        type=float,
        metavar="DEGREES",
        help="where the transmitter then is, as an angle (default 90)",
    )


def _is_status(record: dict[str, Any]) -> bool:
    return not record or "dropped_frames" in record


def _needs_sorting(path: str) -> bool:
    """Whether it is a file of detections alone that are out of order, as a spreadsheet may leave them.

    Status lines come from a live stream, in which a time that goes back is a new run. A bad record is named later.
    """
    if path == "-" or not os.path.isfile(path):
        return False
    latest, in_order = -math.inf, True
    for record in _tables.reading(path):
        if _is_status(record) or not is_finite(record.get("time_s")):
            return False
        in_order = in_order and record["time_s"] >= latest
        latest = record["time_s"]
    return not in_order


def _numbered(path: str) -> Iterable[tuple[int, dict[str, Any]]]:
    """Each record, with its line."""
    records = enumerate(_tables.reading(path), 1)
    with contextlib.suppress(FlagError):  # It comes again when its line is reached.
        if _needs_sorting(path):
            return sorted(records, key=lambda numbered: numbered[1]["time_s"])
    return records


def _tracks(tracker: Tracker, path: str) -> Iterator[np.ndarray]:
    line = 1
    try:
        for number, record in _numbered(path):
            line = number
            if not _is_status(record):
                yield tracker.process([record])
            elif is_finite(record.get("time_s")):  # A status line is the clock while nothing is detected.
                yield tracker.advance(record["time_s"])
            line += 1
    except FlagError as error:
        yield tracker.finish()
        name = "standard input" if path == "-" else path
        raise FlagError(str(error) if str(error).startswith(f"{path}: ") else f"{name}, line {line}: {error}") from None
    yield tracker.finish()


def run(options: argparse.Namespace) -> None:
    tracker, plot = Tracker(**keywords(options, Tracker)), None
    if options.plot:
        from .._plots import TrackPlot

        plot = TrackPlot(options.plot)
    with contextlib.ExitStack() as stack:
        if options.output:
            write = stack.enter_context(_tables.writing(options.output, tracker.finish().dtype))
        else:
            write = _tables.printing(TRACK_COLUMNS if sys.stdout.isatty() and not options.json else None)
        for records in filter(len, _tracks(tracker, options.detections)):
            write(records)
            if plot:
                plot.add(records)
    if plot:
        plot.save()

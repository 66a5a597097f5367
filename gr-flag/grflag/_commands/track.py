import argparse
import functools
import sys

import numpy as np

from flagcore import FlagError, Tracker
from flagcore._checks import is_finite
from flagcore._records import LONGEST_LINE, from_line, to_lines

from .arguments import integer, keywords


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--rate", type=float, metavar="HZ", help="records a second for each track (default 10)")
    add("--confirm-hits", type=integer, metavar="M", help="detections that confirm a track (default 5)")
    add("--confirm-frames", type=integer, metavar="N", help="frames in which they must come (default 8)")
    add("--coast", type=float, metavar="SECONDS", help="how long a track lives with no detection (default 0.3)")
    add("--acceleration", type=float, metavar="M/S2", help="how much a velocity may change in a second (default 1)")
    add("--range-std", type=float, metavar="M", help="for detections that give none (default 1)")
    add("--velocity-std", type=float, metavar="M/S", help="for detections that give none (default 0.5)")


def _print(records: np.ndarray) -> None:
    if len(records):
        print(to_lines(records), end="", flush=True)


def run(options: argparse.Namespace) -> None:
    tracker = Tracker(**keywords(options, Tracker))
    for number, line in enumerate(iter(functools.partial(sys.stdin.buffer.readline, LONGEST_LINE + 1), b""), 1):
        if not line.strip():
            continue
        try:
            record = from_line(line)
            if "dropped_frames" not in record:
                _print(tracker.process([record]))
            elif is_finite(record.get("time_s")):  # A status line is the clock while nothing is detected.
                _print(tracker.advance(record["time_s"]))
        except FlagError as error:
            _print(tracker.finish())
            raise FlagError(f"standard input, line {number}: {error}") from None
    _print(tracker.finish())

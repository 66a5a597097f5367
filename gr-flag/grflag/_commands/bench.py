import argparse
import dataclasses
import importlib.util
import json
import logging
import math
from collections.abc import Iterator

from flagcore import FlagError, load
from flagcore._checks import real

from .._bench.rows import Row
from .._bench.timing import WrongResult, on_cores
from .._install import require_gnuradio
from .._terminal import say

_QUALITY_SETS = ["n1024", "n4096", "burst1024", "trio1024"]


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print the rows as one JSON object")
    parser.add_argument("--quick", action="store_true", help="fewer rounds and frames, and lengths up to 65536")
    parser.add_argument("--strict", action="store_true", help="exit with status 1 if a target is missed")
    add = parser.add_mutually_exclusive_group().add_argument
    add("--quality", nargs="*", metavar="SET", help="measure detection instead, on these sets or the built-in ones")
    add("--design", action="store_true", help="measure the designer instead")
    add("--soak", type=float, metavar="SECONDS", help="run a flowgraph with gaps and restarts for this long instead")


def _speed_rows(quick: bool) -> Iterator[Row]:
    from .._bench import core, peers

    rounds, longest = (2, 2**16) if quick else (5, 2**20)
    try:
        require_gnuradio()
        with_gnuradio = True
    except FlagError:
        say("GNU Radio is not installed, so the rows that need a flowgraph are left out.")
        with_gnuradio = False
    with on_cores(slice(1)):
        yield from core.frame_rows(rounds)
        yield from core.scaling_rows(rounds, longest)
        yield from core.radio_rows(rounds)
        yield from core.parallel_rows(2 * rounds)
        yield from core.tracker_rows(rounds)
        yield from core.start_rows(rounds, longest)
        if with_gnuradio:
            from .._bench import flowgraphs

            yield from flowgraphs.overhead_rows(rounds)
            yield from flowgraphs.transmitter_rows(rounds)
            if all(map(importlib.util.find_spec, ("PyQt5", "pyqtgraph"))):
                yield from flowgraphs.display_rows(rounds)
            yield from flowgraphs.real_time_rows(rounds / 2 + 0.5)
        yield from peers.rows(load(core.SET), min(rounds, 3), with_gnuradio)


def _rows(options: argparse.Namespace) -> Iterator[Row]:
    if options.quality is not None:
        from .._bench import quality

        return quality.rows(options.quality or _QUALITY_SETS, 0.2 if options.quick else 1)
    if options.design:
        from .._bench import designs

        return designs.rows(2**16 if options.quick else 2**20)
    if options.soak is not None:
        seconds = real("soak", options.soak, 10, 1e6)
        require_gnuradio()
        from .._bench import soak

        return soak.rows(seconds)
    return _speed_rows(options.quick)


def _line(row: Row) -> str:
    rate = f"{row.msps:7.1f} MS/s" if row.msps else ""
    verdict = {True: "met", False: "MISSED", None: ""}[row.met]
    return f"{row.name:56}{row.value:9.2f} {row.unit:12}{rate:13} {row.target:15}{verdict:7}{row.note}".rstrip()


def run(options: argparse.Namespace) -> int:
    rows, logger = [], logging.getLogger("flagcore")
    level = logger.level
    logger.setLevel(logging.ERROR)  # Empty frames are meant to be empty.
    try:
        for row in _rows(options):
            rows.append(row)
            say(_line(row)) if options.json else print(_line(row), flush=True)
    except WrongResult as error:
        say(f"grflag: {error}")
        return 1
    finally:
        logger.setLevel(level)
    if options.json:
        records = [
            dataclasses.asdict(row) | {"met": row.met, "value": None if math.isnan(row.value) else row.value}
            for row in rows
        ]
        print(json.dumps({"rows": records}))
    return int(options.strict and any(row.met is False for row in rows))

import argparse
import contextlib
import json
import sys
from collections.abc import Callable

import numpy as np

from flagcore import Detector, OptionError, PreambleDetector
from flagcore.support import METHODS, status_line, whole

from .. import _tables
from .._terminal import DETECTION_COLUMNS, bar, say
from .arguments import (
    add_antennas,
    add_radio,
    add_recording,
    add_set,
    add_units,
    integer,
    keywords,
    load_set,
)

EXAMPLE = """grflag simulate n4096 --target 300m,25m/s,30dB --sample-rate 10M --carrier 77G -o car.sigmf-meta
grflag detect n4096 car.sigmf-meta -o found.csv --plot found.png"""
_MAPS = 32  # Frames drawn for a plot, and as many again for each doubling of the recording's length.
_PREAMBLE_COLUMNS = {
    "start": ".2f",
    "frequency": ".6f",
    "phase": ".3f",
    "amplitude": ".3g",
    "snr_db": ".1f",
    "sequence": "d",
}
_READING = ("command", "set", "recording", "format", "channel", "output", "json", "sample_rate", "carrier")
_FOR_PREAMBLES = (*_READING, "preamble", "max_offset", "pfa", "oversample", "sequence")


def _sequence(text: str) -> int | str:
    if text == "all":
        return text
    try:
        return integer(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected a sequence's index or all, not {text!r}") from None


def configure(parser: argparse.ArgumentParser) -> None:
    add_set(parser)
    add_recording(parser)
    add = parser.add_argument_group("output").add_argument
    add("-o", "--output", metavar="FILE", help="write the detections as .csv, .mat, .npy or .jsonl")
    add("--json", action="store_true", help="JSON Lines, on a terminal too")
    add("--status", action="store_true", help="end with the status as JSON on standard error")
    add("--plot", metavar="FILE", help="draw the range-Doppler map and the detections")
    add("--annotate", metavar="FILE", help="write them as SigMF annotations in a new .sigmf-meta file")
    group = parser.add_argument_group("detection")
    add_units(group)
    add = group.add_argument
    add("--sequence", type=_sequence, metavar="I|all", help="the sequence to report (default 0)")
    add("--pfa", type=float, metavar="P", help="the false-alarm probability per frame (default 1e-6)")
    add("--method", choices=METHODS, help="ours (the default), or one of the two baselines")
    add("--max-targets", type=integer, metavar="K", help="the strongest K of a frame are reported (default 16)")
    add("--min-delay", type=float, metavar="SAMPLES", help="search less of the zone; 0 leaves out negative ranges")
    add("--max-delay", type=float, metavar="SAMPLES", help="search less of the zone")
    add("--max-doppler", type=float, metavar="BINS", help="search less of the zone")
    add("--dynamic-range", type=float, metavar="DB", help="report nothing this far below a frame's strongest echo (80)")
    add("--paper-grid", type=integer, metavar="K", help="for --method paper: refine on a grid K times finer")
    add("--integrate", type=integer, metavar="K", help="frames in a coherent processing interval (default 1)")
    add_antennas(group)
    add("--workers", type=integer, metavar="K", help="threads; the output stays the same (default 1)")
    add = parser.add_argument_group("packets").add_argument
    add(
        "--preamble",
        action="store_true",
        help="find the set's sequences as packet preambles. --pfa is then per sample",
    )
    add(
        "--max-offset",
        type=float,
        metavar="CYCLES",
        help="their largest carrier frequency offset (CFO), over the sample rate (0.125)",
    )
    add_radio(parser)


def _run_preambles(options: argparse.Namespace) -> None:
    configure(usual := argparse.ArgumentParser())
    for name, value in vars(options).items():
        if name not in _FOR_PREAMBLES and value != usual.get_default(name):
            raise OptionError(name, "is for echoes, and does not apply with --preamble")
    flags, given = load_set(options), {name: getattr(options, name) for name in ("max_offset", "pfa", "oversample")}
    row = None if options.sequence in (None, "all") else whole("sequence", options.sequence, 0, flags.count - 1)
    finder = PreambleDetector(flags, **{name: value for name, value in given.items() if value is not None})
    with contextlib.ExitStack() as stack:
        write, progress = _outputs(options, stack, finder.finish().dtype, _PREAMBLE_COLUMNS)
        for found in finder.stream(
            options.recording, format=options.format, channel=options.channel, progress=progress
        ):
            write(found if row is None else found[found["sequence"] == row])


def _outputs(
    options: argparse.Namespace, stack: contextlib.ExitStack, dtype: np.dtype, columns: dict[str, str]
) -> tuple[_tables.Write, Callable[[float, float], None] | None]:
    """Where the records go, and a progress bar unless they fill the terminal."""
    if options.output:
        write = stack.enter_context(_tables.writing(options.output, dtype))
    else:
        write = _tables.printing(columns if sys.stdout.isatty() and not options.json else None)
    return write, stack.enter_context(bar("detecting")) if options.output or not sys.stdout.isatty() else None


def run(options: argparse.Namespace) -> None:
    if options.preamble:
        _run_preambles(options)
        return
    if options.max_offset is not None:
        raise OptionError("max_offset", "is for --preamble. For echoes, the zone limits the Doppler")
    detector, plot = Detector(load_set(options), **keywords(options, Detector)), None
    if options.plot:
        from .._plots import DetectionPlot

        plot = DetectionPlot(options.plot, detector.average_map(curtains=False, most=_MAPS))
    with contextlib.ExitStack() as stack:
        angles = {"angle_deg": ".1f"} if options.antennas or options.transmit_antennas else {}
        write, progress = _outputs(
            options, stack, detector.process(np.zeros(0, complex)).dtype, DETECTION_COLUMNS | angles
        )
        reading = {name: getattr(options, name) for name in ("format", "channel", "annotate")}
        for detections in stack.enter_context(
            contextlib.closing(detector.stream(options.recording, progress=progress, **reading))
        ):
            write(detections)
            if plot:
                plot.add(detections)
    status = detector.status()
    if plot:
        plot.save(status)
    if options.status:
        say(json.dumps(status))
    elif sys.stdout.isatty() or status["dropped_frames"] or status["saturated_frames"]:
        say(status_line(status))

import argparse
import contextlib
import json
import sys

import numpy as np

from flagcore import Detector, load
from flagcore._checks import whole
from flagcore._detect.options import METHODS, Options
from flagcore._recordings.reader import open_recording
from flagcore._recordings.recording import Gap, Retune
from flagcore._records import status_line, to_lines

from .._terminal import DETECTION_COLUMNS, header_line, record_line, say
from .arguments import add_recording, add_set, add_stream, add_units, integer, keywords


def _sequence(text: str) -> int | str:
    if text == "all":
        return text
    try:
        return integer(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected a row's number or all, not {text!r}") from None


def configure(parser: argparse.ArgumentParser) -> None:
    add_set(parser)
    add_recording(parser)
    add = parser.add_argument_group("output").add_argument
    add("--json", action="store_true", help="JSON Lines, on a terminal too")
    add("--status", action="store_true", help="end with the status as JSON on standard error")
    add("--plot", metavar="FILE", help="draw the detections")
    add("--annotate", metavar="FILE", help="write them as SigMF annotations in a new .sigmf-meta file")
    group = parser.add_argument_group("detection")
    add_units(group)
    add = group.add_argument
    add("--sequence", type=_sequence, metavar="I|all", help="the row to report (default 0)")
    add("--pfa", type=float, metavar="P", help="the chance of a false alarm in a frame (default 1e-6)")
    add("--method", choices=METHODS, help="ours (the default), or one of the two baselines")
    add("--max-targets", type=integer, metavar="K", help="the strongest K of a frame are reported (default 16)")
    add("--min-delay", type=float, metavar="SAMPLES", help="search less of the zone; 0 leaves out negative ranges")
    add("--max-delay", type=float, metavar="SAMPLES", help="search less of the zone")
    add("--max-doppler", type=float, metavar="BINS", help="search less of the zone")
    add("--dynamic-range", type=float, metavar="DB", help="report nothing this far below a frame's strongest echo (80)")
    add("--paper-grid", type=integer, metavar="K", help="for --method paper: refine on a grid K times finer")
    add("--workers", type=integer, metavar="K", help="threads; the output stays the same (default 1)")
    group = parser.add_argument_group("radio")
    add_stream(group)
    add = group.add_argument
    add("--sync", action="store_true", help="lock on the direct path, for radios with no shared clock")
    add("--calibration", metavar="FILE", help="from grflag calibrate")
    add("--clutter", action="store_true", help="learn and subtract the echoes that do not move")
    add("--clutter-frames", type=integer, metavar="K", help="frames over which clutter is learned (default 128)")
    add("--no-follow-time", dest="follow_time", action="store_false", help="ignore the gaps that the recording marks")


def _print(detections: np.ndarray, as_table: bool) -> None:
    if as_table:
        for values in detections.tolist():
            print(record_line(DETECTION_COLUMNS, dict(zip(detections.dtype.names or (), values, strict=True))))
    else:
        sys.stdout.write(to_lines(detections))
    sys.stdout.flush()


def run(options: argparse.Namespace) -> None:
    flags, recording = load(options.set), open_recording(options.recording, options.format)
    channel = whole("channel", options.channel, 0, recording.channels - 1)
    detector = Detector(flags, **keywords(options, Options))
    detector.tune(sample_rate=recording.sample_rate)
    as_table = sys.stdout.isatty() and not options.json
    plot = annotator = None
    with contextlib.ExitStack() as stack:
        if options.plot:
            from .._plots import DetectionPlot

            plot = DetectionPlot(options.plot)
            plot.add(detector.process(np.zeros(0, complex)))
        if options.annotate:
            from flagcore._recordings.sigmf_files import annotating

            size, rate = flags.frame_length * options.oversample, options.sample_rate or recording.sample_rate
            annotator = stack.enter_context(annotating(recording, options.annotate, size, rate))
        if as_table:
            print(header_line(DETECTION_COLUMNS))
        period, lost = (options.period or flags.frame_length) * options.oversample, 0
        for event in recording.events(channel):
            if isinstance(event, Retune):
                detector.tune(carrier=event.carrier)
            elif isinstance(event, Gap):
                detector.skip(event.samples * options.follow_time)
                lost += event.samples * options.follow_time
            else:
                detections = detector.process(event)
                _print(detections, as_table)
                if plot:
                    plot.add(detections)
                if annotator:
                    annotator.add(detections, np.maximum(detections["frame"] * period - lost, 0))
    detector.finish()
    status = detector.status()
    if plot:
        plot.save(status)
    if options.status:
        say(json.dumps(status))
    elif as_table or status["dropped_frames"] or status["saturated_frames"]:
        say(status_line(status))

import argparse
import contextlib
import json
import math
import sys
import threading
import time
from collections.abc import Iterator

import numpy as np

from flagcore import FlagError, OptionError, Sonar, sonar_signal
from flagcore.support import open_sound, real, save_sound, status_line

from .. import _tables
from .._install import require_gnuradio, require_screen
from .._terminal import DETECTION_COLUMNS, TRACK_COLUMNS, say
from .arguments import frequency, integer, keywords

EXAMPLE = "grflag sonar --save-signal play.wav"
_SAMPLE_RATE = 48000
_PACE_S = 0.05  # Of a recording, that the window is given at once.
_HEARING = (
    "The sonar's sound lies at the edge of hearing. Children and pets may hear it well when you do not: keep the "
    "volume moderate, keep them away, and never play it through headphones that somebody wears."
)
_FOR_PLAYING = ("save_signal", "amplitude", "sample_rate", "input_device", "output_device")
_FOR_LISTENING = ("channel", "gui", "output", "json", "tracks", "status", "wave_speed", "pfa", "keep_fixed")


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "heard",
        metavar="RECORDING",
        nargs="?",
        help="a WAV file, or - for standard input. Without one, play and listen",
    )
    add("--channel", type=integer, metavar="I", help="of a recording with several (default: the steadiest)")
    add("--gui", action="store_true", help="open the live display")
    add("--seconds", type=float, metavar="S", help="stop after so long. With --save-signal, the file's length (8)")
    add = parser.add_argument_group("the sound").add_argument
    add("--save-signal", metavar="FILE", help="write it as a WAV file that loops with no seam, and end")
    add("--amplitude", type=float, metavar="A", help="its peak, where full scale is 1 (default 0.2)")
    add("--carrier", type=frequency(1e3), metavar="HZ", help="the middle of its band of 4 kHz (default 19k)")
    add("--sample-rate", type=integer, metavar="HZ", help=f"the sound card's (default {_SAMPLE_RATE})")
    add("--input-device", metavar="NAME", help="the microphone, as GNU Radio's Audio Source names it")
    add("--output-device", metavar="NAME", help="the loudspeaker, as GNU Radio's Audio Sink names it")
    add = parser.add_argument_group("detection").add_argument
    add("--wave-speed", type=float, metavar="M/S", help="of sound (default 343)")
    add("--pfa", type=float, metavar="P", help="the false-alarm probability per frame (default 1e-6)")
    add("--keep-fixed", action="store_true", help="report the strongest echoes that do not move too")
    add = parser.add_argument_group("output").add_argument
    add("--tracks", action="store_true", help="give tracks instead of detections")
    add("-o", "--output", metavar="FILE", help="write them as .csv, .mat, .npy or .jsonl")
    add("--json", action="store_true", help="JSON Lines, on a terminal too")
    add("--status", action="store_true", help="end with the status as JSON on standard error")


def _refuse(options: argparse.Namespace, names: tuple[str, ...], reason: str) -> None:
    for name in names:
        if getattr(options, name) is not None and getattr(options, name) is not False:
            raise OptionError(name, reason)


def _save(options: argparse.Namespace) -> None:
    _refuse(options, (*_FOR_LISTENING, "input_device", "output_device"), "does not apply with --save-signal")
    length = [] if options.seconds is None else [options.seconds]
    samples = sonar_signal(*length, **keywords(options, sonar_signal))
    save_sound(options.save_signal, samples, options.sample_rate or _SAMPLE_RATE)
    say(f"Play {options.save_signal} in a loop, on one loudspeaker. {_HEARING}")


def _sonar(options: argparse.Namespace, sample_rate: float) -> Sonar:
    try:
        return Sonar(sample_rate, clutter=not options.keep_fixed, **keywords(options, Sonar))
    except OptionError as error:
        if options.heard and error.option == "sample_rate":
            raise FlagError(f"{options.heard}: the sample rate {error.problem}. Record at 44.1 or 48 kHz") from None
        raise


def _paced(pieces: Iterator[np.ndarray], sample_rate: float, stopping: threading.Event) -> Iterator[np.ndarray]:
    """A recording at the pace of the clock."""
    due, step = time.monotonic(), round(_PACE_S * sample_rate)
    for piece in pieces:
        for first in range(0, piece.shape[1], step):
            yield (part := piece[:, first : first + step])
            due += part.shape[1] / sample_rate
            if stopping.wait(due - time.monotonic()):
                return


def _results(sonar: Sonar, pieces: Iterator[np.ndarray], most: float) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The detections and tracks of up to `most` samples."""
    for piece in pieces:
        yield sonar.process(piece[:, : int(min(most, piece.shape[1]))]), sonar.tracks()
        if (most := most - piece.shape[1]) <= 0:
            break
    yield sonar.finish(), sonar.tracks()


def _writer(options: argparse.Namespace, sonar: Sonar, stack: contextlib.ExitStack) -> _tables.Write:
    if options.output:
        nothing = sonar.tracks() if options.tracks else sonar.process(np.zeros(0))
        return stack.enter_context(_tables.writing(options.output, nothing.dtype))
    columns = TRACK_COLUMNS if options.tracks else DETECTION_COLUMNS
    return _tables.printing(columns if sys.stdout.isatty() and not options.json else None)


def _listen(options: argparse.Namespace) -> Sonar:
    seconds = math.inf if options.seconds is None else real("seconds", options.seconds, 0.01, 1e9)
    stopping = threading.Event()
    if options.gui:
        require_screen()
    with contextlib.ExitStack() as stack:
        if options.heard:
            _refuse(options, _FOR_PLAYING, "is for the sound that is played, and does not apply with a recording")
            sample_rate, pieces = open_sound(options.heard, options.channel)
            pieces = _paced(pieces, sample_rate, stopping) if options.gui else pieces
        else:
            _refuse(options, ("channel",), "is for a recording")
            require_gnuradio()
            sample_rate = _SAMPLE_RATE if options.sample_rate is None else options.sample_rate
        sonar = _sonar(options, sample_rate)
        write = _writer(options, sonar, stack)
        if not options.heard:
            from .._sound_card import playing

            say(f"{_HEARING} Ctrl-C stops it.")
            devices = options.input_device or "", options.output_device or ""
            pieces = stack.enter_context(playing(stopping, *devices, **keywords(options, sonar_signal)))
            stack.enter_context(contextlib.suppress(KeyboardInterrupt))

        def written() -> Iterator[tuple[np.ndarray, np.ndarray]]:
            for detections, tracks in _results(sonar, pieces, seconds * sample_rate):
                write(tracks if options.tracks else detections)
                yield detections, tracks

        if options.gui:
            from .._sonar_window import show_sonar

            show_sonar(sonar, written(), stopping)
        else:
            for _ in written():
                pass
    return sonar


def run(options: argparse.Namespace) -> int:
    if options.save_signal and not options.heard:
        _save(options)
        return 0
    status = _listen(options).status()
    if options.status:
        say(json.dumps(status))
    elif sys.stdout.isatty() or status["gaps"]:
        say(status_line(status))
    return 0 if status["frames"] else 1

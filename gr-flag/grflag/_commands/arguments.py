"""Arguments that several commands share."""

import argparse
import inspect
import logging
import re
from collections.abc import Callable
from typing import Any

from flagcore import FlagError, SequenceSet, load

NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?"
_PREFIXES = {"": 0, "k": 3, "m": 6, "g": 9, "t": 12}


def integer(text: str) -> int:
    """Also takes whole numbers such as 1e6."""
    try:
        return int(text)
    except ValueError:
        if not float(text).is_integer():
            raise
        return int(float(text))


def frequency(least: float) -> Callable[[str], float]:
    """Hertz from text such as 10e6, 10M, 10MHz or 10MS/s. A bare number under `least` has likely lost its unit."""

    def parse(text: str) -> float:
        if not (
            match := re.fullmatch(
                rf"({NUMBER}|nan|inf) ?([kmgt]?)(hz|s/s|sa/s|sps)?", text.strip().lower().replace("_", "")
            )
        ):
            raise argparse.ArgumentTypeError(f"expected a frequency such as 10e6, 10M or 5.8GHz, not {text!r}")
        value = float(match[1]) if not match[2] else float(f"{float(match[1]) * 10.0 ** _PREFIXES[match[2]]:.15g}")
        if 0 < value < least and not (match[2] or match[3]):
            logging.warning(
                "warning: %s is read as %g Hz. For megahertz write %gM, and for gigahertz %gG", text, *[value] * 3
            )
        return value

    return parse


def numbers(form: str, *counts: int) -> Callable[[str], tuple[float, ...]]:
    """Numbers with commas between them: as many as one of `counts`, or with none given, any number."""

    def parse(text: str) -> tuple[float, ...]:
        try:
            values = tuple(map(float, text.strip("[]() ").split(",")))
            if len(values) in counts or not counts:
                return values
        except ValueError:
            pass
        raise argparse.ArgumentTypeError(f"expected {form}, not {text!r}")

    return parse


def add_set(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("set", metavar="SET", help="a set file, or the name of a built-in set")


def load_set(options: argparse.Namespace) -> SequenceSet:
    """For a command that also takes a recording."""
    try:
        return load(options.set)
    except FlagError as error:
        try:
            load(options.recording[-1])
        except FlagError:
            raise error from None
        right = " ".join([options.recording[-1], options.set, *options.recording[:-1]])
        raise FlagError(f"the set comes first, and then the recording: grflag {options.command} {right}") from None


def add_output(parser: argparse.ArgumentParser, what: str, text: str) -> None:
    parser.add_argument("-o", "--output", metavar=what, required=True, help=text)


def add_units(parser: Any) -> None:
    parser.add_argument("--sample-rate", type=frequency(1e3), metavar="HZ", help="the radio's sample rate, such as 10M")
    parser.add_argument("--carrier", type=frequency(1e4), metavar="HZ", help="the carrier frequency, such as 5.8G")
    parser.add_argument(
        "--wave-speed", type=float, metavar="M/S", help="instead of light's, such as 343 for sound in air"
    )


def add_baseline(parser: Any) -> None:
    parser.add_argument(
        "--baseline", type=float, metavar="M", help="from the transmitter to the receiver, if they are apart"
    )


def add_stream(parser: Any) -> None:
    parser.add_argument("--period", type=integer, metavar="SAMPLES", help="from burst to burst, for an aperiodic set")
    parser.add_argument("--oversample", type=integer, default=1, metavar="K", help="radio samples per set sample")


def add_antennas(parser: Any) -> None:
    places = numbers("positions in wavelengths, such as 0,0.5")
    parser.add_argument(
        "--antennas", type=places, metavar="P,P..", help="the receivers' positions along a line, in wavelengths"
    )
    parser.add_argument(
        "--transmit-antennas", type=places, metavar="P,P..", help="the positions that send sequences 0, 1, .."
    )


def add_recording(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("recording", metavar="RECORDING", nargs="+", help="a file, or one for each channel; - reads standard input")
    add("--format", metavar="TYPE", help="the type of raw samples, such as cf32, cs16 or cu8")
    add("--channel", type=integer, metavar="I", help="of a recording with several")
    add(
        "--start-time",
        type=float,
        metavar="SECONDS",
        help="when the transmitter began, for a recording with the radio's times",
    )


def add_radio(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("radio")
    add_stream(group)
    add_baseline(group)
    add = group.add_argument
    add("--swap-iq", action="store_true", help="exchange I and Q")
    add("--sync", action="store_true", help="lock on the direct path, for radios with no shared clock")
    add("--calibration", metavar="FILE", help="from grflag calibrate")
    add("--clutter", action="store_true", help="learn and subtract the echoes that do not move")
    add("--clutter-frames", type=integer, metavar="K", help="frames over which clutter is learned (default 128)")
    add("--no-follow-time", dest="follow_time", action="store_false", help="ignore the gaps that the recording marks")


def keywords(options: argparse.Namespace, target: Callable[..., Any]) -> dict[str, Any]:
    """The options that were given and that are keyword-only arguments of `target`."""
    names = [p.name for p in inspect.signature(target).parameters.values() if p.kind is p.KEYWORD_ONLY]
    return {name: getattr(options, name) for name in names if getattr(options, name, None) is not None}

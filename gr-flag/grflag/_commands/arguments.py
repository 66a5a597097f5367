"""Arguments that several commands share."""

import argparse
import inspect
from collections.abc import Callable
from typing import Any

from flagcore._checks import positive


def integer(text: str) -> int:
    """Also takes whole numbers such as 1e6."""
    try:
        return int(text)
    except ValueError:
        if not float(text).is_integer():
            raise
        return int(float(text))


def numbers(form: str, *counts: int) -> Callable[[str], tuple[float, ...]]:
    def parse(text: str) -> tuple[float, ...]:
        try:
            if len(values := tuple(map(float, text.split(",")))) in counts:
                return values
        except ValueError:
            pass
        raise argparse.ArgumentTypeError(f"expected {form}, not {text!r}")

    return parse


def add_set(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("set", metavar="SET", help="a set file, or the name of a built-in set")


def add_output(parser: argparse.ArgumentParser, what: str, text: str) -> None:
    parser.add_argument("-o", "--output", metavar=what, required=True, help=text)


def add_units(parser: Any) -> None:
    parser.add_argument("--sample-rate", type=float, metavar="HZ", help="the radio's sample rate")
    parser.add_argument("--carrier", type=float, metavar="HZ", help="the carrier frequency")


def check_units(options: argparse.Namespace) -> None:
    for name in ("sample_rate", "carrier"):
        if getattr(options, name) is not None:
            positive(name, getattr(options, name))


def add_stream(parser: Any) -> None:
    parser.add_argument("--period", type=integer, metavar="SAMPLES", help="from burst to burst, for an aperiodic set")
    parser.add_argument("--oversample", type=integer, default=1, metavar="K", help="radio samples to one of the set's")


def add_recording(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("recording", metavar="RECORDING", help="SigMF, WAV or raw samples; - reads standard input")
    parser.add_argument("--format", metavar="TYPE", help="the type of raw samples, such as cf32, cs16 or cu8")
    parser.add_argument("--channel", type=integer, default=0, metavar="I", help="of a recording with several")


def keywords(options: argparse.Namespace, target: Callable[..., Any]) -> dict[str, Any]:
    """The options that were given and that are keyword-only arguments of `target`."""
    names = [p.name for p in inspect.signature(target).parameters.values() if p.kind is p.KEYWORD_ONLY]
    return {name: getattr(options, name) for name in names if getattr(options, name, None) is not None}

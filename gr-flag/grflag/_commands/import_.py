import argparse
from typing import Any

from flagcore import import_set
from flagcore.support import require_writable

from .arguments import add_output, integer
from .inspect import summary


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


EXAMPLE = """grflag export n1024 -o theirs.mat
grflag import theirs.mat --transmit transmit --max-delay 16 --max-doppler 8 -o mine.npz"""
READING = ("bits", "pairs", "layout", "decimal", "header")


def add_reading(parser: argparse.ArgumentParser) -> None:
    """What to take from a waveform's file, and the answers to what it may leave in doubt."""
    add = parser.add_argument_group("reading a waveform's file").add_argument
    add(
        "--transmit", type=_names, default=["all"], metavar="NAME[,NAME..]", help="arrays or columns, by name or number"
    )
    add("--bits", metavar="HOW", help="for a code of 0 and 1: bpsk sends -1 for 0, and ook nothing")
    add("--pairs", metavar="KIND", help="neighbouring real columns are iq, polar-deg or polar-rad, or none: no pairs")
    add("--layout", metavar="HOW", help="a waveform in each of the columns or the rows, or one that is wrapped")
    add("--decimal", metavar="MARK", help="the decimal mark: . or ,")
    add("--header", action=argparse.BooleanOptionalAction, help="whether a first row of numbers names the columns")


def reading(options: argparse.Namespace) -> dict[str, Any]:
    return {name: getattr(options, name) for name in READING}


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", metavar="FILE", help=".mat, .npy, .npz, CSV, text or a MATLAB script, which is parsed and never run")
    add("--reference", type=_names, metavar="NAME[,NAME..]", help="references for --transmit, if the set is asymmetric")
    add("--max-delay", type=integer, required=True, metavar="T", help="the zone's largest delay, in samples")
    add("--max-doppler", type=integer, required=True, metavar="W", help="the zone's largest Doppler shift, in bins")
    add("--plain", action="store_true", help="take any waveform, not only Flag sequences. A recording will do too")
    add("--aperiodic", action="store_true", help="the sequences are bursts")
    add_output(parser, "SET", "the set file to write")
    add_reading(parser)


def run(options: argparse.Namespace) -> None:
    require_writable(options.output)
    flags = import_set(
        options.file,
        options.transmit,
        options.max_delay,
        options.max_doppler,
        reference=options.reference,
        periodic=not options.aperiodic,
        plain=options.plain,
        **reading(options),
    )
    flags.save(options.output)
    print(summary(flags, options))

import argparse

from flagcore import export_set

from .arguments import add_output, add_set, add_stream, integer, keywords

EXAMPLE = "grflag export radio4096 -o period.cf32"


def configure(parser: argparse.ArgumentParser) -> None:
    add_set(parser)
    add_output(parser, "FILE", ".mat for the whole set, or .cf32 for one period of one sequence")
    parser.add_argument("--sequence", type=integer, metavar="I", help="the sequence for a .cf32 file (default 0)")
    parser.add_argument(
        "--amplitude",
        type=float,
        help="its highest sample, with full scale as 1 (default: 0.7, or less to avoid clipping)",
    )
    add_stream(parser)


def run(options: argparse.Namespace) -> None:
    export_set(options.set, options.output, **keywords(options, export_set))

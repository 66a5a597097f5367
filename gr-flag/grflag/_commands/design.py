import argparse
import logging

import scipy.fft

from flagcore import design, load
from flagcore.support import DESIGN_METHODS, require_writable

from .._terminal import progress, say
from .arguments import add_output, add_units, integer, keywords, numbers
from .inspect import summary

EXAMPLE = "grflag design --max-range 500 --max-velocity 30 --sample-rate 10M --carrier 77G -o mine.npz"


def configure(parser: argparse.ArgumentParser) -> None:
    add_output(parser, "SET", "the set file to write: .npz, .mat or .json")
    add = parser.add_argument_group("size, in bins").add_argument
    add("--length", type=integer, metavar="N", help="samples in a sequence")
    add("--max-delay", type=integer, metavar="T", help="the zone's largest delay, in samples")
    add("--max-doppler", type=integer, metavar="W", help="the zone's largest Doppler shift, in bins")
    group = parser.add_argument_group("size, in metres")
    add_units(group)
    group.add_argument("--max-range", type=float, metavar="M", help="instead of --max-delay")
    group.add_argument("--max-velocity", type=float, metavar="M/S", help="instead of --max-doppler")
    add = parser.add_argument_group("kind of set").add_argument
    add("--count", type=integer, metavar="M", help="sequences, one for each user (default 1)")
    add("--aperiodic", action="store_true", help="bursts, rather than frames back to back")
    add("--asymmetric", action="store_true", help="let the reference differ from the transmitted sequence")
    add("--curtains", type=numbers("XI,Q", 2), nargs="+", action="extend", metavar="XI,Q", help="one chirp each")
    add("--family", help="auto, zero or near-zero: the curtains' cross-ambiguity, where they are chosen for you")
    add("--max-papr", type=float, metavar="DB", help="a limit to the peak between the samples, over the mean power")
    add = parser.add_argument_group("the run").add_argument
    add("--method", choices=DESIGN_METHODS, help="auto picks free or lbfgs; apmm is the paper's, and hws its baseline")
    add("--seed", type=integer, metavar="S", help="the same seed gives the same set (default 0)")
    add("--start", metavar="SET", help="a set to improve, or random (the default) or weil")
    add("--iterations", type=integer, metavar="K", help="default: some seconds' worth")
    add("--time-limit", type=float, metavar="SECONDS", help="stop then, and save the best set so far")
    add("--max-loss", type=float, metavar="DB", help="processing gain that an asymmetric lbfgs set may give up (0.5)")
    add("--alpha", type=float, help="weight of auto- against cross-ambiguity (0.5)")
    add("--rho", type=float, help="weight of the curtain-peak terms at the origin (1)")
    add("--beta", type=float, help="apmm: weight of the sidelobes against the peak's penalty (0.01)")
    add("--epsilon", type=float, help="apmm: the peak's wanted gain (1)")


def _inherit(options: argparse.Namespace) -> None:
    """What is not given is as in the set that the design starts from."""
    earlier = options.start = load(options.start)
    for name, other in (("length", "length"), ("max_delay", "max_range"), ("max_doppler", "max_velocity")):
        if getattr(options, name) is None and getattr(options, other) is None:
            setattr(options, name, getattr(earlier, name))
    options.aperiodic |= not earlier.periodic
    record = earlier.extra.get("design")
    options.asymmetric |= isinstance(record, dict) and record.get("asymmetric") is True


def run(options: argparse.Namespace) -> int:
    require_writable(options.output)
    if options.start not in (None, "random", "weil"):
        _inherit(options)
    size = options.length, options.max_delay, options.max_doppler
    with progress("designing") as update:

        def report(done: int, total: int, level_db: float) -> None:
            update(done, total, f"({level_db:.1f} dB)")

        flags = design(*size, periodic=not options.aperiodic, progress=report, **keywords(options, design))
    flags.save(options.output)
    if (fast := scipy.fft.next_fast_len(flags.length)) != flags.length:
        logging.warning("warning: length %d is slow to transform: %d is fast", flags.length, fast)
    stopped = flags.extra["design"].get("stopped")
    if stopped in ("interrupted", "time limit"):
        say(f"{stopped}: the best set so far is in {options.output}")
    print(summary(flags, options))
    return 130 if stopped == "interrupted" else 0

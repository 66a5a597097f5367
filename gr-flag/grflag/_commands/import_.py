import argparse

from flagcore import import_set
from flagcore._common.files import require_writable

from .arguments import add_output, integer
from .inspect import summary


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


EXAMPLE = """grflag export n1024 -o theirs.mat
grflag import theirs.mat --transmit transmit --max-delay 16 --max-doppler 8 -o mine.npz"""


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", metavar="FILE", help=".mat, .npy, .npz, CSV or a MATLAB script, which is parsed and never run")
    add(
        "--transmit", type=_names, default=["all"], metavar="NAME[,NAME..]", help="arrays or columns, by name or number"
    )
    add("--reference", type=_names, metavar="NAME[,NAME..]", help="their references, if the set is asymmetric")
    add("--max-delay", type=integer, required=True, metavar="T", help="the zone's largest delay, in samples")
    add("--max-doppler", type=integer, required=True, metavar="W", help="the zone's largest Doppler shift, in bins")
    add("--plain", action="store_true", help="they are any waveform, and no Flags. A WAV or a recording will do too")
    add("--aperiodic", action="store_true", help="the sequences are bursts")
    add_output(parser, "SET", "the set file to write")


def run(options: argparse.Namespace) -> None:
    require_writable(options.output)
    zone, kind = (options.max_delay, options.max_doppler), {"periodic": not options.aperiodic, "plain": options.plain}
    flags = import_set(options.file, options.transmit, *zone, reference=options.reference, **kind)
    flags.save(options.output)
    print(summary(flags, options))

import argparse
from pathlib import Path

from flagcore.support import blaming, require_writable, whole

from .._reproduce.runner import reproduce
from .arguments import add_output, integer

EXAMPLE = "grflag reproduce --quick -o figures"


def configure(parser: argparse.ArgumentParser) -> None:
    add_output(parser, "FOLDER", "for the figures and their numbers")
    parser.add_argument("--quick", action="store_true", help="fewer iterations and trials")
    parser.add_argument("--seed", type=integer, default=0, metavar="S", help="default 0")


def run(options: argparse.Namespace) -> None:
    folder, seed = Path(options.output), whole("seed", options.seed, 0, 2**32)
    with blaming(folder, "cannot make the folder"):
        folder.mkdir(parents=True, exist_ok=True)
    require_writable(folder / "table1.csv")
    for path in reproduce(folder, options.quick, seed):
        print(path)

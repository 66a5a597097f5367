"""The entry point: picks the command, and turns bad input into one message and status 2."""

import argparse
import importlib
import importlib.metadata
import logging
import os
import re
import signal
import sys
import textwrap
from typing import Any, NoReturn

from flagcore import FlagError, OptionError

COMMANDS = {
    "demo": "run a whole radar on a simulated channel, and check what it finds",
    "sonar": "see a hand and a walker with a loudspeaker and a microphone",
    "design": "design a sequence set",
    "import": "make a set from a .mat, .npy, .npz, CSV or MATLAB script file",
    "export": "write a set as .mat or .cf32",
    "inspect": "measure a set, and plot its ambiguity functions",
    "compare": "compare sets and other waveforms on the same scenes",
    "simulate": "write a recording of simulated echoes",
    "calibrate": "learn a radio's delay and response from a recording",
    "detect": "find the echoes in a recording",
    "sound": "measure the channel in a recording: its taps and statistics",
    "listen": "show a ZMQ detection stream",
    "track": "turn detections into tracks",
    "reproduce": "run the paper's experiments",
    "bench": "measure speed and detection quality",
    "example": "run one of the shipped flowgraphs by name",
    "companion": "open GNU Radio Companion with the flag blocks",
    "doctor": "check the installation",
}


class Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, formatter_class=argparse.RawDescriptionHelpFormatter, **options)
        self._negative_number_matcher = re.compile(r"-\.?\d")  # So that --target -9,5,30 is a value.

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {message}\n")


def _parse(arguments: list[str]) -> tuple[Any, argparse.Namespace]:
    parser = Parser(prog="grflag", description="Delay-Doppler radar with Flag sequences.")
    parser.add_argument("--version", action="version", version=importlib.metadata.version("gr-flag"))
    choices = parser.add_subparsers(dest="command", metavar="COMMAND", parser_class=Parser)
    module = None
    for name, summary in COMMANDS.items():
        command = choices.add_parser(name, help=summary, description=summary[0].upper() + summary[1:] + ".")
        if arguments[:1] == [name]:  # Only the chosen command's imports are paid for.
            module = importlib.import_module(f"._commands.{'import_' if name == 'import' else name}", __package__)
            module.configure(command)
            command.epilog = "example:\n" + textwrap.indent(module.EXAMPLE, "  ")
    options, left = parser.parse_known_args(arguments)
    if "recording" in options and not any(
        word.startswith("--") for word in left
    ):  # After an option, as one file may be.
        options.recording += left
    elif left:
        parser.error(f"unrecognized arguments: {' '.join(left)}")
    if module is None:
        parser.print_help(sys.stderr)
        parser.exit(2)
    return module, options


def main(arguments: list[str] | None = None) -> int:
    logging.basicConfig(format="grflag: %(message)s")
    os.environ.setdefault("GR_CONF_LOG_LOG_FILE", "stderr")  # GNU Radio would log among our data.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    options = argparse.Namespace()
    try:
        module, options = _parse(sys.argv[1:] if arguments is None else arguments)
        status = module.run(options) or 0
        sys.stdout.flush()
        return status
    except OptionError as error:
        name = f"--{error.option.replace('_', '-')}" if error.option in options else error.option
        message = f"{name} {error.problem}"
    except FlagError as error:
        message = str(error)
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:
        _silence_output()
        return 0
    except MemoryError:
        message = "out of memory"
    except OSError as error:
        message = f"{error.filename or 'standard output'}: {error.strerror or error}"
        _silence_output()
    print(f"grflag: {message}", file=sys.stderr)
    return 2


def _silence_output() -> None:
    """Python flushes standard output again as it exits, and would complain of the same failure."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)

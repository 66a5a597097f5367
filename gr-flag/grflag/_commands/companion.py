import argparse
import os
import subprocess

from flagcore import FlagError
from flagcore.support import blaming

from .._install import block_folder, companion_command, gtk_problem, require_screen
from .._terminal import say

EXAMPLE = "grflag companion"


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("flowgraphs", metavar="FILE", nargs="*", help=".grc files to open")
    parser.add_argument("--compile", metavar="FOLDER", help="open no window: compile the files to Python with grcc")


def run(options: argparse.Namespace) -> int:
    for path in options.flowgraphs:
        with blaming(path):
            os.stat(path)
    command, environment = companion_command("grcc" if options.compile else "gnuradio-companion")
    if options.compile:
        command += ["-o", options.compile]
    else:
        if problem := gtk_problem():
            raise FlagError(problem)
        require_screen()
        say(f"The blocks are under Flag in the library. Examples: {block_folder() / 'examples'}")
    if os.name == "nt":  # There, exec leaves the new program running behind the prompt.
        return subprocess.call(command + options.flowgraphs, env=environment)
    os.execve(command[0], command + options.flowgraphs, environment)

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

import yaml

from flagcore import FlagError

from .. import _run_example
from .._install import block_folder, companion_command

EXAMPLE = "grflag example\ngrflag example loopback --seconds 0.5 --address 'tcp://127.0.0.1:*'"


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", metavar="NAME", nargs="?", help="without one, the examples are listed")
    parser.add_argument(
        "arguments", metavar="...", nargs=argparse.REMAINDER, help="the example's own; --help lists them"
    )


def compiled(graph: Path, folder: str) -> Path:
    """The Python program that grcc makes of a flowgraph."""
    command, environment = companion_command("grcc")
    done = subprocess.run([*command, "-o", folder, graph], env=environment, capture_output=True, text=True, check=False)
    if done.returncode or not (script := Path(folder, f"{graph.stem}.py")).exists():
        raise FlagError(f"grcc could not compile {graph}: {(done.stdout + done.stderr).strip()[-500:]}")
    return script


def run(options: argparse.Namespace) -> int:
    graphs = {path.stem: path for path in sorted((block_folder() / "examples").glob("*.grc"))}
    if options.name is None:
        for name, path in graphs.items():
            described = yaml.safe_load(path.read_text())["options"]["parameters"]["description"]
            print(f"{name:{max(map(len, graphs)) + 2}}{described}")
        return 0
    if (name := options.name.removesuffix(".grc")) not in graphs:
        raise FlagError(f"{options.name}: no such example (there are: {', '.join(graphs)})")
    with (
        tempfile.TemporaryDirectory() as folder,
        subprocess.Popen(
            [sys.executable, _run_example.__file__, compiled(graphs[name], folder), *options.arguments]
        ) as program,
    ):
        try:
            return program.wait()
        except KeyboardInterrupt:
            program.terminate()
            return program.wait()

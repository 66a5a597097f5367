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
        "arguments",
        metavar="...",
        nargs=argparse.REMAINDER,
        help="the example's own, which --help lists, and --gui for one whose window is optional",
    )


def compiled(graph: Path, folder: str) -> Path:
    """The Python program that grcc makes of a flowgraph."""
    command, environment = companion_command("grcc")
    done = subprocess.run([*command, "-o", folder, graph], env=environment, capture_output=True, text=True, check=False)
    if done.returncode or not (script := Path(folder, f"{graph.stem}.py")).exists():
        raise FlagError(f"grcc could not compile {graph}: {(done.stdout + done.stderr).strip()[-500:]}")
    return script


def _with_window(graph: Path, folder: str) -> Path:
    """A copy as one would make it in Companion: with every block enabled, and set to generate a Qt program."""
    flowgraph = yaml.safe_load(graph.read_text())
    if not any(block["id"] == "flag_display" for block in flowgraph["blocks"]):
        raise FlagError(f"--gui: the example {graph.stem} has no window")
    flowgraph["options"]["parameters"]["generate_options"] = "qt_gui"
    for block in flowgraph["blocks"]:
        block["states"]["state"] = "enabled"
    copy = Path(folder, graph.name)
    copy.write_text(yaml.safe_dump(flowgraph))
    return copy


def run(options: argparse.Namespace) -> int:
    graphs = {path.stem: path for path in sorted((block_folder() / "examples").glob("*.grc"))}
    if options.name is None:
        for name, path in graphs.items():
            described = yaml.safe_load(path.read_text())["options"]["parameters"]["description"]
            print(f"{name:{max(map(len, graphs)) + 2}}{described}")
        return 0
    if (name := options.name.removesuffix(".grc")) not in graphs:
        raise FlagError(f"{options.name}: no such example (there are: {', '.join(graphs)})")
    arguments = [argument for argument in options.arguments if argument != "--gui"]
    with tempfile.TemporaryDirectory() as folder:
        graph = _with_window(graphs[name], folder) if "--gui" in options.arguments else graphs[name]
        with subprocess.Popen([sys.executable, _run_example.__file__, compiled(graph, folder), *arguments]) as program:
            try:
                return program.wait()
            except KeyboardInterrupt:
                program.terminate()
                return program.wait()

import argparse
import contextlib
import os
import shutil
import sys
from collections.abc import Iterator
from pathlib import Path

from flagcore import FlagError

from .._install import HOW_TO_INSTALL, ask, block_folder, gtk_problem, register_blocks, to_install
from .._terminal import say

_AGAIN = "install gr-flag again, or in a checkout delete .venv and use ./run"
_PACKAGES = {"NumPy": "numpy", "SciPy": "scipy", "pyFFTW": "pyfftw", "Numba": "numba", "pyzmq": "zmq"}
_NOT_COMPILED = "not compiled yet"
_KERNELS = "from grflag._commands.doctor import load_kernels; load_kernels(compiling=False); print('compiled')"
_SMALL_KERNELS = "import flagcore; flagcore.simulate('n1024', [(0.5, 1, 0)], frames=1); print('it compiles our code')"
_CACHE = (
    "import tempfile; from flagcore.support import cache_folder; folder = cache_folder(); "
    "folder.mkdir(parents=True, exist_ok=True); tempfile.TemporaryFile(dir=folder); print(folder.resolve())"
)
_STOCK_COMPANION = (
    "import sys; from grflag._install import stock_companion_finds_blocks as finds; "
    "print('find the blocks') if finds() else sys.exit('would leave the blocks out')"
)
Finding = tuple[str, str, str]  # The state (ok, note or FAULT), the subject, and the details.


EXAMPLE = "grflag doctor"


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_mutually_exclusive_group().add_argument
    add("--compile", action="store_true", help="only compile the detector, so that no later start waits")
    add("--install", action="store_true", help="compile it, and tell GNU Radio's own Companion and grcc of our blocks")


def _check(subject: str, code: str, remedy: str, failure: str = "FAULT") -> Finding:
    works, answer = ask(code)
    return ("ok", subject, answer) if works else (failure, subject, f"{answer}\n{remedy}")


def _gnuradio_remedy() -> str:
    """Look for the interpreter that does have GNU Radio, and the NumPy that goes with it."""
    probe = "from gnuradio import gr; import numpy; print(numpy.__version__)"
    for python in filter(None, ["/usr/bin/python3", shutil.which("python3")]):
        works, numpy = ask(probe, python)
        if works:
            if ask("import gnuradio; gnuradio.__file__.lower()")[0]:
                return f"GNU Radio was built for NumPy {numpy}: run {sys.executable} -m pip install numpy=={numpy}"
            return f"{python} has GNU Radio: run {python} -m venv --system-site-packages VENV and install gr-flag there"
    return HOW_TO_INSTALL


def _usrp() -> Finding:
    """Whether UHD's tools and images are installed. No radio is looked for."""
    tool = shutil.which("uhd_config_info") or shutil.which("uhd_find_devices")
    folders = [
        os.environ.get("UHD_IMAGES_DIR"),
        *(Path(base, "share/uhd") for base in (sys.base_prefix, "/usr", "/usr/local")),
    ]
    images = next(
        (found.parent for folder in filter(None, folders) for found in Path(folder).glob("**/usrp_*_fpga*")), None
    )
    if tool and images:
        return "ok", "USRP", f"UHD's images are in {images}"
    first = "" if tool else f"{to_install('uhd-host', 'uhd')}, and then "
    return "note", "USRP", f"a USRP needs {'' if tool else 'UHD and '}its FPGA images: {first}run uhd_images_downloader"


def _kernels() -> Finding:
    """Kernels that have yet to be compiled are no fault. Any other failure to load them is."""
    works, answer = ask(_KERNELS)
    if works:
        return "ok", "kernels", answer
    if answer != _NOT_COMPILED:
        return "FAULT", "kernels", f"{answer}\n{_AGAIN}"
    remedy = "the next start takes up to a minute: run grflag doctor --compile. If this note stays, set NUMBA_CACHE_DIR"
    return "note", "kernels", f"{answer}\n{remedy}"


def _findings() -> Iterator[Finding]:
    yield "ok", "interpreter", f"{sys.executable} (Python {sys.version.split()[0]})"
    for name, module in _PACKAGES.items():
        yield _check(name, f"import {module} as m; print(m.__version__, 'in', m.__path__[0])", _AGAIN)
    works, answer = ask("from gnuradio import gr, blocks; print(gr.version(), 'in', gr.__path__[0])")
    yield ("ok", "GNU Radio", answer) if works else ("FAULT", "GNU Radio", f"{answer}\n{_gnuradio_remedy()}")
    if works:
        yield _check(
            "flag blocks", "from gnuradio import flag; flag.transmitter('n1024'); print(flag.__path__[0])", _AGAIN
        )
    try:
        yield "ok", "block path", str(block_folder())
    except FlagError as error:
        yield "FAULT", "block path", str(error)
    if works:
        yield _check("stock grcc", _STOCK_COMPANION, "run grflag doctor --install, or use grflag companion", "note")
    companion = shutil.which("gnuradio-companion")
    problem = gtk_problem() if companion else f"it is not on PATH: {to_install('gnuradio', 'gnuradio-grc')}"
    yield "note" if problem else "ok", "Companion", problem or str(companion)
    qt = "import PyQt5.QtWidgets, pyqtgraph; print('pyqtgraph', pyqtgraph.__version__)"
    yield _check("display", qt, f"for the live display: {to_install('python3-pyqtgraph', 'pyqt pyqtgraph')}", "note")
    yield _check("FFTW wisdom", _CACHE, "no cache can be written, so starts are slow: set XDG_CACHE_HOME", "note")
    yield _check("compiler", _SMALL_KERNELS, f"upgrade Numba: {sys.executable} -m pip install --upgrade numba")
    yield _kernels()
    yield _usrp()


def load_kernels(compiling: bool) -> None:
    """All that a detector or the simulator needs. Without `compiling`, the process ends at one that is not cached."""
    import numpy as np
    from numba.core import event

    from flagcore import Detector, PreambleDetector, Sounder, simulate, waveform

    class Refusal(event.Listener):
        def on_start(self, started: object) -> None:
            sys.exit(_NOT_COMPILED)

        def on_end(self, ended: object) -> None:
            pass

    with contextlib.nullcontext() if compiling else event.install_listener("numba:compile", Refusal()):
        simulate("n1024", [(0, 1, 0)], frames=1)
        Detector("n1024", integrate=2, oversample=2, sync=True, clutter=True, antennas=[0, 0.5])
        Detector(waveform(np.exp(1j * np.arange(64.0) ** 3), 4, 2))
        PreambleDetector("preamble256")
        Sounder("n1024", max_delay=1, max_doppler=1)


def _register() -> None:
    if not ask("from gnuradio import gr")[0]:
        return  # The commands that need no GNU Radio still work.
    try:
        if settings := register_blocks():
            say(f"Companion and grcc now find the blocks, through local_blocks_path in {settings}")
    except FlagError as error:
        say(f"{error}. Only grflag companion will find the blocks, unless GRC_BLOCKS_PATH names their folder")


def run(options: argparse.Namespace) -> int:
    if options.install:
        _register()
    if options.compile or options.install:
        load_kernels(compiling=True)
        return 0
    faults = 0
    for state, subject, details in _findings():
        print(f"{state:6}{subject:13}" + details.replace("\n", "\n" + " " * 19), flush=True)
        faults += state == "FAULT"
    return 1 if faults else 0

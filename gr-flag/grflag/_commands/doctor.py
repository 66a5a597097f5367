import argparse
import contextlib
import os
import shutil
import sys
from collections.abc import Iterator
from pathlib import Path

from flagcore import FlagError

from .._install import HOW_TO_INSTALL, ask, block_folder, gtk_problem, to_install

_AGAIN = "install gr-flag again, or in a checkout delete .venv and use ./run"
_PACKAGES = {"NumPy": "numpy", "SciPy": "scipy", "pyFFTW": "pyfftw", "Numba": "numba", "pyzmq": "zmq", "sigmf": "sigmf"}
_KERNELS = "from grflag._commands.doctor import load_kernels; load_kernels(compiling=False); print('compiled')"
Finding = tuple[str, str, str]  # The state (ok, note or FAULT), the subject, and the details.


EXAMPLE = "grflag doctor"


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--compile", action="store_true", help="only compile the detector, so that no later start waits"
    )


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
        yield "ok", "block path", f"{block_folder()}\ngrflag companion adds it; or put it in GRC_BLOCKS_PATH"
    except FlagError as error:
        yield "FAULT", "block path", str(error)
    companion = shutil.which("gnuradio-companion")
    problem = gtk_problem() if companion else f"it is not on PATH: {to_install('gnuradio', 'gnuradio-grc')}"
    yield "note" if problem else "ok", "Companion", problem or str(companion)
    qt = "import PyQt5.QtWidgets, pyqtgraph; print('pyqtgraph', pyqtgraph.__version__)"
    yield _check("display", qt, f"for the live display: {to_install('python3-pyqtgraph', 'pyqt pyqtgraph')}", "note")
    cache = "from flagcore._common.files import cache_folder; print(cache_folder().resolve())"
    yield _check("FFTW wisdom", cache, "no cache can be written, so starts are slow: set XDG_CACHE_HOME", "note")
    remedy = "the next start takes up to a minute: run grflag doctor --compile. If this note stays, set NUMBA_CACHE_DIR"
    yield _check("kernels", _KERNELS, remedy, "note")
    yield _usrp()


def load_kernels(compiling: bool) -> None:
    """All that a detector or the simulator needs. Without `compiling`, the process ends at one that is not cached."""
    import numpy as np
    from numba.core import event

    from flagcore import Detector, PreambleDetector, Sounder, simulate, waveform

    class Refusal(event.Listener):
        def on_start(self, started: object) -> None:
            sys.exit("not compiled yet")

        def on_end(self, ended: object) -> None:
            pass

    with contextlib.nullcontext() if compiling else event.install_listener("numba:compile", Refusal()):
        simulate("n1024", [(0, 1, 0)], frames=1)
        Detector("n1024", integrate=2, oversample=2, sync=True, clutter=True, antennas=[0, 0.5])
        Detector(waveform(np.exp(1j * np.arange(64.0) ** 3), 4, 2))
        PreambleDetector("preamble256")
        Sounder("n1024", max_delay=1, max_doppler=1)


def run(options: argparse.Namespace) -> int:
    if options.compile:
        load_kernels(compiling=True)
        return 0
    faults = 0
    for state, subject, details in _findings():
        print(f"{state:6}{subject:13}" + details.replace("\n", "\n" + " " * 19), flush=True)
        faults += state == "FAULT"
    return 1 if faults else 0

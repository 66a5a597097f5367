import contextlib
import functools
import gc
import os
import shlex
import site
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import settings

import flagcore

from harness import GRFLAG, PYTHON, ROOT, started, succeed, wait_for

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")

AUTHORS = Path(__file__).parents[2] / "shared" / "data" / "authors_sequences.npz"


def _move_home():
    """GNU Radio, Matplotlib and we write to the home folder. The tests have their own, which is kept as a cache."""
    home = ROOT / ".pytest_cache" / "home"
    home.mkdir(parents=True, exist_ok=True)
    os.environ["PYTHONUSERBASE"] = site.getuserbase()
    os.environ["HOME"] = str(home)
    for kind in ("CACHE", "CONFIG", "DATA", "STATE"):
        os.environ.pop(f"XDG_{kind}_HOME", None)


_move_home()  # Before any test module imports GNU Radio.

_SHARED = "GRFLAG_TESTS_WARM"  # The folder of a warm process that all the workers use.


@contextlib.contextmanager
def _warming():
    """Yields a folder with a `python` and a `grflag` that start warm, once its `socket` is there."""
    with tempfile.TemporaryDirectory() as folder:
        server = [str(ROOT / "tests" / "warm.py"), f"{folder}/socket"]
        for name, more in (("python", ""), ("grflag", "-m grflag")):
            Path(folder, name).write_text(f'#!/bin/sh\nexec {shlex.join([PYTHON, "-SI", *server])} -- {more} "$@"\n')
            Path(folder, name).chmod(0o755)
        with started(PYTHON, *server, f"{folder}/python", stdout=subprocess.DEVNULL, stderr=None):
            yield folder


def pytest_configure(config):
    """More threads of linear algebra, in the workers or in what they start, would only spin."""
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    if config.getoption("numprocesses", None):
        config.add_cleanup((stack := contextlib.ExitStack()).close)
        os.environ[_SHARED] = stack.enter_context(_warming())


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_auto_num_workers():
    """One more than the cores, since many tests wait on a clock."""
    return (os.cpu_count() or 1) + 1


@pytest.fixture(scope="session", autouse=True)
def compiled_kernels(request):
    """The shared process compiles them, so that the workers do not all do so at once."""
    if _SHARED in os.environ:
        request.getfixturevalue("warm_folder")
        flagcore.Detector("n1024")
    gc.freeze()  # Each block collects the garbage, and would go through all that has been loaded.


@pytest.fixture(scope="session")
def authors_file():
    if not AUTHORS.exists():
        pytest.skip("the paper's published sequences are not beside this checkout, in ../shared/data")
    return AUTHORS


@functools.cache
def _make(kind):
    three = {"transmit": ["fs1", "fs2", "fs3"], "reference": ["fr1", "fr2", "fr3"]}
    return {
        "prime": lambda: flagcore.design(509, 10, 10, iterations=60),
        "steep": lambda: flagcore.design(1000, 8, 20, curtains=[(-3, 14)], iterations=30),
        "authors": lambda: flagcore.import_set(AUTHORS, "fr", 40, 10),
        "authors-trio": lambda: flagcore.import_set(AUTHORS, max_delay=10, max_doppler=10, **three),
    }.get(kind, lambda: flagcore.load(kind))()


@pytest.fixture
def flags(request):
    """A built-in set, or one of the kinds above, by indirect parameter."""
    kind = getattr(request, "param", "n1024")
    if kind.startswith("authors"):
        request.getfixturevalue("authors_file")
    return _make(kind)


@pytest.fixture(scope="session")
def warm_folder():
    with contextlib.nullcontext(os.environ[_SHARED]) if _SHARED in os.environ else _warming() as folder:
        wait_for(Path(folder, "socket").exists, 500)
        yield folder


@pytest.fixture
def warm(warm_folder, monkeypatch):
    """Whatever the test starts with `sys.executable` or `GRFLAG` starts warm."""
    monkeypatch.setattr(sys, "executable", f"{warm_folder}/python")
    GRFLAG[0] = sys.executable
    yield
    GRFLAG[0] = PYTHON


@pytest.fixture
def shell(warm_folder):
    """Runs a script of the language sh or python in a folder."""
    environment = os.environ | {"PATH": os.pathsep.join([warm_folder, str(Path(PYTHON).parent), os.environ["PATH"]])}

    def run(language, code, where):
        command = ["bash", "-eo", "pipefail"] if language == "sh" else [f"{warm_folder}/python"]
        return succeed(*command, "-c", code, cwd=where, env=environment)

    return run


@pytest.fixture
def random():
    return np.random.default_rng(2024)

"""Installs outside the checkout. They reuse this venv's packages, so nothing is downloaded."""

import os
import shutil
import site
import subprocess
import sys
from pathlib import Path

import pytest
from gnuradio import gr

from grflag._install import gtk_problem

from harness import ROOT, succeed


@pytest.fixture
def own_home(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(Path.home() / ".cache"))
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.delenv("GRC_BLOCKS_PATH", raising=False)
    return tmp_path


def lend_kernels(packages):
    """Numba takes the checkout's compiled code for the wheel's sources once they have the same dates."""
    for source in (packages / "flagcore").rglob("*.py"):
        shutil.copystat(ROOT / source.relative_to(packages), source)
    for kernel in (ROOT / "flagcore").rglob("*.nb[ic]"):
        (packages / kernel.parent.relative_to(ROOT)).mkdir(exist_ok=True)
        shutil.copy(kernel, packages / kernel.relative_to(ROOT))


def test_a_wheel_runs_the_demo_and_finds_its_companion_files(tmp_path, own_home, monkeypatch):
    monkeypatch.delenv("PYTHONPATH", raising=False)
    venv = tmp_path / "venv"
    succeed(sys.executable, "-m", "build", "--wheel", "--no-isolation", "-o", tmp_path, ROOT)
    succeed(sys.executable, "-m", "venv", "--system-site-packages", "--without-pip", venv)
    succeed(
        sys.executable,
        "-m",
        "pip",
        "--python",
        venv / "bin/python",
        "install",
        "--no-deps",
        "--no-compile",
        *tmp_path.glob("gr_flag-*-py3-none-any.whl"),
    )
    packages = next(venv.glob("lib/*/site-packages"))
    (packages / "borrowed.pth").write_text(site.getsitepackages()[0])
    lend_kernels(packages)
    assert "found and true agree" in succeed(venv / "bin/grflag", "demo", "--seconds", "0.1", cwd=tmp_path)
    report = succeed(venv / "bin/grflag", "doctor", cwd=tmp_path)
    assert f"{venv}/share/gnuradio/grc/blocks" in report
    assert f"{ROOT}/gr-flag" not in report
    succeed(venv / "bin/grflag", "companion", "--compile", tmp_path, *venv.glob("share/**/loopback.grc"))
    assert "flag.detector(" in (ours := (tmp_path / "loopback.py").read_text())

    assert "note  stock grcc" in report
    succeed(venv / "bin/grflag", "doctor", "--install", cwd=tmp_path)
    succeed("grcc", "-o", tmp_path / "stock", *venv.glob("share/**/loopback.grc"))
    stock = (tmp_path / "stock/loopback.py").read_text()
    assert sorted(stock.splitlines()) == sorted(ours.splitlines())  # grcc writes the connections in any order.


def test_registering_keeps_the_users_settings_and_replaces_an_older_install(own_home):
    theirs, older, settings = own_home / "theirs", own_home / "older", own_home / ".gnuradio/config.conf"
    shutil.copytree(ROOT / "grc", older)
    theirs.mkdir()
    settings.parent.mkdir()
    text = "# Mine\n[grc]\nlocal_blocks_path = {}\ncanvas_font_size = 9\n"
    settings.write_text(text.format(f"{older}:{theirs}"))
    register = "from grflag._install import register_blocks; print(register_blocks())"
    assert str(settings) in succeed(sys.executable, "-c", register)
    assert "None" in succeed(sys.executable, "-c", register)
    assert settings.read_text() == text.format(f"{theirs}:{ROOT / 'grc'}")


def test_doctor_finds_fault_with_a_numba_that_imports_and_cannot_compile(tmp_path, monkeypatch):
    (tmp_path / "numba.py").write_text("__version__, __path__ = '0.1', ['here']")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    done = subprocess.run([sys.executable, "-m", "grflag", "doctor"], capture_output=True, text=True)
    assert done.returncode == 1
    assert "ok    Numba" in done.stdout and "FAULT compiler" in done.stdout and "FAULT kernels" in done.stdout


@pytest.mark.parametrize(
    ("line", "status", "words"),
    [("inspect n1024", 0, "PMmSR"), ("demo", 2, "apt-get install gnuradio"), ("doctor", 1, "FAULT GNU Radio")],
)
def test_without_gnu_radio(line, status, words, tmp_path):
    (tmp_path / "gnuradio.py").write_text("raise ImportError('no GNU Radio here')")
    environment = os.environ | {"PYTHONPATH": str(tmp_path)}
    done = subprocess.run(
        [sys.executable, "-m", "grflag", *line.split()], capture_output=True, text=True, env=environment
    )
    assert done.returncode == status
    assert words in done.stdout + done.stderr


def test_the_remedy_fits_the_installation(tmp_path, monkeypatch):
    (tmp_path / "gi.py").write_text("raise ImportError('no GTK here')")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    done = subprocess.run([sys.executable, "-m", "grflag", "companion"], capture_output=True, text=True)
    assert (done.returncode, "needs GTK 3 (ImportError: no GTK here): " in done.stderr) == (2, True)
    monkeypatch.setattr(sys, "base_prefix", str(tmp_path))
    assert "apt-get install" in gtk_problem()
    (tmp_path / "conda-meta").mkdir()
    assert "conda install" in gtk_problem()


def test_doctor_tells_whether_the_kernels_are_compiled(tmp_path, monkeypatch):
    succeed(sys.executable, "-m", "grflag", "doctor", "--compile")
    output = succeed(sys.executable, "-m", "grflag", "doctor")
    assert gr.version() in output and "ok    kernels      compiled" in output
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    assert "not compiled" in succeed(sys.executable, "-m", "grflag", "doctor")

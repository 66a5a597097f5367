"""The command, as a new user types it."""

import csv
import importlib
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.io.wavfile
from matplotlib.image import imread

import flagcore
from grflag._main import COMMANDS

import model
from harness import GRFLAG, from_lines, succeed

CAR = "simulate n1024 --target 150m,90km/h,40dB --sample-rate 10MS/s --carrier 77GHz --move --frames 400"
CAR += " -o car.sigmf-meta"


def test_units_motion_and_every_output(grflag):
    grflag(CAR)
    expected = from_lines(grflag("detect n1024 car.sigmf-meta").out)
    np.testing.assert_allclose(expected["range_m"], 150 - 25 * expected["time_s"], atol=0.3)
    tracks = (
        grflag("detect n1024 car.sigmf-meta -o a.jsonl --plot a.png").out + grflag("track a.jsonl --plot b.png").out
    )
    assert from_lines(tracks)["velocity_mps"][-1] == pytest.approx(25, abs=0.1)
    assert imread("a.png").std() > 0.1 and imread("b.png").std() > 0.05
    readers = {
        "csv": lambda path: [float(row["range_m"]) for row in csv.DictReader(Path(path).read_text().splitlines())],
        "npy": lambda path: np.load(path)["range_m"],
        "mat": lambda path: scipy.io.loadmat(path)["range_m"][:, 0],
    }
    for kind, ranges in readers.items():
        grflag(f"detect n1024 car.sigmf-meta -o a.{kind}")
        np.testing.assert_allclose(ranges(f"a.{kind}"), expected["range_m"])
        grflag(f"track a.{kind} -o b.{kind}")
        np.testing.assert_allclose(ranges(f"b.{kind}"), from_lines(tracks)["range_m"], atol=1e-3)
    Path("german.csv").write_text(
        Path("a.csv").read_text().replace(",", ";").replace(".", ",").upper(), "utf-16", newline="\r\n"
    )
    assert grflag("track german.csv").out == grflag("track a.csv").out
    assert "unknown output type" in grflag("detect n1024 car.sigmf-meta -o a.xyz", 2).err


def test_antennas_and_integration_reach_the_tracker(grflag):
    array = "--antennas -0.25,0.25 --transmit-antennas 0,1"
    grflag(f"simulate trio1024 --target 90m,20m/s,15dB,12deg --sample-rate 10M --carrier 77G {array} -o a.sigmf-meta")
    grflag(f"detect trio1024 a.sigmf-meta {array} --integrate 8 -o a.csv")
    last = json.loads(grflag("track a.csv").out.splitlines()[-1])
    assert (last["angle_deg"], last["x_m"], last["y_m"]) == pytest.approx((12, 18.7, 88), abs=0.7)
    assert "2 channel(s), but antennas gives 3" in grflag("detect trio1024 a.sigmf-meta --antennas 0,1,2", 2).err


def test_likely_mistakes_are_named(grflag, caplog):
    grflag("simulate n4096 --target 900,25,30 --sample-rate 10 --carrier 5.8 --frames 1 -o a.cf32")
    assert caplog.text.count("For megahertz") == 2 and "read as samples and bins" in caplog.text
    assert "the set comes first" in grflag("detect a.cf32 n4096", 2).err
    grflag("export n1024 -o a.cf32")
    grflag("design --length 64 --max-delay 2 --max-doppler 2 -o a.csv")
    assert "written as a .npz" in caplog.text and flagcore.load("a.csv").length == 64


@pytest.mark.parametrize(
    ("name", "spoil", "words", "remedy"),
    [
        ("n1024", lambda samples: samples[555:], "--sync", "n1024 --sync"),
        ("n1024", lambda samples: 1j * samples.conj(), "I and Q are swapped", "n1024 --swap-iq"),
        ("radio4096", lambda samples: samples, "another set, radio4096", "radio4096"),
        ("burst1024", lambda samples: samples, "another set, burst1024", "burst1024"),
    ],
)
def test_a_recording_that_gives_nothing_says_what_is_in_it(grflag, name, spoil, words, remedy, caplog):
    spoil(model.steady(flagcore.load(name), [(3.5, -2, 30)], 20)).astype(np.complex64).tofile("a.cf32")
    assert grflag("detect n1024 a.cf32").out == ""
    assert [words in message for message in caplog.messages] == [True]
    assert len(grflag(f"detect {remedy} a.cf32").out.splitlines()) > 12


@pytest.mark.parametrize("kind", ["mat", "json"])
def test_a_set_is_written_as_its_name_says(grflag, kind):
    for name in ("a.npz", f"a.{kind}"):
        grflag(f"design --length 64 --max-delay 2 --max-doppler 2 -o {name}")
    assert "transmit" in (
        scipy.io.loadmat("a.mat") if kind == "mat" else json.loads(Path("a.json").read_text())["arrays"]
    )
    assert grflag(f"inspect a.{kind} --json").out == grflag("inspect a.npz --json").out
    scipy.io.savemat("one.mat", {"x": 3j * flagcore.load("a.npz").transmit.T, "fs": 1e6})
    grflag("import one.mat --max-delay 2 --max-doppler 2 -o b.npz")
    np.testing.assert_allclose(flagcore.load("b.npz").transmit, flagcore.load("a.npz").transmit, atol=1e-9)


def test_wav_from_a_pipe(flags, tmp_path, warm):
    scipy.io.wavfile.write(tmp_path / "a.wav", 48000, model.steady(flags, [(3.5, -2, 30)], 5).view("f4").reshape(-1, 2))
    output = subprocess.run(
        [*GRFLAG, "detect", "n1024", "-"], input=(tmp_path / "a.wav").read_bytes(), capture_output=True
    )
    assert model.faults(from_lines(output.stdout.decode()), [(3.5, -2)], range(5)) == (0, 0)


@pytest.mark.parametrize("command", COMMANDS)
def test_the_help_ends_with_an_example_that_runs(grflag, command, tmp_path, shell):
    example = importlib.import_module(f"grflag._commands.{command.replace('import', 'import_')}").EXAMPLE
    assert grflag(f"{command} --help").out.split()[-len(example.split()) :] == example.split()
    if command not in ("companion", "reproduce"):  # A window's test and test_reproduce run these two.
        shell("sh", example.replace("127.0.0.1:5555", "127.0.0.1:1"), tmp_path)


def test_without_unixs_facilities(tmp_path):
    """As on Windows: no resource, /proc, sysconf, affinity or user id, and grcc is a program of its own."""
    script = """
import os, pathlib, sys
from gnuradio import gr
import numba, scipy.fft, pyfftw
sys.modules["resource"] = None
del os.sched_getaffinity, os.sched_setaffinity, os.sysconf, os.getuid
read_text = pathlib.Path.read_text
def no_proc(path, *more, **options):
    return read_text(pathlib.Path("/nowhere") if str(path).startswith("/proc") else path, *more, **options)
pathlib.Path.read_text = no_proc
from grflag import _install, _main
from grflag._bench import designs, memory, soak
assert memory.resident_mb() != memory.resident_mb()
assert _install.companion_command("grcc")[0] == [os.path.abspath("grcc.exe")]
for line in ("simulate n1024 --target 1,2,30 -o a.cf32", "detect n1024 a.cf32", "bench --quick --only tracker"):
    assert _main.main(line.split()) == 0
"""
    (tmp_path / "grcc.exe").touch(0o755)
    succeed(sys.executable, "-c", script, cwd=tmp_path, env=os.environ | {"PATH": str(tmp_path)})


@pytest.mark.parametrize("preset", [{"scene": "street"}, {"radio": "pluto", "sample_rate": 2e6}])
def test_a_preset_is_the_same_in_the_command_and_in_python(grflag, preset):
    flags = " ".join(f"--{name.replace('_', '-')} {value}" for name, value in preset.items())
    grflag(f"simulate radio4096 {flags} --frames 8 -o a.cf32")
    np.testing.assert_array_equal(flagcore.read("a.cf32").samples, flagcore.simulate("radio4096", frames=8, **preset))

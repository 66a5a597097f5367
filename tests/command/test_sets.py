"""design, inspect, import and export."""

import json
import os
import re
import signal

import matplotlib.projections
import numpy as np
import pytest
from matplotlib.image import imread

import flagcore
from flagcore._sequences.sets import BUILT_IN, built_in_names

from harness import GRFLAG, started


def test_design_inspect_export_and_import(grflag):
    assert "PMmSR" in grflag("design --length 257 --max-delay 5 --max-doppler 4 --count 2 --iterations 60 -o a.npz").out
    report = json.loads(grflag("inspect a.npz --json --plot a.png").out)
    assert (report["count"], report["design"]["iterations"]) == (2, 60)
    assert report["pmmsr_db"] == flagcore.measure("a.npz").pmmsr_db > 35
    assert imread("a.png").std() > 0.1
    grflag("export a.npz -o a.mat")
    grflag("import a.mat --transmit transmit --max-delay 5 --max-doppler 4 -o b.npz")
    np.testing.assert_allclose(flagcore.load("b.npz").transmit, flagcore.load("a.npz").transmit)
    grflag("design --start b.npz --iterations 200 -o b.npz")
    assert flagcore.measure("b.npz").pmmsr_db > report["pmmsr_db"] + 3


def test_design_in_metres(grflag, caplog):
    line = "design --sample-rate 10e6 --carrier 77e9 --max-range 200 --max-velocity 5 --iterations 3 -o a.npz"
    assert "14.99 m, out to 209.85 m" in grflag(line).out
    assert (flagcore.load("a.npz").length, flagcore.load("a.npz").max_doppler, caplog.text) == (16384, 5, "")
    grflag(line + " --length 509")
    assert "inside one Doppler bin" in caplog.text
    assert "slow to transform" in caplog.text


def test_ctrl_c_saves_the_best_set(tmp_path, warm):
    line = f"design --length 509 --max-delay 10 --max-doppler 10 --count 3 --iterations 600 -o {tmp_path}/a.npz"
    with started(*GRFLAG, *line.split()) as process:
        assert "25%" in process.stderr.readline()
        process.send_signal(signal.SIGINT)
        assert "the best set so far" in process.communicate()[1]
    assert flagcore.load(tmp_path / "a.npz").extra["design"]["stopped"] == "interrupted"
    assert flagcore.measure(tmp_path / "a.npz").pmmsr_db > 25


@pytest.mark.parametrize("name", built_in_names())
def test_the_recorded_commands_make_the_built_in_sets(grflag, name):
    (line,) = [line for line in (BUILT_IN / "remake").read_text().splitlines() if line.endswith(f"-o {name}.npz")]
    grflag(line.removeprefix("grflag") + " --time-limit 0.5" * (name != "n1024"))
    made, shipped = flagcore.load(f"{name}.npz"), flagcore.load(name)
    assert repr(made) == repr(shipped)
    assert made.extra["design"] | {"stopped": ""} == shipped.extra["design"] | {"stopped": ""}
    if name == "n1024":  # Rounding differs between machines and steers the descent, so only the depth repeats.
        assert flagcore.measure(made).pmmsr_db > 100


def test_a_refused_design_leaves_the_old_file(grflag, tmp_path):
    (tmp_path / "a.npz").write_text("old")
    grflag("design --length 64 --max-delay 40 --max-doppler 40 -o a.npz", 2)
    assert ((tmp_path / "a.npz").read_text(), os.listdir()) == ("old", ["a.npz"])


def test_a_plain_set_from_import_to_detection(grflag):
    np.save("chirp.npy", np.exp(1j * np.pi * np.arange(512) ** 2 / 512))
    assert "--plain" in grflag("import chirp.npy --max-delay 8 --max-doppler 4 -o a.npz", 2).err
    assert "ridge" in grflag("import chirp.npy --plain --max-delay 8 --max-doppler 4 -o a.npz").out
    assert json.loads(grflag("inspect a.npz --json --plot a.png").out)["plain"]
    grflag("export a.npz -o a.mat")
    grflag("simulate a.mat --target 3.5,-2,30 --frames 2 -o a.sigmf")
    assert len(grflag("detect a.npz a.sigmf --plot b.png").out.splitlines()) == 2


def test_compare(grflag, caplog):
    flag, code = json.loads(grflag("compare n1024 m-sequence --frames 30 --json --plot a.png").out)["sets"]
    assert (flag["length"], code["length"], caplog.text) == (1024, 1023, "")
    for each in (flag, code):
        assert each["detected"][0] < 0.2 < 0.9 < each["detected"][-1]
        assert each["snr_for_90_percent_db"] == pytest.approx(14.7, abs=1)
        assert each["errors"][1] == pytest.approx(each["bounds"][1], rel=0.4)
    assert "true PAPR" in grflag("compare ofdm --length 128 --frames 10").out
    assert "nor zadoff-chu" in grflag("compare barker", 2).err


def test_inspect_draws_flat_where_there_are_no_3d_axes(grflag, monkeypatch):
    monkeypatch.delitem(matplotlib.projections.projection_registry._all_projection_types, "3d", raising=False)
    grflag("inspect n1024 --plot a.png")
    assert imread("a.png").std() > 0.1


def test_the_examples_are_listed_in_two_columns(grflag):
    assert all(re.fullmatch(r"\w+  +\S.*\.", line) for line in grflag("example").out.splitlines())


def test_compare_takes_the_files_that_import_takes(grflag):
    bits = np.random.default_rng(0).integers(0, 2, 127)
    np.savetxt("code.csv", np.c_[np.arange(127) / 1e6, bits], delimiter=",", header="time,chip")
    assert "--bits bpsk" in grflag("compare code.csv", 2).err
    grflag("import code.csv --plain --bits bpsk --max-delay 6 --max-doppler 4 -o code.npz")
    direct, imported = json.loads(grflag("compare code.csv code.npz --bits bpsk --frames 10 --json").out)["sets"]
    assert direct["length"] == 127
    assert direct["snr_for_90_percent_db"] == pytest.approx(imported["snr_for_90_percent_db"])

"""reproduce and bench. Their timings are not judged here, only that they run and check their results."""

import csv
import json
import sys
from pathlib import Path

import pytest

import flagcore
from grflag._bench import timing
from grflag._bench.timing import Workload, WrongResult, take_turns
from grflag._commands.bench import speed_groups
from grflag._commands.demo import compare

from harness import ROOT, succeed


def test_reproduce(grflag, monkeypatch):
    monkeypatch.setattr("grflag._reproduce.runner._FRAMES", 1000)
    grflag("reproduce --quick -o out")
    tables = {path.stem: list(csv.DictReader(path.read_text().splitlines())) for path in Path("out").glob("*.csv")}
    assert len(tables) == 8
    assert {path.stem for path in Path("out").glob("*.png")} == set(tables)
    assert all(float(row["pmmsr_db"]) > float(row["printed_pmmsr_db"] or 30) for row in tables["table1"])
    mse = {row["receiver"]: float(row["range_mse_m2"]) for row in tables["mse"] if row["snr_db"] == "50"}
    assert mse["flag"] == pytest.approx(mse["Cramer-Rao bound"], rel=0.3)
    for design in ("AP-MM symmetric", "AP-MM asymmetric"):
        assert mse[design] == pytest.approx(mse["sampling bound"], rel=0.3)
    assert {row["receiver"] for row in tables["roc"]} == set(mse) - {"Cramer-Rao bound", "sampling bound"}
    fastest = {row["receiver"]: float(row["detection_rate"]) for row in tables["golay"]}
    assert fastest["segmented Golay"] < 0.5 < 0.95 < fastest["flag"]


SMALL = {
    "timing._SCENE_SAMPLES": 2**17,
    "crowds._FRAMES": 24,
    "flowgraphs._REPEATS": 8,
    "link._PACKETS": 20,
    "preambles._PACKETS": 32,
    "radios.RATE": 2e6,
    "radios._LOOP": 8,
    "room._TIMED_POSITIONS": 2,
    "street._SECONDS": 0.65,
}
GROUPS = """usrp street frames crowds interference worst long room plain preambles sounding arrays scaling radio workers
tracker start peers blocks packets transmitter live link reference"""


def finding_nothing(patch):
    for kind in (flagcore.Detector, flagcore.PreambleDetector, flagcore.Sounder, flagcore.Demodulator):
        patch.setattr(kind, "process", lambda self, samples, real=kind.process: real(self, samples[..., :0]))
    process = flagcore.ReferenceDetector.process
    patch.setattr(flagcore.ReferenceDetector, "process", lambda self, heard, sent: process(self, heard[:0], sent[:0]))


@pytest.mark.parametrize("group", GROUPS.split())
def test_each_timed_row_runs_and_fails_on_a_receiver_that_finds_nothing(group, monkeypatch, request):
    if group in ("usrp", "live", "start"):
        request.getfixturevalue("warm")
    for name, size in SMALL.items():
        monkeypatch.setattr(f"grflag._bench.{name}", size)
    rates, run_once = {}, timing.run_once

    def once_and_stubbed(name, rival):
        if rival not in rates:
            rates[rival] = run_once(name, rival)
            if rival.finds:
                with monkeypatch.context() as patch, pytest.raises(WrongResult):
                    finding_nothing(patch)
                    run_once(name, rival)
        return rates[rival]

    monkeypatch.setattr(timing, "run_once", once_and_stubbed)
    groups = speed_groups(True, [], 1)
    assert set(groups) == {*GROUPS.split(), "display", "sonar"}
    rows, absent = list(groups[group]()), not (ROOT.parent / "shared" / "data" / "two_people.npz").exists()
    skipped = {"interference": ["No echo, but real air"], "room": ["The measured room"] * absent}.get(group, [])
    assert [row.name for row in rows if "skipped" in row.note] == skipped
    may_be_zero = [*skipped, "Radar on OFDM: growth in memory"]
    assert rows and all(row.value > 0 for row in rows if group != "usrp" and row.name not in may_be_zero)
    assert sum(row.name.startswith("Peer") for row in rows) == 3 * (group == "peers")


def test_the_sonars_timed_rows_run_and_fail_on_a_sonar_that_finds_nothing(monkeypatch):
    monkeypatch.setattr("grflag._bench.sonar._SECONDS", 2.5)
    rows = speed_groups(True, [], 1)["sonar"]
    assert next(rows()).value > 0
    process = flagcore.Sonar.process
    monkeypatch.setattr(flagcore.Sonar, "process", lambda self, samples: process(self, samples)[:0])
    with pytest.raises(WrongResult):
        next(rows())


def test_the_command_with_the_display(warm):
    """Qt needs a process of its own."""
    small = "from grflag._bench import flowgraphs; flowgraphs._REPEATS = 8; from grflag._main import main; "
    output = succeed(sys.executable, "-c", small + "exit(main('bench --quick --json --only display'.split()))")
    assert json.loads(output)["rows"][0]["value"] > 0


def test_a_wrong_result_fails_the_bench_and_the_demo(flags):
    work = Workload.of(flags, 1)
    with pytest.raises(WrongResult):
        take_turns({"flag": work._replace(scenes=work.scenes[::-1]).core()}, 1)
    assert not compare([{"frame": 0, "range_m": 310, "velocity_mps": 27}], 1, 4096)

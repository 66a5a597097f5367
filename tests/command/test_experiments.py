"""reproduce and bench. Their timings are not judged here, only that they run and check their results."""

import csv
import json
from pathlib import Path

import pytest

from grflag._bench.timing import Workload, WrongResult, take_turns
from grflag._commands.demo import compare

from harness import GRFLAG, ROOT, started


def test_reproduce(grflag):
    grflag("reproduce --quick -o out")
    tables = {path.stem: list(csv.DictReader(path.read_text().splitlines())) for path in Path("out").glob("*.csv")}
    assert len(tables) == 8
    assert {path.stem for path in Path("out").glob("*.png")} == set(tables)
    assert all(float(row["pmmsr_db"]) > float(row["printed_pmmsr_db"] or 30) for row in tables["table1"])
    mse = {row["receiver"]: float(row["range_mse_m2"]) for row in tables["mse"] if row["snr_db"] == "50"}
    assert mse["flag"] == pytest.approx(mse["Cramer-Rao bound"], rel=0.3)
    assert mse["paper"] == pytest.approx(mse["sampling bound"], rel=0.3)
    fastest = {row["receiver"]: float(row["detection_rate"]) for row in tables["golay"]}
    assert fastest["segmented Golay"] < 0.5 < 0.95 < fastest["flag"]


def test_bench():
    with started(*GRFLAG, "bench", "--quick", "--json") as process:
        output, errors = process.communicate()
    assert process.returncode == 0, errors
    rows = json.loads(output)["rows"]
    absent = not (ROOT.parent / "shared" / "data" / "two_people.npz").exists()
    assert [row["name"] for row in rows if "skipped" in row["note"]] == ["The measured room"] * absent
    assert all(
        row["value"] > 0 for row in rows if not row["name"].startswith("Stand-in") and "skipped" not in row["note"]
    )
    assert sum(row["name"].startswith("Peer") for row in rows) == 3


def test_a_wrong_result_fails_the_bench_and_the_demo(flags):
    work = Workload.of(flags, 1)
    with pytest.raises(WrongResult):
        take_turns({"flag": work._replace(scenes=work.scenes[::-1]).core()}, 1)
    assert not compare([{"frame": 0, "range_m": 310, "velocity_mps": 27}], 1, 4096)

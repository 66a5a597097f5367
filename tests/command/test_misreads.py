"""Files and names that could be misread with no word of it, and a design that could end worse than it began."""

import json
import struct
import subprocess
import sys
import time
import zlib
from pathlib import Path

import numpy as np
import pytest
import scipy.io.wavfile

import flagcore
from flagcore import FlagError
from flagcore._recordings.raw import from_name

import model

ECHO = [(3.5, -2, 35)]


def write_sigmf(name, samples, datatype="cf32_le", **capture):
    fields = {"core:datatype": datatype, "core:sample_rate": 1e6, "core:version": "1.0.0"}
    captures = [{"core:sample_start": 0} | {f"core:{key}": value for key, value in capture.items()}]
    Path(f"{name}.sigmf-meta").write_text(json.dumps({"global": fields, "captures": captures, "annotations": []}))
    samples.tofile(f"{name}.sigmf-data")
    return f"{name}.sigmf-meta"


@pytest.fixture
def samples(flags, grflag):
    return model.steady(flags, ECHO, 10).astype(np.complex64)


@pytest.mark.parametrize(
    ("name", "rate", "carrier"),
    [
        ("cap_5_8GHz", None, None),
        ("walk_10MHz", None, None),
        ("x_2,4GHz_2-5Msps", None, None),
        ("hall_10m_50k_b", None, None),
        ("cap_5.8GHz_10Msps", 10e6, 5.8e9),
        ("20260101_915MHz", None, 915e6),
        ("SDRSharp_20260101_120000Z_7100000Hz_IQ", None, 7.1e6),
        ("g001_433.92M_250k", 250e3, 433.92e6),
    ],
)
def test_units_come_from_a_name_only_beyond_doubt(name, rate, carrier):
    assert from_name(f"{name}.cf32")[1:] == (rate and pytest.approx(rate), carrier and pytest.approx(carrier))


@pytest.mark.parametrize("period", [8192, 100_000])
def test_a_noiseless_burst_is_floats(grflag, period):
    flagcore.simulate("burst1024", ECHO, frames=3, period=period, noiseless=True).tofile("a.cf32")
    assert model.faults(flagcore.detect("burst1024", "a.cf32", period=period), ECHO, range(3), 0.1) == (0, 0)


@pytest.mark.parametrize("starts", [(0, 3), (3, 0), (1000, 1003)])
def test_a_collections_streams_are_aligned_by_their_first_indices(flags, grflag, starts):
    rows = model.on_array(flags, [(4.4, 2.2, 35, 25)], 10, [0, 0.5]).astype(np.complex64)
    for name, row, start in zip("ab", rows, starts, strict=True):
        write_sigmf(name, row[start - min(starts) :], global_index=start)
    Path("c.sigmf-collection").write_text(json.dumps({"collection": {"core:streams": [{"name": n} for n in "ab"]}}))
    found = flagcore.detect(flags, "c.sigmf-collection", antennas=[0, 0.5])
    np.testing.assert_allclose([found["delay"] * 10, found["angle_deg"]], [[44] * 9, [25] * 9], atol=1.5)


def test_start_time_counts_from_a_sigmf_datetime(flags, samples):
    name = write_sigmf("a", samples[13:], datetime="2026-01-01T00:00:03.000013Z")
    assert model.faults(flagcore.detect(flags, name, start_time=1767225603), ECHO, range(1, 10), 0.1) == (0, 0)


def test_integers_that_sigmf_calls_floats_are_named(samples):
    with pytest.raises(FlagError, match="looks like integers"):
        flagcore.read(write_sigmf("a", (samples.view(np.float32) * 300).astype("<i2")))


def test_annotations_keep_to_sigmf(flags, samples, grflag):
    grflag(f"detect n1024 {write_sigmf('a', samples, datetime='9999-12-31T23:59:59-05:00')} --annotate b.sigmf-meta")
    assert "core:dataset" not in json.loads(Path("b.sigmf-meta").read_text())["global"]
    assert np.array_equal(flagcore.read("b.sigmf-meta").samples, samples)


def test_an_sdriq_header_that_was_written_twice(flags, samples):
    header = struct.pack("<IQQII", 1_000_000, 2_400_000_000, 0, 16, 0)
    header += struct.pack("<I", zlib.crc32(header))
    Path("a.sdriq").write_bytes(2 * header + (samples.view(np.float32) * 300).astype("<i2").tobytes())
    assert model.faults(flagcore.detect(flags, "a.sdriq"), ECHO, range(10), 0.1) == (0, 0)


def test_a_piped_wav_that_begins_with_three_bytes(samples):
    scipy.io.wavfile.write("a.wav", 1_000_000, samples.view(np.float32).reshape(-1, 2))
    reader = "import flagcore; read = flagcore.read; print(flush=True); print(len(read('-').samples))"
    with subprocess.Popen([sys.executable, "-c", reader], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        process.stdin.write((data := Path("a.wav").read_bytes())[:3])
        process.stdin.flush()
        process.stdout.readline()
        time.sleep(0.3)
        assert int(process.communicate(data[3:])[0]) == len(samples)


_ROWS = [(k / 100, 1500, -2.5) for k in range(1, 40)]
_TABLES = {
    "thousands": "time_s,range_m,velocity_mps\n" + "".join(f'{t},"1,500",{v}\n' for t, _, v in _ROWS),
    "titles": "Walk 3, hall\n\n# raw\nTime_s,range_m,velocity_mps\n" + "".join(f"{t},{r},{v}\n" for t, r, v in _ROWS),
    "German": "sep=;\r\ntime_s;range_m;velocity_mps\r\n"
    + "".join(f"{t:.2f};1#500;\N{MINUS SIGN}2.5\r\n" for t, _, _ in _ROWS).replace(".", ",").replace("#", "."),
    "quoted decimal commas": "time_s,range_m,velocity_mps\n"
    + "".join(f'"0,{k:02}",1500,"-2,500"\n' for k in range(1, 40)),
    "array": json.dumps([{"time_s": t, "range_m": r, "velocity_mps": v} for t, r, v in _ROWS], indent=1),
}


@pytest.mark.parametrize("kind", [*_TABLES, "vector column"])
def test_track_reads_tables_as_people_save_them(grflag, kind):
    if kind in _TABLES:
        Path("a.npy").write_bytes(_TABLES[kind].encode())
    else:
        fields = [("time_s", float), ("range_m", float), ("velocity_mps", float), ("taps", float, 3)]
        np.save("a.npy", np.array([(*row, (1, 2, 3)) for row in _ROWS], fields))
    last = json.loads(grflag("track a.npy --json").out.splitlines()[-1])
    assert (last["range_m"], last["velocity_mps"]) == pytest.approx((1500, -2.5), abs=1)


@pytest.mark.parametrize("order", [(0, 1, 2), (1, 0, 2), (1, 2, 0)])
def test_an_index_column_may_stand_anywhere(order, tmp_path):
    rows = [("n", "re", "im"), *((k + 1, k / 7 - 1, 0.5) for k in range(19))]
    (tmp_path / "a.csv").write_text("".join(",".join(str(row[k]) for k in order) + "\n" for row in rows))
    (values,) = flagcore.import_set(tmp_path / "a.csv", "all", 2, 2, plain=True).transmit
    expected = np.arange(19) / 7 - 1 + 0.5j
    np.testing.assert_allclose(values, expected / np.linalg.norm(expected))


@pytest.mark.parametrize("more", ["", "--method free", "--method apmm", "--alpha 0.9"])
def test_a_design_never_ends_worse_than_its_start(grflag, more):
    grflag(f"design --start n1024 --iterations 3 -o a.npz {more}")
    assert flagcore.measure("a.npz").pmmsr_db >= flagcore.measure("n1024").pmmsr_db - 0.01


def test_alpha_counts_or_is_said_not_to(caplog):
    designs = [flagcore.design(257, 3, 3, count=2, alpha=alpha, iterations=20) for alpha in (0.05, 0.95)]
    assert flagcore.measure(designs[0]).cross_db > flagcore.measure(designs[1]).cross_db + 3 and not caplog.text
    flagcore.design(257, 3, 3, count=2, alpha=0.9, iterations=2, method="free")
    assert "alpha and rho are ignored" in caplog.text

"""Recordings as other programs write them give what a clean one does."""

import contextlib
import io
import json
import struct
import tarfile
import tracemalloc
import zipfile
import zlib
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import sigmf
from hypothesis import given
from hypothesis import strategies as st

import flagcore
from flagcore import FlagError, detect, read
from flagcore._recordings.sigmf_meta import parse_time

import model

SHARED = Path(__file__).parents[3] / "shared" / "data" / "recordings"
TARGET, FLAGS = [(3.5, -2, 30)], flagcore.load("n1024")
WORDS = np.rint(model.steady(FLAGS, TARGET, 20).view("f4") * 2000).astype("<i2")
CLEAN, DATA = (WORDS / np.float32(32768)).view("c8"), WORDS.tobytes()
FMT = struct.pack("<HHIIHH", 1, 2, 2_000_000, 8_000_000, 4, 16)


def chunk(tag, body, size=None):
    return struct.pack("<4sI", tag, len(body) if size is None else size) + body + bytes(len(body) % 2)


def wav(*chunks, magic=b"RIFF"):
    return magic + bytes(4) + b"WAVE" + chunk(b"fmt ", FMT) + b"".join(chunks)


def saved(save, *arguments, **options):
    save(stream := io.BytesIO(), *arguments, **options)
    return stream.getvalue()


def packed(members, zipped=False):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w") if zipped else tarfile.open(fileobj=stream, mode="w") as archive:
        for name, body in members.items():
            member = tarfile.TarInfo(name)
            member.size = len(body)
            archive.writestr(name, body) if zipped else archive.addfile(member, io.BytesIO(body))
    return stream.getvalue()


def meta(captures=({"core:sample_start": 0},), **fields):
    header = {"core:datatype": "ci16_le", "core:sample_rate": 2e6} | {
        f"core:{key}": value for key, value in fields.items()
    }
    return json.dumps({"global": header, "captures": captures}).encode()


def sink_header(size, seconds):
    def entry(key, value):
        return b"\x09\x07\x02" + struct.pack(">H", len(key)) + key + value

    numbers = {
        b"strt": (">BQ", 11, 150),
        b"bytes": (">BQ", 11, size),
        b"cplx": (">B", 0),
        b"type": (">Bi", 3, 1),
        b"size": (">Bi", 3, 4),
    }
    numbers |= {
        b"rx_time": (">BIBQBd", 12, 2, 11, 7, 4, seconds),
        b"rx_rate": (">Bd", 4, 2e6),
        b"version": (">Bi", 3, 0),
    }
    return b"".join(entry(key, struct.pack(*value)) for key, value in numbers.items()) + b"\x06\x06"


SDRIQ = struct.pack("<IQQII", 2_000_000, 2_400_000_000, 0, 16, 0)
AUXI = chunk(b"auxi", bytes(32) + struct.pack("<I", 2_400_000_000) + bytes(128))
PAIRS, STRAYS = (
    WORDS.reshape(-1, 2) / 32768,
    {"a/._a.sigmf-meta": b"\0", "README": b"", "a/a.sigmf-meta": meta(), "a/a.sigmf-data": DATA},
)
LOOSE = {
    "Global": {"datatype": "SC16", "core:sample_rate": "2e6", "core:author": None},
    "captures": {"core:frequency": "2.4e9"},
}
FILES = {
    "chunks.wav": wav(
        *(chunk(b"kiwi", bytes(9)) + chunk(b"data", DATA[at : at + 2002]) for at in range(0, len(DATA), 2002))
    ),
    "small.wav": wav(chunk(b"data", DATA, 20480)),
    "zero.wav": wav(chunk(b"data", DATA, 0)),
    "endless.wav": wav(chunk(b"data", DATA, 2**32 - 1)),
    "rf64.wav": wav(
        chunk(b"ds64", struct.pack("<QQQI", 0, len(DATA), 0, 0)),
        chunk(b"data", DATA, 2**32 - 1),
        chunk(b"LIST", bytes(40)),
        magic=b"RF64",
    ),
    "carrier.wav": wav(AUXI, chunk(b"data", DATA)),
    "carrier_after.wav": wav(chunk(b"data", DATA), chunk(b"odd!", bytes(7)), AUXI),
    "wav.cs16": wav(chunk(b"data", DATA)),
    "SDRSharp_20240102_101500Z_2400000kHz_IQ_carrier.wav": wav(chunk(b"data", DATA)),
    "baseband_2400000000Hz_10-15-00_02-01-2024_carrier.wav": wav(chunk(b"data", DATA)),
    "carrier_g001_2400M_2000k.cs16": DATA,
    "carrier_gqrx_20240102_101500_2400000000_2000000_fc.raw": CLEAN.tobytes(),
    "carrier.sdriq": SDRIQ + struct.pack("<I", zlib.crc32(SDRIQ)) + DATA,
    "a.cf64": CLEAN.astype(complex).tobytes(),
    "doubles.cf32": CLEAN.astype(complex).tobytes(),
    "big.npy": saved(np.save, CLEAN.astype(">c16")[:, None]),
    "columns.npy": saved(np.save, WORDS.reshape(-1, 2)),
    "fortran.npy": saved(np.save, np.asfortranarray(PAIRS)),
    "rows.npy": saved(np.save, PAIRS.T.copy()),
    "column.mat": saved(scipy.io.savemat, {"note": "text", "x": CLEAN[:, None]}),
    "carrier.mat": saved(scipy.io.savemat, {"Fs": 2e6, "x": CLEAN.astype(complex), "fc": 2.4e9}, do_compression=True),
    "pairs.mat": saved(scipy.io.savemat, {"iq": PAIRS}, do_compression=True),
    "strays.tar": packed(STRAYS),
    "strays.SigMF.zip": packed(STRAYS, zipped=True),
    "sink.dat": sink_header(4000, 0) + DATA[:4000] + sink_header(0, 5e-4) + sink_header(0, 5e-4) + DATA[4000:],
    "detached.dat": {
        "detached.dat": DATA,
        "detached.dat.hdr": sink_header(4000, 0) + sink_header(len(DATA) - 4000, 5e-4),
    },
    "Carrier.SigMF-Meta": {
        "Carrier.SigMF-Meta": b"\xef\xbb\xbf" + json.dumps(LOOSE).encode(),
        "Carrier.sigmf-DATA": DATA,
    },
}


def write(folder, name):
    for each, body in (FILES[name] if isinstance(FILES[name], dict) else {name: FILES[name]}).items():
        (folder / each).write_bytes(body)
    return folder / name


@pytest.mark.parametrize("name", FILES)
def test_each_container_gives_the_clean_samples_and_annotations_that_point_at_them(name, tmp_path):
    recording = read(path := write(tmp_path, name))
    np.testing.assert_array_equal(recording.samples, CLEAN)
    assert (recording.carrier, recording.gaps) == (2.4e9 if "carrier" in name.lower() else None, [])
    assert recording.sample_rate in (2e6, None if "carrier" not in name else 2e6)
    (tmp_path / "sub").mkdir()
    for target in (
        tmp_path / "found.sigmf-meta",
        tmp_path / "sub" / "found.sigmf-meta",
        tmp_path / "sub" / "again.sigmf-meta",
    ):
        list(flagcore.Detector(FLAGS).stream(path, annotate=target))
        handle, path = sigmf.fromfile(target), target
        handle.validate()
        assert [entry["core:sample_start"] for entry in handle.get_annotations()] == list(range(0, 20480, 1024))
        assert len(handle.get_global_field("core:extensions")) == 1
        np.testing.assert_array_equal(read(target).samples, CLEAN)


@pytest.mark.parametrize(
    "name", [*[name for name, body in FILES.items() if isinstance(body, bytes)][::2], "sink.dat", "carrier.mat"]
)
@given(data=st.data())
def test_a_cut_or_damaged_file_is_read_or_refused_by_name(name, data, tmp_path_factory):
    body = bytearray(FILES[name][: data.draw(st.integers(0, 700) | st.just(len(FILES[name])))])
    for place, value in data.draw(
        st.lists(st.tuples(st.integers(0, 300), st.sampled_from([0, 1, 9, 127, 255])), max_size=4)
    ):
        body[place : place + 1] = bytes([value])
    (path := tmp_path_factory.getbasetemp() / name).write_bytes(body)
    try:
        assert read(path).samples.dtype == np.complex64
    except FlagError as error:
        assert name in str(error)


def test_the_shared_recordings():
    if not SHARED.exists():
        pytest.skip("the recordings are not beside this checkout, in ../shared/data/recordings")
    for path in (path for path in SHARED.iterdir() if path.suffix != ".sigmf-data"):
        found = detect(FLAGS, path)
        assert len(found) == (18 if path.stem == "utc_offset" else 20), path
        assert model.faults(found, TARGET, found["frame"], 0.1) == (0, 0)


@pytest.mark.parametrize(
    "text",
    [
        "2024-01-01T00:00:01.25Z",
        "2024-01-01 01:30:01,250000000+01:30",
        "20240101T000001.25",
        "2023-12-31t19:00:01.25-0500",
        "2024/01/01 00:00:01.25 UTC",
        1704067201.25,
    ],
)
def test_spellings_of_a_time(text):
    assert parse_time(text)[0] == 1704067201.25


@given(st.text() | st.from_regex(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d(\.\d+)?Z", fullmatch=True))
def test_any_text_is_a_time_or_none(text):
    assert (time := parse_time(text)) is None or time[1] > 0


@pytest.mark.parametrize(
    ("lost", "later", "warned"),
    [(300, "00.002650", False), (0, "00.002537", True), (300, "00.002712", True), (300, "00", True), (0, "00", False)],
)
def test_gaps_by_capture_times_are_checked_against_the_signal(lost, later, warned, tmp_path, caplog):
    first = "00" + ".000000" * ("." in later)
    captures = [
        {"core:sample_start": start, "core:datetime": f"2024-01-01T00:00:{time}Z"}
        for start, time in ((0, first), (5000, later))
    ]
    (tmp_path / "a.sigmf-meta").write_bytes(meta(captures))
    (tmp_path / "a.sigmf-data").write_bytes(DATA[:20000] + DATA[20000 + 4 * lost :])
    found = detect(FLAGS, tmp_path / "a.sigmf-meta")
    assert model.faults(found, TARGET, [k for k in range(20) if not (lost and k in (4, 5))], 0.12) == (0, 0)
    assert ["host's clock" in message for message in caplog.messages] == [True] * warned


def test_a_meta_sinks_gap_and_a_collections_channels(tmp_path):
    (tmp_path / "a.dat").write_bytes(sink_header(4000, 0) + DATA[:4000] + sink_header(8, 1100.5 / 2e6) + DATA[:8])
    assert read(tmp_path / "a.dat").gaps == [(1000, 100.5)]
    for name, body in (("a", DATA), ("b", (-WORDS).tobytes())):
        (tmp_path / f"{name}.sigmf-meta").write_bytes(meta())
        (tmp_path / f"{name}.sigmf-data").write_bytes(body)
    (tmp_path / "c.sigmf-collection").write_text(
        json.dumps({"collection": {"core:streams": [{"name": "a"}, ["b", "hash"]]}})
    )
    np.save(tmp_path / "both.npy", np.c_[CLEAN, -CLEAN])
    scipy.io.savemat(tmp_path / "both.mat", {"x": np.c_[CLEAN, -CLEAN]}, do_compression=True)
    for source in (
        tmp_path / "c.sigmf-collection",
        [tmp_path / "a", tmp_path / "b"],
        tmp_path / "both.npy",
        tmp_path / "both.mat",
    ):
        np.testing.assert_array_equal(read(source).samples, [CLEAN, -CLEAN])
        np.testing.assert_array_equal(read(source, channel=1).samples, -CLEAN)


def test_a_wrong_label_is_named(tmp_path, caplog):
    (tmp_path / "a.cf32").write_bytes(DATA)
    with pytest.raises(FlagError, match="looks like integers"):
        read(tmp_path / "a.cf32")
    (tmp_path / "a.sigmf-meta").write_bytes(meta(datatype="cf32_le"))
    (tmp_path / "a.sigmf-data").write_bytes(DATA)
    np.testing.assert_array_equal(read(tmp_path / "a.sigmf-meta", format="cs16").samples, CLEAN)
    assert "--format wins" in caplog.text


@pytest.mark.parametrize("sync", [False, True])
def test_annotations_allow_for_the_offset_and_the_radios_delay(sync, tmp_path):
    late = model.steady(FLAGS, [(300, 0, 50)], 30)
    (tmp_path / "a.sigmf-meta").write_bytes(meta([{"core:sample_start": 7000}], datatype="cf32_le", offset=7000))
    late.tofile(tmp_path / "a.sigmf-data")
    detector = flagcore.Detector(FLAGS, sync=sync, calibration=None if sync else flagcore.calibrate(FLAGS, late))
    list(detector.stream(tmp_path / "a.sigmf-meta", annotate=tmp_path / "b.sigmf-meta"))
    entries = json.loads((tmp_path / "b.sigmf-meta").read_text())["annotations"]
    assert {entry["core:sample_start"] - 1024 * entry["flag:frame"] for entry in entries} == {7300}


@pytest.mark.parametrize("name", ["a.npy", "a.mat", "a.wav"])
def test_containers_are_streamed(name, tmp_path):
    path, long = tmp_path / name, np.zeros(2**23, np.complex64)
    with contextlib.suppress(KeyError):
        {"a.npy": np.save, "a.mat": lambda p, x: scipy.io.savemat(p, {"x": x}, do_compression=True)}[name](path, long)
    if name == "a.wav":
        path.write_bytes(wav(chunk(b"data", long.tobytes())))
    detector = flagcore.Detector(FLAGS)
    tracemalloc.start()
    list(detector.stream(path))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert detector.status()["frames"] >= 2**13
    assert peak < long.nbytes / 2

import json
import tarfile
import tracemalloc
import wave

import numpy as np
import pytest
import scipy.io.wavfile

from flagcore import FlagError
from flagcore._recordings.recording import Gap, Retune
from flagcore._recordings.sources import open_source

import model

SAMPLES = model.noise(3000) / 8
TYPES = [f"c{kind}_{order}e" for kind in ("f32", "f64", "i32", "i16", "u32", "u16") for order in "lb"] + ["ci8", "cu8"]


def encode(samples, datatype):
    kind, bits = datatype[1], int(datatype[2:].split("_")[0])
    parts = np.ascontiguousarray(samples).view(float)
    if kind != "f":
        parts = np.rint((parts + (kind == "u")) * 2.0 ** (bits - 1))
    return parts.astype(f"{'>' if datatype.endswith('be') else '<'}{kind}{bits // 8}")


def sigmf(folder, data, datatype="cf32_le", captures=({"core:sample_start": 0},), **fields):
    header = {"core:datatype": datatype, "core:version": "1.0.0", "core:sample_rate": 2e6}
    header |= {f"core:{name}": value for name, value in fields.items()}
    (folder / "a.sigmf-meta").write_text(json.dumps({"global": header, "captures": captures, "annotations": []}))
    (folder / "a.sigmf-data").write_bytes(data.tobytes())
    return folder / "a.sigmf-meta"


def read(path, channel=0, sample_format=None):
    """The samples, and each other event with the count of samples before it."""
    pieces, marks = [], []
    for event in open_source(str(path), sample_format).events([channel]):
        if isinstance(event, np.ndarray):
            pieces.append(event[0].copy())
        else:
            marks.append((sum(map(len, pieces)), event))
    return np.concatenate(pieces), marks


@pytest.mark.parametrize("datatype", TYPES)
def test_every_sigmf_type_by_every_name(datatype, tmp_path):
    sigmf(tmp_path, encode(SAMPLES, datatype), datatype)
    with tarfile.open(tmp_path / "b.sigmf", "w") as tar:
        for part in ("meta", "data"):
            tar.add(tmp_path / f"a.sigmf-{part}", f"b/b.sigmf-{part}")
    for name in ("a.sigmf-meta", "a.sigmf-data", "a", "b.sigmf"):
        np.testing.assert_allclose(read(tmp_path / name)[0], SAMPLES, atol=6e-3 if "8" in datatype else 3e-5)
        assert open_source(str(tmp_path / name)).sample_rate == 2e6


@pytest.mark.parametrize(
    ("name", "datatype"),
    [
        ("a.cf32", "cf32"),
        ("a.FC32", "cf32"),
        ("a.cfile", "cf32"),
        ("a.Cs16", "ci16"),
        ("a.sc16", "ci16"),
        ("a.cs8", "ci8"),
        ("a.CU8", "cu8"),
    ],
)
def test_raw_types(name, datatype, tmp_path):
    encode(SAMPLES, datatype).tofile(tmp_path / name)
    np.testing.assert_allclose(read(tmp_path / name)[0], SAMPLES, atol=6e-3 if "8" in datatype else 3e-5)


@pytest.mark.parametrize("datatype", ["cu8", "ci16", "ci32", "cf32", "cf64"])
def test_wav(datatype, tmp_path):
    scipy.io.wavfile.write(tmp_path / "a.WAV", 48000, encode(SAMPLES, datatype).reshape(-1, 2))
    np.testing.assert_allclose(read(tmp_path / "a.WAV")[0], SAMPLES, atol=6e-3 if "8" in datatype else 3e-5)
    assert open_source(str(tmp_path / "a.WAV")).sample_rate == 48000


def test_wav_of_24_bits(tmp_path):
    with wave.open(str(tmp_path / "a.wav"), "wb") as stream:
        stream.setparams((2, 3, 48000, 0, "NONE", ""))
        stream.writeframes(encode(SAMPLES, "ci32").view("u1").reshape(-1, 4)[:, 1:].tobytes())
    np.testing.assert_allclose(read(tmp_path / "a.wav")[0], SAMPLES, atol=1e-6)


def test_channels_and_captures(tmp_path):
    captures = [
        {"core:sample_start": 0, "core:frequency": 1e9, "core:datetime": "2026-01-01T00:00:00.000000Z"},
        {"core:sample_start": 1000, "core:frequency": 2e9, "core:datetime": "2026-01-01T00:00:00.002000Z"},
        {"core:sample_start": 2000, "core:global_index": 5007},
    ]
    captures[1]["core:global_index"] = 4000
    path = sigmf(tmp_path, encode(np.column_stack([0 * SAMPLES, SAMPLES]), "cf32"), captures=captures, num_channels=2)
    samples, marks = read(path, channel=1)
    np.testing.assert_allclose(samples, SAMPLES, atol=1e-7)
    assert marks[1:] == [(0, Retune(1e9)), (1000, Gap(3000)), (1000, Retune(2e9)), (2000, Gap(7))]
    del captures[1]["core:global_index"], captures[2]
    assert (1000, Gap(3000, doubtful=True)) in read(sigmf(tmp_path, encode(SAMPLES, "cf32"), captures=captures))[1]


def test_a_file_cut_inside_a_sample_warns_once(tmp_path, caplog):
    (tmp_path / "a.cf32").write_bytes(encode(SAMPLES, "cf32").tobytes()[:-3])
    assert len(read(tmp_path / "a.cf32")[0]) == 2999
    assert ["cut" in record.message for record in caplog.records] == [True]


def test_what_cannot_be_read_is_refused_by_name(tmp_path):
    scipy.io.wavfile.write(tmp_path / "mono.wav", 8000, np.zeros(9, "i2"))
    (tmp_path / "a.bin").write_bytes(bytes(80))
    (tmp_path / "cut.sigmf-meta").write_text('{"global": {')
    (tmp_path / "cut.sigmf").write_bytes(b"\1" * 700)
    refusals = {
        sigmf(tmp_path, SAMPLES, "rf32_le"): "rf32_le is real-valued",
        tmp_path / "mono.wav": "real-valued",
        tmp_path / "a.bin": "unknown sample type '.bin'",
        tmp_path / "none.cf32": "No such file",
        tmp_path / "cut.sigmf-meta": "damaged",
        tmp_path / "cut.sigmf": "damaged",
    }
    for path, words in refusals.items():
        with pytest.raises(FlagError, match=f"{path.name}: .*{words}"):
            read(path)
    assert len(read(tmp_path / "a.bin", sample_format="cs16")[0]) == 20


def test_a_long_file_is_read_in_pieces(tmp_path):
    with open(tmp_path / "a.cf32", "wb") as stream:
        stream.truncate(2**28)
    tracemalloc.start()
    count = sum(piece.size for piece in open_source(str(tmp_path / "a.cf32")).events([0]))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert count == 2**25
    assert peak < 2**25

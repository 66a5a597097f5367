import json
import os
import subprocess
import sys
import zipfile

import numpy as np
import pytest

import flagcore
from flagcore import FlagError, load
from flagcore._sequences.sets import BUILT_IN, built_in_names


def write(path, flags, changes=(), **arrays):
    """A set file as another program would write it, from the contract alone."""
    fields = {"format": "flag-set", "version": 1, "length": flags.length, "periodic": flags.periodic}
    fields |= {
        "max_delay": flags.max_delay,
        "max_doppler": flags.max_doppler,
        "curtains": flags.curtains,
        **dict(changes),
    }
    np.savez(path, **{"transmit": flags.transmit, "reference": flags.reference, "meta": json.dumps(fields)} | arrays)
    return path


@pytest.mark.parametrize("flags", ["n1024", "burst1024", "trio1024"], indirect=True)
def test_another_programs_file_opens_and_keeps_its_unknown_keys(flags, tmp_path):
    path = write(tmp_path / "a.npz", flags, {"lab": {"room": 3}}, transmit=flags.transmit.astype(">c8"))
    load(path).save(tmp_path / "b")
    with np.load(tmp_path / "b", allow_pickle=False) as saved:
        assert json.loads(str(saved["meta"])) == json.loads(str(np.load(path)["meta"]))
        np.testing.assert_allclose(saved["transmit"], flags.transmit, atol=1e-8)
        assert np.array_equal(saved["reference"], flags.reference)


@pytest.mark.parametrize(
    ("fields", "arrays", "words"),
    [
        ({"version": 3}, {}, "version 3 is newer"),
        ({"format": "other"}, {}, "format flag-set"),
        ({"length": 10**15}, {}, "length must be"),
        ({"length": 512, "curtains": [[1, 0]]}, {}, "shape"),
        ({"curtains": [[1, 0]]}, {}, "curtain .* is not in transmit"),
        ({"curtains": 7}, {}, "pairs"),
        ({"periodic": "yes"}, {}, "true or false"),
        ({"max_delay": 1020}, {}, "too large"),
        ({}, {"transmit": np.full((1, 1024), np.nan, complex)}, "non-finite"),
        ({}, {"reference": np.ones(1024, complex)}, "shape"),
        ({}, {"transmit": np.ones((1, 1024))}, "must be complex"),
        ({}, {"transmit": np.array([{}])}, "pickled"),
        ({}, {"meta": "{"}, "JSON"),
    ],
)
def test_a_bad_file_is_named_with_its_cause(flags, fields, arrays, words, tmp_path):
    with pytest.raises(FlagError, match=f"bad.npz: .*{words}"):
        load(write(tmp_path / "bad.npz", flags, fields, **arrays))


def test_a_file_cut_anywhere_is_refused(tmp_path):
    whole, path = (BUILT_IN / "n1024.npz").read_bytes(), tmp_path / "cut.npz"
    for size in range(0, len(whole), 1499):
        path.write_bytes(whole[:size])
        with pytest.raises(FlagError, match="cut short"):
            load(path)


def test_a_huge_array_is_refused_from_its_header(flags, tmp_path):
    with zipfile.ZipFile(write(tmp_path / "a.npz", flags)) as good, zipfile.ZipFile(tmp_path / "b.npz", "w") as bad:
        bad.writestr("meta.npy", good.read("meta.npy"))
        with bad.open("transmit.npy", "w") as stream:
            np.lib.format.write_array_header_1_0(stream, {"descr": "<c16", "fortran_order": False, "shape": (1, 2**40)})
    with pytest.raises(FlagError, match="over the limit"):
        load(tmp_path / "b.npz")


def test_a_failed_write_leaves_the_old_file(tmp_path):
    (path := tmp_path / "set.npz").write_bytes(b"old")
    script = (
        "import flagcore, resource, sys; flags = flagcore.load('n4096');"
        "resource.setrlimit(resource.RLIMIT_FSIZE, (5000, 5000)); flags.save(sys.argv[1])"
    )
    assert "cannot write" in subprocess.run([sys.executable, "-c", script, path], capture_output=True, text=True).stderr
    assert (path.read_bytes(), os.listdir(tmp_path)) == (b"old", ["set.npz"])


@pytest.mark.parametrize("name", built_in_names())
def test_built_in_sets_are_good(name):
    metrics = flagcore.measure(name)
    assert min(metrics.pmmsr_db, metrics.cross_db or np.inf) >= 70
    assert metrics.papr_db <= 3.2
    assert metrics.lpg_db >= -0.7


def test_the_core_imports_no_gnu_radio_qt_or_zmq():
    script = (
        "import flagcore, sys; [getattr(flagcore, name) for name in flagcore.__all__];"
        "sys.exit(any(name.split('.')[0] in ('gnuradio', 'pmt', 'PyQt5', 'zmq', 'grflag') for name in sys.modules))"
    )
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0

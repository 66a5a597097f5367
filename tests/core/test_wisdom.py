import os
import subprocess
import sys
from pathlib import Path

import pytest

from flagcore import FlagError

SCRIPT = """
import numpy as np, pyfftw, sys
from flagcore._compute import fft
fft._load_wisdom()
knew = len(pyfftw.export_wisdom()[1].splitlines()) > 2
transform = fft.Transform(2, int(sys.argv[1]))
transform.source[:] = np.arange(int(sys.argv[1]))
assert np.allclose(transform(2), np.fft.fft(transform.source), atol=0.1)
print(knew)
"""


def start(cache, size=48):
    environment = os.environ | {"XDG_CACHE_HOME": str(cache), "TMPDIR": str(Path(cache).parent)}
    return subprocess.Popen(
        [sys.executable, "-c", SCRIPT, str(size)], env=environment, stdout=subprocess.PIPE, text=True
    )


def knew_wisdom(process):
    output = process.communicate()[0]
    assert process.returncode == 0
    return output.strip() == "True"


def test_processes_share_a_store(tmp_path):
    for process in [start(tmp_path, size) for size in (48, 80, 96)]:
        knew_wisdom(process)
    assert knew_wisdom(start(tmp_path))
    assert os.listdir(tmp_path / "gr-flag") == ["fftw-wisdom"]


@pytest.mark.parametrize("damage", [lambda text: text[:-40], lambda text: b"\xff\0" * 99])
def test_a_damaged_store_is_replaced(damage, tmp_path):
    assert not knew_wisdom(start(tmp_path))
    store = tmp_path / "gr-flag" / "fftw-wisdom"
    store.write_bytes(damage(store.read_bytes()))
    assert not knew_wisdom(start(tmp_path))
    assert knew_wisdom(start(tmp_path))


def test_a_store_that_cannot_be_written_costs_only_planning_time(tmp_path):
    (tmp_path / "file").touch()  # Not even root can make a folder inside a file.
    assert not knew_wisdom(start(tmp_path / "file"))
    assert not knew_wisdom(start(tmp_path / "file"))
    assert os.listdir(tmp_path) == ["file"]


def test_a_build_that_hides_fftws_functions_is_refused_by_name(monkeypatch):
    from flagcore._compute import plans

    monkeypatch.setattr(plans, "_places_of_fftw", lambda: ["no-such-library"])
    with pytest.raises(FlagError, match="install pyFFTW from PyPI"):
        plans._library.__wrapped__()


def test_fftw_is_found_in_a_dll_beside_a_module_that_shows_none_of_its_functions(tmp_path, monkeypatch):
    """As in pyFFTW's wheel for Windows, where the process itself cannot be opened either."""
    from flagcore._compute import plans

    (tmp_path / "libfftw3f-3.dll").symlink_to(plans.pyfftw.pyfftw.__file__)
    monkeypatch.setattr(plans.pyfftw.pyfftw, "__file__", str(tmp_path / "pyfftw.pyd"))
    places = plans._places_of_fftw()
    monkeypatch.setattr(plans, "_places_of_fftw", lambda: places[1:])
    assert plans._library.__wrapped__()._name == str(tmp_path / "libfftw3f-3.dll")

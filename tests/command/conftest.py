import signal

import pytest

from grflag._main import main


@pytest.fixture
def grflag(capsys, tmp_path, monkeypatch):
    """Runs a command line in this process, in an empty folder. Returns (standard output, standard error)."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(signal, "signal", lambda *_: None)

    def run(line, status=0):
        try:
            code = main(line.split())
        except SystemExit as stop:
            code = stop.code
        output = capsys.readouterr()
        assert code == status, output.err
        return output

    return run

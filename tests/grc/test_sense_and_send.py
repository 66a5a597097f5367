"""The example in which one signal carries a file and serves a radar, run as a user would."""

import signal
import subprocess

import pytest

from harness import GRFLAG, free_address, started, virtual_screen, wait_for

pytestmark = pytest.mark.usefixtures("warm")
EXAMPLE = "example", "sense_and_send"


def test_the_file_arrives_and_both_targets_are_tracked(tmp_path, random):
    (sent := tmp_path / "sent").write_bytes(random.bytes(30_123))
    arguments = "--file", sent, "--output", tmp_path / "received", "--seconds", 1.5, "--address", free_address()
    with started(*GRFLAG, *EXAMPLE, *arguments) as process:
        output, errors = process.communicate(timeout=200)
    assert (process.returncode, errors) == (0, "")
    assert "is the receiver: 61" in output and "is the walker: 18" in output
    assert (tmp_path / "received").read_bytes() == sent.read_bytes()


def test_its_window_opens_and_ctrl_c_closes_it():
    arguments = "--gui", "--seconds", 1000, "--address", free_address()
    with virtual_screen() as screen, started(*GRFLAG, *EXAMPLE, *arguments, env=screen) as process:
        search = ["xdotool", "search", "--onlyvisible", "--name", "Flag radar on its own data"]
        wait_for(lambda: subprocess.run(search, env=screen, capture_output=True).stdout or process.poll() is not None)
        with pytest.raises(subprocess.TimeoutExpired):
            process.wait(1)
        process.send_signal(signal.SIGINT)
        output, errors = process.communicate(timeout=60)
    assert process.returncode == 0 and "stopped early" in output and "Traceback" not in errors, errors


def test_an_example_with_no_window_says_so():
    with started(*GRFLAG, "example", "loopback", "--gui") as process:
        assert "has no window" in process.communicate(timeout=60)[1]

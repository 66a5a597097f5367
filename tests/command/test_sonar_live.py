"""The sonar through GNU Radio's audio blocks, ALSA and a real sound server. Only the room is simulated."""

import json
import os
import signal
import subprocess
import sys

import numpy as np
import pytest
from sound_server import MIDDLE_M, RATE, SWING_M, TOP_MPS, sound_server

from harness import GRFLAG, ROOT, as_array, started, succeed

pytestmark = pytest.mark.usefixtures("warm")

# Runs the compiled example until it has printed enough detections, and stops it as closing its window would.
_EXAMPLE = """
import json, runpy, sys, time
from gnuradio import blocks
from gnuradio.flag._messages import to_records
from PyQt5 import QtWidgets
application = QtWidgets.QApplication([])
class Counted(runpy.run_path(sys.argv[1])["sonar"]):
    def __init__(self):
        super().__init__()
        self.kept = blocks.message_debug()
        self.msg_connect(self.listener, "detections", self.kept, "store")
graph = Counted()
runpy.run_path(sys.argv[1])["snippets_main_after_init"](graph)
graph.start()
graph.show()
end = time.monotonic() + 60
while time.monotonic() < end and (graph.kept.num_messages() < 12 or not graph.display.qwidget().targets.trails.tracks):
    application.processEvents()
    time.sleep(0.02)
graph.stop()
graph.wait()
assert time.monotonic() < end
for index in range(graph.kept.num_messages()):
    for record in to_records(graph.kept.get_message(index)):
        print(json.dumps({name: float(record[name]) for name in ("range_m", "velocity_mps")}))
"""


def assert_is_the_hand(lines):
    """The latency is unknown, but a swing is an ellipse of range and velocity at any time."""
    found = as_array([json.loads(line) for line in lines if line.startswith("{")])
    radii = np.hypot((found["range_m"] - MIDDLE_M) / SWING_M, found["velocity_mps"] / TOP_MPS)
    assert len(found) > 30
    assert np.mean(np.abs(radii - 1) < 0.1) > 0.9
    assert np.ptp(found["velocity_mps"]) > 1.8 * TOP_MPS


def assert_was_gentle(room):
    """On one loudspeaker, at a modest level, with a fade at each end."""
    left, right = np.concatenate(room.played).T
    sound = np.abs(np.trim_zeros(left))
    assert not right.any()
    assert 0.19 < sound.max() < 0.21
    assert max(sound[: RATE // 50].max(), sound[-RATE // 50 :].max()) < 0.02


def test_the_command_sees_the_hand_until_it_is_interrupted():
    with sound_server() as (room, environment), started(*GRFLAG, "sonar", "--seconds", 60, env=environment) as sonar:
        lines = [sonar.stdout.readline() for _ in range(45)]
        sonar.send_signal(signal.SIGINT)
        errors = sonar.communicate()[1]
    assert sonar.returncode == 0, errors
    assert "pets" in errors
    assert_is_the_hand(lines)
    assert_was_gentle(room)


def test_the_companion_example_sees_the_hand(tmp_path):
    succeed(*GRFLAG, "companion", "--compile", tmp_path, ROOT / "grc" / "examples" / "sonar.grc")
    with sound_server() as (room, environment):
        environment["QT_QPA_PLATFORM"] = "offscreen"
        lines = succeed(sys.executable, "-c", _EXAMPLE, tmp_path / "sonar.py", env=environment).splitlines()
    assert_is_the_hand(lines)
    assert_was_gentle(room)


def test_with_no_sound_card_it_says_so(tmp_path):
    (tmp_path / "alsa.conf").write_text("")
    environment = os.environ | {"ALSA_CONFIG_PATH": str(tmp_path / "alsa.conf"), "GR_CONF_AUDIO_AUDIO_MODULE": "alsa"}
    done = subprocess.run([*GRFLAG, "sonar"], env=environment, capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (2, "")
    assert "cannot open the loudspeaker" in done.stderr
    assert "Traceback" not in done.stderr

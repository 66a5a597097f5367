import json
import sys
from pathlib import Path

import pytest

from harness import started, succeed, virtual_screen


@pytest.mark.parametrize(
    ("distance", "velocity", "where"), [(135, 76, "local"), (-90, 57, "local"), (150, -95, "remote")]
)
def test_a_target_is_drawn_where_it_is(distance, velocity, where, monkeypatch, warm):
    script = Path(__file__).with_name("display_scene.py")
    monkeypatch.setenv("PYQTGRAPH_QT_LIB", "PyQt5")
    with virtual_screen() as screen, started(sys.executable, script, distance, velocity, where, env=screen) as process:
        output, errors = process.communicate()
    assert process.returncode == 0, errors
    drawn = json.loads(output)
    assert drawn["hottest"][:2] == pytest.approx([distance, velocity], abs=6)
    assert drawn["hottest"][2] == pytest.approx(57, abs=2)
    assert max(drawn["warm"]) <= 4  # In half bins: no curtain runs across the map.
    assert min(distance, 0) - 60 < drawn["nearest"] < min(distance, 0)
    plane = {"x": distance, "y": velocity, "right": distance > 0, "up": velocity > 0}
    assert drawn["plane"] == pytest.approx(plane, abs=4)
    assert drawn["history"]["y"] == pytest.approx(distance, abs=4)
    assert "Velocity (m/s) &nbsp; approaching" in drawn["label"]
    assert drawn["tracks"] == ["#1"]
    if where == "local":
        delay, doppler = distance / 14.99, velocity / 19.01
        assert drawn["tone"] == pytest.approx(doppler - delay, abs=0.3)
        assert drawn["peak"] == pytest.approx([delay, doppler], abs=0.02)
        assert drawn["along"] == pytest.approx(delay, abs=0.5)
        assert drawn["map"] == [round(delay) + 16, round(doppler) + 8]


def test_the_controls(tmp_path, warm):
    script = Path(__file__).with_name("display_controls.py")
    with virtual_screen() as screen:
        succeed(sys.executable, script, tmp_path / "picture.png", env=screen)

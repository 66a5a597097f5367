"""Companion's block files, and every example compiled by grcc and run."""

import inspect
import signal
import subprocess
import sys

import numpy as np
import pytest
import yaml
from gnuradio import flag

import flagcore
from flagcore._detect.options import Options
from flagcore._simulate.radio import Radio

import model
from harness import GRFLAG, ROOT, as_array, free_address, started, subscriber, succeed, virtual_screen, wait_for

EXAMPLES = ROOT / "grc" / "examples"


def compiled(folder, *graphs):
    succeed(*GRFLAG, "companion", "--compile", folder, *graphs)
    return [folder / f"{graph.stem}.py" for graph in graphs]


@pytest.fixture(scope="module")
def scripts(tmp_path_factory):
    return {path.stem: path for path in compiled(tmp_path_factory.mktemp("examples"), *EXAMPLES.glob("*.grc"))}


def with_model(name, folder, frames, **channel):
    """The example with a simulated channel where its radio's two blocks were."""
    graph = yaml.safe_load((EXAMPLES / f"{name}.grc").read_text())
    stand_ins = {
        "antenna_out": ("blocks_head", {"type": "complex", "num_items": f"{frames} * 65536"}),
        "antenna_in": ("flag_channel", {"sequences": "sequences", "carrier": "carrier"} | channel),
    }
    for block in graph["blocks"]:
        block["id"], parameters = stand_ins.get(block["name"], (block["id"], block["parameters"]))
        block["parameters"] = {key: str(value) for key, value in parameters.items()}
        if block["id"] == "flag_zmq_sink":
            block["parameters"]["wait"] = "60"
    graph["connections"].append(["antenna_out", "0", "antenna_in", "0"])
    (folder / f"{name}.grc").write_text(yaml.safe_dump(graph))
    (script,) = compiled(folder, folder / f"{name}.grc")
    assert "uhd." not in script.read_text() and "soapy." not in script.read_text()
    return script


def run(script, *arguments):
    address = free_address()
    with subscriber(address) as heard:
        subprocess.run([sys.executable, script, "--address", address, *map(str, arguments)], check=True, timeout=300)
    return as_array(heard["detection"]), heard


@pytest.mark.parametrize("name", flag.__all__)
def test_each_block_has_a_documented_file_with_all_its_options_and_their_defaults(name):
    definition = yaml.safe_load((ROOT / "grc" / f"flag_{name}.block.yml").read_text())
    makers = [
        getattr(flag, name),
        {"detector": Options, "channel": Radio, "tracker": flagcore.Tracker}.get(name, object),
    ]
    arguments = {
        argument.name: argument.default
        for maker in makers
        for argument in inspect.signature(maker.__init__).parameters.values()
        if argument.name != "self" and argument.kind not in (argument.VAR_KEYWORD, argument.VAR_POSITIONAL)
    }
    defaults = {entry["id"]: entry.get("default") for entry in definition["parameters"] if entry["id"] != "gui_hint"}
    assert (definition["id"], set(defaults)) == (f"flag_{name}", set(arguments))
    assert len(definition["documentation"]) > 100
    for option, default in arguments.items():
        assert f"${{{option}}}" in definition["templates"]["make"]
        if isinstance(default, int | float):
            assert float({"True": 1, "False": 0}.get(defaults[option], defaults[option])) == default, option


def test_every_example_compiles(scripts):
    assert len(scripts) >= 8
    for script in scripts.values():
        assert "flag." in script.read_text()
        compile(script.read_text(), script, "exec")
    for name in ("usrp_cable", "usrp_air", "radio_host"):
        assert scripts[name].read_text().count("set_start_time(uhd.time_spec(start_time))") == 2


def test_loopback(scripts):
    found, heard = run(scripts["loopback"], "--seconds", 1)
    assert heard["status"][-1]["frames"] == 488
    last = found[found["frame"] == 487]
    np.testing.assert_allclose([last["range_m"], last["velocity_mps"]], [[875, 2412], [25, -12]], atol=8)


def test_recording_to_zmq(scripts, tmp_path):
    targets = [(40.5, -7.3, 30)]
    model.steady(flagcore.load("n4096"), targets, 30).tofile(tmp_path / "a.cf32")
    found, _ = run(scripts["recording_to_zmq"], "--recording", tmp_path / "a.cf32")
    assert model.faults(found, targets, range(30), 0.1) == (0, 0)


def test_from_a_cable_to_a_walking_target(tmp_path):
    radio = {"hardware_delay": 146.4, "rolloff_db": 14, "ripple": 0.2, "leakage_db": 70}
    cable, recording, calibration = (
        with_model("usrp_cable", tmp_path, 30, targets=[], **radio),
        tmp_path / "a.cf32",
        tmp_path / "c.npz",
    )
    arguments = ["--recording", recording, "--seconds", "0.15", "--address", free_address()]
    with subscriber(arguments[-1]):
        assert (
            "the echo at delay 146"
            in subprocess.run([sys.executable, cable, *arguments], capture_output=True, text=True).stderr
        )
    subprocess.run([*GRFLAG, "calibrate", "n65536", recording, "--sample-rate", "10e6", "-o", calibration], check=True)
    air = with_model("usrp_air", tmp_path, 60, targets=[(40, 1.4, 30)], move=True, scatterers=5, **radio)
    graph = air.read_text().replace("shed=True", "shed=False")  # The model outruns real time, as no radio does.
    air.write_text(graph)
    found, heard = run(air, "--calibration", calibration)
    assert model.faults(found, [(39.7 / 14.99, 1.4 / 3.943)], range(20, 59), 0.15) == (0, 0)
    assert heard["track"][-1]["velocity_mps"] == pytest.approx(1.4, abs=0.15)


def test_pluto_sync(tmp_path):
    radio = {"oversample": 2, "hardware_delay": 54321.7, "carrier_offset": 17.3, "clock_ppm": 2, "leakage_db": 65}
    script = with_model("pluto_sync", tmp_path, 80, targets=[(1500, -5, 30)], **radio)
    script.write_text(script.read_text().replace("shed=True", "shed=False"))
    found, heard = run(script)
    assert model.faults(found, [(1500 / 149.9, -5 / 0.9336)], range(20, 39), 0.15) == (0, 0)
    assert heard["status"][-1]["locked"]


def test_two_hosts(scripts, tmp_path):
    radio = with_model("radio_host", tmp_path, 2000, targets=[(300, 9, 30)], drops=[(1_000_000, 7)], start_time=1.8e9)
    link, address = ["--samples-address", free_address()], free_address()
    with (
        started(sys.executable, scripts["detector_host"], *link, "--address", address) as detector,
        started(sys.executable, radio, *link),
        subscriber(address) as heard,
    ):
        with started(*GRFLAG, "listen", address, "--count", 30) as listener:
            listener.communicate()
        detector.send_signal(signal.SIGINT)
        assert detector.wait() == 0
    found = as_array(heard["detection"])
    np.testing.assert_allclose(found["range_m"], 300, atol=2)
    np.testing.assert_allclose(found["velocity_mps"], 9, atol=0.4)
    assert found["time_s"].min() >= 1.8e9
    assert (heard["status"][-1]["gaps"], heard["status"][-1]["lost_samples"]) == (1, 7)


@pytest.mark.parametrize("program", ["live_display", "demo", "listen", "companion"])
def test_a_window_opens_and_ctrl_c_closes_it(scripts, program, tmp_path):
    command, title = {
        "live_display": ([sys.executable, scripts["live_display"]], "Flag radar"),
        "demo": ([*GRFLAG, "demo", "--gui"], "gr-flag demo"),
        "listen": ([*GRFLAG, "listen", free_address(), "--gui"], "gr-flag: tcp"),
        "companion": ([*GRFLAG, "companion", EXAMPLES / "loopback.grc"], "loopback"),
    }[program]
    with virtual_screen() as screen, started(*command, env=screen | {"HOME": str(tmp_path)}) as process:
        search = ["xdotool", "search", "--onlyvisible", "--name", title]
        wait_for(lambda: subprocess.run(search, env=screen, capture_output=True).stdout or process.poll() is not None)
        with pytest.raises(subprocess.TimeoutExpired):
            process.wait(1.5)
        process.send_signal(signal.SIGINT)
        errors = process.communicate(timeout=60)[1]
    if program != "companion":  # How Companion ends is its own affair.
        assert process.returncode == 0, errors
        assert "Traceback" not in errors

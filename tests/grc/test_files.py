"""Companion's block files, and every example compiled by grcc and run."""

import ast
import inspect
import os
import runpy
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import yaml
from gnuradio import flag

import flagcore
from grflag._bench.radios import RADIO, run_example

import model
from harness import GRFLAG, ROOT, as_array, free_address, started, subscriber, succeed, virtual_screen, wait_for

EXAMPLES = ROOT / "grc" / "examples"
pytestmark = pytest.mark.usefixtures("warm")


def compiled(folder, *graphs):
    succeed(*GRFLAG, "companion", "--compile", folder, *graphs)
    return [folder / f"{graph.stem}.py" for graph in graphs]


@pytest.fixture(scope="module")
def scripts(tmp_path_factory):
    return {path.stem: path for path in compiled(tmp_path_factory.mktemp("examples"), *EXAMPLES.glob("*.grc"))}


@pytest.fixture(autouse=True)
def compiled_once(request, monkeypatch):
    monkeypatch.setattr(
        "grflag._bench.radios.compiled", lambda graph, _: request.getfixturevalue("scripts")[graph.stem]
    )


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
    graph["connections"] = [wire for wire in graph["connections"] if wire[1] != "async_msgs"]
    graph["connections"].append(["antenna_out", "0", "antenna_in", "0"])
    (folder / f"{name}.grc").write_text(yaml.safe_dump(graph))
    (script,) = compiled(folder, folder / f"{name}.grc")
    assert "uhd.usrp" not in script.read_text() and "iio." not in script.read_text()
    return script


def run(script, *arguments):
    address = free_address()
    with subscriber(address) as heard:
        subprocess.run([sys.executable, script, "--address", address, *map(str, arguments)], check=True, timeout=300)
    return as_array(heard["detection"]), heard


@pytest.mark.parametrize("name", flag.__all__)
def test_each_block_has_a_documented_file_with_all_its_options_and_their_defaults(name):
    definition = yaml.safe_load((ROOT / "grc" / f"flag_{name}.block.yml").read_text())
    makers = [{"channel": flagcore.Simulator, "tracker": flagcore.Tracker}.get(name, object), getattr(flag, name)]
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
    assert len(scripts) >= 13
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


def test_from_a_cable_to_a_walking_target_on_the_stand_in(tmp_path):
    """The examples run unchanged, at a rate that a busy machine holds too. The bench runs them at 10 MS/s."""
    rate, radio = 1e6, RADIO | {"frames": 8}
    cable = run_example("usrp_cable", tmp_path, radio, 1.3, "--samp-rate", rate)
    assert "the echo at delay 146" in cable["errors"]
    assert flagcore.read(tmp_path / "cable.dat").sample_rate == rate
    assert "delay 146.4" in succeed(
        *GRFLAG, "calibrate", "radio65536", tmp_path / "cable.dat", "-o", tmp_path / "c.npz"
    )
    check = flagcore.detect("radio65536", tmp_path / "cable.dat", calibration=tmp_path / "c.npz")
    assert len(check) > 10 and abs(check["delay"]).max() < 0.01
    scene = radio | {"targets": [(2.7, 3.375, 35), (20.5, 0, 50), (33.1, 0, 45)]}
    air = run_example("usrp_air", tmp_path, scene, 2.5, "--samp-rate", rate, "--calibration", "c.npz")
    assert "calibration was counted" not in air["errors"]
    assert {track["track"] for track in air["track"]} == {1}
    assert air["track"][-1]["range_m"] == pytest.approx(2.7 * 149.9, abs=15)
    assert air["track"][-1]["velocity_mps"] == pytest.approx(3.375 * 0.3943, abs=0.05)


def test_the_two_channel_recording_calibrates_both_receivers_and_transmitters(tmp_path):
    array = {"antennas": [0, 0.5], "transmit_antennas": [0, 1]}
    scene = {"sequences": "pair65536", "frames": 4, "leakage_db": 70, "hardware_delay": 50.5, "channel_skew": 1}
    run_example("usrp_record_two", tmp_path, scene | array, 1.2, "--samp-rate", 1e6, listening=False)
    found = flagcore.calibrate("pair65536", tmp_path / "both.dat", **array)
    assert (found.response.shape, len(found.transmit_phases)) == ((2, 65536), 2)
    assert found.delay == pytest.approx(50.5, abs=0.02)


@pytest.mark.parametrize(
    ("name", "array"),
    [
        ("usrp_two_receivers", {"sequences": "radio4096"}),
        ("usrp_mimo", {"sequences": "trio1024", "transmit_antennas": [0, 1]}),
    ],
)
def test_the_examples_with_two_receivers_track_an_angle_on_the_stand_in(name, array, tmp_path, scripts):
    mover = {"delay": 6.3, "doppler": 3.375, "snr_db": 35, "angle_deg": 15}
    scene = array | {"antennas": [0, 0.5], "frames": 8, "leakage_db": 60, "targets": [mover]}
    heard = run_example(name, tmp_path, scene, 1.5, "--samp-rate", 2e5, "--sequences", array["sequences"])
    assert heard["track"][-1]["range_m"] == pytest.approx(6.3 * 749.5, abs=75)
    assert heard["track"][-1]["angle_deg"] == pytest.approx(15, abs=2)
    assert "master_clock_rate" in scripts[name].read_text()


_STARVED = """
import sys, time, numpy, pmt
from gnuradio import blocks, flag, gr, uhd

class stall(gr.sync_block):
    def __init__(self):
        gr.sync_block.__init__(self, "stall", [numpy.complex64], [numpy.complex64])
        self.due = 400_000
    def work(self, inputs, outputs):
        if self.nitems_read(0) > self.due:
            self.due = time.sleep(0.9) or 10**12
        outputs[0][:] = inputs[0]
        return len(outputs[0])

detector = flag.detector("n4096", start_time=0.5)
sink, source = uhd.usrp_sink("", {"channels": [0]}), uhd.usrp_source("", {"channels": range(int(sys.argv[1]))})
for block in (sink, source):
    block.set_start_time(0.5)
    block.set_samp_rate(5e5)
graph, store, stalling = gr.top_block(), blocks.message_debug(), stall()
graph.connect(flag.transmitter("n4096"), stalling, sink)
graph.connect(source, detector)
graph.msg_connect(detector, "detections", store, "store")
graph.msg_connect(sink, "async_msgs", detector, "radio")
source.set_time_now(0)
graph.run()
found = [pmt.to_python(store.get_message(n)) for n in range(store.num_messages())]
print([(int(k), round(float(d), 1)) for each in found for k, d in zip(each["frame"], each["delay"])])
"""


def test_the_stand_in_echoes_what_was_sent_and_refuses_three_chains(tmp_path):
    (script := tmp_path / "starved.py").write_text(_STARVED)
    (scene := tmp_path / "a.json").write_text('{"sequences": "n4096", "frames": 4, "targets": [[20.3, 2, 40]]}')
    command = [sys.executable, "-m", "grflag._bench.usrp", scene, "2", script]
    done = subprocess.run([*command, "1"], capture_output=True, text=True, timeout=200)
    found = np.array(ast.literal_eval(done.stdout))
    assert "no range has shifted" in done.stderr and "start time had passed" not in done.stderr
    frames = found[found[:, 1] == 20.3, 0]
    assert np.diff(frames).max() > 20 and frames[-1] > 230 and len(set(found[found[:, 1] != 20.3, 0])) <= 4
    assert "not possible" in subprocess.run([*command, "2"], capture_output=True, text=True, timeout=200).stderr


def test_the_stand_in_overflows_when_it_is_not_read_and_the_gap_is_kept(tmp_path):
    scene = {"frames": 2, "leakage_db": 70}
    heard = run_example("usrp_cable", tmp_path, scene, 1, "--samp-rate", 5e8, "--seconds", 0.005)
    assert heard["errors"].count("O") >= len(flagcore.read(tmp_path / "cable.dat").gaps) > 0
    assert heard["status"][-1]["gaps"] > 0


def test_the_two_hosts_on_the_stand_in(scripts, tmp_path):
    link, address = ["--samples-address", free_address()], free_address()
    scene = {"frames": 4, "targets": [(6.3, 2, 35)]}
    with (
        started(sys.executable, scripts["detector_host"], *link, "--address", address) as detector,
        subscriber(address) as heard,
    ):
        run_example("radio_host", tmp_path, scene, 4, "--samp-rate", 1e6, *link, listening=False)
        detector.send_signal(signal.SIGINT)
    assert np.median(as_array(heard["detection"])["delay"]) == pytest.approx(6.3, abs=0.02)


def test_a_companion_variable_reaches_the_running_blocks(tmp_path):
    graph = yaml.safe_load((EXAMPLES / "loopback.grc").read_text())
    changes = {"flag_detector": ("pfa", "dynamic_range", "carrier", "clutter"), "flag_transmitter": ("amplitude",)}
    for block in graph["blocks"]:
        block["parameters"] |= {
            name: "knob > 0" if name == "clutter" else "knob" for name in changes.get(block["id"], ())
        }
    graph["blocks"].append({"name": "knob", "id": "variable", "parameters": {"value": "0.5"}, "states": {}})
    (tmp_path / "loopback.grc").write_text(yaml.safe_dump(graph))
    setter = compiled(tmp_path, tmp_path / "loopback.grc")[0].read_text().split("def set_knob")[1].split("def ")[0]
    assert all(f".set_{name}(self.knob" in setter for names in changes.values() for name in names)


def test_pluto_sync(tmp_path):
    radio = {"oversample": 2, "hardware_delay": 54321.7, "carrier_offset": 17.3, "clock_ppm": 2, "leakage_db": 65}
    script = with_model("pluto_sync", tmp_path, 80, targets=[(1500, -5, 30)], **radio)
    script.write_text(script.read_text().replace("shed=True", "shed=False"))
    found, heard = run(script)
    assert model.faults(found, [(1500 / 149.9, -5 / 0.9336)], range(20, 39), 0.15) == (0, 0)
    assert heard["status"][-1]["locked"]


def test_two_hosts(scripts, tmp_path):
    scene = {"targets": [(300, 9, 30)], "drops": [(1_000_000, 7)], "start_time": "start_time"}
    radio = with_model("radio_host", tmp_path, 2000, **scene)
    link, address = ["--samples-address", free_address()], free_address()
    with (
        started(sys.executable, scripts["detector_host"], *link, "--address", address) as detector,
        started(sys.executable, radio, *link, "--start-time", 1.8e9),
        subscriber(address) as heard,
    ):
        with started(*GRFLAG, "listen", address, "--count", 30) as listener:
            listener.communicate(timeout=120)
        detector.send_signal(signal.SIGINT)
        assert detector.wait(60) == 0
    found = as_array(heard["detection"])
    np.testing.assert_allclose(found["range_m"], 300, atol=2)
    np.testing.assert_allclose(found["velocity_mps"], 9, atol=0.4)
    assert found["time_s"].min() >= 1.8e9
    assert (heard["status"][-1]["gaps"], heard["status"][-1]["lost_samples"]) == (1, 7)


@pytest.mark.parametrize("program", ["live_display", "street", "angles", "demo", "listen", "companion"])
def test_a_window_opens_and_ctrl_c_closes_it(scripts, program, tmp_path):
    command, title = {
        **{name: ([sys.executable, scripts[name]], "Flag radar") for name in ("live_display", "street", "angles")},
        "demo": ([*GRFLAG, "demo", "--gui"], "gr-flag demo"),
        "listen": ([*GRFLAG, "listen", free_address(), "--gui"], "gr-flag: tcp"),
        "companion": ([*GRFLAG, "companion", EXAMPLES / "loopback.grc"], "loopback"),
    }[program]
    own_home = {
        "HOME": str(tmp_path),
        "XDG_CACHE_HOME": os.environ.get("XDG_CACHE_HOME") or str(Path.home() / ".cache"),
    }
    with virtual_screen() as screen, started(*command, env=screen | own_home) as process:
        search = ["xdotool", "search", "--onlyvisible", "--name", title]
        wait_for(lambda: subprocess.run(search, env=screen, capture_output=True).stdout or process.poll() is not None)
        with pytest.raises(subprocess.TimeoutExpired):
            process.wait(1.5)
        process.send_signal(signal.SIGINT)
        errors = process.communicate(timeout=60)[1]
    if program != "companion":  # How Companion ends is its own affair.
        assert process.returncode == 0, errors
        assert "Traceback" not in errors


@pytest.mark.parametrize(("offset", "late", "stock"), [(0.08, 0.25, 0), (-0.11, 2.5, 0), (0.0, 0.25, 20)])
def test_the_packet_link_delivers_its_bytes(scripts, offset, late, stock):
    graph = runpy.run_path(str(scripts["packet_link"]))["packet_link"](offset=offset, late=late, packets=20)
    graph.run()
    sent = b"".join(b"This is packet number %9d." % number for number in range(20))
    assert (bytes(graph.flag_payloads.data()), bytes(graph.stock_payloads.data())) == (sent, sent[: 32 * stock])


def test_one_radio_sends_and_another_sounds_on_the_stand_in(scripts, tmp_path):
    sender = {"script": str(scripts["usrp_send"]), "samp_rate": 2e5, "sequences": "radio4096"}
    scene = {"sequences": "radio4096", "frames": 1, "targets": [(0, 0, 60), (6, 1.5, 50)], "sender": sender}
    radios = {"clock_ppm": 10, "carrier_offset": 37.3, "noise_db": -50}
    heard = run_example("usrp_sound", tmp_path, scene | radios, 3, "--samp-rate", 2e5, "--sequences", "radio4096")
    assert (heard["status"][-1]["clock_ppm"], heard["status"][-1]["carrier_offset"]) == pytest.approx(
        (10, 37.3), abs=0.5
    )
    profile = np.median(abs(np.fromfile(tmp_path / "taps.cf32", np.complex64).reshape(-1, 32)) ** 2, axis=0)
    assert profile[7 + 6] / profile[7] == pytest.approx(0.1, rel=0.1)
    assert "rms_delay_spread=1.7" in heard["errors"]

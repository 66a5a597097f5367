"""The link's examples, run as a user would."""

import argparse
import socket
from concurrent.futures import ThreadPoolExecutor

import pytest

from grflag._bench.radios import run_example
from grflag._commands import example

import fading
from harness import GRFLAG, ROOT, free_address, succeed

pytestmark = pytest.mark.usefixtures("warm")


@pytest.fixture(scope="module")
def scripts(tmp_path_factory):
    folder, names = tmp_path_factory.mktemp("examples"), ("flag_link", "usrp_link_send", "usrp_link_receive")
    succeed(*GRFLAG, "companion", "--compile", folder, *(ROOT / "grc" / "examples" / f"{name}.grc" for name in names))
    return {name: folder / f"{name}.py" for name in names}


@pytest.fixture(autouse=True)
def compiled_once(scripts, monkeypatch):
    for module in ("_bench.radios", "_commands.example"):
        monkeypatch.setattr(f"grflag.{module}.compiled", lambda graph, _: scripts[graph.stem])


def send_file(folder, name, options):
    arguments = ["--file", str(folder / name), "--output", str(folder / "received"), *options.split()]
    return example.run(argparse.Namespace(name="flag_link", arguments=arguments))


def test_a_file_crosses_gnu_radios_fading_model(tmp_path, random, capfd):
    (sent := tmp_path / "sent").write_bytes(random.bytes(10_123))
    assert send_file(tmp_path, "sent", "--modulation 16qam --snr-db 23 --doppler 4") == 0
    assert "21 of 21 packets" in capfd.readouterr().out
    assert (tmp_path / "received").read_bytes() == sent.read_bytes()


@pytest.mark.parametrize(("name", "cause"), [("sent", "did not arrive whole"), ("absent", "No such file")])
def test_a_file_that_does_not_arrive_is_an_error_and_is_not_written(tmp_path, name, cause, capfd):
    (tmp_path / "sent").write_bytes(bytes(1000))
    assert send_file(tmp_path, name, "--snr-db 0") > 0
    errors = capfd.readouterr().err
    assert cause in errors and "Traceback" not in errors and not (tmp_path / "received").exists()


def test_datagrams_go_from_one_radio_to_another_on_the_stand_in(tmp_path, scripts):
    """A datagram is sent again until it arrives, since the radios take a while to start."""
    packets, entry, rate = fading.packets(10), int(free_address().rpartition(":")[2]), 2e5
    sender = {"script": str(scripts["usrp_link_send"]), "samp_rate": rate, "port": entry}
    scene = {"sequences": "radio4096", "frames": 1, "targets": [(0, 0, 60), (6.4, 1.5, 56)], "sender": sender}
    scene |= {"clock_ppm": 10, "carrier_offset": 37.3, "noise_db": -50}
    with socket.socket(type=socket.SOCK_DGRAM) as user, ThreadPoolExecutor() as pool:
        user.bind(("127.0.0.1", 0))
        user.settimeout(0.05)
        arguments = "--samp-rate", rate, "--port", user.getsockname()[1]
        radios = pool.submit(run_example, "usrp_link_receive", tmp_path, scene, 2, *arguments, listening=False)
        received = set()
        while not radios.done():
            try:
                received.add(user.recv(2**16))
            except TimeoutError:
                for packet in set(packets) - received:
                    user.sendto(packet, ("127.0.0.1", entry))
    assert received == set(packets)
    assert "'locks': 1" in radios.result()["errors"]

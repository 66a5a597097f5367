"""The commands that need GNU Radio."""

import json
import signal
import subprocess

import pytest
from gnuradio import blocks, flag, gr

from harness import GRFLAG, free_address, started


def test_demo(warm):
    with started(*GRFLAG, "demo", "--seconds", 0.3) as process:
        output, errors = process.communicate()
    assert process.returncode == 0, errors
    assert "2196 of 2196 echoes found, 0 ghosts" in output


def test_ctrl_c_stops_the_demo(warm):
    with started(*GRFLAG, "demo", "--seconds", 10) as process:
        process.stdout.readline()
        with pytest.raises(Exception, match="timed out"):
            process.wait(1.5)
        process.send_signal(signal.SIGINT)
        assert "Traceback" not in process.communicate()[1]
    assert process.returncode == 130


def test_a_port_in_use_gets_status_2(warm):
    sink = flag.zmq_sink(free_address())
    with started(*GRFLAG, "demo", "--address", sink.address) as process:
        assert f"{sink.address}: cannot publish there: Address already in use" in process.communicate()[1]
    assert process.returncode == 2


def test_listen_prints_topics_until_its_count_or_a_closed_pipe(warm):
    graph, detector, sink = gr.top_block(), flag.detector("n1024"), flag.zmq_sink("tcp://127.0.0.1:*")
    channel = flag.channel("n1024", [(90, 20, 40)], sample_rate=1e7, carrier=77e9)
    graph.connect(flag.transmitter("n1024"), blocks.throttle(8, 1e6), channel, detector)
    for port in ("detections", "status"):
        graph.msg_connect(detector, port, sink, port)
    graph.start()
    try:
        with started(*GRFLAG, "listen", sink.address, "--topic", "status", "--count", 2) as process:
            first, second = map(json.loads, process.communicate()[0].splitlines())
        assert first["frames"] < second["frames"]
        with started(*GRFLAG, "listen", sink.address) as process:
            assert json.loads(process.stdout.readline())["range_m"] == pytest.approx(90, abs=1)
            process.stdout.close()
            assert (process.wait(), process.stderr.read()) == (0, "")
    finally:
        graph.stop()
        graph.wait()


def test_gnu_radios_log_stays_out_of_a_commands_output():
    script = (
        "import contextlib, grflag._main as m\n"
        "with contextlib.suppress(SystemExit): m.main(['nothing'])\n"
        "from gnuradio import gr; gr.logger('any').warn('a remark')"
    )
    done = subprocess.run([GRFLAG[0], "-c", script], capture_output=True, text=True)
    assert "a remark" in done.stderr and not done.stdout

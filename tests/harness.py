"""Running commands, subscribers and windows as a user would."""

import contextlib
import json
import os
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

ROOT = Path(__file__).parents[1]
PYTHON = sys.executable  # It starts cold, even under the fixture `warm`.
GRFLAG = [PYTHON, "-m", "grflag"]

# It prints every message as [topic, records], until the last status.
_SUBSCRIBER = """
import json, sys, zmq
sys.modules["gnuradio"] = sys.modules["pmt"] = sys.modules["flagcore"] = None
socket = zmq.Context().socket(zmq.SUB)
socket.rcvtimeo = 120_000
socket.subscribe("")
socket.connect(sys.argv[1])
print(flush=True)
final = False
while not final:
    topic, lines = socket.recv_multipart()
    records = [json.loads(line) for line in lines.splitlines()]
    print(json.dumps([topic.decode(), records]))
    final = topic == b"status" and records[-1]["final"]
"""


def succeed(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def free_address():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"tcp://127.0.0.1:{probe.getsockname()[1]}"


@contextlib.contextmanager
def started(*command, **options):
    """A process that is killed on the way out."""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(list(map(str, command)), **pipes | options) as process:
        try:
            yield process
        finally:
            process.kill()


@contextlib.contextmanager
def subscriber(address):
    """Yields a dict that, on the way out, is filled with each topic's records by a process with only pyzmq."""
    heard = {"detection": [], "status": [], "track": []}
    with started(PYTHON, "-c", _SUBSCRIBER, address) as process:
        process.stdout.readline()
        yield heard
        for topic, records in map(json.loads, process.stdout):
            heard[topic] += records
        assert process.wait() == 0, process.stderr.read()


def as_array(records):
    names = list(records[0])
    rows = [tuple(np.nan if record[name] is None else record[name] for name in names) for record in records]
    return np.array(rows, [(name, float) for name in names])


def from_lines(text):
    return as_array([json.loads(line) for line in text.splitlines()])


def wait_for(condition, seconds=90):
    end = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < end, "the condition never came true"
        time.sleep(0.02)
    return result


@contextlib.contextmanager
def virtual_screen():
    """Yields an environment whose DISPLAY is a new Xvfb."""
    command = ["Xvfb", "-displayfd", 1, "-screen", 0, "1400x900x24", "-nolisten", "tcp", "-noreset"]
    with started(*command, stderr=subprocess.DEVNULL) as server:
        environment = {
            name: value for name, value in os.environ.items() if name not in ("QT_QPA_PLATFORM", "WAYLAND_DISPLAY")
        }
        yield environment | {"DISPLAY": f":{server.stdout.readline().strip()}"}
        server.terminate()
        server.wait()

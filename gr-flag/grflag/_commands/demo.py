import argparse
import json
import subprocess
import sys
import tempfile
import time
from typing import Any

import numpy as np

from flagcore import load
from flagcore._checks import real
from flagcore._units import Scale

from .._install import require_gnuradio, require_screen
from .._terminal import say, table

SET, SAMPLE_RATE, CARRIER = "n4096", 10e6, 77e9
TARGETS = [(310.0, 27.0, 35.0), (620.0, -41.0, 25.0), (845.0, 9.0, 45.0)]  # Metres, m/s and dB
_TOLERANCE = 0.25  # Bins
# The scene of live_display.grc. It runs in real time, at a rate that leaves a laptop idle.
_GUI_RATE, _GUI_TARGETS = 2e6, [(1500.0, 27.0, 35.0), (600.0, -41.0, 25.0), (3800.0, 9.0, 45.0)]


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--gui", action="store_true", help="open the live display, with sliders for a target")
    add("--seconds", type=float, metavar="S", help="of signal (default 1; with --gui, until the window closes)")
    add("--address", default="tcp://127.0.0.1:*", help="to publish on (default: a free port on loopback)")


def run(options: argparse.Namespace) -> int:
    seconds = None if options.seconds is None else real("seconds", options.seconds, 0.01, 1e5 if options.gui else 10)
    require_gnuradio()
    return _run_window(seconds, options.address) if options.gui else _run_headless(seconds or 1.0, options.address)


def _radar(rate: float, targets: list, limiter: Any, sink: Any) -> tuple[Any, Any, Any]:
    """transmitter -> limiter -> channel -> detector -> sink. Returns the flowgraph, channel and detector."""
    from gnuradio import flag, gr

    graph = gr.top_block()
    channel = flag.channel(SET, targets, sample_rate=rate, carrier=CARRIER * rate / SAMPLE_RATE, move=True)
    detector = flag.detector(SET, pfa=1e-9)
    limiter.set_min_output_buffer(0, 2**16)
    graph.connect(flag.transmitter(SET), limiter, channel, detector)
    for port in ("detections", "status"):
        graph.msg_connect(detector, port, sink, port)
    return graph, channel, detector


def _run_headless(seconds: float, address: str) -> int:
    from gnuradio import blocks, flag, gr

    length = load(SET).length
    frames = round(seconds * SAMPLE_RATE / length)
    sink = flag.zmq_sink(address, wait=30)
    say("Starting the detector. The first start compiles it, which takes about half a minute.")
    graph, _, detector = _radar(SAMPLE_RATE, TARGETS, blocks.head(gr.sizeof_gr_complex, frames * length), sink)
    print(f"transmitter -> channel -> detector -> {sink.address} -> grflag listen")
    print(f"set {SET}, {SAMPLE_RATE / 1e6:g} MS/s, {CARRIER / 1e9:g} GHz, {seconds:g} s of signal\n", flush=True)
    listen = [sys.executable, "-m", "grflag", "listen", sink.address, "--json", "--until-end"]
    with (
        tempfile.TemporaryFile() as heard,
        subprocess.Popen(listen, stdout=heard, start_new_session=True) as subscriber,
    ):
        try:
            graph.start()
            began = time.perf_counter()
            graph.wait()
            elapsed = time.perf_counter() - began
            if detector.status()["frames"] < frames and not detector.error:  # GNU Radio's wait() swallows Ctrl-C.
                raise KeyboardInterrupt
            subscriber.wait(20)
        except subprocess.TimeoutExpired:
            say("The subscriber never saw the end of the stream.")
        finally:
            graph.stop()
            graph.wait()
            subscriber.kill()
        heard.seek(0)
        found = [json.loads(line) for line in heard if line.endswith(b"\n")]

    agree = compare(found, frames, length)
    print(f"throughput: {frames * length / elapsed / 1e6:.1f} MS/s with the simulator (grflag bench: the detector)")
    print("found and true agree" if agree else "FOUND AND TRUE DISAGREE")
    return 0 if agree else 1


def compare(found: list[dict], frames: int, length: int) -> bool:
    """Print found beside true for three frames. True if every frame has every target, and nothing else."""
    scale = Scale.of(length, SAMPLE_RATE, CARRIER)
    numbers, ranges, velocities = (
        np.array([(d["frame"], d["range_m"], d["velocity_mps"]) for d in found]).reshape(-1, 3).T
    )
    rows, hits = [], 0
    for start, velocity, _ in TARGETS:
        truth = start - velocity * numbers * length / SAMPLE_RATE
        near = (
            np.maximum(abs(ranges - truth) / scale.range_m, abs(velocities - velocity) / scale.velocity_mps)
            < _TOLERANCE
        )
        hits += len(set(numbers[near]))
        for index in np.flatnonzero(near & np.isin(numbers, [0, frames // 2, frames - 1])):
            rows.append(
                (numbers[index] * length / SAMPLE_RATE, truth[index], ranges[index], velocity, velocities[index])
            )
    header = ("time (s)", "true range (m)", "found", "true velocity (m/s)", "found")
    print(table(header, ([f"{value:.2f}" for value in row] for row in sorted(rows))))
    print(f"\n{frames} frames: {hits} of {frames * len(TARGETS)} echoes found, {len(found) - hits} ghosts")
    return hits == frames * len(TARGETS) == len(found)


def _run_window(seconds: float | None, address: str) -> int:
    require_screen()
    from gnuradio import blocks, flag, gr

    from .. import _gui

    application = _gui.application()
    sink, tracker, display = flag.zmq_sink(address), flag.tracker(), flag.display(SET)
    graph, channel, detector = _radar(_GUI_RATE, _GUI_TARGETS, blocks.throttle(gr.sizeof_gr_complex, _GUI_RATE), sink)
    for port, block in [
        ("detections", tracker),
        ("status", tracker),
        *((p, display) for p in ("detections", "status", "method")),
    ]:
        graph.msg_connect(detector, port, block, port)
    for block in (display, sink):
        graph.msg_connect(tracker, "tracks", block, "tracks")
    limits = {"Range (m)": (0, 4500), "Velocity (m/s)": (-75, 75), "SNR (dB)": (0, 70)}
    sliders = {name: (*ends, round(first)) for (name, ends), first in zip(limits.items(), _GUI_TARGETS[0], strict=True)}
    window = _gui.with_sliders(
        display.qwidget(), sliders, lambda *first: channel.set_targets([first, *_GUI_TARGETS[1:]])
    )
    say(f"Publishing on {sink.address}")
    graph.start()
    try:
        _gui.show(window, "gr-flag demo", seconds)
    finally:
        graph.stop()
        graph.wait()
    del application
    return 1 if any(block.error for block in (detector, channel, tracker, display, sink)) else 0

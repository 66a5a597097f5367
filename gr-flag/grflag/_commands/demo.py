import argparse
import json
import subprocess
import sys
import tempfile
import time
from typing import Any

import numpy as np

from flagcore import Detector, FlagError, Simulator, Tracker, calibrate, load, score, simulate
from flagcore.support import real, whole

from .._install import require_gnuradio, require_screen
from .._terminal import bar, say, table

SET, SAMPLE_RATE, CARRIER = "n4096", 10e6, 77e9
TARGETS = [(310.0, 27.0, 35.0), (620.0, -41.0, 25.0), (845.0, 9.0, 45.0)]  # Metres, m/s and dB
_STREET_SET = "radio65536"
_MOST_INTEGRATED = 64
_PFA, _TOLERANCE = 1e-9, 0.25  # The second is in bins.
_FIELDS = np.dtype([("frame", "i8"), ("delay", "f8"), ("doppler", "f8")])
# The scene of live_display.grc. It runs in real time, at a rate that leaves a laptop idle.
_GUI_RATE, _GUI_TARGETS = 2e6, [(1500.0, 27.0, 35.0), (600.0, -41.0, 25.0), (3800.0, 9.0, 45.0)]


EXAMPLE = "grflag demo --seconds 0.2"


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--gui", action="store_true", help="open the live display, with sliders for a target")
    add("--scene", choices=["street"], help="a B210 among walls, trees and packets, with a walker and a car")
    add("--integrate", type=int, default=1, metavar="K", help="frames in a CPI, with --scene or --gui (default 1)")
    add("--seconds", type=float, metavar="S", help="of signal (default 1; with --gui, until the window closes)")
    add("--address", default="tcp://127.0.0.1:*", help="to publish on (default: a free port on loopback)")


def run(options: argparse.Namespace) -> int:
    seconds = None if options.seconds is None else real("seconds", options.seconds, 0.01, 1e5 if options.gui else 10)
    whole("integrate", options.integrate, 1, _MOST_INTEGRATED)
    if options.scene and not options.gui:
        return _run_street(seconds or 1.5, options.integrate)
    if options.integrate != 1 and not options.gui:
        raise FlagError("--integrate needs --scene or --gui")
    require_gnuradio()
    if options.gui:
        return _run_window(seconds, options.address, options.scene, options.integrate)
    return _run_headless(seconds or 1.0, options.address)


def _street_options(integrate: int) -> dict[str, Any]:
    """As the manual says: calibrate on a cable, and remove the clutter."""
    say("Calibrating on the cable.")
    return {
        "calibration": calibrate(_STREET_SET, simulate(_STREET_SET, scene="cable", frames=40)),
        "clutter": True,
        "min_delay": 0,
        "integrate": integrate,
    }


def _run_street(seconds: float, integrate: int) -> int:
    simulator, tracker = Simulator(_STREET_SET, scene="street"), Tracker()
    options = _street_options(integrate)
    detector = Detector(_STREET_SET, sample_rate=simulator.sample_rate, carrier=simulator.carrier, **options)
    records, frames = [tracker.finish()], round(seconds * SAMPLE_RATE / simulator.size)
    with bar("the street") as progress:
        for frame in range(frames):
            records += [tracker.process(detector.process(np.asarray(piece))) for piece in simulator.step()]
            if progress:
                progress(frame + 1, frames)
    tracks = np.concatenate([*records, tracker.finish()])
    print(f"A walker and a car, under 85 dB of leakage, among 20 fixed echoes, two trees and packets: {seconds:g} s\n")
    ends = [
        own[index]
        for number in np.unique(tracks["track"])
        for own in [tracks[tracks["track"] == number]]
        for index in (0, -1)
    ]
    rows = (
        [str(end["track"]), *(f"{end[name]:.2f}" for name in ("time_s", "range_m", "velocity_mps"))] for end in ends
    )
    print(table(("track", "time (s)", "range (m)", "velocity (m/s)"), rows))
    print(f"\n{len(ends) // 2} tracks, from {detector.status()['detections']} detections")
    return int(seconds > 0.5 and len(ends) != 4)


def _radar(sequences: str, blocks: list[Any], sink: Any, **options: Any) -> tuple[Any, Any]:
    """The `blocks` in a row, then a detector, and then the sink. Returns the flowgraph and the detector."""
    from gnuradio import flag, gr

    graph, detector = gr.top_block(), flag.detector(sequences, **options)
    graph.connect(*blocks, detector)
    for port in ("detections", "status"):
        graph.msg_connect(detector, port, sink, port)
    return graph, detector


def _simulated(rate: float, targets: list, limiter: Any) -> list[Any]:
    from gnuradio import flag

    limiter.set_min_output_buffer(0, 2**16)
    channel = flag.channel(SET, targets, sample_rate=rate, carrier=CARRIER * rate / SAMPLE_RATE, move=True)
    return [flag.transmitter(SET), limiter, channel]


def _run_headless(seconds: float, address: str) -> int:
    from gnuradio import blocks, flag, gr

    length = load(SET).length
    frames = round(seconds * SAMPLE_RATE / length)
    sink = flag.zmq_sink(address, wait=30)
    head = blocks.head(gr.sizeof_gr_complex, frames * length)
    graph, detector = _radar(SET, _simulated(SAMPLE_RATE, TARGETS, head), sink, pfa=_PFA)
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
    scale, (starts, velocities, _) = load(SET).bins(SAMPLE_RATE, CARRIER), np.transpose(TARGETS)
    numbers, speeds = np.repeat(np.arange(frames), len(TARGETS)), np.tile(velocities, frames)
    ranges = np.tile(starts, frames) - speeds * numbers * length / SAMPLE_RATE
    truth = np.rec.fromarrays([numbers, ranges / scale.range_m, speeds / scale.velocity_mps], _FIELDS)
    heard = [(d["frame"], d["range_m"] / scale.range_m, d["velocity_mps"] / scale.velocity_mps) for d in found]
    result = score(np.array(heard, _FIELDS), truth, within=_TOLERANCE)
    rows = [
        (
            numbers[true] * length / SAMPLE_RATE,
            ranges[true],
            found[seen]["range_m"],
            speeds[true],
            found[seen]["velocity_mps"],
        )
        for true, seen in result.pairs
        if numbers[true] in (0, frames // 2, frames - 1)
    ]
    header = ("time (s)", "true range (m)", "found", "true velocity (m/s)", "found")
    print(table(header, ([f"{value:.2f}" for value in row] for row in sorted(rows))))
    print(f"\n{frames} frames: {result.found} of {len(truth)} echoes found, {result.ghosts} ghosts")
    return not (result.missed or result.ghosts)


def _run_window(seconds: float | None, address: str, scene: str | None, integrate: int) -> int:
    require_screen()
    from gnuradio import blocks, flag, gr

    from .. import _gui
    from .._street import Street

    _gui.application()
    sink, tracker, display = flag.zmq_sink(address), flag.tracker(), flag.display(_STREET_SET if scene else SET)
    window = display.qwidget()
    if scene:
        street = Street(_STREET_SET, integrate)
        live: Any = {"sample_rate": street.sample_rate, "carrier": street.carrier, "workers": 2, "shed": True}
        graph, detector = _radar(_STREET_SET, [street], sink, **_street_options(integrate), **live)
    else:
        *_, channel = radio = _simulated(_GUI_RATE, _GUI_TARGETS, blocks.throttle(gr.sizeof_gr_complex, _GUI_RATE))
        graph, detector = _radar(SET, radio, sink, pfa=_PFA, integrate=integrate)
        limits = {"Range (m)": (0, 4500), "Velocity (m/s)": (-75, 75), "SNR (dB)": (0, 70)}
        sliders = {
            name: (*ends, round(first)) for (name, ends), first in zip(limits.items(), _GUI_TARGETS[0], strict=True)
        }
        graph.msg_connect(channel, "truth", display, "truth")
        window = _gui.with_sliders(window, sliders, lambda *first: channel.set_targets([first, *_GUI_TARGETS[1:]]))
    for port, listeners in (
        ("detections", (tracker, display)),
        ("status", (tracker, display)),
        ("method", (display, sink)),
    ):
        for block in listeners:
            graph.msg_connect(detector, port, block, port)
    for block in (display, sink):
        graph.msg_connect(tracker, "tracks", block, "tracks")
    say(f"Publishing on {sink.address}")
    graph.start()
    try:
        _gui.show(window, "gr-flag demo", seconds)
    finally:
        graph.stop()
        graph.wait()
    ours = [detector, tracker, display, sink] if scene else [detector, tracker, display, sink, channel]
    return 1 if any(block.error for block in ours) else 0

"""A long run with gaps, subscribers that come and go, and repeated starts and stops."""

import contextlib
import threading
import time
from collections.abc import Iterator

import numpy as np
from gnuradio import flag, gr

from .._subscriber import Subscriber
from .memory import resident_mb
from .rows import Row

_SET, _LENGTH, _RATE = "n4096", 4096, 10e6


def _visit(address: str, seconds: float, stalled: bool) -> None:
    with contextlib.closing(Subscriber(address)) as subscriber:
        end = time.monotonic() + seconds
        while time.monotonic() < end:
            list(subscriber.receive(0.05, most=0 if stalled else 200))
            time.sleep(0.05)


def _one_flowgraph(random: np.random.Generator, seconds: float) -> tuple[int, int]:
    """Runs three times. Returns the frames that were begun, and how many of them were not counted."""
    drops = [(at, int(random.choice([7, 5000, 100_000]))) for at in range(10**6, 10**9, 3 * 10**6)]
    channel = flag.channel(
        _SET, [(300, 20, 30)], sample_rate=_RATE, carrier=77e9, move=True, drops=drops, start_time=1.8e9
    )
    graph, detector, tracker = gr.top_block(), flag.detector(_SET, pfa=1e-12), flag.tracker()
    sink = flag.zmq_sink("tcp://127.0.0.1:*")
    graph.connect(flag.transmitter(_SET), channel, detector)
    for port in ("detections", "status"):
        graph.msg_connect(detector, port, sink, port)
        graph.msg_connect(detector, port, tracker, port)
    graph.msg_connect(tracker, "tracks", sink, "tracks")
    begun = lost = 0
    for stalled in (False, True, False):
        graph.start()
        visitor = threading.Thread(target=_visit, args=(sink.address, random.uniform(0.2, 0.9) * seconds / 3, stalled))
        visitor.start()
        time.sleep(seconds / 3)
        graph.stop()
        graph.wait()
        visitor.join()
        lost, before = detector.status()["lost_samples"], lost
        begun += -(-(detector.nitems_read(0) + lost - before) // _LENGTH)
    status = detector.status()
    uncounted = begun - status["frames"] - status["dropped_frames"]  # The last frame may be unfinished.
    return begun, max(uncounted - 1, -uncounted, 0) + abs(status["detections"] - status["frames"])


def rows(seconds: float) -> Iterator[Row]:
    random, frames, wrong, sizes = np.random.default_rng(0), 0, 0, []
    for _ in range(rounds := 20):
        passed, uncounted = _one_flowgraph(random, seconds / rounds)
        frames, wrong = frames + passed, wrong + uncounted
        sizes.append(resident_mb())
    yield Row(f"Soak: frames uncounted or wrong, of {frames}", wrong, "frames", high=0)
    growth = np.median(sizes[-5:]) / np.median(sizes[5:10])
    yield Row("Soak: memory, last quarter over second", float(growth), "x", high=1.05, note=f"{sizes[-1]:.0f} MB")

"""The blocks in real flowgraphs: their overhead, and the rate and delay that they hold in real time."""

import contextlib
import itertools
import json
import os
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from gnuradio import blocks, flag, gr
from gnuradio.flag._block import LARGE_BUFFER, Block
from gnuradio.flag._receiver import LARGEST_CALL

import flagcore

from .core import SET
from .rows import Row
from .timing import ALL_CORES, Rival, Workload, WrongResult, on_cores, take_turns

_REPEATS = 16
_UNITS: dict[str, Any] = {"sample_rate": 10e6, "carrier": 77e9}


class _Idle(Block, gr.sync_block):
    """A Python sink that does nothing, with the detector's buffers."""

    def __init__(self) -> None:
        gr.sync_block.__init__(self, "idle", [np.complex64], None)
        self.set_output_multiple(LARGEST_CALL)

    def work(self, input_items: list[np.ndarray], output_items: list[np.ndarray]) -> int:
        return len(input_items[0])


class _Paced(Block, gr.sync_block):
    """Releases samples as a radio would: by the clock, about a millisecond's worth at a time."""

    def __init__(self, samples: np.ndarray, rate: float, seconds: float) -> None:
        gr.sync_block.__init__(self, "paced", None, [np.complex64])
        self._samples, self._rate, self._total, self._sent = samples, rate, int(rate * seconds), 0
        self.began = 0.0

    def work(self, input_items: list[np.ndarray], output_items: list[np.ndarray]) -> int:
        self.began = self.began or time.monotonic()
        if self._sent >= self._total:
            return -1
        time.sleep(max(self.began + self._sent / self._rate + 1e-3 - time.monotonic(), 0))
        due = int((time.monotonic() - self.began) * self._rate) - self._sent
        piece = self._samples[self._sent % len(self._samples) :][: min(due, len(output_items[0]))]
        output_items[0][: len(piece)] = piece
        self._sent += len(piece)
        return len(piece)


def _graph(*chain: Any) -> Any:
    graph = gr.top_block()
    graph.connect(*chain)
    return graph


@contextlib.contextmanager
def _recorded(work: Workload, repeats: int) -> Iterator[Callable[[], Any]]:
    """Yields a maker of file sources that play the workload `repeats` times."""
    with tempfile.NamedTemporaryFile() as stream:
        for _ in range(repeats):
            stream.write(work.samples.tobytes())
        stream.flush()
        yield lambda: blocks.file_source(gr.sizeof_gr_complex, stream.name)


def _subscribe(graph: Any, detector: Any) -> Callable[[], np.ndarray]:
    """Add a ZMQ sink and a subscriber on another core. Returns a call for its (time, frame, count) rows."""
    sink = flag.zmq_sink("tcp://127.0.0.1:*")
    for port in ("detections", "status"):
        graph.msg_connect(detector, port, sink, port)
    with on_cores(slice(1, None)):
        probe = subprocess.Popen([sys.executable, "-m", "grflag._bench.probe", sink.address], stdout=subprocess.PIPE)
    assert probe.stdout
    probe.stdout.readline()
    time.sleep(0.2)  # For its subscription to arrive.
    return lambda: np.array(json.loads(probe.communicate()[0] or "[]")).reshape(-1, 3)


def _detecting(
    work: Workload,
    source: Callable[[], Any],
    repeats: int,
    attach: Callable[[Any, Any], Any] | None = None,
    **options: Any,
) -> Rival:
    """The detector block on the recorded workload. `attach` adds outputs, and returns a check of its own."""
    expected = repeats * sum(map(len, work.scenes)) or len(
        flagcore.detect(work.flags, np.tile(work.samples, repeats), **options)
    )

    def prepare() -> Callable[[], Any]:
        graph = _graph(source(), detector := flag.detector(work.flags, **_UNITS, **options))
        if ALL_CORES:
            detector.set_processor_affinity(ALL_CORES[:1])
        check = attach(graph, detector) if attach else lambda: True
        return lambda: (graph.run(), detector, check)

    return Rival(
        repeats * len(work.samples), prepare, lambda run: run[2]() and run[1].status()["detections"] == expected > 0
    )


def _idling(source: Callable[[], Any], count: int) -> Rival:
    def prepare() -> Callable[[], int]:
        graph = _graph(source(), sink := _Idle())
        return lambda: (graph.run(), sink.nitems_read(0))[1]

    return Rival(count, prepare, lambda read: read == count, finds=False)


def overhead_rows(rounds: int) -> Iterator[Row]:
    work = Workload.of(flagcore.load(SET), 1)

    def publish(graph: Any, detector: Any) -> Callable[[], bool]:
        arrivals = _subscribe(graph, detector)
        return lambda: arrivals()[:, 2].sum() == _REPEATS * len(work.scenes)

    with _recorded(work, _REPEATS) as source:
        rivals = {
            "core": work.core(_REPEATS),
            "idle": _idling(source, _REPEATS * len(work.samples)),
            "block": _detecting(work, source, _REPEATS),
            "zmq": _detecting(work, source, _REPEATS, publish),
        }
        rates = take_turns(rivals, 2 * rounds)
    slower = min(rates["core"], rates["idle"])
    yield Row("The block, over the core or an idle Python block", rates["block"] / slower, "x", rates["block"], low=0.7)
    yield Row("ZMQ with a subscriber, over no output", rates["zmq"] / rates["block"], "x", rates["zmq"], low=0.8)


def transmitter_rows(rounds: int) -> Iterator[Row]:
    flags, count = flagcore.load(SET), 2**24 * _REPEATS
    period = flags.samples()

    def drained(make_source: Callable[[], Any]) -> Rival:
        def prepare() -> Callable[[], int]:
            graph = _graph(source := make_source(), sink := blocks.null_sink(gr.sizeof_gr_complex))
            source.set_min_output_buffer(0, 2 * LARGE_BUFFER)  # The same for both rivals.

            def run() -> int:
                graph.start()
                while sink.nitems_read(0) < count and not getattr(source, "error", None):
                    time.sleep(0.002)
                graph.stop()
                graph.wait()
                return sink.nitems_read(0)

            return run

        return Rival(count, prepare, lambda read: read >= count, finds=False)

    rivals = {
        "ours": drained(lambda: flag.transmitter(flags)),
        "stock": drained(lambda: blocks.vector_source_c(period, True)),
    }
    rates = take_turns(rivals, 2 * rounds)
    yield Row("Transmitter, over the vector source", rates["ours"] / rates["stock"], "x", rates["ours"], low=0.8)


def display_rows(rounds: int, street: bool) -> Iterator[Row]:
    """The window is really drawn, on an off-screen surface, on another core than the detector's."""
    os.environ["QT_QPA_PLATFORM"] = "offscreen"
    from .. import _gui

    application, work = _gui.application(), Workload.of(flagcore.load(SET), 1)

    def showing(graph: Any, detector: Any) -> Callable[[], bool]:
        display, run = flag.display(work.flags), graph.run
        for port in ("detections", "status", "method"):
            graph.msg_connect(detector, port, display, port)
        view, loop = display.qwidget(), _gui.QtCore.QEventLoop()
        view.setAttribute(_gui.QtCore.Qt.WA_DeleteOnClose)
        view.resize(1100, 640)
        view.show_status(detector.status())  # The axes are laid out once, before the timing.
        view.show()
        application.processEvents()

        def run_behind() -> None:
            threading.Thread(target=lambda: (run(), _gui.QtCore.QMetaObject.invokeMethod(loop, "quit", 2))).start()
            loop.exec_()

        graph.run = run_behind
        return lambda: view.close() and len(view.dots.points) > 0 and view.targets.image.image is not None

    repeats = 4 * _REPEATS  # Long enough for several redraws.
    with on_cores(slice(1, 2)), _recorded(work, repeats) as source:
        rivals = {"block": _detecting(work, source, repeats), "display": _detecting(work, source, repeats, showing)}
        rates = take_turns(rivals, 2 * rounds - 1)
    yield Row("With the display, over without", rates["display"] / rates["block"], "x", rates["display"], low=0.9)
    if street:
        work = Workload(flagcore.load("radio65536"), [], flagcore.simulate("radio65536", scene="street", frames=150))
        options = {
            "calibration": flagcore.calibrate(work.flags, flagcore.simulate(work.flags, scene="cable")),
            "clutter": True,
        }
        with on_cores(slice(1, 2)), _recorded(work, 1) as source:
            rivals = {
                name: _detecting(work, source, 1, attach, **options)
                for name, attach in (("block", None), ("display", showing))
            }
            rates = take_turns(rivals, 3)
        yield Row("The same on the street", rates["display"] / rates["block"], "x", rates["display"], low=0.9)


def _delays(work: Workload, rate: float, seconds: float) -> np.ndarray:
    """For each frame, the time from its last sample to its detection's arrival at the subscriber."""
    graph = _graph(source := _Paced(work.samples, rate, seconds), detector := flag.detector(work.flags, **_UNITS))
    if ALL_CORES:  # A radio does not wait for the detector's core.
        source.set_processor_affinity(ALL_CORES[-1:])
    arrivals = _subscribe(graph, detector)
    graph.run()
    times, _, counts = arrivals().T
    if not 0 < counts.sum() == detector.status()["frames"]:
        raise WrongResult("real time: the subscriber did not get one detection a frame")
    return (
        np.repeat(times, counts.astype(int)) - source.began - np.arange(1, counts.sum() + 1) * work.flags.length / rate
    )


def real_time_rows(seconds: float, step: float) -> Iterator[Row]:
    """The rate falls from the offline one by a factor of `step` at a time, until it is held for `seconds`."""
    work = Workload.of(flagcore.load(SET), 1)
    ceiling = take_turns({"core": work.core(_REPEATS)}, 3)["core"] * 1e6
    for rate in (ceiling * step**power for power in itertools.count(1)):
        delays = _delays(work, rate, seconds)
        if np.median(delays[-len(delays) // 10 :]) < 0.02 or rate < 1e5:  # A backlog would have grown by then.
            break
    yield Row("Highest rate held with no backlog, one target", rate / 1e6, "MS/s")
    yield Row("The same, over the offline rate", rate / ceiling, "x", low=0.7)
    slowest = 1e3 * np.percentile(_delays(work, rate / 2, seconds), 99)
    yield Row(
        "99th-percentile delay at half that rate",
        slowest,
        "ms",
        rate / 2e6,
        high=round(20 + 2e3 * work.flags.length / rate, 1),
    )

"""A flowgraph that changes while it runs: locks, blocks that join, setters and buffer limits."""

import contextlib
import time

import numpy as np
import pmt
import pytest
import zmq
from gnuradio import blocks, channels, filter, flag, gr

import flagcore

import model
from harness import wait_for

UNITS = {"sample_rate": 1e6, "carrier": 77e9}


class Catcher(gr.sync_block):
    """Keeps the samples' sizes and the transmit times, and is slow like a radio."""

    def __init__(self, pause=0.0):
        gr.sync_block.__init__(self, "catcher", [np.complex64], None)
        self.pieces, self.times, self.sizes, self.pause = [], [], [], pause

    def work(self, inputs, outputs):
        self.pieces.append(abs(inputs[0]))
        self.sizes.append(len(inputs[0]))
        tags = self.get_tags_in_window(0, 0, len(inputs[0]), pmt.intern("tx_time"))
        self.times += [sum(pmt.to_python(tag.value)) for tag in tags]
        time.sleep(self.pause)
        return len(inputs[0])


@contextlib.contextmanager
def running(graph):
    graph.start()
    try:
        yield
    finally:
        graph.stop()
        graph.wait()


def go_on(detector, frames=30):
    goal = detector.status()["frames"] + frames
    wait_for(lambda: detector.status()["frames"] > goal)


def stored(graph, block, port):
    graph.msg_connect(block, port, store := blocks.message_debug(), "store")
    return lambda: [pmt.to_python(store.get_message(index)) for index in range(store.num_messages())]


def stamped(samples, stamps, **more):
    values = [(at, "rx_time", pmt.make_tuple(pmt.from_uint64(5), pmt.from_double(time))) for at, time in stamps.items()]
    values += [(0, key, pmt.from_double(value)) for key, value in more.items()]
    tags = [gr.python_to_tag({"offset": at, "key": pmt.intern(key), "value": value}) for at, key, value in values]
    return blocks.vector_source_c(samples, False, 1, tags)


def test_a_lock_says_that_a_files_place_is_lost_and_is_no_end(flags, caplog):
    graph, detector, sink = gr.top_block(), flag.detector(flags), flag.zmq_sink("tcp://127.0.0.1:*", wait=60)
    graph.connect(blocks.vector_source_c(model.noise(99_999), True), blocks.throttle(8, 2e5), detector)
    graph.msg_connect(detector, "status", sink, "status")
    with zmq.Context.instance().socket(zmq.SUB) as socket:
        socket.rcvtimeo = 60_000
        socket.subscribe("status")
        socket.connect(sink.address)
        with running(graph):
            go_on(detector)
            graph.lock()
            graph.unlock()
            while b"timing is lost" not in (line := socket.recv_multipart()[1]):
                assert b'"final": false' in line
            assert "no signal" not in caplog.text
        while b'"final": true' not in socket.recv_multipart()[1]:
            pass
    assert "no signal" in caplog.text


def test_a_block_that_is_taken_out_ends_its_stream(flags, caplog):
    graph, detector, source = gr.top_block(), flag.detector(flags), blocks.throttle(8, 2e5)
    graph.connect(blocks.null_source(8), source, detector)
    graph.connect(source, blocks.null_sink(8))
    with running(graph):
        go_on(detector)
        graph.lock()
        graph.disconnect(source, detector)
        graph.unlock()
        assert "all zeros" in caplog.text


@pytest.mark.parametrize("ours", [False, True])
def test_a_detector_that_joins_has_true_ranges_or_says_that_it_may_not(flags, ours):
    graph, detector, throttle = gr.top_block(), flag.detector(flags, pfa=1e-12), blocks.throttle(8, 1e6)
    radio = flag.transmitter(flags), flag.channel(flags, zip([900], [5], [35], strict=True), **UNITS)
    graph.connect(*(radio if ours else [blocks.null_source(8)]), throttle, blocks.null_sink(8))
    with running(graph):
        time.sleep(0.1)
        graph.lock()
        graph.connect(throttle, detector)
        found = stored(graph, detector, "detections")
        graph.unlock()
        go_on(detector)
    assert ("timing is lost" in (detector.status()["warnings"] or "")) != ours
    if ours:
        np.testing.assert_allclose(np.concatenate([each["range_m"] for each in found()]), 900, atol=15)


@pytest.mark.parametrize("source", ["unmarked", "marked", "marked and delayed"])
def test_after_a_lock_with_no_stamps_every_range_is_true(flags, source):
    """Tags that mark the frames place them again. Without those, nothing more is reported."""
    samples = model.steady(flags, [(9.3, 0, 35)], 50)
    mark = {"key": pmt.intern("frame_start"), "value": pmt.PMT_T}
    offsets = {"unmarked": [], "marked": range(0, len(samples), 1024), "marked and delayed": range(7, 50_000, 1024)}
    tags = [gr.python_to_tag(mark | {"offset": offset}) for offset in offsets[source]]
    graph, detector = gr.top_block(), flag.detector(flags, pfa=1e-12)
    graph.connect(blocks.vector_source_c(samples, True, 1, tags), blocks.throttle(8, 5e5), detector)
    found = stored(graph, detector, "detections")
    with running(graph):
        for _ in range(2):
            go_on(detector)
            graph.lock()
            graph.unlock()
        at_the_lock = detector.status()["detections"]
        go_on(detector)
    np.testing.assert_allclose(np.concatenate([each["delay"] for each in found()]), 9.3, atol=0.1)
    assert (detector.status()["detections"] > at_the_lock + 20) == (source != "unmarked")
    assert ("timing is lost" in (detector.status()["warnings"] or "")) == (source == "unmarked")


@pytest.mark.parametrize("segment", [10**6, 3000])
@pytest.mark.parametrize("noise", [0, 0.5])
def test_a_looped_file_meta_source_keeps_its_ranges(flags, detect, tmp_path, segment, noise):
    path, length = str(tmp_path / "looped.dat"), 10 * 1024 + 9
    graph = gr.top_block()
    sink = blocks.file_meta_sink(8, path, 1e6, 1, blocks.GR_FILE_FLOAT, True, segment, pmt.make_dict(), False)
    graph.connect(blocks.vector_source_c(model.steady(flags, [(-3.3, 2.2, 35)], 11)[:length]), sink)
    graph.run()
    sink.close()
    adder = blocks.add_const_cc(0) if not noise else channels.channel_model(noise, taps=[1], block_tags=False)
    found, _ = detect(flags, blocks.file_meta_source(path, True), blocks.head(8, 4 * length), adder, pfa=1e-12)
    assert len(found) >= 39 and np.ptp(found["delay"]) < 0.2


def test_a_tracker_that_joins_ends_its_tracks(flags):
    graph, detector, tracker = gr.top_block(), flag.detector(flags, pfa=1e-12), flag.tracker()
    channel = flag.channel(flags, [(900, 5, 35)], move=True, **UNITS)
    graph.connect(flag.transmitter(flags), channel, blocks.throttle(8, 1e6), detector)
    with running(graph):
        go_on(detector)
        graph.lock()
        for port in ("detections", "status"):
            graph.msg_connect(detector, port, tracker, port)
        tracks = stored(graph, tracker, "tracks")
        graph.unlock()
        wait_for(tracks)
        channel.set_targets(each for each in [])
        wait_for(lambda: not any(tracker._core._tracks.values()))


@pytest.mark.parametrize(("name", "options"), [("burst1024", {"bursts": True, "period": 5000}), ("n1024", {})])
def test_transmit_times_stay_on_their_grid_through_a_lock(name, options):
    graph, catcher = gr.top_block(), Catcher(0.01)
    graph.connect(flag.transmitter(name, start_time=3, sample_rate=1e6, **options), catcher)
    with running(graph):
        for starts in (1, 2, 3):
            goal = len(catcher.sizes) + 1
            wait_for(lambda goal=goal, starts=starts: len(catcher.sizes) > goal and len(catcher.times) >= starts)
            graph.lock()
            graph.unlock()
    frames = (np.array(catcher.times) - 3) * 1e6 / options.get("period", 1024)
    assert len(frames) > 2 and np.diff(frames).min() > 0.5
    np.testing.assert_allclose(frames, np.round(frames), atol=1e-6)


@pytest.mark.parametrize("most", [1024, 65536, 262144, 2**22])
def test_the_amplitude_changes_at_a_frames_start_whatever_the_buffer(most):
    graph, transmitter, catcher = gr.top_block(), flag.transmitter("burst1024", amplitude=0.5), Catcher(0.002)
    transmitter.set_max_output_buffer(most)
    graph.connect(transmitter, catcher)
    with running(graph):
        wait_for(lambda: sum(catcher.sizes) > 5000)
        transmitter.set_amplitude(0.25)
        wait_for(lambda: np.concatenate(catcher.pieces[-6:])[-2200:].max() < 0.3)
    samples, row = np.concatenate(catcher.pieces), abs(flagcore.load("burst1024").samples(amplitude=1 / 4)) * 4
    gains = samples[: len(samples) // 1056 * 1056].reshape(-1, 1056) @ row / (row @ row)
    assert set(np.round(gains, 4)) == {0.5, 0.25} and np.diff(gains).max() < 1e-4


def test_samples_are_ready_when_a_slow_sink_returns():
    graph, transmitter, catcher = gr.top_block(), flag.transmitter("n1024"), Catcher(0.3)
    ready, work = [], catcher.work
    catcher.work = lambda *items: (
        work(*items),
        ready.append(transmitter.nitems_written(0) - catcher.nitems_read(0) - catcher.sizes[-1]),
    )[0]
    graph.connect(transmitter, catcher)
    for _ in range(2):
        ready.clear()
        with running(graph):
            wait_for(lambda: len(ready) > 2)
        assert max(ready[:3]) >= 2**18


def test_the_detectors_setters(flags):
    graph, detector = gr.top_block(), flag.detector(flags, **UNITS)
    samples = model.steady(flags, [(0, 0, 60), (9.3, 2.25, 35)], 400)
    graph.connect(blocks.vector_source_c(samples, True), blocks.throttle(8, 5e5), detector)
    found = stored(graph, detector, "detections")

    def shows(*delays):
        return wait_for(lambda: found() and set(np.round(found()[-1]["delay"])) == set(delays))

    with running(graph):
        shows(0, 9)
        speed = detector.status()["velocity_bin_mps"]
        detector.set_carrier(38.5e9)
        detector.set_dynamic_range(10)
        shows(0)
        detector.set_pfa(1e-9)
        detector.set_clutter(True)
        shows(9)
    assert detector.status()["velocity_bin_mps"] == pytest.approx(2 * speed)
    assert detector.status()["dropped_frames"] == 0


def test_behind_a_stock_decimator(flags, detect):
    samples = np.repeat(model.steady(flags, [(9.3, 2.2, 35)], 60), 2)
    source = stamped(samples, {0: 0, 24_579: 24_579 / 2e6}, rx_rate=2e6)
    found, status = detect(flags, source, filter.fir_filter_ccf(2, [1]), sample_rate=1e6)
    assert (model.faults(found, [(9.3, 2.2)], range(60), 0.1), status["lost_samples"]) == ((0, 0), 0)


@pytest.mark.parametrize("lost", [10, 4090, 20_000])
def test_a_link_that_loses_a_message_spoils_two_frames_at_most(lost, detect):
    flags, graph, sink = flagcore.load("n4096"), gr.top_block(), blocks.vector_sink_c()
    graph.connect(stamped(model.steady(flags, [(20.3, 2.2, 35)], 60), {0: 0}, rx_rate=1e6), flag.timestamps(), sink)
    graph.run()
    tags = [tag for tag in sink.tags() if not 70_000 <= tag.offset < 70_000 + lost]
    for tag in tags:
        tag.offset -= lost * (tag.offset >= 70_000)
    source = blocks.vector_source_c(np.delete(sink.data(), slice(70_000, 70_000 + lost)), False, 1, tags)
    found, status = detect(flags, source, start_time="tagged")
    assert len(set(found["frame"][abs(found["delay"] - 20.3) > 0.1])) <= 2
    assert (found["frame"][-1], status["lost_samples"]) == (59, lost)

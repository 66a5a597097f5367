"""The blocks beside what real drivers do: several channels, late starts, silence and underflows."""

import time

import numpy as np
import pmt
import pytest
import zmq
from gnuradio import blocks, channels, flag, gr

import flagcore
from flagcore._common.records import from_line, map_from_record
from grflag._bench import world

import model
from harness import wait_for

UNITS = {"sample_rate": 10e6, "carrier": 77e9}


def tagged(samples, stamps):
    """A source whose sample i has the time stamps[i], in samples."""
    times = {at: pmt.make_tuple(pmt.from_uint64(5), pmt.from_double(index / 10e6)) for at, index in stamps.items()}
    tags = [
        gr.python_to_tag({"offset": at, "key": pmt.intern("rx_time"), "value": value}) for at, value in times.items()
    ]
    return blocks.vector_source_c(samples, False, 1, tags)


def stored(graph, block, port):
    graph.msg_connect(block, port, store := blocks.message_debug(), "store")
    return lambda: [store.get_message(index) for index in range(store.num_messages())]


def column(messages, name):
    return np.concatenate([pmt.to_python(message)[name] for message in messages()])


@pytest.mark.parametrize("gaps", [[(9000, 700)] * 2, [(9000, 700), (20_001, 5000)], [(0, 0), (9000, 3)]])
def test_receivers_stay_aligned_through_overflows(flags, gaps):
    samples, graph = model.on_array(flags, [(4.4, 2.2, 35, 25)], 60, [0, 0.5]), gr.top_block()
    detector = flag.detector(flags, antennas=[0, 0.5], **UNITS)
    for port, (row, (at, lost)) in enumerate(zip(samples, gaps, strict=True)):
        graph.connect(tagged(np.delete(row, slice(at, at + lost)), {0: 0, at: at + lost}), (detector, port))
    found = stored(graph, detector, "detections")
    graph.run()
    assert 50 < len(column(found, "delay")) == 60 - detector.status()["dropped_frames"] < 60
    np.testing.assert_allclose(column(found, "delay"), 4.4, atol=0.05)
    np.testing.assert_allclose(column(found, "angle_deg"), 25, atol=1.5)


def test_a_two_by_two_radar_in_a_flowgraph():
    array, graph = {"antennas": [0, 0.5], "transmit_antennas": [0, 1]}, gr.top_block()
    transmitter, detector = flag.transmitter("trio1024", transmit_antennas=[0, 1]), flag.detector("trio1024", **array)
    channel = flag.channel("trio1024", [(90, 20, 30, -35)], drops=[(5000, 10.5)], **array, **UNITS)
    for port in range(2):
        graph.connect((transmitter, port), blocks.head(8, 20 * 1024), (channel, port))
        graph.connect((channel, port), (detector, port))
    found = stored(graph, detector, "detections")
    graph.run()
    np.testing.assert_allclose([column(found, "range_m"), column(found, "angle_deg")], [[90] * 19, [-35] * 19], atol=1)


def test_a_detector_that_joins_a_running_stream_gives_true_ranges(flags):
    graph, detector = gr.top_block(), flag.detector(flags, start_time="tagged")
    channel = flag.channel(flags, [(90, 20, 40)], start_time=1.8e9, drops=[(50_000, 33.3)], **UNITS)
    graph.connect(
        flag.transmitter(flags),
        blocks.head(8, 102_400),
        channel,
        flag.timestamps(interval=4096),
        blocks.skiphead(8, 12_345),
        detector,
    )
    found = stored(graph, detector, "detections")
    graph.run()
    assert list(column(found, "frame")) == [frame for frame in range(16, 100) if frame != 48]
    np.testing.assert_allclose(column(found, "range_m"), 90, atol=0.4)


def test_a_stream_that_never_begins_and_an_underflow_each_warn(flags, caplog, monkeypatch):
    monkeypatch.setattr("gnuradio.flag._receiver._PATIENCE_S", 0.2)
    graph, detector = gr.top_block(), flag.detector(flags)
    graph.connect(blocks.null_source(8), blocks.throttle(8, 1e5), blocks.skiphead(8, 10**12), detector)
    statuses = stored(graph, detector, "status")
    graph.start()
    event = pmt.dict_add(pmt.make_dict(), pmt.intern("event_code"), pmt.list1(pmt.intern("underflow")))
    wait_for(lambda: "start time may have passed" in str(statuses()[-1:] and pmt.to_python(statuses()[-1])["warnings"]))
    detector.to_basic_block()._post(pmt.intern("radio"), pmt.cons(pmt.intern("uhd_async_msg"), event))
    wait_for(lambda: "transmit underflow" in caplog.text)
    graph.stop()
    graph.wait()


def test_gr_radar_gets_a_message_for_every_frame(flags):
    samples = model.changing(flags, [[(4, 2, 30)] * (10 <= k < 20 or k == 25) for k in range(40)])
    graph, detector, converter = gr.top_block(), flag.detector(flags, **UNITS), flag.radar_messages()
    graph.connect(blocks.vector_source_c(np.r_[samples, np.zeros(10**6)]), blocks.throttle(8, 2e5), detector)
    for port in ("detections", "status"):
        graph.msg_connect(detector, port, converter, port)
    messages = stored(graph, converter, "radar")
    graph.start()
    wait_for(lambda: len(messages()) >= 40)
    graph.stop()
    graph.wait()
    counts = [pmt.length(pmt.nth(1, pmt.nth(1, message))) for message in messages()[:40]]
    assert counts == [int(10 <= k < 20 or k == 25) for k in range(40)]


def test_the_map_is_made_only_while_somebody_asks_for_it(flags):
    graph, detector, sink = gr.top_block(), flag.detector(flags), flag.zmq_sink("tcp://127.0.0.1:*")
    graph.connect(
        blocks.vector_source_c(model.steady(flags, [(4.5, -2, 40)], 8), True), blocks.throttle(8, 1e6), detector
    )
    graph.msg_connect(detector, "method", sink, "method")
    made, publish = [], detector._publish_snapshot
    detector._publish_snapshot = lambda snapshot: (made.append(1), publish(snapshot))
    graph.start()
    wait_for(lambda: detector.status()["frames"] > 800)
    assert not made
    with zmq.Context.instance().socket(zmq.SUB) as socket:
        socket.rcvtimeo = 60_000
        socket.subscribe("map")
        socket.connect(sink.address)
        cells, delay, doppler = map_from_record(from_line(socket.recv_multipart()[1]))
    wait_for(lambda: not sink._is_watching())
    time.sleep(0.3)
    count, frames = len(made), detector.status()["frames"]
    wait_for(lambda: detector.status()["frames"] > frames + 800)
    graph.stop()
    graph.wait()
    row, column = np.unravel_index(cells.argmax(), cells.shape)
    assert (delay[row], doppler[column], cells.max(), len(made)) == (4.5, -2, pytest.approx(40, abs=1), count)


@pytest.mark.parametrize(
    ("make", "snr_db"),
    [
        *((lambda: channels.channel_model(0, 0, 1 + 10e-6), snr_db) for snr_db in (40, 70)),
        (lambda: channels.fading_model(8, 2e-6, True, 4, 0), 70),
    ],
)
def test_one_path_through_gnu_radios_models_is_one_detection(make, snr_db):
    flags, graph, sink = flagcore.load("n4096"), gr.top_block(), blocks.vector_sink_c()
    graph.connect(blocks.vector_source_c(model.steady(flags, [(20.3, 2.2, snr_db)], 61, noisy=False)), make(), sink)
    graph.run()
    assert 60 <= len(flagcore.detect(flags, np.array(sink.data())[: 60 * 4096] + model.noise(60 * 4096))) <= 66


def test_a_noiseless_path_that_fades_slowly_is_one_detection():
    assert world.slow_fading(10) == 10

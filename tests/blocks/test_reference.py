"""The block of the radar on its own data, in real flowgraphs."""

import numpy as np
import pmt
import pytest
from gnuradio import blocks, flag, gr

from grflag._bench import reference as scenes

from harness import free_address, subscriber

SCENE = scenes.Scene(scenes.ofdm(64, 52, 16), 8192, (32, 8), dopplers=(1, 8))
RATE = 1e6


def stamp(offset, sample):
    time = pmt.make_tuple(pmt.from_uint64(7), pmt.from_double(sample / RATE))
    return gr.python_to_tag((offset, pmt.intern("rx_time"), time))


def run(heard, sent, tags=(), **options):
    """Returns the detections' frames and delays, and the status."""
    graph, store = gr.top_block(), blocks.message_debug()
    detector = flag.reference_detector(8192, max_delay=32, max_doppler=8, clutter=True, sample_rate=RATE, **options)
    graph.connect(blocks.vector_source_c(heard, False, 1, list(tags)), (detector, 0))
    graph.connect(blocks.vector_source_c(sent), (detector, 1))
    graph.msg_connect(detector, "detections", store, "store")
    graph.run()
    batches = [pmt.to_python(store.get_message(index)) for index in range(store.num_messages())]
    return np.concatenate([np.c_[batch["frame"], batch["delay"]] for batch in batches]), detector.status()


def test_the_block_gives_what_the_core_does():
    heard, sent, _ = SCENE.make(0, 5)
    found, status = run(heard, sent)
    assert list(map(tuple, found)) == SCENE.detector().process(heard, sent)[["frame", "delay"]].tolist()
    assert (len(found), status["frames"], status["warnings"]) == (10, 5, None)


def test_the_streams_stay_in_step_through_an_overflow():
    heard, sent, _ = SCENE.make(0, 5)
    found, status = run(np.delete(heard, slice(10_000, 10_777)), sent, [stamp(0, 0), stamp(10_000, 10_777)])
    expected = SCENE.detector().process(heard, sent)
    assert list(map(tuple, found)) == expected[expected["frame"] != 1][["frame", "delay"]].tolist()
    assert (status["lost_samples"], status["dropped_frames"]) == (777, 1)


@pytest.mark.parametrize("late", [9000, -777])
def test_a_start_time_brings_a_receiver_that_began_at_another_time_into_step(late):
    heard, sent, _ = SCENE.make(0, 4)
    shifted = heard[late:] if late > 0 else np.pad(heard, (-late, 0))
    found, status = run(shifted, sent, [stamp(0, 500_000 + late)], start_time=7.5)
    expected = SCENE.detector().process(heard, sent)
    assert list(map(tuple, found)) == expected[expected["frame"] >= late / 8192][["frame", "delay"]].tolist()
    assert (status["lost_samples"], status["warnings"]) == (0, None)


@pytest.mark.parametrize("shorter", ["heard", "sent"])
def test_streams_of_unequal_length_are_named(shorter):
    streams = dict(zip(("heard", "sent"), SCENE.make(0, 4), strict=False))
    streams[shorter] = streams[shorter][: 2 * 8192 + 5]
    found, status = run(**streams)
    assert len(found) == 4 and f"differ in length: {shorter} ended first" in status["warnings"]


def test_the_tracker_and_the_zmq_sink_follow_it(random):
    """It is throttled, since GNU Radio may end a flowgraph before the last tracks have arrived."""
    sent, noise = random.standard_normal((2, 2 * 60 * 8192)).view(complex)
    mover = 0.3 * np.roll(sent, 12) * np.exp(2j * np.pi * 3.3 * np.arange(len(sent)) / 8192)
    graph, tracker, sink = gr.top_block(), flag.tracker(), flag.zmq_sink(free_address(), wait=60)
    detector = flag.reference_detector(8192, clutter=True, sample_rate=RATE, carrier=24e9)
    for port, stream in enumerate((100 * sent + mover + noise, sent)):
        graph.connect(blocks.vector_source_c(stream), blocks.throttle(8, RATE / 2), (detector, port))
    for port in ("detections", "status"):
        graph.msg_connect(detector, port, tracker, port)
        graph.msg_connect(detector, port, sink, port)
    graph.msg_connect(tracker, "tracks", sink, "tracks")
    with subscriber(sink.address) as heard:
        graph.run()
    assert len(heard["detection"]) == heard["status"][-1]["frames"] == 60
    track = heard["track"][-1]
    assert (track["range_m"], track["velocity_mps"]) == pytest.approx((12 * 149.9, 3.3 * 0.7624), rel=0.01)

"""The ZMQ sink, the tracker, and our neighbour gr-radar."""

import re
import subprocess
import sys

import numpy as np
import pmt
import pytest
import zmq
from gnuradio import blocks, flag, gr, radar
from gnuradio.flag import _messages
from gnuradio.flag._messages import to_records

import flagcore
from flagcore import FlagError

import model
from harness import as_array, subscriber

UNITS = {"sample_rate": 10e6, "carrier": 77e9}


def publishing(flags, samples, wait=60, **options):
    graph, detector = gr.top_block(), flag.detector(flags, **options)
    sink = flag.zmq_sink("tcp://127.0.0.1:*", wait=wait)
    graph.connect(blocks.vector_source_c(samples), detector)
    for port in ("detections", "status"):
        graph.msg_connect(detector, port, sink, port)
    return graph, detector, sink


@pytest.mark.parametrize("flags", ["authors", "n1024"], indirect=True)
@pytest.mark.parametrize("offset", [0, 0.23, 0.5])
def test_the_papers_scene_reaches_a_subscriber(flags, offset):
    targets = [(-9 + offset, 5 - offset, 30), (12 + offset, -3 + offset, 30)]
    samples = model.steady(flags, targets, 300)
    samples[-2000] = np.nan
    graph, _, sink = publishing(flags, samples)
    with subscriber(sink.address) as heard:
        graph.run()
    assert model.faults(as_array(heard["detection"]), targets, [*range(298), 299], 0.1) == (0, 0)
    assert heard["detection"][0]["range_m"] is None
    assert [heard["status"][-1][name] for name in ("frames", "detections", "dropped_frames")] == [299, 598, 1]


def test_an_empty_stream_still_ends_with_its_totals(flags):
    graph, _, sink = publishing(flags, np.zeros(0, complex))
    with subscriber(sink.address) as heard:
        graph.run()
    assert heard["status"][-1]["frames"] == 0


def test_a_stalled_subscriber_holds_nothing_up(flags):
    graph, detector, sink = publishing(flags, model.steady(flags, [(1, 1, 30), (5, -3, 30)], 4000))
    with zmq.Context() as context, context.socket(zmq.SUB) as stalled:
        stalled.rcvhwm, stalled.rcvbuf = 1, 1024
        stalled.subscribe("")
        stalled.connect(sink.address)
        graph.run(1024)  # Small calls, so that far more messages are sent than any queue holds.
    assert detector.status()["frames"] == 4000


def test_a_port_in_use_is_refused_and_a_stopped_sink_frees_its_own(flags):
    graph, _, sink = publishing(flags, model.steady(flags, [(1, 1, 30)], 2), wait=0)
    with pytest.raises(FlagError, match="in use"):
        flag.zmq_sink(sink.address)
    graph.run()
    assert flag.zmq_sink(sink.address).address == sink.address


def test_tracks_are_published_and_end_with_their_target(flags):
    samples = np.r_[model.steady(flags, [(6.5, 0.01, 30)], 1000), model.noise(1000 * 1024)]
    graph, detector, sink = publishing(flags, samples, **UNITS)
    tracker = flag.tracker(rate=200, coast=0.02)
    for port in ("detections", "status"):
        graph.msg_connect(detector, port, tracker, port)
    graph.msg_connect(tracker, "tracks", sink, "tracks")
    with subscriber(sink.address) as heard:
        graph.run(8192)
    tracks = as_array(heard["track"])
    assert set(tracks["track"]) == {1}
    np.testing.assert_allclose(tracks["range_m"], 97.4, atol=0.5)
    assert 0.11 < tracks["time_s"].max() < 0.1224 and tracks["coasting_s"].max() > 0.01


@pytest.mark.parametrize("flags", ["n1024", "prime"], indirect=True)
def test_gr_radars_simulator_gives_back_its_ranges_and_velocities(flags, detect):
    ranges, velocities = [47.0, 110.0], [33.0, -71.0]
    simulator = radar.static_target_simulator_cc(
        ranges, velocities, [1e8, 3e9], [0, 0], [0], 10_000_000, 77e9, -10, True, False, "packet_len"
    )
    packets = blocks.stream_to_tagged_stream(8, 1, flags.length, "packet_len")
    found, status = detect(
        flags, flag.transmitter(flags), blocks.head(8, 400 * flags.length), packets, simulator, **UNITS
    )
    assert (len(found), status["gaps"]) == (800, 0)
    found = found[np.lexsort((found["range_m"], found["frame"]))].reshape(-1, 2)
    np.testing.assert_allclose(found["range_m"], [ranges] * 400, atol=0.3)
    np.testing.assert_allclose(found["velocity_mps"], [velocities] * 400, atol=0.5)


def test_gr_radars_print_block_reads_our_messages():
    script = """
import sys
from gnuradio import blocks, flag, gr, radar
graph, detector, converter = gr.top_block(), flag.detector("n1024"), flag.radar_messages()
channel = flag.channel("n1024", [(150, 40, 60), (60, -25, 50)], sample_rate=1e7, carrier=77e9, start_time=7)
graph.connect(flag.transmitter("n1024"), blocks.head(8, 3072), channel, detector)
graph.msg_connect(detector, "detections", converter, "detections")
graph.msg_connect(converter, "radar", radar.print_results(False, ""), "Msg in")
graph.run()
assert not any(name.startswith(("PyQt", "pyqtgraph")) for name in sys.modules)
"""
    printed = subprocess.check_output([sys.executable, "-c", script], text=True)
    for name, expected in (("range", [150, 60]), ("velocity", [40, -25])):
        values = [line.split() for line in re.findall(rf"{name}: (.*)", printed)]
        np.testing.assert_allclose(np.array(values, float), [expected] * 3, atol=0.1)
    assert printed.count("rx_time: 7:") == 3


def test_a_plain_set_runs_through_the_blocks_and_the_channel_tells_its_truth():
    code, graph, truth, found = (
        flagcore.waveform("m-sequence", length=1023),
        gr.top_block(),
        blocks.message_debug(),
        blocks.message_debug(),
    )
    channel, detector = (
        flag.channel(code, [(150, 40, 30)], sample_rate=1e7, carrier=77e9, move=True),
        flag.detector(code),
    )
    graph.connect(flag.transmitter(code), blocks.head(8, 20 * 1023), channel, detector)
    graph.msg_connect(channel, "truth", truth, "store")
    graph.msg_connect(detector, "detections", found, "store")
    graph.run()
    result = flagcore.score(
        *(
            np.concatenate([to_records(each.get_message(n)) for n in range(each.num_messages())])
            for each in (found, truth)
        )
    )
    assert (result.found, result.missed, result.ghosts) == (20, 0, 0)


def test_counts_outgrow_a_long_of_32_bits(monkeypatch):
    """On Windows, where `pmt.from_long` refuses them."""
    from_long = pmt.from_long
    monkeypatch.setattr(_messages, "_LARGEST_LONG", 2**31 - 1)
    monkeypatch.setattr(pmt, "from_long", lambda count: from_long(int(np.array(count).astype(np.int32))))
    status = {"frames": 5, "lost_samples": 2**40 + 1}
    assert _messages.to_status(_messages.from_status(status)) == status

"""The transmitter, channel and detector blocks, in real flowgraphs."""

import gc
import time
import weakref

import numpy as np
import pmt
import pytest
import scipy.signal
from gnuradio import analog, blocks, channels, flag, gr

import flagcore
from flagcore import Detector, FlagError

import model
from harness import wait_for

TARGETS = [(-9.3, 5.2, 30), (12.4, -3.5, 30)]
UNITS = {"sample_rate": 10e6, "carrier": 77e9}
METRES, SPEED = 299792458 / 2e7, 299792458 * 1e7 / 1024 / 154e9  # One bin of n1024
SCENE = [(delay * METRES, doppler * SPEED, snr) for delay, doppler, snr in TARGETS]


def head(count):
    return blocks.head(gr.sizeof_gr_complex, count)


def collect(*chain):
    graph, sink = gr.top_block(), blocks.vector_sink_c()
    graph.connect(*chain, sink)
    graph.run()
    tags = {}
    for tag in sink.tags():
        tags.setdefault(str(tag.key), {})[tag.offset] = pmt.to_python(tag.value)
    return np.array(sink.data()), tags


def tag(offset, key, value):
    if isinstance(value, tuple):
        value = pmt.make_tuple(pmt.from_uint64(value[0]), pmt.from_double(value[1]))
    else:
        value = pmt.to_pmt(value)
    return gr.python_to_tag({"offset": offset, "key": pmt.intern(key), "value": value, "srcid": pmt.PMT_F})


@pytest.mark.parametrize("flags", ["prime", "trio1024", "burst1024"], indirect=True)
def test_the_transmitter_repeats_its_row_below_full_scale(flags):
    samples, tags = collect(flag.transmitter(flags, sequence=flags.count - 1.0), head(700_001))
    row = flags.transmit[-1]
    amplitude = abs(samples).max()
    np.testing.assert_allclose(samples, np.resize(amplitude * row / abs(row).max(), 700_001), atol=1e-6)
    between = abs(scipy.signal.resample(samples[: len(row)], 32 * len(row))).max()
    assert between < 1 and (amplitude == pytest.approx(0.7) or between > 0.95)
    assert sorted(tags.pop("frame_start")) == list(range(0, 700_001, flags.frame_length))
    assert not tags


def test_timed_starts_and_bursts_carry_uhds_tags():
    tags = collect(flag.transmitter("n1024", start_time=1.8e9 + 0.25), head(300_000))[1]
    assert (tags["tx_time"], tags["tx_sob"]) == ({0: (1_800_000_000, 0.25)}, {0: True})
    bursts = flag.transmitter("burst1024", bursts=True, period=5000, sample_rate=1e6, start_time=1.8e9)
    tags, starts = collect(bursts, head(600 * 1056))[1], np.arange(600) * 1056
    assert (sorted(tags["tx_sob"]), sorted(tags["tx_eob"])) == (list(starts), list(starts + 1055))
    times = [(tags["tx_time"][start][0] - 1_800_000_000) + tags["tx_time"][start][1] for start in starts]
    np.testing.assert_allclose(times, np.arange(600) * 5e-3, atol=1e-12)


@pytest.mark.parametrize("flags", ["n1024", "burst1024", "authors"], indirect=True)
@pytest.mark.parametrize(("frames", "extra"), [(1, 0), (37, 5), (700, 0)])
def test_the_block_agrees_with_the_class_to_the_last_frame(flags, frames, extra, detect):
    samples = model.steady(flags, TARGETS, frames + 1)[: frames * flags.frame_length + extra]
    found, status = detect(flags, blocks.vector_source_c(samples))
    model.assert_same(found, model.in_chunks(Detector(flags), samples), 0)
    assert (status["frames"], status["detections"], status["dropped_frames"]) == (frames, 2 * frames, 0)


@pytest.mark.parametrize("lost", [7, 10_000])
def test_the_channels_tags_give_units_and_keep_ranges_through_a_gap(lost, detect):
    channel = flag.channel("n1024", SCENE, **UNITS, drops=[(20_000, lost)], start_time=1.8e9)
    found, status = detect("n1024", flag.transmitter("n1024"), head(100 * 1024), channel)
    kept = sorted(set(range(100)) - set(range(20_000 // 1024, (20_000 + lost) // 1024 + 1)))
    assert (model.faults(found, TARGETS, kept, 0.1), len(found)) == ((0, 0), 2 * len(kept))
    np.testing.assert_allclose(
        [found["range_m"], found["velocity_mps"]], [found["delay"] * METRES, found["doppler"] * SPEED]
    )
    np.testing.assert_allclose(found["time_s"] - 1.8e9, found["frame"] * 1024e-7, atol=3e-7)
    assert (status["gaps"], status["lost_samples"], status["frames"] + status["dropped_frames"]) == (1, lost, 100)


def test_tags_from_another_source_with_a_retune(flags, detect):
    samples = np.delete(model.steady(flags, TARGETS, 30), slice(5000, 5100))
    tags = [tag(0, "rx_time", (1_800_000_000, 0.9995)), tag(0, "rx_rate", 1e7), tag(0, "rx_freq", 77e9)]
    tags += [tag(5000, "rx_time", (1_800_000_001, 1e-5)), tag(20 * 1024 - 100, "rx_freq", 38.5e9)]
    found, _ = detect(flags, blocks.vector_source_c(samples, tags=tags))
    assert model.faults(found, TARGETS, range(30), 0.1) == (2, 0)
    np.testing.assert_allclose(found["velocity_mps"], found["doppler"] * SPEED * (1 + (found["frame"] >= 20)))


@pytest.mark.parametrize("oversample", [1, 2])
def test_bursts_through_the_channel(oversample, detect):
    shared = {"period": 3000, "oversample": oversample, "sample_rate": 1e7 * oversample}
    transmitter = flag.transmitter("burst1024", bursts=True, start_time=0, **shared)
    channel = flag.channel("burst1024", SCENE, bursts=True, carrier=77e9, **shared)
    found, _ = detect("burst1024", transmitter, head(20 * 1056 * oversample), channel, **shared)
    assert model.faults(found, TARGETS, range(20), 0.1) == (0, 0)


def test_targets_change_while_running():
    graph, channel, detector = gr.top_block(), flag.channel("n1024", **UNITS), flag.detector("n1024", pfa=1e-12)
    graph.connect(flag.transmitter("n1024"), channel, detector)
    graph.start()
    try:
        wait_for(lambda: detector.status()["frames"])
        assert not detector.status()["detections"]
        channel.set_targets(SCENE)
        wait_for(lambda: detector.status()["detections"])
    finally:
        graph.stop()
        graph.wait()


@pytest.mark.parametrize("pause", ["stop", "lock"])
def test_a_pause_shifts_no_range(pause):
    graph, detector, store = gr.top_block(), flag.detector("burst1024", pfa=1e-12), blocks.message_debug()
    graph.connect(
        flag.transmitter("burst1024"), flag.channel("burst1024", SCENE[:1], **UNITS), blocks.throttle(8, 2e6), detector
    )
    graph.msg_connect(detector, "detections", store, "store")
    graph.start()
    for _ in range(3):
        goal = detector.status()["frames"] + 30
        wait_for(lambda goal=goal: detector.status()["frames"] > goal)
        for step in (graph.stop, graph.wait, graph.start) if pause == "stop" else (graph.lock, graph.unlock):
            step()
    graph.stop()
    graph.wait()
    delays = np.concatenate([pmt.to_python(store.get_message(n))["delay"] for n in range(store.num_messages())])
    np.testing.assert_allclose(delays, TARGETS[0][0], atol=0.1)
    assert detector.status()["detections"] == detector.status()["frames"] > 90


def test_through_gnu_radios_own_delay_and_rotator(detect):
    chain = flag.transmitter("n1024"), head(50 * 1024), blocks.delay(8, 7), blocks.rotator_cc(2 * np.pi * -2.6 / 1024)
    found, _ = detect("n1024", *chain)
    assert model.faults(found, [(7, -2.6)], range(50), 0.02) == (0, 0)


@pytest.mark.parametrize("epsilon", [1, 1 + 20e-6])
def test_sync_through_gnu_radios_channel_model(epsilon, detect):
    """Its interpolator is true over only a quarter of the band, so the signal is oversampled."""
    taps = np.zeros(45, complex)
    taps[[0, 44]] = 1, 0.2j
    channel = channels.channel_model(noise_voltage=0.2, frequency_offset=3e-3, epsilon=epsilon, taps=taps, noise_seed=1)
    chain = flag.transmitter("n1024", oversample=4), head(200 * 4096), blocks.delay(8, 1234), channel
    found, status = detect("n1024", *chain, sync=True, oversample=4)
    assert model.faults(found, [(0, 0), (11, 0)], range(10, 198), 0.15) == (0, 0)
    assert status["locked"]


def test_an_error_ends_the_flowgraph_with_a_message(caplog):
    graph, detector = gr.top_block(), flag.detector("n1024")
    graph.connect(blocks.vector_source_c([0j] * 9, True, tags=[tag(3, "rx_time", "noon")]), detector)
    graph.connect(analog.sig_source_c(1, analog.GR_CONST_WAVE, 0, 1), blocks.null_sink(8))  # It would never end.
    graph.run()
    assert isinstance(detector.error, FlagError)
    assert "cannot read the tag rx_time" in caplog.text


@pytest.mark.parametrize("nested", [False, True])
def test_blocks_made_in_a_function_survive_and_are_freed_with_their_flowgraph(nested):
    def build():
        graph, detector = gr.top_block(), flag.detector("n1024")
        inner = gr.hier_block2("inner", gr.io_signature(0, 0, 0), gr.io_signature(0, 0, 0)) if nested else graph
        inner.connect(flag.transmitter("n1024"), head(10240), flag.channel("n1024", SCENE, **UNITS), detector)
        if nested:
            graph.connect(inner)
        return graph, weakref.ref(detector)

    graph, detector = build()
    gc.collect()
    graph.run()
    assert detector().status()["detections"] == 20
    del graph
    gc.collect()
    assert detector() is None


@pytest.mark.parametrize("shed", [False, True])
def test_overload_sheds_whole_frames_only_when_asked(flags, shed, detect, monkeypatch):
    process = Detector.process
    monkeypatch.setattr(Detector, "process", lambda self, x: (time.sleep(len(x) / 2e7), process(self, x))[1])
    source = blocks.vector_source_c(model.steady(flags, TARGETS[:1], 100), True)
    found, status = detect(flags, source, head(8000 * 1024), shed=shed, sample_rate=1e9, pfa=1e-9)
    assert status["frames"] + status["dropped_frames"] == 8000
    assert status["shed_frames"] == status["dropped_frames"]
    assert bool(status["shed_frames"]) == shed
    assert model.faults(found, TARGETS[:1], range(8000), 0.1) == (status["shed_frames"], 0)


def test_gnu_radios_sigmf_sink_is_read(flags, tmp_path):
    samples, graph = model.steady(flags, TARGETS, 3), gr.top_block()
    sink = blocks.sigmf_sink_minimal(8, str(tmp_path / "a"), 1e7, 77e9, "", "", "", True)
    graph.connect(blocks.vector_source_c(samples), sink)
    graph.run()
    del graph, sink
    gc.collect()
    recording = flagcore.read(tmp_path / "a.sigmf-meta")
    assert (recording.sample_rate, recording.carrier) == (1e7, 77e9)
    assert np.array_equal(recording.samples, samples)

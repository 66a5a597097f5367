"""The sounder block in real flowgraphs."""

import numpy as np
import pmt
import pytest
from gnuradio import blocks, flag, gr

import flagcore
from grflag._bench import sounding


@pytest.mark.parametrize(("antennas", "zone"), [(None, (8, 3)), ([0, 0.5], (8, 3)), (None, (0, 0))])
def test_the_block_gives_the_cores_taps_and_tags_a_gap(antennas, zone, tmp_path):
    radio = {"sample_rate": 1e6, "carrier": 24e9, "antennas": antennas, "drops": [(20_000, 3000)], "noise_db": -50}
    options = {"min_delay": 0, "max_delay": zone[0], "max_doppler": zone[1], "antennas": antennas}
    targets = [{"delay": 0, "doppler": 0.1, "snr_db": 50}]
    graph, channel, sounder = gr.top_block(), flag.channel("n1024", targets, **radio), flag.sounder("n1024", **options)
    sink = blocks.vector_sink_c(sounder.vector_length)
    graph.connect(flag.transmitter("n1024"), blocks.head(gr.sizeof_gr_complex, 300 * 1024), channel)
    for port in range(len(antennas or [0])):
        graph.connect((channel, port), (sounder, port))
    graph.connect(sounder, sink)
    graph.run()
    flagcore.Simulator("n1024", targets, **radio).save(tmp_path / "a.sigmf", 300)
    expected = flagcore.sound("n1024", tmp_path / "a.sigmf", **options)
    np.testing.assert_allclose(np.reshape(sink.data(), expected.taps.shape), expected.taps, atol=1e-5)
    tags = {tag.offset: pmt.to_python(tag.value) for tag in sink.tags() if str(tag.key) == "sample"}
    assert tags == {index: expected.sample[index] for index in (0, 19 * len(expected.taps) // 296)}
    assert (sounder.channel().power_db, sounder.status()["gaps"]) == (pytest.approx(expected.power_db, abs=0.01), 1)


def test_gnu_radios_fading_model_has_the_spreads_that_it_was_given():
    assert [row.met for row in sounding.stock_rows(40)] == [True, True]


def test_the_channel_block_replays_a_measured_channel_on_any_signal(tmp_path):
    zone = {"min_delay": 0, "max_delay": 6, "max_doppler": 0}
    sent = sounding.fixed_paths(flagcore.load("n1024"), [(0, 0, 0.5), (5, 0, 0.2j)], 4)
    flagcore.sound("n1024", sent, **zone).save(tmp_path / "a.npz")
    signal = np.exp(2j * np.pi * np.random.default_rng(0).random(8 * 1024))
    radio = {"sample_rate": 1e6, "carrier": 1e9, "noise_db": -60}
    graph, sink = gr.top_block(), blocks.vector_sink_c()
    graph.connect(blocks.vector_source_c(signal), flag.channel("n1024", replay=tmp_path / "a.npz", **radio), sink)
    graph.run()
    np.testing.assert_allclose(sink.data()[5:], (0.5 * signal + 0.2j * np.roll(signal, 5))[5:], atol=0.01)

"""The preamble block in real flowgraphs."""

import collections

import numpy as np
import pmt
import pytest
from gnuradio import blocks, digital, flag, gr

import flagcore

import model
from harness import wait_for

HEAD = flagcore.preamble("preamble256")


def through(block, samples, most=None, tags=()):
    graph, sink = gr.top_block(), blocks.vector_sink_c()
    graph.connect(blocks.vector_source_c(samples, False, 1, list(tags)), block, sink)
    graph.run(*[most] * bool(most))
    found = {}
    for tag in sink.tags():
        found.setdefault(tag.offset, {})[str(tag.key)] = pmt.to_python(tag.value)
    return np.array(sink.data()), found


@pytest.mark.parametrize("most", [None, 37])
def test_the_stream_and_its_tags_are_passed_on(most):
    truth = [(0, 0.1, 1, 2), (3000.3, -0.07, -2, 0.5), (5000.8, 0.02, 0, 30)]
    samples = (model.packets(HEAD, truth, 9000) + 0.01 * model.noise(9000)).astype(np.complex64)
    block = flag.preamble_detector("preamble256")
    theirs = gr.tag_utils.python_to_tag((77, pmt.intern("theirs"), pmt.from_long(5)))
    out, tags = through(block, samples, most, [theirs])
    np.testing.assert_array_equal(out, np.r_[np.zeros(block.delay), samples])
    assert tags.pop(77 + block.delay) == {"theirs": 5}
    assert [place - block.delay for place in tags] == [-1, 0, 2999, 3000, 5000, 5001]
    for start, frequency, phase, amplitude in truth:
        own = tags[round(start) + block.delay - 1] | tags[round(start) + block.delay]
        late, power = start - round(start), (256 * amplitude) ** 2
        expected = {"corr_start": power, "corr_est": power, "amp_est": 1 / amplitude, "freq_est": 2 * np.pi * frequency}
        assert own.pop("snr_est") > 50
        assert own == pytest.approx(
            expected | {"time_est": late, "phase_est": phase - 2 * np.pi * frequency * late}, rel=0.01, abs=0.01
        )


@pytest.mark.parametrize("mark_delay", [0, 1, 255])
def test_the_tags_lie_where_the_stock_blocks_do_and_mean_the_same(mark_delay):
    samples = model.packets(HEAD, [(1000.2, 0, 0.7, 1)], 6000, payload=0)
    stock = digital.corr_est_cc(HEAD.tolist(), 1, mark_delay, 0.5, digital.THRESHOLD_ABSOLUTE)
    block = flag.preamble_detector("preamble256", mark_delay=mark_delay)
    (their_samples, theirs), (our_samples, ours) = through(stock, samples), through(block, samples)
    for their_place, our_place in zip(theirs, ours, strict=True):
        assert theirs[their_place].keys() <= ours[our_place].keys()
        assert their_samples[their_place] == our_samples[our_place]
    theirs, ours = theirs[max(theirs)], ours[max(ours)]
    assert ours["phase_est"] == pytest.approx(theirs["phase_est"], abs=0.05)
    assert ours["corr_est"] == pytest.approx(theirs["corr_est"], rel=0.2)
    assert ours["time_est"] > theirs["time_est"] > 0


def test_the_phase_is_that_of_the_marked_sample():
    block = flag.preamble_detector("preamble256", mark_delay=257)
    _, tags = through(block, model.packets(HEAD, [(500, 0.0123, 0.7, 1)], 1000))
    assert np.exp(1j * tags[756 + block.delay]["phase_est"]) == pytest.approx(
        np.exp(1j * (0.7 + 2 * np.pi * 0.0123 * 256)), abs=0.01
    )


@pytest.mark.parametrize("most", [None, 53])
@pytest.mark.parametrize("packets", [0, 1, 9])
def test_a_stream_may_end_with_its_last_packet_and_be_run_again(packets, most):
    samples = np.tile(np.r_[0.01 * model.noise(500), HEAD], packets).astype(np.complex64)
    graph, block, sink = gr.top_block(), flag.preamble_detector("preamble256"), blocks.vector_sink_c()
    source = blocks.vector_source_c(samples)
    graph.connect(source, block, sink)
    for _ in range(2):
        graph.run(*[most] * bool(most))
        starts = [tag.offset + 1 - block.delay for tag in sink.tags() if str(tag.key) == "corr_start"]
        assert starts == [500 + 756 * packet for packet in range(packets)]
        np.testing.assert_array_equal(sink.data()[block.delay :], samples)
        source.rewind()
        sink.reset()
    assert block.error is None


def test_tags_stay_on_their_samples_through_a_lock():
    samples = np.r_[0.01 * model.noise(700), HEAD, 0.01 * model.noise(43)].astype(np.complex64)
    time = gr.tag_utils.python_to_tag((77, pmt.intern("rx_time"), pmt.PMT_T))
    graph, block, sink = gr.top_block(), flag.preamble_detector("preamble256"), Checker()
    graph.connect(blocks.vector_source_c(samples, True, 1, [time]), blocks.throttle(8, 5e5), block, sink)
    graph.start()
    try:
        for _ in range(3):
            goal = len(sink.tagged["rx_time"]) + 20
            wait_for(lambda goal=goal: len(sink.tagged["rx_time"]) > goal)
            graph.lock()
            graph.unlock()
    finally:
        graph.stop()
        graph.wait()
    assert set(sink.tagged["rx_time"]) == {samples[77]}
    # A lock loses the samples in the buffers, and may cut a preamble in two.
    assert (
        sum(sample != samples[699] for sample in sink.tagged["corr_start"]) <= 3 < len(sink.tagged["corr_start"]) / 10
    )


class Checker(gr.sync_block):
    """Keeps the sample that lies under each tag."""

    def __init__(self):
        gr.sync_block.__init__(self, "checker", [np.complex64], None)
        self.tagged = collections.defaultdict(list)

    def work(self, input_items, output_items):
        for tag in self.get_tags_in_window(0, 0, len(input_items[0])):
            self.tagged[str(tag.key)].append(input_items[0][tag.offset - self.nitems_read(0)])
        return len(input_items[0])


def test_a_costas_loop_starts_each_payload_at_its_phase(random):
    payloads = np.exp(0.5j * np.pi * (random.integers(0, 4, (30, 100)) + 0.5))
    packets = [np.r_[np.zeros(400), HEAD, payload] * np.exp(2j * np.pi * random.random()) for payload in payloads]
    samples = np.concatenate(packets) * np.exp(3e-4j * np.arange(30 * 756)) + 0.05 * model.noise(30 * 756)
    graph, block, sink = gr.top_block(), flag.preamble_detector("preamble256", mark_delay=257), blocks.vector_sink_c()
    graph.connect(blocks.vector_source_c(samples), block, digital.costas_loop_cc(0.01, 4), sink)
    graph.run()
    received = np.reshape(sink.data()[block.delay :], (30, 756))[:, -100:]
    assert np.abs(np.angle(received / payloads)).max() < np.pi / 4


@pytest.mark.parametrize("most", [None, 101])
def test_correct_turns_each_packet_back(most):
    truth = [(500, 0.1, 1, 2), (1500, -0.07, -2, 0.05)]
    block = flag.preamble_detector("preamble256", correct=True)
    out, tags = through(block, model.packets(HEAD, truth, 6000) + 1e-4 * model.noise(6000), most)
    clean = model.packets(HEAD, [(start, 0, 0, 1) for start, *_ in truth], 6000)
    tags = {place: own for place, own in tags.items() if "phase_est" in own}
    for place, own in tags.items():
        np.testing.assert_allclose(out[place:][:456], clean[place - block.delay :][:456], atol=0.02)
        assert (own["phase_est"], own["freq_est"], own["amp_est"]) == (0, 0, 1)
    assert len(tags) == 2

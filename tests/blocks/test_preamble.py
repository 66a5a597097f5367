"""The preamble block in real flowgraphs."""

import numpy as np
import pmt
import pytest
from gnuradio import blocks, digital, flag, gr

import flagcore

import model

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
    np.testing.assert_array_equal(out, np.r_[np.zeros(block.delay), samples[: -block.delay]])
    assert tags.pop(77 + block.delay) == {"theirs": 5}
    assert [place - block.delay for place in tags] == [0, 3000, 5001]
    for (start, frequency, phase, amplitude), own in zip(truth, tags.values(), strict=True):
        late, power = start - round(start), (256 * amplitude) ** 2
        expected = {"corr_start": power, "corr_est": power, "amp_est": 1 / amplitude, "freq_est": 2 * np.pi * frequency}
        assert own.pop("snr_est") > 50
        assert own == pytest.approx(
            expected | {"time_est": late, "phase_est": phase - 2 * np.pi * frequency * late}, rel=0.01, abs=0.01
        )


def test_the_tags_mean_what_the_stock_blocks_do():
    samples = model.packets(HEAD, [(1000.2, 0, 0.7, 1)], 6000, payload=0)
    stock = digital.corr_est_cc(HEAD.tolist(), 1, 0, 0.5, digital.THRESHOLD_ABSOLUTE)
    (theirs,), (ours,) = (through(each, samples)[1].values() for each in (stock, flag.preamble_detector("preamble256")))
    assert ours["phase_est"] == pytest.approx(theirs["phase_est"], abs=0.05)
    assert ours["corr_est"] == pytest.approx(theirs["corr_est"], rel=0.2)
    assert ours["time_est"] > theirs["time_est"] > 0


@pytest.mark.parametrize("most", [None, 101])
def test_correct_turns_each_packet_back(most):
    truth = [(500, 0.1, 1, 2), (1500, -0.07, -2, 0.05)]
    block = flag.preamble_detector("preamble256", correct=True)
    out, tags = through(block, model.packets(HEAD, truth, 6000) + 1e-4 * model.noise(6000), most)
    clean = model.packets(HEAD, [(start, 0, 0, 1) for start, *_ in truth], 6000)
    for place, own in tags.items():
        np.testing.assert_allclose(out[place:][:456], clean[place - block.delay :][:456], atol=0.02)
        assert (own["phase_est"], own["freq_est"], own["amp_est"]) == (0, 0, 1)
    assert len(tags) == 2

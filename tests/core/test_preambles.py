"""The preamble detector, on packets made straight from the contract's formula."""

import itertools
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import flagcore
from flagcore import FlagError, PreambleDetector, preamble
from grflag._bench import packets, preambles
from grflag._bench.packets import find

import model

WIFI = Path(__file__).parents[3] / "shared" / "data" / "captures" / "wifi.npz"
HEAD = preamble("preamble256")


def assert_found(found, truth, tolerance=1.0):
    assert len(found) == len(truth)
    for name, true, error in zip(found.dtype.names, np.transpose(truth), (0.05, 2e-4, 0.12), strict=False):
        np.testing.assert_allclose(found[name], true, atol=error * tolerance)
    np.testing.assert_allclose(found["amplitude"], np.transpose(truth)[3], rtol=0.05 * tolerance)


def test_the_head():
    assert (HEAD.shape, HEAD.dtype, np.mean(abs(HEAD) ** 2)) == ((256,), np.complex64, pytest.approx(1))
    np.testing.assert_allclose(preamble("preamble256", oversample=4)[::4], HEAD, atol=0.02)


@pytest.mark.parametrize(
    ("flags", "oversample", "reach"),
    [
        ("preamble256", 1, 0.12),
        ("preamble256", 2, 0.12),
        ("preamble256", 4, 0.12),
        ("preamble256", 1, 0.45),
        ("prime", 1, 0.1),
        ("burst1024", 1, 0.1),
        ("steep", 1, 0.004),
        ("preamble256", 1, 0),
    ],
    indirect=["flags"],
)
def test_every_field_at_any_level(flags, oversample, reach, random):
    head = preamble(flags, oversample=oversample)
    starts = 0.3 + np.arange(12) * 4 * len(head) + np.r_[0, random.uniform(0, 100, 11)]
    truth = np.c_[
        starts, random.uniform(-reach, reach, 12), random.uniform(-3, 3, 12), 10 ** random.uniform(0.5, 2, 12)
    ]
    samples = model.packets(head, truth, 48 * len(head), oversample) + model.noise(48 * len(head))
    finder = PreambleDetector(flags, max_offset=reach, oversample=oversample)
    for scale in (1e-9, 1e9):
        assert_found(found := find(finder, scale * samples), truth * [1, 1, 1, scale])
        np.testing.assert_allclose(found["snr_db"], 10 * np.log10(len(head) * truth[:, 3] ** 2), atol=2)


STREAM = packets.Stream.of(np.tile([17, 30, 57], 8), payload=100)


@settings(max_examples=15)
@given(st.lists(st.integers(0, len(STREAM.samples)), max_size=30))
def test_results_do_not_depend_on_the_chunks_and_come_in_time(cuts):
    finder, found = PreambleDetector("preamble256", pfa=1e-4), []
    edges = [0, *sorted(cuts), len(STREAM.samples)]
    for first, end in itertools.pairwise(edges):
        found.append(finder.process(STREAM.samples[first:end]))
        assert np.all(found[-1]["start"] + finder.delay > first)
    np.testing.assert_array_equal(np.concatenate([*found, finder.finish()]), find(finder, STREAM.samples))
    assert finder.delay <= 16 * 256


def test_sensitivity_accuracy_and_false_alarms():
    rows = {row.name: row for row in preambles.quality_rows(0.15, [], Path("absent"))}
    assert len(rows) > 15
    known = ("Preambles: 22 and 62 dB, 0 to 0 samples apart: missed", "60 dB", "50 dB")  # A neighbour's tails
    assert [name for name, row in rows.items() if row.met is False and not name.endswith(known)] == []


@pytest.mark.parametrize("oversample", [2, 4])
def test_a_shaped_payload_gives_no_more_false_alarms_than_noise(oversample):
    samples = model.coloured(10**6, lambda f: abs(f - 0.03) < 0.5 / oversample, 1)
    assert len(find(PreambleDetector("preamble256", pfa=1e-4, oversample=oversample), samples)) <= 200


def test_a_carrier_is_taken_out():
    truth = [(500.4 + 1000 * index, 0.1 - 0.02 * index, 1, 1) for index in range(10)]
    samples = model.packets(HEAD, truth, 11_000) + 0.3 * model.noise(11_000) + 2 * np.exp(0.7j * np.arange(11_000))
    assert_found(found := find(PreambleDetector("preamble256"), samples), truth)
    assert found["snr_db"].min() > 28


def test_an_echo_a_bare_chirp_and_too_large_an_offset_give_no_packet():
    truth, finder = [(500.4, 0.05, 1, 10)], PreambleDetector("preamble256", max_offset=0.06)
    for lag in (3.5, 40, 250):
        samples = model.packets(HEAD, [*truth, (500.4 + lag, 0.05, 2, 5)], 3000) + model.noise(3000)
        assert find(finder, samples)["start"] == pytest.approx([500.4], abs=0.2)
    chirp = np.exp(1j * np.pi * np.arange(256) * (np.arange(256) - 254) / 256)
    for head, frequency in ((chirp, 0.01), (HEAD, 0.09)):
        assert not len(find(finder, model.packets(head, [(500.4, frequency, 1, 10)], 3000) + model.noise(3000)))


@pytest.mark.parametrize("family", ["zero", "near-zero"])
def test_rows_tell_senders_apart_where_they_overlap(family, random):
    flags = flagcore.design(251, 4, 2, count=2, family=family, iterations=30)
    finder = PreambleDetector(flags)
    for lag in random.uniform(0, 251, 15):
        truth = [(400.3, random.uniform(-0.1, 0.1), 0, 3), (401.3 + lag, random.uniform(-0.1, 0.1), 0, 4)]
        parts = [model.packets(preamble(flags, row), [own], 2000) for row, own in enumerate(truth)]
        found = find(finder, sum(parts) + model.noise(2000))
        assert found["sequence"].tolist() == [0, 1]
        assert found["start"] == pytest.approx(np.transpose(truth)[0], abs=0.4)
        assert find(finder, parts[1] + model.noise(2000))["sequence"].tolist() == [1]


@pytest.mark.parametrize("kind", ["code", "short", "narrow", "half silent"])
def test_a_plain_set(kind):
    samples = {
        "code": np.sign(model.noise(127, 1).real),
        "short": model.noise(31, 1) / abs(model.noise(31, 1)),
        "narrow": model.coloured(400, lambda f: abs(f - 0.1) < 0.15, 3),
        "half silent": model.noise(400, 1) * (np.arange(400) < 200),
    }[kind]
    flags = flagcore.waveform(samples)
    truth, finder = [(300.5, 0.011, 1, 30), (1500.2, -0.018, -2, 300)], PreambleDetector(flags, max_offset=0.02)
    assert_found(find(finder, model.packets(preamble(flags), truth, 3000, payload=0) + model.noise(3000)), truth, 3)
    assert len(find(PreambleDetector(flags, max_offset=0.02, pfa=1e-4), model.noise(400_000))) <= 80


def test_a_ridge_and_broken_samples_are_named(caplog):
    PreambleDetector(flagcore.waveform("zadoff-chu", length=127, root=1))
    assert "ridge" in caplog.text
    samples = model.packets(HEAD, truth := [(900, 0.1, 0, 1)], 1156, payload=0)
    samples[[10, 800]] = np.nan, np.inf
    assert_found(find(finder := PreambleDetector("preamble256"), samples), truth)
    assert "NaN" in caplog.text
    assert not len(find(finder, samples[:1100]))


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: PreambleDetector("preamble256", max_offset=1), "max_offset"),
        (lambda: PreambleDetector("preamble256", pfa=0), "pfa"),
        (lambda: PreambleDetector("n65536", oversample=2), "65536 samples"),
        (lambda: PreambleDetector(flagcore.waveform("ofdm", length=2**14)), "0.0625 or less"),
        (lambda: PreambleDetector("preamble256").process(np.zeros(9)), "complex"),
        (lambda: preamble("preamble256", 1), "sequence"),
    ],
)
def test_refusals(call, cause):
    with pytest.raises(FlagError, match=cause):
        call()


@pytest.mark.skipif(not WIFI.exists(), reason="the Wi-Fi capture is not beside this checkout")
def test_wifi():
    assert [row.value for row in preambles.wifi_rows(WIFI)] == [19, 19]

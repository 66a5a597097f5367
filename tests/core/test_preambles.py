"""The preamble detector, on packets made straight from the contract's formula."""

import copy
import itertools
import pickle
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import scipy.signal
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


CARRIERS = {
    "weak DC": lambda n: 0.5 + 0 * n,
    "DC": lambda n: 30j + 0 * n,
    "a carrier": lambda n: 30 * np.exp(0.7j * n),
    "a drifting carrier": lambda n: 30 * np.exp(1j * n * (0.7 + 5e-8 * n)),
    "DC and two carriers": lambda n: 30 + 20 * np.exp(0.002j * n) + 5 * np.exp(-2j * n),
}


@pytest.mark.parametrize("carrier", CARRIERS)
def test_dc_and_carriers_hide_no_packet_and_the_chunks_change_nothing(carrier):
    stream, finder = packets.Stream.of([24] * 30, payload=200), PreambleDetector("preamble256")
    end = int(stream.truth["start"][-1]) + 258
    samples = stream.samples[:end] + stream.truth["amplitude"][0] * CARRIERS[carrier](np.arange(end))
    found = find(finder, samples)
    assert stream.is_found(found["start"])
    assert np.median(found["snr_db"]) == pytest.approx(24, abs=1)
    chunks = [finder.process(chunk) for chunk in np.array_split(samples, 23)]
    np.testing.assert_array_equal(np.concatenate([*chunks, finder.finish()]), found)


@pytest.mark.parametrize("scale", [1e-300, 1e-42, 1e-30, 1e-20, 1e15, 1e30, 1e40, 1e300])
def test_results_do_not_depend_on_the_scale(scale):
    finder, samples = PreambleDetector("preamble256"), STREAM.samples + 20 * (np.arange(len(STREAM.samples)) > 9000)
    precision = np.complex64 if 1e-35 < scale < 1e35 else complex
    usual, scaled = find(finder, samples), find(finder, (scale * samples.astype(complex)).astype(precision))
    scaled["amplitude"] /= scale
    assert len(usual) >= 16
    np.testing.assert_allclose(scaled.tolist(), usual.tolist(), atol=0.01)


@pytest.mark.parametrize("size", [777, 10**6])
def test_a_level_that_jumps_beyond_single_precision_costs_no_packet(size):
    finder, lap = PreambleDetector("preamble256"), np.r_[STREAM.samples, np.zeros(5000)].astype(complex)
    levels = [1, 1e-200, 1e200, 1e-3]
    samples = np.concatenate([level * lap for level in levels[1:]])
    pieces = [lap.astype(np.complex64), *np.split(samples, range(size, len(samples), size))]
    found = np.concatenate([*map(finder.process, pieces), finder.finish()]).reshape(len(levels), -1)
    for number, level in enumerate(levels):
        np.testing.assert_allclose(found["start"][number] - number * len(lap), found["start"][0], atol=0.01)
        np.testing.assert_allclose(found["amplitude"][number] / level, found["amplitude"][0], rtol=0.01)


def test_paths_that_add_up_in_its_tone_hide_no_preamble(random):
    head = np.r_[np.exp(0.7j * np.arange(200)), random.choice([-1, 1], 32)]
    samples = np.convolve(np.r_[np.zeros(1000), 2 * head, np.zeros(500)], [1, 0, 0.8j, 0, 0, -0.6])
    finder = PreambleDetector(flagcore.waveform(head, periodic=False), max_offset=0.002)
    assert find(finder, samples + model.noise(len(samples)))["start"] == pytest.approx([1000], abs=1)


def shaped(symbols, each):
    pulse = scipy.signal.firwin(8 * each + 1, 1 / each) * each if each > 1 else np.eye(9)[4]
    return scipy.signal.upfirdn(pulse, symbols, each)[4 * each :][: each * len(symbols)].astype(complex)


def bursts(random, heads, each, snr_db):
    """Each of `heads`, in symbols, opens a burst of QPSK in unit noise. Returns the samples and the starts."""
    power = np.mean(abs(heads[0]) ** 2)
    parts = [np.r_[np.zeros(400), head, power**0.5 * packets.qpsk(random, 100)] for head in heads]
    sent = shaped(np.concatenate([part * np.exp(2j * np.pi * random.random()) for part in parts]), each)
    sent *= np.sqrt(10 ** (snr_db / 10) / (power * each * len(heads[0]))) * np.exp(1e-3j * np.arange(len(sent)))
    return sent + model.noise(len(sent)), each * (400 + len(parts[0]) * np.arange(len(heads)))


WORD = [1, -1, -1, -1, -1, 1, 1, 1, -1, 1, 1, -1]
LIKE_INTERFERENCE = {
    "a carrier and a word": (np.r_[np.ones(64), WORD], 4),
    "a word and a tone": (np.r_[WORD, np.exp(0.9j * np.arange(100))], 1),
    "alternating": (np.r_[np.tile([1, -1], 32), WORD], 4),
    "alternating at the band's edge": (np.r_[np.tile([1, -1], 32), WORD], 1),
    "repeating": (np.tile(WORD, 10), 1),
    "pulses": (np.isin(np.arange(200), [3, 50, 71, 160, 190]).astype(float), 1),
}


@pytest.mark.parametrize("kind", LIKE_INTERFERENCE)
def test_a_plain_preamble_is_no_worse_than_a_matched_filter(kind, random):
    symbols, each = LIKE_INTERFERENCE[kind]
    flags = flagcore.waveform(shaped(symbols, each), periodic=False, bits="ook")
    head, finder = preamble(flags), PreambleDetector(flags, max_offset=0.001)

    def right(places, starts):
        return sum(np.any(abs(places - start) <= 1.5) for start in starts)

    weak, starts = bursts(random, [symbols] * 200, each, 16)
    energies = np.convolve(abs(weak) ** 2, np.ones(len(head)), "valid") * len(head)
    shares = abs(scipy.signal.correlate(weak, head, "valid")) ** 2 / energies
    same_threshold = -np.expm1(-finder._search.level / (len(head) - 1))
    matched, _ = scipy.signal.find_peaks(shares, height=same_threshold, distance=len(head))
    assert right(find(finder, weak)["start"], starts) >= 0.9 * right(matched, starts) > 60

    strong, starts = bursts(random, [symbols] * 20, each, 45)
    amplitude = np.sqrt(10**4.5 / len(head))
    echo = 0.6 * np.roll(strong, 37)
    for samples in (strong, strong + 30 * amplitude, strong + amplitude, strong + echo):
        found = find(finder, samples)["start"]
        assert right(found, starts) == len(found) == 20
    assert len(find(finder, np.tile(head, 20))) == 20 or kind == "repeating"  # Which then has no one start.


@pytest.mark.parametrize("paths", [[(12, 0.5j)], [(5, -0.4), (18, 0.45)], [(-4, 0.5)]])
def test_a_short_narrow_preamble_is_found_among_its_own_echoes(paths, random):
    barker = np.array([1, 1, 1, 1, 1, -1, -1, 1, 1, -1, 1, -1, 1.0])
    finder = PreambleDetector(flagcore.waveform(shaped(barker, 4), periodic=False), max_offset=0.002)
    sent, starts = bursts(random, [barker] * 20, 4, 40)
    found = find(finder, sent + sum(gain * np.roll(sent, lag) for lag, gain in paths))["start"]
    assert found == pytest.approx(starts, abs=1.5)


def test_a_carrier_alone_is_no_tonal_preamble_and_noise_keeps_to_the_pfa(random):
    flags = flagcore.waveform(shaped(*LIKE_INTERFERENCE["a carrier and a word"]), periodic=False)
    finder, noise = PreambleDetector(flags, max_offset=0.001, pfa=1e-4), model.noise(400_000)
    for other in (0, 0.3, 30, 10 * shaped(packets.qpsk(random, 100_000), 4)):
        assert len(find(finder, noise + other)) <= 2 * 40


@pytest.mark.parametrize(("training", "own", "each"), [(64, 64, 1), (100, 20, 1), (48, 32, 4)])
@pytest.mark.parametrize("snr_db", [26, 60])
def test_rows_that_share_their_training_give_one_packet_with_its_row(training, own, each, snr_db, random):
    shared = packets.qpsk(random, training)
    rows, sent = [np.r_[shared, packets.qpsk(random, own)] for _ in range(3)], random.integers(0, 3, 20)
    samples, _ = bursts(random, [rows[row] for row in sent], each, snr_db)
    finder = PreambleDetector(flagcore.waveform([shaped(row, each) for row in rows], periodic=False), max_offset=0.001)
    for taps in ([1], [1, 0, 0, 0.5j, 0, 0, 0, -0.3]):
        assert find(finder, np.convolve(samples, taps))["sequence"].tolist() == sent.tolist()


@pytest.mark.parametrize("paths", [[(3, 0.5), (7.4, 0.3j)], [(-2.5, 0.6), (12, 0.5)], [(30.3, 0.7)]])
@pytest.mark.parametrize("oversample", [1, 4])
def test_other_paths_are_no_noise(paths, oversample):
    head, finder = (
        preamble("preamble256", oversample=oversample),
        PreambleDetector("preamble256", 0.01, 1e-9, oversample),
    )
    amplitude = np.sqrt(1e5 / len(head))
    samples = sum(
        gain * model.packets(head, [(500.3 + lag * oversample, 0.004, 1, amplitude)], 3000, oversample)
        for lag, gain in [(0, 1), *paths]
    )
    assert find(finder, samples + model.noise(3000))["snr_db"] == pytest.approx([50], abs=2)


def test_copies_work_between_streams_and_threads_take_turns():
    finder = PreambleDetector("preamble256", max_offset=0.2)
    usual = find(finder, STREAM.samples)
    for twin in (copy.deepcopy(finder), pickle.loads(pickle.dumps(finder))):
        np.testing.assert_array_equal(find(twin, STREAM.samples), usual)
    with ThreadPoolExecutor(2) as pool:
        found = list(pool.map(finder.process, [STREAM.samples] * 40))
    with pytest.raises(TypeError, match="once its stream has begun"):
        copy.deepcopy(finder)
    found = np.sort(np.concatenate([*found, finder.finish()]), order="start")
    np.testing.assert_array_equal(found, find(finder, np.tile(STREAM.samples, 40)))


def test_the_memory_is_reckoned_truly_and_before_it_is_taken(monkeypatch):
    reckoned, flags = [], flagcore.load("n65536")
    monkeypatch.setattr("flagcore._preamble.detector.require_memory", lambda size, _: reckoned.append(size))
    tracemalloc.start()
    try:
        PreambleDetector(flags)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert 0.5 * reckoned[0] < peak < reckoned[0]
    monkeypatch.undo()
    monkeypatch.setattr("os.sysconf", lambda name: 2**13)
    with pytest.raises(FlagError, match=r"0\.3 GB of memory"):
        PreambleDetector(flags)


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

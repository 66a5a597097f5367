"""Plain sets, the simulator's truth, and scores."""

import json
from pathlib import Path

import numpy as np
import pytest
import scipy.io.wavfile
from hypothesis import given
from hypothesis import strategies as st

import flagcore
from flagcore import FlagError, detect, score, simulate, waveform
from grflag._bench import plain

import model

FIXTURES = Path(__file__).parents[1] / "fixtures"
GPS = Path(__file__).parents[3] / "shared" / "data" / "captures" / "gps.npz"
TARGETS = [(7.3, -2.6, 60), (-11.8, 3.4, 25)]


def shaped(kind, size=1000):
    white = model.noise(size, 3)
    return {
        "m-sequence": lambda: waveform("m-sequence", length=1023),
        "ofdm": lambda: waveform("ofdm", length=1024),
        "zadoff-chu": lambda: waveform("zadoff-chu", length=1021),
        "real": lambda: waveform(1e-9 * white.real),
        "narrow": lambda: waveform(model.coloured(size, lambda f: abs(f - 0.1) < 0.15, 3)),
        "half silent": lambda: waveform(1e9 * white * (np.arange(size) < size // 2)),
        "burst": lambda: waveform(white, periodic=False),
        "whole period": lambda: waveform(white[:509], 254, 4),
    }[kind]()


@pytest.mark.parametrize(
    "kind", ["m-sequence", "ofdm", "zadoff-chu", "real", "narrow", "half silent", "burst", "whole period"]
)
def test_a_weak_echo_beside_a_strong_one_with_true_error_bars(kind):
    flags, frames = shaped(kind), 60
    found = model.in_chunks(flagcore.Detector(flags), model.steady(flags, TARGETS, frames))
    assert model.faults(found, TARGETS, range(frames)) == (0, 0)
    weak = found[found["snr_db"] < 40]
    assert weak["snr_db"].mean() == pytest.approx(25, abs=0.4)
    for name, true in zip(("delay", "doppler"), TARGETS[1], strict=False):
        assert np.sqrt(np.mean(((weak[name] - true) / weak[f"{name}_std"]) ** 2)) == pytest.approx(1, abs=0.3)


@pytest.mark.parametrize(("kind", "colour"), [("m-sequence", 0), ("half silent", 0), ("narrow", 3)])
def test_false_alarms_follow_pfa(kind, colour):
    flags, frames = shaped(kind), 1500
    noise = model.coloured(frames * flags.length, lambda f: 1 + colour * (abs(f - 0.1) < 0.2), 5)
    assert 0.5 < len(set(detect(flags, noise, pfa=0.05)["frame"])) / frames / 0.05 < 1.5


def test_the_radio_stages_and_arrays_take_a_plain_set():
    flags, radio = shaped("ofdm"), {"hardware_delay": 40.3, "rolloff_db": 6, "leakage_db": 70}
    known = flagcore.calibrate(flags, simulate(flags, **radio))
    samples = simulate(flags, [(5.2, 3.3, 25)], scatterers=5, frames=80, **radio)
    assert model.faults(detect(flags, samples, calibration=known, clutter=True), [(5.2, 3.3)], range(40, 79)) == (0, 0)
    found = detect(flags, model.steady(flags, [(0, 0, 50), (5.2, 3.3, 25)], 30)[333:], sync=True)
    assert model.faults(found, [(0, 0), (5.2, 3.3)], range(5, 25)) == (0, 0)
    samples = model.on_array(flags, [(5.2, 3.3, 10, 25)], 16, [0, 0.5])
    found = detect(flags, samples, antennas=[0, 0.5], integrate=8)
    assert model.faults(found, [(5.2, 3.3)], [0, 8]) == (0, 0)
    assert found["angle_deg"] == pytest.approx(25, abs=8)


def test_a_ridge_is_named_by_measure_and_by_the_detector():
    chirp = waveform("zadoff-chu", length=509, root=1)
    detector = flagcore.Detector(chirp)
    detector.process(model.steady(chirp, [(2, 1, 30)], 2))
    assert "ridge or a second peak" in flagcore.measure(chirp).warning
    assert "ridge or a second peak" in detector.status()["warnings"]
    assert flagcore.measure(shaped("m-sequence")).warning is None


def test_the_metrics_agree_with_a_naive_loop():
    flags = waveform([model.noise(211, 1), model.noise(211, 2)], 6, 3)
    own, other, cross = (abs(model.ambiguity(*flags.transmit[[a, b]], 6, 3, 211)) for a, b in ((0, 0), (1, 1), (0, 1)))
    own[6, 3] = other[6, 3] = 0
    metrics = flagcore.measure(flags)
    assert metrics.sidelobe_db == pytest.approx(-20 * np.log10(max(own.max(), other.max())))
    assert metrics.cross_db == pytest.approx(-20 * np.log10(cross.max()))
    assert flagcore.measure(shaped("half silent")).doppler_width == pytest.approx(2, rel=0.05)
    long = model.noise(1201, 4), model.noise(1201, 5)
    np.testing.assert_allclose(flagcore.ambiguity(*long, 600, 1), model.ambiguity(*long, 600, 1, 1201), atol=1e-9)


@pytest.mark.parametrize(
    ("samples", "options", "cause"),
    [
        (np.zeros(64), {}, "silent"),
        ([1.0] * 63 + [np.nan], {}, "non-finite"),
        (np.ones(64), {"max_delay": 33}, "whole period"),
        (np.ones(2**16), {"max_delay": 2**15, "max_doppler": 200}, "limit"),
        (np.ones((64, 2)), {}, "last axis"),
        ("m-sequence", {"length": 1000}, "1023"),
        ("barker", {"length": 64}, "zadoff-chu"),
    ],
)
def test_refusals(samples, options, cause):
    with pytest.raises(FlagError, match=cause):
        waveform(samples, **options)


def test_only_a_plain_set_is_stored_as_format_2(tmp_path):
    for flags, version in ((shaped("burst"), 2), (flagcore.load("n1024"), 1)):
        for name in ("a.json", "a.mat", "a.npz"):
            flags.save(tmp_path / name)
            again = flagcore.load(tmp_path / name)
            np.testing.assert_allclose(again.transmit, flags.transmit, atol=1e-7)
            assert (again.curtains, again.periodic) == (flags.curtains, flags.periodic)
        assert json.loads((tmp_path / "a.json").read_text())["version"] == version
    stored = flagcore.load(FIXTURES / "set-v2.npz")
    assert (stored.plain, stored.length, stored.max_delay, stored.max_doppler) == (True, 127, 10, 3)
    assert model.faults(detect(stored, model.steady(stored, [(4.4, 1.2, 30)], 3)), [(4.4, 1.2)], range(3)) == (0, 0)


def test_import_takes_any_waveform_and_points_to_it(tmp_path):
    code, chirp = np.sign(model.noise(127).real), np.exp(1j * np.pi * np.arange(128) ** 2 / 128)
    np.savetxt(tmp_path / "a.csv", code, header="chip", comments="")
    np.save(tmp_path / "a.npy", chirp)
    scipy.io.wavfile.write(tmp_path / "a.wav", 8000, (1000 * code).astype(np.int16))
    model.noise(128).astype(np.complex64).tofile(tmp_path / "a.cf32")
    for name, row in (("a.csv", code), ("a.npy", chirp), ("a.wav", code), ("a.cf32", model.noise(128))):
        with pytest.raises(FlagError, match="--plain"):
            flagcore.import_set(tmp_path / name, "all", 8, 2)
        made = flagcore.import_set(tmp_path / name, "all", 8, 2, plain=True)
        np.testing.assert_allclose(made.transmit, [row / np.linalg.norm(row)], atol=1e-6)


@pytest.mark.parametrize("first", ["NaN", "n/a", "#DIV/0!", "\N{ARABIC-INDIC DIGIT ONE}"])
def test_a_spoilt_first_sample_is_not_taken_for_a_title(first, tmp_path):
    (tmp_path / "a.csv").write_text(f"chip\n{first}\n" + "1\n-1\n1\n" * 20, encoding="utf-8")
    with pytest.raises(FlagError, match="line 2"):
        flagcore.import_set(tmp_path / "a.csv", "all", 4, 2, plain=True)


def test_real_samples_serve_a_plain_set_with_a_warning(tmp_path, caplog):
    flags = shaped("real")
    samples = (500 * (model.echo(flags, 5, 0, 40, frames=4).real + model.noise(4000).real)).astype(np.int16)
    scipy.io.wavfile.write(tmp_path / "a.wav", 8000, samples)
    np.save(tmp_path / "a.npy", samples)
    for source in (samples, tmp_path / "a.wav", tmp_path / "a.npy"):
        assert model.faults(detect(flags, source), [(5, 0)], range(4)) == (0, 0)
        with pytest.raises(FlagError, match="real-valued"):
            detect("n1024", source)
    assert "both signs" in caplog.text


@pytest.mark.skipif(not GPS.exists(), reason="the GPS capture is not beside this checkout")
def test_gps():
    assert all(row.met for row in plain.gps_rows(GPS))


@pytest.mark.parametrize("options", [{}, {"oversample": 2, "noise_db": -20}])
def test_the_truth_is_what_the_detector_reports(options):
    targets = [{"range_m": 150, "velocity_mps": 14, "snr_db": 60, "sequence": 1}, (-4.2, 2.5, 55)]
    units = {"sample_rate": 1e6, "carrier": 24e9}
    samples, truth = simulate("trio1024", targets, frames=30, move=True, truth=True, **units, **options)
    np.testing.assert_array_equal(samples, simulate("trio1024", targets, frames=30, move=True, **units, **options))
    found = detect("trio1024", samples, sequence="all", oversample=options.get("oversample", 1), **units)
    assert truth["target"].tolist() == [0, 1] * 30
    np.testing.assert_allclose(truth["range_m"][::2], 150 - 14 * (truth["time_s"][::2] + truth["time_s"][2] / 2))
    for name in ("frame", "sequence", "delay", "doppler", "time_s"):
        np.testing.assert_allclose(found[name], truth[name], atol=0.01)
    samples, truth = simulate("trio1024", [(-4.2, 2.5, 55)], frames=3, truth=True, **options)
    found = detect("trio1024", samples, oversample=options.get("oversample", 1))
    gains = [each["amplitude_re"] + 1j * each["amplitude_im"] for each in (found, truth)]
    np.testing.assert_allclose(*gains, rtol=0.02)


def test_the_street_has_its_truth_and_sigmf_keeps_it(tmp_path):
    samples, truth = simulate("n4096", scene="street", frames=3, truth=True, drops=[(5000, 100)])
    assert truth["velocity_mps"][[0, 2, 3]] == pytest.approx([np.sign(truth["doppler"][0]) * 1.4, 0, 0])
    flagcore.Simulator("n4096", scene="street", drops=[(5000, 100)]).save(tmp_path / "a.sigmf-meta", 3)
    notes = json.loads((tmp_path / "a.sigmf-meta").read_text())["annotations"]
    assert [note["flag:range_m"] for note in notes] == truth["range_m"].tolist()
    assert [note["core:sample_start"] for note in notes[::4]] == [0, 4096, 8092]
    np.testing.assert_array_equal(flagcore.read(tmp_path / "a.sigmf-meta").samples, samples)


def records(*rows):
    return np.array(list(rows), [("frame", int), ("delay", float), ("doppler", float), ("sequence", int)])


def test_score_pairs_the_most_and_counts_the_rest():
    truth = records((0, 0, 0, 0), (0, 1, 0, 0), (1, 5, 5, 0), (2, 5, 5, 1))
    result = score(records((2, 5, 5, 0), (0, 0.4, 0, 0), (0, -0.9, 0.3, 0), (3, 5, 5, 0)), truth)
    assert (result.found, result.missed, result.ghosts, result.pairs.tolist()) == (2, 2, 2, [[0, 2], [1, 1]])
    assert (result.delay_rmse, result.doppler_rmse) == pytest.approx((np.sqrt((0.81 + 0.36) / 2), np.sqrt(0.09 / 2)))
    assert np.isnan(score(records(), truth).delay_rmse)
    with pytest.raises(FlagError, match="truth must be records"):
        score(truth, np.zeros(3))


def test_score_counts_a_target_once_in_a_group():
    samples, truth = simulate("n1024", [(3.5, -2, 15), (8, 4, -20)], frames=18, truth=True)
    result = score(detect("n1024", samples, integrate=4), truth)
    assert (result.found, result.missed, result.ghosts) == (4, 4, 0)


places = st.lists(st.tuples(st.integers(0, 2), st.floats(-2, 2), st.floats(-2, 2), st.integers(0, 1)), max_size=8)


@given(places, places)
def test_score_is_symmetric_and_loses_nothing(first, second):
    one, other = score(records(*first), records(*second)), score(records(*second), records(*first))
    assert (one.found + one.missed, one.found + one.ghosts, one.found) == (len(second), len(first), other.found)


@pytest.mark.parametrize("size", [64, 200])
@pytest.mark.parametrize("code", [[1, 1, 1, 1, 1, -1, -1, 1, 1, -1, 1, -1, 1], [1] * 40], ids=["Barker", "uncoded"])
def test_a_short_pulse_in_a_short_frame_is_found(code, size):
    flags, targets = waveform(np.pad(code, (0, size - len(code))), size // 2, 4, bits="ook"), [(10.3, 0.7, 35)]
    assert model.faults(detect(flags, model.steady(flags, targets, 5)), targets, range(5), 3) == (0, 0)

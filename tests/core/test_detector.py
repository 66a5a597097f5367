import logging

import numpy as np
import pytest

import flagcore
from flagcore import Detector, FlagError

import model

KINDS = ["n1024", "burst1024", "prime", "steep", "authors", "authors-trio"]
every_kind = pytest.mark.parametrize("flags", KINDS, indirect=True)
TARGETS = [(-5.3, 2.5, 35), (6.5, -3.2, 28)]


@every_kind
def test_a_noiseless_scene_gives_exactly_its_targets(flags, random):
    detector = Detector(flags)
    for trial in range(20):
        places = np.array([[-6, -4], [0, 3], [5, -1]]) + (trial > 1) * random.uniform(-1, 1, (3, 2))
        targets = [(*place, snr) for place, snr in zip(places, (60, 30, 45), strict=True)][: 1 + trial % 3]
        detector.reset()
        found = detector.process(model.steady(flags, targets, 2, trial, noisy=False))
        assert model.faults(found, targets, range(2), within=1e-3) == (0, 0)


@every_kind
def test_chunking_and_workers_change_nothing(flags):
    samples = model.steady(flags, TARGETS, 300)
    whole = Detector(flags).process(samples)
    assert model.faults(whole, TARGETS, range(300), within=0.15) == (0, 0)
    assert model.in_chunks(Detector(flags), samples).tobytes() == whole.tobytes()
    assert Detector(flags, workers=2).process(samples).tobytes() == whole.tobytes()


def test_units_follow_the_contract(flags):
    amplitude = 300 * np.exp(0.7j)
    samples = amplitude * model.echo(flags, 7.25, -2.5, 0, frames=3) * np.linalg.norm(flags.transmit) + model.noise(
        3072
    )
    found = Detector(flags, sample_rate=10e6, carrier=77e9).process(samples)
    np.testing.assert_allclose(found["range_m"], 299792458 * 7.25 / 2e7, atol=0.1)
    np.testing.assert_allclose(found["doppler_hz"], -2.5 * 1e7 / 1024, atol=60)
    np.testing.assert_allclose(found["velocity_mps"], 299792458 * -2.5 * 1e7 / 1024 / 154e9, atol=0.15)
    np.testing.assert_allclose(found["time_s"], np.arange(3) * 1024 / 1e7)
    np.testing.assert_allclose(found["snr_db"], 20 * np.log10(300), atol=0.5)
    at_frame_starts = amplitude * np.exp(2j * np.pi * -2.5 * np.arange(3))
    np.testing.assert_allclose(found["amplitude_re"] + 1j * found["amplitude_im"], at_frame_starts, atol=6)
    unknown = Detector(flags).process(samples)
    assert all(np.isnan(unknown[name]).all() for name in ("time_s", "doppler_hz", "range_m", "velocity_mps"))


@every_kind
def test_the_corners_of_the_zone_are_searched(flags):
    for delay, doppler in [(1, 1), (1, -1), (-1, 1), (-1, -1)]:
        targets = [(delay * flags.max_delay, doppler * flags.max_doppler, 25)]
        assert model.faults(Detector(flags).process(model.steady(flags, targets, 20)), targets, range(20)) == (0, 0)


@pytest.mark.parametrize("period", [1056, 1500, 9001])
@pytest.mark.parametrize("flags", ["burst1024"], indirect=True)
def test_bursts_with_a_longer_period(flags, period):
    targets = [(15.5, 2.5, 70), (-3.3, -7.1, 22)]
    found = model.in_chunks(Detector(flags, period=period), model.steady(flags, targets, 12, period=period))
    assert model.faults(found, targets, range(12)) == (0, 0)


@pytest.mark.parametrize("bad", [np.nan, np.inf, 1e300])
def test_a_bad_sample_costs_only_its_frame(flags, bad):
    samples = model.steady(flags, TARGETS, 5).astype(complex)
    samples[2 * 1024 + 17] = bad
    detector = Detector(flags)
    assert list(detector.process(samples)["frame"]) == [0, 0, 1, 1, 3, 3, 4, 4]
    assert (detector.status()["frames"], detector.status()["dropped_frames"]) == (4, 1)


@every_kind
@pytest.mark.parametrize("noise", [0, 1e-3])
def test_silence_dc_and_carriers_give_nothing(flags, noise, random):
    n = np.arange(10 * flags.frame_length)
    for frequency in [None, 0, 0.25, 0.5, *random.uniform(-0.5, 0.5, 8)]:
        tone = 0 if frequency is None else np.exp(2j * np.pi * frequency * n)
        assert len(Detector(flags).process(tone + noise * model.noise(len(n)))) == 0


@every_kind
@pytest.mark.parametrize("frequencies", [[0], [0.1234], [0, 0.5], [0, -0.31, 0.0007]])
def test_carriers_hide_no_echo(flags, frequencies):
    n, targets = np.arange(30 * flags.frame_length), [(3.4, -1.7, 25)]
    tones = sum(10**1.5 * np.exp(2j * np.pi * frequency * n) for frequency in frequencies)
    found = Detector(flags).process(model.steady(flags, targets, 30) + tones)
    assert model.faults(found, targets, range(30)) == (0, 0)


@every_kind
@pytest.mark.parametrize("snr_db", [25, 40, 70])
def test_an_echo_outside_the_zone_makes_no_ghost(flags, snr_db, random):
    delays, dopplers, inside = flags.max_delay, flags.max_doppler, (1.3, -2.4, 25)
    beyond = 0.6 + random.exponential(4, 60)
    along = random.uniform(-1, 1, 60)
    places = [(delays + b, dopplers * a) for b, a in zip(beyond[:30], along, strict=False)]
    places += [(delays * a, -dopplers - b) for b, a in zip(beyond[30:], along[30:], strict=True)]
    places += [(delays + 30.4, flags.curtains[0][0] * (delays + 30.4))]  # Its curtain crosses the zone.
    found = Detector(flags).process(model.changing(flags, [[(*place, snr_db), inside] for place in places]))
    misses, ghosts = model.faults(found, [inside], range(len(places)))
    assert ghosts == 0
    assert misses <= 2


@pytest.mark.parametrize("flags", ["trio1024", "authors-trio"], indirect=True)
@pytest.mark.parametrize("row", [0, 1, 2])
def test_other_users_cause_no_ghosts(flags, row, random):
    own = (2.4, -1.6, 22, row)
    others = lambda: [(*random.uniform(-6, 6, 2), 55, other) for other in range(3) if other != row]  # noqa: E731
    found = Detector(flags, sequence=row).process(model.changing(flags, [[own, *others()] for _ in range(60)]))
    assert model.faults(found, [own], range(60)) == (0, 0)
    assert set(found["sequence"]) == {row}


def test_the_start_of_a_delayed_stream_makes_no_ghosts():
    flags = flagcore.load("n4096")
    samples = np.r_[np.zeros(60), np.tile(flags.transmit[0], 3)][: 3 * 4096] * 3000 + model.noise(3 * 4096)
    assert model.faults(Detector(flags).process(samples), [(60, 0)], range(3)) == (0, 0)


@pytest.mark.parametrize("snr_db", [50, 70, 90])
def test_an_echo_that_is_cut_at_the_frames_start_makes_no_ghosts(flags, snr_db, random):
    for delay in range(1, 16):
        target = (delay, random.uniform(-7, 7), snr_db)
        samples = model.echo(flags, *target) * (np.arange(1024) >= delay) + model.noise(1024, delay)
        assert model.faults(Detector(flags).process(samples), [target], range(1)) == (0, 0)


def test_too_many_echoes_gives_the_strongest_and_says_so(flags):
    targets = [(-14 + 3.1 * k, (-1) ** k * (1 + 0.6 * k), 50 - 2 * k) for k in range(10)]
    detector = Detector(flags, max_targets=3)
    assert model.faults(detector.process(model.steady(flags, targets, 5)), targets[:3], range(5), 0.02) == (0, 0)
    assert detector.status()["saturated_frames"] == 5


def test_a_frame_full_of_echoes_ends(flags, random):
    targets = [(*random.uniform(-8, 8, 2), 80 - 0.6 * k) for k in range(100)]
    detector = Detector(flags)
    assert 0 < len(detector.process(model.steady(flags, targets, 1))) <= 16
    assert detector.status()["saturated_frames"] == 1


def test_the_search_can_be_narrowed(flags):
    targets = [(3.5, 1.2, 25), (-9.2, 1.0, 50), (8.1, 6.5, 50)]
    found = Detector(flags, min_delay=0, max_doppler=3).process(model.steady(flags, targets, 20))
    assert model.faults(found, targets[:1], range(20)) == (0, 0)


def test_the_dynamic_range_limit(flags):
    targets = [(3.5, 1.2, 70), (-9.2, 1.0, 45), (8.1, 6.5, 35)]
    found = Detector(flags, dynamic_range=30).process(model.steady(flags, targets, 5))
    assert model.faults(found, targets[:2], range(5)) == (0, 0)


@pytest.mark.parametrize("flags", ["n1024", "burst1024", "authors"], indirect=True)
def test_the_baselines(flags):
    whole = [(-9, 5, 30), (12, -3, 30)]
    found = Detector(flags, method="paper").process(model.steady(flags, whole, 10))
    assert model.faults(found, whole, range(10), within=0) == (0, 0)
    between = [(4.2, -2.15, 40)]
    found = Detector(flags, method="paper", paper_grid=16, max_targets=1).process(model.steady(flags, between, 5))
    assert model.faults(found, between, range(5), within=1 / 16) == (0, 0)
    np.testing.assert_allclose(found["delay"] * 16, np.rint(found["delay"] * 16))
    samples = model.steady(flags, TARGETS, 10)
    model.assert_same(Detector(flags, method="exhaustive").process(samples), Detector(flags).process(samples), 0.02)


def test_the_papers_rule_misses_what_ours_finds(flags):
    targets = [(4.5, -2.5, 19)]
    samples = model.steady(flags, targets, 100)
    assert model.faults(Detector(flags).process(samples), targets, range(100))[0] <= 1
    assert model.faults(Detector(flags, method="paper").process(samples), targets, range(100), 1)[0] > 50


@pytest.mark.parametrize(
    "option",
    [
        {"pfa": 0},
        {"pfa": 2},
        {"pfa": float("nan")},
        {"sequence": 1},
        {"sequence": "some"},
        {"method": "fast"},
        {"max_targets": 0},
        {"max_targets": 2.5},
        {"sample_rate": -1},
        {"carrier": 0},
        {"period": 2000},
        {"max_delay": 17},
        {"oversample": 1000},
        {"sync": "no"},
        {"colour": 1},
    ],
)
def test_a_bad_option_is_named(flags, option):
    with pytest.raises(FlagError, match=next(iter(option))):
        Detector(flags, **option)


def test_whole_floats_are_accepted_and_real_samples_are_not(flags):
    detector = Detector(flags, max_targets=4.0, sequence=0.0)
    with pytest.raises(FlagError, match="complex"):
        detector.process(np.zeros(10))


@pytest.mark.parametrize(
    ("options", "make", "words"),
    [
        ({}, lambda flags: np.zeros(400 * 1024, complex), "all zeros"),
        ({}, lambda flags: model.noise(400 * 1024), "no echo"),
        ({"sync": True}, lambda flags: model.noise(400 * 1024), "no lock"),
        ({}, lambda flags: model.steady(flags, [(0, 0, 45)], 400).view("f4").clip(-6, 6).view("c8"), "clipping"),
    ],
)
def test_a_fault_logs_one_warning(flags, options, make, words, caplog):
    detector = Detector(flags, sample_rate=1e5, **options)
    with caplog.at_level(logging.WARNING):
        model.in_chunks(detector, make(flags))
        detector.finish()
    assert [words in record.message for record in caplog.records] == [True]


def test_status_gives_levels_and_a_healthy_stream_logs_nothing(flags, caplog):
    detector = Detector(flags, sample_rate=1e6)
    detector.process(0.01 * model.steady(flags, [(1, 1, 40.1)], 50))
    status = detector.status()
    assert status["noise_db"] == pytest.approx(-40, abs=0.5)
    assert status["input_db"] == pytest.approx(-40 + 10 * np.log10(11), abs=0.5)
    assert (status["clipped_share"], status["locked"], status["detections"]) == (0, None, 50)
    assert status["load"] > 0
    assert not caplog.records

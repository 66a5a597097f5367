"""Stamps that are stray, repeated or at another rate, and the epoch that a calibration is counted from."""

import dataclasses
import itertools
import os
import signal

import numpy as np
import pytest

import flagcore
from flagcore import Detector, FlagError

import model

RATE, N, UNIX = 1e6, 1024, 1_800_000_000
ECHO = [(9.3, 2.2, 35)]


def run(flags, samples, stamps, told=None, chunk=777, **options):
    """`stamps` gives the time of some samples, in samples since the first."""
    detector, found = Detector(flags, pfa=1e-9, **{"sample_rate": RATE} | options), []
    detector.tune(sample_rate=told)
    edges = sorted({*stamps, *range(0, len(samples), chunk), len(samples)})
    for first, end in itertools.pairwise(edges):
        if first in stamps:
            seconds, rest = divmod(stamps[first], int(RATE))
            detector.set_time(UNIX + int(seconds), rest / RATE)
        found.append(detector.process(samples[first:end]))
    return np.concatenate(found), detector.status()


@pytest.mark.parametrize("stray", [10**15 + 7, 5 * 10**6 + 7, 0, -(10**9) - 7, 19_993])
@pytest.mark.parametrize("options", [{}, {"integrate": 2}])
def test_one_stray_stamp_among_regular_ones_moves_nothing(flags, stray, options):
    stamps = {at: at for at in range(0, 60 * N, 5000)} | {20_000: stray}
    found, status = run(flags, model.steady(flags, ECHO, 60), stamps, **options)
    np.testing.assert_allclose(found["delay"], 9.3, atol=0.1)
    assert list(found["frame"]) == list(range(0, 60, options.get("integrate", 1)))
    assert (status["lost_samples"], status["time_s"] - UNIX) == (0, pytest.approx(60 * N / RATE, abs=1e-6))
    assert "rx_time" in status["warnings"]


@pytest.mark.parametrize("strays", [{5000: 10**13 + 7}, {20_000: 20_007}, {20_000: 30_003, 25_000: 35_003}])
@pytest.mark.parametrize("sync", [False, True])
def test_later_stamps_take_back_a_jump_that_was_believed(flags, strays, sync):
    samples = np.delete(model.steady(flags, ECHO, 80), slice(45_000, 45_005))
    stamps = {at: at + 5 * (at >= 45_000) for at in range(0, 79 * N, 5000)} | strays
    found, status = run(flags, samples, stamps, sync=sync)
    assert list(found["frame"][-30:]) == list(range(found["frame"][-1] - 29, found["frame"][-1] + 1))
    assert 78 <= found["frame"][-1] <= 79
    np.testing.assert_allclose(found["delay"][-30:], 0 if sync else 9.3, atol=0.1)
    assert status["lost_samples"] == 5


@pytest.mark.parametrize("confirmed", [False, True])
def test_a_long_gap_among_regular_stamps_is_followed(flags, confirmed):
    lost = 4000 * N + 7
    stamps = {at: at + lost * (at >= 20_000) for at in range(0, 55_000 if confirmed else 20_001, 1000)}
    samples = np.delete(model.steady(flags, ECHO, 60), slice(20_000, 20_007))
    found, status = run(flags, samples, stamps)
    assert model.faults(found[found["frame"] > 100], ECHO, range(4023, 4059), 0.1)[0] == 0
    assert len(set(found["frame"][abs(found["delay"] - 9.3) > 0.1])) <= 3 - confirmed and status["lost_samples"] == lost
    model.assert_same(found, run(flags, samples, stamps, chunk=10**6)[0], 0)


@pytest.mark.parametrize("name", ["n1024", "burst1024"])
@pytest.mark.parametrize("every", [10**6, 700])
@pytest.mark.parametrize("fresh_noise", [0, 1])
def test_a_stream_that_loops_goes_on_from_its_opening_place(name, every, fresh_noise):
    flags = flagcore.load(name)
    recording = flagcore.simulate(flags, [(4.3, 2.2, 35)], frames=11)[: 10 * flags.frame_length + 5]
    samples = np.tile(recording, 4) + fresh_noise * model.noise(4 * len(recording))
    stamps = {loop * len(recording) + at: at for loop in range(4) for at in range(0, len(recording), every)}
    found, status = run(flags, samples, stamps)
    assert len(found) == 40 and np.all(np.diff(found["frame"]) > 0)
    np.testing.assert_allclose(found["delay"], 4.3, atol=0.1)
    assert (status["lost_samples"], status["warnings"]) == (0, None)
    model.assert_same(found, run(flags, samples, stamps, chunk=10**6)[0], 0)


def test_a_clock_that_is_stuck_at_its_opening_time_moves_nothing(flags):
    found, _ = run(flags, model.steady(flags, ECHO, 30), dict.fromkeys(range(0, 30 * N, 1500), 0))
    assert model.faults(found, ECHO, range(30), 0.1) == (0, 0)


@pytest.mark.parametrize("stamped_before", [False, True])
def test_a_lost_place_is_found_only_by_a_stamp_with_an_earlier_one_to_count_from(flags, stamped_before):
    samples, detector = model.steady(flags, ECHO, 30), Detector(flags, sample_rate=RATE)
    if stamped_before:
        detector.set_time(UNIX)
    detector.process(samples[:5500])
    detector.lose_place()
    assert not len(detector.process(samples[5507:10_000]))
    found = []
    for first in (10_000, 20_000):
        detector.set_time(UNIX, first / RATE)
        found.append(detector.process(samples[first : first + 10_000]))
    if stamped_before:
        assert model.faults(np.concatenate(found), ECHO, range(10, 29), 0.1) == (0, 0)
    else:
        assert not len(np.concatenate(found))


def test_gaps_are_followed_on_a_clock_that_was_set_back(flags):
    samples = np.delete(model.steady(flags, ECHO, 40), slice(30_000, 30_100))
    found, status = run(flags, samples, {0: 0, 10_000: -990_000, 20_000: -980_000, 30_000: -969_900})
    assert (model.faults(found, ECHO, range(40), 0.1), status["lost_samples"]) == ((1, 0), 100)


@pytest.mark.parametrize("lost", [0, 50, 3000])
def test_after_a_restart_the_next_stamp_places_the_frames(flags, lost):
    samples, detector = model.steady(flags, ECHO, 20), Detector(flags, sample_rate=RATE)
    detector.set_time(UNIX)
    detector.process(samples[:5500])
    detector.restart()
    detector.set_time(UNIX, (5500 + lost) / RATE)
    assert model.faults(detector.process(samples[5500 + lost :]), ECHO, range(9, 20), 0.1) == (0, 0)
    assert [detector.status()[name] for name in ("gaps", "lost_samples", "warnings")] == [bool(lost), lost, None]


def test_a_stray_opening_stamp_is_put_right_by_the_start_time(flags):
    stamps = {0: 10**9 + 5, 5000: 5000, 10_000: 10_000}
    found, _ = run(flags, model.steady(flags, ECHO, 20), stamps, start_time=UNIX)
    assert model.faults(found[-14:], ECHO, range(6, 20), 0.1) == (0, 0)


@pytest.mark.parametrize("told", [2e6, 0.25e6, 1.02e6])
def test_behind_a_resampler_the_given_rate_dates_the_frames(flags, told):
    samples = np.delete(model.steady(flags, ECHO, 40), slice(30_000, 30_100))
    found, status = run(flags, samples, {0: 0, 12_289: 12_289, 30_000: 30_100}, told)
    assert (model.faults(found, ECHO, range(40), 0.1), status["lost_samples"]) == ((1, 0), 100)
    np.testing.assert_allclose(found["time_s"][12:] - UNIX, found["frame"][12:] * N / RATE, atol=1e-6)


@pytest.mark.parametrize(("told", "warns"), [(2e6, True), (0.5e6, True), (1.37e6, True), (1e6, False)])
def test_with_no_rate_given_stamps_that_disagree_with_the_tag_warn(flags, told, warns):
    stamps = {0: 0, 12_289: 12_289, 20_000: 20_000}
    status = run(flags, model.steady(flags, ECHO, 30), stamps, told, sample_rate=None)[1]
    assert ("disagree: they suggest 1e+06 Hz" in (status["warnings"] or "")) == warns


@pytest.mark.parametrize(
    ("lag", "start_time", "warns"), [(None, UNIX, 1), (13, None, 1), (13, UNIX, 0), (None, None, 0)]
)
def test_a_calibration_warns_where_it_was_counted_from_another_origin(flags, lag, start_time, warns, tmp_path):
    samples = model.steady(flags, [(0, 0, 60)], 20)
    dataclasses.replace(flagcore.calibrate(flags, samples), start_lag=lag).save(tmp_path / "c.npz")
    status = run(flags, samples[13:], {0: 13}, calibration=tmp_path / "c.npz", start_time=start_time)[1]
    assert (status["warnings"] or "").count("this calibration was counted from") == warns


def test_options_change_from_the_next_frame_and_the_rest_goes_on(flags):
    scene = [(0, 0, 60), (9.3, 2.2, 35), (-4.4, -3.3, 17)]
    samples, detector = model.steady(flags, scene, 100), Detector(flags, sample_rate=RATE, carrier=1e9, pfa=1e-3)
    changes = [{}, {"pfa": 1e-30, "carrier": 2e9}, {"dynamic_range": 10}, {"dynamic_range": 80, "clutter": True}]
    seen = []
    for step, change in enumerate([*changes, {"clutter": False}]):
        detector.adjust(**change)
        found = detector.process(samples[max(step * 20 * N - 100, 0) : (step + 1) * 20 * N - 100])
        seen.append(found[found["frame"] == 20 * step + 18])
    assert [sorted(np.round(each["delay"])) for each in seen] == [[-4, 0, 9], [0, 9], [0], [9], [0, 9]]
    assert seen[1]["velocity_mps"][1] == pytest.approx(seen[0]["velocity_mps"][1] / 2, rel=0.05)
    assert (detector.status()["frames"], detector.status()["dropped_frames"]) == (99, 0)
    for bad in ({"pfa": 2}, {"integrate": 2}):
        with pytest.raises(FlagError, match=next(iter(bad))):
            detector.adjust(**bad)


def test_a_slider_that_tunes_the_radio_too_counts_once(flags):
    detector = Detector(flags, sample_rate=RATE, carrier=1e9)
    detector.tune(carrier=1e9)
    before = detector.status()["velocity_bin_mps"]
    detector.adjust(carrier=2e9)
    detector.process(np.zeros(10, complex))
    detector.tune(carrier=2e9)
    assert detector.status()["velocity_bin_mps"] == pytest.approx(before / 2)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_workers_go_on_in_a_forked_child(flags):
    samples, detector = model.steady(flags, ECHO, 40), Detector(flags, workers=2, calibration=False, pfa=1e-9)
    assert len(detector.process(samples)) == 40
    if not (child := os.fork()):
        signal.alarm(60)
        os._exit(len(detector.process(samples)))
    assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == 40


@pytest.mark.parametrize("places", [[0, 0.5], [0, 0.5, 1, 1.5]])
@pytest.mark.parametrize("gain", [0, 0.3, 1])
def test_a_dead_or_weak_antenna_has_true_error_bars(flags, places, gain, caplog):
    samples = model.on_array(flags, [(4.4, 2.2, 30, 25)], 300, places)
    samples[1] = gain * samples[1] + np.sqrt(1 - gain**2) * model.noise(samples.shape[1], 9)
    found = flagcore.detect(flags, samples, antennas=places)
    errors = np.sqrt(np.mean(((found["angle_deg"] - 25) / found["angle_std_deg"]) ** 2))
    assert (0.4 if len(places) == 2 and not gain else 0.85) < errors < 1.2
    assert ("channel 1 lacks the echoes" in caplog.text) == (gain == 0)

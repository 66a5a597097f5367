import numpy as np
import pytest

from flagcore import Detector, FlagError, Tracker

import model

CROSSING = [(100, 10), (20, -6)]  # Range and approach speed. They meet after 5 s.


def detections(seed, targets=CROSSING, seconds=10, start=0.0, **extra):
    random = np.random.default_rng(seed)
    for frame in range(100 * seconds):
        places = [(r - v * frame / 100 + random.normal(), v + random.normal(0, 0.5)) for r, v in targets]
        places = [place for place in places if random.random() < 0.8]
        places += random.uniform((0, -20), (150, 20), (random.poisson(0.2), 2)).tolist()
        for distance, velocity in random.permutation(places).tolist():
            yield {
                "frame": frame,
                "time_s": start + frame / 100,
                "range_m": distance,
                "velocity_mps": velocity,
                **extra,
            }


@pytest.mark.parametrize("seed", range(20))
@pytest.mark.parametrize("targets", [CROSSING, [(60, 2), (40, -2)]])
def test_crossing_targets_give_two_tracks_and_no_swap(seed, targets):
    tracks = Tracker().process(detections(seed, targets))
    assert len(set(tracks["track"])) == 2
    for distance, velocity in targets:
        own = tracks[tracks["track"] == tracks["track"][abs(tracks["velocity_mps"] - velocity).argmin()]]
        assert 97 <= len(own) <= 102
        assert abs(own["velocity_mps"] - velocity).max() < 1
        assert np.std(own["range_m"] - distance + velocity * own["time_s"]) < 0.25


@pytest.mark.parametrize("start", [0, 1.8e9])
def test_the_output_rate_is_the_users(start):
    tracks = Tracker(rate=2).process(detections(0, CROSSING[:1], start=start))
    assert np.median(np.diff(tracks["time_s"])) == pytest.approx(0.5, abs=0.011)


def test_a_vanished_target_coasts_and_then_loses_its_track():
    tracker = Tracker(rate=100)
    tracker.process(detections(0, CROSSING[:1], seconds=1))
    coasting = tracker.advance(1.2)[-1]
    assert (coasting["range_m"], coasting["coasting_s"]) == (pytest.approx(88, abs=0.5), pytest.approx(0.21, abs=0.03))
    assert len(tracker.advance(1.5)) == 0


def test_sequences_are_tracked_apart():
    both = [dict(found, sequence=row) for found in detections(0, CROSSING[:1], 1) for row in (0, 2)]
    assert sorted(set(Tracker().process(both)[["track", "sequence"]].tolist())) == [(1, 0), (2, 2)]


def test_given_deviations_weigh_the_detections():
    def last(std):
        steady = [{"time_s": k / 100, "range_m": 50.0, "velocity_mps": 0.0} for k in range(10)]
        tracker = Tracker()
        tracker.process([*steady, {"time_s": 0.1, "range_m": 51.0, "velocity_mps": 0.0, "range_std_m": std}])
        return tracker.advance(0.25)["range_m"][-1]

    assert last(0.01) == pytest.approx(51, abs=0.01)
    assert last(30) == pytest.approx(50, abs=0.01)


def test_the_detectors_arrays_track_in_any_chunks(flags):
    samples = model.steady(flags, [(3.3, 2.2, 30), (-8, -4.4, 22)], 600)
    found = Detector(flags, sample_rate=10e6, carrier=77e9).process(samples)
    whole, tracker = Tracker(rate=1000).process(found), Tracker(rate=1000)
    assert set(whole["track"]) == {1, 2}
    assert np.concatenate([tracker.process(part) for part in np.array_split(found, 77)]).tobytes() == whole.tobytes()
    with pytest.raises(FlagError, match="sample rate and carrier"):
        Tracker().process(Detector(flags).process(samples))


@pytest.mark.parametrize("snr_db", [20, 40, 60, 80])
@pytest.mark.parametrize("doppler", [0.3, -7])
def test_doppler_without_motion_gives_one_track(flags, snr_db, doppler):
    found = Detector(flags, sample_rate=10e6, carrier=24e9).process(model.steady(flags, [(5, doppler, snr_db)], 1000))
    assert set(Tracker().process(found)["track"]) == {1}


def sharp(frame, distance, velocity, snr_db, frames=1):
    """A detection as `n65536` gives it at 10 MS/s and 5.8 GHz."""
    share = 0.39 / 10 ** (snr_db / 20) / frames**0.5
    place = {"frame": frame, "time_s": frame * 0.00655, "range_m": distance, "velocity_mps": velocity, "snr_db": snr_db}
    return place | {"range_std_m": 15 * share, "velocity_std_mps": 3.9 * share / frames, "frames": frames}


@pytest.mark.parametrize("walking", [1.4, -1.4])
def test_a_walker_beside_a_car_is_no_part_of_it_but_a_wheel_is(walking, random):
    found = []
    for frame in range(120):
        car, walker = 210 - 12 * frame * 0.00655, 204 - walking * frame * 0.00655
        found += [sharp(frame, car, 12, 42), sharp(frame, walker, walking + random.normal(0, 0.2), 40)]
        found += [sharp(frame, car + 1, random.uniform(21, 24), 24)] * (frame % 3 > 0)
    tracks = Tracker().process(found)
    assert set(tracks["track"]) == {1, 2}
    assert tracks["velocity_mps"][tracks["track"] == 2] == pytest.approx(walking, abs=0.5)


def test_branches_that_sway_both_ways_give_no_track(random):
    found = [sharp(16 * k, 90, way * random.uniform(0.2, 0.4), 35, 16) for k in range(60) for way in (1, -1)]
    assert len(Tracker().process(found)) == 0


def mover(frames, distance, velocity, period=0.05, start=0.0):
    """With times and no frame numbers."""
    return [
        {"time_s": start + k * period, "range_m": distance - velocity * k * period, "velocity_mps": velocity}
        for k in frames
    ]


def singly(found, tracker=None):
    tracker = tracker or Tracker()
    return np.concatenate([*(tracker.process([each]) for each in found), tracker.finish()])


@pytest.mark.parametrize("numbers", ["none", "true", "counted", "constant"])
@pytest.mark.parametrize(("period", "silence"), [(0.05, 30), (0.001, 0.4), (2, 60)])
def test_a_silence_ends_a_track_whatever_the_frame_numbers(numbers, period, silence):
    found = mover(range(20), 50, 0, period) + mover(range(20), 50, 0, period, 20 * period + silence)
    for index, each in enumerate(found):
        each["frame"] = {"true": round(each["time_s"] / period), "counted": index, "constant": 0}.get(numbers)
    tracks = singly(found)
    before = tracks["time_s"] < 20 * period
    assert (set(tracks["track"][before]), set(tracks["track"][~before])) == ({1}, {2})


@pytest.mark.parametrize("seed", range(3))
def test_frame_numbers_change_nothing(seed):
    found = [each for each in detections(seed) if not 300 < each["frame"] < 320 and not 600 < each["frame"] < 700]
    unnumbered = Tracker().process([each | {"frame": None} for each in found])
    assert unnumbered.tobytes() == Tracker().process(found).tobytes()
    assert len(set(unnumbered["track"])) == 4


def test_hits_that_are_far_apart_confirm_nothing():
    assert len(singly(mover([0, 1, 2, 100, 101, 200, 201, 202], 50, 0))) == 0


def test_slow_frames_keep_their_track_through_a_miss():
    assert set(singly(mover([*range(8), *range(10, 20)], 500, 3, period=2))["track"]) == {1}


def test_the_order_within_a_call_changes_nothing(random):
    found = mover(range(60), 50, 5) + mover(range(60), 90, -3)
    tracks = Tracker().process(random.permutation(found).tolist())
    usual = Tracker().process(sorted(found, key=lambda each: each["time_s"]))
    order = ["time_s", "range_m"]
    assert np.sort(tracks[order], order=order).tolist() == np.sort(usual[order], order=order).tolist()
    assert len(set(tracks["track"])) == 2


def test_a_detection_that_comes_twice_counts_once():
    found = mover(range(60), 50, 5)
    assert Tracker().process(found * 2).tobytes() == Tracker().process(found).tobytes()


def test_late_detections_are_used_and_a_stale_one_ends_nothing():
    prompt, late = mover(range(100), 50, 5), mover(range(100), 200, -8)
    found = [each for pair in zip(prompt[3:], late, strict=False) for each in pair]
    tracks = singly([*found[:150], prompt[0], *found[150:]])
    assert set(tracks["track"]) == {1, 2}
    own = tracks[tracks["velocity_mps"] < 0]
    assert len(own) > 40
    np.testing.assert_allclose(own["range_m"], 200 + 8 * own["time_s"], atol=0.01)


@pytest.mark.parametrize(("frames", "period"), [(100, 0.05), (100, 0.001)])
def test_a_clock_that_is_set_back_begins_a_new_stream(frames, period):
    lap, tracker = mover(range(frames), 50, 5, period), Tracker()
    assert len(set(singly(lap * 9, tracker)["track"])) >= 3
    assert len(set(singly(lap, tracker)["track"])) == 1


def test_each_detection_may_have_a_time_of_its_own():
    found = [each for k in range(6) for each in mover(range(60), 50 + 30 * k, 5, start=1e-4 * k)]
    assert len(set(Tracker().process(found)["track"])) == 6


@pytest.mark.parametrize("targets", [2, 3, 20])
@pytest.mark.parametrize("period", [0.01, 1])
@pytest.mark.parametrize("numbered", [False, True])
def test_targets_may_be_looked_at_in_turn(targets, period, numbered):
    found = [
        each | ({"frame": frame} if numbered else {})
        for k in range(targets)
        for frame, each in enumerate(mover(range(30), 500 + 200 * k, 5, start=period * k / targets, period=period))
    ]
    assert len(set(Tracker().process(found)["track"])) == targets


def test_the_deviations_grow_while_a_track_coasts():
    tracker = Tracker(rate=100, coast=5)
    last = np.r_[tracker.process(mover(range(40), 50, 5)), tracker.finish()][-1]
    later = tracker.advance(last["time_s"] + 4)[-1]
    assert later["velocity_std_mps"] ** 2 == pytest.approx(last["velocity_std_mps"] ** 2 + 4)
    assert later["range_std_m"] > np.sqrt(4**3 / 3)


def test_the_index_changes_nothing_in_a_crowd(monkeypatch, random):
    targets = random.uniform((0, -20), (400, 20), (60, 2))
    found = [
        sharp(frame, r - v * frame * 0.00655 + random.normal(), v + random.normal(0, 0.3), random.uniform(3, 40))
        for frame in range(30)
        for r, v in targets
    ]
    indexed = Tracker().process(found)
    monkeypatch.setattr("flagcore._track.assign._FEW_PAIRS", 10**9)
    monkeypatch.setattr("flagcore._track.objects._FEW_PAIRS", 10**9)
    assert len(set(indexed["track"])) > 20
    assert Tracker().process(found).tobytes() == indexed.tobytes()


@pytest.mark.parametrize(
    "numbers", [lambda k: k, lambda k: k // 2 * 10, lambda k: k // 2 * 1024, lambda k: k // 2 % 16]
)
def test_frame_numbers_may_count_anything(numbers):
    found = sorted(mover(range(40), 50, 5) + mover(range(40), 90, -3), key=lambda each: each["time_s"])
    numbered = [each | {"frame": numbers(k)} for k, each in enumerate(found)]
    assert Tracker().process(numbered).tobytes() == Tracker().process(found).tobytes()


def seen(random, paths, seconds, period, range_std, velocity_std, snr_db=25):
    """Nine in ten of the detections of each path, which gives the range and the velocity at a time."""
    stated = {"range_std_m": range_std, "velocity_std_mps": velocity_std, "snr_db": snr_db}
    return [
        {"time_s": time, "range_m": random.normal(r, range_std), "velocity_mps": random.normal(v, velocity_std)}
        | stated
        for time in np.arange(0, seconds, period).tolist()
        for r, v in (path(time) for path in paths)
        if random.random() < 0.9
    ]


def swinging(middle, swing, rate):
    return lambda time: (middle + swing * np.sin(rate * time), -swing * rate * np.cos(rate * time))


@pytest.mark.parametrize(
    ("paths", "seconds", "period", "deviations"),
    [
        ([swinging(0.1, 0.01, 9)], 4, 0.01, (2e-4, 3e-3)),
        ([swinging(0.4, 0.1, 6), swinging(0.9, 0.15, 4)], 6, 0.032, (1e-3, 1e-2)),
        ([swinging(3e4, 1000, 0.25)], 40, 0.2, (5, 0.5)),
        ([lambda time: (8e5 - 6000 * time + 20 * time**2, 6000 - 40 * time)], 60, 1, (30, 1)),
    ],
    ids=["a finger", "two hands", "an aircraft", "a satellite"],
)
def test_the_defaults_suit_any_scale(paths, seconds, period, deviations, random):
    tracks = Tracker().process(seen(random, paths, seconds, period, *deviations))
    assert len(set(tracks["track"])) == len(paths)
    for path in paths:
        own = abs(tracks["range_m"] - path(tracks["time_s"])[0]) < 10 * deviations[0]
        assert np.count_nonzero(own) > 0.8 * seconds / max(period, 0.1)


@pytest.mark.parametrize("snr_db", [25, None])
@pytest.mark.parametrize("parts", ["scattered", "rigid", "joining"])
def test_an_extended_target_ends_with_one_track(parts, snr_db, random):
    def scattered(time):
        return random.normal(100 - 6 * time, 0.8), random.normal(6, 0.4)

    paths = {
        "scattered": [scattered] * 3,
        "rigid": [lambda time, along=along: (100 + along - 6 * time, 6) for along in (0, 0.8, 1.9)],
        "joining": [scattered, lambda time: np.add(scattered(time), (3 * max(2 - time, 0) ** 2, 6 * max(2 - time, 0)))],
    }
    tracks = Tracker().process(seen(random, paths[parts], 8, 0.02, 0.1, 0.05, snr_db))
    assert set(tracks["track"][tracks["time_s"] > 5]) == {1}


@pytest.mark.parametrize("other", [(104, 7), (104, 6), (101, 0)], ids=["overtaking", "following", "at rest"])
def test_two_targets_are_not_merged(other, random):
    paths = [lambda time, r=r, v=v: (r - v * time, v) for r, v in ((100, min(other[1], 6)), other)]
    tracks = Tracker().process(seen(random, paths, 8, 0.02, 0.1, 0.2, None))
    assert np.bincount(tracks["track"]).tolist() == pytest.approx([0, 80, 80], abs=2)

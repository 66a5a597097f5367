"""Crowds, real air and a real radio, on the independent model."""

import itertools
import logging
import sys
from pathlib import Path

import numpy as np
import pytest

import flagcore
from flagcore import Detector, FlagError, Tracker, detect
from flagcore._fit.residuals import Residuals
from flagcore._radio.clutter import Mover, held_of
from grflag import _scenes
from grflag._bench import room, world

import model
from harness import succeed

AIR = Path(__file__).parents[3] / "shared" / "data" / "air"
n4096, n65536 = (pytest.mark.parametrize("flags", [name], indirect=True) for name in ("n4096", "n65536"))


@pytest.mark.parametrize("flags", ["n4096", "radio4096"], indirect=True)
@pytest.mark.parametrize(("count", "frames", "allowed"), [(16, 30, 0.02), (64, 12, 0.04)])
def test_crowds(flags, count, frames, allowed, random):
    scenes = [_scenes.scattered(random, flags, [30] * count) for _ in range(frames)]
    found = detect(flags, model.changing(flags, scenes), max_targets=count)
    assert sum(_scenes.match(found, scenes)[1:]) < allowed * count * frames


@n4096
@pytest.mark.parametrize("snr_db", [27, 50])
def test_two_equal_echoes_that_cancel_each_others_curtain(flags, snr_db, random):
    for trial in range(20):
        delay, doppler, apart = random.uniform(-40, 40), random.uniform(-15, 0), random.integers(2, 15)
        targets = [(delay, doppler, snr_db), (delay + apart, doppler + apart, snr_db)]
        one, other = (model.echo(flags, *target) for target in targets)
        turn = np.vdot(other, one)  # They overlap only by their chirps.
        samples = one - other * turn / abs(turn) + model.noise(4096, trial)
        assert model.faults(detect(flags, samples), targets, range(1)) == (0, 0)


@n4096
@pytest.mark.parametrize(
    ("targets", "response", "words"),
    [
        ([(20.3, 1.1, 80)], model.front_end, "calibrate"),
        ([(3.1 * k - 60, 0, 60 - k / 2) for k in range(40)], None, "turn on clutter"),
        ([(3.1 * k - 60, 5 * k % 31 - 15, 60 - k / 2) for k in range(40)], None, "raise it"),
    ],
)
def test_a_saturated_frame_keeps_its_strongest_echo_and_names_the_remedy(flags, targets, response, words, caplog):
    detector = Detector(flags)
    found = detector.process(model.steady(flags, targets, 3, response=response))
    assert model.faults(found, targets[:1], range(3))[0] == 0
    assert detector.status()["saturated_frames"] == 3
    assert [words in record.message for record in caplog.records] == [True]


@n65536
def test_both_people_in_a_room_are_seen(flags, random):
    people = [_scenes.person(random, delay) for delay in (9, 33)]
    found = detect(flags, model.changing(flags, [people[0] + people[1]] * 2))
    assert _scenes.strays(found, [people[0] + people[1]] * 2, (1, 1)) == 0
    assert {(frame, delay > 20) for frame, delay in found[["frame", "delay"]].tolist()} == {
        (0, 0),
        (0, 1),
        (1, 0),
        (1, 1),
    }


@pytest.mark.parametrize("integrate", [1, 3])
def test_workers_and_chunks_change_nothing_with_clutter_phase_noise_and_packets(flags, integrate):
    samples = model.through_a_radio(flags, [(0, 0, 70), (5.5, 2.3, 30), (11, 0, 45)], 300) + model.others(
        "packets", 307200
    )
    options = {"clutter": True, "integrate": integrate}
    whole = detect(flags, samples, **options)
    assert len(whole) > 250 / integrate
    assert model.in_chunks(Detector(flags, workers=3, **options), samples).tobytes() == whole.tobytes()


def test_warnings_do_not_depend_on_the_chunks(flags, caplog):
    samples, said = model.changing(flags, [[(146 + k / 10, 2, 45)] for k in range(600)]), set()
    for longest in (300, 9000, 10**6):
        caplog.clear()
        model.in_chunks(detector := Detector(flags, sample_rate=1e5), samples, longest=longest)
        said.add((*caplog.messages, detector.status()["input_db"]))
    ((warning, _),) = said
    assert "is outside the search" in warning


@pytest.mark.parametrize(
    "cases",
    [
        """[("n4096", {}), (odd, {}), ("burst1024", {"period": 1500}), ("n4096", {"clutter": True}),
            ("trio1024", {"integrate": 5, "antennas": [0, 0.5], "transmit_antennas": [0, 1], "clutter": True})]""",
        """[("burst1024", {"period": 1500, "sync": True, "oversample": 2}), (odd, {"oversample": 2}),
            (odd, {"sync": True})]""",
        """[("fixtures/set-v1.npz", {"antennas": [0, 0.5], "calibration": "fixtures/calibration-v2.npz"})]""",
    ],
    ids=["plain", "sync", "calibrated array"],
)
def test_no_kernel_is_loaded_after_the_first_sample(cases):
    script = """
import sys, numpy as np, scipy.signal, flagcore, model
from numba.core.registry import CPUDispatcher
def loaded():
    modules = [module for name, module in sys.modules.items() if name.startswith("flagcore")]
    named = [pair for module in modules for pair in vars(module).items()]
    return {(name, len(each.signatures)) for name, each in named if isinstance(each, CPUDispatcher)}
odd = flagcore.design(1021, 10, 10, iterations=0)
for name, options in CASES:
    flags, detector = flagcore.load(name), flagcore.Detector(name, **options)
    detector.watch(print, lambda: False)
    before = loaded()
    paths = [(0, 0, 80), (5.5, 2.3, 45), (300.3, 40, 50), (2.2, 1, 25)]
    samples = model.through_a_radio(flags, paths, 60) if flags.periodic else model.steady(flags, paths, 60, period=1500)
    samples = scipy.signal.resample(samples, len(samples) * options.get("oversample", 1))
    for kind in ("packets", "both", "keyed", "sweep"):
        detector.process(np.array([samples + model.others(kind, len(samples))] * len(options.get("antennas", [0]))))
        detector.skip(1000.4)
    assert loaded() == before, (options, loaded() - before)
"""
    succeed(sys.executable, "-c", script.replace("CASES", cases), cwd=Path(model.__file__).parent)


@pytest.mark.parametrize("flags", ["n4096", "radio4096"], indirect=True)
@pytest.mark.parametrize("kind", ["packets", "station", "both", "keyed", "sweep"])
def test_an_echo_is_found_under_interference(flags, kind, random):
    scenes, detector = [[_scenes.anywhere(random, flags, 22)] for _ in range(100)], Detector(flags)
    _, misses, ghosts = _scenes.match(
        detector.process(model.changing(flags, scenes) + model.others(kind, 409600)), scenes
    )
    assert misses <= 10 and ghosts <= 1
    assert detector.status()["interference_share"] > 0.02


@n4096
@pytest.mark.parametrize("kind", ["packets", "both"])
def test_interference_makes_no_ghosts_of_a_strong_echo(flags, kind):
    targets = [(10.3, 2.2, 70), (-30.5, -7, 35)]
    found = detect(flags, model.steady(flags, targets, 60) + model.others(kind, 60 * 4096))
    assert sum(model.faults(found, targets, range(60))) <= 2


def test_heavy_interference_gives_one_warning(flags, caplog):
    packets = 30 * model.noise(200 * 1024, 5) * (np.arange(200 * 1024) % 500 < 200)
    assert len(detect(flags, model.steady(flags, [(3, 1, 30)], 200) + packets)) > 190
    assert ["interference" in message for message in caplog.messages] == [True]


def test_echoes_in_real_recordings():
    if not AIR.exists():
        pytest.skip("the recordings are not beside this checkout, in ../shared/data/air")
    assert all(row.met for row in world.interference_rows(50, sorted(AIR.iterdir())))


@pytest.mark.parametrize("flags", ["n65536", "radio65536"], indirect=True)
def test_movers_under_leakage_with_phase_noise(flags, random):
    movers = [(30.4, -7.3, 22), (2.6, 0.36, 30), (47.2, 12.8, 50)]
    fixed = [(0, 0, 88)] + [(random.uniform(0, 64), 0, random.uniform(35, 60)) for _ in range(6)]
    detector = Detector(flags, clutter=True)
    misses, ghosts = model.faults(
        detector.process(model.through_a_radio(flags, fixed + movers, 52)), movers, range(32, 52)
    )
    assert misses <= 3 and ghosts <= 1
    assert detector.status()["noise_db"] < 1.5


@n65536
@pytest.mark.parametrize(("velocity", "acceleration"), [(45, 0), (-20, 10)])
@pytest.mark.parametrize(("integrate", "snr_db"), [(1, 70), (8, 45)])
def test_a_strong_mover_is_one_detection(flags, velocity, acceleration, integrate, snr_db):
    time = np.arange(8 * 65536) / 10e6
    strong, weak = 500 - time * (velocity + acceleration * time / 2), 533 - time * (velocity + 3)
    samples = model.moving(flags, strong, snr_db) + model.moving(flags, weak, 20) + model.noise(len(time))
    found = detect(flags, samples, integrate=integrate, sample_rate=10e6, carrier=5.8e9)
    np.testing.assert_allclose(found["range_m"], [500, 533] * (8 // integrate), atol=4)


@n65536
def test_a_path_that_brakes_by_a_cell_within_a_group_is_one_detection(flags, random):
    time, detector, counts = np.arange(8 * 65536) / 10e6, Detector(flags, integrate=8), []
    for seed in range(8):
        ranges = random.uniform(490, 505) - time * (random.uniform(-30, 30) + random.uniform(4, 7) * time)
        counts.append(len(detector.process(model.moving(flags, ranges, 47) + model.noise(len(time), seed))))
    assert counts == [1] * 8


@n4096
@pytest.mark.parametrize("clutter", [False, True])
def test_gaps_that_end_between_samples(flags, clutter, random):
    targets, lost, found = [(21.3, 4.4, 40)] + [(0, 0, 75), (9.5, 0, 50)] * clutter, 0.0, []
    detector = Detector(flags, sample_rate=10e6, clutter=clutter)
    for run in range(12):
        start = run * 20 * 4096 + lost
        detector.set_time(1_800_000_000, start / 10e6)
        found.append(detector.process(model.steady(flags, [(d - start % 4096, f, snr) for d, f, snr in targets], 20)))
        lost += random.uniform(10, 9000)
    found = np.concatenate(found)
    assert len(found) > 200
    assert abs(found["delay"] - 21.3).max() < 0.05


@pytest.mark.parametrize("late", [5000.0, 12345.4, -700.25])
def test_frames_keep_their_epoch_after_a_late_start(flags, late):
    detector = Detector(flags, start_time=3.0, sample_rate=1e6)
    assert len(detector.process(model.noise(5000))) == 0  # With no time yet, these cannot be placed.
    detector.set_time(3, late / 1e6)
    found = detector.process(model.steady(flags, [(7.5 - late, 2, 40)], 10))
    np.testing.assert_allclose(found["delay"], [7.5] * 9, atol=0.03)
    assert detector.status()["gaps"] == detector.status()["dropped_frames"] == 0


@pytest.mark.parametrize("at", [1500, 9000, 28_000, 50_000])
def test_calibrating_on_a_recording_that_overflowed(flags, at, caplog):
    samples = np.delete(model.steady(flags, [(20.3, 0, 60)], 60), slice(at, at + 300))
    if at < 5000:
        with pytest.raises(FlagError, match="overflow"):
            flagcore.calibrate(flags, samples)
    else:
        assert flagcore.calibrate(flags, samples).delay == pytest.approx(20.3, abs=0.02)
        assert ["overflow" in message for message in caplog.messages] == [True]


def test_a_drifting_delay_is_no_overflow(flags, caplog):
    flagcore.calibrate(flags, model.steady(flags, [(20.3, 0, 60)], 100, ppm=50))
    assert ["with sync" in message for message in caplog.messages] == [True]


@pytest.fixture(scope="module")
def street():
    """A walker, a braking car and a tree on the independent model, over 0.8 s, in frames as long as the street's."""
    flags, time = flagcore.load("n4096"), np.arange(120 * 4096) / 625e3
    parts = [(900 - 1.4 * time + swing * np.sin(5.9 * time), snr) for swing, snr in ((0, 41), (0.24, 32), (-0.24, 32))]
    parts += [(4000 + along + time * (15 - 2 * time), snr) for along, snr in ((0, 42), (1.3, 37), (3.1, 35))]
    parts += [(2500 + k + 0.03 * np.sin((3 + 2 * k) * time + k), 36) for k in range(4)]
    movers = sum(model.moving(flags, ranges, snr_db, 625e3) for ranges, snr_db in parts)
    return flags, movers + model.through_a_radio(flags, [(0, 0, 73), (30.5, 0, 50)], 120) + model.others(
        "packets", len(time)
    )


@pytest.mark.parametrize("integrate", [1, 16])
def test_a_street_gives_a_track_for_each_mover_and_none_for_a_tree(street, integrate, caplog):
    caplog.set_level(logging.ERROR)
    tracker = Tracker()
    tracks = tracker.process(detect(*street, clutter=True, integrate=integrate, sample_rate=625e3, carrier=5.8e9))
    last = np.sort(
        tracker.finish() if integrate > 1 else tracks[tracks["time_s"] == tracks["time_s"][-1]], order="range_m"
    )
    assert set(tracks["track"]) == {1, 2}
    np.testing.assert_allclose(last["range_m"], [899, 4011], atol=8)
    np.testing.assert_allclose(last["velocity_mps"], [1.4, -12.3], atol=0.8)


@pytest.mark.parametrize("flags", ["n4096"], indirect=True)
@pytest.mark.parametrize("doppler", [4.3, -6.7])
def test_a_mover_of_the_first_frames_leaves_no_ghost_in_the_clutter(flags, doppler):
    samples = model.through_a_radio(flags, [(0, 0, 73), (30.5, 0, 50)], 200)
    samples[: 40 * 4096] += model.echo(flags, 44.4, doppler, 50, frames=40)
    assert detect(flags, samples, clutter=True)["frame"].max() < 60


@n4096
def test_wherever_that_mover_was_no_ghost_lasts(flags, random):
    radio, detector = model.through_a_radio(flags, [(0, 0, 73), (30.5, 0, 50)], 200), Detector(flags, clutter=True)
    for trial in range(16):
        mover = model.echo(flags, random.uniform(-60, 60), random.uniform(1, 15) * (-1) ** trial, 50, frames=40)
        detector.reset()
        assert detector.process(radio + np.pad(mover, (0, 160 * 4096)))["frame"].max() < 110


@n4096
def test_a_weak_mover_on_a_whole_bin_is_not_learned_as_clutter(flags):
    samples = model.through_a_radio(flags, [(0, 0, 73), (30.5, 0, 50), (44.4, 4.3, 50)], 300)
    samples[100 * 4096 :] += model.echo(flags, 17.2, -3, 20, frames=200)
    assert model.faults(detect(flags, samples, clutter=True), [(44.4, 4.3), (17.2, -3)], range(200, 300))[0] <= 3


@n4096
@pytest.mark.parametrize("kind", ["packets", "both"])
def test_interference_leaves_the_leakage_no_sidebands(flags, kind):
    movers = [(30.4, -7.3, 28), (47.2, 12.8, 50)]
    samples = model.through_a_radio(flags, [(0, 0, 75), *movers], 200) + model.others(kind, 200 * 4096)
    misses, ghosts = model.faults(detect(flags, samples, clutter=True), movers, range(40, 200))
    assert misses <= 10 and ghosts <= 8


@n4096
@pytest.mark.parametrize(("kinds", "snr_db"), [(["station"], 25), (["packets"] * 4, 28)])
def test_a_weak_mover_under_leakage_and_a_station_or_many_packets(flags, kinds, snr_db):
    movers = [(30.4, -7.3, snr_db), (47.2, 12.8, 50)]
    samples = model.through_a_radio(flags, [(0, 0, 75), *movers], 200)
    others = sum(model.others(kind, len(samples), seed) for seed, kind in enumerate(kinds))
    found = detect(flags, samples + others, clutter=True)
    busy = np.mean(others.reshape(200, -1) != 0, axis=1) * ("packets" in kinds)
    assert model.faults(found, movers, [frame for frame in range(40, 200) if busy[frame] < 0.5])[0] <= 5
    assert model.faults(found, movers, range(40, 200))[1] <= 8


@n4096
@pytest.mark.parametrize("kinds", [["packets"], ["packets"] * 2, ["keyed"], ["both"]])
@pytest.mark.parametrize("snr_db", [45, 65])
def test_a_mask_gives_a_strong_echo_no_sidelobes_and_hides_no_weak_one(flags, kinds, snr_db):
    targets = [(30.4, -7.3, 24), (-17.2, 12.8, snr_db)]
    samples = model.steady(flags, targets, 200, snr_db)
    samples += sum(model.others(kind, len(samples), snr_db + seed) for seed, kind in enumerate(kinds))
    assert sum(model.faults(detect(flags, samples), targets, range(200))) <= 4


@n4096
@pytest.mark.parametrize("targets", [[(10.4, -3.3, 22)], [(10.4, -3.3, 22), (-4.2, 5.1, 50)]])
def test_a_false_alarm_under_interference_does_not_outlive_it(flags, targets):
    """It would keep the strength that it had there, far above that of a false alarm in the noise."""
    found = detect(flags, model.steady(flags, targets, 400, 1) + model.others("both", 400 * 4096, 1), pfa=1e-2)
    assert model.faults(found[found["snr_db"] > 17], targets, range(400))[1] <= 2


@n4096
@pytest.mark.parametrize(("held", "cleared"), [(1.0, True), (4.0, False)])
def test_the_mean_frame_is_cleared_of_no_more_of_a_mover_than_was_seen(flags, held, cleared):
    """A faint ghost may lie where the mean holds interference. To take that out as an echo would leave a strong one."""
    mover = model.echo(flags, 21.3, 4.4, 30).astype(np.complex64)
    taken = held_of(held * mover + model.noise(4096), [Mover(mover, mover)], 1.0)
    assert np.linalg.norm(taken - mover) < 3 if cleared else taken is None


@n4096
def test_what_repeats_in_every_frame_of_a_group_gives_no_ghost_on_a_whole_bin(flags):
    """So does the learned clutter's error. A group adds it up, but not the noise."""
    samples = model.steady(flags, [(21.3, 4.4, 15)], 160) + np.tile(model.noise(4096, 5), 160) * 0.5
    assert model.faults(detect(flags, samples, integrate=16), [(21.3, 4.4)], range(0, 160, 16)) == (0, 0)


def test_a_search_whose_rounds_never_settle_ends_and_warns(flags, monkeypatch, caplog):
    subtract, rounds = Residuals.subtract, itertools.count()

    def too_much(residuals, frames, echoes, noise):
        assert next(rounds) < 1000
        subtract(residuals, frames, echoes._replace(amplitudes=2 * echoes.amplitudes), noise)

    monkeypatch.setattr(Residuals, "subtract", too_much)
    detect(flags, model.steady(flags, [(5.5, 2.3, 50)], 40))
    assert "saturated" in caplog.text


@n4096
def test_many_echoes_of_very_different_strengths(flags, random):
    """The curtain of one that is still unfound must not pass for a strong one's motion, and use up the work."""
    scenes = [_scenes.scattered(random, flags, random.uniform(20, 70, 12).tolist()) for _ in range(40)]
    assert sum(_scenes.match(detect(flags, model.changing(flags, scenes)), scenes)[1:]) <= 5


@n4096
def test_phase_noise_that_a_strong_mover_hides_is_followed_once_that_is_out(flags):
    movers, detector = [(47.2, 12.8, 52), (30.4, -7.3, 22)], Detector(flags, clutter=True)
    found = detector.process(model.through_a_radio(flags, [(0, 0, 73), *movers], 120))
    assert sum(model.faults(found, movers, range(60, 120))) <= 3
    assert detector.status()["noise_db"] < 1.5


@pytest.mark.parametrize("flags", ["n4096", "prime"], indirect=True)
@pytest.mark.parametrize("levels", [(40, 40), (60, 45)])
def test_steady_pairs_from_half_a_bin_apart(flags, levels, random):
    right = 0
    for seed in range(40):
        first, step = (
            complex(*random.uniform(-5, 5, 2)),
            random.uniform(0.5, 1.5) * np.exp(2j * np.pi * random.random()),
        )
        pair = [(place.real, place.imag, level) for place, level in zip((first, first + step), levels, strict=True)]
        right += model.faults(detect(flags, model.steady(flags, pair, 1, seed)), pair, [0], 0.25) == (0, 0)
    assert right >= 38


@pytest.mark.parametrize("flags", ["radio65536"], indirect=True)
def test_a_large_body_is_reported_cell_by_cell(flags, random):
    """Neighbours have opposite signs, as a window gives them. Free points would fall into each other."""
    levels = np.array([[30, 36, 31], [34, 41, 35], [29, 35, 32], [28, 33, 29]])
    cells = [(12.3 + k, -7.6 + 2 * m, level) for (k, m), level in np.ndenumerate(levels)]
    phases = np.exp(2j * np.pi * (np.tile(random.random(3), 4) + random.uniform(-0.1, 0.1, 12)))
    body = sum((-1) ** (n // 3) * phases[n] * model.echo(flags, *cell, frames=4) for n, cell in enumerate(cells))
    found = detect(flags, body + model.noise(len(body)))
    assert model.faults(found, cells, range(4))[0] <= 8
    assert found["snr_db"].max() == pytest.approx(41, abs=2)


@pytest.mark.parametrize(("position", "least_seen"), [((-31.4, 9.7), 0.9), ((-20.3, 4.4), 0.93)])
def test_the_measured_room(position, least_seen):
    if not AIR.exists():
        pytest.skip("the room is not beside this checkout, in ../shared/data")
    flags, cells = flagcore.load(room.SET), room.cells_in(AIR.parent / "two_people.npz")
    seen, wrong = room.score(detect(flags, room.through(flags, cells, position, 16, 0)), cells, position, 16)
    assert seen >= least_seen
    assert wrong <= 0.05


def test_busy_air_makes_no_ghosts():
    if not AIR.exists():
        pytest.skip("the recordings are not beside this checkout, in ../shared/data")
    assert [row.met for row in world.harder_air_rows(AIR.parent / "harder_air")] == [True] * 3


@n4096
def test_the_heat_map_shows_no_curtain_of_what_was_left(flags):
    crowd = [(-50 + 17.3 * k, 12 - 4.1 * k, 35) for k in range(7)] + [(3.3 * k, -14.2, 60 - k) for k in range(12)]
    detector = Detector(flags, max_targets=1)
    picture = detector.average_map(curtains=False)
    detector.process(model.steady(flags, crowd, 8))
    cells = picture()
    later, faster = (
        np.subtract.outer(axis, np.array(crowd)[:, k]) for k, axis in enumerate((cells.delay, cells.doppler))
    )
    away = (np.maximum(abs(later[:, None]), abs(faster)) > 3).all(axis=2)
    assert cells.snr_db.max() > 20 > 12 > np.quantile(cells.snr_db[away], 0.99)

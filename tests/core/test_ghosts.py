"""Scenes that tempt the detector to report echoes that are not there."""

import itertools

import numpy as np
import pytest

import flagcore
from flagcore import Detector, detect
from flagcore._search.pursuit import Pursuit
from grflag._bench import ghosts, street, troubles

import model

N = 4096
n4096 = pytest.mark.parametrize("flags", ["n4096"], indirect=True)


@pytest.mark.parametrize("name", troubles.SCENES)
def test_a_few_scenes_of_the_benchs_sweep(name):
    (total,) = ghosts.sweep(name, "n4096", trials=3, frames=40, pfas=(1e-4,)).values()
    assert total.with_ghosts <= total.most_ghosts(1e-4)
    assert total.with_mover >= 0.95 * total.half_quiet > 0


@n4096
@pytest.mark.parametrize(
    ("make", "seed"),
    [(troubles.leakage_under_interference, [7, 51]), (troubles.mover_that_leaves, [34, 39])],
    ids=["a peak of the distortion is learned", "a cleared mover leaves a blind spot"],
)
def test_an_error_of_the_learned_clutter_is_no_mover(flags, make, seed):
    scene = make(np.random.default_rng(seed), flags, 100)
    assert ghosts.tally(detect(flags, scene.samples, pfa=1e-4, clutter=True), scene).with_ghosts <= 1


def test_the_sweep_counts_ghosts_second_copies_and_misses():
    scene = troubles.blanked_pulses(np.random.default_rng(0), flagcore.load("n4096"), 6)
    found = detect(scene.sequences, scene.samples)
    assert ghosts.tally(found, scene) == ghosts.Tally(6, 0, 6, 6)
    found["delay"][0] += 3
    assert ghosts.tally(np.r_[found, found[-1:]], scene) == ghosts.Tally(6, 2, 6, 5)


@n4096
@pytest.mark.parametrize("clutter", [False, True])
@pytest.mark.parametrize("strong", [(47.2, 12.8, 75), (13.9, 13.8, 70), (-60.5, -2.4, 62)])
def test_a_strong_mover_with_phase_noise_of_its_own(flags, strong, clutter):
    movers = [(30.4, -7.3, 26), strong]
    samples = model.through_a_radio(flags, [(0, 0, 75), (22.6, 0, 60)] * clutter + movers, 90)
    found = detect(flags, samples, clutter=clutter, pfa=1e-4)
    misses, false = model.faults(found, movers, range(30, 90))
    assert misses <= 3 and false <= 1


@n4096
@pytest.mark.parametrize("kind", ["keyed", "sweep"])
def test_leakage_under_narrowband_interference(flags, kind):
    movers = [(30.4, -7.3, 26), (47.2, 12.8, 45)]
    samples = model.through_a_radio(flags, [(0, 0, 78), *movers], 140) + model.others(kind, 140 * N)
    misses, false = model.faults(detect(flags, samples, clutter=True, pfa=1e-4), movers, range(40, 140))
    assert misses <= 5 and false <= 1


@n4096
def test_a_mover_at_the_leakages_own_delay_has_no_mirror_image(flags):
    mover = [(0.05, 6.4, 45)]
    found = detect(flags, model.through_a_radio(flags, [(0, 0, 75), *mover], 100), clutter=True)
    assert model.faults(found, mover, range(40, 100)) == (0, 0)


@pytest.mark.parametrize("flips", [[3.4], [5.0], [2.2, 6.7]])
def test_a_code_whose_sign_flips_is_one_detection_with_its_true_doppler(flips, random):
    code = flagcore.waveform(random.choice([-1.0, 1.0], 1023), 20, 5)
    signs = (-1) ** np.searchsorted(flips, np.arange(10230) / 1023)
    for seed in range(5):
        samples = signs * model.echo(code, 7.3, 2.2, 20, frames=10) + model.noise(10230, seed)
        (found,) = detect(code, samples, integrate=10)
        assert found[["delay", "doppler"]].item() == pytest.approx((7.3, 2.2), abs=0.06)
        assert found["snr_db"] == pytest.approx(20, abs=0.7)


def test_two_steady_echoes_of_a_code_are_not_taken_for_a_flip(random):
    code = flagcore.waveform(random.choice([-1.0, 1.0], 1023), 20, 5)
    for seed in range(20):
        pair = [(7.3, 2.2, 20), (7.3, 2.2 + random.uniform(0.1, 0.3), random.uniform(12, 20))]
        found = detect(code, model.steady(code, pair, 10, seed), integrate=10)
        np.testing.assert_allclose(np.sort(found["doppler"]), [pair[0][1], pair[1][1]], atol=0.03)


@n4096
def test_one_extended_target_does_not_crowd_out_another(flags):
    limbs = [(10.2, doppler, 45 - abs(doppler)) for doppler in (-2.4, -1.2, 0.1, 1.3)]
    found = detect(flags, model.steady(flags, [*limbs, (-30.5, 7.7, 25)], 3), max_targets=3)
    assert model.faults(found, [(-30.5, 7.7)], range(3))[0] == 0


@n4096
def test_a_new_pfa_reaches_the_clutter_stage(flags):
    samples = model.through_a_radio(flags, [(0, 0, 73), (44.4, 4.02, 17), (-9.1, -2.3, 15)], 80)
    changed = Detector(flags, clutter=True, pfa=1e-20)
    changed.adjust(pfa=1e-2)
    assert changed.process(samples).tobytes() == detect(flags, samples, clutter=True, pfa=1e-2).tobytes()


def test_a_mover_in_the_first_mean_leaves_no_curtain_behind():
    """It lies on a whole bin, and the first frames hold narrowband interference too."""
    scene = troubles.combined(np.random.default_rng([36, 17]), flagcore.load("n4096"), 100)
    assert ghosts.tally(detect("n4096", scene.samples, pfa=1e-4, clutter=True), scene).with_ghosts == 0


def test_a_drift_of_the_leakage_under_a_sweep_is_no_slow_mover():
    """The sweep hides the drift from the first measurement of the leakage's gain."""
    scene = troubles.leakage_under_interference(np.random.default_rng([21, 51]), flagcore.load("n65536"), 40)
    assert ghosts.tally(detect("n65536", scene.samples, pfa=1e-4, clutter=True), scene).with_ghosts == 0


def test_a_weak_echo_beside_a_strong_one_whose_delay_drifts():
    """The curtain's noise that is measured before the strong echo has its final form must not outlast that."""
    frames, echoes = 100, [(20.3, 2.2, 70), (22.8, 3.1, 20)]
    samples = flagcore.simulate("n4096", echoes, frames=frames, clock_ppm=10)
    found = detect("n4096", samples)
    assert np.count_nonzero(found["snr_db"] < 30) >= frames - 1


@n4096
@pytest.mark.parametrize(("period", "duty", "snr_db"), [(1054, 0.5, 45), (1604, 0.5, 45), (630, 0.65, 26)])
def test_periodic_packets_give_an_echo_no_copies_at_their_rate(flags, period, duty, snr_db):
    mover, count = [(-42.25, 8.95, snr_db)], 30 * N
    on = np.arange(count) % period < duty * period
    found = detect(flags, model.steady(flags, mover, 30) + 20 * on * model.noise(count, 5), pfa=1e-4)
    misses, false = model.faults(found, mover, range(30))
    assert misses <= 3 and false == 0


@n4096
def test_periodic_packets_give_no_copies_in_a_cpi_either(flags):
    """Every frame's blanking has the same sidelobes, so the CPI adds them as it does the echo."""
    movers, count = [(-36.6, -5.4, 28), (-10.0, 11.4, 34)], 64 * N
    on = np.arange(count) % 720 < 210
    found = detect(flags, model.steady(flags, movers, 64) + 20 * on * model.noise(count, 5), pfa=1e-4, integrate=8)
    assert model.faults(found, movers, range(0, 64, 8)) == (0, 0)


@pytest.mark.parametrize("flags", ["burst1024"], indirect=True)
def test_a_modulated_carrier_does_not_fill_a_cpis_map(flags):
    movers, n = [(-15.9, 2.6, 27), (-12.2, -4.9, 60), (10.6, -1.1, 32)], np.arange(64 * flags.frame_length)
    for frequency in (0.083, -0.211, 0.31):
        carrier = 30 * np.exp(2j * np.pi * frequency * n) * (1 + 0.8 * np.sin(2 * np.pi * n / 400))
        found = detect(flags, model.steady(flags, movers, 64) + carrier, pfa=1e-4, integrate=8)
        misses, false = model.faults(found, movers, range(0, 64, 8))
        assert misses <= 1 and false == 0


@pytest.mark.parametrize("flags", ["burst1024"], indirect=True)
def test_short_packets_in_a_cpi_do_not_end_detection(flags):
    """A frame that is blanked twice must keep its quiet part. With none, its phase diverges and spoils the clutter."""
    fixed = [(0.0, 0, 52.117), (15.927, 0, 38.722), (15.054, 0, 43.024), (14.696, 0, 41.181)]
    movers = [(10.638, -3.427, 26.496), (-0.098, -3.302, 42.290)]
    on = np.arange(96 * flags.frame_length) % 312 < 122
    samples = model.steady(flags, movers + fixed, 96, seed=1162) + 26 * on * model.noise(len(on), 2161)
    found = detect(flags, samples, pfa=1e-4, clutter=True, integrate=4)
    assert model.faults(found, movers, range(48, 96, 4)) == (0, 0)


@n4096
def test_the_sidelobes_of_blanking_are_not_taken_for_an_extended_target(flags):
    """Its parts would be held in place, and leave errors beside them."""
    fixed = [(0.0, 0, 60), (20.4, 0, 40)]
    movers = [(-22.98, -9.51, 53), (-25.68, -7.75, 54), (-45.07, -13.09, 46), (13.04, 14.49, 36), (-57.99, 3.83, 39)]
    count = 96 * N
    packets = 20 * model.coloured(count, lambda f: abs(f - 0.1) < 0.15, 3) * (np.arange(count) % 500 < 200)
    found = detect(flags, model.steady(flags, movers + fixed, 96) + packets, pfa=1e-4, clutter=True)
    assert model.faults(found, movers, range(48, 96)) == (0, 0)


@n4096
def test_packets_in_the_first_frames_are_soon_forgotten(flags):
    """Those frames are not cleaned. What they leave in the mean would raise the noise of all that follow."""
    samples = model.through_a_radio(flags, [(0, 0, 70)], 40)
    samples[: 8 * N] += 3 * model.others("packets", 8 * N)
    detector = Detector(flags, clutter=True)
    detector.process(samples)
    assert detector.status()["noise_db"] < 1.5


@n4096
@pytest.mark.parametrize("spoilt", [1e6, np.nan])
def test_a_fit_that_has_run_away_is_not_learned(flags, spoilt, monkeypatch):
    pursue, calls = Pursuit.__call__, itertools.count()

    def with_one_bad_fit(self, samples, clutter=None):
        solution = pursue(self, samples, clutter)
        if clutter and clutter.leakage and next(calls) == 2:
            solution.residuals.planes[0, :, :, :N] *= spoilt
            solution.echoes.records["energy"][0] *= spoilt**2
            solution.noise[0] *= spoilt**2
        return solution

    mover = [(30.4, -7.3, 30)]
    detector = Detector(flags, clutter=True)
    monkeypatch.setattr(Pursuit, "__call__", with_one_bad_fit)
    found = detector.process(model.steady(flags, [(0, 0, 70), *mover], 60))
    assert next(calls) > 2 and model.faults(found, mover, range(40, 60)) == (0, 0)


def test_distortion_on_the_leakages_curtain_is_not_cleared_from_the_clutter_as_a_mover():
    """It would then be missing there, and be reported for as long as it was seen."""
    samples = flagcore.simulate("radio65536", scene="street", seed=2, frames=64)
    found = flagcore.detect("radio65536", samples, integrate=16, **street.options())
    assert len(found) and not np.any((found["delay"] < 0) & (found["snr_db"] > 20))

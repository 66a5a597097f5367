"""Each cause of disturbance, against the variance that it gives the correlation in a simulation."""

import numba
import numpy as np
import pytest

import flagcore
from flagcore._clean.bursts import Bursts
from flagcore._compute.lanes import joined, planes_of
from flagcore._fit.conditions import Conditions
from flagcore._fit.disturbance import Background, disturbance
from flagcore._fit.echoes import ECHO
from flagcore._search.pursuit import Pursuit
from flagcore._stream.settings import settle
from grflag._bench import street

import model

N = 4096
pytestmark = pytest.mark.parametrize("flags", ["n4096"], indirect=True)
compiled = numba.njit(lambda cell, background: disturbance(cell, background))


def solved(flags, samples, **options):
    task = settle(flags, options).task()
    frames = samples.astype(np.complex64).reshape(-1, task.layout.frames, N)
    return Pursuit(task, len(frames))(frames), task.to_accept


def stated(solution, threshold, cell):
    """The mean disturbance over the frames. `cell` is a place, or a function that gives a frame's record."""
    variances = []
    for frame in range(solution.frames):
        record = cell(frame) if callable(cell) else np.zeros(1, ECHO)[0]
        if not callable(cell):
            record["delay"], record["doppler"] = cell
        conditions = Conditions(*(each[frame] for each in solution.conditions))
        noise, table_error = solution.outcomes[["noise", "table_error"]][frame]
        echoes = solution.echoes.of(frame)
        variances.append(
            compiled(record, Background(solution.geometry, threshold, noise, table_error, True, echoes, conditions))
        )
    return np.mean(variances)


def measured(flags, solution, delay, dopplers):
    """The mean power of the residuals' correlation at some cells, scaled up for blanking as the fit scales it."""
    frames = solution.geometry.frames
    residuals = joined(solution.residuals.planes[: solution.frames], N).reshape(solution.frames, -1)
    echoes = np.array([model.echo(flags, delay, doppler, 0, frames=frames) for doppler in dopplers])
    return np.mean(abs(residuals @ echoes.conj().T / (1 - solution.blanked[:, None])) ** 2) / frames


def test_noise_alone_is_stated_as_it_is(flags):
    solution, threshold = solved(flags, 3 * model.noise(100 * N))
    assert stated(solution, threshold, (5.3, 2.2)) == pytest.approx(9, rel=0.01)
    assert measured(flags, solution, 5.3, range(-8, 8)) == pytest.approx(9, rel=0.1)


def test_blanking_raises_the_noise_by_what_it_takes(flags):
    bursts = 30 * model.noise(100 * N, 1) * (np.arange(100 * N) % 1000 < 400)
    solution, threshold = solved(flags, model.noise(100 * N) + bursts)
    assert measured(flags, solution, 5.3, range(-8, 8)) == pytest.approx(1 / 0.6, rel=0.1)
    assert 1 / 0.6 < stated(solution, threshold, (5.3, 2.2)) < 1.2 / 0.6


@pytest.mark.parametrize(("fluctuation", "snr_db"), [(1j, 52), (1, 60)], ids=["phase noise", "fading"])
def test_sidebands_and_their_curtains(flags, fluctuation, snr_db):
    """The phase noise is too weak to be removed, and fading never is."""
    gain = 1 + fluctuation * model.synthesiser(100 * N, 1.9, 3, corner=0.02)
    solution, threshold = solved(flags, model.echo(flags, 20.3, 1.1, snr_db, frames=100) * gain + model.noise(100 * N))
    dopplers = np.arange(-15, -3)
    at_its_delay, on_its_curtains = (measured(flags, solution, delay, dopplers) for delay in (20.3, 10.6))
    assert at_its_delay > 1.4 * on_its_curtains > 1.4 * 1.1
    assert at_its_delay < stated(solution, threshold, (20.3, -9)) < 2.5 * at_its_delay
    assert on_its_curtains < stated(solution, threshold, (10.6, -9)) < 1.4 * on_its_curtains


def distorted(flags, targets, frames):
    return flagcore.simulate(flags, targets, frames=frames, distortion_db=-40, seed=1)


def weak_echo(delay, doppler, missing_peak):
    """For `stated`: the same record in every frame."""
    record = np.zeros(1, ECHO)
    record[["delay", "doppler", "energy", "power", "missing_peak"]] = delay, doppler, 50, 50, missing_peak
    return lambda _: record[0]


def test_what_distortion_leaves_of_a_curtain_stays_under_its_bound(flags):
    solution, threshold = solved(flags, distorted(flags, [(20.3, 1.1, 70)], 40))
    noise = solution.noise.mean()
    left = np.mean([measured(flags, solution, 20.3 + step, [1.1 + step]) for step in range(-15, -3)]) - noise
    off_curtain = stated(solution, threshold, (10.3, -6.9))
    mere_chirp = stated(solution, threshold, weak_echo(10.3, -8.9, 1))
    bound = threshold * (np.sqrt(mere_chirp - off_curtain + noise) - np.sqrt(noise)) ** 2
    assert 3 * noise < left < bound < 5 * left
    # A true echo pays for the half of its energy that is chirp, and beside the curtain nothing.
    assert stated(solution, threshold, weak_echo(10.3, -8.9, 0)) == pytest.approx(off_curtain + noise, rel=0.05)
    assert stated(solution, threshold, weak_echo(10.3, -6.9, 0.4)) == off_curtain


def test_the_curtain_of_a_weak_source_costs_next_to_nothing(flags):
    solution, threshold = solved(flags, distorted(flags, [(20.3, 1.1, 30)], 10))
    assert stated(solution, threshold, weak_echo(10.3, -8.9, 0.4)) == pytest.approx(1, rel=0.05)


def test_a_distorted_echos_curtain_has_no_ghosts(flags):
    targets = [(20.3, 1.1, 70)]
    found = flagcore.detect(flags, distorted(flags, targets, 200), pfa=1e-2)
    misses, ghosts = model.faults(found, targets, range(200))
    assert misses == 0 and ghosts <= 6  # The rate that was asked for gives two ghosts.


def test_a_true_echo_on_a_distorted_echos_curtain_is_found(flags):
    targets = [(20.3, 1.1, 60), (10.6, -8.6, 20)]
    found = flagcore.detect(flags, distorted(flags, targets, 200), pfa=1e-2)
    misses, ghosts = model.faults(found, targets, range(200))
    assert misses <= 4 and ghosts <= 6


def test_noise_that_repeats_in_every_frame(flags):
    repeating = 0.5 * np.tile(model.noise(20 * N, 5).reshape(20, 1, N), (1, 8, 1)).ravel()
    solution, threshold = solved(flags, model.steady(flags, [(21.3, 4, 25)], 160) + repeating, integrate=8)
    on_whole_bins = measured(flags, solution, -7.7, range(-15, 15))
    assert on_whole_bins == pytest.approx(1 + 8 * 0.25, rel=0.15)
    assert on_whole_bins < stated(solution, threshold, lambda frame: solution.echoes.of(frame)[0]) < 2.5 * on_whole_bins


@pytest.mark.parametrize("seed", range(4))
def test_what_blanking_spreads_from_a_changed_echo_stays_under_its_bound(flags, seed):
    loud = planes_of(model.noise(N) + model.others("packets", N, seed) + model.others("packets", N, seed + 10))
    mask = Bursts(N, 0)(loud, 0.25)
    loud[:] = planes_of(model.echo(flags, 3.3, 1.2, 60))
    mask.apply()
    solution, threshold = solved(flags, 1e-3 * model.noise(N))
    solution.conditions.blanking[0] = mask.share, 0, mask.doppler_sidelobe
    solution.echoes.counts[0] = 1
    solution.echoes.records[["delay", "doppler", "change"]][0, 0] = 3.3, 1.2, 1e6
    spread = joined(loud, N) / (1 - mask.share) - model.echo(flags, 3.3, 1.2, 60)
    powers, bounds = [], []
    for cell in [(delay, doppler) for delay in (3.3, 9.1) for doppler in np.arange(-12, 12) + 0.7]:
        powers.append(abs(np.vdot(model.echo(flags, *cell, 0), spread)) ** 2)
        bounds.append(threshold * stated(solution, threshold, cell))
    assert np.all(np.less(powers, bounds))
    assert max(powers) > max(bounds) / 60


def test_the_table_errs_by_no_more_than_is_stated(flags, random):
    """With next to no noise, what the fit leaves is the table's error."""
    for _ in range(5):
        targets = [(*random.uniform(-14, 14, 2) * [4, 1], 36) for _ in range(3)]
        solution, _ = solved(flags, model.steady(flags, targets, 1, noisy=False) + 1e-2 * model.noise(N))
        assert solution.outcomes["converged"][0]
        assert solution.residuals.levels["noise"][0] < 1.1e-4 + solution.outcomes["table_error"][0]


def test_the_negative_of_a_mover_that_was_learned_is_no_echo(flags):
    """It is on a whole bin and in every frame of the warm-up, so the first mean holds all of it."""
    samples = model.through_a_radio(flags, [(0, 0, 73), (30.5, 0, 50)], 80)
    samples[: 8 * N] += model.echo(flags, 44.4, 3, 27, frames=8)
    samples += model.echo(flags, -20.2, 5.3, 26, frames=80)
    found = flagcore.detect(flags, samples, clutter=True)
    assert model.faults(found, [(-20.2, 5.3)], range(8, 80)) == (0, 0)


def test_the_mirror_image_that_the_leakages_phase_gives_a_mover_is_no_echo(flags):
    """In this street a walker and two trees lie 6 to 7 samples behind the leakage. Nothing lies before it."""
    samples = flagcore.simulate("radio65536", scene="street", seed=3, frames=96)
    found = flagcore.detect("radio65536", samples, integrate=16, **street.options())
    assert len(found) and found["delay"].min() > 5

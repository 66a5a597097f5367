import itertools

import numpy as np
import pytest
import scipy.signal

import flagcore
from flagcore import FlagError, design, measure
from flagcore._design import free, lbfgs
from flagcore._design.run import Run
from flagcore._design.sizing import size_for
from flagcore._design.weil import weil_peaks
from flagcore._design.wimsl import Problem, Weights
from flagcore._sequences.ambiguity import Zone
from flagcore._sequences.curtains import chirp

import model

four_cases = pytest.mark.parametrize(("periodic", "asymmetric"), list(itertools.product((True, False), repeat=2)))


def naive_levels(flags):
    """(PMmSR, cross-ambiguity) in dB below the peak."""
    delays, dopplers, worst = flags.max_delay, flags.max_doppler, [1e-15, 1e-15]
    for a, b in np.ndindex(flags.count, flags.count):
        cells = abs(
            model.ambiguity(flags.transmit[a], flags.reference[b], delays, dopplers, flags.length, flags.periodic)
        )
        if a == b:
            on = np.arange(-dopplers, dopplers + 1) == flags.curtains[a][0] * np.arange(-delays, delays + 1)[:, None]
            cells = abs(cells - on / 2)
            cells[delays, dopplers] = 0
        worst[a != b] = max(worst[a != b], cells.max() / abs(np.vdot(flags.reference[b], flags.transmit[b])))
    return -20 * np.log10(worst)


@four_cases
def test_one_sequence_reaches_its_target(periodic, asymmetric):
    flags = design(509, 10, 10, periodic=periodic, asymmetric=asymmetric, seed=5)
    metrics = measure(flags)
    assert naive_levels(flags)[0] == pytest.approx(metrics.pmmsr_db, abs=0.01)
    assert metrics.pmmsr_db >= (90 if periodic else 60)
    assert metrics.papr_db <= 3.2
    assert metrics.lpg_db >= -0.7


@four_cases
def test_three_sequences_reach_their_target(periodic, asymmetric):
    flags = design(509, 10, 10, count=3, periodic=periodic, asymmetric=asymmetric, seed=7, iterations=120)
    metrics = measure(flags)
    np.testing.assert_allclose(naive_levels(flags), [metrics.pmmsr_db, metrics.cross_db], atol=0.01)
    assert min(metrics.pmmsr_db, metrics.cross_db) >= 30
    power = abs(flags.transmit) ** 2
    assert metrics.papr_db == pytest.approx(10 * np.log10((509 * power.max(1) / power.sum(1)).max()))
    assert metrics.papr_db <= 3.2
    assert metrics.lpg_db >= -0.7


@four_cases
@pytest.mark.parametrize("length", [31, 1290])
def test_the_gradient_matches_finite_differences(periodic, asymmetric, length, random):
    curtains = [(1, length % 2), (-1, 4 + length % 2)]
    problem = Problem(Zone(length, 3, 2), curtains, 0 if periodic else 3, Weights(alpha=0.7, rho=2))
    peaks = np.exp(2j * np.pi * random.random((2, length))) / np.sqrt(length)
    objective = lbfgs.WorstCell(problem, Run((peaks, peaks), 1, None, None), asymmetric, 0.5)
    objective.norm = 6
    point = objective.pack(peaks, peaks)
    point, step = point + random.normal(0, 0.2, len(point)), random.normal(0, 1e-6, len(point))
    slope = (objective(point + step)[0] - objective(point - step)[0]) / 2
    assert objective(point)[1] @ step == pytest.approx(slope, rel=1e-4)


def test_wimsl_is_the_papers_sum():
    flags = design(37, 3, 2, count=2, asymmetric=True, iterations=3)
    chirps = np.array([chirp(37, curtain) for curtain in flags.curtains])
    sent, expected, total = 2**0.5 * flags.transmit - chirps, 2**0.5 * flags.reference - chirps, 0
    for a, b in np.ndindex(2, 2):
        pairs = [(sent[a], expected[b]), (sent[a], chirps[b]), (chirps[a], expected[b]), (chirps[a], chirps[b])]
        terms = np.array([model.ambiguity(*pair, 3, 2, 37) for pair in pairs[: 3 if a == b else 4]])
        terms[0, 3, 2] *= a != b
        total += 0.5 * np.sum(abs(terms.sum(axis=0)) ** 2)
    assert measure(flags).wimsl == pytest.approx(total)


@four_cases
@pytest.mark.parametrize("start", ["weil", "random"])
def test_apmm_never_rises(periodic, asymmetric, start, monkeypatch):
    scores = []
    monkeypatch.setattr(Run, "offer", lambda self, sent, expected, score: scores.append(score))
    design(61, 3, 3, count=2, periodic=periodic, asymmetric=asymmetric, method="apmm", start=start, iterations=25)
    assert len(scores) == 26
    assert (np.diff(scores) <= 0).all()
    assert scores[-1] < scores[0] - 3


@pytest.mark.parametrize(("asymmetric", "printed"), [(False, 28.3), (True, 31.0)])
def test_apmm_reaches_the_printed_figures(asymmetric, printed):
    assert naive_levels(design(509, 10, 10, method="apmm", asymmetric=asymmetric, iterations=100))[0] >= printed


@pytest.mark.parametrize("length", [37, 101])
def test_weil_sequences_meet_weils_bound_on_the_whole_plane(length):
    for peak in weil_peaks(length, 3):
        cells = abs(model.ambiguity(peak, peak, length // 2, length // 2, length))
        assert np.sort(cells.ravel())[-2:] == pytest.approx([1.9 / length**0.5, 1], abs=0.17 / length**0.5)
    assert measure(design(length, 4, 4, method="hws")).nwimsl_db == pytest.approx(0, abs=1e-6)


def test_a_seed_repeats_a_design():
    first, again, other = (design(100, 4, 4, seed=seed, iterations=10).transmit for seed in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.allclose(first, other)


@pytest.mark.parametrize("method", ["lbfgs", "apmm"])
def test_an_interrupted_run_gives_its_best_set_which_another_improves(method):
    def interrupt(done, total, level):
        if done == 8:
            raise KeyboardInterrupt

    start, cut = design(128, 5, 5, iterations=0), design(128, 5, 5, method=method, progress=interrupt)
    assert cut.extra["design"]["stopped"] == "interrupted"
    resumed = design(128, 5, 5, method=method, start=cut, iterations=30)
    assert measure(start).wimsl > 2 * measure(cut).wimsl > 2 * measure(resumed).wimsl


def test_the_time_limit_ends_a_run():
    assert design(509, 10, 10, count=3, iterations=10**7, time_limit=0.05).extra["design"]["stopped"] == "time limit"


@pytest.mark.parametrize(
    ("size", "options", "words"),
    [
        ((10**12, 4, 4), {}, "length must be"),
        ((64, 40, 40), {}, "81 or more would fit"),
        ((2**22, 2**20, 2**20), {}, "needs about .* GB"),
        ((512, 4, 4), {"method": "hws"}, "521 would fit"),
        ((64, 4, 4), {"curtains": [(1, 1)]}, "q = 2 would fit"),
        ((64, 4, 4), {"curtains": [(1, 0), (1, 128)]}, "same curtain"),
        ((64, 4, 4), {"start": "n1024"}, "start|curtain"),
        ((64, 4, 4), {"alpha": 2}, "alpha"),
    ],
)
def test_a_bad_request_is_refused(size, options, words):
    with pytest.raises(FlagError, match=words):
        design(*size, **options)


def test_sizing_in_metres():
    length, delays, dopplers, warnings = size_for(None, None, None, 10e6, 5.8e9, 300, 30)
    speed = 299792458 * 10e6 / length / (2 * 5.8e9)
    assert (length, delays, warnings) == (65536, 21, [])
    assert (dopplers - 1) * speed < 30 <= dopplers * speed
    (slow,) = size_for(1021, None, None, 10e6, 5.8e9, 300, 30)[3]
    assert "one Doppler bin" in slow
    assert "16384" in slow
    flags = design(max_range=300, max_velocity=30, sample_rate=10e6, carrier=5.8e9, iterations=0)
    assert (flags.length, flags.max_delay, flags.max_doppler) == (length, delays, dopplers)


def test_the_authors_sets_measure_as_published(authors_file):
    assert measure(flagcore.import_set(authors_file, "fr", 10, 10)).pmmsr_db == pytest.approx(37.8, abs=0.05)
    assert measure(flagcore.import_set(authors_file, "fr", 40, 10)).pmmsr_db == pytest.approx(20.5, abs=0.05)
    trio = flagcore.import_set(authors_file, ["fs1", "fs2", "fs3"], 10, 10, reference=["fr1", "fr2", "fr3"])
    metrics = measure(trio)
    assert trio.curtains == ((-1, -1), (2, 2), (1, 1))
    np.testing.assert_allclose([metrics.pmmsr_db, metrics.cross_db, metrics.lpg_db], [37.4, 32.6, -0.02], atol=0.05)


def true_papr_db(row):
    return 10 * np.log10(np.max(abs(scipy.signal.resample(row, 16 * len(row))) ** 2) / np.mean(abs(row) ** 2))


@pytest.mark.parametrize(("length", "count"), [(509, 1), (512, 2)])
def test_the_default_design_is_an_ideal_flag_with_a_low_true_peak(length, count):
    flags = design(length, 6, 6, count=count)
    assert min(naive_levels(flags)[:count]) >= 110
    assert max(map(true_papr_db, flags.transmit)) == pytest.approx(measure(flags).true_papr_db, abs=0.1)
    assert measure(flags).true_papr_db < 2.5
    assert np.array_equal(design(length, 6, 6, count=count).transmit, flags.transmit)


@pytest.mark.parametrize("periodic", [True, False])
def test_the_free_designers_gradient(periodic, random):
    problem = Problem(Zone(64, 3, 2), [(1, 0), (-1, 0)], 3 * (not periodic), Weights())
    objective = free.Objective(problem, Run((None, None), 1, None, None), False)
    variables, direction = random.standard_normal((2, 256)) / 11
    slope = (objective(variables + 1e-6 * direction)[0] - objective(variables - 1e-6 * direction)[0]) / 2e-6
    assert objective(variables)[1] @ direction == pytest.approx(slope, rel=1e-5)


def test_a_papr_limit_is_met_or_reported(caplog):
    assert 2.5 < measure(design(256, 4, 4, max_papr=3)).true_papr_db <= 3
    assert not caplog.records
    reached = measure(design(256, 4, 4, max_papr=0.2, iterations=200)).true_papr_db
    assert f"reached {reached:.2f} dB" in caplog.text


@pytest.mark.parametrize("name", ["radio4096", "radio65536", "pair65536"])
def test_the_radio_sets(name):
    metrics = measure(name)
    assert min(metrics.pmmsr_db, metrics.cross_db or 999) >= 110
    assert metrics.true_papr_db <= 2.5


@pytest.mark.parametrize("name", ["n1024", "n4096", "burst1024", "radio4096"])
@pytest.mark.parametrize("factor", [1, 2, 3])
def test_the_default_amplitude_never_clips_and_a_given_one_warns(name, factor, caplog):
    flags = flagcore.load(name)
    samples = flags.samples(oversample=factor)
    assert abs(scipy.signal.resample(samples, 16 * len(samples))).max() < 1
    assert not caplog.records
    assert abs(flags.samples(amplitude=1)).max() == pytest.approx(1)
    assert "between the samples" in caplog.text

"""Small seeded versions of `grflag bench --quality`, on frames from the independent model."""

import numpy as np
import pytest

from grflag import _scenes
from grflag._bench import quality

import model

every_kind = pytest.mark.parametrize("flags", ["n1024", "burst1024", "authors", "authors-trio"], indirect=True)


@every_kind
def test_false_alarms_match_the_request(flags):
    assert 0.5 <= quality.false_alarm_rate(flags, 10_000, pfa=1e-2) / 1e-2 <= 1.5


@pytest.mark.parametrize("flags", ["prime"], indirect=True)
def test_rare_false_alarms_match_the_request(flags):
    assert 0.5 <= quality.false_alarm_rate(flags, 60_000, pfa=1e-3) / 1e-3 <= 1.5


@every_kind
def test_sensitivity_is_that_of_the_exhaustive_search(flags):
    assert quality.sensitivity_loss(flags, 1e-6, 0, 1000, simulate=model.changing) <= 0.5


@every_kind
@pytest.mark.parametrize("snr_db", [20, 50])
def test_accuracy_reaches_the_bound_and_the_stds_are_true(flags, snr_db):
    errors, found = quality.errors(flags, snr_db, 600, model.changing)
    bound = quality.cramer_rao(flags, snr_db)
    assert len(errors) >= 598
    assert (np.mean(errors[:, :2] ** 2, axis=0) <= 1.26 * bound).all()
    assert (abs(errors[:, :2].mean(axis=0)) < 4 * np.sqrt(bound / 600)).all()
    assert abs(errors[:, 2].mean()) < 0.5
    np.testing.assert_allclose([found["delay_std"].mean(), found["doppler_std"].mean()], errors[:, :2].std(axis=0), 0.2)


@every_kind
@pytest.mark.parametrize("scene", ["near_and_far", "shared_curtain", "close_pair", "crowd"])
def test_hard_scenes(flags, scene):
    assert quality.scene_faults(flags, scene, 150, model.changing) <= 0.02


@pytest.mark.parametrize("flags", ["trio1024", "authors-trio"], indirect=True)
def test_several_users(flags):
    assert quality.scene_faults(flags, "several_users", 150, model.changing) <= 0.02


@every_kind
@pytest.mark.parametrize("frames", [1, 5])
def test_the_bound_is_the_inverse_of_a_numerical_fisher_matrix(flags, frames):
    def mean(p):
        turns = np.exp(2j * np.pi * p[1] * np.arange(frames) * flags.frame_length / flags.length)
        return complex(p[2], p[3]) * np.outer(turns, model.echo(flags, p[0], p[1], 0)).ravel()

    truth = np.array([0.3, 1.7, 6.0, 8.0])  # An amplitude of 10: 20 dB.
    jacobian = np.array([(mean(truth + step) - mean(truth - step)) / 2e-5 for step in 1e-5 * np.eye(4)])
    fisher = 2 * (jacobian.conj() @ jacobian.T).real
    bound = quality.cramer_rao(flags, 20, frames=frames)
    np.testing.assert_allclose(bound, np.diag(np.linalg.inv(fisher))[:2], rtol=0.01)


def test_scoring_counts_misses_and_ghosts():
    found = np.array(
        [(0, 0, 1.1, 1), (0, 0, 5, 5), (1, 1, 1, 1)], [(n, "f8") for n in ("frame", "sequence", "delay", "doppler")]
    )
    pairs, misses, ghosts = _scenes.match(found, [[_scenes.Echo(1, 1, 20)]] * 2)
    assert (len(pairs), misses, ghosts) == (1, 1, 2)

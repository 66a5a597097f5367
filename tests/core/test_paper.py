"""The paper's curtain sets and the Cramér-Rao bound, against plain sums."""

import itertools

import numpy as np
import pytest

import flagcore
from flagcore import FlagError, cramer_rao_bound, curtain_set

import model


def magnitudes(sent, expected, length, max_delay, max_doppler):
    ramps = np.exp(2j * np.pi * np.outer(np.arange(len(sent)), np.arange(-max_doppler, max_doppler + 1)) / length)
    return np.abs([(np.roll(sent, delay) * expected.conj()) @ ramps for delay in range(-max_delay, max_delay + 1)])


@pytest.mark.parametrize("periodic", [True, False])
@pytest.mark.parametrize(
    ("length", "count", "family", "cross"),
    [(101, 4, "near-zero", 101**-0.5), (105, 2, "near-zero", 105**-0.5), (96, 8, "zero", 0), (101, 3, "auto", 0)],
)
def test_curtain_sets_have_the_ambiguities_of_the_theorems(length, count, family, cross, periodic):
    curtains, transmit, reference = curtain_set(length, 5, 6, count=count, family=family, periodic=periodic)
    assert transmit.shape == reference.shape == (count, length + 10 * (not periodic))
    for sent, expected in itertools.product(range(count), repeat=2):
        on_curtain = np.arange(-6, 7) == curtains[sent][0] * np.arange(-5, 6)[:, None]
        cells = magnitudes(transmit[sent], reference[expected], length, 5, 6)
        np.testing.assert_allclose(cells, on_curtain if sent == expected else cross, atol=1e-9)


def test_a_given_curtain_is_the_papers_chirp():
    n = np.arange(37)
    (chirp,) = curtain_set(37, 3, 3, curtains=[(2, 4)]).transmit
    np.testing.assert_allclose(chirp, np.exp(1j * np.pi * n * (2 * n + 4) / 37) / np.sqrt(37))


@pytest.mark.parametrize("flags", ["n1024", "burst1024", "steep"], indirect=True)
@pytest.mark.parametrize("frames", [1, 5])
def test_the_bound_inverts_a_fisher_matrix_of_finite_differences(flags, frames):
    def mean(delay, doppler, real, imaginary):
        turns = np.exp(2j * np.pi * doppler * flags.frame_length / flags.length * np.arange(frames))
        return complex(real, imaginary) * np.kron(turns, model.echo(flags, delay, doppler, 0))

    truth = np.array([0, 0, 10, 0])  # 20 dB
    slopes = np.array([(mean(*truth + step) - mean(*truth - step)) / 2e-4 for step in 1e-4 * np.eye(4)])
    expected = np.diag(np.linalg.inv(2 * (slopes @ slopes.conj().T).real))[:2]
    bounds = cramer_rao_bound(flags, [20, 30], integrate=frames)
    np.testing.assert_allclose(bounds, [expected, expected / 10], rtol=0.01)


def test_a_tone_cannot_measure_delay():
    delay, doppler = cramer_rao_bound(flagcore.waveform(np.exp(2j * np.pi * np.arange(256) / 8), 4, 4), 0)
    assert (delay, doppler) == (np.inf, pytest.approx(3 / (2 * np.pi**2), rel=0.01))


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: curtain_set(96, 5, 6, count=9, family="zero"), "a count of 8"),
        (lambda: curtain_set(37, 3, 3, curtains=[(1, 0)]), "not periodic"),
        (lambda: curtain_set(37, 3, 3, curtains=[]), "count"),
        (lambda: curtain_set(37, 30, 30), "too large"),
        (lambda: cramer_rao_bound("n1024", "loud"), "snr_db"),
        (lambda: cramer_rao_bound("n1024", [20, np.nan]), "snr_db"),
        (lambda: cramer_rao_bound("n1024", 20, sequence=1), "sequence"),
    ],
)
def test_bad_arguments_are_named(call, words):
    with pytest.raises(FlagError, match=words):
        call()

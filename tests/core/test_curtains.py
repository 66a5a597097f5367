"""The paper's theorems and corollaries, against brute force."""

import itertools

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

import flagcore
from flagcore import FlagError
from flagcore._sequences.curtains import (
    check_curtains,
    chirp,
    choose_curtains,
    curtain_rows,
    near_zero_cross,
    zero_cross,
)

import model

lengths, reaches = st.integers(16, 90), st.integers(0, 6)


def magnitudes(length, curtains, delays, dopplers, periodic):
    sent, expected = curtain_rows(length, curtains, 0 if periodic else delays)
    return {
        (a, b): abs(model.ambiguity(sent[a], expected[b], delays, dopplers, length, periodic))
        for a, b in itertools.product(range(len(curtains)), repeat=2)
    }


def line(xi, delays, dopplers):
    return np.arange(-dopplers, dopplers + 1) == xi * np.arange(-delays, delays + 1)[:, None]


@given(lengths, st.integers(-9, 9), st.integers(-30, 30), reaches, reaches, st.booleans())
def test_a_curtain_is_accepted_exactly_where_the_theorems_hold(length, xi, q, delays, dopplers, periodic):
    if abs(xi) * delays + dopplers >= length or (periodic and (xi * length - q) % 2):
        with pytest.raises(FlagError, match="would fit"):
            check_curtains([(xi, q)], length, delays, dopplers, periodic)
    else:
        curtains = check_curtains([(xi, q)], length, delays, dopplers, periodic)
        cells = magnitudes(length, curtains, delays, dopplers, periodic)[0, 0]
        np.testing.assert_allclose(cells, line(xi, delays, dopplers), atol=1e-9)


@pytest.mark.parametrize(("length", "curtain"), [(32, (1, 1)), (17, (4, 0))])
def test_a_refused_curtain_really_has_sidelobes(length, curtain):
    assert abs(magnitudes(length, [curtain], 4, 4, True)[0, 0] - line(curtain[0], 4, 4)).max() > 0.1


@given(lengths, reaches, reaches, st.booleans())
def test_zero_cross_sets(length, delays, dopplers, periodic):
    curtains = zero_cross(length, 4, delays + dopplers)
    assert len(curtains) == min(4, length // (delays + dopplers + 1))
    for (a, b), cells in magnitudes(length, curtains, delays, dopplers, periodic).items():
        np.testing.assert_allclose(cells, line(1, delays, dopplers) * (a == b), atol=1e-9)


@given(lengths, reaches, reaches, st.booleans())
def test_near_zero_cross_sets(length, delays, dopplers, periodic):
    assume(len(curtains := near_zero_cross(length, 4, delays, dopplers)) > 1)
    for (a, b), cells in magnitudes(length, curtains, delays, dopplers, periodic).items():
        np.testing.assert_allclose(cells, line(curtains[a][0], delays, dopplers) if a == b else length**-0.5, atol=1e-9)


def test_where_no_curtains_exist_the_error_says_what_would_fit():
    with pytest.raises(FlagError, match="a count of 3, or a length of 105"):
        choose_curtains(64, 5, 10, 10, "auto")
    assert len(choose_curtains(64, 3, 10, 10, "auto")) == 3
    assert len(choose_curtains(105, 5, 10, 10, "auto")) == 5


def test_a_long_chirp_keeps_its_phase():
    length, n, xi, q = 2**22, 2**22 - 3, 2**21 + 1, 6
    exact = np.exp(1j * np.pi * (n * (xi * n + q) % (2 * length)) / length)
    assert chirp(length, (xi, q))[n] * 2**11 == pytest.approx(exact, abs=1e-12)


@pytest.mark.parametrize(("length", "pad"), [(37, 0), (64, 0), (50, 4), (2053, 0), (2048, 4)])
def test_ambiguity_is_the_naive_sum(length, pad):
    transmit, reference = np.pad(model.noise(length, 1), pad), model.noise(length + 2 * pad, 2)
    expected = model.ambiguity(transmit, reference, 4, 3, length, periodic=not pad)
    np.testing.assert_allclose(flagcore.ambiguity(transmit, reference, 4, 3, length), expected, atol=1e-7)

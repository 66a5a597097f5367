"""Each compiled kernel, through the plain function above it, against a naive twin."""

import numpy as np
import pytest
import scipy.optimize

from flagcore._clean import levels
from flagcore._clean.bursts import Bursts
from flagcore._clean.narrow import Narrow
from flagcore._clean.phase_noise import Fixed, PhaseNoise
from flagcore._echo import ramps
from flagcore._echo.layout import Layout
from flagcore._echo.region import Region
from flagcore._echo.waveforms import Waveforms
from flagcore._fit import judge, neighbours, newton, passes
from flagcore._fit.echoes import ECHO, GUESS
from flagcore._fit.fit import Fit
from flagcore._fit.refine import Limits
from flagcore._fit.waves import Model
from flagcore._frames.align import Aligner, multiply
from flagcore._radio import clutter
from flagcore._report import selection
from flagcore._report.picture import residual
from flagcore._search import slow_time
from flagcore._search.carriers import CarrierSearch
from flagcore._search.curtains import CURTAIN, CurtainSearch
from flagcore._search.hidden import HiddenSearch
from flagcore._search.peaks import PeakSearch
from flagcore._search.searches import promising
from flagcore._search.survey import Survey
from flagcore._search.task import Task

import model

kinds = pytest.mark.parametrize("flags", ["n1024", "prime", "burst1024"], indirect=True)
REGION, FIRST = Region(-8.0, 8.0, -6.0, 6.0), np.zeros(1, np.int64)


def started(flags, frame, layout=None, capacity=8):
    waveforms = Waveforms(flags, flags.frame_length)
    fit = Fit(waveforms, 1, capacity, Limits(20.0, 1e12, 1e9), layout)
    fit.start(np.asarray(frame, np.complex64))
    return waveforms, fit


def unit(flags, delay, doppler, row=0, frames=1):
    """An echo of unit energy a frame, with phase 0 in the middle."""
    middle = (frames * flags.frame_length - 1) / 2
    return model.echo(flags, delay, doppler, 0, row, frames=frames) * np.exp(
        -2j * np.pi * doppler * middle / flags.length
    )


def test_ramps():
    values, n = model.noise(333).astype(np.complex64), np.arange(333)
    np.testing.assert_allclose(
        ramps.shifted(values, 0.123, -7), values * np.exp(2j * np.pi * 0.123 * (n - 7)), atol=1e-5
    )
    np.testing.assert_allclose(
        ramps.delayed(values, 4.3), values * np.exp(-2j * np.pi * 4.3 * np.fft.fftfreq(333)), atol=1e-5
    )


@kinds
def test_subtracting_a_moving_echo(flags):
    _, fit = started(flags, np.zeros(flags.frame_length))
    echo, time = fit.echoes[0, 0], (np.arange(flags.frame_length) + 0.5) / flags.frame_length - 0.5
    for name, value in dict(delay=3.37, doppler=-2.2, drift=0.01, fade=0.2, swell=0.05, bend=0.1, tilt=0.03).items():
        echo[name] = value
    echo["amplitudes"][0], fit.state["count"][0] = 2j, 1
    fit.put_back(np.ones((1, 8), bool))
    wave, later, earlier = (model.late(flags, 3.37 + 0.01 * time + step) for step in (0, 1e-4, -1e-4))
    turns = np.exp(-2j * np.pi * 2.2 * time * flags.frame_length / flags.length + 0.1j * time**2)
    expected = 2j * (1 + 0.2 * time + 0.05 * time**2) * turns * (wave + 0.03j * (later - earlier) / 2e-4)
    assert np.linalg.norm(residual(fit, 0, 1)[0] - expected) < 2e-3


@pytest.mark.parametrize("flags", ["trio1024"], indirect=True)
def test_correlating_a_group_on_an_array(flags):
    layout, frames = Layout(3, 1024, 2, 2), model.noise(6 * 1024).reshape(3, 2, 1024)
    waveforms, fit = started(flags, frames, layout)
    echoes, shapes = np.zeros(2, ECHO), Model.of(waveforms, layout)
    echoes["delay"], echoes["doppler"], work = (1.3, 2.1), (0.4, 0.7), passes.Blocks.of(2, shapes)
    passes.correlate(shapes, fit.residuals[0], echoes, work)
    for sender, channel in np.ndindex(2, 2):
        one, other = (unit(flags, *place, sender, 3) for place in ((1.3, 0.4), (2.1, 0.7)))
        slope = (unit(flags, 2.1001, 0.7, sender, 3) - unit(flags, 2.0999, 0.7, sender, 3)) / 2e-4
        naive = [np.vdot(each, frames[:, channel].ravel()) for each in (other, slope)]
        np.testing.assert_allclose(work.pull[2 * sender + channel, 1, :, 0], naive, atol=0.03)
        assert work.gram[sender, 1, 0, 0, 0, 0] == pytest.approx(np.vdot(other, one), abs=2e-3)


@kinds
def test_refining_finds_the_least_squares_fit(flags):
    truth = np.array([(1.3, 0.4), (2.2, 1.1), (-4.0, 3.3)])
    frame = sum(gain * unit(flags, *place) for gain, place in zip((60, 40j, -25), truth, strict=True)) + model.noise(
        flags.frame_length
    )

    def left(places):
        basis = np.array([unit(flags, *place) for place in places.reshape(-1, 2)]).T
        return (frame - basis @ np.linalg.lstsq(basis, frame, rcond=None)[0]).view(float)

    best, (_, fit) = scipy.optimize.least_squares(left, truth.ravel()), started(flags, frame)
    fit.add(np.array([(0, 0, delay + 0.1, doppler - 0.1, 100) for delay, doppler in truth], GUESS))
    fit.polish()
    found = fit.echoes[0, : fit.state["count"][0]]
    np.testing.assert_allclose(np.c_[found["delay"], found["doppler"]].ravel(), best.x, atol=0.015)
    np.testing.assert_allclose(
        found["delay_variance"], np.diag(np.linalg.inv(best.jac.T @ best.jac))[::2] / 2, rtol=0.15
    )
    assert fit.state["energy"][0] == pytest.approx(2 * best.cost, abs=1)
    assert np.sum(abs(residual(fit, 0, 1)) ** 2) == pytest.approx(fit.state["energy"][0], rel=1e-4)


def test_measuring_one_echo_and_finding_its_doppler(flags):
    _, fit = started(flags, 50j * unit(flags, 3.3, 1.6))
    guesses = np.array([(0, 0, 3.3, -0.4, 0)], GUESS)
    fit.find_dopplers(guesses, 3, fit.doppler_blocks(3))
    assert guesses["doppler"][0] == pytest.approx(1.6)
    fit.measure(guesses)
    assert fit.echoes["amplitudes"][0, 0, 0] == pytest.approx(50j, abs=0.05)


def test_small_helpers(random):
    matrix = model.noise(36).reshape(6, 6)
    inverse = matrix @ matrix.conj().T + np.eye(6)
    expected = np.linalg.inv(inverse)
    newton.invert(inverse, 6, 1e-12)
    np.testing.assert_allclose(inverse, expected, atol=1e-3)
    values = random.random(40).astype(np.float32)
    assert levels.quantile(values, 0.25) == np.sort(values)[10]
    assert levels.plateau(np.r_[values + 1, 100, 0].astype(np.float32), 1.0) == pytest.approx(values.mean() + 1)
    sums = np.abs(model.noise(16)).astype(complex)
    assert judge.steadiness(sums.reshape(1, 1, 16), np.zeros(16)) == pytest.approx(
        np.sort(sums.real)[:12].sum() / sums.real.sum()
    )


def test_coupling_bounds_the_overlap_of_two_echoes(flags, random):
    shapes, echoes = Model.of(Waveforms(flags, 1024), Layout()), np.zeros(2, ECHO)
    for echoes["delay"][1], echoes["doppler"][1] in random.uniform(-4, 4, (100, 2)):
        overlap = abs(np.vdot(unit(flags, 0, 0), unit(flags, *echoes[["delay", "doppler"]][1].item()))) ** 2
        assert overlap / 1.3 < neighbours.coupling(shapes, *echoes) < 1


@kinds
def test_step_1_is_the_spectrum_of_the_dechirped_frame(flags):
    frame = 100 * unit(flags, 2, -3.3) + model.noise(flags.frame_length)
    waveforms, fit = started(flags, frame)
    search = CurtainSearch(waveforms, REGION, 1, 20.0, Layout())
    tones, powers, _ = search.line(fit.planes, 0)
    turns = np.exp(-2j * np.pi * np.outer(tones, np.arange(len(frame))) / flags.length)
    naive = abs(turns @ (frame * waveforms.curtain(0, 0).conj())) ** 2
    assert powers[naive.argmax()] == pytest.approx(naive.max(), rel=0.08)
    assert search(fit, FIRST)[0]["tone"][0] == pytest.approx(-3.3 - 2 * flags.curtains[0][0], abs=0.1)


@kinds
def test_step_2_is_the_correlation_along_the_curtain(flags):
    frame, xi = 30 * unit(flags, 2.5, 0.7) + model.noise(flags.frame_length), flags.curtains[0][0]
    waveforms, fit = started(flags, frame)
    search, curtain = (
        PeakSearch(waveforms, REGION, 2, Layout(), 20.0),
        np.array([(0, 0, 0.7 - 2.5 * xi, 0, 450, 1)], CURTAIN),
    )
    delays = search.path.first + np.arange(2 * search.path.lags) / 2
    naive = [abs(np.vdot(unit(flags, delay, curtain["tone"][0] + xi * delay), frame)) for delay in delays]
    np.testing.assert_allclose(abs(search.lines(fit, curtain)[:2, : search.path.lags].T.ravel()), naive, atol=0.02)
    assert search(fit, curtain)[["delay", "doppler"]][0].item() == pytest.approx((2.5, 0.7), abs=0.15)


def test_slow_time(flags):
    layout, spectra = Layout(4, 1024, 2), model.noise(8 * 16).astype(np.complex64).reshape(8, 16)
    powers, turns = np.zeros((2, 1, 1, 16), np.float32)
    slow_time.SlowTime(layout, np.array([0]), np.array([15]))(spectra, 1, powers, turns)
    naive = np.mean(abs(np.fft.fft(spectra.reshape(4, 2, 16), 256, axis=0)) ** 2, axis=1) / 4
    np.testing.assert_allclose(powers[0, 0], naive.max(axis=0), rtol=0.12)
    frames, out = model.noise(8 * 1024).reshape(4, 2, 1024), np.zeros((2, 2, 1024), np.float32)
    slow_time.fold(started(flags, frames, layout)[1].residuals, np.array([(0, 0, 0, 0.3, 0, 0)], CURTAIN), out)
    np.testing.assert_allclose(
        out[:, 0] + 1j * out[:, 1], np.tensordot(np.exp(-0.6j * np.pi * np.arange(4)) / 2, frames, 1), atol=1e-5
    )


@kinds
def test_the_survey_and_the_side_searches(flags):
    frame = 9 * np.exp(2j * np.pi * 0.1234 * np.arange(flags.frame_length)) + model.noise(flags.frame_length)
    _, fit = started(flags, frame)
    (survey := Survey(fit))(FIRST)
    naive = np.vdot(frame, frame).real, np.vdot(frame[:-1], frame[1:]), np.vdot(frame[:-2], frame[2:])
    np.testing.assert_allclose(survey.looks[["energy", "lag1", "lag2"]][0, 0].item(), naive, rtol=1e-5)
    (carrier,) = CarrierSearch(flags.length, flags.frame_length)(fit, FIRST, survey.looks)
    assert carrier["doppler"] == pytest.approx(0.1234 * flags.length, abs=0.05)
    waveforms, fit = started(flags, 100 * unit(flags, -3, 4.25) + model.noise(flags.frame_length))
    (hidden,) = HiddenSearch(waveforms, REGION, [0], fit)(fit, FIRST)
    assert (hidden["delay"], hidden["doppler"]) == pytest.approx((-3, 4.25), abs=0.15)


def test_sorting_and_selecting(flags, random):
    waveforms, fit = started(flags, model.noise(1024), capacity=30)
    guesses = np.zeros(30, GUESS)
    guesses["power"] = powers = random.uniform(0, 40, 30)
    assert (
        list(promising(guesses, fit.state, 20.0)["power"]) == sorted(powers[powers > 12 * fit.state["noise"][0]])[::-1]
    )
    echoes, fit.state["count"][0] = fit.echoes[0], 30
    echoes["delay"], echoes["doppler"], echoes["energy"] = (
        random.uniform(-12, 12, 30),
        np.arange(30) / 2 - 7.25,
        3 * powers,
    )
    echoes["power"] = echoes["energy"]
    task = Task(waveforms, REGION, 0, 1e-6, 30, 1e8)
    wanted = (
        (abs(echoes["delay"] + 0.4) < 8)
        & (abs(echoes["doppler"]) < 6)
        & (echoes["power"] > task.to_accept * fit.state["noise"][0])
    )
    assert (
        list(selection.select(fit, selection.Rules.of(task), 0.4).found["energy"])
        == sorted(echoes["energy"][wanted])[::-1]
    )


@kinds
def test_masks(flags, random):
    size, frame = flags.frame_length, model.noise(flags.frame_length)
    waveforms, fit = started(flags, frame)
    narrow = Narrow(fit, waveforms, REGION, 20.0)
    (_, mask), share, _ = narrow.find(0, 0.25, float(size))
    assert share < 0.003
    mask, width = random.random(mask.shape) < 0.3, mask.shape[1]
    window, padded = (
        np.sin(np.pi / 2 * np.sin(np.pi * (np.arange(width) + 0.5) / width) ** 2),
        np.pad(frame, (width // 2, 2 * width)),
    )
    naive = padded.copy()
    for column, marks in enumerate(mask):
        piece = slice(column * width // 2, column * width // 2 + width)
        naive[piece] -= window * np.fft.ifft(np.fft.fft(window * padded[piece]) * marks)
    narrow.cut(0, (np.arange(len(mask)), mask))
    np.testing.assert_allclose(residual(fit, 0, 1)[0], naive[width // 2 :][:size], atol=1e-5)

    frame[200:260] *= 30
    bursts = Bursts(fit := started(flags, frame)[1], 0)
    energy, _ = bursts.cut(0, bursts.find(0, 0.25)[0])
    frame[196:264] = 0
    np.testing.assert_allclose(residual(fit, 0, 1)[0], frame, atol=1e-5)
    assert energy == pytest.approx(np.vdot(frame, frame).real, rel=1e-5)


@pytest.mark.parametrize("flags", ["n4096"], indirect=True)
def test_turning_phase_noise_back(flags):
    fixed, noise = 3000 * unit(flags, 0, 0), model.noise(4096)
    waveforms, fit = started(flags, fixed * (1.01 * np.exp(1j * model.synthesiser(4096, 3, 1) + 0.2j) - 1) + noise)
    planes = [np.array([[each.real, each.imag]], np.float32) for each in (fixed, waveforms.peak(0))]
    PhaseNoise(fit).start(FIRST, Fixed(*planes, np.array([np.vdot(waveforms.peak(0), fixed).real]), 0.0))
    assert np.mean(abs(residual(fit, 0, 1)[0] - noise * np.exp(-0.2j)) ** 2) < 0.4  # It was 94.


def test_aligning_and_summing_frames(flags):
    def tones(times):
        return np.exp(2j * np.pi * np.outer(times, [-0.3, 0.01, 0.25])).sum(axis=1) * np.sin(np.pi * times / 1024) ** 2

    n, aligner = np.arange(1024), Aligner(1024)
    frames = (1j * tones(n)).astype(np.complex64)[None]
    aligner.set_stretch(2e-4)
    aligner(frames, [0.3], [1j])
    np.testing.assert_allclose(frames[0], tones(n + 0.3 + 2e-4 * (n - 511.5)), atol=1e-3)
    values, out = model.noise(3 * 1024).astype(np.complex64).reshape(3, 1, 1024), np.empty(1024, np.complex64)
    multiply(values[0, 0], values[1, 0], out)
    np.testing.assert_allclose(out, values[0, 0] * values[1, 0], atol=1e-6)
    totals, less = np.zeros((2, 1, 2, 1024), np.float32), values.copy()
    clutter._add_frames(
        started(flags, values, Layout(3, 1024))[1].residuals, FIRST, 1, np.float32([9, 1, 2, 1]), totals
    )
    np.testing.assert_allclose(totals[:, 0, 0], [2 * values[1, 0].real, (values[0] + values[2])[0].real], atol=1e-6)
    clutter._subtract(less, values[0])
    np.testing.assert_array_equal(less, values - values[0])

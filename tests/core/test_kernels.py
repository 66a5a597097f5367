"""Each compiled kernel, through the plain function above it, against a naive twin."""

import re
from pathlib import Path

import numba
import numpy as np
import pytest
import scipy.optimize

import flagcore
from flagcore._clean import levels
from flagcore._clean.bursts import Bursts
from flagcore._clean.carriers import Carriers
from flagcore._clean.learned import Leakage, LearnedClutter
from flagcore._clean.narrowband import Narrowband
from flagcore._clean.survey import Sign, Survey
from flagcore._compute import lanes
from flagcore._compute.kernel import source_digest
from flagcore._compute.lanes import planes_of
from flagcore._echo import ramps
from flagcore._echo.layout import Layout
from flagcore._echo.region import Region
from flagcore._echo.waveforms import Waveforms
from flagcore._fit import overlap, patches
from flagcore._fit.echoes import CANDIDATE, ECHO
from flagcore._fit.inspection import Inspector, Remainder
from flagcore._fit.minor_cycle import MinorCycle, places_to_fit
from flagcore._fit.reference import Reference
from flagcore._fit.residuals import Residuals
from flagcore._fit.responses import Responses
from flagcore._fit.single import SingleEchoFit
from flagcore._fit.solution import Solution
from flagcore._fit.workspace import Limits
from flagcore._frames.align import Aligner, multiply
from flagcore._radio import mean_frames
from flagcore._report import selection
from flagcore._search.curtains import CURTAIN, CurtainSearch
from flagcore._search.hidden import HiddenSearch
from flagcore._search.map import Map
from flagcore._search.outside import sharpened
from flagcore._search.peaks import PeakSearch
from flagcore._search.pursuit import Pursuit
from flagcore._search.task import Task

import model

kinds = pytest.mark.parametrize("flags", ["n1024", "prime", "burst1024"], indirect=True)
REGION, FIRST = Region(-8.0, 8.0, -6.0, 6.0), np.zeros(1, np.int64)
look_up = numba.njit(lambda *arguments: overlap.look_up(*arguments))


def started(flags, frames, layout=None, capacity=8, batch=1):
    """The set's waveforms, and the solution of some frames with no echo found yet."""
    waveforms = Waveforms(flags, flags.frame_length)
    solution = Solution.empty(Residuals(waveforms, batch, layout), capacity)
    solution.residuals.load(np.asarray(frames, np.complex64))
    solution.outcomes["noise"] = solution.residuals.levels["noise"]
    return waveforms, solution


def put(solution, *echoes):
    """Make these (delay, doppler, amplitude) the first frame's echoes."""
    solution.echoes.counts[0] = len(echoes)
    for record, amplitudes, echo in zip(solution.echoes.of(0), solution.echoes.amplitudes[0], echoes, strict=False):
        record["delay"], record["doppler"], amplitudes[0] = echo
        record["energy"] = abs(echo[2]) ** 2 * solution.geometry.frames


def residual(solution):
    return solution.residuals.looks(0, 1)[0]


def task_for(waveforms, most=8):
    return Task(waveforms, Reference(waveforms, (8, 6)), Reference(waveforms, (8, 6), True), REGION, 0, 1e-6, most, 1e8)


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


def shapes(flags, delay, doppler, row=0, frames=1):
    """An echo and its derivatives, in the fit's order, by differences."""
    size = frames * flags.frame_length
    u, later, earlier = (unit(flags, delay + step, doppler, row, frames) for step in (0, 1e-4, -1e-4))
    slope, x = (later - earlier) / 2e-4, 2j * np.pi * (np.arange(size) - (size - 1) / 2) / size
    return np.array([u, slope, x * u, x * slope, x * x * u])


@kinds
@pytest.mark.parametrize(("noise", "error"), [(1e-9, 1e-4), (1.0, 0.03)])
def test_subtracting_a_spread_echo(flags, noise, error):
    _, solution = started(flags, np.zeros(flags.frame_length))
    amplitudes = np.array([60j, 3, -2, 1j, 0.5])
    put(solution, (3.37, -2.2, 60))
    solution.echoes.amplitudes[0, 0, :, 0] = amplitudes
    solution.echoes.records["spread"] = 60
    solution.outcomes["noise"] = noise
    solution.leave_only(np.ones((1, 8), bool))
    assert np.linalg.norm(residual(solution) - amplitudes @ shapes(flags, 3.37, -2.2)) < 60 * error


@pytest.mark.parametrize("flags", ["trio1024"], indirect=True)
def test_patches_of_a_group_on_an_array(flags):
    layout, frames = Layout(3, 1024, 2, 2), model.noise(6 * 1024).reshape(3, 2, 1024)
    waveforms, solution = started(flags, frames, layout)
    whole, places = task_for(waveforms).whole, np.array([(0, 0, 2.1, 0.7, 0)], CANDIDATE)
    made = patches.from_samples(solution.residuals, whole, places)
    for sender, channel, lag in np.ndindex(2, 2, 12):
        products = unit(flags, lag / 2 - 0.5, 0.7, sender, 3).conj() * frames[:, channel].ravel()
        naive = products.reshape(made.shape[2], -1).sum(axis=1)
        np.testing.assert_allclose(made[0, 2 * sender + channel, :, lag], naive, atol=1e-4)
    zone_map = Map(whole, solution.geometry, REGION)
    zone_map(solution.residuals, FIRST, np.full(1, np.inf), 8)
    assert np.linalg.norm(zone_map.patches(solution.residuals, FIRST, places) - made) < 0.06 * np.linalg.norm(made)


@kinds
def test_the_table_gives_the_inner_products_of_two_echoes(flags, random):
    waveforms, solution = started(flags, np.zeros(flags.frame_length))
    table, work, echoes = task_for(waveforms).whole.table, overlap.Lookup.empty(), np.zeros(2, ECHO)
    for places in random.uniform(-5, 5, (20, 1, 2)) + random.uniform(-0.8, 0.8, (20, 2, 2)):
        echoes["delay"], echoes["doppler"] = places.T
        assert look_up(table, solution.geometry, 0, *echoes, 2, 3, work)
        errors = abs(
            work.found[[0, 1, 0, 1, 0], [0, 0, 1, 1, 2]] - shapes(flags, *places[1]) @ unit(flags, *places[0]).conj()
        )
        assert (errors < np.array([0.5, 1, 1, 3, 6]) / flags.length**0.5).all()  # The disturbance allows for this.


def test_responses_map_a_waveform_that_has_no_chirp():
    wave, frame = model.noise(601, 1).astype(np.complex64), model.noise(601, 2)
    steps, n = np.arange(-10, 11), np.arange(601)
    cells = Responses.exact(np.array([[wave, 1j * wave]]), 601, (-3, 4), 601, 6).map(frame, 601, steps)
    turns = np.exp(-1j * np.pi * np.outer(n - 300, steps) / 601)
    naive = np.array([(frame * np.roll(wave, lag).conj()) @ turns for lag in range(-3, 5)])
    np.testing.assert_allclose(cells[0, ::2], naive, atol=0.1)


@kinds
def test_the_map_of_the_peak_sequence_has_peaks_and_no_curtains(flags):
    waveforms, solution = started(flags, 20 * unit(flags, 2.3, -3.4) + 15j * unit(flags, -5.1, 1.2))
    zone_map = Map(task_for(waveforms).peak_sequence, solution.geometry, REGION)
    guesses = np.sort(zone_map(solution.residuals, FIRST, np.full(1, 40.0), 8), order="power")
    np.testing.assert_allclose(guesses[["delay", "doppler"]].tolist(), [(-5.1, 1.2), (2.3, -3.4)], atol=0.15)
    np.testing.assert_allclose(guesses["power"], [112, 200], rtol=0.2)


@kinds
def test_refining_finds_the_least_squares_fit(flags):
    truth = np.array([(1.3, 0.4), (2.2, 1.1), (-4.0, 3.3)])
    frame = sum(gain * unit(flags, *place) for gain, place in zip((60, 40j, -25), truth, strict=True)) + model.noise(
        flags.frame_length
    )

    def left(places):
        basis = np.array([unit(flags, *place) for place in places.reshape(-1, 2)]).T
        return (frame - basis @ np.linalg.lstsq(basis, frame, rcond=None)[0]).view(float)

    best, (waveforms, solution) = scipy.optimize.least_squares(left, truth.ravel()), started(flags, frame)
    residuals, echoes, conditions, outcomes, _ = solution
    whole, guesses = task_for(waveforms).whole, np.array([(0, 0, d + 0.1, f - 0.1, 100) for d, f in truth], CANDIDATE)
    minor_cycle = MinorCycle(solution.geometry, Limits(20.0, 1e12, 1e9), 8)
    for some in (guesses, guesses[:0]):
        places = places_to_fit(echoes, some, FIRST, np.zeros(1), np.ones(1, bool))
        around = patches.from_samples(residuals, whole, places)
        minor_cycle(whole, 1e-4, places, around, False, conditions, echoes, outcomes)
        residuals.restore(FIRST)
        residuals.subtract(FIRST, echoes, np.ones(1))
        residuals.measure(FIRST, echoes)
    found = np.sort(echoes.of(0), order="energy")[::-1]
    np.testing.assert_allclose(np.c_[found["delay"], found["doppler"]].ravel(), best.x, atol=0.015)
    np.testing.assert_allclose(
        found["delay_variance"], np.diag(np.linalg.inv(best.jac.T @ best.jac))[::2] / 2, rtol=0.15
    )
    assert residuals.levels["energy"][0] == pytest.approx(2 * best.cost, abs=1)
    assert np.sum(abs(residual(solution)) ** 2) == pytest.approx(residuals.levels["energy"][0], rel=1e-4)


def test_measuring_one_echo_and_finding_its_doppler(flags):
    waveforms, solution = started(flags, 50j * unit(flags, 3.3, 1.6, frames=8), Layout(8, 1024))
    guesses = sharpened(solution.residuals, task_for(waveforms).whole, np.array([(0, 0, 3.3, 1.35, 0)], CANDIDATE))
    assert guesses["doppler"][0] == pytest.approx(1.6)
    single = SingleEchoFit(waveforms)
    single.residuals.load((50j * unit(flags, 3.5, 1.4) + 0.1 * model.noise(1024)).astype(np.complex64))
    measured = single(guesses)
    assert measured.amplitudes[0] == pytest.approx(50j, abs=0.3)
    assert measured.echoes[["delay", "doppler"]][0].item() == pytest.approx((3.5, 1.4), abs=0.01)


def inspect(waveforms, solution, clutter=None):
    inspector = Inspector(solution.geometry, task_for(waveforms).peak_sequence)
    inspector(solution.residuals, clutter, solution.conditions, FIRST, solution.echoes)
    return solution.echoes.of(0)


@pytest.mark.parametrize(("amplitude", "missing"), [(40, 0), (20, 0.5), (0, 1)])
def test_inspection_of_an_echos_peak_and_of_its_imprint(flags, amplitude, missing):
    waveforms, solution = started(flags, amplitude * unit(flags, 3, 1.3) + model.noise(1024))
    put(solution, (3, 1.3, 40))
    solution.residuals.subtract(FIRST, solution.echoes, np.ones(1))
    clutter = Remainder(planes_of((amplitude - 40) * unit(flags, 3, 1.3)[None]), 1.0)
    (echo,) = inspect(waveforms, solution, clutter)
    assert echo["missing_peak"] == pytest.approx(missing, abs=0.1)
    assert echo["clutter_imprint"] == pytest.approx((40 - amplitude) ** 2, rel=0.1)


@pytest.mark.parametrize("frames", [1, 4])
def test_the_parts_of_an_extended_target_are_inspected_as_each_would_be_alone(flags, frames):
    echoes = [(3.1, 1.0, 30), (3.2, 1.0 + 0.8 / frames, 30), (3.1, 4.0, 30), (3.6, 1.0, 30)]
    signal = sum(30 * unit(flags, *echo[:2], frames=frames) for echo in echoes[1:3])
    missing = []
    for some in (echoes, *([echo] for echo in echoes)):
        waveforms, solution = started(flags, signal + model.noise(frames * 1024), Layout(frames, 1024))
        put(solution, *some)
        missing += inspect(waveforms, solution)["missing_peak"].tolist()
    np.testing.assert_allclose(missing[:4], missing[4:], rtol=0.05, atol=0.02)
    assert missing[1] == pytest.approx(-1, abs=0.15)


def test_small_helpers(random):
    values = random.random(40).astype(np.float32)
    assert numba.njit(lambda v: levels.quantile(v, 0.25))(values) == np.sort(values)[10]
    padded = np.r_[values + 1, 100, 0].astype(np.float32)
    assert numba.njit(lambda v: levels.plateau(v, 1.0))(padded) == pytest.approx(values.mean() + 1)
    powers = np.r_[random.exponential(3, 4000), [1e4] * 40].astype(np.float32)
    assert numba.njit(lambda v: levels.trimmed_mean(v))(powers) == pytest.approx(3, rel=0.05)


@kinds
def test_step_1_is_the_spectrum_of_the_dechirped_frame(flags):
    frame = 100 * unit(flags, 2, -3.3) + model.noise(flags.frame_length)
    waveforms, solution = started(flags, frame)
    search = CurtainSearch(waveforms, REGION, 20.0, Layout())
    tones, powers, _ = search.line(solution.residuals, 0)
    turns = np.exp(-2j * np.pi * np.outer(tones, np.arange(len(frame))) / flags.length)
    naive = abs(turns @ (frame * waveforms.curtain(0, 0).conj())) ** 2
    assert powers[naive.argmax()] == pytest.approx(naive.max(), rel=0.08)
    assert search(solution.residuals, FIRST).curtains["tone"][0] == pytest.approx(
        -3.3 - 2 * flags.curtains[0][0], abs=0.1
    )


@kinds
def test_step_2_is_the_correlation_along_the_curtain(flags):
    frame, xi = 30 * unit(flags, 2.5, 0.7) + model.noise(flags.frame_length), flags.curtains[0][0]
    waveforms, solution = started(flags, frame)
    search, curtain = (
        PeakSearch(waveforms, REGION, 2, Layout(), 20.0),
        np.array([(0, 0, 0.7 - 2.5 * xi, 0, 450)], CURTAIN),
    )
    delays = search.points.first + np.arange(2 * search.points.lags) / 2
    naive = [abs(np.vdot(unit(flags, delay, curtain["tone"][0] + xi * delay), frame)) for delay in delays]
    np.testing.assert_allclose(abs(search.line(solution.residuals, 0, 0, curtain["tone"][0])), naive, atol=0.02)
    assert search(solution.residuals, curtain)[["delay", "doppler"]][0].item() == pytest.approx((2.5, 0.7), abs=0.15)


def test_both_steps_on_a_group_and_an_array(flags):
    layout, xi = Layout(4, 1024, 2), flags.curtains[0][0]
    frames = (np.outer([6, 8j], unit(flags, 2.5, 0.7, frames=4)) + model.noise(8192).reshape(2, -1)).reshape(2, 4, -1)
    waveforms, solution = started(flags, frames.swapaxes(0, 1), layout)
    curtain = CurtainSearch(waveforms, REGION, 20.0, layout)(solution.residuals, FIRST).curtains[:1]
    turns = np.exp(-2j * np.pi * curtain["turn"] * np.arange(4)) / 2
    chirp = waveforms.curtain(0, 0) * np.exp(2j * np.pi * curtain["tone"] * np.arange(1024) / 1024)
    assert curtain[["tone", "turn"]][0].item() == pytest.approx((0.7 - 2.5 * xi, -0.3), abs=0.1)
    assert curtain["power"][0] == pytest.approx(np.sum(abs(frames @ chirp.conj() @ turns) ** 2), rel=0.12)
    (guess,) = PeakSearch(waveforms, REGION, 2, layout, 20.0)(solution.residuals, curtain)
    naive = np.sum(abs(frames.reshape(2, -1) @ unit(flags, guess["delay"], guess["doppler"], frames=4).conj()) ** 2) / 4
    assert (guess["delay"], guess["doppler"], guess["power"] / naive) == pytest.approx((2.5, 0.7, 1), abs=0.1)


@pytest.mark.parametrize("size", [37, 1021, 4096, 70001])
def test_carriers_are_taken_out_whole(size, random):
    n, noise, cleaner, dc = np.arange(size), model.noise(size), Carriers(size), np.zeros(1, np.complex64)
    planes = planes_of((noise + 300j + 40 * np.exp(1j * random.uniform(1, 5) * n))[None])
    for _ in range(1 + (size < 100)):
        cleaner.subtract(planes, cleaner.find(planes[0]), dc)
    assert (
        np.mean(abs(lanes.joined(planes[0], size) - noise) ** 2) < 0.02 + 30 / size
    )  # Each takes a little of the other.
    assert size < 100 or dc[0] == pytest.approx(300j, abs=0.2)
    station = model.coloured(size, lambda f: abs(f - 0.2) < 0.05 + 4 / size, 1)
    assert len(cleaner.find(planes_of(10 * station + noise))) == 0


@kinds
def test_the_survey_and_the_side_searches(flags):
    frame = 9 * np.exp(2j * np.pi * 0.1234 * np.arange(flags.frame_length)) + model.noise(flags.frame_length)
    _, solution = started(flags, frame)
    survey = Survey(solution.residuals)
    assert [len(survey(FIRST, sign)) for sign in (Sign.TONAL, Sign.COLOURED, Sign.BURSTY)] == [1, 1, 0]
    looks = survey.looks
    likeness = max(abs(np.vdot(frame[:-lag], frame[lag:])) for lag in (1, 2))
    assert looks[["energy", "likeness"]][0, 0].item() == pytest.approx((np.vdot(frame, frame).real, likeness), 1e-5)
    frames = model.noise(200 * flags.frame_length).reshape(200, -1)
    frames[:20] += 30 * unit(flags, -3, 4.25)
    waveforms, solution = started(flags, frames, batch=200)
    noticed = HiddenSearch(task_for(waveforms), 200, 0.02)(solution.residuals, np.arange(200))
    assert list(noticed[:20]) == list(range(20)) and len(noticed) < 30


def test_sorting_and_selecting(flags, random):
    waveforms, solution = started(flags, model.noise(1024), capacity=30)
    guesses = np.zeros(30, CANDIDATE)
    guesses["power"] = powers = random.uniform(0, 40, 30)
    places = places_to_fit(solution.echoes, guesses, FIRST, np.full(1, 12.0), np.zeros(1, bool))
    assert list(places["power"]) == sorted(powers[powers > 12])[::-1]
    solution.echoes.counts[0] = 30
    echoes = solution.echoes.of(0)
    echoes["delay"], echoes["doppler"], echoes["energy"] = (
        random.uniform(-12, 12, 30),
        np.arange(30) / 2 - 7.25,
        3 * powers,
    )
    echoes["power"] = echoes["energy"]
    task = task_for(waveforms, 30)
    wanted = (
        (abs(echoes["delay"] + 0.4) < 8)
        & (abs(echoes["doppler"]) < 6)
        & (echoes["power"] > task.to_accept * solution.noise[0])
    )
    assert (
        list(selection.select(solution, solution.echoes, selection.Wanted.of(task), 0.4).found["energy"])
        == sorted(echoes["energy"][wanted])[::-1]
    )


@kinds
def test_masks(flags):
    size, frame = flags.frame_length, model.noise(flags.frame_length)
    narrow = Narrowband(Waveforms(flags, size), REGION)
    assert narrow(planes_of(frame), 0.25).share < 0.003
    planes = planes_of(frame + 10 * model.coloured(size, lambda f: abs(f - 0.2) < 0.05, 1))
    mask = narrow(planes, 0.25)
    assert np.mean(abs(lanes.joined(planes, size)) ** 2) < 1.1
    marks, planes[:] = mask.apply.args[2], planes_of(frame)
    width = marks.shape[1]
    window = np.sin(np.pi / 2 * np.sin(np.pi * (np.arange(width) + 0.5) / width) ** 2)
    naive = (padded := np.pad(frame, (width // 2, 2 * width))).copy()
    for column, cells in enumerate(marks):
        piece = slice(column * width // 2, column * width // 2 + width)
        naive[piece] -= window * np.fft.ifft(np.fft.fft(window * padded[piece]) * cells)
    mask.apply()
    assert 0.1 < marks.mean() < 0.3
    echo = unit(flags, 1.3, 2.2)
    planes[:], kept = planes_of(echo), planes.copy()
    mask.apply()
    assert 1 - np.vdot(echo, lanes.joined(planes, size)).real == pytest.approx(mask.share, abs=0.04)
    planes = kept
    np.testing.assert_allclose(lanes.joined(planes, size + 8), np.r_[naive[width // 2 :][:size], [0] * 8], atol=1e-5)

    frame[200:260] *= 30
    Bursts(size, 0)(planes := planes_of(frame), 0.25)
    frame[196:264] = 0
    np.testing.assert_allclose(lanes.joined(planes, size), frame, atol=1e-5)


@pytest.mark.parametrize("flags", ["n4096"], indirect=True)
def test_turning_phase_noise_back(flags):
    fixed, noise = 3000 * unit(flags, 0, 0), model.noise(4096)
    frame = fixed * (1.01 * np.exp(1j * model.synthesiser(4096, 3, 1) + 0.2j) - 1) + noise
    waveforms = Waveforms(flags, 4096)
    leakage = Leakage.of(planes_of(fixed[None]), planes_of(waveforms.peak(0)[None] * 3000), 4096, 0.0)
    pursuit = Pursuit(task_for(waveforms), 1)
    pursuit.load(frame.astype(np.complex64), LearnedClutter(leakage))
    assert np.mean(abs(residual(pursuit.solution) - noise * np.exp(-0.2j)) ** 2) < 0.4  # It was 94.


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
    solution = started(flags, values + 1, Layout(3, 1024))[1]
    mean_frames.add_residuals(solution.residuals.planes, solution.dc - 1, FIRST, 1, np.float32([9, 1, 2, 1]), totals)
    np.testing.assert_allclose(totals[:, 0, 0], [2 * values[1, 0].real, (values[0] + values[2])[0].real], atol=1e-6)
    mean_frames.subtract_from_frames(less, values[0])
    np.testing.assert_array_equal(less, values - values[0])


def test_lanes(random):
    @numba.njit
    def compute(planes, row, weights, out):
        sums = lanes.every(0j)
        for n in range(0, len(row), lanes.LANES):
            value = lanes.head(2j * lanes.take(planes, n) * lanes.conj(lanes.take(row, n)) - 1, len(row) - 3 - n)
            lanes.put(out, n, lanes.squared(value) - lanes.times_j(lanes.real(value) * lanes.imag(value)))
            sums += value
        return lanes.total(sums), lanes.total(lanes.taps(row, 2) * lanes.taps(weights, 1)), lanes.turned(-1234.5)

    (one, other, out), weights = model.noise(72).astype(np.complex64).reshape(3, 24), random.random(10)
    value = (2j * one * other.conj() - 1) * (np.arange(24) < 21)
    total, weighted, turn = compute(planes_of(one), other, weights, out)
    np.testing.assert_allclose(out, abs(value) ** 2 - 1j * value.real * value.imag, rtol=1e-5)
    assert total == pytest.approx(value.sum(), rel=1e-5)
    assert (weighted, turn) == pytest.approx((other[2:11] @ weights[1:], np.exp(-1234.5j)), rel=1e-11)


def test_a_kernel_is_cached_under_a_digest_of_all_that_it_can_reach(tmp_path):
    def digest(constant, unrelated):
        package = tmp_path / f"{constant}-{unrelated}"
        for name, text in {
            "one/kernels.py": "from . import (\n    near,\n)\n",
            "one/near.py": "from ..other.far import LIMIT\n",
            "other/far.py": f"LIMIT = {constant}\n",
            "other/unrelated.py": f"LIMIT = {unrelated}\n",
        }.items():
            (package / name).parent.mkdir(parents=True, exist_ok=True)
            (package / name).write_text(text)
        return source_digest(package / "one" / "kernels.py")

    assert digest(1, 1) == digest(1, 2) != digest(2, 1)
    sources = [path.read_text() for path in Path(flagcore.__file__).parent.rglob("*.py")]
    assert not any(re.search(r"^(from|import) flagcore", source, re.MULTILINE) for source in sources)

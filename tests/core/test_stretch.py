"""Echoes of sound, whose delay changes within a frame. They are made by resampling in time."""

import functools

import numpy as np
import pytest

import flagcore
from flagcore._fit.wideband import wideband_page

from model import noise

SOUND = {"sample_rate": 4e3, "carrier": 20e3, "wave_speed": 343}
STRETCH = 0.2  # The sample rate over the carrier.


@functools.cache
def short_set(length):
    return flagcore.design(length, 40, 6, iterations=40)


def resampled(flags, delays):
    """The set's stream at unit energy, as it was `delays[n]` samples before each sample, with the carrier's phase."""
    spectrum = np.fft.fft(flags.transmit[0])
    times = np.arange(len(delays)) - delays
    wave = np.exp(2j * np.pi * np.outer(times, np.fft.fftfreq(flags.length))) @ spectrum
    return wave * np.exp(-2j * np.pi * delays / STRETCH) / np.linalg.norm(spectrum) / np.sqrt(flags.length)


def walking(flags, delay, doppler, snr_db, frames=1):
    """With `delay` in the middle of the first frame."""
    times = np.arange(frames * flags.length) - (flags.length - 1) / 2
    return 10 ** (snr_db / 20) * resampled(flags, delay - STRETCH * doppler * times / flags.length)


@pytest.mark.parametrize("length", [127, 128])
def test_a_strong_echo_that_walks_hides_no_weak_one(length, random):
    flags = short_set(length)
    truth = np.column_stack([random.uniform([2, 22], [18, 38], (20, 2)).ravel(), random.uniform(-6, 6, 40)])
    frames = [walking(flags, *truth[2 * k], 60) + walking(flags, *truth[2 * k + 1], 25) for k in range(20)]
    found = flagcore.detect(flags, np.concatenate(frames) + noise(20 * length), **SOUND)
    assert list(found["frame"]) == list(np.arange(40) // 2)
    errors = np.abs(np.column_stack([found["delay"], found["doppler"]]) - truth)
    assert errors[::2].max() < 0.005
    assert errors[1::2].max() < 0.12


def test_the_table_holds_the_inner_product_of_two_echoes_that_walk():
    flags = short_set(128)
    spectrum = np.fft.fft(flags.transmit[0] / np.linalg.norm(flags.transmit[0]))
    page = wideband_page(spectrum, 128, 0, STRETCH, 41, 21)
    for lag, step in ((0, 0), (3, 10), (-7, 4), (20, -9), (-1, -1)):
        one, other = (
            walking(flags, sign * lag / 4, sign * step / 4, 0) * np.exp(2j * np.pi * sign * lag / 4 / STRETCH)
            for sign in (-1, 1)
        )
        assert page[20 + lag, 10 + step] == pytest.approx(np.vdot(one, other), abs=2e-3)


@pytest.mark.parametrize("move", [False, True])
def test_the_simulator_stretches_sound(move):
    flags = short_set(128)
    made, truth = flagcore.simulate(flags, [(20.3, -4.6, 0)], frames=1, noiseless=True, move=move, truth=True, **SOUND)
    assert truth["delay"][0] == pytest.approx(20.3 + move * STRETCH * 4.6 / 2, abs=0.01)
    wanted = walking(flags, truth["delay"][0], -4.6, 0)
    assert abs(np.vdot(made, wanted)) / np.linalg.norm(made) / np.linalg.norm(wanted) > 0.9999


def test_radio_has_no_stretch_to_pay_for():
    assert flagcore.Detector("n1024", sample_rate=500e6, carrier=3.5e9)._chain.task.geometry.stretch == 0


@pytest.mark.parametrize("doppler", [-1.0, -1.87, -3.0])
def test_a_hand_is_found_among_fixed_echoes(doppler, random):
    """At a whole Doppler bin it repeats from frame to frame, but for its walk."""
    flags, frames = short_set(128), 48
    fixed = [(0.0, 70), *zip(random.uniform(1, 127, 40), random.uniform(40, 60, 40), strict=True)]
    room = np.tile(sum(walking(flags, delay, 0, snr_db) for delay, snr_db in fixed), frames)
    samples = room + walking(flags, 7, doppler, 50, frames) + noise(frames * 128)
    found = flagcore.detect(flags, samples, clutter=True, **SOUND)
    truth = 7 - STRETCH * doppler * found["frame"]
    is_hand = (np.abs(found["delay"] - truth) < 0.1) & (np.abs(found["doppler"] - doppler) < 0.1)
    assert is_hand.sum() == frames - 8
    assert np.count_nonzero(~is_hand) <= 2


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("speed", "snr_db"), [(0.7, 50), (0.7, 60), (1.2, 60)])
def test_clutter_stays_finite_under_an_echo_that_it_cannot_fit(speed, snr_db):
    """The detector is not given the units, so it does not know of the walk."""
    flags, frames = flagcore.design(128, 59, 6, iterations=100), 150
    hand = {"range_m": 0.3, "velocity_mps": -speed, "snr_db": snr_db}
    samples = flagcore.simulate(flags, [hand], frames=frames, move=True, leakage_db=70, **SOUND)
    detector = flagcore.Detector(flags, clutter=True)
    found = detector.process(samples)
    assert all(np.isfinite(found[name]).all() for name in ("delay", "doppler", "snr_db", "amplitude_re"))
    assert (detector.status()["frames"], detector.status()["dropped_frames"]) == (frames, 0)
    assert detector.status()["noise_db"] < snr_db - 20


def test_design_chooses_a_length_that_the_detector_can_follow(caplog):
    made = flagcore.design(max_range=2.2, max_velocity=1.5, iterations=1, **SOUND)
    assert (made.length, made.max_delay, made.max_doppler) == (128, 52, 6)
    assert "moves by" not in caplog.text
    flagcore.design(max_range=12, max_velocity=1.5, iterations=1, **SOUND)
    assert "its limit is 0.335 m/s" in caplog.text

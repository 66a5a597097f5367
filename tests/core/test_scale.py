"""Results do not depend on the scale of the samples. A power of two changes no digit, so these compare exactly."""

import math

import numpy as np
import pytest
import scipy.io

import flagcore

import model

N = 1024
SCENE = [(0.2, 0, 55), (5.3, 1.2, 35), (-11.6, -3.4, 25)]
SINGLE = [-100, -66, 50, 100]  # Octaves that complex64 can hold: 1e-30, 1e-20, 1e15 and 1e30.
DOUBLE = [-700, 700]


def scaled(samples, octaves):
    return (samples.astype(complex) * 2.0**octaves).astype(np.complex64 if octaves in SINGLE else complex)


def in_chunks(receiver, samples, size):
    return np.concatenate([receiver.process(samples[..., at : at + size]) for at in range(0, samples.shape[-1], size)])


def assert_scaled(found, expected, octaves):
    found = found.copy()
    for name in ("amplitude_re", "amplitude_im"):
        found[name] /= 2.0**octaves
    assert len(expected) > 5
    for name in expected.dtype.names:
        np.testing.assert_allclose(found[name], expected[name], rtol=1e-9, err_msg=name)


@pytest.mark.parametrize("octaves", SINGLE + DOUBLE)
@pytest.mark.parametrize("options", [{}, {"sync": True}, {"clutter": True, "integrate": 2}], ids=str)
def test_detections_and_levels_after_a_silence_and_in_any_chunks(flags, octaves, options):
    samples = np.concatenate([np.zeros(3 * N, np.complex64), model.steady(flags, SCENE, 24)])
    samples[: 3 * N + 100] = 0
    ordinary = flagcore.Detector(flags, **options)
    expected = ordinary.process(samples)
    for size in (len(samples), 333):
        detector = flagcore.Detector(flags, **options)
        assert_scaled(in_chunks(detector, scaled(samples, octaves), size), expected, octaves)
        assert detector.status()["warnings"] == ordinary.status()["warnings"]
        rise = detector.status()["noise_db"] - ordinary.status()["noise_db"]
        assert rise == pytest.approx(20 * math.log10(2) * octaves)


@pytest.mark.parametrize("octaves", [-100, 50, 700])
def test_noiseless_bursts_on_two_antennas(octaves):
    options = {"period": 3001, "oversample": 2, "antennas": [0, 0.5]}
    samples = flagcore.simulate("burst1024", [(5.3, 1.2, 35)], frames=8, noiseless=True, **options)
    detector = flagcore.Detector("burst1024", **options)
    expected = flagcore.detect("burst1024", samples, **options)
    assert_scaled(in_chunks(detector, scaled(samples, octaves), 1001), expected, octaves)


def test_a_level_that_jumps_between_frames_costs_none(flags):
    samples = model.steady(flags, SCENE, 28)
    octaves = np.repeat([0, -100, 50, 0, 600, -600, 0], 4)
    jumping = samples * 2.0 ** np.repeat(octaves, N)
    expected = flagcore.detect(flags, samples)
    for size in (len(samples), 1000):
        assert_scaled(in_chunks(flagcore.Detector(flags), jumping, size), expected, octaves[expected["frame"]])


def test_a_level_that_drifts_over_600_db_costs_no_frame(flags):
    samples = model.steady(flags, SCENE, 100)
    octaves = np.arange(100) - 50
    expected = flagcore.detect(flags, samples)
    assert_scaled(flagcore.detect(flags, samples * 2.0 ** np.repeat(octaves, N)), expected, octaves[expected["frame"]])


@pytest.mark.parametrize("spike", [1e30, np.nan, np.inf])
@pytest.mark.parametrize("octaves", [0, -100])
def test_a_wild_sample_costs_its_own_frame(flags, spike, octaves):
    samples = scaled(model.steady(flags, SCENE[1:2], 10), octaves)
    samples[[0, 5 * N]] = spike
    found = flagcore.detect(flags, samples, pfa=1e-9)
    assert set(found["frame"][abs(found["delay"] - 5.3) < 0.1]) >= set(range(10)) - {0, 5}


@pytest.mark.parametrize("octaves", [-100, 50, -700])
def test_a_calibration_a_map_and_the_input_level(flags, octaves):
    samples = model.steady(flags, SCENE[:1], 12)
    expected, found = (flagcore.calibrate(flags, each) for each in (samples, scaled(samples, octaves)))
    np.testing.assert_allclose(found.response, expected.response, rtol=1e-6)
    assert (found.delay, found.snr_db) == pytest.approx((expected.delay, expected.snr_db))
    maps = [flagcore.delay_doppler_map(flags, each[: 2 * N]).snr_db for each in (samples, scaled(samples, octaves))]
    np.testing.assert_allclose(*maps, atol=1e-4)
    detector = flagcore.Detector(flags)
    detector.process(scaled(samples, octaves))
    level = 10 * math.log10(np.mean(np.abs(samples[:N]) ** 2)) + 20 * math.log10(2) * octaves
    assert detector.status()["input_db"] == pytest.approx(level, abs=1e-3)


@pytest.mark.parametrize("octaves", SINGLE)
def test_the_sounder(flags, octaves):
    samples = model.steady(flags, [(0.2, 0, 50), (5.3, 1.2, 45)], 24)
    zone = {"min_delay": 0, "max_delay": 10, "max_doppler": 2}
    expected, found = (flagcore.sound(flags, each, **zone) for each in (samples, scaled(samples, octaves)))
    gain = 2.0**octaves
    np.testing.assert_allclose(found.taps.astype(complex) / gain, expected.taps, atol=1e-5 * abs(expected.taps).max())
    np.testing.assert_allclose(found.power_delay_profile / gain**2, expected.power_delay_profile, rtol=1e-3)
    assert found.noise_power / gain**2 == pytest.approx(expected.noise_power, rel=1e-3)
    for name in ("mean_delay", "rms_delay_spread", "rms_doppler_spread", "coherence_bandwidth", "k_factor_db"):
        assert getattr(found, name) == pytest.approx(getattr(expected, name), rel=1e-3), name


@pytest.mark.parametrize(("octaves", "name"), [(-700, "taps.npz"), (700, "taps.mat")])
def test_the_sounder_beyond_single_precision(flags, octaves, name, tmp_path):
    samples = model.steady(flags, [(0.2, 0, 50), (5.3, 1.2, 45)], 24)
    zone = {"min_delay": 0, "max_delay": 10, "max_doppler": 2}
    expected, sounder = flagcore.sound(flags, samples, **zone), flagcore.Sounder(flags, **zone)
    list(sounder.stream(scaled(samples, octaves), output=tmp_path / name))
    stored = (np.load if name.endswith("npz") else scipy.io.loadmat)(tmp_path / name)
    np.testing.assert_allclose(stored["taps"] * 2.0**-octaves, expected.taps, atol=1e-5 * abs(expected.taps).max())
    assert stored["power_db"] == pytest.approx(expected.power_db + 20 * math.log10(2) * octaves)
    assert sounder.channel().rms_delay_spread == pytest.approx(expected.rms_delay_spread, rel=1e-3)


@pytest.mark.parametrize(
    ("suffix", "octaves"), [("cf32", -100), ("cf32", 100), ("cf64", -700), ("npy", 700), ("mat", -700)]
)
def test_recordings(flags, tmp_path, suffix, octaves):
    samples, path = model.steady(flags, SCENE, 4), tmp_path / f"scaled.{suffix}"
    stored = scaled(samples, octaves)
    writers = {"npy": lambda: np.save(path, stored), "mat": lambda: scipy.io.savemat(path, {"x": stored})}
    writers.get(suffix, lambda: stored.tofile(path))()
    assert_scaled(flagcore.detect(flags, path), flagcore.detect(flags, samples), octaves)

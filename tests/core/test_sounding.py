"""The sounder, and the units for two radios and other waves."""

import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import scipy.io

import flagcore
from flagcore import FlagError, Sounder, simulate, sound
from grflag._bench import sounding

import model

PHONE = Path(__file__).parents[3] / "shared" / "data" / "captures" / "phone_sonar.npz"
ZONE = {"min_delay": 0, "max_delay": 8, "max_doppler": 3}
PATHS = [(0, 0.3, 1), (2, -2.7, 0.5j), (7, 1.5, -0.2)]  # Delay, Doppler and gain.


def received(flags, paths, frames, noise=0.01, row=0, period=None):
    """The contract's sum, for paths on whole delays."""
    sent = flags.transmit[row] / np.sqrt(np.mean(abs(flags.transmit[row]) ** 2))
    sent = np.tile(np.pad(sent, (0, (period or len(sent)) - len(sent))), frames)
    turns = 2j * np.pi * np.arange(len(sent)) / flags.length
    clean = sum(gain * np.exp(turns * doppler) * np.roll(sent, delay) for delay, doppler, gain in paths)
    return clean + noise * model.noise(len(sent), row + 1)


def error_db(channel, paths, length, taps=None):
    true = np.zeros((len(channel.sample), len(channel.delay)), complex)
    for delay, doppler, gain in paths:
        true[:, delay - channel.delay[0]] += gain * np.exp(2j * np.pi * doppler * channel.sample / length)
    return 10 * np.log10(np.sum(abs((channel.taps if taps is None else taps) - true) ** 2, axis=1).max())


@pytest.mark.parametrize(
    ("flags", "period"), [("n1024", None), ("prime", None), ("burst1024", 1500)], indirect=["flags"]
)
def test_the_taps_follow_the_model_within_a_frame(flags, period):
    channel = sound(flags, received(flags, PATHS, 5, period=period), period=period, **ZONE)
    assert len(channel.taps) >= 5 * 6
    assert error_db(channel, PATHS, flags.length) < -33
    assert channel.power_delay_profile[[0, 2, 7]] == pytest.approx([1, 0.25, 0.04], rel=0.02)
    assert channel.rms_delay_spread == pytest.approx(sounding.spread([0, 2, 7], [1, 0.25, 0.04]), rel=0.02)
    assert channel.rms_doppler_spread == pytest.approx(sounding.spread([0.3, -2.7, 1.5], [1, 0.25, 0.04]), rel=0.03)


@pytest.mark.parametrize(("last", "fastest"), [(20, 3), (20, 0), (511, 0)])
def test_a_plain_set(last, fastest):
    flags, paths = flagcore.waveform("m-sequence", 511, 4, length=1023), [(0, 0.3 * fastest, 1), (17, 0, 0.5j)]
    channel = sound(flags, received(flags, paths, 4, 0.001), min_delay=-last, max_delay=last, max_doppler=fastest)
    assert error_db(channel, paths, 1023) < -28
    assert fastest or channel.sample.tolist() == [511 + 1023 * frame for frame in range(4)]


def test_fading_channels_give_their_taps_and_spreads():
    rows = list(sounding.quality_rows(120, False, PHONE))
    assert len(rows) == 13
    assert [row for row in rows if row.met is False] == []


def test_noise_and_paths_between_samples_bias_nothing():
    channel = sound("n1024", simulate("n1024", [(3.4, 0, 60)], frames=20), **ZONE)
    assert (channel.first_delay, channel.rms_delay_spread, channel.rms_doppler_spread) == pytest.approx(
        (3.4, 0, 0), abs=0.1
    )
    assert (channel.coherence_time, channel.k_factor_db > 30) == (np.inf, True)
    flags = flagcore.load("n1024")
    channel = sound(flags, received(flags, [(1, 0, 1), (5, 2, 0.5), (5, -1, 0.5)], 300, noise=3), **ZONE)
    assert channel.noise_power > 0.05
    assert channel.power_delay_profile == pytest.approx([0, 1, 0, 0, 0, 0.5, 0, 0, 0], abs=0.03)
    assert channel.rms_doppler_spread == pytest.approx(sounding.spread([0, 2, -1], [4, 1, 1]), rel=0.05)
    assert channel.coherence_bandwidth == pytest.approx(np.arccos((0.75**2 - 1.25) / 1) / (8 * np.pi), rel=0.05)
    empty = sound(flags, model.noise(50 * 1024), **ZONE)
    assert (empty.power_delay_profile.any(), np.isnan(empty.rms_delay_spread)) == (False, True)


def test_the_k_factor_and_the_coherence_time():
    flags = flagcore.load("n1024")
    scattered = sounding.Fading.of(flags, [2], [0], 2.5, 3).received(flags, 200, 10)
    assert sound(flags, scattered, **ZONE).coherence_time == pytest.approx(1.521 / (2 * np.pi * 2.5) * 1024, rel=0.05)
    assert sound(flags, scattered + received(flags, [(2, 0, 2)], 200), **ZONE).k_factor_db == pytest.approx(6, abs=0.7)


def test_chunks_gaps_and_broken_frames(caplog):
    flags = flagcore.load("n1024")
    samples, sounder = received(flags, PATHS, 30), Sounder(flags, sample_rate=1e6, **ZONE)
    whole = sounder.process(samples)
    sounder.reset()
    np.testing.assert_allclose(model.in_chunks(sounder, samples)["taps"], whole["taps"], atol=1e-5)
    sounder.reset()
    samples[25 * 1024] = np.nan
    sounder.process(samples[:9000])
    sounder.skip(6000)
    sounder.process(samples[15000:])
    channel = sounder.channel()
    assert sorted(set(range(30)) - set(channel.sample // 1024)) == [*range(8, 15), 25]
    assert (error_db(channel, PATHS, 1024) < -33, sounder.status()["dropped_frames"], "NaN" in caplog.text) == (
        True,
        8,
        True,
    )
    np.testing.assert_allclose(channel.time_s, channel.sample / 1e6)
    picture = channel.spectrogram(2, frames=4)
    blank = np.isnan(picture.power[:, 0])
    assert blank.any() and (abs(picture.sample[blank] / 1024 - 11.5) < 4).all()
    assert picture.doppler[picture.power[~blank].argmax(axis=1)] == pytest.approx(-2.7, abs=0.1)
    assert np.nanmax(picture.power) == pytest.approx(0.25, rel=0.05)


@pytest.mark.parametrize(("path", "warned"), [((100, 0), True), ((3, 7), True), ((8.4, -3), False)])
def test_a_strong_path_outside_the_taps_is_named(path, warned, caplog):
    sound("n1024", simulate("n1024", [(*path, 50), (2, 0, 40)], frames=30), **ZONE)
    assert (f"at delay {path[0]:.1f} and Doppler" in caplog.text) == warned


def test_antennas():
    flags, second = flagcore.load("trio1024"), [(1, 1.2, 0.7)]
    one, other = received(flags, PATHS, 3), received(flags, second, 3, row=1)
    channel = sound(
        flags, np.array([one + other, 1j * one - other]), antennas=[0, 0.5], transmit_antennas=[0, 1], **ZONE
    )
    assert channel.taps.shape[1:] == (2, 2, 9)
    for receiver, sender, paths, gain in ((0, 0, PATHS, 1), (1, 0, PATHS, 1j), (0, 1, second, 1), (1, 1, second, -1)):
        assert error_db(channel, paths, 1024, channel.taps[:, receiver, sender] / gain) < -30


def test_calibration_clutter_oversampling_and_a_gap_between_samples(tmp_path):
    radio = {"hardware_delay": 40.3, "rolloff_db": 6, "ripple": 0.2, "oversample": 2}
    known = flagcore.calibrate("n1024", simulate("n1024", leakage_db=70, **radio), oversample=2)
    simulator = flagcore.Simulator("n1024", [(5, 1.3, 50)], leakage_db=60, drops=[(60_000, 100.5)], **radio)
    simulator.save(tmp_path / "a.sigmf-meta", 60)
    for clutter in (False, True):
        profile = sound(
            "n1024", tmp_path / "a.sigmf-meta", calibration=known, oversample=2, clutter=clutter, **ZONE
        ).power_delay_profile
        assert profile[0] / profile[5] == pytest.approx(10 * (not clutter), abs=0.2)
        assert np.delete(profile, [0, 5]).sum() < 0.01 * profile[5]


def test_two_radios():
    units = {"sample_rate": 1e6, "carrier": 2.4e9}
    samples = simulate("n4096", [(0, 0, 60), (6, 1.5, 50)], frames=60, clock_ppm=10, carrier_offset=37.3, **units)[777:]
    sounder = Sounder("n4096", sync=True, **units, **ZONE)
    assert sounder.status()["clock_ppm"] is None
    sounder.process(samples)
    status, channel = sounder.status(), sounder.channel()
    assert (status["clock_ppm"], status["carrier_offset_hz"]) == pytest.approx((10, 37.3e6 / 4096), abs=0.5)
    assert channel.power_delay_profile[[0, 6]] * 4096 == pytest.approx([1e6, 1e5], rel=0.05)


@pytest.mark.parametrize("transmitter_deg", [90, -40])
def test_a_bistatic_track_has_its_true_place(transmitter_deg):
    sender, target = 200 * np.exp(1j * np.radians(transmitter_deg)), 260 - 90j  # As y + j x.
    half, units = (abs(target) + abs(target - sender)) / 2, {"sample_rate": 10e6, "carrier": 77e9, "antennas": [0, 0.5]}
    echo = {"delay": (half - 100) / 14.9896, "doppler": 1, "snr_db": 50, "angle_deg": np.degrees(np.angle(target))}
    samples, truth = simulate("n4096", [echo], frames=12, baseline=200, truth=True, **units)
    found = flagcore.detect("n4096", samples, baseline=200, **units)
    assert (found["range_m"].mean(), truth["range_m"][0]) == pytest.approx((half, half), abs=0.1)
    track = flagcore.Tracker(baseline=200, transmitter_deg=transmitter_deg).process(found)[-1]
    assert (track["x_m"], track["y_m"]) == pytest.approx((-90, 260), abs=1.5)


def test_sonar(caplog):
    units = {"sample_rate": 8e3, "carrier": 40e3, "wave_speed": 343}
    flags = flagcore.design(1024, 16, 12, iterations=20)
    for speed in (0.15, 0.31, 0.36):
        samples = simulate(flags, [{"range_m": 0.3, "velocity_mps": speed, "snr_db": 40}], frames=2, **units)
        found = flagcore.detect(flags, samples, **units)
        assert (found["delay"][0], found["doppler_hz"][0]) == pytest.approx(
            (0.6 / 343 * 8e3, 2 * speed / 343 * 40e3), abs=0.1
        )
        assert (found["range_m"][0], found["velocity_mps"][0]) == pytest.approx((0.3, speed), abs=1e-3)
        assert ("beyond 0.335 m/s" in caplog.text) == (speed > 343 / 1024)
    assert flagcore.design(max_range=0.6, max_velocity=0.1, iterations=1, **units).max_delay == 28
    with pytest.raises(FlagError, match="less than one range bin"):
        flagcore.design(max_range=0.6, max_velocity=0.1, sample_rate=8e3, carrier=40e3)


@pytest.mark.parametrize("name", ["a.npz", "a.mat"])
def test_the_file_is_the_same_streamed_or_saved(name, tmp_path, monkeypatch):
    monkeypatch.setattr("flagcore._sound.files._PIECE_BYTES", 1000)
    samples, options = (
        simulate("n1024", [(3, 1, 50)], frames=7, antennas=[0, 1, 2]),
        {"antennas": [0, 1, 2], "sample_rate": 1e6},
    )
    options |= {"min_delay": 0, "max_delay": 4, "max_doppler": 0}
    channel = sound("n1024", samples, **options)
    for write in (channel.save, lambda path: list(Sounder("n1024", **options).stream(samples, output=path))):
        write(tmp_path / name)
        saved = np.load(tmp_path / name) if name == "a.npz" else scipy.io.loadmat(tmp_path / name)
        np.testing.assert_array_equal(saved["taps"], channel.taps)
        for key, values in (("sample", channel.sample), ("time_s", channel.time_s), ("delay_s", channel.delay / 1e6)):
            np.testing.assert_allclose(saved[key].ravel(), values)
    assert [path.name for path in tmp_path.iterdir()] == [name]


def test_a_long_recording_streams_in_flat_memory(tmp_path, monkeypatch):
    monkeypatch.setattr("flagcore._sound.sounder._MOST_SHOWN", 2**14)
    monkeypatch.setattr("flagcore._sound.sounder._MOST_ANALYSED", 2**16)
    sounder, peaks = Sounder("n1024", min_delay=0, max_delay=16, max_doppler=8), []
    for frames in (1024, 2560):
        np.tile(simulate("n1024", [(3, 1, 50)], frames=32), frames // 32).tofile(tmp_path / "a.cf32")
        sounder.reset()
        tracemalloc.start()
        assert sum(map(len, sounder.stream(tmp_path / "a.cf32", output=tmp_path / "a.npz"))) == 32 * frames
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < peaks[0] + 2**20
    assert len(set(np.diff(sounder.channel().sample))) == 1


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (
            {"min_delay": -64, "max_delay": 64, "max_doppler": 16},
            "max_doppler=11, or min_delay and max_delay that span 99 delays",
        ),
        (ZONE | {"pfa": 0.1}, "unknown sounding option: pfa"),
        (ZONE | {"sequence": "all"}, "a single sequence"),
        (ZONE | {"wave_speed": 0}, "wave_speed"),
        (ZONE, "no whole"),
    ],
)
def test_refusals(options, cause):
    with pytest.raises(FlagError, match=cause):
        sound("radio4096", np.ones(100, complex), **options)

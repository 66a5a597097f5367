import json
from pathlib import Path

import numpy as np
import pytest

import flagcore
from flagcore import Detector, FlagError
from flagcore._frames.oversampling import Decimator
from flagcore._sequences.sets import one_period
from flagcore._simulate.channel import Channel, Echo
from flagcore._simulate.radio import Radio

import model

FIXTURES = Path(__file__).parents[1] / "fixtures"
RATE, UNIX = 10e6, 1_797_850_000
DIRECT_AND_ECHO = [(0, 0, 65), (11, 1.3, 25)]


def shifted(targets, delay, doppler=0.0):
    return [(d + delay, f + doppler, snr) for d, f, snr in targets]


@pytest.mark.parametrize("lost", [7, 1024, 5 * 1024 + 333])
@pytest.mark.parametrize("at", [3 * 1024, 3500])
@pytest.mark.parametrize("sync", [False, True])
def test_lost_samples_drop_their_frames_and_shift_nothing(flags, lost, at, sync):
    at += 8 * 1024
    samples, detector = model.steady(flags, DIRECT_AND_ECHO, 30), Detector(flags, sample_rate=RATE, sync=sync)
    detector.set_time(UNIX, 0.9999)
    before = detector.process(samples[:at])
    detector.set_time(UNIX + 1, (at + lost) / RATE - 0.0001)
    found = np.r_[before, detector.process(samples[at + lost :])]
    broken = range(at // 1024, -(-(at + lost) // 1024))
    kept = [frame for frame in range(6 * sync, 30) if frame not in broken]
    assert model.faults(found, DIRECT_AND_ECHO, kept, 0.15) == (0, 0)
    assert not set(found["frame"]) & set(broken)
    np.testing.assert_allclose(found["time_s"] - UNIX, 0.9999 + found["frame"] * 1024 / RATE, atol=1e-6)
    status = detector.status()
    assert (status["gaps"], status["dropped_frames"], status["frames"]) == (1, len(broken), 30 - len(broken))


def test_time_tags_can_be_ignored_and_coarse_ones_are_no_gap(flags):
    frame = model.steady(flags, [(3, 0, 30)], 1)
    ignoring, coarse = Detector(flags, sample_rate=RATE, follow_time=False), Detector(flags, sample_rate=RATE)
    for k in range(50):
        ignoring.set_time(k, 0.0)
        time = float(np.float32(100 + k * 1024 / RATE))
        coarse.set_time(int(time), time % 1)
        assert ignoring.process(frame)["frame"] == coarse.process(frame)["frame"] == k


def test_frame_numbers_stay_exact_past_two_to_the_32_samples(flags):
    detector, frames = Detector(flags, sample_rate=RATE), 2**30 + 3
    detector.skip(frames * 1024 - 5)
    found = detector.process(model.steady(flags, [(3.3, 1, 40)], 3)[1024 - 5 :])
    assert list(found["frame"]) == [frames, frames + 1]
    np.testing.assert_allclose(found["delay"], 3.3, atol=0.02)


def test_tuning_fills_in_follows_and_reports(flags, caplog):
    frame = model.steady(flags, [(3, 2, 60)], 1)
    detector = Detector(flags)
    detector.tune(RATE, 5e9)
    first = detector.process(frame)
    detector.tune(carrier=2.5e9)
    assert first["range_m"] == pytest.approx(44.97, abs=0.05)
    assert detector.process(frame)["velocity_mps"] == pytest.approx(2 * first["velocity_mps"])
    assert not caplog.records
    given = Detector(flags, sample_rate=RATE, carrier=5e9)
    given.tune(2 * RATE, 1e9)
    assert given.process(frame)["velocity_mps"] == first["velocity_mps"]
    assert ["conflict" in record.message for record in caplog.records] == [True, True]


@pytest.mark.parametrize("flags", ["n1024", "burst1024", "authors", "prime"], indirect=True)
@pytest.mark.parametrize(
    ("delay", "doppler", "ppm"), [(0, 0, 0), (165.4, 3.7, 20), (500.5, -101.2, -20), (1010.1, 0.4, 5)]
)
def test_sync_locks_anywhere_and_follows_drift(flags, delay, doppler, ppm):
    targets = [(0, 0, 65), (9, 1.3, 25)]
    samples = model.steady(flags, shifted(targets, delay, doppler), 200, ppm=ppm)
    detector = Detector(flags, sync=True)
    found = detector.process(samples)
    assert model.faults(found, targets, range(found["frame"][0], 199), 0.15) == (0, 0)
    assert found["frame"][0] <= 6
    assert detector.status()["locked"]
    model.assert_same(model.in_chunks(Detector(flags, sync=True), samples), found)


@pytest.mark.parametrize("flags", ["n1024", "burst1024"], indirect=True)
@pytest.mark.parametrize("lost", [1, 7, 500, 5000])
@pytest.mark.parametrize("at", [20_600, 21_100, 21_560])
def test_sync_locks_again_after_an_untagged_gap(flags, lost, at):
    samples = np.delete(model.steady(flags, shifted(DIRECT_AND_ECHO, 100.3, 2.2), 60), slice(at, at + lost))
    found = Detector(flags, sync=True).process(samples)
    assert model.faults(found, DIRECT_AND_ECHO, range(at // flags.frame_length + 10, 53), 0.15) == (0, 0)
    assert model.faults(found, DIRECT_AND_ECHO, range(60))[1] == 0


@pytest.mark.parametrize("flags", ["burst1024"], indirect=True)
@pytest.mark.parametrize("delay", [10.5, 2222.2, 5900.7])
def test_sync_finds_bursts_in_a_long_period(flags, delay):
    samples = model.steady(flags, shifted(DIRECT_AND_ECHO, delay, 1.1), 20, period=6000)
    found = Detector(flags, sync=True, period=6000).process(samples)
    assert model.faults(found, DIRECT_AND_ECHO, range(7, 19), 0.15) == (0, 0)


@pytest.mark.parametrize("flags", ["n65536"], indirect=True)
@pytest.mark.parametrize("ppm", [20, -20, 50])
def test_sync_follows_drift_within_a_long_frame_or_says_that_it_cannot(flags, ppm, caplog):
    channel = Channel(flags, flags.length, radio=Radio(hardware_delay=1234.4, leakage_db=65, clock_ppm=ppm))
    samples = np.concatenate([channel(flags.transmit, [Echo(11, 1.3, 25)]) for _ in range(30)])
    found = Detector(flags, sync=True).process(samples)
    assert ("use a shorter set" in caplog.text) == (ppm == 50)
    assert ppm == 50 or model.faults(found, DIRECT_AND_ECHO, range(found["frame"][0], 29), 0.15) == (0, 0)
    assert ppm == 50 or found["frame"][0] <= 10


def test_sync_reports_nothing_while_unlocked_and_keeps_its_lock_through_a_nan(flags):
    samples = np.r_[model.noise(20 * 1024), model.steady(flags, shifted(DIRECT_AND_ECHO, 300), 30)]
    samples[40 * 1024 + 500] = np.nan
    detector = Detector(flags, sync=True)
    assert len(detector.process(samples[: 20 * 1024])) == 0
    assert detector.status()["locked"] is False
    assert set(range(27, 49)) - set(detector.process(samples[20 * 1024 :])["frame"]) == {40}


def calibrate(flags, samples, path, rate=RATE, oversample=1):
    flagcore.calibrate(flags, samples, sample_rate=rate, oversample=oversample).save(path)
    return path


@pytest.mark.parametrize("flags", ["n1024", "burst1024", "authors"], indirect=True)
@pytest.mark.parametrize("offset", [0, 46.5, 165.27])
def test_calibration_clears_a_poor_front_end(flags, offset, tmp_path):
    radio = {"response": model.front_end}
    path = calibrate(flags, model.steady(flags, [(offset, 0, 60)], 60, 5, **radio), tmp_path / "cal.npz")
    samples = model.steady(flags, shifted(DIRECT_AND_ECHO, offset), 41, **radio)
    assert model.faults(Detector(flags, calibration=path).process(samples), DIRECT_AND_ECHO, range(40), 0.15) == (0, 0)
    assert model.faults(Detector(flags).process(samples), DIRECT_AND_ECHO, range(40), 0.15) > (0, 0)
    moved = model.steady(flags, shifted(DIRECT_AND_ECHO, 700.8, -4.4), 41, ppm=20, **radio)
    found = Detector(flags, calibration=path, sync=True).process(moved)
    assert model.faults(found, DIRECT_AND_ECHO, range(7, 40), 0.15) == (0, 0)


def test_calibration_allows_for_noise_that_the_front_end_has_shaped(flags, tmp_path):
    def shaped(samples):
        return np.fft.ifft(np.fft.fft(samples.reshape(-1, 1024)) * model.front_end(np.fft.fftfreq(1024))).ravel()

    path = calibrate(flags, shaped(model.steady(flags, [(20, 0, 50)], 60)), tmp_path / "cal.npz")
    found = Detector(flags, calibration=path, pfa=1e-2).process(shaped(model.noise(6000 * 1024)))
    assert 0.3e-2 < len(set(found["frame"])) / 6000 < 1.5e-2


def test_bad_calibrations_are_refused(flags, tmp_path):
    cable = model.steady(flags, [(50, 0, 60)], 20)
    for samples, words in [
        (model.noise(30 * 1024), "no signal"),
        (np.zeros(30 * 1024, complex), "no signal"),
        (cable[:3000], "too short"),
        (cable.view("f4").clip(-35, 35).view("c8"), "clipped"),
    ]:
        with pytest.raises(FlagError, match=words):
            calibrate(flags, samples, tmp_path / "bad.npz")
    path = calibrate(flags, cable, tmp_path / "cal.npz")
    with pytest.raises(FlagError, match="another sequence set"):
        Detector("trio1024", calibration=path)
    with pytest.raises(FlagError, match="sample rate"):
        Detector(flags, calibration=path, sample_rate=5e6)
    with pytest.raises(FlagError, match="sample rate"):
        Detector(flags, calibration=path).tune(5e6)
    stored = dict(np.load(path))
    np.savez(path, **stored | {"meta": json.dumps(json.loads(stored["meta"].item()) | {"version": 3})})
    with pytest.raises(FlagError, match="version 3 is newer"):
        Detector(flags, calibration=path)


def test_version_1_files_still_open():
    flags = flagcore.load(FIXTURES / "set-v1.npz")
    samples = model.steady(flags, [(46.5, 0, 50), (49.5, 1, 30)], 4, response=model.front_end)
    found = Detector(flags, calibration=FIXTURES / "calibration-v1.npz", sample_rate=RATE).process(samples)
    assert model.faults(found, [(0, 0), (3, 1)], range(3), 0.15) == (0, 0)


@pytest.mark.parametrize("flags", ["n1024", "burst1024", "prime"], indirect=True)
@pytest.mark.parametrize(("factor", "sync"), [(2, False), (3, False), (2, True)])
def test_oversampling(flags, factor, sync):
    targets, size = [(0, 0, 60), (7.4, -3.3, 35), (-4.6, 5.5, 25)], flags.frame_length * factor
    wide, n = np.fft.fft(one_period(flags.transmit[0], flags.frame_length, factor)), np.arange(30 * size)
    assert np.sum(abs(wide[abs(np.fft.fftfreq(size)) > 0.501 / factor]) ** 2) < 1e-12
    samples = model.noise(len(n))
    for delay, doppler, snr_db in shifted(targets, 77.3 * sync, 40.4 * sync):
        wave = np.fft.ifft(wide * np.exp(-2j * np.pi * np.fft.fftfreq(size) * delay * factor))
        turning = np.exp(2j * np.pi * doppler * n / flags.length / factor)
        samples += 10 ** (snr_db / 20) / np.linalg.norm(wave) * np.tile(wave, 30) * turning
    found = Detector(flags, oversample=factor, sync=sync, sample_rate=RATE).process(samples)
    assert model.faults(found, targets, range(7, 29), 0.2) == (0, 0)
    np.testing.assert_allclose(found["range_m"], found["delay"] * factor * 299792458 / 2 / RATE)
    assert found["snr_db"][abs(found["delay"] - 7.4) < 0.2].mean() == pytest.approx(35, abs=0.5)


@pytest.mark.parametrize("flags", ["n4096", "prime"], indirect=True)
@pytest.mark.parametrize("doppler", [2.5, -7.7])
def test_decimating_an_echo_is_taking_every_other_sample(flags, doppler):
    wide = one_period(flags.transmit[0], flags.length, 2)
    wide = np.roll(wide, 7) * np.exp(2j * np.pi * doppler * np.arange(len(wide)) / len(wide))
    decimator = Decimator(flags.length, 2, flags.max_doppler + 2, 1)
    error = decimator(wide.astype(np.complex64)) - wide[::2]
    assert np.sum(abs(error) ** 2) < 1e-5 * np.sum(abs(wide[::2]) ** 2)
    assert np.var(decimator(model.noise(len(wide)).astype(np.complex64))) < 0.58


@pytest.mark.parametrize("flags", ["n1024", "burst1024", "authors", "n4096"], indirect=True)
@pytest.mark.parametrize("sync", [False, True])
def test_movers_are_found_in_clutter(flags, sync, random):
    static = [(0.37 * (not sync), 0, 75)] + [
        (random.uniform(0, flags.max_delay), 0, random.uniform(30, 55)) for _ in range(30)
    ]
    movers = [(5.4, 0.3, 22), (9.7, 2.0, 22), (12.2, -4.6, 25)]
    ppm = 20 * (sync and flags.length < 2000)
    samples = model.steady(flags, shifted(static + movers, 333.3 * sync, 7.7 * sync), 301, ppm=ppm)
    found = Detector(flags, clutter=True, sync=sync).process(samples)
    assert sum(model.faults(found, movers, range(100, 300))) <= 0.03 * 600
    model.assert_same(model.in_chunks(Detector(flags, clutter=True, sync=sync), samples), found, 1e-2)


@pytest.mark.parametrize("flags", ["n4096"], indirect=True)
def test_movers_are_found_in_clutter_while_the_clocks_slip(flags):
    movers = [Echo(5.4, 0.3, 22), Echo(9.7, 2.0, 22), Echo(12.2, -4.6, 25)]
    radio = Radio(hardware_delay=334.4, leakage_db=75, clock_ppm=20, carrier_offset=33.3, scatterers=30)
    channel = Channel(flags, flags.length, radio=radio)
    samples = np.concatenate([channel(flags.transmit, movers) for _ in range(301)])
    found = Detector(flags, clutter=True, sync=True).process(samples)
    assert sum(model.faults(found, movers, range(100, 300))) <= 0.03 * 600


def test_clutter_adapts_as_fast_as_it_is_told(flags):
    mover = (9.3, 3.4, 24)
    samples = np.r_[model.steady(flags, [(2, 0, 60), mover], 100), model.steady(flags, [(5.5, 0, 45), mover], 100)]
    detectors = [Detector(flags, clutter=True, clutter_frames=memory) for memory in (8, 4000)]
    for detector in detectors:
        assert model.faults(detector.process(samples), [mover], range(20, 200)) == (0, 0)
    slow = [(2, 0, 60), (7, 0.05, 45)]
    for memory, misses in ((8, 200), (200, 0)):
        found = Detector(flags, clutter=True, clutter_frames=memory).process(model.steady(flags, slow, 400))
        assert model.faults(found, slow[1:], range(200, 400)) == (misses, 0)


@pytest.mark.parametrize("ppm", [0, 20])
def test_the_simulator_follows_the_contract(flags, ppm):
    radio = Radio(hardware_delay=46.3, carrier_offset=0.25, clock_ppm=ppm, rolloff_db=14, ripple=0.2)
    channel = Channel(flags, 1024, noiseless=True, radio=radio)
    made = np.concatenate([channel(flags.transmit, [Echo(3.4, -2.6, 30)]) for _ in range(20)])
    expected = model.echo(flags, 49.7, -2.35, 30, frames=20, response=radio.response, ppm=ppm)
    np.testing.assert_allclose(made * expected[5] / made[5], expected, atol=1e-4)
    assert abs(made[5]) == pytest.approx(abs(expected[5]), rel=1e-4)


def test_the_simulated_receivers_faults(flags):
    def received(**faults):
        return Channel(flags, 1024, radio=Radio(**faults))(flags.transmit, [])

    clean = received()
    assert np.mean(abs(clean) ** 2) == pytest.approx(1, abs=0.1)
    assert abs(np.mean(received(dc_db=20) - clean)) == pytest.approx(10)
    np.testing.assert_allclose(
        received(iq_gain_db=6.0206, iq_phase_deg=30).imag, 3**0.5 * clean.imag + clean.real, atol=1e-4
    )
    assert set(received(full_scale=1.5, bits=3).real) == {-1.5, -1, -0.5, 0, 0.5, 1, 1.5}
    simulator = flagcore.Simulator(flags, drops=[(1030, 7), (2040, 100.25)])
    sizes = [
        [piece.shape[1] if isinstance(piece, np.ndarray) else (piece,) for piece in simulator.step()] for _ in range(3)
    ]
    assert sizes == [[1024], [6, (7,), 1003, (8.25,)], [(92,), 932]]

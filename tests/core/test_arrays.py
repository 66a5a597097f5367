"""Integration and antennas, on the independent model."""

from pathlib import Path

import numpy as np
import pytest

import flagcore
from flagcore import Detector, FlagError, Tracker, detect

import model

FOUR, UNEVEN = [0, 0.5, 1, 1.5], [0, 0.4, 1.1, 1.5, 2.3, 2.9, 3.2, 4.0]


@pytest.mark.parametrize(
    ("flags", "period"), [("n1024", None), ("prime", None), ("burst1024", 1500)], indirect=["flags"]
)
@pytest.mark.parametrize(("frames", "snr_db"), [(2, 17), (16, 8), (256, -3)])
def test_integration_finds_what_one_frame_cannot(flags, period, frames, snr_db, random):
    target = (random.uniform(-8, 8), random.uniform(-7, 7), snr_db)
    samples = model.steady(flags, [target], 3 * frames + 1, period=period)
    found = detect(flags, samples, integrate=frames, period=period, sample_rate=1e6)
    assert model.faults(found, [target], range(0, 3 * frames, frames), 0.2) == (0, 0)
    assert abs(found["doppler"] - target[1]).max() < min(0.2 / frames, 5 * found["doppler_std"].max())
    np.testing.assert_allclose(found["snr_db"], snr_db, atol=2)
    np.testing.assert_allclose(found["time_s"], found["frame"] * (period or flags.frame_length) / 1e6)
    assert set(found["frames"]) == {frames}
    assert (
        model.in_chunks(Detector(flags, integrate=frames, period=period, sample_rate=1e6), samples).tobytes()
        == found.tobytes()
    )


def test_a_group_parts_two_movers_a_fifth_of_a_bin_apart(flags):
    targets = [(4.4, 2.1, 25), (4.4, 2.3, 25)]
    assert model.faults(
        detect(flags, model.steady(flags, targets, 160), integrate=16), targets, range(0, 160, 16), 0.06
    ) == (0, 0)


@pytest.mark.parametrize("options", [{"integrate": 8}, {"antennas": FOUR}])
def test_false_alarms_are_as_asked(flags, options, random):
    detector, alarms = Detector(flags, pfa=0.02, **options), 0
    for _ in range(40):
        noise = random.standard_normal(
            (len(options.get("antennas", [0])), 2048 * 100 * options.get("integrate", 1)), np.float32
        )
        alarms += len(set(detector.process(noise.view(np.complex64))["frame"]))
    assert 0.5 < alarms / 4000 / 0.02 < 1.5


def test_a_gap_drops_its_group(flags):
    samples, detector = model.steady(flags, [(4.4, 2.1, 15)], 48), Detector(flags, integrate=8)
    before = detector.process(samples[:12_000])
    detector.skip(500)
    found = np.r_[before, detector.process(samples[12_500:])]
    assert model.faults(found, [(4.4, 2.1)], [0, 16, 24, 32, 40], 0.15) == (0, 0)
    assert (len(found), detector.status()["frames"], detector.status()["dropped_frames"]) == (5, 40, 8)


@pytest.mark.parametrize(
    ("flags", "antennas", "senders"),
    [("n1024", FOUR, [0]), ("prime", UNEVEN, [0]), ("trio1024", [0, 0.5], [0, 1]), ("trio1024", [0], [0, 0.5, 1])],
    indirect=["flags"],
)
@pytest.mark.parametrize("angle", [-50, 3, 35])
def test_angles_reach_their_bound(flags, antennas, senders, angle):
    samples = model.on_array(flags, [(3.3, -2.4, 20, angle)], 200, antennas, senders)
    found = detect(flags, samples, antennas=antennas, transmit_antennas=senders if len(senders) > 1 else None)
    assert model.faults(found, [(3.3, -2.4)], range(200)) == (0, 0)
    places = np.add.outer(antennas, senders)
    bound = 1 / (200 * (2 * np.pi) ** 2 * places.size * places.var())
    assert np.mean((np.sin(np.radians(found["angle_deg"])) - np.sin(np.radians(angle))) ** 2) < 1.5 * bound
    assert found["angle_std_deg"].mean() == pytest.approx(found["angle_deg"].std(), rel=0.25)
    assert (found["snr_db"].mean(), set(found["sequence"])) == (pytest.approx(20, abs=0.3), {0})


def test_four_receivers_hear_more_than_one(flags):
    samples = model.on_array(flags, [(3.3, -2.4, 10.5, 20)], 200, FOUR)
    assert len(detect(flags, samples, antennas=FOUR)) > 180 > 20 > len(detect(flags, samples, channel=2))


def test_a_wide_spacing_warns_once(flags, caplog):
    found = detect(flags, model.on_array(flags, [(3, 2, 30, 10)], 3, [0, 2]), antennas=[0, 2])
    np.testing.assert_allclose(found["angle_deg"], 10, atol=0.6)
    assert ["ambiguous" in message and "14 degrees" in message for message in caplog.messages] == [True]


@pytest.mark.parametrize("flags", ["trio1024"], indirect=True)
@pytest.mark.parametrize(("sync", "integrate"), [(False, 1), (True, 1), (False, 4), (True, 4)])
def test_a_calibrated_array_with_clutter(flags, sync, integrate, tmp_path):
    array = {"antennas": [0, 0.5], "transmit_antennas": [0, 1]}

    def received(targets, frames, seed):
        """The second channel lags and is turned, and so is the second transmitter."""
        rows = []
        for place, lag, turn in ((0, 0, 1), (0.5, 1.4, np.exp(2j))):
            rows.append(model.noise(frames * 1024, seed + len(rows)))
            for (delay, doppler, snr_db, angle), (row, sender, gain) in (
                (t, s) for t in targets for s in ((0, 0, 1), (1, 1, np.exp(-1j)))
            ):
                phase = np.exp(2j * np.pi * (place + sender) * np.sin(np.radians(angle)))
                rows[-1] += (
                    turn
                    * gain
                    * phase
                    * model.echo(
                        flags, delay + 40.3 + lag, doppler, snr_db, row, frames=frames, response=model.front_end
                    )
                )
        return np.array(rows)

    flagcore.calibrate(flags, received([(0, 0, 55, 0)], 60, 0), **array).save(tmp_path / "cal.npz")
    samples = received([(0, 0, 60, 0), (3.3, 0, 40, 30), (6.4, 2.3, 25, -25)], 120, 5)
    found = detect(
        flags, samples, calibration=tmp_path / "cal.npz", clutter=True, sync=sync, integrate=integrate, **array
    )
    assert sum(model.faults(found, [(6.4, 2.3)], range(60, 116, integrate))) <= 1
    assert np.median(found["angle_deg"]) == pytest.approx(-25, abs=1)


def test_an_oversampled_array_with_a_gap():
    options = {"antennas": FOUR, "oversample": 2}
    simulator = flagcore.Simulator(
        "n1024", [{"delay": 5.5, "doppler": 1.2, "snr_db": 15, "angle_deg": 40}], drops=[(9000, 77.5)], **options
    )
    detector, found = Detector("n1024", integrate=4, **options), []
    for piece in (piece for _ in range(16) for piece in simulator.step()):
        found.append(detector.process(piece)) if isinstance(piece, np.ndarray) else detector.skip(piece)
    found = np.concatenate(found)
    assert list(found["frame"]) == [0, 8, 12]
    np.testing.assert_allclose([found["delay"] * 10, found["angle_deg"]], [[55] * 3, [40] * 3], atol=2.5)


def test_version_2_calibrations_still_open():
    fixtures = Path(__file__).parents[1] / "fixtures"
    flags = flagcore.load(fixtures / "set-v1.npz")
    samples = model.on_array(flags, [(49.5, 1, 40, 20)], 4, [0, 0.5], gains=np.array([1, 1j]), response=model.front_end)
    found = detect(flags, samples, calibration=fixtures / "calibration-v2.npz", antennas=[0, 0.5])
    np.testing.assert_allclose([found["delay"], found["angle_deg"]], [[3] * 3, [20] * 3], atol=0.7)


def test_targets_that_differ_only_in_angle_are_two_tracks():
    same = {
        "range_m": 50.0,
        "velocity_mps": 3.0,
        "range_std_m": 0.3,
        "velocity_std_mps": 0.1,
        "snr_db": 25,
        "angle_std_deg": 1,
    }
    tracks = Tracker().process(
        {"time_s": k / 100, "angle_deg": angle, **same} for k in range(30) for angle in (-20, 30)
    )[-2:]
    np.testing.assert_allclose(
        [tracks["angle_deg"], tracks["x_m"], tracks["y_m"]], [[-20, 30], [-17.1, 25], [47, 43.3]], atol=0.5
    )


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"antennas": [0, 0.5, 1]}, "2 channel.* 3"),
        ({"antennas": [0.5, 0.5]}, "0.5 twice"),
        ({"antennas": 2}, "antennas must be a list"),
        ({"antennas": [0, 1], "transmit_antennas": [0, 1]}, "set has 1 sequence"),
        ({"antennas": [0, 1], "method": "paper"}, "method"),
        ({"integrate": 0}, "integrate"),
        ({"integrate": 4096, "workers": 64, "antennas": list(range(16))}, "integrate=4096 needs about"),
    ],
)
def test_bad_arrays_are_refused(options, words):
    with pytest.raises(FlagError, match=words):
        detect("n65536", np.zeros((2, 99), complex), **options)

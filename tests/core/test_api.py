"""What a notebook can do."""

import inspect
import pydoc
import tracemalloc

import numba
import numpy as np
import pytest
import scipy.signal

import flagcore
from flagcore import FlagError, simulate

import model

UNITS = {"sample_rate": 10e6, "carrier": 5.8e9}


def test_simulate_read_detect_and_calibrate(tmp_path):
    simulator = flagcore.Simulator(
        "n1024", [(3.5, -2, 30)], hardware_delay=50, leakage_db=60, drops=[(30_000, 100.5)], **UNITS
    )
    simulator.save(tmp_path / "a.sigmf-meta", 60)
    recording = flagcore.read(tmp_path / "a.sigmf-meta")
    assert (recording.samples.dtype, recording.samples.shape) == (np.complex64, (60 * 1024 - 100,))
    assert (recording.sample_rate, recording.carrier, recording.gaps) == (10e6, 5.8e9, [(30_000, 100.5)])
    calibration = flagcore.calibrate("n1024", simulate("n1024", hardware_delay=50, leakage_db=60))
    found = flagcore.detect("n1024", tmp_path / "a.sigmf-meta", calibration=calibration)
    assert model.faults(found, [(0, 0), (3.5, -2)], [*range(29), *range(30, 59)], 0.1) == (0, 0)
    for name in ("cal.npz", "cal.json", "cal.mat"):
        calibration.save(tmp_path / name)
        model.assert_same(flagcore.detect("n1024", recording, calibration=tmp_path / name), found, 1e-3)
    assert (tmp_path / "cal.json").read_text().startswith('{"format": "flag-calibration", "version": 1')


@pytest.mark.parametrize("flags", ["n1024", "burst1024", "prime"], indirect=True)
def test_the_map_holds_the_snr_of_an_echo_in_each_cell(flags):
    samples = model.steady(flags, [(3.5, -2, 40)], 20)
    cells = flagcore.delay_doppler_map(flags, samples)
    assert (
        cells.snr_db.shape
        == (len(cells.delay), len(cells.doppler))
        == (4 * flags.max_delay + 1, 4 * flags.max_doppler + 1)
    )
    for row, column in ((list(cells.delay).index(3.5), list(cells.doppler).index(-2)), (2, 7), (30, 1)):
        naive = samples.reshape(20, -1) @ model.echo(flags, cells.delay[row], cells.doppler[column], 0).conj()
        assert cells.snr_db[row, column] == pytest.approx(10 * np.log10(np.mean(abs(naive) ** 2)), abs=0.2)
    bare = flagcore.delay_doppler_map(flags, samples, curtains=False)
    assert bare.snr_db.max() == pytest.approx(40, abs=0.2)
    assert np.count_nonzero(bare.snr_db > 10) <= 25 < np.count_nonzero(cells.snr_db > 30)


def test_detect_streams_and_read_refuses_what_will_not_fit(tmp_path):
    with open(tmp_path / "a.cf32", "wb") as stream:
        stream.truncate(2**28)
        flagcore.Detector("n4096")
        tracemalloc.start()
        assert len(flagcore.detect("n4096", tmp_path / "a.cf32")) == 0
        assert tracemalloc.get_traced_memory()[1] < 2**26
        tracemalloc.stop()
        stream.truncate(2**42)
    with pytest.raises(FlagError, match="GB of memory"):
        flagcore.read(tmp_path / "a.cf32")


@pytest.mark.parametrize("name", ["Detector", "detect", "delay_doppler_map", "simulate", "Simulator"])
def test_help_shows_and_describes_every_option(name):
    target = getattr(flagcore, name)
    text, options = pydoc.render_doc(target, renderer=pydoc.plaintext), inspect.signature(target).parameters.values()
    assert "**options" not in text.split("\n\n")[1] and "sample_rate: float | None = None" in text
    assert [each.name for each in options if each.kind is each.KEYWORD_ONLY and text.count(each.name) < 2] == []


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: simulate("n1024", [(1, 2)]), "targets"),
        (lambda: simulate("n1024", (1, 2, 30)), "targets"),
        (lambda: simulate("n1024", [{"range_m": 5, "doppler": 0, "snr_db": 9}]), "range_m needs a sample rate"),
        (lambda: simulate("n1024", frames=0), "frames"),
        (lambda: simulate("n1024", frames=10**12), "frames"),
        (lambda: simulate("n1024", colour=1), "colour"),
        (lambda: simulate("n1024", radio="b210"), "needs a sample rate"),
        (lambda: simulate("n1024", move=True), "move"),
        (lambda: flagcore.detect("n1024", np.zeros(9)), "source"),
        (lambda: flagcore.detect("n1024", None), "source"),
        (lambda: flagcore.detect("n1024", np.zeros(9, complex), calibration=3), "calibration"),
        (lambda: flagcore.detect("n1024", np.zeros(9, complex), channel=1), "channel"),
        (lambda: flagcore.delay_doppler_map("n1024", np.ones(9, complex)), "no whole frame"),
        (lambda: flagcore.read(5), "path"),
        (lambda: flagcore.design(1024, max_doppler=3), "max_delay"),
    ],
)
def test_bad_arguments_are_named(call, words):
    with pytest.raises(FlagError, match=words):
        call()


@pytest.mark.parametrize("flags", ["n4096"], indirect=True)
def test_simulated_motion_follows_the_range(flags):
    target, time = (
        {"range_m": 300, "velocity_mps": 400, "snr_db": 30, "acceleration": -9000},
        np.arange(8 * 4096) / 10e6,
    )
    made = simulate(flags, [target], frames=8, move=True, noiseless=True, **UNITS)
    expected = model.moving(flags, 300 - time * (400 - 4500 * time), 30)
    turn = np.vdot(expected, made)
    assert np.linalg.norm(made - expected * turn / abs(turn)) < 2e-3 * np.linalg.norm(expected)


@pytest.mark.parametrize("flags", ["n4096"], indirect=True)
def test_the_simulated_radios_faults_have_their_stated_sizes(flags):
    def made(**faults):
        return simulate(flags, [(0, 0, 60)], frames=64, noiseless=True, **UNITS, **faults)

    clean = made()
    assert np.degrees(np.angle(made(phase_noise_deg=1.9) * clean.conj()).std()) == pytest.approx(1.9, rel=0.05)
    phase = np.angle(made(phase_noise=[(1e4, -90), (1e6, -130)]) * clean.conj())
    hertz, density = scipy.signal.welch(phase, 10e6, nperseg=2000, return_onesided=False)
    assert 10 * np.log10(density[abs(hertz) == 1e5].mean()) == pytest.approx(-110, abs=1.5)
    assert 20 * np.log10(np.linalg.norm(made(distortion_db=-40) - clean) / np.linalg.norm(clean)) == pytest.approx(
        -40, abs=0.2
    )
    assert 0 < np.ptp(abs(made(drift_db=1) / clean)) < 0.05
    packets = abs(made(packets_db=30) - clean) ** 2
    assert (np.mean(packets > 0.01), packets[packets > 0.01].mean()) == pytest.approx((0.1, 1000), rel=0.3)
    for faults, power in (
        ({"station_db": 20}, 100),
        ({"keyed_db": 20}, 50),
        ({"air": model.noise(999), "air_db": 20}, 100),
    ):
        assert np.mean(abs(made(**faults) - clean) ** 2) == pytest.approx(power, rel=0.15)


def test_a_walkers_limbs_spread_its_doppler_from_rest_to_twice_its_speed(flags):
    walker = {"range_m": 900, "velocity_mps": 1.4, "snr_db": 40, "kind": "walker"}
    frames = simulate(flags, [walker], frames=1000, noiseless=True, sample_rate=5e5, carrier=5.8e9).reshape(1000, -1)
    powers, speeds = (
        abs(np.fft.fft(frames @ frames[0].conj() * np.hanning(1000))) ** 2,
        np.fft.fftfreq(1000, 1024 / 5e5) * 0.02584,
    )
    shares = [powers[abs(speeds - 1.4) < reach].sum() / powers.sum() for reach in (0.1, 1.7)]
    assert 0.5 < shares[0] < 0.9 < 0.99 < shares[1]


def test_a_users_own_function_with_no_module_compiles_beside_ours(capfd):
    """We listen to all that Numba compiles. Numba 0.56 itself makes such functions."""
    flagcore.Detector("n1024")
    capfd.readouterr()
    exec("def double(x): return 2 * x", made := {})
    made["double"].__module__ = None
    assert numba.njit(made["double"])(21) == 42
    assert not capfd.readouterr().err

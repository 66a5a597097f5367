"""The simulator's replay of a measured channel."""

import dataclasses

import numpy as np
import pytest

import flagcore
from flagcore import FlagError, Simulator, simulate, sound

import model

ZONE = {"min_delay": -2, "max_delay": 8, "max_doppler": 3}
TARGETS = [(0, 0.3, 70), (2, -2.7, 64), (7, 1.5, 58)]


def error_db(found, expected):
    return 10 * np.log10(np.sum(abs(found - expected) ** 2) / np.sum(abs(expected) ** 2))


@pytest.fixture(scope="module")
def measured():
    return sound("n1024", simulate("n1024", TARGETS, frames=8), sample_rate=1e6, **ZONE)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("n1024", {}),
        ("n1024", {"oversample": 2}),
        ("burst1024", {"period": 2500}),
        ("trio1024", {"antennas": [0, 0.5], "transmit_antennas": [0, 1]}),
    ],
)
@pytest.mark.parametrize("file", ["a.npz", "a.mat"])
def test_a_replay_gives_the_samples_that_were_sounded(name, options, file, tmp_path):
    samples = simulate(name, TARGETS, frames=6, **options)
    sound(name, samples, **options, **ZONE).save(tmp_path / file)
    again = simulate(name, replay=tmp_path / file, frames=12, noiseless=True, **options)
    for half in np.split(again, 2, axis=-1):  # It starts again at the end.
        assert error_db(half, samples) < -30


def test_any_signal_passes_through_with_the_radios_delay_and_offset(measured):
    signal = 0.1 * model.noise(8 * 1024).astype(np.complex64)
    turns = 2j * np.pi * np.arange(len(signal)) / 1024
    gains = [(delay, doppler, 1 / (1 + delay)) for delay, doppler, _ in TARGETS]
    taps = np.zeros_like(measured.taps)
    for delay, doppler, gain in gains:
        taps[:, delay + 2] = gain * np.exp(2j * np.pi * doppler * measured.sample / 1024)
    known = dataclasses.replace(measured, taps=taps)
    simulator = Simulator("n1024", replay=known, noiseless=True, hardware_delay=5, carrier_offset=1.3)
    found = np.concatenate([simulator.step(period[None])[0][0] for period in signal.reshape(8, -1)])
    expected = sum(
        gain * np.exp(turns * (doppler + 1.3)) * np.roll(signal, delay + 5) for delay, doppler, gain in gains
    )
    assert error_db(found[12:], expected[12:]) < -35


def test_a_gap_in_the_measurement_keeps_its_time_and_its_level(measured):
    kept = measured.sample // 1024 != 3
    broken = dataclasses.replace(measured, taps=measured.taps[kept], sample=measured.sample[kept])
    whole, found = (
        simulate("n1024", replay=each, frames=8, noiseless=True).reshape(8, -1) for each in (measured, broken)
    )
    assert error_db(np.delete(found, 3, axis=0), np.delete(whole, 3, axis=0)) < -30
    assert 0.1 < np.var(found[3]) / np.var(whole[3]) < 1.5


def test_what_cannot_be_replayed_is_named(measured, tmp_path, caplog):
    np.savez(tmp_path / "other.npz", taps=measured.taps)
    (tmp_path / "junk.mat").write_text("junk")
    for options, cause in (
        ({"replay": tmp_path / "other.npz"}, "no entry 'sample'"),
        ({"replay": tmp_path / "junk.mat"}, "junk.mat"),
        ({"replay": tmp_path / "none.npz"}, "cannot read"),
        ({"replay": measured.taps}, "what sound returned"),
        ({"replay": measured, "antennas": [0, 1]}, "1 receiver"),
        ({"replay": measured, "sample_rate": 2e6}, "measured at 1e"),
        ({"replay": dataclasses.replace(measured, taps=measured.taps * np.nan)}, "NaN"),
        ({"replay": dataclasses.replace(measured, sample=measured.sample[::-1])}, "must rise"),
    ):
        with pytest.raises(FlagError, match=cause):
            flagcore.Simulator("n1024", **options)
    Simulator("n1024", replay=measured, noise_db=80)
    assert "lower noise_db" in caplog.text


def test_taps_at_any_sample(measured):
    tone = np.exp(2j * np.pi * 2.9 * measured.sample / 1024)
    channel, samples = dataclasses.replace(measured, taps=np.outer(tone, [1, 0.5j])), np.arange(0, 8192, 7.5)
    assert error_db(channel.taps_at(samples), np.outer(np.exp(2j * np.pi * 2.9 * samples / 1024), [1, 0.5j])) < -45
    for bad in ([], [2, 1], [np.nan], 5):
        with pytest.raises(FlagError, match="samples"):
            channel.taps_at(bad)

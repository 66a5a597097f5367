"""`detect_pulses`, on echoes made by interpolating the code, and on a real meteor."""

from pathlib import Path

import numpy as np
import pytest
import scipy.signal

from flagcore import FlagError, detect_pulses
from flagcore._common.records import DETECTION
from grflag._bench import pulses as bench

import model

METEOR = Path(__file__).parents[3] / "shared" / "data" / "captures" / "meteor.npz"
RADAR = {"sample_rate": 1e6, "max_doppler_hz": 30e3}
GATES = np.arange(200)
CODES = {
    "Barker": np.array([1, 1, 1, 1, 1, -1, -1, 1, 1, -1, 1, -1, 1]),
    "binary": np.sign(model.noise(53, 3).real),
    "uncoded": np.ones(40),
    "chirp": np.exp(1j * np.pi * (np.arange(50) - 24.5) ** 2 / 50),
    "four gates a chip": np.repeat([1, 1, 1, -1, -1, 1, -1], 4),
}
BINARY = CODES["binary"]
every_code = pytest.mark.parametrize("code", CODES.values(), ids=CODES)


def echo(code, delay, hertz, snr_db, gates=GATES):
    wave = np.sinc(gates[:, None] - delay - np.arange(len(code))) @ code / np.linalg.norm(code)
    return 10 ** (snr_db / 20) * wave * np.exp(2j * np.pi * hertz / 1e6 * (gates - delay))


def noise(count, seed=0):
    return model.noise(count * len(GATES), seed).reshape(count, -1)


def test_every_field_with_codes_that_take_turns(random):
    codes = list(CODES.values())
    delays, hertz = random.uniform(0, 140, 40), random.uniform(-28e3, 28e3, 40)
    pulses = noise(40) + [1j * echo(codes[k % 5], delays[k], hertz[k], 45) for k in range(40)]
    found = detect_pulses(codes, pulses, carrier=50e6, first_range_m=80e3, pulse_interval=1e-3, **RADAR)
    assert found.dtype == DETECTION
    assert found[["frame", "sequence"]].tolist() == [(k, k % 5) for k in range(40)]
    np.testing.assert_allclose(found["time_s"], 1e-3 * np.arange(40))
    range_errors = (found["range_m"] - 80e3 - 149.896229 * delays) / found["range_std_m"]
    speed_errors = (found["velocity_mps"] - hertz * 299792458 / 2 / 50e6) / found["velocity_std_mps"]
    assert np.sqrt(np.mean([range_errors**2, speed_errors**2], axis=1)) == pytest.approx([1, 1], abs=0.35)
    assert found["snr_db"].mean() == pytest.approx(45, abs=0.7)
    binary = found[1::5]
    assert binary["amplitude_re"] + 1j * binary["amplitude_im"] == pytest.approx([10 ** (45 / 20) * 1j] * 8, rel=0.05)


@every_code
@pytest.mark.parametrize("snr_db", [25, 60])
def test_an_echo_that_the_receiver_has_filtered_is_reported_once(code, snr_db, random):
    delays = random.uniform(3, 140, 10)
    echoes = [np.convolve(echo(code, delay, 14e3, snr_db), [0.2, 0.9, 0.3j, -0.05])[1:-2] for delay in delays]
    assert detect_pulses(code, noise(10) + echoes, **RADAR)["delay"] == pytest.approx(delays, abs=2.5)


@every_code
def test_an_echo_that_the_gates_cut_off_is_reported_if_half_is_there(code):
    delays = np.array([-0.3, -0.7]) * len(code), 200 - np.array([0.7, 0.3]) * len(code)
    pulses = noise(4) + [echo(code, delay, 9e3, 50) for delay in np.ravel(delays)]
    found = detect_pulses(code, pulses, **RADAR)
    assert found["frame"].tolist() == [0, 2]
    assert found["delay"] == pytest.approx(np.ravel(delays)[::2], abs=0.3)


def test_a_strong_chirp_is_put_on_the_right_crest_of_its_ridge(random):
    delays, hertz = random.uniform(3, 140, 20), random.uniform(-28e3, 28e3, 20)
    chirp = np.exp(1j * np.pi * (np.arange(51) - 25) ** 2 / 51)
    pulses = noise(20) + [echo(chirp, *place, 40) for place in zip(delays, hertz, strict=True)]
    assert detect_pulses(chirp, pulses, **RADAR)["delay"] == pytest.approx(delays, abs=0.1)


def test_a_code_and_numbers_may_come_as_a_file_holds_them():
    stored = {"sample_rate": np.array(1e6), "first_range_m": np.array([[80e3]])}
    found = detect_pulses(BINARY[:, None], noise(1) + echo(BINARY, 40, 0, 40), **stored)
    assert found["range_m"] == pytest.approx([80e3 + 40 * 149.9], abs=10)


def test_a_weak_echo_is_found_under_a_strong_one(random):
    pairs = random.uniform(40, 80, (8, 1)) + np.c_[np.zeros(8), random.uniform(7, 45, 8)]
    pulses = noise(8) + [echo(BINARY, strong, 5e3, 55) + echo(BINARY, weak, -9e3, 22) for strong, weak in pairs]
    assert detect_pulses(BINARY, pulses, **RADAR)["delay"] == pytest.approx(pairs.ravel(), abs=0.3)
    assert detect_pulses(BINARY, pulses, max_targets=1, **RADAR)["delay"] == pytest.approx(pairs[:, 0], abs=0.3)


@pytest.mark.parametrize("name", ["binary", "uncoded"])
@pytest.mark.parametrize("kind", ["white", "filtered", "clutter in the far gates", "blanked gates"])
def test_noise_keeps_to_the_pfa(name, kind):
    pulses = {
        "white": lambda: noise(200),
        "filtered": lambda: scipy.signal.lfilter([1, 1, 1], 1, noise(200).ravel()).reshape(200, -1),
        "clutter in the far gates": lambda: noise(200) * np.where(GATES > 130, 5, 1),
        "blanked gates": lambda: noise(200) * (GATES > 70),
    }[kind]()
    assert len(detect_pulses(CODES[name], pulses, pfa=0.01, **RADAR)) <= 7


@every_code
def test_dc_and_a_carrier_neither_hide_an_echo_nor_make_one(code):
    pulses = noise(4) + 20 + 30 * np.exp(-0.13j * GATES)
    pulses[::2] += echo(code, 70.4, 11e3, 30)
    found = detect_pulses(code, pulses, **RADAR)
    assert found["frame"].tolist() == [0, 2]
    assert found["delay"] == pytest.approx(70.4, abs=1.5)


def test_a_burst_and_an_echo_that_is_too_fast_are_not_reported():
    pulses = noise(3) + np.array([100 * noise(1, 5)[0] * (abs(GATES - 90) < width) for width in (1, 10, 0)])
    pulses[2] += echo(BINARY, 50, 45e3, 50)
    assert not len(detect_pulses(BINARY, pulses, **RADAR))


def test_each_pulse_is_judged_alone_and_at_any_scale(caplog):
    pulses = noise(3) + echo(BINARY, 33.3, 7e3, 30)
    usual = detect_pulses(BINARY, pulses, **RADAR)
    scaled = pulses * [[1e-30], [np.nan], [1e30]]
    model.assert_same(detect_pulses(1e9 * BINARY, scaled.astype(np.complex64), **RADAR), usual[::2], 1e-3)
    assert "1 pulse(s) hold NaN" in caplog.text
    assert detect_pulses(BINARY, pulses[2], **RADAR)["delay"] == usual["delay"][2]
    assert not len(detect_pulses(BINARY, 0 * pulses)) + len(detect_pulses(BINARY, pulses[:0]))


def test_a_long_code_with_no_noise():
    code, gates = np.sign(model.noise(509, 1).real), np.arange(3000)
    found = detect_pulses(code, echo(code, 1234.5, -21e3, 0, gates), **RADAR)
    assert found[["delay", "doppler_hz"]].tolist() == [pytest.approx((1234.5, -21e3), rel=1e-4)]


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"pulses": noise(2).real}, "must be complex"),
        ({"pulses": noise(20).T}, "a pulse has 20 gates"),
        ({"pulses": np.zeros((1, 10**5), complex), "codes": np.ones(2000)}, "max_doppler_hz.*cells"),
        ({"codes": []}, "codes"),
        ({"codes": [BINARY, 0 * BINARY]}, "code 1 must be finite"),
        ({"codes": BINARY > 0}, "may be bits"),
        ({"sample_rate": None}, "needs sample_rate"),
        ({"max_doppler_hz": 1e6}, "max_doppler_hz"),
        ({"pulse_interval": 0}, "pulse_interval"),
    ],
)
def test_refusals(changes, cause):
    with pytest.raises(FlagError, match=cause):
        detect_pulses(**{"codes": BINARY, "pulses": noise(2)} | RADAR | changes)


@pytest.mark.skipif(not METEOR.exists(), reason="the meteor is not beside this checkout")
def test_the_meteor(monkeypatch):
    assert [row.met for row in bench.rows(METEOR)] == [True] * 6
    monkeypatch.setattr("flagcore.detect_pulses", lambda *_, **__: np.zeros(0, DETECTION))
    assert [row.met for row in bench.rows(METEOR)] == [False] * 6

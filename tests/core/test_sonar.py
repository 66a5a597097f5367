"""The sonar, on rooms that are made by resampling its sound in time."""

import copy
import functools
from pathlib import Path

import numpy as np
import pytest
import scipy.signal
from hypothesis import given, settings
from hypothesis import strategies as st

from flagcore import FlagError, Sonar, Tracker, sonar_signal
from flagcore._sonar.front_end import FrontEnd, Tuning
from flagcore._sonar.signal import spectrum
from grflag._bench.acoustic_room import Mover, Room

PHONE = Path(__file__).parents[3] / "shared" / "data" / "captures" / "phone_sonar.npz"
RATE, FRAME_S, SECONDS = 48000, 0.032, 3.5
ROOM = Room.with_hand_and_walker(11)


@functools.cache
def recording(room=ROOM, rate=RATE):
    return room.record(sonar_signal(0), RATE, SECONDS, rate)


def listen(samples, rate=RATE, chunk=10**9, **options):
    sonar = Sonar(rate, **options)
    pieces = [sonar.process(samples[..., first : first + chunk]) for first in range(0, samples.shape[-1], chunk)]
    return np.concatenate([*pieces, sonar.finish()]), sonar


@functools.cache
def usual():
    return listen(recording())[0]


def assert_sees(room, found, share=0.9):
    score = room.score(found, FRAME_S, SECONDS)
    assert min(score.found) >= share, score
    assert score.ghosts < 0.05


@pytest.mark.parametrize("rate", [44100, 48000, 96000])
def test_the_signal_loops_with_no_seam_and_keeps_to_its_band(rate):
    sound = sonar_signal(0.5, sample_rate=rate)
    powers = np.abs(np.fft.rfft(sound.astype(float))) ** 2
    assert powers[np.abs(np.fft.rfftfreq(len(sound), 1 / rate) - 19e3) > 2001].sum() < 1e-12 * powers.sum()
    assert np.abs(sound).max() == pytest.approx(0.2)


@settings(max_examples=15)
@given(st.floats(600, 2000), st.floats(-900, 900))
def test_a_frame_is_the_played_sequence_from_any_start_and_on_any_clock(start, ppm):
    step, cycles = 44100 / 4000 * (1 + 1e-6 * ppm), 19000 / 4000
    times = (np.arange(5000) - start) / step
    sound = (np.exp(2j * np.pi * np.outer(times, cycles + np.fft.fftfreq(128))) @ spectrum()).real
    front_end = FrontEnd(44100, 19000)
    front_end.append(sound[None])
    wanted = np.fft.ifft(spectrum()) * 64
    assert np.linalg.norm(front_end.frame(Tuning(start, step, 0)) - wanted) < 3e-4 * np.linalg.norm(wanted)


def test_a_hand_and_a_walker_are_found_and_tracked():
    found, sonar = listen(recording())
    assert_sees(ROOM, found)
    levels = 10 * np.log10(found["amplitude_re"] ** 2 + found["amplitude_im"] ** 2)
    assert [np.median(levels[found["range_m"] < 0.8]), np.median(levels[found["range_m"] > 0.8])] == pytest.approx(
        [-24, -38], abs=1.5
    )
    tracks = sonar.tracks()
    assert (len(set(tracks["track"])), ROOM.false_tracks(tracks)) == (2, 0)
    tracks = Tracker().process(found)
    assert (len(set(tracks["track"])), ROOM.false_tracks(tracks)) == (2, 0)
    assert sonar.status()["warnings"] is None


def test_a_phone_with_its_own_clock_and_a_dead_channel_sees_across_the_room():
    far = ROOM.movers[1]._replace(near_m=3.6, far_m=4.7)
    room = Room((ROOM.movers[0], far), seed=12, latency_s=0.011, clock_ppm=-637.0)
    heard = np.rint(recording(room, 44100) * 2**15).astype(np.int16)
    found, sonar = listen(np.array([0 * heard, heard]), 44100)
    assert_sees(room, found)
    assert sonar.status()["clock_ppm"] == pytest.approx(-637, abs=0.5)


def test_a_loudspeaker_with_a_resonance_is_equalised():
    heard = scipy.signal.lfilter(*scipy.signal.iirpeak(18300, 9, RATE), recording())
    assert_sees(ROOM, listen(heard)[0], 0.85)  # The first 5 % of the frames come before the sound has settled.


def test_an_empty_room_gives_nothing_but_its_walls_on_request(caplog):
    heard = recording(Room((Mover(2.0, 2.001, 0.0, -6.0, 0.0),), fixed_db=-20.0))
    assert not len(listen(heard)[0])
    assert not caplog.text
    wall = listen(heard[:RATE], clutter=False)[0][0]
    assert (wall["range_m"], wall["velocity_mps"]) == pytest.approx((2.0, 0), abs=0.01)


def test_a_loopback_with_no_noise_has_no_dropouts():
    found, sonar = listen(np.rint(sonar_signal(2) * (2**15 - 1)).astype(np.int16))
    assert (len(found), sonar.status()["dropped_frames"]) == (0, 0)


def test_neither_chunks_nor_scale_nor_a_copy_change_anything():
    found = listen(recording() * 2.0**-40, chunk=997)[0]
    for name in ("frame", "time_s", "range_m", "velocity_mps"):
        np.testing.assert_allclose(found[name], usual()[name], atol=1e-3)
    sonar = copy.deepcopy(Sonar())
    assert sonar.process(recording()[:RATE]).tobytes() == usual()[: sonar.status()["detections"]].tobytes()
    with pytest.raises(TypeError, match="once its stream has begun"):
        copy.copy(sonar)


@pytest.mark.parametrize(("lost", "filling"), [(1, []), (5, []), (4801, []), (700, [0.0]), (9000, [np.nan])])
def test_it_outlives_a_dropout(lost, filling):
    at = 90_001
    found, sonar = listen(np.r_[recording()[:at], np.repeat(filling, lost), recording()[at + lost :]])
    if not filling:
        found["time_s"] += (found["time_s"] > at / RATE) * lost / RATE
    assert_sees(ROOM, found, 0.85 - 1.3 * lost / RATE / SECONDS)
    assert sonar.status()["gaps"] == 1


def test_it_outlives_a_player_that_pauses_between_loops():
    found, sonar = listen(ROOM.record(np.r_[sonar_signal(1.92), np.zeros(2345)], RATE, SECONDS))
    assert_sees(ROOM, found, 0.85)
    assert sonar.status()["gaps"] == 1


def test_it_locks_while_somebody_types(random):
    heard = recording().copy()
    for first in range(9000, len(heard), 14_411):
        heard[first : first + 100] += random.normal(0, 0.05, 100)
    assert_sees(ROOM, listen(heard)[0], 0.8)


def test_it_follows_a_change_of_volume():
    assert_sees(ROOM, listen(recording() * np.where(np.arange(len(recording())) > 80_000, 0.8, 1))[0], 0.88)


def test_it_learns_another_room(caplog):
    other = Room.with_hand_and_walker(13, fixed_db=-8.0)
    found, sonar = listen(
        np.r_[recording()[:RATE], np.random.default_rng(0).normal(0, 1e-3, 4 * RATE), recording(other)]
    )
    found = found[found["time_s"] > 5]
    found["time_s"] -= 5
    assert_sees(other, found, 0.8)
    assert "has stopped" in caplog.text
    assert sonar.status()["warnings"] is None


def _noise(lowest_hz=None):
    noise = np.random.default_rng(1).normal(0, 0.01, 3 * RATE)
    return (
        noise
        if lowest_hz is None
        else scipy.signal.sosfilt(scipy.signal.butter(10, lowest_hz, fs=RATE, output="sos"), noise)
    )


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: np.zeros(RATE), "muted"),
        (_noise, "headphones"),
        (lambda: _noise() + np.sin(np.arange(3 * RATE) * 2.5), "headphones"),
        (lambda: _noise(7000), "filtered out. Turn off the system's echo cancelling"),
        (lambda: recording() * np.exp(-np.arange(len(recording())) / RATE), "faded away"),
        (lambda: _noise() + recording()[: 3 * RATE] * np.exp(-6 * np.arange(3 * RATE) / RATE), "has learned it"),
        (lambda: np.clip(40 * recording()[:RATE], -1, 1), "clipping"),
        (lambda: np.convolve(recording()[:RATE], scipy.signal.firwin(99, 19.5e3, fs=RATE)), "carrier of 18000 Hz"),
        (lambda: recording()[:9000], "too short"),
    ],
)
def test_the_cause_is_named(make, words, caplog):
    sonar = listen(make())[1]
    assert words in caplog.text
    assert words in sonar.status()["warnings"]


def test_another_sonars_sound_is_not_taken_for_ours(caplog):
    if not PHONE.exists():
        pytest.skip("the phone's recording is not beside this checkout, in ../shared/data")
    found, sonar = listen(np.load(PHONE)["samples"], 44100)
    assert (len(found), sonar.status()["frames"]) == (0, 0)
    assert "not the sonar" in caplog.text


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: Sonar(16000), "needs at least 43200 Hz"),
        (lambda: Sonar(carrier=23e3), "needs at least"),
        (lambda: Sonar(clutter="yes"), "clutter"),
        (lambda: Sonar().process(np.zeros(9, complex)), "must be real"),
        (lambda: Sonar().process(np.zeros((99, 2))), "channels, samples"),
        (lambda: sonar_signal(amplitude=2), "amplitude"),
        (lambda: sonar_signal(1e9), "seconds"),
    ],
)
def test_bad_arguments_are_named(call, words):
    with pytest.raises(FlagError, match=words):
        call()

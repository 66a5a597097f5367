"""`grflag sonar` on WAV files."""

import json
import os

import numpy as np
import pytest
import scipy.io.wavfile

from flagcore import sonar_signal
from grflag._bench.acoustic_room import Room

from harness import GRFLAG, from_lines, succeed


def test_the_saved_signal_is_heard_in_a_phones_stereo_recording(grflag, warm):
    assert "pets" in grflag("sonar --save-signal play.wav --seconds 0.1").err
    rate, played = scipy.io.wavfile.read("play.wav")
    room = Room.with_hand_and_walker(21, clock_ppm=55.0)
    heard = room.record(played, rate, 3, 44100)
    scipy.io.wavfile.write("heard.wav", 44100, np.rint(np.outer(heard, [30, 2**15])).astype(np.int16))

    score = room.score(from_lines(grflag("sonar heard.wav").out), 0.032, 3)
    assert min(score.found) > 0.9
    assert score.ghosts < 0.05
    status = json.loads(grflag("sonar heard.wav --tracks -o tracks.npy --status").err)
    assert status["clock_ppm"] == pytest.approx(55, abs=1)
    assert (len(set(np.load("tracks.npy")["track"])), room.false_tracks(np.load("tracks.npy"))) == (2, 0)
    shown = succeed(
        *GRFLAG, "sonar", "heard.wav", "--gui", "--seconds", "1", env=os.environ | {"QT_QPA_PLATFORM": "offscreen"}
    )
    assert shown == grflag("sonar heard.wav --seconds 1").out != ""


def test_one_channel_can_be_chosen(grflag):
    channels = np.zeros((48000, 4), np.float32)
    channels[:47616, 1] = sonar_signal(1)
    scipy.io.wavfile.write("four.wav", 48000, channels)
    grflag("sonar four.wav --channel 1")
    grflag("sonar four.wav --channel 2", 1)
    assert "from 0 to 3" in grflag("sonar four.wav --channel 4", 2).err


def test_a_recording_without_the_sound_gives_status_1(grflag, caplog):
    scipy.io.wavfile.write("muted.wav", 48000, np.zeros(48000, np.float32))
    assert not grflag("sonar muted.wav", 1).out
    assert "muted" in caplog.text


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("voice.wav", "voice.wav: the sample rate is 16000 Hz"),
        ("memo.m4a", "not a WAV file"),
        ("missing.wav", "missing.wav"),
        ("voice.wav --amplitude 0.5", "--amplitude is for the sound that is played"),
        ("--save-signal a.wav --gui", "--gui does not apply"),
        ("--save-signal a.wav --amplitude 3", "--amplitude"),
        ("--save-signal a.wav --sample-rate 0", "--sample-rate"),
    ],
)
def test_bad_input_is_named(grflag, line, words):
    scipy.io.wavfile.write("voice.wav", 16000, np.zeros(16000, np.int16))
    with open("memo.m4a", "wb") as stream:
        stream.write(b"\0\0\0 ftypM4A " + bytes(999))
    assert words in grflag(f"sonar {line}", 2).err
    assert not os.path.exists("a.wav")

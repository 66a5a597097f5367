"""A PulseAudio server of the test's own, with a room between its loudspeaker and its microphone."""

import contextlib
import os
import subprocess
import tempfile
import threading
from pathlib import Path

import numpy as np
import scipy.signal

from harness import started, wait_for

RATE, SPEED = 48000, 343.0
MIDDLE_M, SWING_M, TOP_MPS = 0.45, 0.15, 0.8  # Of the hand.
_BLOCK, _MEMORY, _TAPS = 2400, 4096, 24
_RAW = ["--raw", "--format=float32le", f"--rate={RATE}", "--channels=2"]
_ALSA = 'pcm.default {{ type pulse server "{server}" }}\n'


def _kernel(offsets):
    """Interpolates sound up to 21 kHz."""
    return np.sinc(offsets) * np.cos(np.pi / 2 * np.clip(offsets / _TAPS, -1, 1)) ** 2


class LiveRoom(threading.Thread):
    """Passes what is played on to the microphone, with fixed echoes and a waving hand. It keeps what was `played`."""

    def __init__(self, played, heard):
        super().__init__(daemon=True)
        self._from, self._to, self.played = played, heard, []
        self._random = np.random.default_rng(5)
        delays = _TAPS + np.r_[0, self._random.uniform(60, 3400, 60)]
        self._fixed = _kernel(np.arange(_MEMORY)[:, None] - delays) @ np.r_[1, self._random.uniform(-0.08, 0.08, 60)]

    def run(self):
        sound = np.zeros(_MEMORY + _BLOCK)
        with contextlib.suppress(OSError, ValueError):
            while len(data := self._from.read(8 * _BLOCK)) == 8 * _BLOCK:
                times = (len(self.played) * _BLOCK + np.arange(_BLOCK)) / RATE
                self.played.append(np.frombuffer(data, np.float32).reshape(-1, 2))
                sound = np.r_[sound[_BLOCK:], self.played[-1].sum(axis=1)]
                ranges = MIDDLE_M + SWING_M * np.sin(TOP_MPS / SWING_M * times)
                places = (_MEMORY + np.arange(_BLOCK) - _TAPS - 2 * ranges / SPEED * RATE)[:, None]
                nearby = places.astype(int) + np.arange(1 - _TAPS, _TAPS)
                hand = np.sum(sound[nearby] * _kernel(nearby - places), axis=1)
                heard = scipy.signal.fftconvolve(sound, self._fixed, "valid")[1:] + 0.06 * hand
                heard = 0.5 * heard + self._random.normal(0, 3e-4, _BLOCK)
                self._to.write(np.repeat(heard, 2).astype(np.float32).tobytes())
                self._to.flush()


@contextlib.contextmanager
def sound_server():
    """Yields the room, and an environment in which ALSA's only device is this server."""
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as stack:
        server = f"unix:{folder}/socket"
        Path(folder, "alsa.conf").write_text(_ALSA.format(server=server))
        environment = os.environ | {
            "ALSA_CONFIG_PATH": f"{folder}/alsa.conf",
            "PULSE_SERVER": server,
            "PULSE_SINK": "loudspeaker",
            "PULSE_SOURCE": "microphone.monitor",
            "PULSE_RUNTIME_PATH": folder,
            "PULSE_STATE_PATH": folder,
            "DBUS_SESSION_BUS_ADDRESS": f"unix:path={folder}/no-bus",
            "GR_CONF_AUDIO_AUDIO_MODULE": "alsa",
        }

        def start(*command, **pipes):
            quiet = {"stdout": subprocess.DEVNULL, "stderr": None, "text": False}
            return stack.enter_context(started(*command, env=environment, **quiet | pipes))

        sinks = [f"module-null-sink sink_name={name} rate={RATE} norewinds=1" for name in ("loudspeaker", "microphone")]
        modules = [*sinks, f"module-native-protocol-unix socket={folder}/socket auth-anonymous=1"]
        options = ["--daemonize=no", "--exit-idle-time=-1", "--use-pid-file=no", "--realtime=no", "--high-priority=no"]
        start("pulseaudio", "-n", "--log-level=error", *options, *(f"--load={module}" for module in modules))
        wait_for(Path(folder, "socket").exists, 20)
        stack.enter_context(contextlib.suppress(BrokenPipeError))
        speaker = start("pacat", "-d", "microphone", "--latency-msec=400", *_RAW, stdin=subprocess.PIPE)
        ear = start("parec", "-d", "loudspeaker.monitor", "--latency-msec=50", *_RAW, stdout=subprocess.PIPE)
        room = LiveRoom(ear.stdout, speaker.stdin)
        room.start()
        yield room, environment

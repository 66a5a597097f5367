"""The street of the live demo, played by the clock.

It costs several times more to simulate than to search. So a few seconds of it are simulated once, while they are
first played, and are kept in the user's cache folder. They are played over and over. The walker and the car leave
before the end, so that their tracks end and nothing seems to jump.
"""

import contextlib
import math
import time
from typing import Any

import numpy as np
from gnuradio import gr

from flagcore import FlagError, Simulator
from flagcore.support import cache_folder, preset_scene, replacing

from ._terminal import say

SECONDS = 5.0
_EMPTY_S = 1.0  # At the end. A track coasts for 0.6 s with CPIs of 16 frames.
_MOVERS = 2  # The first of the scene's targets.
_GONE_DB = -200.0
_STORE = "street.sc16"
_STEPS = 64  # Of the stored 16-bit samples, in the noise's amplitude. Full scale is then 54 dB over the noise.
_BUFFER = 2**19  # Samples.
_LONGEST_STALL_S = 0.1  # After a longer one the clock starts anew, where a radio would have dropped samples.


class Street(gr.sync_block):
    """A source of the street, as heard with the set `sequences`. It starts over between CPIs of `integrate` frames."""

    def __init__(self, sequences: str, integrate: int) -> None:
        gr.sync_block.__init__(self, "street", None, [np.complex64])
        self.set_min_output_buffer(0, _BUFFER)
        self._targets, radio = preset_scene("street", seed=0)
        self._simulator = simulator = Simulator(sequences, self._targets, **radio)
        self.sample_rate, self.carrier = float(simulator.sample_rate or 0), simulator.carrier
        self._frame_s = simulator.size / self.sample_rate
        self._frames = np.empty((math.ceil(SECONDS / self._frame_s), 2 * simulator.size), np.int16)
        self._simulated = 0
        self._simulate()
        if not self._load():
            say(f"The first {SECONDS:g} s of the street play slowly, while they are simulated. This happens once.")
        self._loop = len(self._frames) // integrate * integrate * simulator.size
        self._played = 0  # Samples.
        self._due = 0.0  # When the next frame may begin.

    def _simulate(self) -> None:
        if self._simulated == round((SECONDS - _EMPTY_S) / self._frame_s):
            gone = [mover | {"snr_db": _GONE_DB} for mover in self._targets[:_MOVERS]]
            self._simulator.set_targets(gone + self._targets[_MOVERS:])
        samples = np.asarray(self._simulator.step()[0])
        self._frames[self._simulated] = np.rint(_STEPS * samples[0].view(np.float32))
        self._simulated += 1

    def _load(self) -> bool:
        """Take the stored frames, if they are all there and begin as this simulator does."""
        try:
            stored: Any = np.fromfile(cache_folder() / _STORE, np.int16, self._frames.size).reshape(self._frames.shape)
        except (OSError, RuntimeError, ValueError):
            return False
        if not np.allclose(stored[0], self._frames[0], atol=1):
            return False
        self._frames, self._simulated = stored, len(stored)
        return True

    def _save(self) -> None:
        """A folder that cannot be written costs only time."""
        with contextlib.suppress(OSError, RuntimeError, FlagError):
            cache_folder().mkdir(parents=True, exist_ok=True)
            with replacing(cache_folder() / _STORE) as stream:
                stream.write(self._frames.data)

    def _begin_frame(self, frame: int) -> None:
        is_last = (frame + 1) * self._simulator.size == self._loop
        while self._simulated < (len(self._frames) if is_last else frame + 1):
            self._simulate()
            if self._simulated == len(self._frames):
                self._save()
        now = time.monotonic()
        if now > self._due + _LONGEST_STALL_S:
            self._due = now
        time.sleep(max(self._due - now, 0))
        self._due += self._frame_s

    def work(self, input_items: list[np.ndarray], output_items: list[np.ndarray]) -> int:
        size = self._simulator.size
        frame, first = divmod(self._played % self._loop, size)
        if not first:
            self._begin_frame(frame)
        parts = self._frames[frame, 2 * first :][: 2 * len(output_items[0])]
        np.multiply(parts, np.float32(1 / _STEPS), out=output_items[0].view(np.float32)[: len(parts)])
        self._played += len(parts) // 2
        return len(parts) // 2

"""What lies between the stand-in's two sides: the simulator's echoes of what was really sent."""

import threading
from typing import Any

import numpy as np

import flagcore

_KEPT = 2**22  # Samples that were sent: more than a transmitter can be ahead of the receiver.


class Air:
    """The simulator is slower than the clock. So it prepares the echoes of the set's own samples for some `frames`,
    which repeat, and runs live only for a frame in which anything else was sent.
    """

    def __init__(self, sequences: str, frames: int, **scene: Any) -> None:
        flags, senders = flagcore.load(sequences), len(scene.get("transmit_antennas", [0]))
        self._simulator = flagcore.Simulator(flags, **scene)
        self._expected = np.array([flags.samples(row) for row in range(senders)])
        self._prepared = [np.asarray(self._simulator.step(self._expected)[0]) for _ in range(frames)]
        self.size, self.written = self._simulator.size, 0
        self._ring = np.full((senders, -(-_KEPT // self.size) * self.size), 0, np.complex64)
        self._lock, self._frame, self._echoes = threading.Lock(), -1, self._prepared[0]

    def _pieces(self, first: int, end: int) -> list[np.ndarray]:
        start, count = first % self._ring.shape[1], max(end - first, 0)
        return [self._ring[:, start : start + count], self._ring[:, : max(start + count - self._ring.shape[1], 0)]]

    def _fall_silent(self, end: int) -> None:
        for piece in self._pieces(self.written, end):
            piece[:] = 0
        self.written = max(self.written, end)

    def send(self, index: int, rows: list[np.ndarray]) -> None:
        """From this sample on. Chains beyond the scene's antennas share its first."""
        with self._lock:
            self._fall_silent(index)
            done, senders = 0, len(self._ring)
            for piece in self._pieces(index, index + len(rows[0])):
                for chain, row in enumerate(rows):
                    part = row[done : done + piece.shape[1]]
                    piece[chain * (chain < senders)] = part if chain < senders else piece[0] + part
                done += piece.shape[1]
            self.written = max(self.written, index + done)

    def received(self, index: int) -> np.ndarray:
        """From this sample to the end of its frame, as (channels, count)."""
        frame, first = divmod(index, self.size)
        if frame != self._frame:
            with self._lock:
                self._fall_silent((frame + 1) * self.size)
            sent = self._pieces(frame * self.size, (frame + 1) * self.size)[0]
            usual = np.array_equal(sent.view(np.int64), self._expected.view(np.int64))
            self._echoes = (
                self._prepared[frame % len(self._prepared)] if usual else np.asarray(self._simulator.step(sent)[0])
            )
            self._frame = frame
        return self._echoes[:, first:]

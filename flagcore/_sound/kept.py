"""An even sample of a stream of any length, in flat memory."""

import numpy as np


class EvenSample:
    """Keeps every `stride`-th group of so many records, and doubles the stride when it holds over `most` records."""

    def __init__(self, group: int, most: int) -> None:
        self._group, self._most = group, max(most, 2 * group)
        self._pieces: list[np.ndarray] = []
        self._stride = 1
        self._seen = self._held = 0

    def add(self, records: np.ndarray) -> None:
        groups = (self._seen + np.arange(len(records))) // self._group
        self._seen += len(records)
        if len(kept := records[groups % self._stride == 0]):
            self._pieces.append(kept)
            self._held += len(kept)
        while self._held > self._most:
            self._pieces = [self.records()[np.arange(self._held) // self._group % 2 == 0]]
            self._held = len(self._pieces[0])
            self._stride *= 2

    def records(self) -> np.ndarray:
        return np.concatenate(self._pieces)

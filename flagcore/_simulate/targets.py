"""Targets in metres and metres a second, which may move."""

from collections.abc import Sequence

from .._checks import OptionError, real
from .._units import Scale
from .channel import Echo

MOST_TARGETS = 1000


class Targets:
    """With `move`, each range follows its velocity, and a target that leaves the zone starts again."""

    def __init__(self, scale: Scale, max_delay: int, move: bool) -> None:
        self._scale, self._farthest, self._move = scale, max_delay * scale.range_m, move
        self._given: list[tuple[float, float, float]] = []
        self._places: dict[int, tuple[float, float]] = {}  # Each target's range as given, and as it is now.

    def set(self, targets: Sequence[tuple[float, float, float]]) -> None:
        """Safe to call from another thread. A target whose range is given unchanged goes on from where it is."""
        try:
            triples = [(distance, velocity, snr_db) for distance, velocity, snr_db in targets]
        except (TypeError, ValueError):
            raise OptionError("targets", f"must be a list of (range, velocity, snr_db), not {targets!r}") from None
        if len(triples) > MOST_TARGETS:
            raise OptionError("targets", f"number {len(triples)}, over the limit of {MOST_TARGETS}")
        self._given = [
            (
                real("a range", distance, -1e12, 1e12),
                real("a velocity", velocity, -1e9, 1e9),
                real("snr_db", snr, -200, 200),
            )
            for distance, velocity, snr in triples
        ]

    def step(self, seconds: float) -> list[Echo]:
        """The echoes now. The targets then move on by `seconds`."""
        echoes = []
        for index, (start, velocity, snr_db) in enumerate(self._given):
            given, distance = self._places.get(index, (start, start))
            if given != start or not min(start, 0) <= distance <= max(self._farthest, start):
                distance = start
            self._places[index] = start, distance - velocity * seconds * self._move
            echoes.append(Echo(distance / self._scale.range_m, velocity / self._scale.velocity_mps, snr_db))
        return echoes

"""The part of the delay-Doppler plane that is searched."""

from typing import Any, NamedTuple


class Region(NamedTuple):
    min_delay: float
    max_delay: float
    min_doppler: float
    max_doppler: float

    def widened(self, samples: float, bins: float | None = None) -> "Region":
        bins = samples if bins is None else bins
        return Region(
            self.min_delay - samples, self.max_delay + samples, self.min_doppler - bins, self.max_doppler + bins
        )

    def holds(self, delay: Any, doppler: Any) -> Any:
        within = (self.min_delay <= delay) & (delay <= self.max_delay)
        return within & (self.min_doppler <= doppler) & (doppler <= self.max_doppler)

    def tones(self, xi: int) -> tuple[float, float]:
        """The lowest and highest doppler - xi * delay: where the region's curtains cross zero delay."""
        ends = (xi * self.min_delay, xi * self.max_delay)
        return self.min_doppler - max(ends), self.max_doppler - min(ends)

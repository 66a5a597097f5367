"""The part of the delay-Doppler plane that is searched."""

from typing import NamedTuple


class Region(NamedTuple):
    min_delay: float
    max_delay: float
    min_doppler: float
    max_doppler: float

    def widened(self, bins: float) -> "Region":
        return Region(self.min_delay - bins, self.max_delay + bins, self.min_doppler - bins, self.max_doppler + bins)

    def tones(self, xi: int) -> tuple[float, float]:
        """The lowest and highest doppler - xi * delay: where the region's curtains cross zero delay."""
        ends = (xi * self.min_delay, xi * self.max_delay)
        return self.min_doppler - max(ends), self.max_doppler - min(ends)

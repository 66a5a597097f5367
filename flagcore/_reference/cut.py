"""Which samples of a frame are searched.

Each frame stands alone. At its start an echo still comes from the frame before, and at its end the filters would need
the next one. So only the middle is searched, and the fit counts its delays and Dopplers from that middle part.
"""

import math
from typing import NamedTuple

import numpy as np

from .._common.checks import FlagError
from .._compute.lanes import LANES
from .._echo.region import Region

MOST_DELAYS = 2048  # The taps' normal equations then take 80 MB, and about half a second.
_SHORTEST_FILTER = 16  # Samples on each side.
_LONGEST_FILTER = 64
_LEAST_SEGMENTS = 256  # In which the power of what was sent is followed.


class Cut(NamedTuple):
    span: int  # Samples in a frame, or in a group of frames.
    length: int  # N. The user's Doppler bin is one cycle in so many samples.
    reach: int  # Of the band's filter, on each side.
    first_tap: int  # The delays of the fixed taps.
    last_tap: int
    size: int  # Samples that are searched,
    segment: int  # in whole segments of so many.
    offset: int  # The radio's own delay, in whole samples. The taps' delays include it, and the user's do not.

    @classmethod
    def of(cls, length: int, frames: int, region: Region, offset: int = 0) -> "Cut":
        span = length * frames
        # A longer filter loses less of the band and more of the frame. The losses are alike at the root of the span.
        reach = LANES * round(np.clip(math.sqrt(span), _SHORTEST_FILTER, _LONGEST_FILTER) / LANES)
        earliest = min(math.floor(region.min_delay), 0)  # The leakage is cancelled, wherever the search looks.
        latest = max(math.ceil(region.max_delay), 0)
        if latest - earliest > MOST_DELAYS:
            raise FlagError(
                f"the delays from {earliest} to {latest} are over the limit of {MOST_DELAYS} samples: "
                "lower max_delay, or give min_delay=0"
            )
        tails = reach // 2  # Of an echo between samples, as the filter leaves them.
        first_tap, last_tap = offset + earliest - tails, max(offset + latest + tails, 0)
        unsearched = 2 * reach + last_tap - min(first_tap, 0)
        if unsearched > span // 2:
            radios = f", after the radio's own {offset}," * bool(offset)
            raise FlagError(
                f"the delays from {earliest} to {latest}{radios} leave under half of {span} samples to search: "
                "lengthen the frame, lower max_delay, or give min_delay=0"
            )
        segment = LANES * max((span - unsearched) // _LEAST_SEGMENTS // LANES, 1)
        segment = min(segment, LANES * max(reach // LANES, span // 2**13))  # What is left over is not searched.
        size = (span - unsearched) // segment * segment
        return cls(span, length, reach, first_tap, last_tap, size, segment, offset)

    @property
    def taps(self) -> int:
        return self.last_tap - self.first_tap + 1

    @property
    def lead(self) -> int:
        """Samples before the first that is searched. The fit's delays are less than the taps' by that much."""
        return self.reach + self.last_tap

    @property
    def origin(self) -> int:
        """The user's delay where the fit's is 0."""
        return self.lead - self.offset

    @property
    def bin(self) -> float:
        """The fit's Doppler bin, which is one cycle in `size` samples, in the user's."""
        return self.length / self.size

    def to_fit(self, region: Region) -> Region:
        return Region(
            region.min_delay - self.origin,
            region.max_delay - self.origin,
            region.min_doppler / self.bin,
            region.max_doppler / self.bin,
        )

"""A piece of blanking: the weights by which an interferer is cut out of one look."""

from collections.abc import Callable
from typing import NamedTuple


class Mask(NamedTuple):
    apply: Callable[[], None]  # Cuts it out again, once its look has been made anew.
    share: float  # Of an echo's energy, which it takes.
    delay_sidelobe: float = 0.0  # The highest that it gives an echo along the delays, over the echo's power,
    doppler_sidelobe: float = 0.0  # and along the Dopplers.

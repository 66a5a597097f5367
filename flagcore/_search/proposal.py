"""What a search hands to the minor cycle, and what every search must offer."""

from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol

import numpy as np

from .._fit.reference import Reference


class Proposal(NamedTuple):
    """Candidates for some frames. A frame with none is still fitted again if it needs that."""

    frames: np.ndarray
    candidates: np.ndarray  # Of CANDIDATE, frame by frame.
    reference: Reference  # With which they were found, and are to be fitted.
    whole_map: bool = False  # They are all of a map's peaks.
    cut_patches: Callable[[np.ndarray], np.ndarray] | None = None  # From that map, at some places.


class Search(Protocol):
    """It reads the solution with which it was made. A proposal holds only until the next is asked for."""

    gate: float  # The power that a candidate needs, in noise powers.
    complete: np.ndarray  # For each frame: whether the last proposal held every peak that its residual has.

    def start(self) -> None:
        """A new batch has been loaded."""

    def table_error(self, reference: Reference) -> float:
        """The variance that the table adds at a cell, over the energy of what is looked up in it."""

    def propose(self, frames: np.ndarray, troubled: np.ndarray) -> Iterator[Proposal]:
        """The peaks of these frames' residuals. It measures the curtain noise of each frame that is `troubled`."""

    def free_of_strong_echoes(self, frames: np.ndarray) -> np.ndarray:
        """Those of the frames that surely hold no echo strong enough to make their power uneven."""

    def suspects(self, frames: np.ndarray) -> np.ndarray:
        """Those of the frames that may hold an echo which `propose` cannot see."""

    def propose_further(self, suspects: np.ndarray) -> Iterator[Proposal]:
        """Such echoes."""

    def measure_curtain_noise(self, frames: np.ndarray) -> None:
        """In these frames' residuals as they are now."""

"""The life cycle that every radio stage shares."""

from .._fit.fit import Fit
from .._frames.framing import Frames


class Stage:
    """Frames pass through each stage once, in order. A stage overrides what it needs."""

    writes = False  # Whether it changes the samples in place.
    held = dropped = 0  # Frames that it has taken and has yet to pass on, and those that it never will.

    def reset(self) -> None:
        """A new stream begins."""

    def retune(self) -> None:
        """The carrier has changed."""

    def room(self, wanted: int) -> int:
        """How many frames it can take now, where the next stage can take `wanted`."""
        return wanted

    def __call__(self, frames: Frames) -> Frames:
        raise NotImplementedError

    def sift(self, fit: Fit) -> None:
        """Prepares a fit for `learn`, once it has been reported. Each worker's is sifted on a thread of its own."""

    def learn(self, fit: Fit) -> None:
        """Sees the fits of the frames that it passed on, in their order, once they have been reported."""

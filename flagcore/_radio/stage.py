"""The life cycle that every radio stage shares."""

from .._fit.solution import Solution
from .._frames.framing import Frames


class Stage:
    """Frames pass through each stage once, in order. A stage overrides what it needs."""

    writes = False  # Whether it changes the samples in place.
    held = dropped = 0  # Frames that it has taken and has yet to pass on, and those that it never will.

    def reset(self) -> None:
        """A new stream begins."""

    def retune(self) -> None:
        """The carrier has changed."""

    def follow(self, newer: "Stage") -> None:
        """Take over the thresholds of a `newer` stage of this kind, and keep what has been learned."""

    def room(self, wanted: int) -> int:
        """How many frames it can take now, where the next stage can take `wanted`."""
        return wanted

    def __call__(self, frames: Frames) -> Frames:
        raise NotImplementedError

    def sift(self, solution: Solution) -> None:
        """Prepares a solution for `learn`, once it has been reported. Each worker sifts on its own thread."""

    def learn(self, solution: Solution) -> None:
        """Sees the solutions of the frames that it passed on, in their order, once they have been reported."""

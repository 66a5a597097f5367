"""What the receiver expects of a channel, and the delays in which it can describe one."""

import functools
from typing import NamedTuple

import numpy as np
import scipy.linalg

SKIRT = 3  # Taps on each side of the paths, for the radios' own filters.
_TAIL = 24  # A path between samples reaches further: beyond t taps lies up to 0.2 / t of its power.
_STEPS = 4  # To a sample, in the delays that a basis is made from.
_WEAKEST_DIRECTION = 1e-3  # Of the strongest one's power.
_FAINT = 0.003  # Of the channel's power: about what a shape may have, and still be hidden from the pilot by the data.
_MOST_SHAPES = 32  # Enough for paths over 20 samples. An estimate's time and memory grow with the square of this.


class Spread(NamedTuple):
    """The taps at `delays` are a sum of `shapes[delay, shape]`, which fade independently with these mean `powers`.

    The paths themselves lie from `first_path` to `last_path`, in samples. Their Dopplers lie within `doppler_width` of
    `doppler_centre`, in bins.
    """

    first_path: int
    last_path: int
    delays: np.ndarray
    shapes: np.ndarray
    powers: np.ndarray
    doppler_centre: float
    doppler_width: float

    def widened(self, reach: int) -> "Spread":
        """With the other shapes that paths among these delays could make, each at a faint power, if they are few."""
        _, basis = delay_basis(self.first_path, self.last_path, reach)
        if basis.shape[1] > _MOST_SHAPES:
            return self
        others = basis @ scipy.linalg.null_space(self.shapes.conj().T @ basis)
        powers = np.append(self.powers, np.full(others.shape[1], _FAINT * self.powers.sum()))
        return self._replace(shapes=np.hstack([self.shapes, others]), powers=powers)


@functools.lru_cache(maxsize=256)
def delay_basis(first_path: int, last_path: int, reach: int) -> tuple[np.ndarray, np.ndarray]:
    """Delays within `reach`, and orthonormal columns over them that can make a path anywhere between these two.

    The long tails of all such paths are nearly alike. So they add only a few columns, and little noise with them.
    """
    delays = np.arange(max(first_path - _TAIL, -reach), min(last_path + _TAIL, reach) + 1)
    paths = np.arange(_STEPS * (first_path - SKIRT), _STEPS * (last_path + SKIRT) + 1) / _STEPS
    columns, sizes, _ = np.linalg.svd(np.sinc(delays[:, None] - paths), full_matrices=False)
    return delays, columns[:, sizes**2 > _WEAKEST_DIRECTION * sizes[0] ** 2].astype(np.complex64)

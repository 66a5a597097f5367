"""A cheap look at each residual, which lets a clean one skip the searches for carriers and interference.

Noise is white and steady. A narrowband signal makes neighbouring samples alike, and packets make the power uneven.
"""

import enum

import numpy as np

from .._compute.kernel import helper, inner_kernel
from .._compute.lanes import LANES, conj, every, head, power, squared, take, total
from .._fit.residuals import ROUNDING, Residuals

COLOURED = 0.25  # A correlation of neighbouring samples. What is under this costs about 1 dB at the most.
_TONAL = 0.03  # The least such correlation for which a carrier is sought.
_CHANCE_CORRELATION = 12.0  # Its square times the samples. Noise passes this in about one frame of 100 000.
_UNEVEN = 0.12  # The variance of the blocks' energies over their squared mean, beyond that of noise.
_BURSTY = 0.6  # More of the same than the beats of strong echoes give.
_CHANCE_VARIANCE = 4.0  # Over a block's samples: what noise may give of that variance.
_BLOCK = 256
_FEWEST_BLOCKS = 8


class Sign(enum.IntEnum):
    """Each is a bit of a look's `signs`."""

    TONAL = 1  # Neighbouring samples are alike through the whole look, as under a carrier,
    NARROWBAND = 2  # and more so than echoes can make them.
    COLOURED = 4  # They are alike within each block, as under a sweep too.
    BURSTY = 8  # The power is far from even.
    DISTURBED = 16  # The look is coloured, or a little uneven.


_TONAL_BIT, _NARROWBAND_BIT, _COLOURED_BIT, _BURSTY_BIT, _DISTURBED_BIT = map(int, Sign)

# `likeness` is the sum of x[n + lag] conj(x[n]) at the better of two lags, since two carriers can cancel at one.
LOOK = np.dtype([("energy", "f8"), ("likeness", "f8"), ("signs", "i8")])


@helper
def survey_look(planes: np.ndarray, size: int, out: np.record) -> None:
    blocks = max(size // _BLOCK, min(_FEWEST_BLOCKS, size // (2 * LANES)))
    energy = 1e-300
    at_lag_1 = at_lag_2 = 0j
    squared_energies = squared_likenesses = 0.0
    for block in range(blocks):
        powers = every(0.0)
        ones = twos = every(0j)
        end = (block + 1) * size // blocks
        for n in range(block * size // blocks, end, LANES):
            earlier = conj(head(take(planes, n), end - n))
            powers += squared(earlier)
            ones += take(planes, n + 1) * earlier
            twos += take(planes, n + 2) * earlier
        block_energy, one, two = np.float64(total(powers)), complex(total(ones)), complex(total(twos))
        energy += block_energy
        at_lag_1 += one
        at_lag_2 += two
        squared_energies += block_energy**2
        squared_likenesses += max(power(one), power(two))

    out.energy = energy
    out.likeness = max(power(at_lag_1), power(at_lag_2)) ** 0.5
    by_chance = _CHANCE_VARIANCE * blocks / size
    variance = squared_energies * blocks / energy**2 - 1 - by_chance
    out.signs = 0
    if out.likeness > energy * max(np.sqrt(_CHANCE_CORRELATION / size), _TONAL):
        out.signs |= _TONAL_BIT
        if out.likeness > COLOURED * energy:
            out.signs |= _NARROWBAND_BIT
    if squared_likenesses > (COLOURED**2 + by_chance) * squared_energies:
        out.signs |= _COLOURED_BIT | _DISTURBED_BIT
    if variance > _UNEVEN:
        out.signs |= _DISTURBED_BIT
    if variance > _BURSTY:
        out.signs |= _BURSTY_BIT


@helper
def is_tonal(look: np.record) -> bool:
    return look.signs & _TONAL_BIT != 0


@inner_kernel
def _showing(
    planes: np.ndarray,
    size: int,
    levels: np.ndarray,
    frames: np.ndarray,
    sign: int,
    surveyed_energy: np.ndarray,
    looks: np.ndarray,
    out: np.ndarray,
) -> int:
    count = 0
    for frame in frames:
        has_changed = surveyed_energy[frame] != levels[frame].energy
        surveyed_energy[frame] = levels[frame].energy
        our_rounding = 2 * ROUNDING * levels[frame].input / looks.shape[1] * size
        signs = 0
        for index, look in enumerate(looks[frame]):
            if has_changed:
                survey_look(planes[frame, index], size, look)
                if look.energy < our_rounding:
                    look.signs = 0
            signs |= look.signs
        if signs & sign:
            out[count] = frame
            count += 1
    return count


class Survey:
    """`looks[frame, look]` holds a record of LOOK for each frame that has been asked about since it changed."""

    def __init__(self, residuals: Residuals) -> None:
        self._residuals = residuals
        self.looks = np.zeros(residuals.planes.shape[:2], LOOK)
        self._surveyed_energy = np.zeros(len(self.looks))

    def start(self) -> None:
        self._surveyed_energy[:] = -1

    def __call__(self, frames: np.ndarray, sign: Sign) -> np.ndarray:
        """Those of the frames that show the sign in any look."""
        if not len(frames):
            return frames
        residuals = self._residuals
        out = np.empty_like(frames)
        size = residuals.geometry.size
        count = _showing(
            residuals.planes, size, residuals.levels, frames, int(sign), self._surveyed_energy, self.looks, out
        )
        return out[:count]

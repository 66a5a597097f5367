"""A cheap look at each residual, which lets a clean one skip the searches for carriers and interference.

Noise is white and steady. A carrier or a station makes neighbouring samples alike, and packets make the power uneven.
"""

import numpy as np

from .._compute.kernel import helper, inner_kernel
from .._compute.lanes import LANES, conj, every, head, power, squared, take, total
from .._fit.doubt import PRECISION
from .._fit.echoes import Batch

COLOURED = 0.25  # A correlation of neighbours. What is under this costs about 1 dB at the most.
_UNEVEN = 0.12  # The variance of the blocks' energies over their squared mean, beyond that of noise.
_PACKETS = 0.6  # More of the same than the beats of strong echoes give.
_SUSPICION = 12.0  # Noise passes this in about one frame of 100 000.
_BLOCK = 256

# Neighbours are alike through the whole of a `tonal` look, and within the blocks of a `coloured` one. `likeness` is the
# sum of x[n + lag] conj(x[n]) at the better of two lags, since two carriers can cancel at one.
SIGNS = "tonal", "narrow", "uneven", "disturbed"  # A `narrow` look is more tonal than echoes can make it.
SURVEY = np.dtype([("energy", "f8"), ("likeness", "f8"), *((name, "?") for name in ("coloured", *SIGNS))], align=True)


@helper
def survey(planes: np.ndarray, size: int, out: np.record) -> None:
    blocks = max(size // _BLOCK, min(8, size // 16))
    out.energy, lag1, lag2, squares, alike, by_noise = 1e-300, 0j, 0j, 0.0, 0.0, 4 * blocks / size
    for block in range(blocks):
        powers, ones, twos, end = every(0.0), every(0j), every(0j), (block + 1) * size // blocks
        for n in range(block * size // blocks, end, LANES):
            earlier = conj(head(take(planes, n), end - n))
            powers += squared(earlier)
            ones, twos = ones + take(planes, n + 1) * earlier, twos + take(planes, n + 2) * earlier
        energy, one, two = np.float64(total(powers)), complex(total(ones)), complex(total(twos))
        out.energy, lag1, lag2 = out.energy + energy, lag1 + one, lag2 + two
        squares, alike = squares + energy**2, alike + max(power(one), power(two))
    out.likeness = max(power(lag1), power(lag2)) ** 0.5
    out.tonal = out.likeness > out.energy * max(np.sqrt(_SUSPICION / size), 0.03)
    out.narrow = out.tonal and out.likeness > COLOURED * out.energy
    variance = squares * blocks / out.energy**2 - 1 - by_noise
    out.coloured, out.uneven = alike > (COLOURED**2 + by_noise) * squares, variance > _PACKETS
    out.disturbed = out.coloured or variance > _UNEVEN


@inner_kernel
def survey_frames(batch: Batch, frames: np.ndarray, seen: np.ndarray, out: np.ndarray, signs: np.ndarray) -> None:
    """Renew `out[frame, look]` unless the residual has the energy last `seen`, and set `signs[sign, index]`."""
    for index, frame in enumerate(frames):
        now, size = batch.state[frame], batch.model.size
        changed, seen[frame] = seen[frame] != now.energy, now.energy
        for look, found in enumerate(out[frame]):
            if changed:
                survey(batch.residuals[frame, look], size, found)
            if found.energy < 2 * PRECISION * now.input / out.shape[1] * size:  # It is our own rounding.
                found.tonal = found.narrow = found.uneven = found.disturbed = False
            for sign, shown in enumerate((found.tonal, found.narrow, found.uneven, found.disturbed)):
                signs[sign, index] |= shown

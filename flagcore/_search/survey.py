"""A cheap look at each residual, which lets a clean one skip the searches for carriers and interference.

Noise is white and steady. A carrier or a station makes neighbouring samples alike, and packets make the power uneven.
"""

import numpy as np

from .._fit.fit import Fit
from .._kernel import helper, inner_kernel
from .._lanes import LANES, conj, every, head, squared, take, total

COLOURED = 0.25  # A correlation of neighbours. What is under this costs about 1 dB at the most.
_UNEVEN = 0.12  # The variance of the blocks' energies over their squared mean, beyond that of noise.
_PACKETS = 0.6  # More of the same than the beats of strong echoes give.
_SUSPICION = 12.0  # Noise passes this in about one frame of 100 000.
_BLOCK = 256
_ROUNDING = 4e-11  # Of a frame's energy, in each sample.
_WORK = 0.4

# `lag1` and `lag2` are the sums of x[n + lag] conj(x[n]). Two lags, since two carriers can cancel at one.
# `tonal` is a likeness that lasts the whole frame, and `coloured` one within its blocks.
SURVEY = np.dtype(
    [
        ("energy", "f8"),
        ("lag1", "c16"),
        ("lag2", "c16"),
        ("tonal", "i8"),
        *((name, "i8") for name in ("coloured", "uneven", "disturbed")),
    ]
)


@helper
def _block(planes: np.ndarray, start: int, end: int) -> tuple[np.float32, np.complex64, np.complex64]:
    energy, one, two = every(0.0), every(0j), every(0j)
    for n in range(start, end, LANES):
        earlier = conj(head(take(planes, n), end - n))
        energy, one, two = (
            energy + squared(earlier),
            one + take(planes, n + 1) * earlier,
            two + take(planes, n + 2) * earlier,
        )
    return total(energy), total(one), total(two)


@helper
def _look(planes: np.ndarray, size: int, out: np.record) -> None:
    blocks = max(size // _BLOCK, min(8, size // 16))
    out.energy, out.lag1, out.lag2, squares, alike = 1e-300, 0, 0, 0.0, 0.0
    for block in range(blocks):
        energy, one, two = _block(planes, block * size // blocks, (block + 1) * size // blocks)
        out.energy, out.lag1, out.lag2 = out.energy + energy, out.lag1 + one, out.lag2 + two
        squares += np.float64(energy) ** 2
        alike += max(
            np.float64(one.real) ** 2 + np.float64(one.imag) ** 2, np.float64(two.real) ** 2 + np.float64(two.imag) ** 2
        )
    by_noise = 4 * blocks / size
    out.tonal = max(abs(out.lag1), abs(out.lag2)) > out.energy * max(np.sqrt(_SUSPICION / size), 0.03)
    variance = squares * blocks / out.energy**2 - 1 - by_noise
    out.coloured, out.uneven = alike > (COLOURED**2 + by_noise) * squares, variance > _PACKETS
    out.disturbed = out.coloured or variance > _UNEVEN


@inner_kernel
def _survey(
    planes: np.ndarray, size: int, active: np.ndarray, state: np.ndarray, seen: np.ndarray, out: np.ndarray
) -> tuple:
    looks, tonal, uneven, disturbed = out.shape[1], 0, 0, 0
    for frame in active:
        now = state[frame]
        changed, seen[frame] = seen[frame] != now.energy, now.energy
        now.work += _WORK * changed
        for look in range(looks):
            found = out[frame, look]
            if changed:
                _look(planes[frame * looks + look], size, found)
            if found.energy < _ROUNDING * now.input / looks * size:  # It is our own rounding.
                found.tonal = found.uneven = found.disturbed = 0
            tonal, uneven, disturbed = tonal + found.tonal, uneven + found.uneven, disturbed + found.disturbed
    return tonal, uneven, disturbed


class Survey:
    """`looks[frame, look]` is a SURVEY record. `tonal`, `uneven` and `disturbed` count those of the last call."""

    def __init__(self, fit: Fit) -> None:
        self._fit, self.looks = fit, np.zeros((len(fit.state), fit.looks), SURVEY)
        self._seen = np.zeros(len(fit.state))  # Each residual's energy when it was last surveyed.

    def start(self) -> None:
        self._seen[:] = -1

    def __call__(self, frames: np.ndarray) -> None:
        """Survey those of the frames whose residuals have changed."""
        fit = self._fit
        self.tonal, self.uneven, self.disturbed = _survey(
            fit.planes, fit.size, frames, fit.state, self._seen, self.looks
        )

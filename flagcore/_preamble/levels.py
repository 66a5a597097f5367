"""A gain for each few samples that brings them to one level, so that a loud packet cannot hide a quiet neighbour.

Here and in the other kernels, `parts` is a complex64 array seen as float32: I, Q, I, Q and so on.
"""

import numpy as np

from .._compute.kernel import helper, inner_kernel

STEP = 16  # Samples that share a gain.
SILENCE = 1e-74  # An energy that keeps every gain within single precision.
_SAFE_LOW, _SAFE_HIGH = 1e-30, 1e30  # Between these, a sum of squares in single precision is right.


@helper
def energy(parts: np.ndarray, count: int) -> float:
    """Of the first `count` samples, at any scale. Double precision is slower, so it is used only where needed."""
    quick = np.float32(0)
    for n in range(2 * count):
        quick += parts[n] * parts[n]
    if _SAFE_LOW < quick < _SAFE_HIGH:
        return float(quick)
    exact = 0.0
    for n in range(2 * count):
        exact += float(np.float64(parts[n]) ** 2)
    return exact


@inner_kernel
def measure(parts: np.ndarray, reach: int, energies: np.ndarray, gains: np.ndarray) -> int:
    """Each step's gain gives unit energy to the steps within `reach` of it, taken together.

    A step with NaN or infinity is zeroed. Returns the number of those.
    """
    steps = len(parts) // (2 * STEP)
    broken = 0
    for step in range(steps):
        own = parts[2 * STEP * step :]
        energies[step] = energy(own, STEP)
        if not energies[step] < np.inf:
            for n in range(2 * STEP):
                own[n] = 0
            energies[step] = 0
            broken += 1
    for step in range(reach, steps - reach):
        total = SILENCE
        for near in range(2 * reach + 1):
            total += energies[step - reach + near]
        gains[step] = 1 / np.sqrt(total)
    return broken


@helper
def levelled(parts: np.ndarray, gains: np.ndarray, first: int, out: np.ndarray) -> None:
    """Fill `out` with I and Q from the start of step `first` on."""
    for step in range(len(out) // (2 * STEP)):
        given = parts[2 * STEP * (first + step) :]
        made = out[2 * STEP * step :]
        gain = gains[first + step]
        for n in range(2 * STEP):
            made[n] = given[n] * gain

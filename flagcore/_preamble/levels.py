"""A gain for each few samples that brings them to one level, so that a loud packet cannot hide a quiet neighbour."""

import numpy as np

from .._compute.kernel import helper, inner_kernel

STEP = 16  # Samples that share a gain.


@inner_kernel
def measure(parts: np.ndarray, reach: int, energies: np.ndarray, gains: np.ndarray) -> int:
    """From the steps within `reach` of each. A step with NaN or infinity is zeroed, and such steps are counted."""
    steps, broken = len(parts) // (2 * STEP), 0
    for step in range(steps):
        own, total = parts[2 * STEP * step :], np.float32(0)
        for n in range(2 * STEP):
            total += own[n] * own[n]
        if not total < 1e37:
            for n in range(2 * STEP):
                own[n] = 0
            total, broken = np.float32(0), broken + 1
        energies[step] = total
    count, inner = max(steps - 2 * reach, 0), gains[reach:]
    for step in range(count):
        inner[step] = 1e-35
    for offset in range(2 * reach + 1):
        some = energies[offset:]
        for step in range(count):
            inner[step] += some[step]
    for step in range(count):
        inner[step] = np.float32(1) / np.sqrt(inner[step])
    return broken


@helper
def levelled(parts: np.ndarray, gains: np.ndarray, first: int, out: np.ndarray) -> None:
    """Fill `out` with I and Q from the start of step `first` on."""
    for step in range(len(out) // (2 * STEP)):
        given, made, gain = parts[2 * STEP * (first + step) :], out[2 * STEP * step :], gains[first + step]
        for n in range(2 * STEP):
            made[n] = given[n] * gain

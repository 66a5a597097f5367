"""Transforms across blocks and frames, which turn the way that a value changes into Doppler."""

from typing import NamedTuple

import numpy as np

from .._compute.kernel import helper
from .._compute.lanes import LANES, aligned, head, put, squared, take
from .._compute.plans import Plan, plan, transform

ABREAST = 8  # Columns that are laid out together: a cache line of each block.


class Across(NamedTuple):
    slots: np.ndarray  # Where each frame's blocks lie in a transform.
    gains: np.ndarray  # For the powers of the cells that are kept, which lie around zero.
    plan: Plan
    work: np.ndarray  # The blocks of some columns, between which the zeros stay, and then one spectrum.

    @classmethod
    def of(cls, slots: np.ndarray, size: int, gains: np.ndarray) -> "Across":
        work = aligned((ABREAST + 1, 2 * size + 2 * LANES), np.complex64)
        return cls(slots, np.pad(gains, (0, LANES)).astype(np.float32), plan(size), work)


@helper
def add_powers(values: np.ndarray, channels: int, first: int, across: Across, keep: bool, out: np.ndarray) -> None:
    """For up to ABREAST columns of `values[look, block]` from `first`: add each channel's powers to `out[column]`.

    Unless it is to `keep` them, `out` loses its old values.
    """
    (count, cells), size = out.shape, across.work.shape[1] // 2 - LANES
    blocks, lines, spectrum = values.view(np.float64), across.work.view(np.float64), across.work[-1]
    for channel in range(channels):
        for frame, slot in enumerate(across.slots):
            for index in range(count):
                column, line = blocks[frame * channels + channel, :, first + index], lines[index, slot:]
                for block in range(len(column)):
                    line[block] = column[block]
        for index, powers in enumerate(out):
            transform(across.plan, across.work[index], spectrum)
            for n in range(cells // 2 + 1):  # The spectrum runs on with its own start.
                lines[-1, size + n] = lines[-1, n]
            for n in range(0, cells, LANES):
                old, new = take(powers, n), take(across.gains, n) * squared(take(spectrum, size - cells // 2 + n))
                put(powers, n, new + (old if keep or channel else old - head(old, cells - n)))

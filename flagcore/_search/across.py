"""Transforms across blocks and frames, which turn the way that a value changes into Doppler."""

from typing import NamedTuple

import numpy as np

from .._compute.kernel import helper
from .._compute.lanes import LANES, aligned, head, put, squared, take
from .._compute.plans import Plan, plan, transform

ABREAST = 8  # Columns that are laid out together: a cache line of each block.


class Across(NamedTuple):
    slots: np.ndarray  # Where each frame's blocks lie in a transform.
    size: int  # Of that transform.
    gains: np.ndarray  # For the powers of the cells that are kept, which lie around zero.
    forward: Plan
    lines: np.ndarray  # The blocks of some columns. The zeros between them stay.
    spectrum: np.ndarray

    @classmethod
    def of(cls, slots: np.ndarray, size: int, gains: np.ndarray) -> "Across":
        lines = aligned((ABREAST, size + LANES), np.complex64)
        spectrum = aligned(2 * size + 2 * LANES, np.complex64)
        return cls(slots, size, np.pad(gains, (0, LANES)).astype(np.float32), plan(size), lines, spectrum)


@helper
def add_powers(values: np.ndarray, channels: int, first: int, across: Across, keep: bool, out: np.ndarray) -> None:
    """For up to ABREAST columns of `values[look, block]` from `first`: add each channel's powers to `out[column]`.

    Unless it is to `keep` them, `out` loses its old values.
    """
    columns, cells = out.shape
    # Each complex64 is copied as one float64, which is quicker.
    blocks, lines, wide_spectrum = (
        values.view(np.float64),
        across.lines.view(np.float64),
        across.spectrum.view(np.float64),
    )
    for channel in range(channels):
        for frame, slot in enumerate(across.slots):
            for index in range(columns):
                column = blocks[frame * channels + channel, :, first + index]
                line = lines[index, slot:]
                for block in range(len(column)):
                    line[block] = column[block]
        adding = keep or channel > 0
        for index, powers in enumerate(out):
            transform(across.forward, across.lines[index], across.spectrum)
            for n in range(cells // 2 + 1):  # The spectrum runs on with its own start.
                wide_spectrum[across.size + n] = wide_spectrum[n]
            for n in range(0, cells, LANES):
                new = take(across.gains, n) * squared(take(across.spectrum, across.size - cells // 2 + n))
                old = take(powers, n)
                if not adding:
                    old -= head(old, cells - n)  # What lies beyond this line belongs to the next.
                put(powers, n, new + old)

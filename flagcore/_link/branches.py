"""The tap estimate's passes over a frame. A *branch* is the known signal, convolved with one shape of the channel."""

import numpy as np

from .._compute.kernel import inner_kernel
from .._compute.lanes import COUNTING, LANES, aligned, conj, every, put, take, total
from .._compute.plans import Plan, plan, transform


def convolve(known: np.ndarray, spectra: np.ndarray) -> np.ndarray:
    """[shape, sample]: the circular convolutions of `known`, padded with zeros, with the filters of these spectra."""
    shapes, size = spectra.shape
    rows = aligned((shapes + 2, size), np.complex64)
    rows[0, : len(known)] = known
    _convolve(rows[0], spectra, plan(size), plan(size, inverse=True), rows[1], rows[2:])
    return rows[2:]


@inner_kernel
def _convolve(
    signal: np.ndarray, spectra: np.ndarray, forward: Plan, inverse: Plan, spectrum: np.ndarray, branches: np.ndarray
) -> None:
    transform(forward, signal, spectrum)
    product = signal  # It is no longer needed.
    for shape in range(len(spectra)):
        response = spectra[shape]
        for n in range(0, len(spectrum), LANES):
            put(product, n, take(spectrum, n) * take(response, n))
        transform(inverse, product, branches[shape])


def correlate(branches: np.ndarray, heard: np.ndarray, hop: int) -> tuple[np.ndarray, np.ndarray]:
    """In each block of `hop` samples: the branches' Gram matrix, and their inner products with `heard`.

    They are [block, shape, shape] and [block, shape].
    """
    blocks, shapes = len(heard) // hop, len(branches)
    grams = np.empty((blocks, shapes, shapes), np.complex64)
    matched = np.empty((blocks, shapes), np.complex64)
    _correlate(branches, heard, hop, grams, matched)
    return grams, matched


@inner_kernel
def _correlate(branches: np.ndarray, heard: np.ndarray, hop: int, grams: np.ndarray, matched: np.ndarray) -> None:
    for block in range(len(grams)):
        for shape in range(len(branches)):
            for other in range(shape + 2):
                branch = branches[shape]
                partner = branches[other] if other <= shape else heard
                sums = every(0j)
                for n in range(block * hop, (block + 1) * hop, LANES):
                    sums += conj(take(branch, n)) * take(partner, n)
                if other <= shape:
                    grams[block, shape, other] = total(sums)
                    grams[block, other, shape] = np.conj(total(sums))
                else:
                    matched[block, shape] = total(sums)


def subtract(heard: np.ndarray, branches: np.ndarray, gains: np.ndarray) -> np.ndarray:
    """`heard` less each branch times its gain. `gains[block, shape]` are those at the blocks' middles.

    Within a block a gain follows the slope between the two blocks beside it.
    """
    residual = heard.copy()
    _subtract(residual, branches, gains)
    return residual


@inner_kernel
def _subtract(residual: np.ndarray, branches: np.ndarray, gains: np.ndarray) -> None:
    blocks = len(gains)
    hop = len(residual) // blocks
    for block in range(blocks):
        before, after = max(block - 1, 0), min(block + 1, blocks - 1)
        middle = block * hop + (hop - 1) / 2
        for shape in range(len(branches)):
            branch = branches[shape]
            slope = (gains[after, shape] - gains[before, shape]) * np.float32(1 / ((after - before) * hop))
            for n in range(block * hop, (block + 1) * hop, LANES):
                gain = (take(COUNTING, 0) + (n - middle)) * slope + gains[block, shape]
                put(residual, n, take(residual, n) - gain * take(branch, n))

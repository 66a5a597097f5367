"""One signal through many filters, and against many others, by overlap-save."""

from typing import NamedTuple

import numpy as np

from .._compute.kernel import inner_kernel
from .._compute.lanes import LANES, aligned, conj, put, take
from .._compute.plans import Plan, plan, transform

_TAPS_IN_A_BLOCK = 6  # At the least. Longer blocks overlap less, and leave the cache.


class _Blocks(NamedTuple):
    outputs: int  # Samples that come out.
    hop: int
    forward: Plan
    inverse: Plan
    spectra: np.ndarray  # [block], as planes
    piece: np.ndarray
    line: np.ndarray


@inner_kernel
def _load(blocks: _Blocks, source: np.ndarray, first: int) -> None:
    for block, spectrum in enumerate(blocks.spectra):
        for n in range(0, len(blocks.piece), LANES):
            put(blocks.piece, n, take(source, first + block * blocks.hop + n))
        transform(blocks.forward, blocks.piece, blocks.line)
        for n in range(0, len(blocks.line), LANES):
            put(spectrum, n, take(blocks.line, n))


@inner_kernel
def _filter(blocks: _Blocks, response: np.ndarray, add: bool, out: np.ndarray) -> None:
    for block, spectrum in enumerate(blocks.spectra):
        for n in range(0, len(blocks.piece), LANES):
            put(blocks.piece, n, take(spectrum, n) * take(response, n))
        transform(blocks.inverse, blocks.piece, blocks.line)
        start = block * blocks.hop
        for n in range(0, min(blocks.hop, blocks.outputs - start), LANES):
            value = take(blocks.line, n)
            put(out, start + n, value + take(out, start + n) if add else value)


@inner_kernel
def _correlate(blocks: _Blocks, other: np.ndarray, first: int, out: np.ndarray) -> None:
    """The cross-spectrum is summed in `out`, and its transform is left in `blocks.line`."""
    out[:] = 0
    for block, spectrum in enumerate(blocks.spectra):
        start = block * blocks.hop
        count = min(blocks.hop, blocks.outputs - start)
        for n in range(0, count, LANES):
            put(blocks.piece, n, take(other, first + start + n))
        blocks.piece[count:] = 0
        transform(blocks.forward, blocks.piece, blocks.line)
        for n in range(0, len(out), LANES):
            put(out, n, take(out, n) + take(blocks.line, n) * conj(take(spectrum, n)))
    transform(blocks.forward, out, blocks.line)


@inner_kernel
def _respond(blocks: _Blocks, weights: np.ndarray, out: np.ndarray) -> None:
    blocks.piece[:] = 0
    for n, weight in enumerate(weights):
        blocks.piece[n] = weight * (1 / len(out))
    transform(blocks.inverse, blocks.piece, out)


class OverlapSave:
    """For `count` outputs, a multiple of LANES, of filters with so many `taps`.

    Signals are complex64 rows, or planes. The loaded one is x, and must run on for `block` samples beyond `count`.
    """

    def __init__(self, count: int, taps: int) -> None:
        self.block = 1 << (_TAPS_IN_A_BLOCK * taps).bit_length()
        self._taps = taps
        hop = (self.block - taps + 1) // LANES * LANES
        spectra = aligned((-(-count // hop), 2, self.block))
        piece, line, self._sums = aligned((3, self.block), np.complex64)
        self._blocks = _Blocks(count, hop, plan(self.block), plan(self.block, inverse=True), spectra, piece, line)

    def load(self, source: np.ndarray, first: int = 0) -> None:
        """x begins at the sample `first`."""
        _load(self._blocks, source, first)

    def response(self, weights: np.ndarray) -> np.ndarray:
        """For `filter`."""
        response = aligned(self.block, np.complex64)
        _respond(self._blocks, np.asarray(weights, complex), response)
        return response

    def filter(self, response: np.ndarray, out: np.ndarray, add: bool = False) -> None:
        """Write, or `add`, the sum over k of weights[k] x[n + k] to `out[n]`."""
        _filter(self._blocks, response, add, out)

    def correlate(self, other: np.ndarray, first: int = 0) -> np.ndarray:
        """For each tap k, the sum over n < `count` of conj(x[n + k]) other[first + n]."""
        _correlate(self._blocks, other, first, self._sums)
        return self._blocks.line[: self._taps].astype(complex) / self.block

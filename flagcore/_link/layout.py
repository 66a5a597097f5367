"""What a frame of the link holds: one period of the Flag, and on top of it one codeword and a few marker symbols.

The markers tell the modulation. They are a known pattern for QPSK, and its negative for 16-QAM.
"""

from typing import NamedTuple

import numpy as np

from .._common.checks import FlagError, whole
from .._sequences.sets import SequenceSet
from .code import COLUMNS, code_of
from .constellations import CONSTELLATIONS
from .whitening import random_bits, random_order

# The data disturbs the first estimate of the channel. With 36 % of the power in the pilot, that estimate is mostly good
# enough to decode with, even at 8 cycles of Doppler a frame.
PILOT_AMPLITUDE = 0.6
DATA_AMPLITUDE = 0.8
SHORTEST = 1000  # Samples. A shorter frame has too little pilot for a fading channel.
LONGEST = 2**16
HOPS = (128, 64, 32, 16)  # The sizes of the blocks in which a receiver may take the channel to stand still.
_SYMBOLS_TO_A_MARKER = 128
_FEWEST_MARKERS = 16  # At the lowest SNR that decodes, they then mislead less than once in a million frames.
_MARKER_SIGNS = {"qpsk": 1, "16qam": -1}


class Layout:
    """`pilot` is the Flag at its share of unit power. The data's symbols have unit power, before `DATA_AMPLITUDE`."""

    def __init__(self, sequences: SequenceSet, sequence: int) -> None:
        _check_set(sequences)
        self.row = whole("sequence", sequence, 0, sequences.count - 1)
        self.length = length = sequences.length
        flag = sequences.transmit[self.row]
        self.pilot = (PILOT_AMPLITUDE * flag / np.sqrt(np.mean(np.abs(flag) ** 2))).astype(np.complex64)

        fewest_markers = max(length // _SYMBOLS_TO_A_MARKER, _FEWEST_MARKERS)
        data_count = (length - fewest_markers) // (COLUMNS // 2) * (COLUMNS // 2)
        marker_count = length - data_count
        self._marker_places = (2 * np.arange(marker_count) + 1) * length // (2 * marker_count)
        self._data_places = np.delete(np.arange(length), self._marker_places)
        self._markers = CONSTELLATIONS["qpsk"].symbols(random_bits("markers", 2 * marker_count)[None])
        self.mappings = {name: Mapping(name, data_count) for name in CONSTELLATIONS}

    def frame(self, modulation: str, data: np.ndarray) -> np.ndarray:
        """All of a frame's symbols, from those of its codeword."""
        symbols = np.empty(self.length, np.complex64)
        symbols[self._marker_places] = _MARKER_SIGNS[modulation] * self._markers
        symbols[self._data_places] = data
        return symbols

    def frame_variances(self, data: np.ndarray) -> np.ndarray:
        """The same for their variances. The markers are certain."""
        variances = np.zeros(self.length, np.float32)
        variances[self._data_places] = data
        return variances

    def data(self, values: np.ndarray) -> np.ndarray:
        """Of a value for each of a frame's symbols, those of its codeword."""
        return values.take(self._data_places)

    def modulation(self, symbols: np.ndarray, variances: np.ndarray) -> str:
        """What the markers among a frame's equalised symbols say."""
        match = np.vdot(self._markers, symbols[self._marker_places] / variances[self._marker_places]).real
        return max(_MARKER_SIGNS, key=lambda name: _MARKER_SIGNS[name] * match)


class Mapping:
    """Between a codeword and its symbols. The interleaver spreads a fade over the whole codeword."""

    def __init__(self, modulation: str, symbols: int) -> None:
        self._constellation = CONSTELLATIONS[modulation]
        self.code = code_of(2 * self._constellation.levels * symbols // COLUMNS)
        self.message_bytes = self.code.message_bits // 8
        self._interleave = random_order("interleaver", self.code.length).reshape(self._constellation.levels, -1)
        self._deinterleave = np.argsort(self._interleave.ravel())

    def symbols(self, message: bytes) -> np.ndarray:
        codeword = self.code.encode(np.unpackbits(np.frombuffer(message, np.uint8)))
        return self._constellation.symbols(codeword.take(self._interleave))

    def llrs(self, symbols: np.ndarray, variances: np.ndarray) -> np.ndarray:
        """In the codeword's order."""
        return self._constellation.llrs(symbols, variances).take(self._deinterleave)

    def soft_symbols(self, llrs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each symbol's mean and variance, from LLRs in the codeword's order."""
        return self._constellation.soft_symbols(llrs.take(self._interleave))


class Span(NamedTuple):
    """What a receiver cuts from the stream for one frame: `size` samples, in which the frame begins at `margin`.

    The margins hold what the channel spreads beyond the frame, by up to `reach` samples. Their pilot is known, and
    their data is not.
    """

    size: int
    margin: int
    reach: int
    frame: slice
    pilot: np.ndarray  # From `reach` before the span to `reach` after it.

    @classmethod
    def of(cls, layout: Layout, reach: int) -> "Span":
        least = layout.length + reach
        size = least + -least % max(HOPS)  # Whole blocks at any hop.
        margin = (size - layout.length) // 2
        pilot = layout.pilot.take(np.arange(-reach, size + reach) - margin, mode="wrap")
        return cls(size, margin, reach, slice(margin, margin + layout.length), pilot)


def _check_set(sequences: SequenceSet) -> None:
    advice = "use radio4096, or another periodic set of Flags"
    if sequences.plain:
        raise FlagError(f"the link locks on a Flag's curtain, and a plain set has none: {advice}")
    if not sequences.periodic:
        raise FlagError(f"the link needs a continuous pilot, and this set is made of bursts: {advice}")
    if not SHORTEST <= sequences.length <= LONGEST:
        raise FlagError(f"the link needs frames of {SHORTEST} to {LONGEST} samples, not {sequences.length}: {advice}")

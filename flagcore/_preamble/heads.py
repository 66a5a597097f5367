"""The samples that open a packet, and the chirps in them."""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import scipy.fft

from .._common.checks import whole
from .._sequences.sets import Sequences, SequenceSet, bursts, check_oversample, load, one_period

_OFF_CENTRE = 0.15  # Of the band. A chirp that wraps by more is no tone at a fractional delay.
_MOST_PADDING = 2**14  # Samples. A fractional delay's tails fall as 1 / n, so what wraps round is 90 dB down.
TONAL = 0.25  # A head that has this share of its energy in one tone can be mistaken for a carrier.


def preamble(sequences: Sequences, sequence: int = 0, oversample: int = 1) -> np.ndarray:
    """The samples to send before a packet, so that `PreambleDetector` can find it.

    Parameters
    ----------
    sequences : SequenceSet, path or built-in name
        The set, such as "preamble256".
    sequence : int
        Which of its sequences, from 0.
    oversample : int
        The samples per symbol.

    Returns
    -------
    numpy.ndarray
        complex64 of shape (N * oversample,), at unit mean power and with no zeros around it.

    Examples
    --------
    >>> preamble("preamble256").shape
    (256,)
    """
    flags = load(sequences)
    row = bursts(flags, flags.transmit)[whole("sequence", sequence, 0, flags.count - 1)]
    factor = check_oversample(oversample, 2 * flags.length)
    head = one_period(row, 2 * flags.length, factor)[: flags.length * factor]
    return (head / np.sqrt(np.mean(np.abs(head) ** 2))).astype(np.complex64)


class Chirp(NamedTuple):
    """exp(j pi t (rate t + 2 first)), with t in the stream's samples: its frequency is `first` + `rate` t.

    So a chirp that comes `rate` cycles a sample higher looks like one that comes a sample earlier.
    """

    rate: float
    first: float

    def __call__(self, times: np.ndarray) -> np.ndarray:
        return np.exp(1j * np.pi * times * (self.rate * times + 2 * self.first))


def chirps_of(flags: SequenceSet, oversample: int) -> list[Chirp]:
    """Each row's, if every one sweeps the band once from edge to edge. Otherwise none."""
    chirps = []
    length = flags.length
    for xi, q in flags.curtains:
        middle = math.remainder((xi * length + q) / (2 * length), 1)
        if abs(xi) != 1 or abs(middle) > _OFF_CENTRE:
            return []
        chirps.append(Chirp(xi / length / oversample**2, (middle - xi / 2) / oversample))
    return chirps


def delayed(heads: np.ndarray, delays: Iterable[float], before: int, size: int) -> Iterator[np.ndarray]:
    """For each delay, `size` samples of head(n - `before` - delay), with silence on both sides of the head."""
    padded = scipy.fft.next_fast_len(size + min(7 * size, _MOST_PADDING))
    spectra = scipy.fft.fft(heads.astype(complex), padded)
    turns = -2j * np.pi * scipy.fft.fftfreq(padded)
    for delay in delays:
        yield scipy.fft.ifft(spectra * np.exp(turns * (before + delay)))[..., :size].copy()


def strongest_tone(head: np.ndarray) -> tuple[float, float]:
    """The frequency of the tone that is most like the head, in cycles a sample, and its share of the head's energy."""
    size = 16 * len(head)
    powers = np.abs(scipy.fft.fft(head, size)) ** 2
    return powers.argmax() / size, float(powers.max() / powers.mean() / len(head))

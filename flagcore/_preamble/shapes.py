"""The tables that step 3 correlates a window of samples with: each head, and its derivatives, at each fraction of a
sample.

The derivatives are cut to the head's own samples before they are delayed, so a payload that follows at once is
orthogonal to them.
"""

from typing import NamedTuple

import numpy as np
import scipy.ndimage

from .._compute.kernel import helper
from .heads import TONAL, Chirp, delayed, strongest_tone

PHASES = 32  # Fractions of a sample. The fit's last, linear step covers what lies between them.
RUN = 32  # A window is a whole number of these.
# The shapes. The decoy is the part of a head that other signals have too: a Flag's chirp, or a tonal head's tone.
HEAD, BY_START, BY_FREQUENCY, DECOY = range(4)
_MOST_MARGIN = 32
_MOST_AT_EDGE = 0.03  # Of a head's energy: 0.13 dB.
_LEAST_INFORMATION = 1e-4  # Keeps the fit's equations solvable, for a head that tells nothing of one parameter.


class Shapes(NamedTuple):
    """In `tables` the head and the decoy have unit energy, and the derivatives are orthogonal to what arrives."""

    length: int
    margin: int  # Samples of the window on each side of the head, for a fractional delay's tails.
    tables: np.ndarray  # [row, phase, shape, real or imaginary part, n]
    norms: np.ndarray  # [row, phase]: the correlation that a preamble of unit amplitude gives.
    leans: np.ndarray  # [row, phase, shape]: each derivative's part along the head, before that was taken out.
    information: np.ndarray  # [row, phase, 2, 2], for a start in samples and a frequency in cycles over the head.
    crests: np.ndarray  # [row]: a sample with more than this times the middle's power is someone else's.


@helper
def correlate(window: np.ndarray, shape: np.ndarray, first: int) -> complex:
    """Both are [real or imaginary part, n]. The shape begins at the window's sample `first`."""
    a, b, c, d = window[0, first:], window[1, first:], shape[0], shape[1]
    real = imag = np.float32(0)
    for n in range(len(c)):
        real += a[n] * c[n] + b[n] * d[n]
        imag += b[n] * c[n] - a[n] * d[n]
    return complex(real, imag)


def _decoy(head: np.ndarray, chirp: Chirp | None) -> np.ndarray:
    times = np.arange(len(head))
    if chirp:
        return chirp(times)
    frequency, share = strongest_tone(head)
    if share < TONAL:
        return np.zeros(len(head))
    tone = np.exp(2j * np.pi * frequency * times)
    return tone * scipy.ndimage.uniform_filter1d(head / tone, len(head) // 8)  # Where the head has it.


def _undelayed(head: np.ndarray, chirp: Chirp | None, margin: int) -> np.ndarray:
    """[shape, n], on the head's own samples."""
    length = len(head)
    times = np.arange(length)
    later, earlier = delayed(head, (1e-3, -1e-3), 0, length)
    by_start = (later - earlier) / 2e-3
    by_frequency = 2j * np.pi * (times / length - 0.5) * head
    shapes = np.array([head, by_start, by_frequency, _decoy(head, chirp)])
    # What lies at the band's edge has tails far beyond the margin, where the payload is. It is left out of every
    # shape, unless it is a real part of the head, as in 1010... at one sample a symbol.
    tails = (-1.0) ** times[:, None] / (length - times[:, None] + margin * np.array([1, 5]))
    edge = np.linalg.qr(tails)[0]
    if np.sum(np.abs(head @ edge) ** 2) < _MOST_AT_EDGE * length:
        shapes -= shapes @ edge @ edge.T
    return shapes


def _crest(head: np.ndarray) -> float:
    """Twice the head's own highest power, and 8 more for noise, which passes that once in 3000 samples."""
    powers = np.abs(head) ** 2
    quarter = len(head) // 4
    return 8 + 2 * powers.max() / (powers[quarter:-quarter].mean() + 1e-12)


def shapes_of(heads: np.ndarray, chirps: list[Chirp]) -> Shapes:
    """`heads` is (rows, length), at unit mean power."""
    rows, length = heads.shape
    margin = min(length // 8, _MOST_MARGIN)
    size = -(-(length + 2 * margin) // RUN) * RUN
    shapes = Shapes(
        length,
        margin,
        tables=np.empty((rows, PHASES, 4, 2, size), np.float32),
        norms=np.empty((rows, PHASES)),
        leans=np.zeros((rows, PHASES, 4), complex),
        information=np.empty((rows, PHASES, 2, 2)),
        crests=np.array([_crest(head) for head in heads], float),
    )
    derivatives = slice(BY_START, BY_FREQUENCY + 1)
    for row, head in enumerate(heads):
        undelayed = _undelayed(head.astype(complex), chirps[row] if chirps else None, margin)
        with_whole_head = np.vstack([undelayed, head])
        for phase, each in enumerate(delayed(with_whole_head, np.arange(PHASES) / PHASES, margin, size)):
            late, received = each[:-1], each[-1]
            norm = np.linalg.norm(late[HEAD])
            late /= norm
            late[DECOY] /= np.linalg.norm(late[DECOY]) + 1e-30
            leans = late[derivatives] @ received.conj() / (late[HEAD] @ received.conj())
            late[derivatives] -= leans[:, None] * late[HEAD]
            products = late[derivatives].conj() @ late[derivatives].T
            shapes.tables[row, phase, :, 0] = late.real
            shapes.tables[row, phase, :, 1] = late.imag
            shapes.norms[row, phase] = norm
            shapes.leans[row, phase, derivatives] = leans
            shapes.information[row, phase] = products.real + _LEAST_INFORMATION * np.eye(2)
    return shapes

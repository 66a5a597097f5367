"""Plain sets: any known waveform, and the three families that people most often compare with."""

import logging
import math
from typing import Any

import numpy as np

from .._common.checks import MAX_LENGTH, MIN_LENGTH, FlagError, OptionError, one_of, whole
from .._common.options import FAMILIES
from .._sequences.curtains import chirp, pad_rows
from .._sequences.sets import SequenceSet, check_count, check_plain_zone, check_shape

_OCCUPIED = 0.8  # Of an OFDM symbol's carriers.
BITS = ("bpsk", "ook")
_BITS_CHOICE = 'Give --bits bpsk (in Python, bits="bpsk") to send -1 for 0, or --bits ook to send nothing for 0'


def _best_root(length: int, max_delay: int, max_doppler: int) -> int:
    """The root whose second peaks, at a Doppler of root times delay, lie furthest out of the zone."""
    roots = np.array([root for root in range(1, min(length // 2, 4096) + 1) if math.gcd(root, length) == 1])
    delays = np.arange(1, min(4 * max_delay + 8, length // 2, 2048) + 1)
    dopplers = np.abs((roots[:, None] * delays + length // 2) % length - length // 2)
    return int(roots[np.maximum(delays / (max_delay + 2), dopplers / (max_doppler + 2)).min(axis=1).argmax()])


def _family(name: str, length: int, zone: tuple[int, int], root: int | None, seed: int) -> tuple[np.ndarray, dict]:
    """The samples, and how they were made."""
    if name == "zadoff-chu":
        root = _best_root(length, *zone) if root is None else whole("root", root, 1, length - 1)
        if math.gcd(root, length) > 1:
            raise OptionError("root", f"must have no factor in common with the length {length}, as {root} has")
        return chirp(length, (-root, -root * (length % 2) % (2 * length))), {"root": root}
    if name == "m-sequence":
        from scipy.signal import max_len_seq

        if length & (length + 1):
            nearest = 2 ** round(math.log2(length + 1)) - 1
            raise OptionError("length", f"of an m-sequence must be a power of two less one, such as {nearest}")
        return 1.0 - 2 * max_len_seq(length.bit_length())[0], {}
    used, carriers = round(_OCCUPIED * length), np.zeros(length, complex)
    levels = np.random.default_rng(whole("seed", seed, 0, 2**63)).choice([-3.0, -1.0, 1.0, 3.0], (used, 2))
    carriers[np.arange(used) - used // 2] = levels @ [1, 1j]
    return np.fft.ifft(carriers), {"seed": int(seed)}


def _is_bits(row: np.ndarray) -> bool:
    """Whether a row is a code of 0 and 1. A single pulse, which changes level twice at most, is no code."""
    only_bits = np.isin(row.real, (0, 1)).all() and np.isin(row.imag, (0, 1)).all()
    return bool(only_bits and np.count_nonzero(np.diff(row)) > 2)


def _levels(row: np.ndarray, bits: str | None, boolean: bool) -> np.ndarray:
    """What is sent for a complex row, which may hold bits."""
    if bits == "ook" or not _is_bits(row):
        return row
    if bits is None and not boolean:
        raise FlagError(f"the waveform holds only 0 and 1, which may be bits or levels. {_BITS_CHOICE}")
    if bits is None:
        logging.getLogger("flagcore").warning("the waveform is boolean, and is taken as BPSK. %s", _BITS_CHOICE)
    return 2 * row - (1 + 1j if row.imag.any() else 1)


def _rows(samples: Any, bits: str | None = None) -> np.ndarray:
    """As complex rows of unit energy."""
    try:
        rows = np.atleast_2d(samples)
    except ValueError:
        raise FlagError("samples must be rows of one length") from None
    if rows.ndim != 2 or rows.dtype.kind not in "fciub":
        raise FlagError(f"samples must be numbers of shape (N,) or (sequences, N), not {rows.dtype} {rows.shape}")
    if not MIN_LENGTH <= rows.shape[1] <= MAX_LENGTH:
        hint = ": time runs along the last axis" if len(rows) >= MIN_LENGTH else ""
        raise FlagError(f"a waveform must have {MIN_LENGTH} to {MAX_LENGTH} samples, not {rows.shape[1]}{hint}")
    check_count(*rows.shape)
    if not np.isfinite(rows).all():
        raise FlagError("the waveform holds non-finite samples (NaN or infinity)")
    rows = np.array([_levels(row, bits, rows.dtype.kind == "b") for row in rows.astype(complex)])
    if not (tops := np.abs(rows).max(axis=1, keepdims=True)).all():
        raise FlagError(f"{'the waveform' if len(rows) == 1 else f'sequence {tops.argmin()}'} is silent: all zeros")
    rows = rows.real / tops + 1j * (rows.imag / tops)
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def waveform(
    samples: Any,
    max_delay: int | None = None,
    max_doppler: int | None = None,
    *,
    periodic: bool = True,
    length: int | None = None,
    root: int | None = None,
    seed: int = 0,
    bits: str | None = None,
) -> SequenceSet:
    """Make a *plain* set from any known samples. It works wherever a set of Flag sequences does.

    Parameters
    ----------
    samples : array_like of shape (N,) or (M, N), or str
        Real or complex samples at any scale, or the name of a family. "zadoff-chu" is exp(-j pi root n (n + N mod 2)
        / N). "m-sequence" has the levels +1 and -1. "ofdm" is one symbol of random 16-QAM on 80 % of the subcarriers,
        with no cyclic prefix.
    max_delay, max_doppler : int, optional
        The zone, on each side of zero: 24 samples and 8 Doppler bins unless given. They may reach N / 2 and N / 4.
    periodic : bool
        False if the samples are sent as a burst.
    length : int, optional
        N, for a family.
    root : int, optional
        Of a Zadoff-Chu sequence. The default keeps its ambiguous peaks furthest from the zone.
    seed : int
        Of the OFDM symbol's data.
    bits : {"bpsk", "ook"}, optional
        Needed for a code of 0 and 1: "bpsk" sends -1 for 0, and "ook" sends nothing.

    Returns
    -------
    SequenceSet

    Examples
    --------
    >>> code = waveform("m-sequence", length=2047, max_delay=24, max_doppler=8)
    >>> code.plain, code.transmit.shape
    (True, (1, 2047))
    """
    name = one_of("samples", samples.lower(), FAMILIES) if isinstance(samples, str) else None
    if name is None and length is not None:
        raise OptionError("length", f"is for a family by name ({', '.join(FAMILIES)}): samples have their own")
    if root is not None and name != "zadoff-chu":
        raise OptionError("root", "is for zadoff-chu alone")
    rows = None if name else _rows(samples, bits and one_of("bits", bits, BITS))
    length = whole("length", length, MIN_LENGTH, MAX_LENGTH) if rows is None else rows.shape[1]
    max_delay = min(24, length // 2) if max_delay is None else max_delay
    shape = check_shape(length, max_delay, min(8, length // 4) if max_doppler is None else max_doppler)
    check_plain_zone(*shape, 1 if rows is None else len(rows), periodic)
    design: dict[str, Any] = {"method": name or "plain"}
    if rows is None:
        made, recipe = _family(str(name), length, shape[1:], root, seed)
        rows, design = _rows(made), design | recipe
    rows = rows if periodic else pad_rows(rows, shape[1])
    return SequenceSet(rows, rows, length, periodic, *shape[1:], (), {"design": design})

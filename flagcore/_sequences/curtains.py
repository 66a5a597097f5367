"""Curtain sequences: the chirps of the paper's Theorems 1 and 2, and sets of them (Corollaries 1 to 4)."""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._common.checks import FlagError, one_of, whole

Curtain = tuple[int, int]
FAMILIES = ("auto", "zero", "near-zero")


@functools.lru_cache(maxsize=1)  # Opening a long set and building its detector ask for one chirp four times.
def chirp(length: int, curtain: Curtain) -> np.ndarray:
    """exp(j pi n (xi n + q) / N) / sqrt(N), read-only."""
    (xi, q), n = curtain, np.arange(length, dtype=np.int64)
    phase = n * ((xi * n + q) % (2 * length)) % (2 * length)  # In integers, so long chirps stay exact.
    values = np.exp(1j * np.pi / length * phase) / np.sqrt(length)
    values.flags.writeable = False
    return values


def extended_chirp(length: int, curtain: Curtain, margin: int) -> np.ndarray:
    """The chirp continued by `margin` samples on each side. It repeats, with a change of sign if xi N + q is odd."""
    values = np.pad(chirp(length, curtain), margin, mode="wrap")
    if (curtain[0] * length + curtain[1]) % 2:
        values[np.arange(-margin, length + margin) // length % 2 == 1] *= -1
    return values


def curtain_rows(length: int, curtains: Sequence[Curtain], pad: int) -> tuple[np.ndarray, np.ndarray]:
    """Transmit (zero-padded) and reference (extended) chirps, each of shape (M, N + 2 pad)."""
    reference = np.array([extended_chirp(length, curtain, pad) for curtain in curtains])
    return pad_rows(reference[:, pad : pad + length], pad), reference


def pad_rows(rows: np.ndarray, pad: int) -> np.ndarray:
    return np.pad(rows, ((0, 0), (pad, pad)))


def reach(xi: int, max_delay: int, max_doppler: int) -> int:
    """The largest |doppler - xi * delay| in the zone: how far an echo's tone can lie from zero, in bins."""
    return abs(xi) * max_delay + max_doppler


def check_curtains(curtains: Any, length: int, max_delay: int, max_doppler: int, periodic: bool) -> tuple[Curtain, ...]:
    """The curtains as integer pairs, if Theorem 1 (periodic) or 2 holds for each in the zone."""
    try:
        pairs = [(xi, q) for xi, q in curtains]
    except (TypeError, ValueError):
        raise FlagError(f"curtains must be a list of (xi, q) pairs, not {str(curtains)[:80]}") from None
    checked = []
    for xi, q in pairs:
        xi = whole("a curtain's xi", xi, 1 - length, length - 1)
        q = whole("a curtain's q", q, -2 * length, 2 * length)
        if periodic and (xi * length - q) % 2:
            raise FlagError(
                f"curtain ({xi}, {q}) is not periodic at length {length}: xi * length - q must be even; "
                f"q = {q + 1} would fit"
            )
        if reach(xi, max_delay, max_doppler) >= length:
            raise FlagError(
                f"the zone {max_delay} x {max_doppler} is too large for length {length} with xi = {xi}: the "
                f"theorems need |xi| * max_delay + max_doppler < length, so a length of "
                f"{reach(xi, max_delay, max_doppler) + 1} or more would fit"
            )
        checked.append((xi, q))
    return tuple(checked)


def _wrap(q: int, length: int) -> int:
    """q counts modulo 2N; give it in (-N, N]."""
    return length - (length - q) % (2 * length)


def zero_cross(length: int, count: int, span: int) -> list[Curtain]:
    """Up to `count` curtains with no cross-ambiguity in a zone of reach `span` (Corollaries 2 and 4).

    They share xi = 1 and lie more than `span` bins apart, or twice that where there is room, so that
    step 1 alone tells the users apart. They stay near q = 2 - N, which sweeps the band from edge to edge.
    """
    count = min(count, length // (span + 1))
    spacing = min(length // max(count, 1), 2 * span + 12)
    return [(1, _wrap(2 - length + 2 * spacing * (m - (count - 1) // 2), length)) for m in range(count)]


def near_zero_cross(length: int, count: int, max_delay: int, max_doppler: int) -> list[Curtain]:
    """Up to `count` curtains whose cross-ambiguity is 1 / sqrt(N) in the zone (Corollaries 1 and 3)."""
    rates: list[int] = []
    for xi in itertools.chain.from_iterable((size, -size) for size in range(1, length)):
        if len(rates) == count or reach(xi, max_delay, max_doppler) >= length:
            break
        if all(math.gcd(xi - other, length) == 1 for other in rates):
            rates.append(xi)
    return [(xi, _wrap(2 * xi - int(math.copysign(length, xi)) * (xi % 2), length)) for xi in rates]


def choose_curtains(length: int, count: int, max_delay: int, max_doppler: int, family: str) -> list[Curtain]:
    """`count` curtains for the zone, valid for periodic and aperiodic sets alike."""
    one_of("family", family, FAMILIES)
    check_curtains([(1, length)], length, max_delay, max_doppler, periodic=True)
    most = 0
    if family != "near-zero":
        if len(found := zero_cross(length, count, reach(1, max_delay, max_doppler))) == count:
            return found
        most = len(found)
    if family != "zero":
        if len(found := near_zero_cross(length, count, max_delay, max_doppler)) == count:
            return found
        most = max(most, len(found))
    remedy = (
        "a prime length with a smaller zone"
        if family == "near-zero"
        else f"a length of {count * (max_delay + max_doppler + 1)}, "
        f"or max_delay + max_doppler up to {length // count - 1}"
    )
    raise FlagError(
        f"no {count} curtains exist for length {length} in the zone {max_delay} x {max_doppler}. "
        f"What would fit: a count of {most}, or {remedy}"
    )

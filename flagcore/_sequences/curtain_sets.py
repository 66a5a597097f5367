"""The paper's sets of Curtain sequences on their own, with no peak sequences added."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._common.checks import OptionError
from .curtains import Curtain, check_curtains, choose_curtains, curtain_rows
from .sets import check_count, check_shape


class CurtainSet(NamedTuple):
    curtains: tuple[Curtain, ...]
    transmit: np.ndarray
    reference: np.ndarray


def curtains_for(
    length: int,
    max_delay: int,
    max_doppler: int,
    count: int | None,
    family: str,
    curtains: Sequence[Curtain] | None,
    periodic: bool,
) -> tuple[Curtain, ...]:
    """The given curtains once they are checked, or else `count` of the `family`."""
    pad = 0 if periodic else max_delay
    if curtains is None:
        count = check_count(1 if count is None else count, length + 2 * pad)
        curtains = choose_curtains(length, count, max_delay, max_doppler, family)
    curtains = check_curtains(curtains, length, max_delay, max_doppler, periodic)
    if count not in (None, len(curtains)):
        raise OptionError("count", f"is {count}, but the curtains given number {len(curtains)}")
    check_count(len(curtains), length + 2 * pad)
    return curtains


def curtain_set(
    length: int,
    max_delay: int,
    max_doppler: int,
    *,
    count: int | None = None,
    family: str = "auto",
    curtains: Sequence[Curtain] | None = None,
    periodic: bool = True,
) -> CurtainSet:
    """Chirps whose ambiguity function is an ideal curtain in the zone: 1 where doppler = xi * delay, and 0 elsewhere.

    These are the Curtain sequences of Meng, Guan, Ge and Liu (Theorems 1 and 2, and Corollaries 1 to 4)::

        c[n] = exp(j pi n (xi n + q) / N) / sqrt(N)

    If the theorems allow no such set, `FlagError` says what would fit.

    Parameters
    ----------
    length : int
        N, which need not be prime.
    max_delay, max_doppler : int
        The zone, on each side of zero, in samples and Doppler bins.
    count : int, optional
        M, the number of sequences. The default is 1.
    family : {"auto", "zero", "near-zero"}
        The cross-ambiguity in the zone. It is "zero" for chirps that share a rate xi, and "near-zero", which is
        1 / sqrt(N), for rates whose differences have no factor in common with N. "auto" tries them in that order.
    curtains : list of (int, int), optional
        Your own (xi, q) for each sequence, instead of `count` and `family`. Each is checked against its theorem.
    periodic : bool
        False for bursts. Each then has `max_delay` zeros on both sides, and its reference continues the chirp there.

    Returns
    -------
    curtains : tuple of (int, int)
        (xi, q) of each sequence. `design` takes them as `curtains`.
    transmit, reference : ndarray of complex, shape (M, N), or (M, N + 2 max_delay) for bursts

    Examples
    --------
    >>> chirps = curtain_set(100, 5, 5, count=2, family="zero")
    >>> own = abs(ambiguity(chirps.transmit[0], chirps.reference[0], 5, 5))
    >>> cross = abs(ambiguity(chirps.transmit[0], chirps.reference[1], 5, 5))
    >>> np.allclose(own, np.eye(11)), np.allclose(cross, 0)
    (True, True)
    """
    length, max_delay, max_doppler = check_shape(length, max_delay, max_doppler)
    curtains = curtains_for(length, max_delay, max_doppler, count, family, curtains, periodic)
    return CurtainSet(curtains, *curtain_rows(length, curtains, 0 if periodic else max_delay))

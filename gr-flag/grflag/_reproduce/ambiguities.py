"""The paper's ambiguity plots, as rows of (panel, delay, doppler, level)."""

from typing import Any

import numpy as np

import flagcore

from .designs import CURTAINS

Tables = dict[str, list[dict[str, Any]]]


def _cells(panel: str, cells: np.ndarray) -> list[dict[str, Any]]:
    delays, dopplers = (size // 2 for size in cells.shape)
    return [
        {"panel": panel, "delay": row - delays, "doppler": column - dopplers, "magnitude": value}
        for (row, column), value in np.ndenumerate(np.abs(cells))
    ]


def heisenberg_weil() -> Tables:
    """Fig. 1 (b) to (d)."""
    flags = flagcore.design(37, 10, 10, method="hws", curtains=CURTAINS[1])
    (curtain,) = flagcore.curtain_set(37, 10, 10, curtains=CURTAINS[1]).transmit
    parts = {
        "Heisenberg-Weil sequence, N = 37": flags.transmit[0],
        "Its Curtain sequence": curtain,
        "Its Peak (Weil) sequence": 2**0.5 * flags.transmit[0] - curtain,
    }
    cells = []
    for name, part in parts.items():
        cells += _cells(name, flagcore.ambiguity(part, part, 18, 18))
    return {"ambiguity_hws": cells}


def three_users(quick: bool, seed: int) -> Tables:
    """Fig. 2: Algorithm 1 with epsilon = 1, from random Peak sequences and with that figure's own chirps."""
    flags = flagcore.design(
        1021,
        10,
        10,
        method="apmm",
        asymmetric=True,
        epsilon=1,
        curtains=[(-1, 1), (2, 0), (1, 1)],
        seed=seed,
        iterations=15 if quick else 600,
    )
    cells = []
    for sent, expected in np.ndindex(3, 3):
        pair = flagcore.ambiguity(flags.transmit[sent], flags.reference[expected], 16, 16)
        cells += _cells(f"Transmit {sent + 1}, reference {expected + 1}", pair)
    return {"ambiguity_three_users": cells}


def two_targets(quick: bool, seed: int) -> Tables:
    """Fig. 3, and the same for the default design. The targets are at (-9, 5) and (12, -3)."""
    iterations = 60 if quick else 500
    designs: dict[str, dict[str, Any]] = {
        "Heisenberg-Weil": {"method": "hws"},
        "AP-MM, symmetric": {"method": "apmm", "start": "weil", "iterations": iterations},
        "Default design": {"seed": seed, "iterations": iterations if quick else None},
    }
    cells = []
    for name, options in designs.items():
        flags = flagcore.design(1021, 40, 10, curtains=CURTAINS[1], **options)
        frame = flagcore.simulate(flags, [(-9, 5, 0), (12, -3, 0)], frames=1, noiseless=True, seed=seed)
        cells += _cells(name, flagcore.ambiguity(flags.reference[0], frame, 40, 10))
    return {"ambiguity_two_targets": cells}

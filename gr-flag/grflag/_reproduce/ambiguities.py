"""The paper's ambiguity plots, as rows of (panel, delay, doppler, level)."""

from typing import Any

import numpy as np

import flagcore
from flagcore._sequences.curtains import chirp
from flagcore._simulate.channel import Channel, Echo

from .designs import CURTAINS

Tables = dict[str, list[dict[str, Any]]]


def _cells(panel: str, cells: np.ndarray) -> list[dict[str, Any]]:
    delays, dopplers = (size // 2 for size in cells.shape)
    return [
        {"panel": panel, "delay": row - delays, "doppler": column - dopplers, "magnitude": value}
        for (row, column), value in np.ndenumerate(np.abs(cells))
    ]


def heisenberg_weil() -> Tables:
    flags = flagcore.design(37, 10, 10, method="hws", curtains=CURTAINS[1])
    curtain = chirp(37, flags.curtains[0])
    parts = {
        "Heisenberg-Weil, N = 37": flags.transmit[0],
        "its curtain": curtain,
        "its Weil peak": 2**0.5 * flags.transmit[0] - curtain,
    }
    return {
        "ambiguity_hws": [c for name, row in parts.items() for c in _cells(name, flagcore.ambiguity(row, row, 18, 18))]
    }


def three_users(quick: bool, seed: int) -> Tables:
    flags = flagcore.design(
        1021, 10, 10, curtains=CURTAINS[3], asymmetric=True, seed=seed, iterations=150 if quick else None
    )
    cells = []
    for sent, expected in np.ndindex(3, 3):
        pair = flagcore.ambiguity(flags.transmit[sent], flags.reference[expected], 16, 16)
        cells += _cells(f"transmit {sent}, reference {expected}", pair)
    return {"ambiguity_three_users": cells}


def two_targets(quick: bool, seed: int) -> Tables:
    cells = []
    for method in ("hws", "apmm", "lbfgs"):
        options = {"method": method, "start": "weil", "iterations": 60 if quick else 500}
        flags = flagcore.design(1021, 40, 10, curtains=CURTAINS[1], **options)  # type: ignore[arg-type]
        frame = Channel(flags, 1021, noiseless=True, seed=seed)(flags.transmit, [Echo(-9, 5, 0), Echo(12, -3, 0)])
        cells += _cells(
            f"{method}: targets at (-9, 5) and (12, -3)",
            flagcore.ambiguity(flags.reference[0], frame, flags.max_delay, flags.max_doppler),
        )
    return {"ambiguity_two_targets": cells}

"""Targets that are more than a point: each is some scatterers that move about its centre."""

from collections.abc import Callable

import numpy as np

# From times (T,) in seconds and the distance (T,) travelled by then, to each part's offset in metres, (parts, T).
Offsets = Callable[[np.ndarray, np.ndarray], np.ndarray]
Body = tuple[np.ndarray, Offsets]  # With each part's share of the energy.

_STRIDE_M, _WHEEL_M = 1.5, 0.3


def _point(random: np.random.Generator) -> Body:
    return np.ones(1), lambda times, travelled: np.zeros((1, len(times)))


def _walker(random: np.random.Generator) -> Body:
    """A torso, two legs and two arms. A foot stands still, and then moves at twice the walker's speed."""
    swings, start = np.array([0, 1, -1, -0.5, 0.5])[:, None] * _STRIDE_M / (2 * np.pi), random.uniform(0, 2 * np.pi)
    shares = np.array([0.7, 0.1, 0.1, 0.05, 0.05])
    return shares, lambda times, travelled: swings * np.sin(2 * np.pi * travelled / _STRIDE_M + start)


def _car(random: np.random.Generator) -> Body:
    """Four scatterers along 4.5 m, and three on the rim of a wheel."""
    along, spokes = random.uniform(-2.25, 2.25, (4, 1)), random.uniform(0, 2 * np.pi, (3, 1))

    def offsets(times: np.ndarray, travelled: np.ndarray) -> np.ndarray:
        return np.vstack([along + 0 * times, -1.4 + _WHEEL_M * np.sin(travelled / _WHEEL_M + spokes)])

    return np.array([0.55, 0.2, 0.12, 0.1, 0.01, 0.01, 0.01]), offsets


def _tree(random: np.random.Generator) -> Body:
    """Eight branches within 2 m, each swaying by a few centimetres at two rates from 0.3 to 2 Hz."""
    places = random.uniform(-2, 2, (8, 1))
    sways, rates, starts = (random.uniform(low, high, (2, 8, 1)) for low, high in ((0.005, 0.03), (0.3, 2), (0, 1)))
    return np.full(
        8, 1 / 8
    ), lambda times, _: places + np.sum(sways * np.sin(2 * np.pi * (rates * times + starts)), axis=0)


KINDS: dict[str, Callable[[np.random.Generator], Body]] = {
    "point": _point,
    "walker": _walker,
    "car": _car,
    "tree": _tree,
}

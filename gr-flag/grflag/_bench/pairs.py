"""Two steady echoes that lie close together, by their spacing and their levels."""

from collections.abc import Iterator

import numpy as np

import flagcore
from flagcore import SequenceSet

from .. import _scenes
from .rows import Row

SPACINGS, LEVELS = (0.5, 0.6, 0.7, 0.85, 1.0, 1.5), ((40, 40), (50, 40), (60, 45), (70, 40), (70, 70))


def share_right(
    flags: SequenceSet,
    spacing: float,
    levels: tuple[float, float],
    frames: int,
    simulate: _scenes.Simulate = _scenes.simulate,
) -> float:
    """The frames with both echoes within a quarter of a bin, and nothing else. Directions and phases are random."""
    random = np.random.default_rng(0)
    scenes = [
        _scenes.pair(random, flags, levels, lambda: spacing * np.exp(2j * np.pi * random.random()))
        for _ in range(frames)
    ]
    found = flagcore.detect(flags, simulate(flags, scenes, 1))
    hits = np.bincount([seen["frame"] for _, seen in _scenes.match(found, scenes, 0.25)[0]], minlength=frames)
    return float(np.mean((hits == 2) & (np.bincount(found["frame"], minlength=frames) == 2)))


def rows(frames: int) -> Iterator[Row]:
    for name, count in (("n4096", frames), ("radio65536", frames // 4)):
        for levels in LEVELS:
            share, spacing = min((share_right(flagcore.load(name), each, levels, count), each) for each in SPACINGS)
            title = f"{name}: pairs of {levels[0]} and {levels[1]} dB, 0.5 to 1.5 bins apart"
            yield Row(title, 100 * share, "% right", low=95, note=f"at the worst spacing, {spacing:g}")

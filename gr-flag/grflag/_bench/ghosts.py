"""Ghosts in troubled scenes, against the false alarms that were asked for."""

import dataclasses
import logging
from collections.abc import Iterator

import numpy as np
import scipy.stats

import flagcore

from .rows import Row
from .troubles import SCENES, Scene

PFAS = (1e-2, 1e-4)
ALLOWED = 2.0  # Times the asked rate.
_CONFIDENCE = 0.99


@dataclasses.dataclass
class Tally:
    """Counts of frames or, with integration, of groups."""

    scored: int = 0
    with_ghosts: int = 0
    half_quiet: int = 0
    with_mover: int = 0  # Of those that are half quiet.

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(*(np.add(dataclasses.astuple(self), dataclasses.astuple(other)).tolist()))

    def most_ghosts(self, pfa: float) -> int:
        """The count that chance seldom passes at the allowed rate."""
        return int(scipy.stats.binom.ppf(_CONFIDENCE, self.scored, ALLOWED * pfa))


def owners(found: np.ndarray, scene: Scene) -> np.ndarray:
    """For each detection, the index of its target, or -1 for a ghost. A target's second report is a ghost."""
    owner = np.full(len(found), -1)
    for index, (delay, doppler, _) in enumerate(scene.targets):
        distance = np.maximum(np.abs(found["delay"] - delay) / scene.cell, np.abs(found["doppler"] - doppler))
        near = np.flatnonzero((distance < 0.5) & (owner < 0))
        near = near[np.argsort(distance[near])]
        _, nearest_in_each_frame = np.unique(found["frame"][near], return_index=True)
        owner[near[nearest_in_each_frame]] = index
    return owner


def tally(found: np.ndarray, scene: Scene) -> Tally:
    size, group = scene.sequences.frame_length, scene.options.get("integrate", 1)
    firsts = np.arange(len(scene.samples) // (size * group)) * group
    half_quiet = np.ones(len(firsts), bool)
    if scene.loud is not None:
        half_quiet = scene.loud[: len(firsts) * group * size].reshape(len(firsts), -1).mean(axis=1) <= 0.5
    scored = firsts >= scene.first_scored
    owner = owners(found, scene)
    with_ghosts = np.isin(firsts, found["frame"][owner < 0])
    with_mover = np.isin(firsts, found["frame"][owner == 0])
    counted = scored, scored & with_ghosts, scored & half_quiet, scored & half_quiet & with_mover
    return Tally(*(int(frames.sum()) for frames in counted))


def sweep(name: str, sequences: str, trials: int, frames: int, pfas: tuple[float, ...] = PFAS) -> dict[float, Tally]:
    """The totals for each pfa over some trials of one kind of scene."""
    flags, totals = flagcore.load(sequences), dict.fromkeys(pfas, Tally())
    for trial in range(trials):
        scene = SCENES[name](np.random.default_rng([trial, len(name)]), flags, frames)
        for pfa in pfas:
            found = flagcore.detect(scene.sequences, scene.samples, pfa=pfa, **scene.options)
            totals[pfa] += tally(found, scene)
    return totals


def rows(scale: float) -> Iterator[Row]:
    logging.getLogger("flagcore").setLevel(logging.ERROR)  # These scenes earn warnings.
    for sequences, trials, frames in (("n4096", 40, 100), ("n65536", 15, 40)):
        for name in SCENES:
            totals = sweep(name, sequences, max(int(trials * scale), 1), frames)
            for pfa, total in totals.items():
                title = f"{sequences}, {name}: ghosts at pfa {pfa:g}"
                note = f"of {total.scored}, which is {100 * total.with_ghosts / total.scored:.2f} %"
                yield Row(title, total.with_ghosts, "frames", high=total.most_ghosts(pfa), note=note)
            strictest = totals[min(totals)]
            found = 100 * strictest.with_mover / max(strictest.half_quiet, 1)
            yield Row(f"{sequences}, {name}: the weak mover", found, "% found", low=95)

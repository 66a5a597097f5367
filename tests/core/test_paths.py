"""One path is one detection, whatever an uncalibrated front end has done to it."""

import numpy as np
import pytest

import flagcore
from flagcore import Detector

import model

pytestmark = pytest.mark.parametrize("flags", ["n4096"], indirect=True)


def reports(flags, make, lowest_db, highest_db, trials):
    """The count of detections in each of some frames, which `make` makes of one path at a random position."""
    random, detector, counts = np.random.default_rng(lowest_db), Detector(flags), []
    for seed in range(trials):
        path = random.uniform(-50, 50), random.uniform(-14, 14), random.uniform(lowest_db, highest_db)
        detector.reset()
        counts.append(len(detector.process(make([path], seed))))
    return np.array(counts)


def through_an_uneven_front_end(flags):
    return lambda paths, seed: model.steady(flags, paths, 1, response=model.front_end, seed=seed)


def through_a_steep_filter(flags):
    return lambda paths, seed: flagcore.simulate(flags, paths, frames=1, seed=seed, rolloff_db=14, ripple=0.2)


@pytest.mark.parametrize(
    ("radio", "levels_db", "trials", "most_split"),
    [
        (through_an_uneven_front_end, (45, 55), 240, 31),
        (through_an_uneven_front_end, (55, 70), 60, 8),
        (through_an_uneven_front_end, (70, 85), 60, 5),
        (through_a_steep_filter, (45, 55), 80, 36),
    ],
)
def test_an_uncalibrated_path_is_found_and_seldom_split(flags, radio, levels_db, trials, most_split):
    counts = reports(flags, radio(flags), *levels_db, trials)
    assert counts.min() == 1
    assert np.count_nonzero(counts > 1) <= most_split

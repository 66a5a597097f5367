"""The statistics of `grflag compare`."""

import json

import numpy as np
import pytest

import flagcore
from grflag._bench import intervals


def test_the_errors_count_a_chirps_outliers(grflag):
    flagcore.waveform(np.exp(1j * np.pi * np.arange(256) ** 2 / 256), 12, 8).save("chirp.npz")
    (chirp,) = json.loads(grflag("compare chirp.npz --frames 40 --json").out)["sets"]
    (low, high), _ = chirp["error_intervals"][1]
    assert 1 < low < chirp["errors"][1][0] < high
    assert chirp["outliers"][1] > 0.5
    assert chirp["outlier_intervals"][1][0] < chirp["outliers"][1] <= chirp["outlier_intervals"][1][1]


def test_the_intervals_hold_the_truth_95_times_in_100(random):
    def share_holding(truth, interval):
        return np.mean([low <= truth <= high for low, high in (interval() for _ in range(150))])

    assert share_holding(0.03, lambda: intervals.of_share(random.binomial(200, 0.03), 200)) >= 0.92
    assert share_holding(0.02, lambda: intervals.of_rate(random.poisson(4), 200)) >= 0.92
    assert 0.88 <= share_holding(3, lambda: intervals.by_jackknife(np.mean, random.normal(3, 1, 200))) < 1
    errors = random.normal(0, 2, 800)
    rms = np.sqrt(np.mean(errors**2))
    assert intervals.of_rms(errors) == pytest.approx(rms * (1 + np.array([-1.96, 1.96]) / 40), rel=0.01)

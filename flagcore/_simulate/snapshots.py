"""A measured channel's taps between its snapshots."""

import itertools
import math

import numpy as np
import scipy.interpolate
from numpy.lib.stride_tricks import sliding_window_view

_DEGREE = 9  # Of the splines. With three snapshots to a cycle, their error is under -55 dB.
_REACH = 24  # Snapshots on each side. A spline depends on farther ones by less than 1e-5.
_GAP = 1.75  # Times the usual step between snapshots.
_PREDICTED = 8  # Snapshots beyond each end of a run. Without them a spline swings wildly there.
_MOST_ORDER = 8  # Of the predictor.
_DAMPING = 1e-3  # Of its largest singular value. It keeps noise from making the predictor grow.


def _continued(taps: np.ndarray) -> np.ndarray:
    """`taps[snapshot, tap]` with more at both ends, by a linear prediction that all the taps share."""
    order = min(_MOST_ORDER, len(taps) // 2)
    if not order:
        return np.repeat(taps, 2 * _PREDICTED + 1, axis=0)
    both_ways = np.hstack([taps, taps[::-1].conj()]).astype(complex)
    windows = sliding_window_view(both_ways, order + 1, axis=0).reshape(-1, order + 1)
    products = windows.conj().T @ windows
    predictor = np.linalg.lstsq(products[:-1, :-1], products[:-1, -1], rcond=_DAMPING**2)[0]
    for _ in range(_PREDICTED):
        both_ways = np.vstack([both_ways, predictor @ both_ways[-order:]])
    after, before = np.hsplit(both_ways[-_PREDICTED:], 2)
    return np.vstack([before[::-1].conj(), taps, after])


class Snapshots:
    """`taps[snapshot, ...]` at rising `samples`. They follow a spline, and across a gap a straight line."""

    def __init__(self, taps: np.ndarray, samples: np.ndarray) -> None:
        self._shape, self._taps = taps.shape[1:], taps.reshape(len(taps), -1)
        self._origin = samples[0]
        self._times = (samples - self._origin).astype(float)
        steps = np.diff(self._times)
        self._step = float(np.median(steps)) if len(steps) else 1.0
        self._run_edges = np.r_[0, np.flatnonzero(steps > _GAP * self._step) + 1, len(samples)]

    def at(self, samples: np.ndarray) -> np.ndarray:
        """[sample, ...] at some rising samples. Before the first snapshot and after the last, the taps stand still."""
        times = (samples - self._origin).astype(float)
        low, high = np.searchsorted(self._times, [times[0], times[-1]])
        edges = np.unique(np.clip(self._run_edges, low - _REACH, high + _REACH))
        taps = np.empty((len(times), self._taps.shape[1]), np.complex64)
        done, last_time, last_taps = 0, -math.inf, self._taps[0]
        for first, end in itertools.pairwise(edges.tolist()):
            spline = self._spline(first, end)
            # A run stands for its whole frames, which reach half a step beyond its outer snapshots.
            begins, ends = self._times[first] - self._step / 2, self._times[end - 1] + self._step / 2
            start, stop = np.searchsorted(times, [begins, ends])
            shares = 1 - (begins - times[done:start, None]) / (begins - last_time)
            taps[done:start] = last_taps + shares * (spline(begins) - last_taps)
            taps[start:stop] = spline(times[start:stop])
            done, last_time, last_taps = stop, ends, spline(ends)
        taps[done:] = last_taps
        return taps.reshape(len(times), *self._shape)

    def _spline(self, first: int, end: int) -> scipy.interpolate.BSpline:
        beyond = self._step * np.arange(1, _PREDICTED + 1)
        times = np.r_[self._times[first] - beyond[::-1], self._times[first:end], self._times[end - 1] + beyond]
        return scipy.interpolate.make_interp_spline(times, _continued(self._taps[first:end]), _DEGREE)

"""`score`: detections against the truth."""

import dataclasses
import math
from typing import Any

import numpy as np
import scipy.optimize

from .._common.checks import OptionError, positive, whole

_FIELDS = ("frame", "delay", "doppler")
_SIDES: tuple[Any, ...] = ("left", "right")


@dataclasses.dataclass(frozen=True)
class Score:
    """Counts of the true echoes that were `found` and `missed`, and of the detections that match none.

    The errors are those of the found, in samples and bins, and NaN if there are none. Each of `pairs` is the index of
    a true record, and that of its detection.
    """

    found: int
    missed: int
    ghosts: int
    delay_rmse: float
    doppler_rmse: float
    pairs: np.ndarray = dataclasses.field(repr=False, compare=False)


def _names(records: Any) -> tuple[str, ...]:
    return (records.dtype.names or ()) if isinstance(records, np.ndarray | np.void) else ()


def _columns(name: str, records: Any) -> np.ndarray:
    """A row for each of frame, delay, Doppler, the set's row and the target."""
    if not set(_FIELDS) <= set(names := _names(records)):
        source = "detect" if name == "found" else "simulate(..., truth=True)"
        raise OptionError(name, f"must be records with the fields {', '.join(_FIELDS)}, such as {source} returns")
    records = np.ravel(records)
    columns = [
        records[field] if field in names else np.zeros(len(records)) for field in (*_FIELDS, "sequence", "target")
    ]
    if not np.isfinite(columns).all():
        raise OptionError(name, "holds NaN or infinity")
    return np.array(columns, float)


def _grouped(true: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Each target's mean over each whole group of frames, and the index of its first record there."""
    keys = np.stack([true[0] // size * size, true[4]])
    keys, firsts, groups, counts = np.unique(keys, axis=1, return_index=True, return_inverse=True, return_counts=True)
    means = np.array([np.bincount(groups.ravel(), column) for column in true]) / counts
    means[0], full = keys[0], counts >= size
    return means[:, full], firsts[full]


def score(found: np.ndarray, truth: np.ndarray, *, within: float = 1.0, integrate: int | None = None) -> Score:
    """Compare detections with the truth, by pairing as many of them as possible, one to one.

    Parameters
    ----------
    found, truth : structured arrays of shape (records,)
        From `detect`, and from `simulate` with `truth=True`. A pair shares its frame and its sequence.
    within : float
        How far apart a pair may be, in samples of delay and in bins of Doppler.
    integrate : int
        The frames in a CPI, in each of which a target counts once. By default it is that of the detections.

    Returns
    -------
    Score
        The counts `found`, `missed` and `ghosts`, the errors `delay_rmse` in samples and `doppler_rmse` in bins, and
        `pairs`, which holds the indices of each pair, the truth's first.

    Examples
    --------
    >>> samples, truth = simulate("n4096", [(20.3, -4.6, 30)], frames=4, truth=True)
    >>> score(detect("n4096", samples), truth).missed
    0
    """
    if "target" in _names(found) and "target" not in _names(truth):
        raise OptionError("found", "looks like the truth: the detections come first")
    seen, true, within = _columns("found", found), _columns("truth", truth), positive("within", within)
    if integrate is None:
        integrate = int(np.max(found["frames"], initial=1)) if "frames" in _names(found) else 1
    places = np.arange(true.shape[1])
    if whole("integrate", integrate, 1, 2**31) > 1 and len(places):
        (true, places), seen[0] = _grouped(true, integrate), seen[0] // integrate * integrate

    by_true, by_seen = np.argsort(true[0], kind="stable"), np.argsort(seen[0], kind="stable")
    frames, matched = np.intersect1d(true[0], seen[0]), [np.zeros((0, 2), int)]
    spans = [
        np.searchsorted(column, frames, side) for column in (true[0, by_true], seen[0, by_seen]) for side in _SIDES
    ]
    for first, last, start, end in zip(*spans, strict=True):
        rows, columns = by_true[first:last], by_seen[start:end]
        apart = np.abs(true[1:4, rows, None] - seen[1:4, None, columns])
        near = (apart[:2].max(axis=0) <= within) & (apart[2] == 0)
        costs = np.where(near, np.sum((apart[:2] / within) ** 2, axis=0), 2 * len(rows) + 1)
        i, j = scipy.optimize.linear_sum_assignment(costs)
        matched.append(np.c_[rows[i], columns[j]][near[i, j]])
    pairs = np.concatenate(matched)
    errors, count = true[1:3, pairs[:, 0]] - seen[1:3, pairs[:, 1]], len(pairs)
    delay, doppler = np.sqrt(np.mean(errors**2, axis=1)).tolist() if count else (math.nan, math.nan)
    return Score(
        count, len(places) - count, seen.shape[1] - count, delay, doppler, np.c_[places[pairs[:, 0]], pairs[:, 1]]
    )

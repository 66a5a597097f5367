"""Share a frame's plots out among the tracks: global nearest neighbour, within a gate."""

import bisect
import collections
from collections.abc import Sequence

import numpy as np
import scipy.optimize
import scipy.spatial

from .plots import Plot
from .sizes import Sizes
from .track import Track, range_variance_in_gate

GATE = 18.4  # Squared distance in standard deviations: a true plot falls outside once in 10 000.
_FEW_PAIRS = 300  # Trying so many costs less than building an index.
_SNR_HEADROOM_DB = 3.0  # A plot gains nothing by being more than this over its track's SNR.


def _nearby(tracks: list[Track], plots: list[Plot], sizes: Sizes) -> Sequence[Sequence[int]]:
    """For each track, the plots in a box that holds its gate. A k-d tree finds them."""
    if len(tracks) * len(plots) <= _FEW_PAIRS:
        return [range(len(plots))] * len(tracks)
    places = np.array([(plot.range, plot.velocity) for plot in plots])
    theirs = np.array([(range_variance_in_gate(plot), plot.velocity_variance) for plot in plots])
    centres = np.array([(track.r, track.v) for track in tracks])
    own = np.array([(track.rr + track.range_scatter, track.vv + track.velocity_scatter) for track in tracks])
    own += sizes.range_variance, sizes.velocity_variance
    units = np.sqrt(np.median(own, axis=0) + np.median(theirs, axis=0))  # In which a usual box is square.
    # A vague plot would widen every track's box, so it has a box of its own. The sum of two variances is at most
    # twice the larger, so a pair within the gate lies in the box of one or the other.
    track_reach, plot_reach = (np.max(np.sqrt(2 * GATE * each) / units, axis=1) for each in (own, theirs))
    near_tracks = scipy.spatial.cKDTree(places / units).query_ball_point(centres / units, track_reach, p=np.inf)
    near_plots = scipy.spatial.cKDTree(centres / units).query_ball_point(places / units, plot_reach, p=np.inf)
    for column, rows in enumerate(near_plots):
        for row in rows:
            if column not in near_tracks[row]:
                near_tracks[row].append(column)
    return near_tracks


def _cheapest(costs: dict[tuple[int, int], float], unassigned: float) -> list[tuple[int, int]]:
    """The pairs with the least total cost, where a track or plot may be left out at the cost `unassigned`."""
    rows = sorted({row for row, _ in costs})
    columns = sorted({column for _, column in costs})
    matrix = np.full((len(rows), len(columns)), unassigned)
    for (row, column), cost in costs.items():
        matrix[bisect.bisect_left(rows, row), bisect.bisect_left(columns, column)] = cost
    chosen = zip(*scipy.optimize.linear_sum_assignment(matrix), strict=True)
    pairs = [(rows[row], columns[column]) for row, column in chosen]
    return [pair for pair in pairs if pair in costs]


def assign(tracks: list[Track], plots: list[Plot], sizes: Sizes) -> list[tuple[int, int]]:
    """The (track, plot) pairs within the gate whose total distance is least. A body's strongest part is preferred."""
    costs = {}
    for row, columns in enumerate(_nearby(tracks, plots, sizes)):
        track = tracks[row]
        for column in columns:
            plot = plots[column]
            distance = track.distance(plot, sizes)
            if distance < GATE:
                costs[row, column] = distance - min(plot.snr_db, track.snr_db + _SNR_HEADROOM_DB) / 2
    if len(costs) == len({row for row, _ in costs}) == len({column for _, column in costs}):
        return list(costs)  # Nothing competes.

    for_track = collections.Counter(row for row, _ in costs)
    for_plot = collections.Counter(column for _, column in costs)
    contested = {pair: cost for pair, cost in costs.items() if for_track[pair[0]] > 1 or for_plot[pair[1]] > 1}
    winners = _cheapest(contested, GATE + max(costs.values()))
    for row, column in contested.keys() - winners:
        tracks[row].habits.pass_by(plots[column])
    return [*(pair for pair in costs if pair not in contested), *winners]

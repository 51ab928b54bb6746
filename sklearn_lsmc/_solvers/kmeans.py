"""K-means in one dimension by dynamic programming, which needs no restarts and no seed.

A cut is a position in the sorted values at which a new cluster starts.
"""

import numpy as np

from .._utils.typing import Array

#: With at most this many distinct values, every cut is a candidate and the optimum is exact.
_ALL_CUTS = 256
#: With more distinct values, a first search tries this many cuts evenly spaced in value, and as
#: many evenly spaced in rank. The grid can be coarse, because later searches refine the result.
_GRID = 64
#: The grid has at least this many cuts per cluster, so that each border has several to choose from.
_GRID_PER_CLUSTER = 8
#: Each tail gets one extra cut for this many in the grid, so that outliers can form a cluster.
_GRID_PER_TAIL_CUT = 3
#: Each later search tries this many cuts on each side of the current ones. Its time grows with the
#: square of this number.
_WINDOW = 16
#: The spacing of those cuts is divided by this whenever the best ones lie inside their windows. The
#: new window then still spans several of the old steps.
_STEP_REDUCTION = 4


def kmeans_intervals(values: Array, weights: Array | None, n_clusters: int) -> tuple[Array, Array]:
    """Return the borders and ranges of at most ``n_clusters`` intervals with the least inertia."""
    if weights is None:
        values = np.sort(values)
    else:
        order = np.argsort(values)
        values, weights = values[order], weights[order]
    n = len(values)
    is_new_value = values[1:] > values[:-1]
    n_distinct = np.count_nonzero(is_new_value) + 1
    n_clusters = min(n_clusters, int(n_distinct))
    if n_clusters == 1:
        return np.empty(0), values[None, [0, -1]]
    sums = _PrefixSums(values, weights)
    if n_distinct <= _ALL_CUTS:
        cuts = sums.best_cuts([np.flatnonzero(is_new_value) + 1] * (n_clusters - 1))
    else:
        candidates = _first_candidates(values, is_new_value, n_clusters)
        cuts = sums.best_cuts([candidates] * (n_clusters - 1))
        cuts = _refine(sums, cuts, n // (_GRID * _WINDOW) + 1)
    return _intervals(values, cuts)


def _intervals(values: Array, cuts: Array) -> tuple[Array, Array]:
    """Turn cuts of the sorted values into the borders between intervals, and their ranges."""
    # Equal values must be in the same cluster, even if rounding put a cut between them.
    cuts = np.unique(np.searchsorted(values, values[cuts]))
    cuts = cuts[cuts > 0]
    lows = values[np.append(0, cuts)]
    highs = values[np.append(cuts, len(values)) - 1]
    # A value equal to a border belongs to the lower cluster, so the midpoint must not be rounded up
    # to the first value of the upper one.
    middle = highs[:-1] + (lows[1:] - highs[:-1]) / 2
    borders = np.where(middle < lows[1:], middle, highs[:-1])
    return borders, np.column_stack([lows, highs])


class _PrefixSums:
    """Cumulative sums that give the weight and the first moment of any run of sorted values."""

    def __init__(self, values: Array, weights: Array | None) -> None:
        self.n = len(values)
        self.moment = np.zeros(self.n + 1)
        np.subtract(values, values[self.n // 2], out=self.moment[1:])
        self.mass = None
        if weights is not None:
            self.moment[1:] *= weights
            self.mass = np.r_[0.0, np.cumsum(weights)]
        np.cumsum(self.moment, out=self.moment)

    def gain(self, starts: Array, stops: Array) -> Array:
        """Return the inertia that a cluster removes, for each start and stop."""
        if self.mass is None:
            mass = stops - starts[:, None]
        else:
            mass = self.mass[stops] - self.mass[starts][:, None]
        moment = self.moment[stops] - self.moment[starts][:, None]
        return np.divide(moment**2, mass, out=np.full(mass.shape, -np.inf), where=mass > 0)

    def best_cuts(self, candidates: list[Array]) -> Array:
        """Pick one cut from each set of candidates so that the total gain is greatest."""
        stages = [np.array([0]), *candidates, np.array([self.n])]
        best = np.zeros(1)
        gain = np.empty(0)
        choices = []
        for k in range(1, len(stages)):
            same_gain_as_before = k > 1 and stages[k - 2] is stages[k - 1] is stages[k]
            if not same_gain_as_before:
                gain = self.gain(stages[k - 1], stages[k])
            totals = best[:, None] + gain
            choices.append(totals.argmax(axis=0))
            best = totals.max(axis=0)
        # Each choice is the best position in the previous stage, so the cuts are found in reverse.
        cuts = []
        position = 0
        for stage, choice in zip(reversed(candidates), reversed(choices[1:]), strict=True):
            position = choice[position]
            cuts.append(stage[position])
        return np.array(cuts[::-1])


def _first_candidates(values: Array, is_new_value: Array, n_clusters: int) -> Array:
    """Return cuts spaced evenly by value and by rank, and geometrically into each tail."""
    n = len(values)
    size = max(_GRID, _GRID_PER_CLUSTER * n_clusters)
    by_value = np.searchsorted(values, np.linspace(values[0], values[-1], size))
    from_end = (n ** np.linspace(0, 1, size // _GRID_PER_TAIL_CUT, endpoint=False)).astype(np.intp)
    by_rank = np.concatenate([np.arange(1, size) * n // size, from_end, n - from_end])
    cuts = np.unique(np.concatenate([by_value, np.searchsorted(values, values[by_rank])]))
    if len(cuts) < size:  # Ties merged most of the cuts, so add cuts between the distinct values.
        distinct = np.flatnonzero(is_new_value) + 1
        cuts = np.union1d(cuts, distinct[:: max(len(distinct) // size, 1)])
    return cuts[(cuts > 0) & (cuts < n)]


def _refine(sums: _PrefixSums, cuts: Array, step: int) -> Array:
    """Move all cuts jointly in ever smaller steps, until no move by single rows improves them."""
    offsets = np.arange(-_WINDOW, _WINDOW + 1)
    # On a tie, prefer the smallest move.
    offsets = offsets[np.argsort(np.abs(offsets), kind="stable")]
    while True:
        windows = np.clip(cuts[:, None] + step * offsets, 1, sums.n - 1)
        moved = sums.best_cuts(list(windows))
        reach = np.abs(moved - cuts).max()
        cuts = moved
        if step == 1 and reach == 0:
            return cuts
        if reach < step * _WINDOW:
            step = max(step // _STEP_REDUCTION, 1)

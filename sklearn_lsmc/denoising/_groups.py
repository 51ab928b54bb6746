"""Finding the paths that are not independent of each other, from their shocks."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from .._utils.typing import Array

#: Paths are compared on this many shocks, which tells them apart even after coarse rounding.
_COMPARED = 8
#: Paths count as reused if equal pairs are this many times as common as rounding would explain.
_BEYOND_CHANCE = 3.0
#: This many further equal pairs are tolerated per row, and in total, since a few do little harm.
_TOLERATED_PAIRS_PER_ROW, _TOLERATED_PAIRS = 0.01, 2
#: The rounding of a column is detected from this many rows, which is plenty to rule out chance.
_INSPECTED_ROWS = 1_000
#: The variance of a sum over independent paths is the sum of their variances. For antithetic,
#: moment-matched and Sobol paths, it is less than this share of that sum.
_INDEPENDENT = 0.75


def distinct_paths(shocks: Array, *, mirrored: bool = False) -> Array:
    """Label the paths so that equal shocks share a label. If ``mirrored``, opposite ones do too."""
    first = shocks[:, :_COMPARED]
    keys = np.zeros(len(shocks))
    for position, column in enumerate(first.T):  # Unlike BLAS, this treats every row alike.
        keys += np.sqrt(position + np.pi) * column.astype(float)
    return np.unique(np.abs(keys) if mirrored else keys, return_inverse=True)[1]


def has_repeats(shocks: Array, *, mirrored: bool = False) -> bool:
    """Return whether more paths are equal (or opposite, if ``mirrored``) than rounding explains."""
    counts = np.bincount(distinct_paths(shocks, mirrored=mirrored))
    n_pairs = np.sum(counts * (counts - 1.0)) / 2
    # Two normal numbers that are rounded to a step h are equal with a probability of 0.28 h.
    chance = np.prod([min(0.28 * _rounding_step(each), 1.0) for each in shocks[:, :_COMPARED].T])
    by_chance = (1 + mirrored) * chance * len(shocks) ** 2 / 2
    limit = _BEYOND_CHANCE * by_chance + _TOLERATED_PAIRS_PER_ROW * len(shocks) + _TOLERATED_PAIRS
    return bool(n_pairs > limit)


def _rounding_step(column: Array) -> float:
    if not np.ptp(column):
        return np.inf
    some = column[:_INSPECTED_ROWS].astype(float)
    steps = (10.0**-decimals for decimals in range(6))
    return next((h for h in steps if np.abs(some / h - np.round(some / h)).max() < 0.05), 1e-6)


def merged(groups: Array, others: Array) -> Array:
    """Return the finest grouping in which rows stay together if either grouping joins them."""
    n_groups = groups.max() + 1
    size = n_groups + others.max() + 1
    links = coo_array((np.ones(len(groups)), (groups, n_groups + others)), (size, size))
    return connected_components(links, directed=False)[1][groups]


def totals(values: Array, groups: Array) -> Array:
    """Return the sums of each column over the groups, which are numbered from zero."""
    rows = np.arange(len(groups))
    return coo_array((np.ones(len(groups)), (groups, rows))).tocsr() @ values


def are_balanced(values: Array, groups: Array) -> bool:
    """Return whether shocks or controls cancel within the groups, so that they are dependent."""
    values = values[:, :_COMPARED].astype(float)
    squares = np.square(values).sum(axis=0)
    ratios = np.square(totals(values, groups)).sum(axis=0)[squares > 0] / squares[squares > 0]
    return bool(len(ratios) and ratios.mean() < _INDEPENDENT)


def groups_of_paths(shocks: Array, given: Array | None) -> Array:
    """Return the given groups, joined wherever paths have equal or opposite shocks."""
    same = distinct_paths(shocks, mirrored=True)
    if given is None:
        return same
    # Equal shocks that are only due to rounding would chain all the groups together.
    return merged(given, same) if has_repeats(shocks, mirrored=True) else given

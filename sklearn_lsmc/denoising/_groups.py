"""Finding the paths that are not independent of each other, from their shocks."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from .._utils.rows import some_rows
from .._utils.typing import Array

#: Paths are compared on this many shocks, which tells them apart even after coarse rounding.
_COMPARED = 8
#: Paths count as reused if equal pairs are this many times as common as rounding would explain.
_BEYOND_CHANCE = 3.0
#: This many further equal pairs are tolerated per row, and in total, since a few do little harm.
_TOLERATED_PAIRS_PER_ROW, _TOLERATED_PAIRS = 0.01, 2
#: The rounding of a column is detected from this many rows, which is plenty to rule out chance.
_INSPECTED_ROWS = 1_000
#: Numbers with a fixed count of significant digits have a different step between each two of these
#: sizes. Two normal numbers are equal in each range with this probability per unit of its step,
#: which is the integral of the squared density.
_DECADES, _TIES_PER_STEP = (0.1, 1.0), (0.032, 0.206, 0.044)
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
    chance = _chance_of_equal_paths(shocks[:, :_COMPARED])
    by_chance = (1 + mirrored) * chance * len(shocks) ** 2 / 2
    limit = _BEYOND_CHANCE * by_chance + _TOLERATED_PAIRS_PER_ROW * len(shocks) + _TOLERATED_PAIRS
    return bool(n_pairs > limit)


def _chance_of_equal_paths(shocks: Array) -> float:
    """Return the probability that two independent paths have the same recorded shocks.

    Several shocks are independent of each other, so each one's own ties give this probability,
    whether rounding or a Latin hypercube causes them. For a single shock, only its digits can tell.
    """
    counts = [np.unique(column, return_counts=True)[1] for column in shocks.T]
    varying = [j for j, each in enumerate(counts) if len(each) > 1]
    if len(varying) != 1:
        n_pairs = max(len(shocks) * (len(shocks) - 1.0), 1.0)
        return float(np.prod([each @ (each - 1.0) / n_pairs for each in counts]))
    sizes = np.abs(shocks[some_rows(len(shocks), _INSPECTED_ROWS), varying[0]].astype(float))
    decades = np.digitize(sizes, _DECADES)
    return sum(ties * _rounding_step(sizes[decades == k]) for k, ties in enumerate(_TIES_PER_STEP))


def _rounding_step(sizes: Array) -> float:
    steps = (10.0**-decimals for decimals in range(6 if len(sizes) else 0))
    return next((h for h in steps if np.abs(sizes / h - np.round(sizes / h)).max() < 0.05), 1e-6)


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

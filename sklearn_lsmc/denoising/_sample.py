"""Simulated values, with what is known about their noise and about which of them are dependent."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from .._utils.typing import Array
from .._validation.copies import find_copies, label_equal_rows

#: Blocks of this many rows stay in the processor's cache.
BLOCK_ROWS = 1_024
#: A fit or a test uses rows that hold at most about this many numbers, which limits its memory.
MOST_CELLS = 8_000_000
#: Paths are compared on this many shocks, which tells them apart even after coarse rounding.
_COMPARED = 8
#: The variance of a sum over independent paths is the sum of their variances. For antithetic,
#: moment-matched and Sobol paths, it is less than this share of that sum.
_INDEPENDENT = 0.75


@dataclass(frozen=True, eq=False)
class PathSample:
    """One row per path, or per mean of several paths if there are no shocks.

    Many rows can share a scenario, so ``scenario`` holds each row's position in ``scenarios``.
    ``shocks`` and ``controls`` have no columns if they are not known. Rows that are not
    independent of each other have the same ``group``.
    """

    scenarios: Array
    scenario: Array
    y: Array
    weights: Array
    shocks: Array
    controls: Array
    group: Array

    def __len__(self) -> int:
        return len(self.y)

    @property
    def X(self) -> Array:
        """The factors of each row."""
        return self.scenarios[self.scenario]

    def take(self, rows: Array | slice) -> "PathSample":
        """Return some of the rows."""
        columns = {name: each[rows] for name, each in vars(self).items() if name != "scenarios"}
        return replace(self, **columns)

    def regrouped(self, labels: Array) -> "PathSample":
        """Return the same rows with a group for each label, numbered from zero."""
        return replace(self, group=np.unique(labels, return_inverse=True)[1])

    def joined(self, other: "PathSample") -> "PathSample":
        """Return these rows followed by those of ``other``, whose groups are kept separate."""
        other = replace(
            other,
            scenario=other.scenario + len(self.scenarios),
            group=other.group + self.group.max(initial=0) + 1,
        )
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return PathSample(*map(np.concatenate, pairs))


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


def are_paired(shocks: Array) -> bool:
    """Return whether more paths have equal or opposite shocks than rounding explains."""
    return find_copies(_unsigned(shocks), continuous=True) is not None


def groups_of_paths(shocks: Array, given: Array | None) -> Array:
    """Return the given groups, joined wherever paths have equal or opposite shocks."""
    # Equal shocks that are only due to rounding would chain all the groups together.
    if given is not None and not are_paired(shocks):
        return given
    same = label_equal_rows(_unsigned(shocks))
    if given is None:
        return same
    n_groups = given.max() + 1
    size = n_groups + same.max() + 1
    links = coo_array((np.ones(len(given)), (given, n_groups + same)), (size, size))
    return connected_components(links, directed=False)[1][given]


def _unsigned(shocks: Array) -> Array:
    """Return the sizes of the first shocks, which antithetic partners share."""
    return np.abs(shocks[:, :_COMPARED])

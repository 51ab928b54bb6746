"""Check arrays with a row for each path and a column for each date, and split them into folds."""

import math
import zlib
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import rankdata

from .._utils.rows import row_keys, shuffled, some_rows
from .._utils.typing import Array, Data
from .._utils.warnings import DataWarning, warn
from .copies import Copies, find_copies, label_equal_rows
from .frames import column_names, plain
from .labels import paired, paired_columns, row_labels

#: With fewer paths than this, a test of a gain or of a dependence could not detect it. A quick test
#: looks at no more.
FEWEST_TESTED = 1_000
#: The order of the dates is tested on at most this many of them, spread evenly.
_COMPARED_DATES = 16
#: Chance does not move any of several hundred correlations by this many standard errors.
_BEYOND_CHANCE = 8.0
#: The ranks of antithetic partners have a correlation of -1, up to rounding.
_MIRRORED = -0.99
#: Rows that a generator wrote as pairs have last steps whose ranks are this strongly opposed, which
#: is five standard errors for fifty pairs.
_OPPOSED = -0.7
#: This many gaps give a seed, which can then take millions of values.
_N_GAPS = 24


def paired_with(states: Data, given: Data, name: str) -> Data:
    """Return a table, or a vector with an entry for each path, in the order of ``states``."""
    given = plain(paired(given, row_labels(states), name))
    return paired_columns(given, column_names(states), name) if column_names(given) else given


def finite_array(given: Data, name: str) -> Array:
    """Return an array of finite numbers, of any shape."""
    try:
        array = np.asarray(plain(given), dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from error
    if not np.isfinite(array.sum()) and (bad := ~np.isfinite(array)).any():
        where = tuple(map(int, np.unravel_index(bad.argmax(), bad.shape)))
        raise ValueError(f"{name} contains NaN or infinity, first at index {where}.")
    return array


def check_result(result: Any, shape: tuple[int, ...], name: str, date: int | None = None) -> Array:
    """Return what a simulating function gave, which must be finite and have this shape."""
    array, where = np.asarray(result, np.float64), "" if date is None else f" at date {date}"
    if array.shape != shape:
        raise ValueError(f"{name} must return shape {shape}; got {array.shape}{where}.")
    if not np.isfinite(array).all():
        raise ValueError(
            f"{name} returned NaN or infinity{where}; check its parameters and inputs."
        )
    return array


def check_groups(groups: Data, n_rows: int, fewest: int = 1) -> Array:
    """Return the number of each row's group, in the order of the groups' labels."""
    labels = np.asarray(plain(groups))
    if labels.shape != (n_rows,):
        raise ValueError(f"groups must have shape ({n_rows},), one per row; got {labels.shape}.")
    numbers, distinct = pd.factorize(labels, sort=True)
    if numbers.min() < 0:
        raise ValueError(
            f"groups has a missing label in row {int(numbers.argmin())}. Give a row that is "
            "independent of all others a label of its own."
        )
    if len(distinct) < fewest:
        raise ValueError(
            f"An error bar needs at least {fewest} independent groups of paths; got "
            f"{len(distinct)}. Paths share a label in groups only if they depend on each other."
        )
    return numbers


def distinct_paths(states: Array, *tables: Array) -> Array:
    """Return the rows that remain without the copies that a reused seed makes, and warn of those.

    ``tables`` have a column for each date. A copy agrees with its original in them too.
    """
    n_paths, n_dates = states.shape[:2]
    few_dates = states[:, :: -max(n_dates // 4, 1)].reshape(n_paths, -1)
    if n_dates < 2 or find_copies(few_dates) is None:  # This spares most calls a large copy.
        return np.arange(n_paths)
    copies = find_copies(np.column_stack([states.reshape(n_paths, -1), *tables]))
    if copies is None or _is_tree(states, copies):
        return np.arange(n_paths)
    copies.warn("paths")
    return copies.first_rows


def _is_tree(states: Array, copies: Copies) -> bool:
    """Return whether most distinct paths part from each other only in the later half of a walk."""
    moving = states[copies.first_rows][:, np.ptp(states, axis=0).any(axis=1)]
    early = np.array_split(moving, 2, axis=1)[0].reshape(len(moving), -1)
    return bool(2 * (label_equal_rows(early).max() + 1) <= len(moving))


def warn_if_out_of_order(states: Array) -> None:
    """Warn unless the states follow each other from the first column to the last."""
    dates = np.unique(np.linspace(0, states.shape[1] - 1, _COMPARED_DATES).astype(int))
    if len(dates) < 3:
        return
    rows = some_rows(len(states), FEWEST_TESTED)
    margin = _BEYOND_CHANCE / math.sqrt(len(rows))
    variables = states[np.ix_(rows, dates)].transpose(2, 1, 0)
    walks = [each[np.ptp(each, axis=1) > 0] for each in variables]
    walks = [each for each in walks if len(each) >= 3 and np.ptp(each, axis=0).any()]
    if walks and np.mean([_disorder(each) for each in walks]) > margin:
        fault = "Some columns of states are more like distant columns than like those in between"
    elif walks and all(_runs_backward(each, margin) for each in walks):
        fault = "The paths draw together from the first column of states to the last"
    else:
        return
    warn(
        f"{fault}, so the dates seem to be out of order. The columns are read as dates from first "
        "to last, and sorting them by name or with the newest first mixes them up. Put them in the "
        "order of time.",
        DataWarning,
    )


def _disorder(walk: Array) -> float:
    """Return by how much a date's correlation with the others rises again with their distance."""
    correlations = np.abs(np.corrcoef(rankdata(walk, axis=1)))
    sides = (side for k, row in enumerate(correlations) for side in (row[k:], row[k::-1]))
    return max(float(np.max(side - np.minimum.accumulate(side))) for side in sides)


def _runs_backward(walk: Array, margin: float) -> bool:
    """Return whether the paths are a random walk that spreads out from the last date.

    Paths that start from a spread may draw together too. They then settle down, or else they shrink
    toward a value, so that a step back in time depends on the state that it starts from.
    """
    falls = -np.diff(np.log(np.abs(walk - walk.mean(axis=1, keepdims=True)).mean(axis=1)))
    if falls.min() < -margin / 4 or falls[-1] < max(margin, falls.mean() / 2):
        return False
    pulls = [_rank_correlation(later, earlier - later) for earlier, later in pairwise(walk)]
    return max(pulls) < margin


def deal_into_folds(states: Array, rows: Array, groups: Array | None, n_folds: int) -> list[Array]:
    """Split the paths at ``rows`` into random folds, which do not depend on the order of the rows.

    The paths of a group stay together. Without ``groups``, antithetic pairs do.
    """
    # The paths are put in an order of their own, by where they end in their finest variable.
    variable = int(np.argmax([len(np.unique(ends)) for ends in states[rows, -1].T]))
    ends, keys = states[rows, -1, variable], row_keys(states.reshape(len(states), -1))[rows]
    rows = rows[np.lexsort([keys, ends])]
    if groups is None:
        groups, seed = _antithetic_pairs(states, rows, variable), _seed_from(ends)
    else:  # All fits with the same groups get the same folds.
        groups, seed = groups[rows], 0
    distinct, groups = np.unique(groups, return_inverse=True)
    places = shuffled(len(distinct), seed)[groups]
    order = np.lexsort([shuffled(len(rows), seed + 1), places])
    rows, folds = rows[order], places[order] % n_folds
    return [rows[folds == fold] for fold in range(n_folds)]


def _seed_from(ends: Array) -> int:
    """Return a seed that differs in every sample, but not with the units or with rounding.

    If the same ranks always shared a fold, all samples of one size would misjudge their error in
    the same way. The seed is the pattern of the outermost gaps between the paths' ends.
    """
    gaps = np.diff(np.unique(ends))
    return zlib.crc32((gaps[1:] > gaps[:-1])[:_N_GAPS].tobytes())


def _antithetic_pairs(states: Array, rows: Array, variable: int) -> Array:
    """Label each of ``rows``, which are sorted by the end of ``variable``. Pairs share a label."""
    ranks, walks = np.arange(len(rows)), states[:, :, variable]
    moving = np.flatnonzero(np.ptp(walks[:, :-1], axis=0))
    if len(moving):
        first = walks[rows, moving[0]]
        if _rank_correlation(first, first[::-1]) < _MIRRORED:
            return np.minimum(ranks, ranks[::-1])
    # Paths that start from different states can still be recognised by their place in the array.
    half = len(states) // 2
    for steps in np.diff(states[: 2 * half, -2:], axis=1).reshape(2 * half, -1).T:
        if _rank_correlation(steps[::2], steps[1::2]) < _OPPOSED:
            return rows // 2
        if _rank_correlation(steps[:half], steps[half:]) < _OPPOSED:
            return rows % half
    return ranks


def _rank_correlation(first: Array, second: Array) -> float:
    a, b = (rankdata(each) - (len(each) + 1) / 2 for each in (first, second))
    return float(a @ b / (np.sqrt((a @ a) * (b @ b)) or 1.0))

"""How paths depend on each other: labels, antithetic pairs, and copies of one path."""

import zlib

import numpy as np
import pandas as pd
from scipy.stats import rankdata

from .._utils.rows import row_keys, shuffled
from .._utils.typing import Array, Data
from .._utils.warnings import DataWarning, warn
from .._validation.frames import column_names, plain

#: A few paths can coincide by chance, or in an absorbing state. This many repeated ones do not...
_FEWEST_REPEATED = 20
#: ...if this share of the distinct paths already differ by their middle date, unlike a tree's.
_LEAST_DISTINCT = 0.9
#: The ranks of antithetic partners have a correlation of -1, up to rounding.
_MIRRORED = -0.99
#: Rows that a generator wrote as pairs have last steps whose ranks are this strongly opposed, which
#: is five standard errors for fifty pairs.
_OPPOSED = -0.7
#: This many gaps give a seed. They are the outermost ones, which rounding is least likely to alter.
_N_GAPS = 24


def by_label(given: Data, states: Data, *, per_date: bool = False) -> Data:
    """Put a frame or a Series in the order of a frame of states, where both have the same labels.

    A Series has one entry for each path, or for each date if ``per_date`` is set.
    """
    given, states = (plain(each) if column_names(each) else each for each in (given, states))
    if not isinstance(states, pd.DataFrame) or not isinstance(given, pd.Series | pd.DataFrame):
        return given
    wanted = states.axes[::-1] if per_date and given.ndim == 1 else states.axes
    for axis, (own, labels) in enumerate(zip(given.axes, wanted, strict=False)):
        is_alike = (len(own), own.nlevels) == (len(labels), labels.nlevels)
        if is_alike and own.is_unique and labels.is_unique and not own.equals(labels):
            order = own.get_indexer(labels)
            given = given.take(order, axis=axis) if (order >= 0).all() else given
    return given


def check_groups(groups: Data, n_paths: int, fewest: int) -> Array:
    """Return the number of each path's group, in the order of the groups' labels."""
    labels = np.asarray(groups)
    if labels.shape != (n_paths,):
        raise ValueError(f"groups must have shape ({n_paths},), one per path; got {labels.shape}.")
    numbers, distinct = pd.factorize(labels, sort=True)
    if numbers.min() < 0:
        raise ValueError(f"groups has a missing label, first at index {int(numbers.argmin())}.")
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
    every = np.arange(n_paths)
    if n_dates < 2 or n_paths - len(np.unique(states[:, -1, 0])) < _FEWEST_REPEATED:
        return every
    early, late = (row_keys(each.reshape(n_paths, -1)) for each in np.array_split(states, 2, 1))
    keys = early ^ late >> 1 ^ row_keys(np.column_stack([early, *(e.sum(axis=1) for e in tables)]))
    _, first, counts = np.unique(keys, return_index=True, return_counts=True)
    is_tree = len(np.unique(early)) < _LEAST_DISTINCT * len(first)
    if is_tree or _has_few_first_moves(states) or np.count_nonzero(counts > 1) < _FEWEST_REPEATED:
        return every
    warn(
        f"Only {len(first):,} of these {n_paths:,} paths are distinct, so the error bars are those "
        f"of {len(first):,} paths. Check that each worker or batch has a seed of its own.",
        DataWarning,
    )
    return np.sort(first)


def _has_few_first_moves(states: Array) -> bool:
    """Return whether the paths first part into only a few states, as those of a tree do."""
    date = int(np.ptp(states, axis=0).any(axis=1).argmax())
    return len(np.unique(states[:, date], axis=0)) < _FEWEST_REPEATED


def deal_into_folds(states: Array, rows: Array, groups: Array | None, n_folds: int) -> list[Array]:
    """Split the paths at ``rows`` into random folds, which do not depend on the order of the rows.

    The paths of a group stay together. Without ``groups``, antithetic pairs do.
    """
    last = states[rows, -1]
    last = np.roll(last, -int(np.ptp(last, axis=0).astype(bool).argmax()), axis=1)
    gaps = np.diff(np.unique(last[:, 0]))
    has_ties = len(gaps) + 1 < len(rows)
    keys = row_keys(states.reshape(len(states), -1))[rows] if has_ties else rows
    rows = rows[np.lexsort([keys, *last.T[::-1]])]
    # If the same ranks always shared a fold, all samples of one size would misjudge their error in
    # the same way. The pattern of the gaps between the states differs in every sample.
    seed = int(keys.min()) if has_ties else zlib.crc32((gaps[1:] > gaps[:-1])[:_N_GAPS].tobytes())
    if groups is None:
        numbers = _antithetic_pairs(states, rows)
    else:  # All fits with the same groups get the same folds.
        seed, numbers = 0, groups[rows]
    numbers = np.unique(numbers, return_inverse=True)[1]
    places = shuffled(numbers.max() + 1, seed)[numbers]
    order = np.lexsort([shuffled(len(rows), seed + 1), places])
    return [rows[order[places[order] % n_folds == fold]] for fold in range(n_folds)]


def _antithetic_pairs(states: Array, rows: Array) -> Array:
    """Label each of ``rows``, which are sorted by their last state. A pair shares its label."""
    ranks, varies = np.arange(len(rows)), np.ptp(states, axis=0) > 0
    for j in np.flatnonzero(varies[:-1].any(axis=0))[:1]:
        first = states[rows, varies[:, j].argmax(), j]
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

"""Find the factors that are too correlated to move separately."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._solvers.units import Units
from .._utils.correlation import correlation_of
from .._utils.rows import some_rows
from .._utils.typing import Array
from .._validation.data import check_factors
from .._validation.extrapolation import OUTSIDE_SHARE
from .._validation.learners import innermost, innermost_stage
from .._validation.region import Region
from ..measures import in_tail
from ._function import Function
from ._split import Split, grouping

#: The sizes of the subsamples that estimate the extrapolated share of the tail, and the factors'
#: correlations. They are enough for that purpose, and keep the check cheap.
_TAIL_ROWS, _CORRELATION_ROWS = 200, 10_000
#: This is added to the diagonal of the correlation matrix, so that it stays invertible if one
#: factor is a sum of others.
_JITTER = 1e-6


class CorrelatedGroups(NamedTuple):
    """The ``groups`` that keep a split inside the fitted region, and a message suggesting them."""

    groups: dict[Any, list[Any]]
    message: str


def find_correlated_groups(
    split: Split, base: Array, groups: Any = None, X_fit: Array | None = None
) -> CorrelatedGroups | None:
    """Find the factors that leave the fitted region when they move from ``base`` on their own.

    The fitted region is that of ``X_fit`` if it is given, and otherwise the one that the proxy
    recorded. An estimator without a recorded region is assumed to have been fitted on scenarios
    like the split's, and a plain function is assumed to be valid everywhere.
    """
    function, X, measure, weights = split.function, split.X, split.measure, split.weights
    is_off = off_ridge_test(function, X, X_fit)
    if is_off is None or is_off(base[None])[0]:
        return None
    names, given = grouping(groups, function.names)
    has_weight = np.ones(len(X), bool) if weights is None else weights > 0
    tail = _subsample(X[in_tail(measure, split.values, weights) & has_weight], _TAIL_ROWS)
    sample = _subsample(X[has_weight], _CORRELATION_ROWS)
    # A standalone figure depends on a factor's own extremes, at the level of the risk measure.
    rank = min(int((1 - getattr(measure, "level", 1.0)) * len(sample)), len(sample) - 1)
    extremes = sample[np.argsort(sample, axis=0)[[rank, -1 - rank]]]

    def leaves_region(moves: Array) -> bool:
        return any(
            np.mean(is_off(np.where(moves, rows, base)) & ~is_off(rows)) > OUTSIDE_SHARE
            for rows in (tail, extremes[:, moves].reshape(-1, len(base)))
        )

    group_of = _merge_groups(given, _partial_correlations(sample), leaves_region)
    if np.array_equal(group_of, given):
        return None
    suggested, merged = {}, []
    for group in np.unique(group_of):
        members = [function.names[j] for j in np.flatnonzero(group_of == group)]
        parts = [names[k] for k in np.unique(given[group_of == group])]
        if len(parts) > 1:
            suggested[" + ".join(map(str, parts))] = members
            merged.append(", ".join(map(repr, parts[:-1])) + f" and {parts[-1]!r}")
        elif parts[0] in (groups or {}):
            suggested[parts[0]] = members
    message = (
        f"Some factors are strongly correlated: {'; '.join(merged)}. Moving one of them alone "
        "leaves the region in which the proxy was fitted, so their separate figures can be far "
        f"off. Move them together, with groups={suggested!r}."
    )
    return CorrelatedGroups(suggested, message)


def off_ridge_test(
    function: Function, X: Array, X_fit: Array | None = None
) -> Callable[[Array], Array] | None:
    """Return a function that flags the rows which break a linear relation in the fitting data.

    The result is None if no such relation is known.
    """
    proxy = function.proxy
    if X_fit is None and not hasattr(innermost(proxy), "predict"):
        return None
    own = getattr(innermost(proxy), "region_", None)
    is_own = X_fit is None and isinstance(own, Region)
    region = own if is_own and own else Region.of(X if X_fit is None else X_fit)

    def is_off(rows: Array) -> Array:
        inputs = check_factors(innermost_stage(proxy, function.table(rows))[1]) if is_own else rows
        return np.asarray(region.off_ridge(inputs).any(axis=1))

    return is_off if region.ridges.size else None


def _subsample(rows: Array, count: int) -> Array:
    return rows[some_rows(len(rows), count)]


def _partial_correlations(X: Array) -> Array:
    """Return the absolute partial correlation of each pair of factors, given the others."""
    scaled = Units.of(X).standard(X)
    precision = np.linalg.inv(scaled.T @ scaled / len(X) + _JITTER * np.eye(X.shape[1]))
    return np.abs(correlation_of(precision))


def _merge_groups(
    group_of: Array, correlations: Array, leaves_region: Callable[[Array], bool]
) -> Array:
    """Merge each group that leaves the region with its most correlated group, until none leaves."""
    group_of, pending = group_of.copy(), np.unique(group_of).tolist()
    while pending:
        moves = group_of == pending[0]
        if not moves.any() or moves.all() or not leaves_region(moves):
            pending.pop(0)
            continue
        partner = np.where(moves, -1.0, correlations[moves].max(axis=0)).argmax()
        group_of[group_of == group_of[partner]] = pending[0]
    return group_of

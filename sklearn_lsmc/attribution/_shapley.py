"""Shapley values that split each scenario's change from the base among groups of factors."""

import math
from collections.abc import Callable

import numpy as np

from .._utils.parallel import root_seed, stream
from .._utils.typing import Array
from ._function import Function

#: The Shapley values are exact if valuing every coalition of groups needs at most this many rows.
#: Otherwise, orders of the groups are sampled, for about the same number of rows. The number is a
#: compromise between accuracy and run time.
_ROW_BUDGET = 200_000
#: At most this many pairs of orders are sampled per scenario, which limits the calls of the proxy.
_MOST_PAIRS = 50


def shapley_values(
    function: Function, X: Array, shares: Array, base: Array, group_of: Array
) -> Array:
    """Return each group's Shapley value, averaged over the rows of ``X`` using ``shares``."""
    n_groups = int(group_of.max()) + 1
    if 2**n_groups * len(X) <= _ROW_BUDGET:
        return _over_coalitions(function, X, shares, base, group_of)
    rng, total = stream(root_seed(0)), np.zeros(n_groups)
    n_pairs = min(max(_ROW_BUDGET // (2 * n_groups * len(X)), 1), _MOST_PAIRS)
    for _ in range(n_pairs):
        # Each scenario gets its own random order. Averaging it with the reverse order gives the
        # exact result for a quadratic proxy.
        orders = rng.permuted(np.tile(np.arange(n_groups), (len(X), 1)), axis=1)
        for each in (orders, orders[:, ::-1]):
            total += shares @ along_orders(function, X, base, group_of, each)
    return total / (2 * n_pairs)


def _over_coalitions(
    function: Function, X: Array, shares: Array, base: Array, group_of: Array
) -> Array:
    n_groups = int(group_of.max()) + 1
    coalitions = np.arange(2**n_groups)
    has_moved = (coalitions[:, None] >> group_of) & 1 == 1
    points = np.where(has_moved[:, None], X, base).reshape(-1, len(base))
    coalition_values = function(points).reshape(len(coalitions), len(X)) @ shares
    by_size = 1 / np.array([n_groups * math.comb(n_groups - 1, size) for size in range(n_groups)])
    values = np.empty(n_groups)
    for group in range(n_groups):
        without = coalitions[(coalitions >> group) & 1 == 0]
        gains = coalition_values[without | 1 << group] - coalition_values[without]
        values[group] = by_size[np.bitwise_count(without)] @ gains
    return values


def along_orders(
    function: Callable[[Array], Array], X: Array, base: Array, group_of: Array, orders: Array
) -> Array:
    """Return each group's effect in each row, when the groups move there in that row's order.

    The rows are the last axis of the function's result, and the groups become a further one.
    """
    points, before = np.tile(base, (len(X), 1)), function(base[None])
    effects = np.empty((*before.shape[:-1], *orders.shape))
    for next_group in orders.T:
        points = np.where(group_of == next_group[:, None], X, points)
        after = function(points)
        effects[..., np.arange(len(X)), next_group] = after - before
        before = after
    return effects

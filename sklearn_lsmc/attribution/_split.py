"""Splitting the change from a base scenario to a risk figure among groups of factors."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._uncertainty.deciding import deciding_weights
from .._utils.parallel import root_seed, stream
from .._utils.typing import Array, Data
from .._validation.data import check_scenario_weight
from .._validation.extrapolation import warn_if_tail_is_extrapolated
from .._validation.labels import position_of
from ..measures import RiskMeasure, check_measure, in_tail
from ._function import Function

#: When only one factor moves, the proxy is interpolated between this many of the factor's quantiles
#: to find the scenarios that may be in the tail. Only those are then valued exactly.
_GRID_POINTS = 2_048
#: The Shapley values are exact if valuing every coalition of groups needs at most this many rows.
#: Otherwise, orders of the groups are sampled, for about the same number of rows. The number is a
#: compromise between accuracy and run time.
_ROW_BUDGET = 200_000


@dataclass(frozen=True)
class Split:
    """A risk measure of a function's ``values`` in the scenarios ``X``."""

    function: Function
    X: Array
    values: Array
    measure: RiskMeasure
    weights: Array | None

    @classmethod
    def of(
        cls, proxy: Any, scenarios: Data, measure: RiskMeasure, scenario_weight: Data
    ) -> "Split":
        """Value the user's scenarios, and warn if their tail is thin or extrapolated."""
        function, X = Function.on(proxy, scenarios)
        values, weights = function(X), check_scenario_weight(scenario_weight, scenarios)
        check_measure(measure)(values, weights)
        tail = in_tail(measure, values, weights)
        warn_if_tail_is_extrapolated(proxy, function.table(X), tail, weights)
        return cls(function, X, values, measure, weights)

    @cached_property
    def _deciding(self) -> tuple[Array, Array]:
        """The scenarios that determine the figure, and their shares."""
        rows, shares = deciding_weights(self.measure, self.values, self.weights)
        return self.X[rows], shares

    def critical(self) -> Array:
        """Return the scenario that represents those which determine the figure."""
        return self.function.typical(*self._deciding)

    def contributions(self, base: Array, groups: Any) -> pd.DataFrame:
        """Return the table of ``risk_contributions``."""
        names, group_of = grouping(groups, self.function.names)
        contribution = _shapley_values(self.function, *self._deciding, base, group_of)
        alone = np.array([self._standalone(base, group_of == group) for group in range(len(names))])
        columns = {"standalone": alone - self.function(base[None]), "contribution": contribution}
        return pd.DataFrame(columns, pd.Index(names, name="factor"))

    def _standalone(self, base: Array, moves: Array) -> float:
        """Return the figure when only the factors in the mask ``moves`` differ from the base."""
        X, measure, j = self.X, self.measure, int(moves.argmax())

        def values_at(rows: Array | slice) -> Array:
            return self.function(np.where(moves, X[rows], base))

        if moves.sum() > 1 or len(X) < 4 * _GRID_POINTS or j in self.function.categorical:
            return measure.figure(values_at(slice(None)), self.weights)
        grid = np.argsort(X[:, j])[np.linspace(0, len(X) - 1, _GRID_POINTS).astype(int)]
        values = np.interp(X[:, j], X[grid, j], values_at(grid))
        n_exact = min(2 * int(in_tail(measure, values, self.weights).sum()) + _GRID_POINTS, len(X))
        worst = np.argpartition(-measure.sign * values, n_exact - 1)[:n_exact]
        values[worst] = values_at(worst)
        return measure.figure(values, self.weights)


def grouping(groups: Any, factors: list[Any], what: str = "groups") -> tuple[list[Any], Array]:
    """Return the name of each row of the result, and the row that each factor belongs to."""
    if not isinstance(groups, Mapping | None):
        raise ValueError(f"{what} must map a name to a list of factors; got {groups!r}.")
    groups = groups or {}
    names, group_of = list(groups), np.full(len(factors), -1)
    for index, name in enumerate(names):
        members = [groups[name]] if np.ndim(groups[name]) == 0 else list(groups[name])
        if not members:
            raise ValueError(f"The group {name!r} is empty.")
        for member in members:
            j = position_of(member, factors, what)
            if group_of[j] >= 0:
                raise ValueError(f"{what} lists the factor {factors[j]!r} twice.")
            group_of[j] = index
    for j in np.flatnonzero(group_of < 0).tolist():
        if factors[j] in names:
            raise ValueError(
                f"The group {factors[j]!r} has the name of a factor that is not in it. "
                "Rename the group."
            )
        group_of[j] = len(names)
        names.append(factors[j])
    return names, group_of


def _shapley_values(
    function: Function, X: Array, shares: Array, base: Array, group_of: Array
) -> Array:
    """Return each group's Shapley value, averaged over the rows of ``X`` using ``shares``."""
    n_groups = int(group_of.max()) + 1
    if 2**n_groups * len(X) <= _ROW_BUDGET:
        return _over_coalitions(function, X, shares, base, group_of)
    # Each copy of a scenario gets its own random order. Averaging it with the reverse order gives
    # the exact result for a quadratic proxy.
    n_copies = max(_ROW_BUDGET // (2 * n_groups * len(X)), 1)
    X, shares = np.tile(X, (n_copies, 1)), np.tile(shares, n_copies) / (2 * n_copies)
    orders = stream(root_seed(0)).permuted(np.tile(np.arange(n_groups), (len(X), 1)), axis=1)
    forward, back = (
        along_orders(function, X, base, group_of, e) for e in (orders, orders[:, ::-1])
    )
    return shares @ (forward + back)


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

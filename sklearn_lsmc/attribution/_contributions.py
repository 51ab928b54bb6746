"""Split a risk figure among risk factors or lines of business."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._uncertainty.deciding import deciding_weights
from .._utils.typing import Array, Data
from .._utils.warnings import ExtrapolationWarning, warn
from .._validation.base import warn_if_base_is_remote
from .._validation.data import check_factors, check_scenario_weight
from .._validation.extrapolation import warn_if_tail_is_extrapolated
from .._validation.frames import column_names
from ..measures import RiskMeasure, in_tail
from ._function import Function
from ._groups import find_correlated_groups, grouping
from ._shapley import shapley_values

#: When only one factor moves, the proxy is interpolated between this many of the factor's quantiles
#: to find the scenarios that may be in the tail. Only those are then valued exactly.
_GRID_POINTS = 2_048


def risk_contributions(
    proxy: Any,
    scenarios: Data,
    measure: RiskMeasure,
    *,
    base: Data = None,
    groups: Mapping[Any, Any] | None = None,
    scenario_weight: Data = None,
) -> pd.DataFrame:
    """Split the difference between a risk figure and the base value among the risk factors.

    The figure is determined by the scenarios in the tail for an expected shortfall, and by those
    near the quantile for a VaR. In each of them, the change in value from ``base`` is split among
    the factors by Shapley values. For a linear proxy, this gives the Euler allocation.

    The split moves each factor while the others are held fixed. If some factors were strongly
    correlated in the fitting data, such moves leave the fitted region, and an
    :class:`~sklearn_lsmc.ExtrapolationWarning` suggests ``groups`` that avoid this. A plain
    function is assumed to be valid everywhere.

    Parameters
    ----------
    proxy : estimator or callable
        A fitted regressor, or a function of ``X``.
    scenarios : array-like of shape (n_scenarios, n_features)
        Real-world scenarios.
    measure : ValueAtRisk or ExpectedShortfall
        The risk measure whose figure is split.
    base : array-like of shape (n_features,) or mapping, default=None
        The base scenario, in which no factor has moved. The default is the mean of the scenarios.
    groups : mapping, default=None
        A mapping from a group's name to a list of factors that are moved together. Each group gets
        one row in the result, as does each factor that is in no group.
    scenario_weight : array-like of shape (n_scenarios,), default=None
        The probability of each scenario. The weights need not sum to one.

    Returns
    -------
    DataFrame
        One row per factor or group. The column ``contribution`` sums to the figure minus the value
        at ``base``. The column ``standalone`` is that same difference when only the factors of that
        row move.

    Examples
    --------
    >>> from sklearn_lsmc import ValueAtRisk
    >>> X = np.random.default_rng(0).normal(size=(100_000, 2))
    >>> risk_contributions(lambda X: X @ [3, 4], X, ValueAtRisk(0.9772)).round()
            standalone  contribution
    factor
    x0             6.0           4.0
    x1             8.0           6.0
    """
    function, X = Function.on(proxy, scenarios)
    weights = check_scenario_weight(scenario_weight, scenarios)
    origin = function.base(base, X, weights)
    warn_if_base_is_remote(origin, X, function.names)
    names, group_of = grouping(groups, function.names)
    values = function(X)
    rows, shares = _deciding_scenarios(function, X, values, measure, weights)
    if found := find_correlated_groups(function, X, values, measure, weights, origin, groups):
        warn(found.message, ExtrapolationWarning)
    standalone = [
        _standalone_figure(function, X, measure, weights, origin, group_of == group)
        for group in range(len(names))
    ]
    columns = {
        "standalone": np.array(standalone) - function(origin[None]),
        "contribution": shapley_values(function, X[rows], shares, origin, group_of),
    }
    return pd.DataFrame(columns, pd.Index(names, name="factor"))


def critical_scenario(
    proxy: Any, scenarios: Data, measure: RiskMeasure, *, scenario_weight: Data = None
) -> pd.Series:
    """Return the critical, or biting, scenario of a risk figure.

    It is a weighted mean of the scenarios that determine the figure, which is more stable than any
    single one of them. If losses come from moves in opposite directions, as for a straddle, this
    mean lies between them, and the proxy's value there differs from the figure.

    Parameters
    ----------
    proxy, scenarios, measure, scenario_weight
        As in :func:`risk_contributions`.

    Returns
    -------
    Series
        The value of each factor in the critical scenario.

    Examples
    --------
    >>> from sklearn_lsmc import ValueAtRisk
    >>> X = np.random.default_rng(0).normal(size=(100_000, 2))
    >>> critical_scenario(lambda X: X @ [3, 4], X, ValueAtRisk(0.9772)).round(1).tolist()
    [1.2, 1.6]
    """
    function, X = Function.on(proxy, scenarios)
    weights = check_scenario_weight(scenario_weight, scenarios)
    rows, shares = _deciding_scenarios(function, X, function(X), measure, weights)
    return pd.Series(shares @ X[rows], function.names, name="critical scenario")


def allocate_capital(
    values_by_part: Data, measure: RiskMeasure, *, scenario_weight: Data = None
) -> pd.Series:
    """Split the risk figure of a total among its parts, by the Euler allocation.

    A VaR is split using the scenarios whose total is close to it. A part whose rare losses all lie
    far beyond the VaR is therefore allocated nothing. An expected shortfall does count those
    losses.

    Parameters
    ----------
    values_by_part : array-like of shape (n_scenarios, n_parts) or mapping
        The value of each part, such as a line of business, in each scenario. The signs must be such
        that the parts sum to the total.
    measure, scenario_weight
        As in :func:`risk_contributions`.

    Returns
    -------
    Series
        Each part's mean value in the scenarios that determine the figure. These amounts sum to the
        figure.

    Examples
    --------
    >>> from sklearn_lsmc import ExpectedShortfall
    >>> parts = {"life": [0, 1, 5, 2], "motor": [0, 1, 1, 8]}
    >>> allocate_capital(parts, ExpectedShortfall(0.5)).to_dict()
    {'life': 3.5, 'motor': 4.5}
    """
    if isinstance(values_by_part, Mapping):
        values_by_part = pd.DataFrame(dict(values_by_part))
    parts = check_factors(values_by_part, name="values_by_part")
    weights = check_scenario_weight(scenario_weight, values_by_part)
    rows, shares = deciding_weights(measure, parts.sum(axis=1), weights)
    measure(parts.sum(axis=1), weights)  # This warns if the tail has too few scenarios.
    return pd.Series(shares @ parts[rows], column_names(values_by_part), name="allocation")


def _deciding_scenarios(
    function: Function, X: Array, values: Array, measure: RiskMeasure, weights: Array | None
) -> tuple[Array, Array]:
    deciding = deciding_weights(measure, values, weights)
    measure(values, weights)  # This warns if the tail has too few scenarios.
    tail = in_tail(measure, values, weights)
    warn_if_tail_is_extrapolated(function.proxy, function.table(X), tail, weights)
    return deciding


def _standalone_figure(
    function: Function,
    X: Array,
    measure: RiskMeasure,
    weights: Array | None,
    origin: Array,
    moves: Array,
) -> float:
    """Return the figure when only the factors in the mask ``moves`` differ from the base."""

    def values_at(rows: Array | slice) -> Array:
        return function(np.where(moves, X[rows], origin))

    if moves.sum() > 1 or len(X) < 4 * _GRID_POINTS:
        return measure.figure(values_at(slice(None)), weights)
    column = X[:, moves.argmax()]
    order = np.argsort(column)
    grid = order[np.linspace(0, len(X) - 1, _GRID_POINTS).astype(int)]
    values = np.interp(column, column[grid], values_at(grid))
    n_exact = min(2 * int(in_tail(measure, values, weights).sum()) + _GRID_POINTS, len(X))
    worst = np.argpartition(-measure.sign * values, n_exact - 1)[:n_exact]
    values[worst] = values_at(worst)
    return measure.figure(values, weights)

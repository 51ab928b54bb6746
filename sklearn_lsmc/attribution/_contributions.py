"""Split a risk figure among risk factors or lines of business, and chart the result."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from .._uncertainty.deciding import deciding_weights
from .._utils.plotting import Display, get_axes, literal, shortened
from .._utils.typing import Data
from .._utils.warnings import ExtrapolationWarning, warn
from .._validation.base import warn_if_base_is_remote
from .._validation.data import check_factors, check_scenario_weight, check_values
from .._validation.frames import column_names
from .._validation.labels import paired, row_labels
from ..measures import RiskMeasure
from ._groups import find_correlated_groups
from ._split import Split

#: The most bars that are readable at the default figure size.
MOST_BARS = 14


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
        The base scenario, in which no factor has moved. The default is the mean of the scenarios,
        with the likeliest category of any factor that is text or is one-hot encoded.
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
    split = Split.of(proxy, scenarios, measure, scenario_weight)
    origin = split.function.base(base, split.X, split.weights)
    warn_if_base_is_remote(origin, split.X, split.function.names)
    if found := find_correlated_groups(split, origin, groups):
        warn(found.message, ExtrapolationWarning)
    return split.contributions(origin, groups)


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
        The value of each factor in the critical scenario, or its likeliest category.

    Examples
    --------
    >>> from sklearn_lsmc import ValueAtRisk
    >>> X = np.random.default_rng(0).normal(size=(100_000, 2))
    >>> critical_scenario(lambda X: X @ [3, 4], X, ValueAtRisk(0.9772)).round(1).tolist()
    [1.2, 1.6]
    """
    split = Split.of(proxy, scenarios, measure, scenario_weight)
    return split.function.decoded(split.critical()[None]).iloc[0].rename("critical scenario")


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
        that the parts sum to the total. Series in a mapping are paired by their labels.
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
        found = (row_labels(part) for part in values_by_part.values())
        labels = next((each for each in found if each is not None), None)
        columns = {
            name: check_values(paired(part, labels, f"The part {name!r}"), f"The part {name!r}")
            for name, part in values_by_part.items()
        }
        values_by_part = pd.DataFrame(columns, labels)
    parts = check_factors(values_by_part, name="values_by_part")
    weights = check_scenario_weight(scenario_weight, values_by_part)
    rows, shares = deciding_weights(measure, parts.sum(axis=1), weights)
    measure(parts.sum(axis=1), weights)  # This warns if the tail has too few scenarios.
    return pd.Series(shares @ parts[rows], column_names(values_by_part), name="allocation")


@dataclass(eq=False, repr=False)
class ContributionDisplay(Display):
    """A waterfall chart of the factors' contributions to a risk figure, with the largest first.

    Parameters
    ----------
    contributions : DataFrame
        The result of :func:`risk_contributions`.

    Attributes
    ----------
    ax_, figure_
        The matplotlib axes, and their figure.

    Examples
    --------
    >>> from sklearn_lsmc import ValueAtRisk
    >>> X = np.random.default_rng(0).normal(size=(10_000, 2))
    >>> display = ContributionDisplay.from_estimator(lambda X: X @ [3, 4], X, ValueAtRisk())
    """

    contributions: pd.DataFrame

    @classmethod
    def from_estimator(
        cls, proxy: Any, scenarios: Data, measure: RiskMeasure, *, ax: Any = None, **options: Any
    ) -> Self:
        """Compute and plot the factors' contributions to a proxy's risk figure.

        Parameters
        ----------
        proxy, scenarios, measure
            As in :func:`risk_contributions`.
        ax : matplotlib axes, default=None
            The axes to draw on. If None, a new figure is created.
        **options
            Passed to :func:`risk_contributions`.

        Returns
        -------
        ContributionDisplay
            The drawn display.
        """
        return cls(risk_contributions(proxy, scenarios, measure, **options)).plot(ax)

    def _draw(self, ax: Any) -> Any:
        ax = get_axes(ax)
        parts = self.contributions["contribution"].sort_values(key=np.abs, ascending=False)
        names, steps = [shortened(name) for name in parts.index], parts.to_numpy()
        if len(steps) > MOST_BARS:
            kept = MOST_BARS - 1
            names = [*names[:kept], f"{len(steps) - kept} others"]
            steps = np.append(steps[:kept], steps[kept:].sum())
        total, starts = steps.sum(), np.cumsum(steps) - steps
        colours = ["C0" if step * total >= 0 else "C2" for step in steps]
        places = np.arange(len(steps) + 1)
        ax.barh(places, [*steps, total], left=[*starts, 0], color=[*colours, "0.25"])
        for place, start, step in zip(places, [*starts, 0], [*steps, total], strict=True):
            text = f"{step:,.0f}" if abs(step) >= 1_000 else f"{step:.3g}"
            end = max(start, start + step)
            ax.annotate(text, (end, place), (3, 0), textcoords="offset points", va="center")
        ax.set_yticks(places, [*map(literal, names), "Total"])
        ax.use_sticky_edges = False
        ax.margins(x=0.17)
        ax.set(xlabel="Change in value from the base scenario", ylim=(len(steps) + 0.6, -0.6))
        return ax

"""What drives the capital: the factors' contributions, and the critical scenario."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._utils.typing import Array, Data
from ..attribution import critical_scenario, risk_contributions
from ..attribution._groups import find_correlated_groups
from ..measures import ExpectedShortfall, ValueAtRisk
from ._evidence import Evidence, without_data_warnings

#: A step below this share of the capital is only rounding error, and is left out of the table.
_NEGLIGIBLE = 1e-9


@dataclass(frozen=True)
class Drivers:
    """The contributions to the capital, as losses, and the scenario that represents the figure."""

    factors: pd.DataFrame
    #: The amounts that reconcile the sum of the factors' contributions with the capital.
    other_steps: dict[str, float]
    critical: Array
    critical_value: float
    #: Whether factors were grouped because they are too strongly correlated to move alone.
    is_regrouped: bool


def find_drivers(evidence: Evidence) -> Drivers | None:
    """Split the capital among the factors, if the measure allows that."""
    measure, function, weights = evidence.measure, evidence.function, evidence.weights
    if not isinstance(measure, ValueAtRisk | ExpectedShortfall):
        return None

    def proxy(rows: Data) -> Array:
        return function(np.asarray(rows))

    named = pd.DataFrame(evidence.X, columns=function.names, copy=False)
    groups, base = evidence.request.groups, evidence.base
    X_fit = evidence.fitted_X
    correlated = find_correlated_groups(
        function, evidence.X, evidence.values, measure, weights, base, groups, X_fit
    )
    groups = correlated.groups if correlated else groups
    with without_data_warnings():
        factors = measure.sign * risk_contributions(
            proxy, named, measure, base=base, groups=groups, scenario_weight=weights
        )
        critical = critical_scenario(proxy, named, measure, scenario_weight=weights).to_numpy()
    at_base, at_critical = function(np.array([base, critical]))
    steps = {
        "Base difference": at_base - evidence.base_value.value,
        "Tail correction": evidence.estimate.value - evidence.proxy_figure,
    }
    return Drivers(
        factors.sort_values("contribution", key=np.abs, ascending=False),
        {
            name: float(measure.sign * step)
            for name, step in steps.items()
            if abs(step) > _NEGLIGIBLE * evidence.scale
        },
        critical,
        float(at_critical),
        correlated is not None,
    )

"""Values along paths as a source of draws."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._uncertainty.expressions import Predicted
from .._uncertainty.sources import RefittedSource
from .._uncertainty.values import UncertainValues
from .._utils.typing import Array, Data
from .._validation.data import check_raw_weights
from .._validation.frames import column_names
from .._validation.labels import row_labels
from ..exercise._sampling import by_label, distinct_paths
from ._paths import N_FOLDS
from ._walk import Walk, warn_of_extrapolated


@dataclass(frozen=True, eq=False, kw_only=True)
class PathSource(RefittedSource):
    """The alternative fits along the paths of a walk. A scenario is the number of a path."""

    walk: Walk
    #: For each path and date, whether the value is extrapolated.
    is_outside: Array

    def draws(self, X: Data, values: Array, n_draws: int, seed: int) -> Array:
        """Return each alternative's values, with axes for the draws, the paths and the dates."""
        draws = np.empty((n_draws, *values.shape))
        for date, rows in enumerate(self.walk.of_alternatives(X)):
            draws[:, :, date] = rows[1 + np.arange(n_draws) % N_FOLDS]
        return draws

    def warn_if_extrapolated(self, X: Data, masses: Array) -> None:
        """Warn if too much of the ``masses``, which have a column for each date, is outside."""
        if masses.shape[1] == self.is_outside.shape[1]:
            dates = [
                date
                for date, own in enumerate(masses.T)
                if date not in self.walk.extrapolated
                and self.walk.is_too_much(self.is_outside[X, date], own)
            ]
            warn_of_extrapolated(dates)


def uncertain_path_values(walk: Walk, states: Data, scenario_weight: Data) -> UncertainValues:
    """Return the values of a walk with their source. ``states`` supplies the labels."""
    n_paths, n_dates = walk.payoffs.shape
    weights = check_raw_weights(by_label(scenario_weight, states), n_paths, "scenario_weight")
    n_copies = n_paths / len(distinct_paths(walk.states))
    # Figures are computed date by date, so this order saves them a copy.
    values, is_outside = (np.empty((n_paths, n_dates), kind, order="F") for kind in (float, bool))
    for date, (own,) in enumerate(walk):
        values[:, date], is_outside[:, date] = own, walk.is_outside
    walk.warn_if_extrapolated()
    source = PathSource(
        proxy=walk.model,
        seed=0,
        fit=walk,
        n_draws=N_FOLDS,
        omits="any variable that is missing from the state",
        n_copies=n_copies,
        walk=walk,
        is_outside=is_outside,
    )
    return UncertainValues(
        Predicted(source, np.arange(n_paths), values),
        weights,
        row_labels(states),
        None if (names := column_names(states)) is None else pd.Index(names),
    )

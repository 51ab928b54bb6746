"""Following a fitted model forward along new paths, for their values and for draws of them."""

from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from .._uncertainty.expressions import Predicted
from .._uncertainty.sources import RefittedSource
from .._uncertainty.values import UncertainValues
from .._utils.parallel import run_tasks
from .._utils.typing import Array, Data
from .._utils.warnings import ExtrapolationWarning, is_inner_step, warn
from .._validation.data import check_raw_weights
from .._validation.extrapolation import OUTSIDE_SHARE
from .._validation.frames import column_names
from .._validation.labels import row_labels
from .._validation.parameters import check_flag
from .._validation.paths import distinct_paths, paired_with, warn_if_out_of_order
from ._paths import N_FOLDS, check_states, check_table, warn_if_unrelated

#: A date is extrapolated if this share of the paths lies outside the fitting paths' range...
_SHARE_OF_ALL = 0.02
#: ...beyond this many times the share that a new sample of fitting paths would have there.
_BY_CHANCE = 4.0


class Walk:
    """Iterating yields each date's values: a row for the model, and then any alternatives."""

    def __init__(
        self, model: Any, states: Data, exercise_values: Data, *, physical: bool = False
    ) -> None:
        check_flag(physical, "physical")
        self.states = check_new_states(model, states)
        warn_if_out_of_order(self.states)
        has_exercise = len(model.exercise_dates_) > 0
        if has_exercise and exercise_values is None:
            raise ValueError(
                "The model was fitted with early exercise, so it needs the exercise_values of "
                "these paths."
            )
        if not has_exercise and (exercise_values is not None or physical):
            raise ValueError("The model was fitted without exercise_values, so it cannot use any.")
        n_paths, n_dates = shape = self.states.shape[:2]
        self.payoffs = np.broadcast_to(0.0, shape)
        if has_exercise:
            payoffs = paired_with(states, exercise_values, "exercise_values")
            self.payoffs = check_table(payoffs, "exercise_values", self.states)
            warn_if_unrelated(self.payoffs, self.states, model.exercise_dates_)
        self.model, self.physical, self.with_errors = model, physical, False
        self.stopping_dates = np.full((1, n_paths), n_dates, np.int32)
        #: The paths that are still running at the date in hand, and lie outside the fitted range.
        self.is_outside = np.zeros(n_paths, bool)
        self.extrapolated: set[int] = set()

    def detached(self) -> "Walk":
        """Return a walk that stays valid if the model is refitted or the arrays are overwritten."""
        walk = copy(self)
        walk.model, walk.states = copy(self.model), self.states.copy()
        if len(self.model.exercise_dates_):
            walk.payoffs = self.payoffs.copy()
        return walk

    def of_alternatives(self, rows: Array) -> "Walk":
        """Return a walk along some of the paths that also yields the alternatives' values."""
        walk = copy(self)
        walk.states, walk.payoffs, walk.with_errors = self.states[rows], self.payoffs[rows], True
        walk.stopping_dates = np.full((1 + N_FOLDS, len(rows)), self.states.shape[1], np.int32)
        return walk

    def __iter__(self) -> Iterator[Array]:
        model, n_dates = self.model, self.states.shape[1]
        tasks = ((date, self.states[:, date].copy(), self.with_errors) for date in range(n_dates))
        options = {"n_jobs": model.n_jobs, "verbose": model.verbose, "label": "Dates"}
        holding = run_tasks(type(model).holding_values, (model,), tasks, n_dates, **options)
        for date, values in enumerate(holding):
            payoffs, has_stopped = self.payoffs[:, date], self.stopping_dates < date
            if not self.with_errors and values.any():
                self.is_outside = model.is_outside(date, self.states[:, date]) & ~has_stopped[0]
                if self.is_too_much(self.is_outside, np.ones(len(payoffs)), _SHARE_OF_ALL):
                    self.extrapolated.add(date)
            else:  # Once nothing is left to pay, the states do not matter.
                self.is_outside = np.zeros(len(payoffs), bool)
            stops = model.may_stop(date)[: len(values), None] & (payoffs > values)
            self.stopping_dates[stops & ~has_stopped] = date
            values = np.where(stops, payoffs, values)
            yield np.where(has_stopped, payoffs if self.physical else 0.0, values)

    def is_too_much(self, is_outside: Array, masses: Array, allowed: float = OUTSIDE_SHARE) -> bool:
        """Return whether too much of these masses is on paths outside the fitted range."""
        by_chance = 2 * self.model.n_features_in_ / self.model.n_paths_
        is_many = is_outside.sum() > _BY_CHANCE * by_chance * len(masses)
        return bool(is_many and masses @ is_outside > allowed * masses.sum())

    def warn_if_extrapolated(self) -> None:
        """Warn of the dates that were noted."""
        _warn_of_extrapolated(sorted(self.extrapolated))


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
            _warn_of_extrapolated(dates)


def uncertain_path_values(walk: Walk, states: Data, scenario_weight: Data) -> UncertainValues:
    """Return the values of a walk with their source. ``states`` supplies the labels."""
    n_paths, n_dates = walk.payoffs.shape
    weights = check_raw_weights(
        paired_with(states, scenario_weight, "scenario_weight"), n_paths, "scenario_weight"
    )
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


def _warn_of_extrapolated(dates: list[int]) -> None:
    """Warn that the values at these dates are extrapolated, if there are any."""
    if not dates or is_inner_step():
        return
    runs = np.split(dates, np.flatnonzero(np.diff(dates) > 1) + 1)
    listed = ", ".join(f"{run[0]} to {run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)
    warn(
        f"The paths leave the range of the fitting paths at date{'s' * (len(dates) > 1)} "
        f"{listed}. Values there are extrapolated, and an error bar may not show how wrong "
        "they are. Start the fitting paths from a wider spread of states, in which the variables "
        "are no more closely correlated than in these paths.",
        ExtrapolationWarning,
    )


def check_new_states(model: Any, states: Data) -> Array:
    """Return states with the dates and the features that the model was fitted on."""
    if not hasattr(model, "holding_values"):
        raise ValueError(f"model must be a fitted PathRegressor; got {model!r}.")
    check_is_fitted(model)
    names, fitted = [str(name) for name in column_names(states) or ()], model.date_names_
    if fitted and names != fitted and sorted(names) == sorted(fitted):
        raise ValueError(
            "The columns of states are the dates of the fit in another order. Put them in the "
            f"order of the fit, which begins with {', '.join(fitted[:4])}."
        )
    states, (n_dates, n_features) = check_states(states), model.data_min_.shape
    if states.shape[1:] != (n_dates, n_features):
        raise ValueError(
            f"states must have shape (n_paths, {n_dates}, {n_features}), as in the fit; got "
            f"{states.shape}." + (len(states) == n_dates) * " The dates and paths may be swapped."
        )
    return states

"""Following a fitted model forward along new paths."""

from collections.abc import Iterator
from itertools import groupby
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from .._utils.parallel import run_tasks
from .._utils.typing import Array, Data
from .._utils.warnings import ExtrapolationWarning, is_inner_step, warn
from .._validation.extrapolation import OUTSIDE_SHARE
from .._validation.parameters import check_flag
from ._date_regressor import N_ALTERNATIVES
from ._paths import check_states, check_table, warn_if_unrelated

#: A date is extrapolated if this share of the paths lies outside the fitting paths' range...
_SHARE_OF_ALL = 0.02
#: ...beyond this many times the share that a new sample of fitting paths would have there.
_BY_CHANCE = 4.0


class Walk:
    """Iterating yields each date's values: a row for the model, and then any alternatives."""

    def __init__(
        self,
        model: Any,
        states: Data,
        exercise_values: Data,
        *,
        physical: bool = False,
        with_errors: bool = False,
    ) -> None:
        check_flag(physical, "physical")
        self.states = check_new_states(model, states)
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
            self.payoffs = check_table(exercise_values, "exercise_values", self.states)
            warn_if_unrelated(self.payoffs, self.states, model.exercise_dates_)
        self.model, self.physical, self.with_errors = model, physical, with_errors
        self.stopping_dates = np.full(
            (1 + with_errors * N_ALTERNATIVES, n_paths), n_dates, np.int32
        )
        #: The paths that are still running at the date in hand, and lie outside the fitted range.
        self.is_outside = np.zeros(n_paths, bool)
        self.extrapolated: set[int] = set()

    def __iter__(self) -> Iterator[Array]:
        model, n_dates = self.model, self.states.shape[1]
        tasks = ((date, self.states[:, date].copy(), self.with_errors) for date in range(n_dates))
        options = {"n_jobs": model.n_jobs, "verbose": model.verbose, "label": "Dates"}
        holding = run_tasks(type(model).holding_values, (model,), tasks, n_dates, **options)
        for date, values in enumerate(holding):
            payoffs, has_stopped = self.payoffs[:, date], self.stopping_dates < date
            self.is_outside = is_outside(model, date, self.states[:, date]) & ~has_stopped[0]
            if values[0].any():  # Once nothing is left to pay, the states do not matter.
                self.judge(date, np.ones(len(payoffs)), _SHARE_OF_ALL)
            if date in model.exercise_dates_:
                self.stopping_dates[(payoffs > values) & ~has_stopped] = date
                values = np.maximum(values, payoffs)
            yield np.where(has_stopped, payoffs if self.physical else 0.0, values)

    def judge(self, date: int, masses: Array, allowed: float = OUTSIDE_SHARE) -> None:
        """Note the date if too much of these masses is on paths outside the fitted range."""
        by_chance = 2 * self.model.n_features_in_ / self.model.n_paths_
        is_many = self.is_outside.sum() > _BY_CHANCE * by_chance * len(masses)
        if is_many and masses @ self.is_outside > allowed * masses.sum():
            self.extrapolated.add(date)

    def warn_if_extrapolated(self) -> None:
        """Warn of the dates that were noted."""
        if not self.extrapolated or is_inner_step():
            return
        dates = sorted(self.extrapolated)
        runs = [[date for _, date in run] for _, run in groupby(enumerate(dates), _offset)]
        listed = ", ".join(f"{run[0]} to {run[-1]}" if run[1:] else str(run[0]) for run in runs)
        warn(
            f"The paths leave the range of the fitting paths at date{'s' * (len(dates) > 1)} "
            f"{listed}. Values there are extrapolated, and an error bar may not show how wrong "
            "they are. Start the fitting paths from a wider spread of states.",
            ExtrapolationWarning,
        )


def _offset(pair: tuple[int, int]) -> int:
    return pair[1] - pair[0]


def check_new_states(model: Any, states: Data) -> Array:
    """Return states with the dates and the features that the model was fitted on."""
    if not hasattr(model, "holding_values"):
        raise ValueError(f"model must be a fitted PathRegressor; got {model!r}.")
    check_is_fitted(model)
    states, (n_dates, n_features) = check_states(states), model.data_min_.shape
    if states.shape[1:] != (n_dates, n_features):
        raise ValueError(
            f"states must have shape (n_paths, {n_dates}, {n_features}), as in the fit; got "
            f"{states.shape}." + (len(states) == n_dates) * " The dates and paths may be swapped."
        )
    return states


def is_outside(model: Any, date: int, X: Array) -> Array:
    """Mark the states that lie outside the range of the fitting paths, by more than rounding."""
    low, high = model.data_min_[date], model.data_max_[date]
    margin = 1e-6 * np.maximum(np.abs(low), np.abs(high))
    return ((low - margin > X) | (high + margin < X)).any(axis=1)

"""Following a fitted exercise rule along paths."""

from typing import Any, NamedTuple

import numpy as np

from .._utils.typing import Array, Data
from .._validation.frames import plain
from .._validation.learners import quiet_values
from ..basis._polynomials import take_rows
from ..regressors import LSMCRegressor
from ._sampling import by_label


class Exercises(NamedTuple):
    """Each path's exercise date (-1 if it is never exercised), and the cash flow it receives."""

    dates: Array
    cash: Array


def holding_value(model: Any, X: Array) -> Array:
    """Return the estimated continuation value in states that have already been validated."""
    if type(model) is LSMCRegressor:
        return model.evaluate(X)
    return quiet_values(model, X, "the estimator")


def follow_rule(models: list[Any], states: Array, payoffs: Array) -> Exercises:
    """Exercise each path once its payoff is positive and exceeds the continuation value."""
    n_paths, n_dates = payoffs.shape
    dates, cash = np.full(n_paths, -1), np.zeros(n_paths)
    alive = np.ones(n_paths, dtype=bool)
    for date, model in enumerate(models):
        rows = np.flatnonzero(alive & (payoffs[:, date] > 0))
        if date < n_dates - 1:
            if model is None or not len(rows):
                continue
            holding = holding_value(model, take_rows(states[:, date], rows))
            rows = rows[take_rows(payoffs[:, date], rows) > holding]
        dates[rows] = date
        cash[rows] = take_rows(payoffs[:, date], rows)
        alive[rows] = False
    return Exercises(dates, cash)


def finite_array(given: Data, name: str) -> Array:
    """Return an array of finite numbers, of any shape."""
    try:
        array = np.asarray(plain(given), dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from error
    if not np.isfinite(array.sum()) and (bad := ~np.isfinite(array)).any():
        where = tuple(map(int, np.unravel_index(bad.argmax(), bad.shape)))
        raise ValueError(f"{name} contains NaN or infinity, first at index {where}.")
    return array


def check_paths(states: Data, payoffs: Data) -> tuple[Array, Array]:
    """Validate the paths, and return three-dimensional states and the matching payoffs."""
    payoffs = by_label(payoffs, states)
    states, payoffs = finite_array(states, "states"), finite_array(payoffs, "payoffs")
    if payoffs.ndim != 2 or states.ndim > 3 or states.shape[:2] != payoffs.shape or not states.size:
        raise ValueError(
            "states must have shape (n_paths, n_dates, n_features) and payoffs (n_paths, n_dates); "
            f"got {states.shape} and {payoffs.shape}."
        )
    return np.atleast_3d(states), payoffs

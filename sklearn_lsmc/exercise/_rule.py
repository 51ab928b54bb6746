"""The parts of an exercise rule that all fits share: following it, and testing it.

A fit that has seen a path leans toward that path's own future. A rule that is based on it looks
ahead, and seems to earn more than any real rule can. So a rule is fitted on held-out values, and
kept only if it gains from early exercise.
"""

import math
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from .._utils.typing import Array
from .._validation.learners import fit_clone, quiet_values
from .._validation.paths import FEWEST_TESTED
from ..basis._polynomials import take_rows
from ..regressors import LSMCRegressor

#: A learner is fitted again this many times, each time without one part of the paths. More parts
#: would give a slightly better rule, and take longer.
N_PARTS = 4
#: With fewer paths than this, leaving one out spoils a polynomial more than looking ahead does.
_FEWEST_PATHS = 100
#: With this many paths for each term of a polynomial, no path moves its own value noticeably.
_PLENTY_PER_TERM = 1_000
#: A path that all but decides its own value counts as having this leverage, to keep it finite.
_MOST_LEVERAGE = 0.99
#: The gains count as heavy-tailed if at most about this many paths dominate their sum of squares.
_FEW_DOMINANT_PATHS = 50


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


def held_out_values(model: Any, X: Array, y: Array, fitted: Array, parts: Array) -> Array:
    """Return each row's value from a fit without it, given the ``fitted`` values of all rows.

    A polynomial leaves out one row at a time, by a formula (Woo, Liu and Choi, 2024). Any other
    model is fitted again without each of the ``parts``.
    """
    if type(model) is LSMCRegressor:
        if not _FEWEST_PATHS <= len(y) < _PLENTY_PER_TERM * model.rank_:
            return fitted
        return y - (y - fitted) / (1 - model.leverages(X).clip(max=_MOST_LEVERAGE))
    values = fitted.copy()
    for part in np.unique(parts):
        own = parts == part
        # A learner such as nearest neighbours may refuse the few paths that are left.
        with suppress(ValueError):
            other, _ = fit_clone(model, "estimator", X[~own], y[~own], None)
            values[own] = quiet_values(other, X[own], "the estimator")
    return values


def gains_from_early_exercise(
    gains: Array, threshold: float, payoffs: Array | None, dates: Array
) -> bool:
    """Return whether the mean gain over holding to the end exceeds ``threshold`` standard errors.

    If the gains are heavy-tailed, a second test must pass as well. It needs the discounted
    ``payoffs`` of an option without other cash flows, and the ``dates`` at which it was exercised.
    It is skipped if ``payoffs`` is None.
    """
    if len(gains) < FEWEST_TESTED or threshold <= 0:
        return True
    if t_statistic(gains) <= threshold:
        return False
    squares = (gains / np.abs(gains).max()) ** 2
    if payoffs is None or squares.sum() ** 2 / (squares @ squares) > _FEW_DOMINANT_PATHS:
        return True
    # A sample tends to miss the rare, huge payoffs from holding, which makes early exercise look
    # better than it is. The change in the payoff over one date has a far lighter tail. If
    # exercising is right, waiting for one more date must lose money on average.
    early = np.flatnonzero((dates >= 0) & (dates < payoffs.shape[1] - 1))
    now, later = payoffs[early, dates[early]], np.maximum(payoffs[early, dates[early] + 1], 0.0)
    return t_statistic((now - later) / (now + np.median(now))) > threshold


def t_statistic(gains: Array) -> float:
    """Return by how many standard errors the mean of independent gains exceeds zero."""
    return float(gains.sum()) / (math.sqrt(gains @ gains) or 1.0)

"""Backward induction over simulated paths (Longstaff and Schwartz, 2001)."""

from collections.abc import Callable

import numpy as np

from .._utils.typing import Array
from ..basis._polynomials import take_rows
from ._rule import Exercises


def backward_induction(
    payoffs: Array, estimate: Callable[[int, Array], tuple[Array, Array]]
) -> Exercises:
    """Go backward through the dates, and exercise where the payoff exceeds the continuation value.

    ``estimate(date, cash)`` is given what each path receives after that date. It returns the rows
    that may be exercised, and the estimated continuation value of each.
    """
    n_paths, n_dates = payoffs.shape
    dates, cash = np.full(n_paths, -1), np.zeros(n_paths)
    for date in reversed(range(n_dates)):
        rows, holding = estimate(date, cash)
        now = take_rows(payoffs[:, date], rows)
        stop = np.flatnonzero(now > holding)
        rows = rows.take(stop)
        cash[rows], dates[rows] = now.take(stop), date
    return Exercises(dates, cash)

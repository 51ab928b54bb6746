"""Continuation values from fits that have not seen the path in question.

A fit that has seen a path leans toward that path's own future. A rule that is based on it looks
ahead, and seems to earn more than any real rule can.
"""

from contextlib import suppress
from typing import Any

import numpy as np

from .._utils.typing import Array
from .._validation.learners import fit_clone, quiet_values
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

"""A proxy as a table of monomials."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from .._formula import Factors, NoFormulaError, formula_of
from .._utils.typing import Data
from .._utils.warnings import warn
from .._validation.data import factor_names
from .._validation.learners import best_of, first_step, fitted_range
from .._validation.parameters import check_numbers
from ._monomials import monomials
from ._parts import parts_of

#: A warning is given if evaluating the table may keep fewer significant digits than this, which is
#: half of what a float holds.
_DIGITS = 8


def polynomial_terms(estimator: Any, *, center: Data = None) -> pd.DataFrame:
    """Write a proxy as a table of monomials in the raw risk factors.

    The table is meant for a cash-flow system or a spreadsheet. The value of a polynomial is the sum
    of ``coefficient * prod(factor ** exponent)`` over its rows. Some models consist of several
    polynomials, which the table's index distinguishes:

    - A :class:`~sklearn_lsmc.ResponseClusteredRegressor` is indexed by ``part`` and ``cluster``.
      Its value is the sum of ``softmax(gate) * local`` over the clusters. If the model clips its
      local predictions, ``local`` is first clipped between ``lower`` and ``upper``. After a joint
      fit, the sum is instead clipped between ``floor`` and ``cap``, if the table has these parts.
    - A :class:`~sklearn_lsmc.FeatureClusteredRegressor` is indexed in the same way. Its value is
      the ``local`` polynomial of the cluster with the highest ``score``.
    - An :class:`~sklearn_lsmc.AutoLSMCRegressor` or a
      :class:`~sklearn_lsmc.ResponseClusteredRegressorCV` is also indexed by ``model``. Its value is
      the sum of each model's value times its ``weight``. A model that is a single polynomial has
      the part ``polynomial``.

    Parameters
    ----------
    estimator : regressor
        A fitted polynomial or clustered regressor from this library, or a search over one. It must
        not contain a custom estimator that is not a polynomial. A Pipeline of a basis transformer
        and a polynomial regressor of degree one is also accepted.
    center : array-like of shape (n_features,), default=None
        If given, the monomials are powers of ``factor - center``. This avoids a loss of precision
        when a factor is far from zero compared with its spread. A warning says when it is needed.

    Returns
    -------
    DataFrame
        One row per term, with a column for each factor's exponent and a column ``coefficient``.

    Examples
    --------
    >>> from sklearn_lsmc import LSMCRegressor
    >>> X = pd.DataFrame({"rate": [0.0, 1.0, 2.0, 3.0]})
    >>> polynomial_terms(LSMCRegressor(2).fit(X, 1 + 2 * X.rate + 3 * X.rate**2)).round(8)
       rate  coefficient
    0     0          1.0
    1     1          2.0
    2     2          3.0
    """
    estimator = best_of(estimator)
    check_is_fitted(estimator)
    first = first_step(estimator)
    names = factor_names(first)
    try:
        parts = parts_of(formula_of(estimator, Factors(len(names))))
    except NoFormulaError as error:
        raise ValueError(
            f"{estimator!r} cannot be written as polynomials in the raw risk factors: {error}."
        ) from None
    if "coefficient" in names:
        raise ValueError(
            "A factor is named 'coefficient', which the table needs for its own column. Rename "
            "the factor."
        )
    if isinstance(center, pd.Series | Mapping):
        if set(center.keys()) == set(names):
            center = [center[name] for name in names]
        elif hasattr(first, "feature_names_in_") or isinstance(center, Mapping):
            raise ValueError(f"center must name the factors {names}; got {list(center.keys())}.")
    center = check_numbers(0.0 if center is None else center, "center", len(names))
    largest_offsets = np.abs(np.array(fitted_range(estimator) or [center + 1]) - center).max(axis=0)

    tables, places, worst = [], [], 0.0
    for place, basis, coef in parts:
        powers, raw = monomials(basis, coef, center)
        rounding = np.finfo(float).eps * np.abs(raw) @ (largest_offsets**powers).prod(axis=1)
        worst = max(worst, rounding / (np.linalg.norm(coef) or 1.0))
        tables.append(pd.DataFrame(powers, columns=names).assign(coefficient=raw))
        places += [place] * len(raw)
    if not worst < 10.0**-_DIGITS:
        warn(
            "In these units the terms nearly cancel, so the table may keep only "
            f"{max(-np.log10(worst), 0):.0f} digits of the prediction. Pass center= (such as the "
            "factors' means), or hand over a file from save_proxy."
        )
    table = pd.concat(tables, ignore_index=True)
    return table.set_axis(pd.MultiIndex.from_frame(pd.DataFrame(places))) if places[0] else table

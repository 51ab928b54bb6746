"""Detect features that are already polynomials, before a regressor expands them again."""

from itertools import islice
from typing import Any

import numpy as np
from sklearn.pipeline import Pipeline

from .._utils.typing import Array
from .._utils.warnings import is_inner_step, warn

#: The test needs this many more rows than columns, so that a fit cannot be exact by chance.
_SPARE_ROWS = 30
#: Only this many columns are examined. Expansions list their terms by degree, so the products of
#: the first factors come early.
_MOST_COLUMNS = 300
#: A product counts as a linear combination of the columns if the residuals have less than this
#: share of its standard deviation, which allows for rounding.
_ROUNDING = 1e-6
_TRANSFORMERS = (
    "OrthonormalBasisTransformer",
    "SingularBasisTransformer",
    "PolynomialFeatures",
    "SplineTransformer",
)

LOWER_THE_DEGREE = "Pass degree=1, or drop the transformer."
DROP_THE_TRANSFORMER = "Drop the transformer, and pass the risk factors themselves."


def warn_if_expanded(X: Array, remedy: str) -> None:
    """Warn if the columns of ``X`` are a polynomial or spline basis."""
    if X.shape[1] < 3 or is_inner_step():  # Two columns cannot hold a factor and two products.
        return
    X = X[:, :_MOST_COLUMNS]
    n_rows = X.shape[1] + _SPARE_ROWS
    # Take rows from all over the sample, since adjacent rows may be paths of the same scenario.
    X = np.unique(X[np.linspace(0, len(X) - 1, 2 * n_rows).astype(int)], axis=0)
    if len(X) >= n_rows and (_holds_products(X) or _starts_with_splines(X)):
        _warn(remedy)


def _holds_products(X: Array) -> bool:
    """Test whether the columns span the first factor's square and its product with the second."""
    X = X - X[0]
    X = X / np.maximum(np.abs(X).max(axis=0), 1e-300)
    factors = list(islice(filter(_is_continuous, X.T), 2))
    if len(factors) < 2:
        return False
    products = (factors[0] * np.array(factors)).T
    residuals = products - X @ np.linalg.lstsq(X, products)[0]
    return bool((residuals.std(axis=0) < _ROUNDING * products.std(axis=0)).all())


def _starts_with_splines(X: Array) -> bool:
    """Test for B-splines, which sum to one and whose first and last are never both non-zero."""
    ends = np.flatnonzero((np.abs(X.cumsum(axis=1) - 1) < _ROUNDING).all(axis=0))
    if not len(ends) or not ends[0]:
        return False
    splines = X[:, : ends[0] + 1]
    return not (splines[:, 0] * splines[:, -1]).any() and any(map(_is_continuous, splines.T))


def _is_continuous(column: Array) -> bool:
    """Rule out a column with few different values, such as a flag that equals its own square."""
    return len(np.unique(column)) > _SPARE_ROWS


def warn_if_pipeline_expands_twice(learner: Any) -> None:
    """Warn if a Pipeline that is used inside another estimator expands the factors twice.

    Its steps skip the checks on their data, so this looks at the types of the steps instead.
    """
    if not isinstance(learner, Pipeline) or is_inner_step():
        return
    *earlier, last = (step for _, step in learner.steps)
    is_expanded = any(type(step).__name__ in _TRANSFORMERS for step in earlier)
    if is_expanded and hasattr(last, "to_formula") and getattr(last, "degree", 1) not in (0, 1):
        _warn(LOWER_THE_DEGREE)


def _warn(remedy: str) -> None:
    warn(
        "The features are already polynomials in the risk factors, and this step will expand "
        f"them again. That gives far more terms than intended, and an unreliable tail. {remedy}"
    )

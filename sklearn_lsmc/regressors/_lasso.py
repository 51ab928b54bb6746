"""Term selection by the lasso (Chen, Sit and Wong, 2019)."""

import functools
from typing import Any, Literal

import numpy as np

from .._solvers.lasso import FoldGrams, LassoPath, search_penalty
from .._solvers.least_squares import factorise
from .._utils import limits
from .._utils.typing import Array, Data
from .._validation.data import as_counts, drop_unweighted
from .._validation.expansion import LOWER_THE_DEGREE, warn_if_expanded
from .._validation.learners import check_splits
from .._validation.parameters import check_flag, check_number, is_keyword
from ..basis._families import Marginals
from ..basis._terms import check_degree, list_terms
from ._base import PolynomialRegressor, SplittingRegressor


class LassoLSMCRegressor(SplittingRegressor, PolynomialRegressor):
    """A polynomial proxy for many possible terms and few rows, with terms selected by the lasso.

    The lasso chooses among the terms of
    ``OrthonormalBasisTransformer(degree, family="empirical")``. There may be more of these terms
    than rows. The method follows Chen, Sit and Wong (2019).

    Parameters
    ----------
    degree : int, default=3
        The highest total degree.
    alpha : float or "cv", default="cv"
        The penalty, on the scale of scikit-learn's ``Lasso``. With ``"cv"``, it is chosen by
        cross-validation.
    cv : int, splitter or iterable of splits, default=20
        The cross-validation folds. An integer gives folds of consecutive rows, so shuffle the data
        first if it is sorted.
    relax : bool, default=True
        Whether to refit the selected terms without a penalty, both in the final fit and in
        cross-validation. False gives the paper's method, whose shrinkage narrows the distribution
        of the values and so understates risk.

    Attributes
    ----------
    coef_ : ndarray of shape (n_terms,)
        The coefficients of the orthonormal terms, starting with the constant. There is one entry
        per polynomial term, not per factor, and ``powers_`` identifies the terms. Terms that were
        not selected have a coefficient of zero.
    powers_ : ndarray of shape (n_terms, n_features)
        Each term's degree in each factor.
    alpha_ : float
        The penalty used.
    alphas_, cv_errors_ : ndarray of shape (n_alphas,)
        The penalties that were tried, and their mean squared test errors. Both are empty if
        ``alpha`` is a number.
    rank_ : int
        The number of selected terms, including the constant.
    condition_number_ : float
        The condition number of the selected terms' Gram matrix.
    data_min_, data_max_ : ndarray of shape (n_features,)
        The minimum and maximum of each factor in the fitting data.

    Examples
    --------
    >>> X = np.random.default_rng(0).normal(size=(100, 10))
    >>> proxy = LassoLSMCRegressor().fit(X, 2 * X[:, 0] - X[:, 1])
    >>> len(proxy.coef_), proxy.rank_
    (286, 3)
    """

    _saved = ("alpha_", "alphas_", "cv_errors_")

    def __init__(
        self,
        degree: int = 3,
        *,
        alpha: float | Literal["cv"] = "cv",
        cv: Any = 20,
        relax: bool = True,
    ) -> None:
        self.degree = degree
        self.alpha = alpha
        self.cv = cv
        self.relax = relax

    def _check_parameters(self) -> None:
        check_degree(self.degree)
        if not is_keyword(self.alpha, "alpha", "cv"):
            check_number(self.alpha, "alpha", minimum=0)
        check_flag(self.relax, "relax")

    def _fit(self, X: Array, y: Array, weights: Array | None, groups: Data = None) -> None:
        degree, searched = self.degree, self.alpha == "cv"
        alpha = 0.0 if self.alpha == "cv" else float(self.alpha)
        if degree > 1:
            warn_if_expanded(X, LOWER_THE_DEGREE)
        weights = as_counts(weights)
        factors, responses, counts = drop_unweighted(X, y, weights)
        marginals = Marginals.of(factors, counts, degree)
        powers = list_terms(marginals.caps, degree, limit=limits.BASIS_TERMS)
        basis, y_origin = marginals.basis(powers), float(np.average(responses, weights=counts))
        blocks = functools.partial(basis.regression_blocks, X, y, weights, y_origin)

        splits = check_splits(self.cv, X, y, groups, weights) if searched else []
        grams = FoldGrams(blocks, len(X), len(basis), splits)
        self.alphas_, self.cv_errors_ = np.empty((2, 0))
        if searched:
            self.alphas_, self.cv_errors_, alpha = search_penalty(grams, self.relax)
        terms, shrunk, _ = LassoPath(grams).advance(alpha)

        rows = np.append(terms, len(basis))
        factor = factorise(lambda: (block[rows] for block in blocks()), len(X), len(terms))
        coef = np.zeros(len(basis))
        coef[terms] = factor.solve() if self.relax else shrunk
        coef[0] += y_origin
        self._set_polynomial(basis, coef, factor)
        self.alpha_ = alpha

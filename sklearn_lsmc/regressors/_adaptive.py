"""Adaptive forward selection, the method that life insurers use."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._utils import limits
from .._utils.typing import Array
from .._validation.data import as_counts, drop_unweighted, factor_names
from .._validation.expansion import warn_if_expanded
from .._validation.parameters import check_choice, check_flag, check_integer, check_number
from ..basis._families import Marginals
from ..basis._terms import name_terms
from ._base import PolynomialRegressor
from ._least_squares import ROUNDING_MARGIN, ROWS_PER_TERM, fit_polynomial
from ._selection import ForwardSelection, SelectionDesign
from ._term_rules import TermRules
from ._variance import NOISE_FREE, precisions

#: The pilot fit only supplies residuals for the variance model, so this many terms are enough.
_PILOT_TERMS = 30
#: With at least this many rows and factors, the selection is slow enough to gain from single
#: precision, and uses it where it is accurate enough. The final fit always uses double precision.
_SINGLE_ROWS, _SINGLE_FACTORS = 10_000, 6


class AdaptiveLSMCRegressor(PolynomialRegressor):
    """A proxy that is one short polynomial, with its terms chosen by forward selection.

    The fit starts from the constant, and adds the best candidate term for as long as AIC or BIC
    improves. A term becomes a candidate once all terms that divide it are in the model. For
    example, ``x * y`` needs both ``x`` and ``y``. :ref:`The manual <adaptive-selection>` explains
    how the search still finds ``x ** 2`` where ``x`` alone explains nothing.

    Parameters
    ----------
    criterion : {"aic", "bic"}, default="aic"
        The information criterion that decides when to stop. BIC gives fewer terms.
    max_terms : int, default=300
        The maximum number of terms, including the constant. The model also never has more terms
        than half the number of rows.
    max_degree : int or mapping, default=8
        The highest total degree of a term. A mapping instead gives the highest power of the factors
        that it names. The other factors are then limited to 8, and the total degree to 8 or the
        largest value in the mapping, whichever is higher.
    variance_model : bool, default=True
        Whether to weight each row by the inverse of its noise variance, both to select the terms
        and to fit them. The variance is estimated by regressing the log squared residuals of a
        first fit on a low-order polynomial.
    tol : float, default=0.0
        The selection stops when a term would lower the residual standard deviation by less than
        this share. This is the stopping rule of Ha (2018).
    include : list of mappings, default=None
        Terms that are always in the model, together with their divisors. Each term maps factors, by
        name or position, to their powers, as in ``{"equity": 2, "rate": 1}``.
    exclude : list of mappings, default=None
        Terms that are never in the model, written as for ``include``. Their multiples are excluded
        too.
    max_interaction : int, default=None
        The maximum number of different factors in one term. None means no limit.

    Attributes
    ----------
    coef_ : ndarray of shape (n_terms,)
        The coefficients of the orthonormal terms, in the order in which they were added. There is
        one entry per polynomial term, not per factor, and ``powers_`` identifies the terms.
    powers_ : ndarray of shape (n_terms, n_features)
        Each term's degree in each factor.
    history_ : DataFrame
        One row per step of the selection, with the ``term`` that was added, the ``criterion``
        (``n log(RSS / n)`` plus the penalty) and the ``residual_std``. With a variance model, the
        last two are computed from weighted residuals.
    rank_ : int
        The number of independent terms.
    condition_number_ : float
        The condition number of the Gram matrix.
    data_min_, data_max_ : ndarray of shape (n_features,)
        The minimum and maximum of each factor in the fitting data.

    Examples
    --------
    >>> X = np.random.default_rng(0).normal(size=(1_000, 5))
    >>> proxy = AdaptiveLSMCRegressor().fit(X, 2 * X[:, 3] + X[:, 3] ** 2)
    >>> proxy.history_["term"].tolist()
    ['1', 'P1(x3)', 'P2(x3)']
    """

    _saved = ("_history",)

    def __init__(
        self,
        *,
        criterion: str = "aic",
        max_terms: int = 300,
        max_degree: int | Mapping[Any, int] = 8,
        variance_model: bool = True,
        tol: float = 0.0,
        include: Any = None,
        exclude: Any = None,
        max_interaction: int | None = None,
    ) -> None:
        self.criterion = criterion
        self.max_terms = max_terms
        self.max_degree = max_degree
        self.variance_model = variance_model
        self.tol = tol
        self.include = include
        self.exclude = exclude
        self.max_interaction = max_interaction

    def _check_parameters(self) -> None:
        check_choice(self.criterion, "criterion", ("aic", "bic"))
        max_terms = check_integer(self.max_terms, "max_terms")
        limits.SELECTED_TERMS.check(max_terms, "The selection", "Lower max_terms.")
        check_flag(self.variance_model, "variance_model")
        check_number(self.tol, "tol", minimum=0, maximum=1)

    def _fit(self, X: Array, y: Array, weights: Array | None) -> None:
        if (self.max_degree, self.max_interaction) != (1, 1):
            warn_if_expanded(X, "Pass max_degree=1 and max_interaction=1, or drop the transformer.")
        X, y, counts = drop_unweighted(X, y, as_counts(weights))
        rules = TermRules(
            factor_names(self), self.max_degree, self.max_interaction, self.include, self.exclude
        )
        max_degree, allows = rules.max_degree, rules.allows if rules.restricts else None

        marginals = Marginals.of(X, counts, max(max_degree, 2))
        max_terms = min(self.max_terms, int(marginals.mass * ROUNDING_MARGIN / ROWS_PER_TERM))
        forced = rules.forced(marginals.caps, max_terms)
        bic = math.log(marginals.mass)
        single = len(X) >= _SINGLE_ROWS and X.shape[1] >= _SINGLE_FACTORS
        design, weights = SelectionDesign(marginals, X, y, counts, single), counts
        if self.variance_model:
            pilot = ForwardSelection(design, min(max_terms, _PILOT_TERMS), max_degree)
            steps = pilot.run(bic)
            least_std = NOISE_FREE * steps[0].residual_std
            if steps[-1].residual_std > least_std and least_std**2 > np.finfo(float).tiny:
                repeats = 1.0 if counts is None else counts
                squares = pilot.residuals().astype(np.float64) ** 2 / repeats
                weights = repeats * precisions(marginals, X, squares, counts)
                design.reweigh(weights)
        selection = ForwardSelection(design, max_terms, max_degree, allows)
        steps = selection.run(2.0 if self.criterion == "aic" else bic, self.tol, forced)
        if missing := set(forced) - selection.chosen:
            raise ValueError(
                f"include needs the term with the powers {min(missing)}, but in this data it is a "
                "linear combination of other terms. Remove it and its multiples from include."
            )

        basis = marginals.basis(np.array([step.term for step in steps], dtype=np.intp))
        coef, factor = fit_polynomial(basis, X, y, weights)
        self._set_polynomial(basis, coef, factor)
        self._history = np.array([(step.criterion, step.residual_std) for step in steps])

    @property
    def history_(self) -> pd.DataFrame:
        # This is built on demand, so that a pickle does not depend on the version of pandas.
        history = pd.DataFrame(self._history, columns=["criterion", "residual_std"])
        history.insert(0, "term", name_terms(self.powers_, factor_names(self)))
        return history.rename_axis("step")

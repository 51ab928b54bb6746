"""Adaptive forward selection, the method that life insurers use."""

import math
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd

from .._solvers.forward import ForwardSelection
from .._utils import limits
from .._utils.typing import Data
from .._validation.data import as_counts, drop_unweighted, factor_names, validate_sample
from .._validation.expansion import warn_if_expanded
from .._validation.parameters import check_choice, check_flag, check_integer, check_number
from ..basis._families import Marginals
from ..basis._terms import name_terms
from ._base import PolynomialRegressor
from ._least_squares import fit_polynomial
from ._selection_design import SelectionDesign
from ._term_rules import TermRules
from ._variance import NOISE_FREE, precisions

#: No model has more terms than half the rows: the criteria mean nothing near saturation.
_ROWS_PER_TERM = 2
#: The fit whose residuals train the variance model needs only the terms that matter most.
_PILOT_TERMS = 30
#: From this many rows and factors, the terms are selected in single precision where it serves.
#: They are always fitted in double precision.
_SINGLE_ROWS, _SINGLE_FACTORS = 10_000, 6


class AdaptiveLSMCRegressor(PolynomialRegressor):
    """A polynomial grown one term at a time, for as long as a criterion improves.

    It starts from the constant. A term is a candidate once all terms that divide it are in, and
    the best candidate is added. When none helps, a term just beyond them that matters by five
    standard errors is added with its missing divisors, so symmetric shapes are not missed.

    Parameters
    ----------
    criterion : {"aic", "bic"}, default="aic"
        BIC gives fewer terms.
    max_terms : int, default=300
        The most terms, the constant included. There are never more than half the rows.
    max_degree : int or mapping, default=8
        The highest total degree of a term. A mapping gives the highest power of some factors;
        the others, and the total, then stay at 8, or at the mapping's highest for the total.
    variance_model : bool, default=True
        Whether to regress a first fit's log squared residuals on a low-order polynomial, and
        select and fit with inverse-variance weights.
    tol : float, default=0.0
        Ha's rule: stop when a term would lower the residual deviation by less than this share.
    include : list of mappings, default=None
        Terms that are always in, such as ``{"equity": 2, "rate": 1}``, with all that divide them.
        A factor is given by name or position.
    exclude : list of mappings, default=None
        Terms that are never in, and neither are their multiples.
    max_interaction : int, default=None
        The most factors in one term.

    Attributes
    ----------
    coef_ : ndarray of shape (n_terms,)
        The coefficients of the orthonormal terms, in the order they were added.
    powers_ : ndarray of shape (n_terms, n_features)
        Each term's degree in each factor.
    history_ : DataFrame
        A row a step: the ``term`` added, the ``criterion``, ``n log(RSS / n)`` plus its
        penalty, and the ``residual_std``. Both are weighted if there is a variance model.
    rank_ : int
        The number of independent terms.
    condition_number_ : float
        The condition number of the Gram matrix.
    data_min_, data_max_ : ndarray of shape (n_features,)
        The range of the fitting data.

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

    def fit(self, X: Data, y: Data, sample_weight: Data = None) -> Self:
        """Select the terms and fit them.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Raw risk factors.
        y : array-like of shape (n_samples,)
            Noisy values.
        sample_weight : array-like of shape (n_samples,), default=None
            How many times each row counts.

        Returns
        -------
        self
            The fitted regressor.
        """
        check_choice(self.criterion, "criterion", ("aic", "bic"))
        max_terms = check_integer(self.max_terms, "max_terms")
        limits.SELECTED_TERMS.check(max_terms, "The selection", "Lower max_terms.")
        check_flag(self.variance_model, "variance_model")
        tol = check_number(self.tol, "tol", minimum=0, maximum=1)
        X, y, counts = validate_sample(self, X, y, sample_weight)
        if (self.max_degree, self.max_interaction) != (1, 1):
            warn_if_expanded(X, "Pass max_degree=1 and max_interaction=1, or drop the transformer.")
        X, y, counts = drop_unweighted(X, y, as_counts(counts))
        rules = TermRules.of(
            factor_names(self), self.max_degree, self.max_interaction, self.include, self.exclude
        )
        max_degree, allows = rules.max_degree, rules.allows if rules.restricts else None

        marginals = Marginals.of(X, counts, max(max_degree, 2))
        max_terms = min(max_terms, int(marginals.mass / _ROWS_PER_TERM + 1e-9))
        forced = rules.forced(marginals.caps, max_terms)
        bic = math.log(marginals.mass)
        single = len(X) >= _SINGLE_ROWS and X.shape[1] >= _SINGLE_FACTORS
        design, weights = SelectionDesign(marginals, X, y, counts, single), counts
        if self.variance_model:
            pilot = ForwardSelection(design, min(max_terms, _PILOT_TERMS), max_degree)
            steps = pilot.run(bic)
            if steps[-1].residual_std > NOISE_FREE * steps[0].residual_std > 1e-150:
                repeats = 1.0 if counts is None else counts
                squares = pilot.residuals().astype(np.float64) ** 2 / repeats
                weights = repeats * precisions(marginals, X, squares, counts)
                design.reweigh(weights)
        selection = ForwardSelection(design, max_terms, max_degree, allows)
        steps = selection.run(2.0 if self.criterion == "aic" else bic, tol, forced)
        if missing := set(forced) - selection.chosen:
            raise ValueError(
                f"include needs the powers {min(missing)}, which other terms duplicate."
            )

        basis = marginals.basis(np.array([step.term for step in steps], dtype=np.intp))
        coef, factor = fit_polynomial(basis, X, y, weights)
        self._set_polynomial(basis, coef, factor)
        self._history = np.array([(step.criterion, step.residual_std) for step in steps])
        self.data_min_, self.data_max_ = marginals.low, marginals.high
        return self

    @property
    def history_(self) -> pd.DataFrame:
        # Built on demand, so that a pickle does not depend on the version of pandas.
        history = pd.DataFrame(self._history, columns=["criterion", "residual_std"])
        history.insert(0, "term", name_terms(self.powers_, factor_names(self)))
        return history.rename_axis("step")

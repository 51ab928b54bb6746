"""Two-pass weighted regression (Broadie, Du and Moallemi, 2011)."""

import math
from typing import Any, Literal, Self

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr, softmax

from .._formula import Node, formula_of
from .._utils.parallel import root_seed, stream
from .._utils.typing import Array, Data
from .._utils.warnings import warn
from .._validation.data import (
    as_counts,
    as_fitted,
    check_factors,
    drop_unweighted,
    validate_sample,
)
from .._validation.expansion import LOWER_THE_DEGREE, warn_if_expanded
from .._validation.learners import check_learner, fit_clone, quiet_values, stages, weight_keywords
from .._validation.parameters import check_number, is_keyword
from ..basis._terms import check_degree
from ..measures import ExceedanceProbability, ExpectedShortfall, RiskMeasure, check_measure
from ._base import PolynomialRegressor, ProxyRegressor
from ._lsmc import LSMCRegressor

#: The weights change over this many standard errors of the first pass. Much narrower, and the
#: second pass chases the first one's noise.
_WIDTH = 8.0
#: The weight far from the tail, which keeps the second pass determined there.
_FLOOR = 1e-3
#: A learner with no formula for its standard error is refitted to halves this many times.
_HALVINGS = 3
_DELEGATED = "coef_", "powers_", "rank_", "condition_number_"


class WeightedTwoPassRegressor(ProxyRegressor):
    """A proxy refitted with weights on the scenarios that decide a risk figure.

    A first, ordinary fit locates the tail. For expected shortfall and expected excess the second
    fit weighs the whole tail; for VaR and probabilities, the scenarios around the threshold.
    This removes most of the bias of too simple a model in that figure, and makes the proxy
    worse everywhere else.

    Parameters
    ----------
    measure : RiskMeasure, default=None
        The figure; None is ``ExpectedShortfall(0.9)``. A level is located among the fitting
        scenarios, so they should follow the real-world law. If they do not, give a threshold.
    degree : int, default=2
        The degree of the built-in polynomial.
    estimator : regressor, default=None
        Replaces the polynomial and ``degree``. It must take ``sample_weight``.
    gamma : float or "auto", default="auto"
        The paper's Gamma: the weights change over ``gamma / sqrt(n_samples)`` units of value.
        ``"auto"`` makes that eight standard errors of the first pass.

    Attributes
    ----------
    first_pass_, estimator_ : regressor
        The unweighted fit, and the weighted one that predicts.
    threshold_ : float
        The value at which the tail starts.
    gamma_ : float
        The Gamma used.
    coef_, powers_, rank_, condition_number_
        Those of ``estimator_``, where it has them.
    data_min_, data_max_ : ndarray of shape (n_features,)
        The range of the fitting data.

    Examples
    --------
    >>> from sklearn_lsmc.simulators import PutSimulator
    >>> X, y = PutSimulator().sample(100_000, random_state=0)
    >>> proxy = WeightedTwoPassRegressor(ExpectedShortfall(0.9, tail="lower")).fit(X, y)
    >>> round(proxy.threshold_, 1)
    0.8
    """

    _saved = ("estimator_", "first_pass_", "threshold_", "gamma_")

    def __init__(
        self,
        measure: RiskMeasure | None = None,
        *,
        degree: int = 2,
        estimator: Any = None,
        gamma: float | Literal["auto"] = "auto",
    ) -> None:
        self.measure = measure
        self.degree = degree
        self.estimator = estimator
        self.gamma = gamma

    def fit(self, X: Data, y: Data, sample_weight: Data = None) -> Self:
        """Fit both passes.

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
        measure = check_measure(self.measure, ExpectedShortfall(0.9))
        automatic = is_keyword(self.gamma, "gamma", "auto")
        gamma = 0.0 if automatic else check_number(self.gamma, "gamma", above=0)
        check_learner(self.estimator, "estimator", "predict")
        model = LSMCRegressor(self.degree) if self.estimator is None else self.estimator
        if not weight_keywords(model):
            raise ValueError(f"estimator={model!r} takes no sample_weight, which pass two needs.")
        X, y, counts = validate_sample(self, X, y, sample_weight)
        if self.estimator is None and check_degree(self.degree) > 1:
            warn_if_expanded(X, LOWER_THE_DEGREE)
        X, y, counts = drop_unweighted(X, y, as_counts(counts))
        self.data_min_, self.data_max_ = X.min(axis=0), X.max(axis=0)

        first, _ = fit_clone(model, "estimator", as_fitted(self, X), y, counts)
        fitted = quiet_values(first, as_fitted(self, X), "the first pass")
        threshold = measure.tail_start(fitted, counts)
        root_n = math.sqrt(len(y) if counts is None else counts.sum())
        if automatic:
            gamma = _WIDTH * root_n * self._standard_error(model, first, X, y, fitted, counts)
        self.first_pass_ = self.estimator_ = first
        self.threshold_, self.gamma_ = threshold, gamma

        beyond = measure.sign * (fitted - threshold)
        if beyond.max() < 0 or beyond.min() > 0:
            warn(
                f"No prediction reaches the threshold {self.threshold_:g}: the first pass runs "
                f"from {fitted.min():g} to {fitted.max():g}, so it is kept. Check the measure's "
                "threshold and tail."
            )
        elif gamma > 1e-9 * root_n * np.ptp(y) > 0:  # An exact first pass needs no second.
            beyond *= root_n / gamma
            if isinstance(measure, ExceedanceProbability):
                beyond -= _crossing(beyond, measure.sign * (y - threshold), counts)
            relevance = ndtr(beyond) if measure.averages_tail else np.exp(-(beyond**2) / 2)
            weights = _FLOOR + relevance
            if counts is not None:
                weights *= counts
            weights *= root_n**2 / weights.sum()
            self.estimator_, _ = fit_clone(model, "estimator", as_fitted(self, X), y, weights)
        return self

    def evaluate(self, X: Array) -> Array:
        """Return the value in each row of an array that is already checked."""
        return self.estimator_.predict(as_fitted(self, X))

    def to_formula(self, inputs: Node) -> Node:
        """Return the second pass."""
        return formula_of(self.estimator_, inputs)

    def __getattr__(self, name: str) -> Any:
        if name in _DELEGATED and "estimator_" in vars(self):
            return getattr(self.estimator_, name)
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    def _standard_error(
        self, model: Any, first: Any, X: Array, y: Array, fitted: Array, counts: Array | None
    ) -> float:
        """Return the root mean squared standard error of the first pass's predictions."""
        *_, (last, factors) = stages(first, as_fitted(self, X))
        if isinstance(last, PolynomialRegressor):
            return last.sandwich_error(check_factors(factors), y - fitted, counts)
        # Two halves' fits differ by twice the standard error of the fit to all rows.
        rng, gaps = stream(root_seed(0)), []
        for _ in range(_HALVINGS):
            halves = []
            for rows in map(np.sort, np.array_split(rng.permutation(len(y)), 2)):
                weights = None if counts is None else counts[rows]
                half, _ = fit_clone(model, "estimator", as_fitted(self, X[rows]), y[rows], weights)
                halves.append(quiet_values(half, as_fitted(self, X)))
            gaps.append(np.average((halves[0] - halves[1]) ** 2, weights=counts))
        return math.sqrt(np.mean(gaps)) / 2


def _crossing(beyond: Array, excess: Array, counts: Array | None) -> float:
    """Return where, along the first pass, the responses' local mean crosses the threshold.

    A biased first pass reaches the threshold in the wrong scenarios, and a narrow bell around
    those would leave the right ones to extrapolation.
    """

    def local_mean(centre: float) -> float:
        return float(np.average(excess, weights=softmax(-((beyond - centre) ** 2) / 2) * repeats))

    repeats = 1.0 if counts is None else counts
    side = local_mean(0.0)
    near, end = 0.0, beyond.min() if side > 0 else beyond.max()
    for far in end * 2.0 ** np.arange(-6, 1):
        if local_mean(far) * side <= 0:
            return float(brentq(local_mean, near, far, xtol=0.01))
        near = far
    return 0.0

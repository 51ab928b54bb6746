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
    check_scenario_weight,
    drop_unweighted,
    validate_sample,
)
from .._validation.expansion import LOWER_THE_DEGREE, warn_if_expanded
from .._validation.extrapolation import warn_if_tail_is_extrapolated
from .._validation.learners import check_learner, fit_clone, quiet_values, stages
from .._validation.parameters import check_number, is_keyword
from .._validation.weight_routing import weight_keywords
from ..basis._terms import check_degree
from ..measures import ExceedanceProbability, ExpectedShortfall, RiskMeasure, check_measure
from ._base import PolynomialRegressor, ProxyRegressor
from ._lsmc import LSMCRegressor

#: The weights change over this many standard errors of the first pass. If they changed much more
#: abruptly, the second pass would follow the noise of the first.
_WIDTH = 8.0
#: The weight of rows far from the tail. It is positive so that the second pass is still determined
#: there.
_FLOOR = 1e-3
#: If an estimator has no formula for its standard error, it is refitted to the halves of this many
#: random splits. A rough estimate is enough, and each split costs two fits.
_N_HALF_SPLITS = 3
#: If the weights would change over less than this share of the range of ``y``, the first pass is
#: exact up to rounding and needs no second pass.
_EXACT_FIT = 1e-9
#: The search for the crossing point doubles its distance this many times to reach the end of the
#: data. It starts close by, so that it finds the nearest crossing.
_CROSSING_DOUBLINGS = 6
#: The crossing point is located to this share of the weights' width. Greater accuracy would hardly
#: change the weights.
_CROSSING_TOLERANCE = 0.01
#: The fitted attributes that are looked up on the second pass.
_DELEGATED = "coef_", "powers_", "rank_", "condition_number_"


class WeightedTwoPassRegressor(ProxyRegressor):
    """A proxy for one particular risk figure, fitted with extra weight on the relevant scenarios.

    A first, ordinary fit locates the tail, and a second fit is weighted towards it. For expected
    shortfall and expected excess, the weight goes to the whole tail. For VaR and probabilities, it
    goes to the scenarios around the threshold. If the model is too simple, this removes most of its
    bias in that figure, but makes the proxy worse everywhere else. The method follows Broadie, Du
    and Moallemi (2011).

    Parameters
    ----------
    measure : RiskMeasure, default=None
        The risk measure that the proxy is meant for. None means ``ExpectedShortfall(0.9)``. For a
        measure with a level, the quantile is taken over ``scenarios``, or over the fitting
        scenarios if there are none.
    degree : int, default=2
        The degree of the built-in polynomial.
    estimator : regressor, default=None
        A regressor to use instead of the polynomial, in which case ``degree`` is ignored. Its
        ``fit`` must accept ``sample_weight``.
    gamma : float or "auto", default="auto"
        The paper's Gamma, which sets how gradually the weights change around the threshold. They
        change over a distance of ``gamma / sqrt(n_samples)``, in the units of ``y``. ``"auto"``
        sets that distance to eight standard errors of the first pass.
    scenarios : array-like of shape (n_scenarios, n_features), default=None
        The real-world scenarios. Pass them whenever the fitting scenarios follow another
        distribution, such as a wider or a uniform one. They must have the same columns and units as
        the ``X`` that this regressor receives, so put any scaler inside ``estimator``.
    scenario_weight : array-like of shape (n_scenarios,), default=None
        The probability of each of those scenarios, up to a common factor.

    Attributes
    ----------
    first_pass_, estimator_ : regressor
        The first fit, and the weighted second fit that makes the predictions.
    threshold_ : float
        The value at which the tail starts.
    gamma_ : float
        The value of ``gamma`` that was used.
    coef_, powers_, rank_, condition_number_
        The attributes of the same names of ``estimator_``, if it has them. For the built-in
        polynomial, ``coef_`` has one entry per polynomial term, not per factor, and ``powers_``
        identifies the terms.
    data_min_, data_max_ : ndarray of shape (n_features,)
        The minimum and maximum of each factor in the fitting data.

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
        scenarios: Data = None,
        scenario_weight: Data = None,
    ) -> None:
        self.measure = measure
        self.degree = degree
        self.estimator = estimator
        self.gamma = gamma
        self.scenarios = scenarios
        self.scenario_weight = scenario_weight

    def fit(self, X: Data, y: Data, sample_weight: Data = None) -> Self:
        """Fit both passes.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The risk factors in their original units, with one row per scenario.
        y : array-like of shape (n_samples,)
            The simulated value of each scenario, which may be noisy.
        sample_weight : array-like of shape (n_samples,), default=None
            The weight of each row, read as the number of times that the row counts.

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
            raise ValueError(
                f"estimator={model!r} takes no sample_weight, which the second pass needs. Use a "
                "regressor whose fit method accepts it, and has not declined it."
            )
        X, y, counts = validate_sample(self, X, y, sample_weight)
        if self.estimator is None and check_degree(self.degree) > 1:
            warn_if_expanded(X, LOWER_THE_DEGREE)
        X, y, counts = drop_unweighted(X, y, as_counts(counts))
        self.data_min_, self.data_max_ = X.min(axis=0), X.max(axis=0)
        scenarios, scenario_weight = self._checked_scenarios()

        first, _ = fit_clone(model, "estimator", as_fitted(self, X), y, counts)
        fitted = quiet_values(first, as_fitted(self, X), "the first pass")
        if scenarios is None:
            threshold = measure.tail_start(fitted, counts)
        else:
            values = quiet_values(first, as_fitted(self, scenarios), "the first pass")
            threshold = measure.tail_start(values, scenario_weight)
            in_tail = measure.sign * values >= measure.sign * threshold
            warn_if_tail_is_extrapolated(self, as_fitted(self, scenarios), in_tail, scenario_weight)
        root_n = math.sqrt(len(y) if counts is None else counts.sum())
        if automatic:
            gamma = _WIDTH * root_n * self._standard_error(model, first, X, y, fitted, counts)
        self.first_pass_ = self.estimator_ = first
        self.threshold_, self.gamma_ = threshold, gamma

        distance = measure.sign * (fitted - threshold)
        if distance.max() < 0 or distance.min() > 0:
            warn(
                f"No prediction reaches the threshold {self.threshold_:g}. The predictions of the "
                f"first pass range from {fitted.min():g} to {fitted.max():g}, so the second pass "
                "is skipped. Check the measure's threshold and tail."
            )
        elif gamma > _EXACT_FIT * root_n * np.ptp(y) > 0:
            distance *= root_n / gamma
            if isinstance(measure, ExceedanceProbability):
                distance -= _crossing(distance, measure.sign * (y - threshold), counts)
            relevance = ndtr(distance) if measure.averages_tail else np.exp(-(distance**2) / 2)
            weights = _FLOOR + relevance
            if counts is not None:
                weights *= counts
            weights *= root_n**2 / weights.sum()
            self.estimator_, _ = fit_clone(model, "estimator", as_fitted(self, X), y, weights)
        return self

    def evaluate(self, X: Array) -> Array:
        """Evaluate the proxy on an array that has already been validated."""
        return self.estimator_.predict(as_fitted(self, X))

    def to_formula(self, inputs: Node) -> Node:
        """Return the formula of the second pass."""
        return formula_of(self.estimator_, inputs)

    def __getattr__(self, name: str) -> Any:
        if name in _DELEGATED and "estimator_" in vars(self):
            return getattr(self.estimator_, name)
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    def _checked_scenarios(self) -> tuple[Array | None, Array | None]:
        if self.scenarios is None:
            if self.scenario_weight is not None:
                raise ValueError("scenario_weight is given without scenarios. Pass those too.")
            return None, None
        if not hasattr(self.scenarios, "columns") and np.ndim(self.scenarios) != 2:
            raise ValueError(
                "scenarios must be a table with a row per scenario and a column per factor; got "
                f"{np.ndim(self.scenarios)} dimensions."
            )
        scenarios = check_factors(
            self.scenarios, getattr(self, "feature_names_in_", None), "scenarios"
        )
        if scenarios.shape[1] != self.n_features_in_:
            raise ValueError(
                f"scenarios has {scenarios.shape[1]} columns and X has {self.n_features_in_}. If a "
                "Pipeline transforms X first, move those steps into estimator."
            )
        return scenarios, check_scenario_weight(self.scenario_weight, self.scenarios)

    def _standard_error(
        self, model: Any, first: Any, X: Array, y: Array, fitted: Array, counts: Array | None
    ) -> float:
        """Return the root mean squared standard error of the first pass's predictions."""
        *_, (last, factors) = stages(first, as_fitted(self, X))
        if isinstance(last, PolynomialRegressor):
            return last.sandwich_error(check_factors(factors), y - fitted, counts)
        # The difference between the fits to two halves has a standard deviation of twice the
        # standard error of the fit to all rows.
        rng, gaps = stream(root_seed(0)), []
        for _ in range(_N_HALF_SPLITS):
            halves = []
            for rows in map(np.sort, np.array_split(rng.permutation(len(y)), 2)):
                weights = None if counts is None else counts[rows]
                half, _ = fit_clone(model, "estimator", as_fitted(self, X[rows]), y[rows], weights)
                halves.append(quiet_values(half, as_fitted(self, X)))
            gaps.append(np.average((halves[0] - halves[1]) ** 2, weights=counts))
        return math.sqrt(np.mean(gaps)) / 2


def _crossing(distance: Array, excess: Array, counts: Array | None) -> float:
    """Return the ``distance`` at which the local mean of the responses crosses the threshold.

    A biased first pass reaches the threshold in the wrong scenarios. If the weights were
    concentrated on those, the second pass would have to extrapolate to the right ones.
    """

    def local_mean(centre: float) -> float:
        return float(np.average(excess, weights=softmax(-((distance - centre) ** 2) / 2) * repeats))

    repeats = 1.0 if counts is None else counts
    side = local_mean(0.0)
    near, end = 0.0, distance.min() if side > 0 else distance.max()
    for far in end * 2.0 ** np.arange(-_CROSSING_DOUBLINGS, 1):
        if local_mean(far) * side <= 0:
            return float(brentq(local_mean, near, far, xtol=_CROSSING_TOLERANCE))
        near = far
    return 0.0

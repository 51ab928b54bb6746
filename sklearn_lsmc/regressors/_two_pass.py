"""Two-pass weighted regression (Broadie, Du and Moallemi, 2011)."""

import math
from functools import cache, partial
from typing import Any, Literal

import numpy as np
from sklearn.multioutput import MultiOutputRegressor

from .._formula import Node, formula_of
from .._utils.limits import ROUNDING
from .._utils.typing import Array, Data
from .._utils.warnings import warn
from .._validation.data import (
    as_counts,
    as_fitted,
    check_factors,
    check_scenario_weight,
    drop_unweighted,
)
from .._validation.expansion import LOWER_THE_DEGREE, warn_if_expanded
from .._validation.extrapolation import warn_if_tail_is_extrapolated
from .._validation.learners import check_learner, final_step
from .._validation.parameters import check_number, is_keyword
from .._validation.weight_routing import takes_weights
from ..basis._terms import check_degree
from ..measures import ExpectedShortfall, RiskMeasure, check_measure
from ._base import ProxyRegressor
from ._lsmc import LSMCRegressor
from ._tail_weights import Rows, Tail, fitted_halves, second_pass_helps, standard_error
from ._wrapping import Fits, output_of

#: The weights change over this many standard errors of the first pass. If they changed much more
#: abruptly, the second pass would follow the noise of the first.
_WIDTH = 8.0
#: Without a measure, the weight goes to both of these tails.
_BOTH_TAILS = ExpectedShortfall(0.9), ExpectedShortfall(0.9, tail="lower")
#: Real-world scenarios in the units of the fitting scenarios have between these multiples of their
#: spread. A box at four standard deviations gives 0.43.
_PLAUSIBLE_SPREADS = 0.25, 2.0
#: The fitted attributes that are looked up on the second pass.
_DELEGATED = "coef_", "powers_", "rank_", "condition_number_"


class WeightedTwoPassRegressor(ProxyRegressor):
    """A proxy for one particular risk figure, fitted with extra weight on the relevant scenarios.

    A first, ordinary fit locates the tail, and a second fit is weighted towards it. If the model is
    too simple, this removes most of its bias in that figure, but makes the proxy worse everywhere
    else. Unless the model is a fixed polynomial, the second fit is only kept if held-out rows
    clearly support it. See :doc:`/methods/two_pass`, and Broadie, Du and Moallemi (2011).

    If ``y`` has several columns, the measure applies to their sum, and all of them get the same
    weights.

    Parameters
    ----------
    measure : RiskMeasure, default=None
        The risk measure that the proxy is meant for. None means the worst tenth of the scenarios in
        both tails. For a measure with a level, the quantile is taken over ``scenarios``, or over
        the fitting scenarios if there are none.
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
        the ``X`` that this regressor receives, so put any scaler inside ``estimator``. An ``X``
        that has evidently been through a scaler is refused.
    scenario_weight : array-like of shape (n_scenarios,), default=None
        The probability of each of those scenarios, up to a common factor.

    Attributes
    ----------
    first_pass_, estimator_ : regressor
        The first fit, and the fit that makes the predictions. That is the weighted second fit, or
        the first fit itself if the second did not help.
    threshold_ : float
        The value at which the tail starts. Without a measure, it is that of the upper tail.
    gamma_ : float
        The value of ``gamma`` that was used.
    coef_, powers_, rank_, condition_number_
        The attributes of the same names of ``estimator_``, if it has them. For the built-in
        polynomial, ``coef_`` has one entry per polynomial term, not per factor, and ``powers_``
        identifies the terms.
    outputs_ : dict
        If ``y`` has several columns, the proxy of each, by name. These hold the two passes, and
        their ``threshold_`` and ``gamma_`` are those of the sum.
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

    def _check_parameters(self) -> None:
        if not is_keyword(self.gamma, "gamma", "auto"):
            check_number(self.gamma, "gamma", above=0)
        check_learner(self.estimator, "estimator", "predict")
        if self.estimator is not None and not takes_weights(self.estimator):
            raise ValueError(
                f"estimator={self.estimator!r} takes no sample_weight, which the second pass "
                "needs. Use a regressor whose fit method accepts it, and has not declined it."
            )

    def _fit(self, X: Array, y: Array, weights: Array | None) -> None:
        first, second, self.threshold_, self.gamma_ = self._fit_passes(X, y, weights)
        self.first_pass_, self.estimator_ = first.outputs[0], second.outputs[0]

    def _fit_outputs(
        self, X: Array, columns: dict[str, Array], weights: Array | None, *_: Any
    ) -> None:
        y = np.column_stack(list(columns.values()))
        first, second, threshold, gamma = self._fit_passes(X, y, weights, *columns)
        # The scenarios locate the tail of the sum, so a file need not hold them for every output.
        without = {"scenarios": None, "scenario_weight": None}
        output = partial(output_of, self, without, threshold_=threshold, gamma_=gamma)
        passes = zip(columns, first.outputs, second.outputs, strict=True)
        outputs = {name: output(first_pass_=one, estimator_=other) for name, one, other in passes}
        self._set_outputs(outputs, X, columns, weights)
        if second.total_shares is not None:
            self.total_ = output(first_pass_=first.total, estimator_=second.total)
            self.total_shares_ = second.total_shares

    def _fit_passes(
        self, X: Array, y: Array, weights: Array | None, *names: str
    ) -> tuple[Fits, Fits, float, float]:
        """Return both passes, the threshold and gamma. ``y`` has a column for each of any names."""
        measures = _BOTH_TAILS if self.measure is None else (check_measure(self.measure),)
        model = LSMCRegressor(self.degree) if self.estimator is None else self.estimator
        if self.estimator is None and check_degree(self.degree) > 1:
            warn_if_expanded(X, LOWER_THE_DEGREE)
        X, y, counts = drop_unweighted(X, y, as_counts(weights))
        scenarios, scenario_weight = self._checked_scenarios(X)

        outputs = {name: y[:, j] for j, name in enumerate(names)}
        rows = Rows(X, y.sum(axis=1) if names else y, counts, partial(as_fitted, self), outputs)
        first = second = rows.fit(model)
        fitted = rows.values(first)
        located, masses = fitted, counts
        if scenarios is not None:
            located, masses = rows.values(first, scenarios), scenario_weight
        starts = [(measure, measure.tail_start(located, masses)) for measure in measures]
        if scenarios is not None:
            in_tail = np.any([m.sign * located >= m.sign * at for m, at in starts], axis=0)
            warn_if_tail_is_extrapolated(self, rows.table(scenarios), in_tail, masses)

        halves = cache(partial(fitted_halves, model, rows))
        root_n = math.sqrt(len(y) if counts is None else counts.sum())
        if self.gamma == "auto":
            gamma = _WIDTH * root_n * standard_error(first, rows, fitted, halves)
        else:
            gamma = float(self.gamma)

        if unreached := [at for _, at in starts if not fitted.min() <= at <= fitted.max()]:
            warn(
                f"No prediction reaches the threshold {unreached[0]:g}. The predictions of the "
                f"first pass range from {fitted.min():g} to {fitted.max():g}, so the second pass "
                "is skipped. Check the measure's threshold and tail."
            )
        elif gamma > ROUNDING * root_n * np.ptp(rows.y) > 0:  # Otherwise the first pass is exact.
            tails = [Tail.of(*pair, gamma / root_n, rows, fitted) for pair in starts]
            # A fixed polynomial gains in the figure even if single values get noisier, which a
            # test of their errors would hold against it.
            if _is_fixed_polynomial(model):
                second = rows.towards(tails, fitted).fit(model)
            elif second_pass_helps(model, tails, halves(0)):
                second = rows.towards(tails, fitted).fit(model)
                moved = rows.values(second, scenarios)
                if any(tail.has_strayed(located, moved, masses) for tail in tails):
                    second = first
        return first, second, starts[0][1], gamma

    def _evaluate(self, X: Array) -> Array:
        return self.estimator_.predict(as_fitted(self, X))

    def _formula(self, inputs: Node) -> Node:
        """Return the formula of the second pass."""
        return formula_of(self.estimator_, inputs)

    def __getattr__(self, name: str) -> Any:
        if name in _DELEGATED and "estimator_" in vars(self):
            return getattr(self.estimator_, name)
        if name in ("threshold_", "gamma_") and "outputs_" in vars(self):
            return getattr(next(iter(self.outputs_.values())), name)
        return super().__getattr__(name)

    def _checked_scenarios(self, X: Array) -> tuple[Array | None, Array | None]:
        if self.scenarios is None:
            if self.scenario_weight is not None:
                raise ValueError("scenario_weight is given without scenarios. Pass those too.")
            return None, None
        names = getattr(self, "feature_names_in_", None)
        scenarios = check_factors(self.scenarios, names, "scenarios")
        if scenarios.shape[1] != self.n_features_in_:
            raise ValueError(
                f"scenarios has {scenarios.shape[1]} columns and X has {self.n_features_in_}. If a "
                "Pipeline transforms X first, move those steps into estimator."
            )
        if _was_scaled_alone(X, scenarios):
            raise ValueError(
                "X looks as if it has been through a scaler, and scenarios may not have been. If a "
                "Pipeline scales X first, move that step into estimator. Otherwise, pass both "
                "tables in other units, such as their original ones."
            )
        return scenarios, check_scenario_weight(self.scenario_weight, self.scenarios)


def _is_fixed_polynomial(model: Any) -> bool:
    last = final_step(model)
    if isinstance(last, MultiOutputRegressor):
        return _is_fixed_polynomial(last.estimator)
    return isinstance(last, LSMCRegressor)


def _was_scaled_alone(X: Array, scenarios: Array) -> bool:
    """Return whether ``X`` is the exact output of a scaler, which the scenarios may have missed.

    A design may well fill the unit box, so that is only held against scenarios that look different.
    """
    varies = np.ptp(X, axis=0) > 0
    X, scenarios = X[:, varies], scenarios[:, varies]
    mean, std, (low, middle, high) = X.mean(0), X.std(0), np.quantile(X, [0.25, 0.5, 0.75], axis=0)
    if varies.any() and np.allclose([mean, std - 1], 0):
        return not np.allclose([scenarios.mean(axis=0), scenarios.std(axis=0) - 1], 0)
    is_scaled = np.allclose(np.abs(X).max(axis=0), 1) or np.allclose([middle, high - low - 1], 0)
    narrowest, widest = _PLAUSIBLE_SPREADS
    spreads, shifts = scenarios.std(axis=0) / std, np.abs(scenarios.mean(axis=0) - mean) / std
    return is_scaled and bool(((spreads < narrowest) | (spreads > widest) | (shifts > 1)).any())

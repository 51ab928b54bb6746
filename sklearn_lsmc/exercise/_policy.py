"""Early exercise by backward induction (Longstaff and Schwartz, 2001)."""

import math
import zlib
from dataclasses import replace
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.metadata_routing import UNUSED
from sklearn.utils.validation import check_is_fitted

from .._estimate import Estimate, from_sources
from .._utils.storable import Stamped
from .._utils.typing import Array, Data
from .._utils.warnings import DataWarning, warn
from .._validation.learners import check_learner, fit_clone
from .._validation.parameters import check_number, check_probability
from ..basis._polynomials import take_rows
from ..basis._terms import check_degree
from ..regressors import LSMCRegressor
from ._evidence import gains_from_early_exercise
from ._induction import backward_induction
from ._rare import rare_interval
from ._rule import check_paths, follow_rule, holding_value

#: With fewer paths in the money than this, and fewer than half of all, a date is never exercised.
_FEWEST_PATHS = 20
#: The built-in polynomial has the highest degree up to this that leaves this many paths a term,
#: and no more than this many terms.
_DEGREE, _PATHS_PER_TERM, _MOST_TERMS = 3, 30, 300


class LongstaffSchwartzPolicy(Stamped, BaseEstimator):
    """An exercise rule learned from simulated paths.

    Going backwards through the dates, the cash flow from holding on is regressed on the state,
    over the paths in the money. A path exercises when its payoff is positive and beats that
    estimate. Dates with under 20 paths in the money are never exercised.

    Where holding on is always right, such a rule still exercises on the regression's noise. So
    from 1,000 paths on, it must beat holding to the end, or it never exercises early.

    Parameters
    ----------
    estimator : regressor, default=None
        Estimates the value of holding on. None is a cubic, lowered where the paths are few or
        the state is wide. An :class:`LSMCRegressor` is lowered only where it has too few paths.
    min_evidence : float, default=3.0
        The standard errors by which the rule must beat holding to the end, on the fitting paths.
        1 suits Sobol paths, and 0 keeps any rule.

    Attributes
    ----------
    continuation_models_ : list of length n_dates
        Each date's fitted regressor. None at the last date, and where the rule is to hold.
    exercise_probability_ : ndarray of shape (n_dates,)
        The share of the fitting paths that exercise at each date.

    Examples
    --------
    >>> from sklearn_lsmc.simulators import BermudanOptionSimulator
    >>> put = BermudanOptionSimulator("put", spot=36)
    >>> policy = LongstaffSchwartzPolicy().fit(*put.sample_paths(100_000, random_state=0))
    >>> round(policy.price(*put.sample_paths(100_000, random_state=1)).value, 1)
    4.5
    """

    # The paths are the data, and not metadata for scikit-learn to route.
    __metadata_request__fit = __metadata_request__predict = dict.fromkeys(
        ("states", "payoffs"), UNUSED
    )

    def __init__(self, estimator: Any = None, *, min_evidence: float = 3.0) -> None:
        self.estimator = estimator
        self.min_evidence = min_evidence

    def fit(self, states: Data, payoffs: Data) -> Self:
        """Learn the rule.

        Parameters
        ----------
        states : array-like of shape (n_paths, n_dates, n_features) or (n_paths, n_dates)
            What is known at each exercise date. If discounting is random, include the discount
            factor, or features discounted like the payoffs.
        payoffs : array-like of shape (n_paths, n_dates)
            What exercising pays, discounted to time 0.

        Returns
        -------
        self
            The fitted policy.
        """
        check_learner(self.estimator, "estimator", "predict")
        threshold = check_number(self.min_evidence, "min_evidence", minimum=0)
        states, payoffs = check_paths(states, payoffs)
        n_paths, n_dates, self.n_features_in_ = states.shape
        models: list[Any] = [None] * n_dates
        if payoffs[:, -1].max() <= 0 and payoffs.max() <= 0 > payoffs.min():
            warn(
                "No payoff is positive, so nothing is ever exercised and the price is zero. "
                "Payoffs are what the holder receives: check their sign.",
                DataWarning,
            )

        def estimate(date: int, cash: Array) -> tuple[Array, Array]:
            rows = np.flatnonzero(payoffs[:, date] > 0)
            if date == n_dates - 1:
                return rows, np.zeros(len(rows))
            is_enough = len(rows) >= min(_FEWEST_PATHS, n_paths / 2)
            model = self._model_for(len(rows), self.n_features_in_) if is_enough else None
            if model is None:
                return rows[:0], cash[:0]
            X, y = take_rows(states[:, date], rows), cash.take(rows)
            if self.estimator is None:
                models[date] = model
                return rows, model.fit_evaluate(X, y)
            models[date], _ = fit_clone(model, "estimator", X, y, None)
            return rows, holding_value(models[date], X)

        dates, cash = backward_induction(payoffs, estimate)
        gains = cash - np.maximum(payoffs[:, -1], 0.0)
        if not gains_from_early_exercise(gains, threshold, payoffs, dates):
            models, dates = [None] * n_dates, np.where(payoffs[:, -1] > 0, n_dates - 1, -1)
        self.continuation_models_ = models
        self.exercise_probability_ = np.bincount(dates + 1, minlength=n_dates + 1)[1:] / n_paths
        self._fingerprint = _fingerprint(payoffs)
        return self

    def predict(self, states: Data, payoffs: Data) -> Array:
        """Return the date at which each path exercises.

        Parameters
        ----------
        states, payoffs
            As in :meth:`fit`.

        Returns
        -------
        ndarray of int, of shape (n_paths,)
            The index of the date, or -1 for never.
        """
        states, payoffs = self._check_new(states, payoffs)
        return follow_rule(self.continuation_models_, states, payoffs).dates

    def cash_flows(self, states: Data, payoffs: Data) -> Array:
        """Return what each path receives under the rule.

        Parameters
        ----------
        states, payoffs
            As in :meth:`fit`.

        Returns
        -------
        ndarray of shape (n_paths,)
            The payoff at exercise, discounted to time 0; zero for never.
        """
        states, payoffs = self._check_new(states, payoffs)
        return follow_rule(self.continuation_models_, states, payoffs).cash

    def price(self, states: Data, payoffs: Data, *, confidence: float = 0.95) -> Estimate:
        """Return the mean cash flow, with its standard error.

        On fresh paths this estimates a lower bound, as no rule beats the best one. On the fitting
        paths, the rule has seen the future. There is no exercise before the first date.

        If few paths pay, the interval reaches further up than down. If none does, it has no upper
        end, because the paths say nothing about the size of a payoff.

        Parameters
        ----------
        states, payoffs
            As in :meth:`fit`, from fresh, independent paths.
        confidence : float, default=0.95
            The level of the interval.

        Returns
        -------
        Estimate
            The price.
        """
        confidence = check_probability(confidence, "confidence")
        states, payoffs = self._check_new(states, payoffs)
        cash = follow_rule(self.continuation_models_, states, payoffs).cash
        error = float(cash.std(ddof=1)) / math.sqrt(len(cash)) if len(cash) > 1 else math.inf
        omits = "the loss from an imperfect rule"
        if _fingerprint(payoffs) == self._fingerprint:
            omits += ", and its foresight of these, its own fitting paths"
        estimate = from_sources(
            float(cash.mean()),
            {"paths": error},
            omits,
            confidence,
            degrees_of_freedom=max(len(cash) - 1, 1),
            possible=(0.0, math.inf),
            effective_sample_size=len(cash),
        )
        return replace(estimate, interval=rare_interval(cash, confidence) or estimate.interval)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array, tags.input_tags.three_d_array = False, True
        return tags

    def _model_for(self, n_paths: int, n_features: int) -> Any:
        """Return the regressor that this many paths support, or None to hold."""
        if self.estimator is not None and type(self.estimator) is not LSMCRegressor:
            return self.estimator if n_paths > n_features + 1 else None
        if self.estimator is None:
            # One state variable keeps the classic quadratic for as long as it is determined.
            degree, lowest = _DEGREE, 2 if n_features == 1 else 1
            most = min(n_paths / _PATHS_PER_TERM, _MOST_TERMS)
            while degree > lowest and math.comb(n_features + degree, degree) > most:
                degree -= 1
            model = LSMCRegressor(degree)
        else:
            model = LSMCRegressor(**self.estimator.get_params())
        while (
            check_degree(model.degree)
            and math.comb(n_features + model.degree, n_features) >= n_paths
        ):
            model.degree -= 1
        return model

    def _check_new(self, states: Data, payoffs: Data) -> tuple[Array, Array]:
        check_is_fitted(self)
        states, payoffs = check_paths(states, payoffs)
        if states.shape[1:] != (len(self.continuation_models_), self.n_features_in_):
            raise ValueError(
                f"The policy was fitted on {len(self.continuation_models_)} dates and "
                f"{self.n_features_in_} state variables; got {states.shape[1]} and "
                f"{states.shape[2]}."
            )
        return states, payoffs


def _fingerprint(payoffs: Array) -> int:
    return zlib.crc32(payoffs.sum(axis=0).astype(np.float32).tobytes())

"""Early exercise by backward induction (Longstaff and Schwartz, 2001)."""

import math
import zlib
from dataclasses import replace
from typing import Any, Self

import numpy as np
from scipy import stats
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.metadata_routing import UNUSED
from sklearn.utils.validation import check_is_fitted

from .._estimate import Estimate, from_sources
from .._utils.rows import some_rows
from .._utils.storable import Stamped
from .._utils.typing import Array, Data
from .._utils.warnings import DataWarning, warn
from .._validation.learners import check_learner, fit_clone
from .._validation.parameters import check_number, check_probability
from .._validation.paths import (
    check_groups,
    deal_into_folds,
    distinct_paths,
    finite_array,
    paired_with,
    warn_if_out_of_order,
)
from ..basis._polynomials import take_rows
from ..basis._terms import check_degree
from ..regressors import LSMCRegressor
from ._rule import N_PARTS, follow_rule, gains_from_early_exercise, held_out_values, holding_value

#: The rule never exercises at a date where fewer than this many paths, and fewer than half of all
#: paths, are in the money. A regression on so few would be mostly noise.
_FEWEST_PATHS = 20
#: The default polynomial has the highest degree, up to ``_DEGREE``, that leaves enough paths per
#: term to limit its noise, and few enough terms to keep the fit fast.
_DEGREE, _PATHS_PER_TERM, _MOST_TERMS = 3, 30, 300
#: The policy remembers this many of its fitting paths, to notice if some are used again.
_REMEMBERED = 64
#: With this many paying paths, Student's interval has a coverage within about one percentage point
#: of its nominal level.
_ENOUGH_PAYING = 100
#: If more than this share of the paths pay, their number is not close to a Poisson count.
_RARE_SHARE = 0.1
#: A few payoffs say little about their own variance, so it is pooled with that of this many
#: exponential payoffs. Far out of the money, an option's payoffs are roughly exponential.
_PRIOR_PAYOFFS = 2


class LongstaffSchwartzPolicy(Stamped, BaseEstimator):
    """An exercise rule learned from simulated paths.

    The fit goes backward through the dates. At each one, it estimates the continuation value by
    regressing the later cash flows on the state, using the paths that are in the money. A path is
    exercised when its payoff is positive and exceeds that estimate. The rule never exercises at a
    date where fewer than 20 paths, and fewer than half of all paths, are in the money.

    With 1,000 paths or more, the policy exercises early only if that does significantly better than
    holding to the last date. :doc:`/methods/exercise` explains this test, and how the fit keeps a
    path's own future out of its decision.

    Parameters
    ----------
    estimator : regressor, default=None
        The regressor that estimates the continuation value. None means a cubic polynomial, whose
        degree is lowered if there are few paths or many state variables. The degree of a given
        :class:`LSMCRegressor` is lowered only at dates that have too few paths to fit it.
    min_evidence : float, default=3.0
        The number of standard errors by which the rule must beat holding to the last date, on the
        fitting paths. Use 1 for Sobol paths, or 0 to keep any rule.

    Attributes
    ----------
    continuation_models_ : list of length n_dates
        The fitted regressor of each date. It is None at the last date, and at dates where the rule
        never exercises.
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
            The state variables at each exercise date. If discounting is stochastic, include the
            discount factor, or use features that are discounted in the same way as the payoffs.
        payoffs : array-like of shape (n_paths, n_dates)
            The payoff from exercising at each date, discounted to time 0.

        Returns
        -------
        self
            The fitted policy.
        """
        check_learner(self.estimator, "estimator", "predict")
        threshold = check_number(self.min_evidence, "min_evidence", minimum=0)
        states, payoffs = _check_paths(states, payoffs)
        warn_if_out_of_order(states)
        if len(rows := distinct_paths(states, payoffs)) < len(states):
            states, payoffs = states[rows], payoffs[rows]
        if payoffs.max() <= 0 > payoffs.min():
            warn(
                "No payoff is positive, so nothing is ever exercised and the price is zero. "
                "Payoffs are what the holder receives: check their sign.",
                DataWarning,
            )
        n_paths, n_dates, self.n_features_in_ = states.shape
        parts = np.zeros(n_paths, int)
        if self.estimator is not None and type(self.estimator) is not LSMCRegressor:
            for part, own in enumerate(deal_into_folds(states, np.arange(n_paths), None, N_PARTS)):
                parts[own] = part

        held = np.maximum(payoffs[:, -1], 0.0)
        at_end = np.where(payoffs[:, -1] > 0, n_dates - 1, -1)
        cash, dates = held.copy(), at_end.copy()
        models: list[Any] = [None] * n_dates
        for date in reversed(range(n_dates - 1)):
            rows = np.flatnonzero(payoffs[:, date] > 0)
            if len(rows) < min(_FEWEST_PATHS, n_paths / 2):
                continue
            X, now = take_rows(states[:, date], rows), take_rows(payoffs[:, date], rows)
            models[date], holding = self._fit_date(X, cash.take(rows), parts.take(rows))
            stops = np.flatnonzero(now > holding)
            rows = rows.take(stops)
            cash[rows], dates[rows] = now.take(stops), date
        if not gains_from_early_exercise(cash - held, threshold, payoffs, dates):
            models, dates = [None] * n_dates, at_end
        self.continuation_models_ = models
        self.exercise_probability_ = np.bincount(dates + 1, minlength=n_dates + 1)[1:] / n_paths
        self._fingerprint, self._remembered = _fingerprint(payoffs), _some_signatures(states)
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
            The index of the date, or -1 if the path is never exercised.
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
            The payoff at exercise, discounted to time 0. It is zero if the path is never exercised.
        """
        states, payoffs = self._check_new(states, payoffs)
        return follow_rule(self.continuation_models_, states, payoffs).cash

    def price(
        self, states: Data, payoffs: Data, *, confidence: float = 0.95, groups: Data = None
    ) -> Estimate:
        """Return the mean cash flow, with its standard error.

        On new paths, this estimates a lower bound on the price, because no rule beats the optimal
        one. On the fitting paths it is biased upward, because the rule was fitted to their future
        cash flows. The option cannot be exercised before the first date.

        If few paths have a payoff, the interval extends further above the estimate than below it.
        If none does, it has no upper limit, because the paths say nothing about a payoff's size.

        Parameters
        ----------
        states, payoffs
            As in :meth:`fit`, but from new, independent paths.
        confidence : float, default=0.95
            The level of the interval.
        groups : array-like of shape (n_paths,), default=None
            A label that is shared by paths that are not independent, such as an antithetic pair or
            one scrambling of a Sobol sequence. The error is then computed from the groups' sums.

        Returns
        -------
        Estimate
            The price.
        """
        confidence = check_probability(confidence, "confidence")
        groups = paired_with(states, groups, "groups")
        states, payoffs = self._check_new(states, payoffs)
        rows = distinct_paths(states, payoffs)
        cash = follow_rule(self.continuation_models_, states, payoffs).cash[rows]
        deviations = cash - cash.mean()
        if groups is not None:
            numbers = check_groups(groups, len(states), 2)[rows]
            deviations = np.bincount(numbers, deviations)[np.unique(numbers)]
        n_groups, error = len(deviations), math.inf
        if n_groups > 1:
            error = math.sqrt(deviations @ deviations * n_groups / (n_groups - 1)) / len(cash)
        omits = "the loss from an imperfect rule"
        is_reused = np.isin(_signatures(states), getattr(self, "_remembered", ())).any()
        if is_reused or _fingerprint(payoffs) == self._fingerprint:
            omits += ", and the upward bias from pricing the rule on its own fitting paths"
        estimate = from_sources(
            float(cash.mean()),
            {"paths": error},
            omits,
            confidence,
            degrees_of_freedom=max(n_groups - 1, 1),
            possible=(0.0, math.inf),
            effective_sample_size=len(cash),
        )
        return replace(estimate, interval=_rare_interval(cash, confidence) or estimate.interval)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array, tags.input_tags.three_d_array = False, True
        return tags

    def _fit_date(self, X: Array, cash: Array, parts: Array) -> tuple[Any, Array]:
        """Return a regression, and each path's continuation value from a fit without it."""
        if self.estimator is None:
            model = self._polynomial(*X.shape)
            fitted = model.fit_evaluate(X, cash)
        elif type(self.estimator) is LSMCRegressor:
            model, _ = fit_clone(self._polynomial(*X.shape), "estimator", X, cash, None)
            fitted = model.evaluate(X)
        elif len(X) > X.shape[1] + 1:
            model, _ = fit_clone(self.estimator, "estimator", X, cash, None)
            fitted = holding_value(model, X)
        else:
            return None, np.full(len(X), np.inf)
        return model, held_out_values(model, X, cash, fitted, parts)

    def _polynomial(self, n_paths: int, n_features: int) -> LSMCRegressor:
        """Return the polynomial, with a degree that this many paths can determine."""
        if self.estimator is None:
            # With one state variable, keep at least the classic quadratic if it can be determined.
            model, lowest = LSMCRegressor(_DEGREE), 2 if n_features == 1 else 1
        else:
            model = LSMCRegressor(**self.estimator.get_params())
            lowest = check_degree(model.degree)
        while model.degree:
            n_terms = math.comb(n_features + model.degree, n_features)
            is_affordable = n_terms <= min(n_paths / _PATHS_PER_TERM, _MOST_TERMS)
            if n_terms < n_paths and (is_affordable or model.degree <= lowest):
                break
            model.degree -= 1
        return model

    def _check_new(self, states: Data, payoffs: Data) -> tuple[Array, Array]:
        check_is_fitted(self)
        states, payoffs = _check_paths(states, payoffs)
        if states.shape[1:] != (len(self.continuation_models_), self.n_features_in_):
            raise ValueError(
                f"The policy was fitted on {len(self.continuation_models_)} dates and "
                f"{self.n_features_in_} state variables; got {states.shape[1]} and "
                f"{states.shape[2]}. Give paths with the same dates and variables as in fit."
            )
        return states, payoffs


def _check_paths(states: Data, payoffs: Data) -> tuple[Array, Array]:
    """Validate the paths, and return three-dimensional states and the matching payoffs."""
    payoffs = paired_with(states, payoffs, "payoffs")
    states, payoffs = finite_array(states, "states"), finite_array(payoffs, "payoffs")
    if payoffs.ndim != 2 or states.ndim > 3 or states.shape[:2] != payoffs.shape or not states.size:
        raise ValueError(
            "states must have shape (n_paths, n_dates, n_features) and payoffs (n_paths, n_dates); "
            f"got {states.shape} and {payoffs.shape}."
        )
    return np.atleast_3d(states), payoffs


def _rare_interval(cash: Array, confidence: float) -> tuple[float, float] | None:
    """Return an interval for the mean if few paths pay, and otherwise None.

    The mean is the frequency of a payoff times the mean size of a payoff. The frequency has
    Jeffreys' posterior for a Poisson count, and the mean size has an inverse gamma posterior. Their
    product therefore has a scaled F distribution.
    """
    paid = cash[cash > 0]
    count = len(paid)
    if count >= min(_ENOUGH_PAYING, _RARE_SHARE * len(cash)):
        return None
    if not count:
        return 0.0, math.inf
    spread = (np.sum((paid / paid.mean() - 1) ** 2) + _PRIOR_PAYOFFS) / (count - 1 + _PRIOR_PAYOFFS)
    levels = (1 - confidence) / 2, (1 + confidence) / 2
    ratios = stats.f.ppf(levels, 2 * count + 1, 2 * count / spread) * (count + 0.5) / count
    return float(cash.mean() * ratios[0]), float(cash.mean() * ratios[1])


def _fingerprint(payoffs: Array) -> int:
    return zlib.crc32(payoffs.sum(axis=0).astype(np.float32).tobytes())


def _signatures(states: Array) -> Array:
    """Return a number for each path, which continuous paths are unlikely to share."""
    return states[:, states.shape[1] // 2, 0] + math.pi * states[:, -1, 0]


def _some_signatures(states: Array) -> Array:
    """Return the signatures of a few paths, or none if other paths could have the same."""
    signatures, rows = _signatures(states), some_rows(len(states), _REMEMBERED)
    some, ends = signatures[rows], states[rows, -1, 0]
    is_rounded = np.array_equal(ends, ends.round(4))
    return some[:0] if is_rounded or np.isin(signatures, some).sum() > len(some) else some

"""Early exercise by backward induction (Longstaff and Schwartz, 2001)."""

import functools
import math
import zlib
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.metadata_routing import UNUSED
from sklearn.utils.validation import check_is_fitted

from ._estimate import Estimate, from_sources
from ._solvers.least_squares import factorise
from ._typing import Array, Data
from ._validation.data import check_values
from ._validation.learners import check_learner, fit_clone
from ._validation.parameters import check_probability
from .basis._families import Marginals
from .basis._polynomials import take_rows
from .basis._terms import check_degree, list_terms
from .regressors import LSMCRegressor

__all__ = ["LongstaffSchwartzPolicy"]

#: With fewer paths in the money than this, and fewer than half of all, a date is never exercised.
_FEWEST_PATHS = 20
#: The built-in polynomial has the highest degree up to this that leaves this many paths a term,
#: and no more than this many terms.
_DEGREE, _PATHS_PER_TERM, _MOST_TERMS = 3, 30, 300
#: Its basis is fitted to about this many rows, and its design kept if it has at most this many
#: numbers (32 MB).
_BASIS_ROWS, _KEPT_CELLS = 2_000, 2**22


class LongstaffSchwartzPolicy(BaseEstimator):
    """An exercise rule learned from simulated paths.

    Going backwards through the dates, the cash flow from holding on is regressed on the state,
    over the paths in the money. A path exercises when its payoff is positive and beats that
    estimate. Dates with under 20 paths in the money are never exercised.

    Parameters
    ----------
    estimator : regressor, default=None
        Estimates the value of holding on. None is a cubic, lowered where the paths are few or
        the state is wide. An :class:`LSMCRegressor` is lowered only where it has too few paths.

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

    def __init__(self, estimator: Any = None) -> None:
        self.estimator = estimator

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
        states, payoffs = _check_paths(states, payoffs)
        n_paths, n_dates, self.n_features_in_ = states.shape
        models: list[Any] = [None] * n_dates
        cash = np.maximum(payoffs[:, -1], 0.0)
        dates = np.where(cash > 0, n_dates - 1, n_dates)
        for date in reversed(range(n_dates - 1)):
            rows = np.flatnonzero(payoffs[:, date] > 0)
            if len(rows) < min(_FEWEST_PATHS, n_paths / 2):
                continue
            X, now = take_rows(states[:, date], rows), take_rows(payoffs[:, date], rows)
            model = self._model_for(*X.shape)
            if model is None:
                continue
            if self.estimator is None:
                holding = _fit_built_in(model, X, cash.take(rows))
            else:
                model, _ = fit_clone(model, "estimator", X, cash.take(rows), None)
                holding = _continuation(model, X)
            stop = np.flatnonzero(now > holding)
            rows, models[date] = rows.take(stop), model
            cash[rows], dates[rows] = now.take(stop), date
        self.continuation_models_ = models
        self.exercise_probability_ = np.bincount(dates, minlength=n_dates + 1)[:-1] / n_paths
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
        return self._follow(*self._check_new(states, payoffs))[0]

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
        return self._follow(*self._check_new(states, payoffs))[1]

    def price(self, states: Data, payoffs: Data, *, confidence: float = 0.95) -> Estimate:
        """Return the mean cash flow, with its standard error.

        On fresh paths this estimates a lower bound, as no rule beats the best one. On the fitting
        paths, the rule has seen the future. There is no exercise before the first date.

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
        cash = self._follow(states, payoffs)[1]
        error = float(cash.std(ddof=1)) / math.sqrt(len(cash)) if len(cash) > 1 else math.inf
        omits = "the loss from an imperfect rule"
        if _fingerprint(payoffs) == self._fingerprint:
            omits += ", and its foresight of these, its own fitting paths"
        return from_sources(
            float(cash.mean()),
            {"paths": error},
            omits,
            confidence,
            degrees_of_freedom=max(len(cash) - 1, 1),
            possible=(0.0, math.inf),
            effective_sample_size=len(cash),
        )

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
        states, payoffs = _check_paths(states, payoffs)
        if states.shape[1:] != (len(self.continuation_models_), self.n_features_in_):
            raise ValueError(
                f"The policy was fitted on {len(self.continuation_models_)} dates and "
                f"{self.n_features_in_} state variables; got {states.shape[1]} and "
                f"{states.shape[2]}."
            )
        return states, payoffs

    def _follow(self, states: Array, payoffs: Array) -> tuple[Array, Array]:
        """Return each path's exercise date and cash flow."""
        dates, cash = np.full(len(payoffs), -1), np.zeros(len(payoffs))
        alive, last = np.ones(len(payoffs), dtype=bool), payoffs.shape[1] - 1
        for date, model in enumerate(self.continuation_models_):
            rows = np.flatnonzero(alive & (payoffs[:, date] > 0))
            if date < last:
                if model is None or not len(rows):
                    continue
                holding = _continuation(model, take_rows(states[:, date], rows))
                rows = rows[take_rows(payoffs[:, date], rows) > holding]
            dates[rows], cash[rows], alive[rows] = date, take_rows(payoffs[:, date], rows), False
        return dates, cash


def _fit_built_in(model: LSMCRegressor, X: Array, y: Array) -> Array:
    """Fit the polynomial in a basis that is orthonormal for some of the rows; return the fit.

    The result is that of ``model.fit`` at half the cost, as one design serves twice.
    """
    marginals = Marginals.of(X[:: len(X) // _BASIS_ROWS | 1], None, model.degree)
    if min(marginals.caps) < model.degree:  # The other rows may hold further distinct values.
        marginals = Marginals.of(X, None, model.degree)
    basis, y_origin = marginals.basis(list_terms(marginals.caps, model.degree)), float(y[0])
    blocks = functools.partial(basis.regression_blocks, X, y, None, y_origin)
    kept = list(blocks(keep=True)) if len(X) * len(basis) <= _KEPT_CELLS else None
    factor = factorise(lambda: kept or blocks(), len(X), len(basis))
    coef = factor.solve()
    fitted = np.concatenate([coef @ block[:-1] for block in kept or blocks()]) + y_origin
    coef[0] += y_origin
    model._set_polynomial(basis, coef, factor)
    model.n_features_in_ = X.shape[1]
    model.data_min_, model.data_max_ = X.min(axis=0), X.max(axis=0)
    return fitted


def _continuation(model: Any, X: Array) -> Array:
    if type(model) is LSMCRegressor:  # The paths were checked once, for all dates.
        return model._basis.combine(X, model.coef_)
    return check_values(model.predict(X), "The estimator's prediction")


def _fingerprint(payoffs: Array) -> int:
    return zlib.crc32(payoffs.sum(axis=0).astype(np.float32).tobytes())


def _check_paths(states: Data, payoffs: Data) -> tuple[Array, Array]:
    arrays = []
    for name, given in (("states", states), ("payoffs", payoffs)):
        try:
            array = np.asarray(given, dtype=np.float64)
        except (TypeError, ValueError) as error:
            raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from error
        if not np.isfinite(array.sum()) and (bad := ~np.isfinite(array)).any():
            where = tuple(map(int, np.unravel_index(bad.argmax(), bad.shape)))
            raise ValueError(f"{name} contains NaN or infinity, first at index {where}.")
        arrays.append(array)
    states, payoffs = arrays
    if payoffs.ndim != 2 or states.ndim > 3 or states.shape[:2] != payoffs.shape or not states.size:
        raise ValueError(
            "states must have shape (n_paths, n_dates, n_features) and payoffs (n_paths, n_dates); "
            f"got {states.shape} and {payoffs.shape}."
        )
    return np.atleast_3d(states), payoffs

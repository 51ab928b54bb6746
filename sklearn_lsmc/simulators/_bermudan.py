"""Bermudan puts and max-calls on lognormal stocks."""

import functools
import math
from dataclasses import KW_ONLY, dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from .._solvers.matrices import principal_root
from .._utils import limits
from .._utils.typing import Array, Data
from .._validation.parameters import (
    check_choice,
    check_correlation,
    check_integer,
    check_number,
    check_numbers,
)
from ..exercise import LongstaffSchwartzPolicy, StoppingProblem
from ._exercisable import ExercisableProduct
from ._models.lognormal import black_call, black_put, principal_levels
from ._product import spot_names

#: The defaults are Longstaff and Schwartz's put, and Andersen and Broadie's max-call.
_SETTINGS = "spot", "strike", "rate", "dividend", "volatility", "maturity", "n_dates"
_DEFAULTS = {
    "put": (36.0, 40.0, 0.06, 0.0, 0.2, 1.0, 50),
    "max_call": (100.0, 100.0, 0.05, 0.1, 0.2, 3.0, 9),
}
#: The policy's fitting paths start from widely spread spots, so that the policy is also good in
#: stressed scenarios. Their variance is what accumulates over this many horizons, plus this share
#: of the option's life.
_START_HORIZONS, _START_LIFE = 2.0, 0.125
#: A premium below this share of the payoff is treated as rounding error.
_ROUNDING = 1e-9


@dataclass(eq=False)
class OptionProblem(StoppingProblem):
    """A put on the mean, or a call on the maximum, of lognormal stocks. The state is the spots."""

    initial_state: Array
    is_put: bool
    #: The length of the step to each date, and each date's strike and discount factor.
    spans: Array
    strikes: Array
    discounts: Array
    log_drift: Array
    root: Array
    is_exchangeable: bool

    def __post_init__(self) -> None:
        self.n_dates, self.n_step_shocks = len(self.spans), len(self.root)

    def step(self, date: int, states: Array, z: Array) -> Array:
        """Return the spots. They are stored stock by stock, which speeds up later operations."""
        root = self.root * np.sqrt(self.spans[date])
        growth = root * z.T if len(root) == 1 else root @ z.T
        growth += self.spans[date] * self.log_drift[:, None]
        np.exp(growth, out=growth)
        growth *= states.T
        return growth.T

    def exercise_value(self, date: int, states: Array) -> Array:
        """Return the discounted payoff."""
        strike = self.strikes[date]
        gain = strike - states.mean(axis=1) if self.is_put else states.max(axis=1) - strike
        return self.discounts[date] * gain

    def features(self, date: int, states: Array) -> Array:
        """Return the main features (the mean or the two highest spots), and then the spots."""
        if states.shape[1] == 1:
            return states
        ranked = np.sort(np.ascontiguousarray(states), axis=1)[:, ::-1]
        spots = ranked if self.is_exchangeable else states
        if self.is_put:
            return np.column_stack([states.mean(axis=1), spots[:, :-1]])
        return spots if self.is_exchangeable else np.column_stack([ranked[:, :2], spots])


@dataclass(frozen=True)
class European:
    """A European option as seen from one date, with values discounted to time 0."""

    is_put: bool
    strike: float
    growth: float
    variance: float
    discount: float

    def value(self, spots: Array) -> Array:
        """Return the Black-Scholes value."""
        forwards = spots * self.growth
        black = black_put if self.is_put else black_call
        with np.errstate(divide="ignore"):  # A spot may underflow to zero.
            return self.discount * black(forwards, self.strike, self.variance)


@dataclass(frozen=True)
class AboveEuropean:
    """A continuation value that is the European value plus a fitted, non-negative premium."""

    european: European
    premium: Any

    def predict(self, X: Array) -> Array:
        """Return the continuation value for each row of spots."""
        X = np.asarray(X, dtype=np.float64)
        return self.european.value(X[:, 0]) + np.maximum(self.premium.evaluate(X), 0.0)


@dataclass(frozen=True)
class BermudanOptionSimulator(ExercisableProduct):
    """A long Bermudan put or max-call on correlated lognormal stocks.

    The risk factors are the spot prices. The option is exercised according to the fitted
    :attr:`policy`, so its values are lower bounds. The defaults are those of Longstaff and
    Schwartz's put, or of Andersen and Broadie's max-call, depending on ``payoff``.

    The states that :meth:`sample_paths` returns are the spot prices. If the stocks differ only in
    price, the spots are sorted from highest to lowest. Otherwise, a max-call has the highest spot
    as an additional state variable.

    Parameters
    ----------
    payoff : {"put", "max_call"}, default="put"
        A put on the mean of the spots, or a call on their maximum.
    spot : float or sequence of float, default=None
        The prices today. None means 36 for the put and 100 for the max-call.
    strike : float or sequence of float, default=None
        One strike for all dates, or one per date. None means 40 for the put and 100 for the
        max-call.
    rate : float, default=None
        The risk-free rate. None means 0.06 for the put and 0.05 for the max-call.
    dividend : float or sequence of float, default=None
        The dividend yields. None means 0 for the put and 0.1 for the max-call.
    volatility : float or sequence of float, default=None
        The stocks' volatilities. None means 0.2.
    maturity : float, default=None
        The maturity, in years. None means 1 for the put and 3 for the max-call.
    n_dates : int, default=None
        The number of evenly spaced exercise dates, of which the last is at maturity. None means 50
        for the put and 9 for the max-call.
    n_assets : int, default=None
        The number of stocks. None means the length of ``spot`` if that is a sequence, and otherwise
        1 for the put and 2 for the max-call.
    correlation : float or array-like of shape (n_assets, n_assets), default=0.0
        One correlation for all pairs of stocks, or the correlation matrix.
    drift : float or sequence of float, default=None
        The stocks' real-world drift. None means the risk-neutral drift.
    first_exercise : float, default=None
        The first exercise date, in years. None means ``maturity / n_dates``.
    horizon : float, default=None
        The risk horizon, in years. It must come before the first exercise date. None means halfway
        to that date.
    estimator : regressor, default=None
        The regressor with which the policy estimates the continuation value.
    policy_paths : int, default=65536
        The number of paths on which the policy is fitted.
    policy_seed : int, default=0
        Seeds those paths.
    control : bool, default=False
        Whether to use a control variate. If True, the option is exercised by the rule of
        :func:`~sklearn_lsmc.exercise.price_bounds`, and that function's martingale is subtracted
        from each cash flow. A path then takes longer to simulate, but has far less noise.

    Examples
    --------
    >>> round(BermudanOptionSimulator("put", spot=40).initial_value, 1)
    2.3
    """

    payoff: str = "put"
    spot: Any = None
    strike: Any = None
    rate: Any = None
    dividend: Any = None
    volatility: Any = None
    maturity: Any = None
    n_dates: Any = None
    n_assets: Any = None
    _: KW_ONLY
    correlation: Data = 0.0
    drift: Any = None
    first_exercise: float | None = None
    horizon: Any = None
    estimator: Any = None
    policy_paths: int = 65_536
    policy_seed: int = 0
    control: bool = False

    tail = "lower"

    def __post_init__(self) -> None:
        check_choice(self.payoff, "payoff", _DEFAULTS)
        self._pair_by_label("spot dividend volatility drift correlation")
        n_assets = np.size(self.spot) if np.ndim(self.spot) else 1 + (self.payoff == "max_call")
        defaults = dict(zip(_SETTINGS, _DEFAULTS[self.payoff], strict=True), n_assets=n_assets)
        for name, default in defaults.items():
            if getattr(self, name) is None:
                object.__setattr__(self, name, default)
        check_integer(self.n_assets, "n_assets")
        limits.TIME_STEPS.check(check_integer(self.n_dates, "n_dates"), "A path", "Lower n_dates.")
        self._check("maturity", above=0)
        check_numbers(self.strike, "strike", self.n_dates, above=0)
        self._check("rate")
        check_numbers(self.spot, "spot", self.n_assets, above=0)
        check_numbers(self.volatility, "volatility", self.n_assets, minimum=0)
        check_numbers(self.dividend, "dividend", self.n_assets)
        check_correlation(self.correlation, "correlation", self.n_assets)
        if self.drift is not None:
            check_numbers(self.drift, "drift", self.n_assets)
        if self.first_exercise is not None:
            first = check_number(self.first_exercise, "first_exercise", above=0)
            if first > self.maturity or (first == self.maturity) != (self.n_dates == 1):
                raise ValueError(
                    f"first_exercise must come before maturity ({self.maturity:g}), or equal it "
                    f"if n_dates is 1; got {first:g} with n_dates={self.n_dates}."
                )
        if self.horizon is None:
            object.__setattr__(self, "horizon", float(self.exercise_dates[0]) / 2)
        self._check_exercise(self.exercise_dates[0])

    @property
    def exercise_dates(self) -> Array:
        """The exercise dates, in years from today."""
        first = self.first_exercise or self.maturity / self.n_dates
        return first + (self.maturity - first) / max(self.n_dates - 1, 1) * np.arange(self.n_dates)

    @property
    def feature_names(self) -> tuple[str, ...]:
        """The factor names: ``spot`` for one stock, or ``spot_1``, ``spot_2`` and so on."""
        return ("spot",) if self.n_assets == 1 else spot_names(self.n_assets)

    @property
    def n_outer_shocks(self) -> int:
        """The number of outer shocks, which is one per principal component of the returns."""
        return self.n_assets

    def outer(self, z: Array) -> Array:
        """Return the spots at the horizon."""
        drift = self.rate - self._per_asset(self.dividend) if self.drift is None else self.drift
        trend = (self._per_asset(drift) - self._per_asset(self.volatility) ** 2 / 2) * self.horizon
        return self._today * np.exp(trend + z @ self._root.T * math.sqrt(self.horizon))

    def _per_asset(self, value: Any) -> Array:
        return np.broadcast_to(np.asarray(value, dtype=np.float64), self.n_assets)

    @property
    def _today(self) -> Array:
        return self._per_asset(self.spot)[None]

    @functools.cached_property
    def _root(self) -> Array:
        correlation = check_correlation(self.correlation, "correlation", self.n_assets)
        return principal_root(correlation * np.outer(*[self._per_asset(self.volatility)] * 2))

    @functools.cached_property
    def _exchangeable(self) -> bool:
        covariance = self._root @ self._root.T
        pairs = covariance[np.triu_indices(self.n_assets, 1)]
        traits = pairs, self._per_asset(self.volatility), self._per_asset(self.dividend)
        return all(np.allclose(trait, trait[:1], rtol=0, atol=1e-12) for trait in traits)

    @property
    def _strikes(self) -> Array:
        return np.broadcast_to(np.asarray(self.strike, dtype=np.float64), self.n_dates)

    def _problem_from(self, start: float) -> OptionProblem:
        return OptionProblem(
            initial_state=self._today[0],
            is_put=self.payoff == "put",
            spans=np.diff(self.exercise_dates, prepend=start),
            strikes=self._strikes,
            discounts=np.exp(-self.rate * self.exercise_dates),
            log_drift=self._log_drift,
            root=self._root,
            is_exchangeable=self._exchangeable,
        )

    def _european(self, time: float) -> European:
        """Return the option on one stock that can be exercised only at maturity."""
        time_left = max(self.maturity - time, 0.0)
        return European(
            is_put=self.payoff == "put",
            strike=float(self._strikes[-1]),
            growth=math.exp((self.rate - self._per_asset(self.dividend)[0]) * time_left),
            variance=float(self._per_asset(self.volatility)[0] ** 2 * time_left),
            discount=math.exp(-self.rate * self.maturity),
        )

    def _fit_policy(self, states: Array, payoffs: Array) -> LongstaffSchwartzPolicy:
        """Fit the policy. For one stock, regress only the premium over the European option.

        Such a rule is never worth less than the European option. The discounted European value is a
        martingale, so subtracting it from the payoffs does not change the optimal rule. It does
        remove the heavy-tailed noise from the regressions.
        """
        if self.n_assets > 1 or self.estimator is not None:
            return super()._fit_policy(states, payoffs)
        europeans = [self._european(time) for time in self.exercise_dates]
        premiums = np.zeros(payoffs.shape, order="F")
        for date, european in enumerate(europeans[:-1]):
            rows = np.flatnonzero(payoffs[:, date] > 0)
            gains = payoffs[rows, date] - european.value(states[rows, date, 0])
            premiums[rows, date] = np.where(gains > _ROUNDING * payoffs[rows, date], gains, 0.0)
        policy = LongstaffSchwartzPolicy(min_evidence=0.0).fit(states, premiums)
        models = zip(europeans, policy.continuation_models_, strict=True)
        policy.continuation_models_ = [
            model and AboveEuropean(european, model) for european, model in models
        ]
        dates = policy.predict(states, payoffs)
        counts = np.bincount(dates + 1, minlength=self.n_dates + 1)[1:]
        policy.exercise_probability_ = counts / len(dates)
        return policy

    def _value_today(self, states: Array, payoffs: Array) -> Array:
        """For one stock, return the European value plus each path's premium at exercise."""
        if self.n_assets > 1:
            return super()._value_today(states, payoffs)
        dates, cash = self._follow_policy(states, payoffs)
        premiums = np.zeros(len(cash))
        for date, time in enumerate(self.exercise_dates[:-1]):
            rows = dates == date
            premiums[rows] = cash[rows] - self._european(time).value(states[date, 0, rows])
        return self._european(0.0).value(self._today[0]) + premiums

    def _n_path_shocks(self, start: float) -> int:
        return self.n_dates * self.n_assets

    def _discount_to_horizon(self, X: Array) -> float:
        return math.exp(-self.rate * self.horizon)

    def _policy_starts(self, z: Array) -> Array:
        return self.outer(
            z * math.sqrt(_START_HORIZONS + _START_LIFE * self.maturity / self.horizon)
        )

    def _paths(self, X: Array, start: float, z: Array) -> tuple[Array, Array]:
        spans = self.exercise_dates - start
        motions = principal_levels(tuple(spans)) @ z.T.reshape(self.n_dates, -1)
        logs = self._root @ motions.reshape(self.n_dates, self.n_assets, -1)
        logs += np.outer(spans, self._log_drift)[:, :, None]
        logs += np.log(X.T)
        return self._from_log_spots(logs)

    def _paths_from_today(self, z: Array, ordered: bool) -> tuple[Array, Array]:
        if ordered:
            return super()._paths_from_today(z, ordered)
        steps = np.diff(self.exercise_dates, prepend=0.0)[:, None, None]
        logs = z.reshape(self.n_dates, self.n_assets, -1)
        if self.n_assets == 1:
            logs *= self._root * np.sqrt(steps)
        else:
            logs = (self._root * np.sqrt(steps)) @ logs
        logs += steps * self._log_drift[:, None]
        logs[0] += np.log(self._today.T)
        for before, after in pairwise(logs):
            after += before
        return self._from_log_spots(logs)

    @functools.cached_property
    def _log_drift(self) -> Array:
        dividend, volatility = self._per_asset(self.dividend), self._per_asset(self.volatility)
        return self.rate - dividend - volatility**2 / 2

    def _from_log_spots(self, logs: Array) -> tuple[Array, Array]:
        spots = np.exp(logs, out=logs)
        if self.payoff == "put":
            mean = spots[:, 0] if self.n_assets == 1 else spots.mean(axis=1)
            payoffs = self._strikes[:, None] - mean
        else:
            payoffs = spots.max(axis=1) - self._strikes[:, None]
        np.maximum(payoffs, 0.0, out=payoffs)
        payoffs *= np.exp(-self.rate * self.exercise_dates)[:, None]
        if self.n_assets > 1 and self._exchangeable:
            spots = np.sort(spots, axis=1)[:, ::-1]
        elif self.n_assets > 1 and self.payoff == "max_call":
            spots = np.concatenate([spots, spots.max(axis=1, keepdims=True)], axis=1)
        return spots, payoffs

"""The European counterpart of a Bermudan option on one stock.

Its value is a lower bound on the continuation value, and serves as a control variate.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._utils.typing import Array
from ..exercise import LongstaffSchwartzPolicy
from ._models.lognormal import black_call, black_put

#: A premium below this share of the payoff is treated as rounding error.
_ROUNDING = 1e-9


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


def policy_above(
    europeans: list[European], states: Array, payoffs: Array
) -> LongstaffSchwartzPolicy:
    """Fit a rule that exercises only if the payoff exceeds the value of the European option.

    Such a rule is never worth less than the European option. The discounted European value is a
    martingale, so subtracting it from the payoffs does not change the optimal rule. It does remove
    the heavy-tailed noise from the regressions.
    """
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
    counts = np.bincount(dates + 1, minlength=len(europeans) + 1)[1:]
    policy.exercise_probability_ = counts / len(dates)
    return policy

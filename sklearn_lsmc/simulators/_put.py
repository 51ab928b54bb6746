"""A long European put (Broadie, Du and Moallemi, 2011)."""

import math
from dataclasses import dataclass

import numpy as np

from .._utils.parallel import by_blocks
from .._utils.typing import Array, Data
from .._validation.parameters import check_horizon
from ._models.lognormal import black_put, grow
from ._product import BuiltInSimulator


@dataclass(frozen=True, kw_only=True)
class PutSimulator(BuiltInSimulator):
    """A long European put on a lognormal stock, with exact prices.

    The only risk factor is ``spot``. The defaults are those of Broadie, Du and Moallemi (2011).

    Parameters
    ----------
    spot, strike : float, default=100.0, 95.0
        The price today, and the strike.
    drift, rate, volatility : float, default=0.08, 0.03, 0.2
        The annual real-world drift, risk-free rate and volatility.
    horizon, maturity : float, default=1 / 52, 0.25
        The risk horizon and the option's maturity, in years from today.

    Examples
    --------
    >>> round(PutSimulator().initial_value, 6)
    1.66912
    """

    spot: float = 100.0
    strike: float = 95.0
    drift: float = 0.08
    rate: float = 0.03
    volatility: float = 0.2
    horizon: float = 1 / 52
    maturity: float = 0.25

    feature_names = ("spot",)
    tail = "lower"
    n_outer_shocks = n_inner_shocks = 1

    def __post_init__(self) -> None:
        self._check("spot strike", above=0)
        self._check("volatility", minimum=0)
        self._check("drift rate")
        check_horizon(self.horizon, self.maturity)

    @property
    def initial_value(self) -> float:
        """The price today."""
        return float(self._price(self.spot, self.maturity))

    def outer(self, z: Array) -> Array:
        """Return the spot at the horizon."""
        return grow(self.spot, self.drift, self.volatility, self.horizon, z)

    def inner(self, X: Array, z: Array) -> Array:
        """Return the payoff, discounted to the horizon."""
        span = self.maturity - self.horizon
        final = grow(X[:, 0], self.rate, self.volatility, span, z[:, 0])
        return math.exp(-self.rate * span) * np.maximum(self.strike - final, 0.0)

    def exact_value(self, X: Data) -> Array:
        """Return the Black-Scholes price in each scenario."""
        span = self.maturity - self.horizon
        return by_blocks(lambda X: self._price(X[:, 0], span), self.as_scenarios(X))

    def _price(self, spot: Array | float, span: float) -> Array:
        return black_put(spot, self.strike * math.exp(-self.rate * span), self.volatility**2 * span)

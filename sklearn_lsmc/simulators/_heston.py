"""Portfolios of European calls in the Heston model."""

import functools
import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np

from .._utils import limits
from .._utils.parallel import by_blocks
from .._utils.typing import Array, Data
from .._validation.parameters import (
    check_choice,
    check_horizon,
    check_integer,
    check_matrix,
    check_numbers,
)
from ._models.heston import Heston
from ._product import BuiltInSimulator

_PAYOFFS = {
    "butterfly": ((100.0, 1.0), (108.0, -2.0), (116.0, 1.0)),
    "bull_trap": ((100.0, 1.0), (110.0, -1.0)),
}
#: The minimum number of time steps, so that even a very short period is subdivided.
_FEWEST_STEPS = 4


@dataclass(frozen=True)
class HestonSimulator(BuiltInSimulator):
    """A long portfolio of European calls under stochastic volatility, with exact prices.

    The risk factors are ``spot`` and ``volatility``. The products are those of Hainaut and Akbaraly
    (2023). The default parameters were chosen for this library, to match the percentiles in that
    paper.

    Parameters
    ----------
    payoff : {"butterfly", "bull_trap"} or sequence of (strike, quantity), default="butterfly"
        The calls that are held. ``"butterfly"`` is long one call at each of the strikes 100 and
        116, and short two at 108. ``"bull_trap"`` is long one at 100 and short one at 110.
    spot, variance : float, default=100.0, 0.022
        The spot price and its variance today.
    drift, rate, dividend : float, default=0.035, 0.02, 0.0
        The spot's real-world drift, the risk-free rate and the dividend yield.
    reversion, mean_variance, vol_of_variance : float, default=1.0, 0.022, 0.105
        The speed of mean reversion (kappa), the long-term mean (theta) and the volatility (sigma)
        of the variance. They are the same under the real-world and the risk-neutral measure.
    correlation : float, default=-0.55
        The correlation of spot and variance.
    horizon, maturity : float, default=1.0, 2.0
        The risk horizon and the calls' maturity, in years from today.
    steps_per_year : int, default=32
        The number of time steps per year for the variance. Raise it if the parameters are far from
        satisfying the Feller condition.

    Examples
    --------
    >>> HestonSimulator("butterfly").exact_value([[100, 0.14]]).round(6)
    array([1.57932])
    """

    payoff: str | Sequence[tuple[float, float]] = "butterfly"
    _: KW_ONLY
    spot: float = 100.0
    variance: float = 0.022
    drift: float = 0.035
    rate: float = 0.02
    dividend: float = 0.0
    reversion: float = 1.0
    mean_variance: float = 0.022
    vol_of_variance: float = 0.105
    correlation: float = -0.55
    horizon: float = 1.0
    maturity: float = 2.0
    steps_per_year: int = 32

    feature_names = ("spot", "volatility")
    tail = "lower"

    def __post_init__(self) -> None:
        self._check("spot reversion mean_variance", above=0)
        self._check("variance vol_of_variance", minimum=0)
        self._check("drift rate dividend")
        self._check("correlation", minimum=-1, maximum=1)
        check_horizon(self.horizon, self.maturity)
        check_integer(self.steps_per_year, "steps_per_year")
        longest = max(self.n_outer_shocks, self.n_inner_shocks) - 1
        limits.TIME_STEPS.check(longest, "The variance path", "Lower steps_per_year.")
        check_numbers(self._legs[:, 0], "Each strike in payoff", above=0)

    @functools.cached_property
    def _legs(self) -> Array:
        if isinstance(self.payoff, str):
            check_choice(self.payoff, "payoff", _PAYOFFS)
            return np.array(_PAYOFFS[self.payoff])
        n_legs = len(self.payoff) if np.iterable(self.payoff) else 1
        return check_matrix(self.payoff, "payoff, as (strike, quantity) pairs,", (n_legs, 2))

    @property
    def _model(self) -> Heston:
        return Heston(self.reversion, self.mean_variance, self.vol_of_variance, self.correlation)

    def _n_shocks(self, span: float) -> int:
        return 1 + max(math.ceil(span * self.steps_per_year), _FEWEST_STEPS)

    @property
    def n_outer_shocks(self) -> int:
        """The number of outer shocks: one for the spot, and one per time step for the variance."""
        return self._n_shocks(self.horizon)

    @property
    def n_inner_shocks(self) -> int:
        """The number of inner shocks: one for the spot, and one per time step for the variance."""
        return self._n_shocks(self.maturity - self.horizon)

    @functools.cached_property
    def initial_value(self) -> float:
        """The price today."""
        return float(
            self._price(np.array([self.spot]), np.array([self.variance]), self.maturity)[0]
        )

    def outer(self, z: Array) -> Array:
        """Return the spot and the volatility at the horizon."""
        growth, variance = self._model.evolve(np.full(len(z), self.variance), self.horizon, z)
        spot = self.spot * np.exp(self.drift * self.horizon + growth)
        return np.column_stack([spot, np.sqrt(variance)])

    def inner(self, X: Array, z: Array) -> Array:
        """Return the calls' payoff, discounted to the horizon."""
        span = self.maturity - self.horizon
        growth, _ = self._model.evolve(X[:, 1] ** 2, span, z)
        spot = X[:, 0] * np.exp((self.rate - self.dividend) * span + growth)
        return math.exp(-self.rate * span) * self._payoff(spot)

    def exact_value(self, X: Data) -> Array:
        """Return the price in each scenario, accurate to about 1e-10 times the strikes."""
        X, span = self.as_scenarios(X), self.maturity - self.horizon
        return by_blocks(lambda X: self._price(X[:, 0], X[:, 1] ** 2, span), X)

    @functools.cached_property
    def _kinks(self) -> tuple[Array, Array, float]:
        """The strikes in order, the payoff at each, and its slope beyond the last."""
        strikes, quantities = self._legs.T
        kinks = np.unique(strikes)
        return kinks, np.maximum(kinks[:, None] - strikes, 0.0) @ quantities, quantities.sum()

    def _payoff(self, spot: Array) -> Array:
        # Where the payoff is flat, summing the legs would leave rounding errors of either sign.
        kinks, heights, slope = self._kinks
        return np.interp(spot, kinks, heights) + slope * np.maximum(spot - kinks[-1], 0.0)

    def _price(self, spot: Array, variance: Array, span: float) -> Array:
        forward = spot * math.exp((self.rate - self.dividend) * span)
        values = self._model.calls(forward, variance, span, self._legs)
        _, heights, slope = self._kinks
        low, high = -np.inf if slope < 0 else heights.min(), np.inf if slope > 0 else heights.max()
        return math.exp(-self.rate * span) * values.clip(low, high)

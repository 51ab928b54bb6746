"""A delta-hedged portfolio of barrier and digital options (Broadie, Du and Moallemi, 2011)."""

import functools
import math
from dataclasses import dataclass

import numpy as np
from scipy import stats

from .._utils.parallel import by_blocks
from .._utils.typing import Array, Data
from .._validation.parameters import check_horizon, check_integer
from ._models.lognormal import down_and_out_call, grow, probability_below, survival_probability
from ._product import BuiltInSimulator, spot_names

#: Today's value is an integral over the shock, up to this many standard deviations on each side.
#: The normal density is negligible beyond that.
_DEVIATIONS = 10.0
#: The integral is split at the barrier and at the strike, so that each piece is smooth. Each gets
#: this many Gauss-Legendre nodes, which is cheap because the integral is computed only once.
_NODES = 100


@dataclass(frozen=True, kw_only=True)
class HedgedBarrierSimulator(BuiltInSimulator):
    """Short down-and-out calls and digital puts on independent stocks, delta-hedged today.

    The risk factors are the spot prices. The barrier applies from the horizon to maturity, so a
    call is knocked out if its stock is at or below the barrier at the horizon. The defaults are
    those of Broadie, Du and Moallemi (2011).

    Parameters
    ----------
    n_assets : int, default=10
        The number of stocks. They all have the same parameters.
    spot, strike, barrier : float, default=100.0, 100.0, 95.0
        The price today, the strike of both options, and the barrier. The barrier must not be above
        the strike.
    n_calls, n_digitals : float, default=10.0, 5.0
        The numbers of calls and of digital puts that are sold on each stock.
    digital_payout : float, default=100.0
        The amount that a digital put pays if the stock ends below the strike.
    drift, rate, volatility : float, default=0.08, 0.05, 0.3
        The annual real-world drift, risk-free rate and volatility.
    horizon, maturity : float, default=0.04, 0.1
        The risk horizon and the options' maturity, in years from today.

    Examples
    --------
    >>> round(HedgedBarrierSimulator().hedge, 4)
    -15.1832
    """

    n_assets: int = 10
    spot: float = 100.0
    strike: float = 100.0
    barrier: float = 95.0
    n_calls: float = 10.0
    n_digitals: float = 5.0
    digital_payout: float = 100.0
    drift: float = 0.08
    rate: float = 0.05
    volatility: float = 0.3
    horizon: float = 0.04
    maturity: float = 0.1

    tail = "lower"

    def __post_init__(self) -> None:
        check_integer(self.n_assets, "n_assets")
        self._check("spot strike volatility", above=0)
        self._check("barrier", above=0, maximum=self.strike)
        self._check("n_calls n_digitals digital_payout drift rate")
        check_horizon(self.horizon, self.maturity)

    @property
    def feature_names(self) -> tuple[str, ...]:
        """The names of the spot prices: ``spot_1``, ``spot_2`` and so on."""
        return spot_names(self.n_assets)

    @property
    def n_outer_shocks(self) -> int:
        """The number of shocks, which is one per stock."""
        return self.n_assets

    n_inner_shocks = n_outer_shocks

    @property
    def hedge(self) -> float:
        """The number of shares held in each stock, chosen so that today's delta is zero."""
        return -self._today[1]

    @property
    def initial_value(self) -> float:
        """The value today, including the shares held as a hedge."""
        return self.n_assets * (self._today[0] + self.hedge * self.spot)

    def outer(self, z: Array) -> Array:
        """Return the spots at the horizon."""
        return grow(self.spot, self.drift, self.volatility, self.horizon, z)

    def inner(self, X: Array, z: Array) -> Array:
        """Return the discounted payoff, with each call weighted by its survival probability."""
        span = self.maturity - self.horizon
        final = grow(X, self.rate, self.volatility, span, z)
        alive = survival_probability(X, final, self.barrier, self.volatility**2 * span)
        sold = self._short_position(
            alive * np.maximum(final - self.strike, 0.0), final < self.strike
        )
        return math.exp(-self.rate * span) * (sold + self.hedge * final).sum(axis=1)

    def exact_value(self, X: Data) -> Array:
        """Return the portfolio's value in each scenario."""
        X = self.as_scenarios(X)
        return by_blocks(lambda X: (self._options(X) + self.hedge * X).sum(axis=1), X)

    def hinge_features(self, X: Data) -> Array:
        """Return the regression features of Broadie, Du and Moallemi (2011).

        Use them in a ``Pipeline`` whose final regressor has ``degree=1``.

        Parameters
        ----------
        X : array-like of shape (n, n_assets)
            The spots.

        Returns
        -------
        ndarray of shape (n, 4 * n_assets)
            The spots, their squares, their excesses over the barrier, and the squared excesses.
        """
        X = self.as_scenarios(X)
        height = np.maximum(X - self.barrier, 0.0)
        return np.hstack([X, X**2, height, height**2])

    def _short_position(self, call: Array, digital: Array) -> Array:
        return -self.n_calls * call - self.n_digitals * self.digital_payout * digital

    def _options(self, spot: Array) -> Array:
        """Return the value at the horizon of the options on one stock."""
        span = self.maturity - self.horizon
        market = self.rate, self.volatility, span
        call = down_and_out_call(spot, self.strike, self.barrier, *market)
        digital = probability_below(spot, self.strike, *market)
        return math.exp(-self.rate * span) * self._short_position(call, digital)

    @functools.cached_property
    def _today(self) -> tuple[float, float]:
        """Today's value of the options on one stock, and their likelihood-ratio delta."""
        deviation = self.volatility * math.sqrt(self.horizon)
        median = self.spot * math.exp(self.rate * self.horizon - deviation**2 / 2)
        kinks = np.log(np.array([self.barrier, self.strike]) / median) / deviation
        edges = np.r_[-_DEVIATIONS, kinks.clip(-_DEVIATIONS, _DEVIATIONS), _DEVIATIONS]
        nodes, weights = np.polynomial.legendre.leggauss(_NODES)
        halves = np.diff(edges)[:, None] / 2
        z = edges[:-1, None] + halves * (nodes + 1)
        terms = halves * weights * stats.norm.pdf(z) * self._options(median * np.exp(deviation * z))
        terms *= math.exp(-self.rate * self.horizon)
        return float(terms.sum()), float((terms * z).sum() / (self.spot * deviation))

"""A call on the worst of several stocks (Chen, Sit and Wong, 2019)."""

import functools
import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from scipy.spatial.distance import squareform
from scipy.special import ndtri

from .._solvers.matrices import principal_root
from .._utils import limits
from .._utils.parallel import root_seed, stream
from .._utils.typing import Array, Data
from .._validation.parameters import check_correlation, check_horizon, check_integer, check_numbers
from ..basis._sobol import cell_centres, next_cells, sobol_engine
from ._models.lognormal import black_call
from ._product import BuiltInSimulator, spot_names

# These are from Table 6 of the paper. Its correlation matrix (Table 7) is not symmetric, so only
# the upper triangle is used.
# fmt: off
_SPOTS = (80.38723, 42.70244, 67.57745, 85.70454, 58.11831,
          32.29635, 57.28909, 68.65604, 86.43502, 81.60649)
_DRIFTS = (1.1015e-6, 1.5939e-6, 3.4755e-6, 3.8621e-5, 8.6745e-5,
           7.4338e-5, 9.0098e-5, 1.1443e-5, 7.7736e-5, 1.2489e-5)
_VOLATILITIES = (0.0085263, 0.0093093, 0.0024763, 0.0021646, 0.0042942,
                 0.0025601, 0.0044424, 0.0010326, 0.0016128, 0.0013172)
_CORRELATIONS = (
    0.55000, 0.29311, 0.28272, 0.23681, 0.33050, 0.34773, 0.39159, 0.29665, 0.23986,
    0.28613, 0.27540, 0.37854, 0.38001, 0.25678, 0.32052, 0.26683, 0.28365,
    0.31191, 0.39619, 0.32266, 0.27440, 0.26772, 0.39976, 0.28598,
    0.25510, 0.23745, 0.22811, 0.25273, 0.22504, 0.35783,
    0.24183, 0.25727, 0.29702, 0.30817, 0.33151,
    0.25681, 0.21482, 0.32993, 0.20017,
    0.28263, 0.29389, 0.24210,
    0.21862, 0.23128,
    0.37021,
)
# fmt: on
#: The integration uses this many independent Sobol scrambles, whose spread gives its standard
#: error. More scrambles would measure that error better, but leave fewer points in each.
_SCRAMBLES = 8
#: Today's value uses this many times as many points, which is affordable for a single integral.
_INITIAL_EFFORT = 32
#: Integration points that are this many standard deviations out of the money are skipped. Each
#: would add less than about 1e-8 standard deviations to the price.
_WORTHLESS = 5.5


@dataclass(frozen=True)
class RainbowSimulator(BuiltInSimulator):
    """A long call on the worst performance among correlated lognormal stocks.

    The option pays ``notional * (min(S(T) / S(0)) - strike)+``, and the risk factors are the spot
    prices. Times are **in days** and rates are **per day**, as in Chen, Sit and Wong (2019). The
    default stocks are the ten in that paper. The paper gives no interest rate, so the default rate
    was chosen for this library.

    Parameters
    ----------
    strike : float, default=1.0
        The strike, as a fraction of today's prices.
    spot, drift, volatility : sequence of float
        Each stock's price today, real-world daily drift and daily volatility.
    correlation : array-like or float, default=None
        The stocks' correlation matrix. None means the matrix in the paper.
    rate : float, default=0.03 / 360
        The daily risk-free rate.
    horizon, maturity : float, default=10.0, 270.0
        The risk horizon and the option's maturity, in days from today.
    notional : float, default=100.0
        The amount by which the payoff is multiplied.
    n_points : int, default=32768
        The number of integration points for each exact value.

    Examples
    --------
    >>> round(RainbowSimulator(strike=0.9).initial_value, 2)
    4.17
    """

    strike: float = 1.0
    _: KW_ONLY
    spot: Sequence[float] = _SPOTS
    drift: Sequence[float] | float = _DRIFTS
    volatility: Sequence[float] | float = _VOLATILITIES
    correlation: Data = None
    rate: float = 0.03 / 360
    horizon: float = 10.0
    maturity: float = 270.0
    notional: float = 100.0
    n_points: int = 32_768

    tail = "lower"

    def __post_init__(self) -> None:
        self._pair_by_label("spot volatility drift correlation")
        n_assets = len(check_numbers(self.spot, "spot", above=0))
        check_numbers(self.drift, "drift", n_assets)
        self._check("strike notional", above=0)
        self._check("rate")
        check_horizon(self.horizon, self.maturity)
        cells = _INITIAL_EFFORT * check_integer(self.n_points, "n_points", _SCRAMBLES) * n_assets
        limits.CELLS.check(cells, "The integration rule", "Lower n_points.")
        _ = self._covariance

    @property
    def feature_names(self) -> tuple[str, ...]:
        """The names of the spot prices: ``spot_1``, ``spot_2`` and so on."""
        return spot_names(len(self.spot))

    @property
    def n_outer_shocks(self) -> int:
        """The number of shocks, which is one per principal component of the returns."""
        return len(self.spot)

    n_inner_shocks = n_outer_shocks

    @functools.cached_property
    def _covariance(self) -> Array:
        correlation = self.correlation
        if correlation is None:
            correlation = np.eye(len(_SPOTS)) + squareform(_CORRELATIONS)
        volatility = check_numbers(self.volatility, "volatility", len(self.spot), above=0)
        correlation = check_correlation(correlation, "correlation", len(self.spot))
        return correlation * np.outer(volatility, volatility)

    def _log_growth(self, drift: Data, span: float, z: Array) -> Array:
        mean = (np.asarray(drift) - np.diag(self._covariance) / 2) * span
        return mean + z @ (principal_root(self._covariance).T * math.sqrt(span))

    def outer(self, z: Array) -> Array:
        """Return the spots at the horizon."""
        return np.exp(self._log_growth(self.drift, self.horizon, z)) * self.spot

    def inner(self, X: Array, z: Array) -> Array:
        """Return the payoff, discounted to the horizon."""
        span = self.maturity - self.horizon
        worst = (X / self.spot * np.exp(self._log_growth(self.rate, span, z))).min(axis=1)
        return self.notional * math.exp(-self.rate * span) * np.maximum(worst - self.strike, 0.0)

    @functools.cached_property
    def initial_value(self) -> float:
        """The price today."""
        start = np.zeros((1, len(self.spot)))
        return float(self._integrate(start, self.maturity, _INITIAL_EFFORT * self.n_points).mean())

    def exact_value(self, X: Data, *, return_std: bool = False) -> Any:
        """Return the price in each scenario, by a fixed quasi-Monte Carlo rule.

        The part of the returns that is common to all stocks is integrated by Black's formula, and
        the rest with Sobol points. With the default parameters, the standard error is about 0.001
        at a strike of 1, and 0.002 at a strike of 0.9.

        Parameters
        ----------
        X : array-like of shape (n, n_features)
            The spots.
        return_std : bool, default=False
            Whether to also return the standard error of each price.

        Returns
        -------
        values : ndarray of shape (n,)
            The prices.
        std_error : ndarray of shape (n,)
            The standard error of each price. It is returned only if ``return_std`` is True.
        """
        performance = np.log(self.as_scenarios(X) / self.spot)
        prices = self._integrate(performance, self.maturity - self.horizon, self.n_points)
        values, errors = prices.mean(axis=1), prices.std(axis=1, ddof=1) / math.sqrt(_SCRAMBLES)
        return (values, errors) if return_std else values

    def _integrate(self, performance: Array, span: float, n_points: int) -> Array:
        """Return the price for each row of log-performances, and for each scramble."""
        covariance, ones = self._covariance * span, np.ones(len(self.spot))
        # The largest variance of a move common to all stocks that is independent of the rest.
        solution = np.linalg.lstsq(covariance, ones)[0]
        shared = 1 / solution.sum() if np.allclose(covariance @ solution, 1) else 0.0
        root = principal_root(covariance - shared)
        mean = self.rate * span - np.diag(covariance) / 2 + shared / 2
        worthless = math.log(self.strike) - _WORTHLESS * math.sqrt(shared)
        prices, size = np.empty((len(performance), _SCRAMBLES)), n_points // _SCRAMBLES
        for scramble in range(_SCRAMBLES):
            cells = next_cells(sobol_engine(len(ones), stream(root_seed(0), scramble)), size)
            growth = mean[:, None] + root @ ndtri(cell_centres(cells)).T
            for row, start in enumerate(performance):
                worst = (growth + start[:, None]).min(axis=0)
                forward = np.exp(worst[worst > worthless])
                prices[row, scramble] = black_call(forward, self.strike, shared).sum() / size
        return self.notional * math.exp(-self.rate * span) * prices

"""A participating pure endowment (Hainaut and Akbaraly, 2023)."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._solvers.matrices import correlation_power
from .._utils.parallel import by_blocks
from .._utils.typing import Array, Data
from .._validation.parameters import check_correlation, check_horizon, check_number, check_numbers
from ._models.hull_white_makeham import HullWhiteMakeham
from ._models.lognormal import black_call
from ._product import BuiltInSimulator


@dataclass(frozen=True, kw_only=True)
class ParticipatingEndowmentSimulator(BuiltInSimulator):
    """A pure endowment that pays the value of a stock index, subject to a floor and a cap.

    The liability is paid at maturity if the insured is alive, and has exact values. The risk
    factors are ``spot``, ``short_rate`` and ``mortality``. The product is from Hainaut and Akbaraly
    (2023). The default parameters were chosen for this library, to match the percentiles in that
    paper.

    Parameters
    ----------
    spot, floor, cap : float, default=100.0, 100.0, 180.0
        The index today, and the minimum and maximum payment.
    drift, volatility : float, default=0.0437, 0.187
        The index's real-world drift and volatility.
    forward_curve : sequence of 4 floats, default=(0.027, -0.006, -0.0045, 3.0)
        The Nelson-Siegel parameters (b0, b1, b2, s) of the forward rate
        ``b0 + (b1 + b2 t / s) exp(-t / s)``.
    rate_reversion, rate_volatility : float, default=0.1, 0.0064
        The speed of mean reversion (kappa) and the volatility (sigma) of the Hull-White short rate.
    makeham : sequence of 3 floats, default=(5e-4, 2e-5, 1.095)
        The parameters (A, B, c) of Makeham's law. The force of mortality is fitted to
        ``A + B c ** age``.
    mortality_reversion : float, default=0.5
        The speed of mean reversion of the force of mortality.
    mortality_volatility : sequence of 2 floats, default=(4e-6, 0.09)
        The parameters (a, b) of the volatility of mortality, ``a exp(b age)``.
    correlation : array-like of shape (3, 3)
        The correlation matrix of the index, the short rate and mortality. By default, the index has
        a correlation of -0.2 with the rate and -0.05 with mortality, and those two are
        uncorrelated.
    age : float, default=40.0
        The insured's age today.
    horizon, maturity : float, default=5.0, 10.0
        The risk horizon and the contract's maturity, in years from today.

    Examples
    --------
    >>> round(ParticipatingEndowmentSimulator().initial_value, 4)
    98.188
    """

    spot: float = 100.0
    floor: float = 100.0
    cap: float = 180.0
    drift: float = 0.0437
    volatility: float = 0.187
    forward_curve: Sequence[float] = (0.027, -0.006, -0.0045, 3.0)
    rate_reversion: float = 0.1
    rate_volatility: float = 0.0064
    makeham: Sequence[float] = (5e-4, 2e-5, 1.095)
    mortality_reversion: float = 0.5
    mortality_volatility: Sequence[float] = (4e-6, 0.09)
    correlation: Data = ((1.0, -0.2, -0.05), (-0.2, 1.0, 0.0), (-0.05, 0.0, 1.0))
    age: float = 40.0
    horizon: float = 5.0
    maturity: float = 10.0

    feature_names = ("spot", "short_rate", "mortality")
    tail = "upper"
    n_outer_shocks, n_inner_shocks = 3, 2

    def __post_init__(self) -> None:
        self._pair_by_label("correlation", self.feature_names)
        self._check("spot floor volatility rate_reversion mortality_reversion", above=0)
        self._check("cap", minimum=self.floor)
        self._check("rate_volatility age", minimum=0)
        self._check("drift")
        check_horizon(self.horizon, self.maturity)
        check_number(self._model.forward_curve[3], "The last entry of forward_curve", above=0)

    @functools.cached_property
    def _model(self) -> HullWhiteMakeham:
        return HullWhiteMakeham(
            self.volatility,
            np.array([self.rate_reversion, self.mortality_reversion]),
            self.rate_volatility,
            check_numbers(self.mortality_volatility, "mortality_volatility", 2, minimum=0),
            check_numbers(self.forward_curve, "forward_curve", 4),
            check_numbers(self.makeham, "makeham", 3, minimum=0),
            self.age,
            check_correlation(self.correlation, "correlation", 3),
        )

    @property
    def initial_value(self) -> float:
        """The value today."""
        return float(self._value(np.array([[self.spot, *self._model.trend(0.0)]]), 0.0)[0])

    def outer(self, z: Array) -> Array:
        """Return the index, the short rate and the force of mortality at the horizon."""
        covariance = self._model.covariance(0.0, self.horizon)[:3, :3]
        X = z @ _root(covariance).T
        growth = (self.drift - self.volatility**2 / 2) * self.horizon
        X[:, 0] = self.spot * np.exp(growth + X[:, 0])
        X[:, 1:] += self._model.trend(self.horizon)
        return X

    def inner(self, X: Array, z: Array) -> Array:
        """Return the payment, discounted to the horizon for interest and for mortality."""
        log_spot, discount, covariance = self._terminal_moments(X, self.horizon)
        noise = _root(covariance) @ z.T
        return np.exp(log_spot + noise[0]).clip(self.floor, self.cap) * np.exp(-discount - noise[1])

    def exact_value(self, X: Data) -> Array:
        """Return the value in each scenario, by Black's formula under the endowment measure."""
        return by_blocks(lambda X: self._value(X, self.horizon), self.as_scenarios(X))

    def _terminal_moments(self, X: Array, start: float) -> tuple[Array, Array, Array]:
        """Return the moments of the final log index and of the integral of rate plus mortality.

        The results are the two means, and the covariance matrix.
        """
        model, span = self._model, self.maturity - start
        integrals = (X[:, 1:] - model.trend(start)) * model.decay_integral(span)
        integrals += model.integrated_trend(start, self.maturity)
        log_spot = np.log(X[:, 0]) + integrals[:, 0] - self.volatility**2 * span / 2
        mix = np.array([[1, 0, 0, 1, 0], [0, 0, 0, 1, 1]])
        return log_spot, integrals.sum(axis=1), mix @ model.covariance(start, self.maturity) @ mix.T

    def _value(self, X: Array, start: float) -> Array:
        log_spot, discount, covariance = self._terminal_moments(X, start)
        variance = covariance[0, 0]
        forward = np.exp(log_spot - covariance[0, 1] + variance / 2)
        spread = black_call(forward, self.floor, variance) - black_call(forward, self.cap, variance)
        return np.exp(covariance[1, 1] / 2 - discount) * (self.floor + spread)


def _root(covariance: Array) -> Array:
    """Return a matrix square root in which each shock mainly moves one factor, in any units."""
    deviations = np.sqrt(np.diag(covariance))
    scale = np.where(deviations > 0, deviations, 1.0)
    return deviations[:, None] * correlation_power(covariance / np.outer(scale, scale), 0.5)

"""A log fund value, a Vasicek short rate and Gaussian Gompertz mortality, all jointly normal."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._utils.typing import Array


class Transition(NamedTuple):
    """The normal distribution of the next state, whose mean is ``offset + matrix @ state``."""

    offset: Array
    matrix: Array
    cov: Array

    def mean(self, states: Array) -> Array:
        """Return the expected next state for each row of ``states``."""
        return self.offset + states @ self.matrix.T

    def sample(self, states: Array, z: Array) -> Array:
        """Return the next state for each row of ``states``. The first shock drives the fund."""
        return self.mean(states) + z @ np.linalg.cholesky(self.cov).T


@dataclass(frozen=True)
class VasicekGompertz:
    """The dynamics of (log fund, short rate, force of mortality)."""

    drift: float
    volatility: float
    rate_reversion: float
    mean_rate: float
    rate_volatility: float
    price_of_risk: float
    correlation: float
    mortality_growth: float
    mortality_volatility: float

    @property
    def _pricing_rate(self) -> float:
        return self.mean_rate - self.price_of_risk * self.rate_volatility / self.rate_reversion

    def _affine(self, span: Array | float) -> tuple[Array, Array, Array, Array]:
        """Return the affine coefficients of the log bond price and the log survival probability.

        They are the loadings on the rate and on mortality, followed by the two constant terms.
        """
        alpha, sigma = self.rate_reversion, self.rate_volatility
        kappa, psi = self.mortality_growth, self.mortality_volatility
        br = -np.expm1(-alpha * span) / alpha
        bm = np.expm1(kappa * span) / kappa
        long_rate = self._pricing_rate - sigma**2 / (2 * alpha**2)
        bond = long_rate * (br - span) - (sigma * br) ** 2 / (4 * alpha)
        survival = psi**2 * (span - bm) / (2 * kappa**2) + (psi * bm) ** 2 / (4 * kappa)
        return br, bm, bond, survival

    def log_endowments(self, spans: Array) -> tuple[Array, Array]:
        """Return c and L such that a pure endowment is worth ``exp(c - state @ L)``."""
        br, bm, bond, survival = self._affine(spans)
        return bond + survival, np.array([np.zeros_like(br), br, bm])

    def real_world(self, span: float) -> Transition:
        """Return the real-world transition."""
        alpha, sigma, kappa = self.rate_reversion, self.rate_volatility, self.mortality_growth
        br = float(self._affine(span)[0])
        rate = -(sigma**2) * math.expm1(-2 * alpha * span) / (2 * alpha)
        mortality = self.mortality_volatility**2 * math.expm1(2 * kappa * span) / (2 * kappa)
        cov = np.diag([self.volatility**2 * span, rate, mortality])
        cov[0, 1] = cov[1, 0] = self.correlation * self.volatility * sigma * br
        offset = [(self.drift - self.volatility**2 / 2) * span, self.mean_rate * alpha * br, 0.0]
        matrix = np.diag([1.0, math.exp(-alpha * span), math.exp(kappa * span)])
        return Transition(np.array(offset), matrix, cov)

    def endowment_measure(self, span: float) -> Transition:
        """Return the transition whose numeraire is the pure endowment with term ``span``."""
        alpha, sigma = self.rate_reversion, self.rate_volatility
        br, bm, bond, _ = map(float, self._affine(span))
        _, matrix, cov = self.real_world(span)
        cov[0, 0] += (sigma / alpha) ** 2 * (span - br - alpha * br**2 / 2)
        cov[0, 0] += 2 * self.correlation * self.volatility * sigma * (span - br) / alpha
        cov[0, 1] = cov[1, 0] = cov[0, 1] + (sigma * br) ** 2 / 2
        matrix[0, 1] = br
        rate = self._pricing_rate * alpha * br - (sigma * br) ** 2 / 2
        offset = [-bond - cov[0, 0] / 2, rate, -((self.mortality_volatility * bm) ** 2) / 2]
        return Transition(np.array(offset), matrix, cov)

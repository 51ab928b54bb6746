"""A stock, a Hull-White short rate, and mortality that reverts to Makeham's law.

The rate and the mortality are each the sum of a deterministic trend and an Ornstein-Uhlenbeck
process that starts at zero. The trends make bond prices match the forward curve, and survival
probabilities match Makeham's law. All quantities are Gaussian, and every covariance is an integral
of smooth kernels.
"""

from dataclasses import dataclass

import numpy as np

from ..._utils.typing import Array

#: The Gauss-Legendre rule for all integrals over time. It is generous for smooth kernels, and cheap
#: because no integral depends on the scenario.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(64)


def _quadrature(start: float, end: float) -> tuple[Array, Array]:
    """Return the Gauss-Legendre nodes and weights for an interval."""
    nodes = start + (end - start) * (_NODES + 1) / 2
    weights = _WEIGHTS * (end - start) / 2
    return nodes, weights


@dataclass(frozen=True)
class HullWhiteMakeham:
    """The dynamics. In ``reversions`` and in results, the rate comes before the mortality."""

    volatility: float
    reversions: Array
    rate_volatility: float
    mortality_volatility: Array
    forward_curve: Array
    makeham: Array
    age: float
    correlation: Array

    def _curves(self, t: Array) -> Array:
        """Return the forward rate and Makeham's force of mortality."""
        level, slope, hump, scale = self.forward_curve
        forward = level + (slope + hump * t / scale) * np.exp(-t / scale)
        accidents, ageing, growth = self.makeham
        force = accidents + ageing * growth ** (self.age + t)
        return np.array([forward, force])

    def decay_integral(self, span: Array | float) -> Array:
        """Return the integral of ``exp(-reversion * t)`` up to ``span``, for rate and mortality."""
        reversions = self.reversions.reshape(2, *[1] * np.ndim(span))
        return -np.expm1(-reversions * span) / reversions

    def covariance(self, start: float, end: float) -> Array:
        """Return the covariance of five quantities at ``end``, given the state at ``start``.

        They are the random part of the log stock price, the rate, the mortality, the integral of
        the rate and the integral of the mortality.
        """
        t, weights = _quadrature(start, end)
        base, growth = self.mortality_volatility
        mortality_volatility = base * np.exp(growth * (self.age + t))
        sigma = np.array([np.full_like(t, self.rate_volatility), mortality_volatility])
        levels = sigma * np.exp(-np.outer(self.reversions, end - t))
        integrals = sigma * self.decay_integral(end - t)
        kernels = np.vstack([np.full_like(t, self.volatility), levels, integrals])
        # The Brownian motion behind each quantity.
        drivers = [0, 1, 2, 1, 2]
        return (kernels * weights) @ kernels.T * self.correlation[np.ix_(drivers, drivers)]

    def trend(self, t: float) -> Array:
        """Return the expected rate and mortality, which are the curves plus a convexity term."""
        # The convexity of each is its covariance with its own integral.
        convexity = self.covariance(0, t)[[1, 2], [3, 4]]
        return self._curves(np.asarray(t)) + convexity

    def integrated_trend(self, start: float, end: float) -> Array:
        """Return the integrals of the trend."""
        t, weights = _quadrature(start, end)
        convexity = np.diag(self.covariance(0, end) - self.covariance(0, start))[3:] / 2
        return self._curves(t) @ weights + convexity

"""The Heston model.

Paths follow Andersen's quadratic-exponential (QE) scheme. Calls are priced by Fourier inversion.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import log1p, log_ndtr

from ..._solvers.matrices import first_axis_along
from ..._utils import limits
from ..._utils.parallel import row_blocks
from ..._utils.typing import Array
from .lognormal import black_call, principal_increments

#: Andersen's threshold for switching from the quadratic to the exponential distribution. It applies
#: to the next variance's own variance, divided by its squared mean.
_SWITCH = 1.5
#: The target error of a price, as a share of the strike.
_TOLERANCE = 1e-11
#: The numbers of scenarios and of Fourier nodes that are evaluated together. Larger blocks save
#: Python overhead, and smaller ones save memory.
_PRICED_ROWS, _NODES_AT_ONCE = 512, 128
#: The first Fourier grid allows for log-returns of this many standard deviations. It is refined
#: afterwards if that is not enough.
_DEVIATIONS = 8


@dataclass(frozen=True)
class Heston:
    """The dynamics of a variance that reverts to a mean and is correlated with the spot."""

    reversion: float
    mean_variance: float
    vol_of_variance: float
    correlation: float

    def integrated_variance(self, variance: Array, span: float) -> Array:
        """Return the expected integral of the variance over a period of length ``span``."""
        decay_integral = -math.expm1(-self.reversion * span) / self.reversion
        return self.mean_variance * (span - decay_integral) + variance * decay_integral

    def evolve(self, variance: Array, span: float, z: Array) -> tuple[Array, Array]:
        """Return the log-return net of drift, and the final variance.

        The first shock drives the spot's Brownian motion. The others are close to the principal
        components of the variance's Brownian motion.
        """
        kappa, sigma = self.reversion, self.vol_of_variance
        n_steps = z.shape[1] - 1
        step = span / n_steps
        independent = math.sqrt(1 - self.correlation**2)
        components = principal_increments(n_steps)
        shared_end = self.correlation * components.sum(axis=0) / math.sqrt(n_steps)
        rotation = first_axis_along(np.append(independent, shared_end))
        variance_shocks = (components @ rotation[1:]) @ z.T
        variance, starts, innovations = self._simulate_variance(variance, step, variance_shocks)
        integral = n_steps * self.integrated_variance(starts / n_steps, step)
        integral = np.maximum(integral + sigma * step / 2 * innovations, 0.0)
        shared = self.correlation * (1 + kappa * step / 2) * innovations
        own = independent * np.sqrt(integral) * (z @ rotation[0])
        return shared + own - integral / 2, variance

    def _simulate_variance(
        self, variance: Array, step: float, shocks: Array
    ) -> tuple[Array, Array, Array]:
        """Take a QE step for each row of shocks.

        Return the final variance and two sums over the steps. The first adds up the variance at the
        start of each step. The second adds up the innovations: the variance at the end of each step
        less its expected value, divided by sigma.
        """
        kappa, theta, sigma = self.reversion, self.mean_variance, self.vol_of_variance
        decay = math.exp(-kappa * step)
        reverted = -math.expm1(-kappa * step)
        starts, innovations = np.zeros((2, shocks.shape[1]))
        for shock in shocks:
            starts += variance
            mean = theta * reverted + decay * variance
            # Sigma is factored out of the spread and the innovations, so that it may be zero.
            spread = variance * (decay * reverted / kappa) + theta * reverted**2 / (2 * kappa)
            spread = spread / mean**2
            # The quadratic distribution. Andersen's psi is sigma**2 * spread.
            two_less_psi = 2 - np.minimum(sigma**2 * spread, _SWITCH)
            c = np.sqrt(spread / (two_less_psi + np.sqrt(2 * two_less_psi)))
            tilt = sigma * c
            innovation = mean * c * (2 * shock + tilt * (shock**2 - 1)) / (1 + tilt**2)
            # Above the threshold, use an exponential distribution with a point mass at zero.
            near_zero = np.flatnonzero(two_less_psi == 2 - _SWITCH)
            if len(near_zero):
                positive_share = 2 / (sigma**2 * spread[near_zero] + 1)
                exponential = np.maximum(np.log(positive_share) - log_ndtr(-shock[near_zero]), 0.0)
                ratio = exponential / positive_share
                innovation[near_zero] = mean[near_zero] * (ratio - 1) / sigma
            innovations += innovation
            variance = np.maximum(mean + sigma * innovation, 0.0)
        return variance, starts, innovations

    def _exponent(self, u: Array, span: float) -> tuple[Array, Array]:
        """Return A and B of the characteristic function ``exp(A + B v)`` at ``u - i/2``.

        In this form, the complex logarithm never crosses its branch cut. Divisions by sigma have
        been cancelled, so that sigma may be zero.
        """
        sigma = self.vol_of_variance
        q = u**2 + 0.25
        beta = self.reversion - self.correlation * sigma * (1j * u + 0.5)
        d = np.sqrt(beta**2 + sigma**2 * q)
        reverted = -np.expm1(-d * span)
        limit = -q / (beta + d)
        x = limit * reverted / (2 * d)
        log_ratio = log1p(sigma**2 * x) / sigma**2 if sigma > 1e-100 else x
        a = self.reversion * self.mean_variance * (limit * span - 2 * log_ratio)
        b = -q * reverted / (2 * d * (1 + sigma**2 * x))
        return a, b

    def calls(self, forward: Array, variance: Array, span: float, legs: Array) -> Array:
        """Return the undiscounted value of calls in ``legs``, one (strike, quantity) per row."""
        values = np.empty(len(forward))
        # Sort by variance, because the lowest variance in a block sets its range of integration.
        order = np.argsort(variance)
        for block in row_blocks(len(order), _PRICED_ROWS):
            rows = order[block]
            values[rows] = self._price_block(forward[rows], variance[rows], span, legs)
        return values

    def _price_block(self, forward: Array, variance: Array, span: float, legs: Array) -> Array:
        """Return Black's price plus the difference between Lewis's integrals for the two models.

        The difference has no poles, so the trapezoid rule converges geometrically.
        """
        strikes, quantities = legs.T
        total = self.integrated_variance(variance, span)
        moneyness = np.log(forward / strikes[0])
        offsets = np.log(strikes[0] / strikes)

        def integrand_sum(nodes: Array) -> Array:
            result = np.zeros(len(forward))
            for part in row_blocks(len(nodes), _NODES_AT_ONCE * (_PRICED_ROWS // len(forward))):
                u = nodes[part]
                q = u**2 + 0.25
                a, b = self._exponent(u, span)
                portfolio = np.exp(1j * np.outer(u, offsets)) @ (quantities * np.sqrt(strikes)) / q
                phase = np.outer(moneyness, u) + np.angle(portfolio)
                difference = np.exp(np.outer(total, -q / 2)) * np.cos(phase)
                phase += a.imag + np.outer(variance, b.imag)
                difference -= np.exp(a.real + np.outer(variance, b.real)) * np.cos(phase)
                result += difference @ np.abs(portfolio)
            return result * np.sqrt(forward) / np.pi

        cutoff = self._integration_cutoff(variance.min(), total.min(), span)
        # With a step h, the rule cannot distinguish log-strikes that lie 2 pi / h apart (aliasing).
        margin = _DEVIATIONS * math.sqrt(total.max())
        width = np.abs(moneyness).max() + np.abs(offsets).max() + margin
        n_nodes = math.ceil(cutoff * width / (2 * np.pi)) + 1
        tolerance = 10 * _TOLERANCE * np.abs(quantities) @ strikes
        difference = _trapezoid(integrand_sum, cutoff, n_nodes, tolerance)
        return black_call(forward[:, None], strikes, total[:, None]) @ quantities + difference

    def _integration_cutoff(
        self, variance: float, integrated_variance: float, span: float
    ) -> float:
        """Return the point beyond which both models' integrals are negligible."""
        probes = 2.0 ** np.arange(0, 40, 0.25)
        a, b = self._exponent(probes, span)
        log_size = np.maximum((a + b * variance).real, -integrated_variance * probes**2 / 2)
        negligible = log_size - np.log(probes) < math.log(_TOLERANCE)
        return probes[np.argmax(negligible)]


def _trapezoid(
    integrand_sum: Callable[[Array], Array], cutoff: float, n_nodes: int, tolerance: float
) -> Array:
    """Integrate from zero to ``cutoff``, doubling the nodes until the result converges."""
    remedy = "Lower vol_of_variance, or move correlation away from -1 and 1."
    total = integrand_sum(np.zeros(1)) / 2
    integral, change, stride = np.full_like(total, np.inf), np.inf, 1
    while change > tolerance:
        limits.FOURIER_NODES.check(n_nodes, "This Heston price", remedy)
        step = cutoff / n_nodes
        total += integrand_sum(step * np.arange(1, n_nodes, stride))
        integral, coarser = step * total, integral
        change = np.abs(integral - coarser).max()
        n_nodes, stride = 2 * n_nodes, 2  # On the next grid, only the midpoints are new.
    return integral

"""The Heston model: paths by Andersen's QE scheme, and calls by Fourier inversion."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import log1p, log_ndtr

from ... import _limits
from ..._parallel import row_blocks
from ..._solvers.matrices import first_axis_along
from ..._typing import Array
from .black import black_call
from .brownian import principal_increments

#: Andersen's switch from the quadratic to the exponential law, in variance over squared mean.
_SWITCH = 1.5
#: The target error of a price, as a share of the strike.
_TOLERANCE = 1e-11
_PRICED_ROWS, _NODES_AT_ONCE = 512, 128


@dataclass(frozen=True)
class Heston:
    """Variance that reverts to a mean, and is correlated with the spot."""

    reversion: float
    mean_variance: float
    vol_of_variance: float
    correlation: float

    def integrated_variance(self, variance: Array, span: float) -> Array:
        """Return the expected integral of the variance over a span."""
        memory = -math.expm1(-self.reversion * span) / self.reversion
        return self.mean_variance * (span - memory) + variance * memory

    def evolve(self, variance: Array, span: float, z: Array) -> tuple[Array, Array]:
        """Return the log-return net of drift, and the final variance.

        The first shock moves the spot's Brownian motion; the others are close to the principal
        components of the variance's.
        """
        kappa, theta, sigma = self.reversion, self.mean_variance, self.vol_of_variance
        n_steps = z.shape[1] - 1
        step = span / n_steps
        decay, lost = math.exp(-kappa * step), -math.expm1(-kappa * step)
        starts, surprises = np.zeros((2, len(z)))
        independent, components = math.sqrt(1 - self.correlation**2), principal_increments(n_steps)
        shared_end = self.correlation * components.sum(axis=0) / math.sqrt(n_steps)
        turn = first_axis_along(np.append(independent, shared_end))
        for shock in (components @ turn[1:]) @ z.T:
            starts += variance
            mean = theta * lost + decay * variance
            # Variances and surprises are kept in units of sigma, so that it may be zero.
            spread = (variance * (decay * lost / kappa) + theta * lost**2 / (2 * kappa)) / mean**2
            room = 2 - np.minimum(sigma**2 * spread, _SWITCH)
            c = np.sqrt(spread / (room + np.sqrt(2 * room)))
            tilt = sigma * c
            surprise = mean * c * (2 * shock + tilt * (shock**2 - 1)) / (1 + tilt**2)
            if len(near_zero := np.flatnonzero(room == 2 - _SWITCH)):
                alive = 2 / (sigma**2 * spread[near_zero] + 1)
                ratio = np.maximum(np.log(alive) - log_ndtr(-shock[near_zero]), 0.0) / alive
                surprise[near_zero] = mean[near_zero] * (ratio - 1) / sigma
            surprises += surprise
            variance = np.maximum(mean + sigma * surprise, 0.0)
        integral = n_steps * self.integrated_variance(starts / n_steps, step)
        integral = np.maximum(integral + sigma * step / 2 * surprises, 0.0)
        shared = self.correlation * (1 + kappa * step / 2) * surprises
        own = independent * np.sqrt(integral) * (z @ turn[0])
        return shared + own - integral / 2, variance

    def _exponent(self, u: Array, span: float) -> tuple[Array, Array]:
        """Return A and B of the characteristic function ``exp(A + B v)`` at ``u - i/2``.

        This is the form whose logarithm never crosses its branch cut, with every division
        by sigma cancelled.
        """
        sigma, q = self.vol_of_variance, u**2 + 0.25
        beta = self.reversion - self.correlation * sigma * (1j * u + 0.5)
        d = np.sqrt(beta**2 + sigma**2 * q)
        lost, limit = -np.expm1(-d * span), -q / (beta + d)
        x = limit * lost / (2 * d)
        log_ratio = log1p(sigma**2 * x) / sigma**2 if sigma > 1e-100 else x
        a = self.reversion * self.mean_variance * (limit * span - 2 * log_ratio)
        return a, -q * lost / (2 * d * (1 + sigma**2 * x))

    def calls(self, forward: Array, variance: Array, span: float, legs: Array) -> Array:
        """Return the undiscounted value of calls, given as rows of (strike, quantity)."""
        values = np.empty(len(forward))
        # Similar variances share a block, as the lowest one sets how far its integral runs.
        order = np.argsort(variance)
        for block in row_blocks(len(order), _PRICED_ROWS):
            rows = order[block]
            values[rows] = self._price_block(forward[rows], variance[rows], span, legs)
        return values

    def _price_block(self, forward: Array, variance: Array, span: float, legs: Array) -> Array:
        """Add to Black's price the gap between Lewis's integrals for the two models.

        The gap has no poles, so the trapezoid rule converges geometrically.
        """
        strikes, quantities = legs.T
        total = self.integrated_variance(variance, span)
        moneyness, offsets = np.log(forward / strikes[0]), np.log(strikes[0] / strikes)

        def integrand_sum(nodes: Array) -> Array:
            result = np.zeros(len(forward))
            for part in row_blocks(len(nodes), _NODES_AT_ONCE * (_PRICED_ROWS // len(forward))):
                u = nodes[part]
                q, (a, b) = u**2 + 0.25, self._exponent(u, span)
                book = np.exp(1j * np.outer(u, offsets)) @ (quantities * np.sqrt(strikes)) / q
                phase = np.outer(moneyness, u) + np.angle(book)
                gap = np.exp(np.outer(total, -q / 2)) * np.cos(phase)
                phase += a.imag + np.outer(variance, b.imag)
                gap -= np.exp(a.real + np.outer(variance, b.real)) * np.cos(phase)
                result += gap @ np.abs(book)
            return result * np.sqrt(forward) / np.pi

        probes = 2.0 ** np.arange(0, 40, 0.25)
        a, b = self._exponent(probes, span)
        size = np.maximum((a + b * variance.min()).real, -total.min() * probes**2 / 2)
        reach = probes[np.argmax(size - np.log(probes) < math.log(_TOLERANCE))]
        # A step h confuses log-strikes that lie 2 pi / h apart.
        width = np.abs(moneyness).max() + np.abs(offsets).max() + 8 * math.sqrt(total.max())
        n_nodes = math.ceil(reach * width / (2 * np.pi)) + 1
        tolerance = 10 * _TOLERANCE * np.abs(quantities) @ strikes
        gap, change = None, np.inf
        while gap is None or change > tolerance:
            remedy = "Lower vol_of_variance, or move correlation away from -1 and 1."
            _limits.FOURIER_NODES.check(n_nodes, "This Heston price", remedy)
            step = reach / n_nodes
            if gap is None:
                gap = step * (
                    integrand_sum(step * np.arange(n_nodes)) - integrand_sum(np.zeros(1)) / 2
                )
            else:
                finer = gap / 2 + step * integrand_sum(step * np.arange(1, n_nodes, 2))
                gap, change = finer, np.abs(finer - gap).max()
            n_nodes *= 2
        return black_call(forward[:, None], strikes, total[:, None]) @ quantities + gap

"""A function of a path's scenario and shocks whose mean over the shocks is known exactly."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from .._utils.typing import Array


@dataclass(frozen=True, eq=False)
class ShockNetwork:
    """A network with one hidden layer. Its inputs are the unscaled factors, the shocks and a 1.

    The first ``n_steps`` units are smooth steps, whose activation is the normal distribution
    function. The others are smooth ramps, whose activation is the integral of that function. Within
    one scenario, a unit's input is normally distributed, so averaging over the shocks gives the
    same step or ramp with a greater width.
    """

    hidden: Array
    output: Array
    skip: Array
    n_steps: int

    def level(self, X: Array) -> Array:
        """Return the mean over standard normal shocks in each scenario."""
        d = X.shape[1]
        widths = np.sqrt(1 + np.square(self.hidden[:, d:-1]).sum(axis=1))
        sums = X @ self.hidden[:, :d].T + self.hidden[:, -1]
        return self._units(sums, widths) @ self.output + X @ self.skip[:d] + self.skip[-1]

    def values(self, X: Array, shocks: Array) -> Array:
        """Return the value on each path."""
        d, weights = X.shape[1], np.vstack([self.hidden, self.skip])
        sums = X @ weights[:, :d].T + shocks @ weights[:, d:-1].T + weights[:, -1]
        return self._units(sums[:, :-1], np.ones(len(self.output))) @ self.output + sums[:, -1]

    def shock_effects(self, n_factors: int) -> Array:
        """Return the shocks' weights in each unit times its output, and in the linear part."""
        return np.vstack([self.output[:, None] * self.hidden, self.skip])[:, n_factors:-1]

    def _units(self, sums: Array, widths: Array) -> Array:
        steps, ramps = slice(self.n_steps), slice(self.n_steps, None)
        of_steps = ndtr(sums[:, steps] / widths[steps])
        return np.hstack([of_steps, mean_ramps(sums[:, ramps], widths[ramps])])


def mean_ramps(sums: Array, widths: Array | float) -> Array:
    """Return the mean of ``max(sums + widths * z, 0)`` over a standard normal ``z``."""
    t = sums / widths
    return widths * (t * ndtr(t) + np.exp(-(t**2) / 2) / math.sqrt(2 * math.pi))


def quick_units(sums: Array, n_steps: int, units: Array, slopes: Array) -> None:
    """Fill in the units and their slopes for training, given one row of inputs per unit.

    A hyperbolic tangent approximates the normal distribution function to within 0.0002, and NumPy
    computes it ten times as fast. The fitted network is evaluated with the exact function.
    """
    density = np.square(sums)
    np.minimum(density, 64, out=density)  # This avoids slow arithmetic on tiny densities.
    below = 0.0356774 * density
    below += 0.7978846
    below *= sums
    np.tanh(below, out=below)
    below += 1
    below *= 0.5
    density *= -0.5
    np.exp(density, out=density)
    density *= 1 / math.sqrt(2 * math.pi)
    units[:n_steps], slopes[:n_steps] = below[:n_steps], density[:n_steps]
    slopes[n_steps:] = below[n_steps:]
    np.multiply(sums[n_steps:], below[n_steps:], out=units[n_steps:])
    units[n_steps:] += density[n_steps:]

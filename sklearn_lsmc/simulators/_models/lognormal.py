"""Brownian and lognormal paths, and the contracts on them that have a formula.

Paths are built from principal components, so that the first shocks matter most.
"""

import functools
import math

import numpy as np
from scipy.special import ndtr

from ..._solvers.matrices import principal_root
from ..._utils.typing import Array


@functools.lru_cache(maxsize=8)
def principal_increments(n_steps: int) -> Array:
    """Return the orthogonal matrix that turns shocks into a random walk's standard increments."""
    odd = 2 * np.arange(n_steps) + 1
    return np.cos(np.outer(odd, odd) * np.pi / (4 * n_steps + 2)) * 2 / np.sqrt(2 * n_steps + 1)


@functools.lru_cache(maxsize=8)
def principal_levels(times: tuple[float, ...]) -> Array:
    """Return the matrix that turns shocks into a Brownian motion's values at these times."""
    return principal_root(np.minimum.outer(times, times))


def grow(spot: Array | float, drift: float, volatility: float, span: float, z: Array) -> Array:
    """Return the spot after a period of length ``span``."""
    return spot * np.exp((drift - volatility**2 / 2) * span + volatility * math.sqrt(span) * z)


def black_call(forward: Array | float, strike: Array | float, variance: Array | float) -> Array:
    """Return ``E(S - strike)+`` for a lognormal S with mean ``forward`` and this log-variance."""
    # With this floor, a variance of zero gives the intrinsic value.
    deviation = np.sqrt(np.maximum(variance, 1e-300))
    d1 = np.log(forward / strike) / deviation + deviation / 2
    return forward * ndtr(d1) - strike * ndtr(d1 - deviation)


def black_put(forward: Array | float, strike: Array | float, variance: Array | float) -> Array:
    """Return ``E(strike - S)+``, which is the call with forward and strike exchanged."""
    return black_call(strike, forward, variance)


def probability_below(
    spot: Array, level: float, rate: float, volatility: float, span: float
) -> Array:
    """Return the risk-neutral probability of ending below a level."""
    distance = np.log(level / spot) - (rate - volatility**2 / 2) * span
    return ndtr(distance / (volatility * math.sqrt(span)))


def down_and_out_call(
    spot: Array, strike: float, barrier: float, rate: float, volatility: float, span: float
) -> Array:
    """Return the undiscounted value of a call with a knock-out barrier at or below its strike."""
    growth = math.exp(rate * span)
    variance = volatility**2 * span
    spot = np.maximum(spot, barrier)
    image = (barrier / spot) ** (2 * rate / volatility**2 - 1)
    knocked_in = image * black_call(barrier**2 / spot * growth, strike, variance)
    return np.where(spot > barrier, black_call(spot * growth, strike, variance) - knocked_in, 0.0)


def survival_probability(start: Array, end: Array, barrier: float, variance: float) -> Array:
    """Return the probability that a path between two spots stayed above a barrier."""
    heights = np.maximum(np.log(start / barrier), 0.0) * np.maximum(np.log(end / barrier), 0.0)
    return -np.expm1(-2 * heights / variance)

"""Geometric Brownian motion, and the contracts on it that have a formula."""

import math

import numpy as np
from scipy.special import ndtr

from ..._utils.typing import Array
from .black import black_call


def grow(spot: Array | float, drift: float, volatility: float, span: float, z: Array) -> Array:
    """Return the spot after a period of length ``span``."""
    return spot * np.exp((drift - volatility**2 / 2) * span + volatility * math.sqrt(span) * z)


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
